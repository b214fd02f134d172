"""Gathers, scatters and compaction, in the forms that XLA runs fastest."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

WORD = 32
_BLOCK = 32
_IN_RANGE: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(values: Array, index: Array) -> Array:
    """values[index], for indices known to be in range."""
    return jnp.asarray(values).at[index].get(**_IN_RANGE)


def put(target: Array, index: Array, values: Array) -> Array:
    """target[index] = values, for indices known to be in range."""
    return target.at[index].set(values, **_IN_RANGE)


def add(target: Array, index: Array, values: Array) -> Array:
    """target[index] += values, for indices known to be in range."""
    return target.at[index].add(values, **_IN_RANGE)


def sum_by(index: Array, values: Array, size: int) -> Array:
    """The sum of `values` [n, ...] in each of `size` bins, [size, ...]. Booleans are counted."""
    values = values.astype(jnp.int32) if values.dtype == bool else values
    return add(jnp.zeros((size, *values.shape[1:]), values.dtype), index, values)


def once(values: Array) -> Array:
    """The same vector, computed once and stored.

    XLA copies a cheap producer into the fusion of each of its consumers, and through gathers too, so random
    bits or a per-pilot root would be recomputed for every UE that reads them. Its CPU back end ignores
    `optimization_barrier`, but fuses nothing across a scatter, even one that writes nothing.
    """
    nowhere = np.arange(2, dtype=np.int32)[:, None] + len(values)
    axes = lax.ScatterDimensionNumbers((), (0,), (0,))
    return lax.scatter(values, nowhere, np.array([1, 0], values.dtype), axes, mode="drop")


def running_total(values: Array) -> Array:
    """`jnp.cumsum` along the last axis, in blocks that vectorise."""
    *lead, size = values.shape
    if size <= _BLOCK:
        return (values[..., None] * np.triu(np.ones((size, size), values.dtype))).sum(-2, dtype=values.dtype)
    padded = jnp.pad(values, [(0, 0)] * len(lead) + [(0, -size % _BLOCK)])
    within = running_total(padded.reshape(*lead, -1, _BLOCK))
    before = running_total(within[..., -1]) - within[..., -1]
    return (within + before[..., None]).reshape(*lead, -1)[..., :size]


def partition(values: Array, first: Array, second: Array, sizes: tuple[int, int]) -> tuple[Array, Array]:
    """Pack values[first] and then values[second], in order, into parts of the given sizes, padded with 0.

    The masks are disjoint, and their length is a multiple of 32. Returns the packed values and the two
    counts. If a count exceeds its size, the values are void.
    """
    lane = lax.iota(jnp.uint32, WORD)
    words = [
        (mask.reshape(-1, WORD).astype(jnp.uint32) << lane).sum(axis=1, dtype=jnp.uint32)
        for mask in (first, second)
    ]
    ends = running_total(lax.population_count(jnp.stack(words)))
    ranks = [
        (once(end)[:, None] - lax.population_count(word[:, None] >> lane))
        for end, word in zip(ends, words, strict=True)
    ]
    spare = sum(sizes)
    in_first, in_second = ((word[:, None] >> lane) & 1 == 1 for word in words)
    target = jnp.where(in_first, ranks[0], jnp.where(in_second, sizes[0] + ranks[1], spare))
    packed = put(jnp.zeros(spare + 1, values.dtype), jnp.minimum(target, spare).reshape(-1), values)
    return packed[:spare], ends[:, -1].astype(jnp.int32)

"""Gathers, scatters and compaction, in the forms that XLA runs fastest."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

WORD = 32


def take(values: Array, index: Array) -> Array:
    """values[index], for indices known to be in range."""
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(target: Array, index: Array, values: Array) -> Array:
    """target[index] = values. An index past the end writes nothing."""
    return target.at[index].set(values, mode="drop", wrap_negative_indices=False)


def add(target: Array, index: Array, values: Array) -> Array:
    """target[index] += values. An index past the end writes nothing."""
    return target.at[index].add(values, mode="drop", wrap_negative_indices=False)


def sum_by(index: Array, values: Array, size: int) -> Array:
    """The sum of `values` [n] in each of `size` bins. Booleans are counted."""
    values = values.astype(jnp.int32) if values.dtype == bool else values
    return add(jnp.zeros(size, values.dtype), index, values)


def count_both(index: Array, first: Array, second: Array, size: int) -> tuple[list[Array], list[Array]]:
    """Count two masks in `size` bins. Returns the two counts by bin, and the two in each entry's own bin."""
    if index.size >= 2**15:
        counts = [sum_by(index, mask, size) for mask in (first, second)]
        return counts, [take(count, index) for count in counts]
    # Counts this small share one integer, and so one scatter and one gather.
    packed = sum_by(index, first + (second.astype(jnp.int32) << 16), size)
    own = take(packed, index)
    return [packed & 0xFFFF, packed >> 16], [own & 0xFFFF, own >> 16]


def once(values: Array) -> Array:
    """The same vector, computed once and stored.

    XLA copies a cheap producer into the fusion of each of its consumers, and through gathers too, so random
    bits or a per-pilot root would be recomputed for every UE that reads them. Its CPU back end ignores
    `optimization_barrier`, but fuses nothing across a scatter, even one that writes nothing.
    """
    nowhere = np.arange(2, dtype=np.int32)[:, None] + len(values)
    axes = lax.ScatterDimensionNumbers((), (0,), (0,))
    return lax.scatter(values, nowhere, np.array([1, 0], values.dtype), axes, mode="drop")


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
    ends = lax.cumsum(lax.population_count(jnp.stack(words)).astype(jnp.int32), axis=1)
    stored = once(ends.reshape(-1)).reshape(2, -1, 1)
    target = jnp.int32(sum(sizes))
    for start, end, word in zip((0, sizes[0]), stored, words, strict=True):
        from_here = word[:, None] >> lane
        target = jnp.where(
            from_here & 1, start + end - lax.population_count(from_here).astype(jnp.int32), target
        )
    return put(jnp.zeros(sum(sizes), values.dtype), target.reshape(-1), values), ends[:, -1]

"""Gathers, scatters and compaction, in the forms that XLA runs fastest."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxra.backend import forms
from jaxra.backend.packing import join_counts, once, pair, split_counts, unpair

WORD = 32


def take(values: Array, index: Array) -> Array:
    """values[index], for indices known to be in range."""
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def hand_out(values: Any, index: Array) -> Any:
    """`take` from a pytree of freshly computed values, such as one for each pilot. Scalars pass through."""
    return jax.tree.map(lambda leaf: take(once(leaf), index) if jnp.ndim(leaf) else leaf, values)


def put(target: Array, index: Array, values: Array) -> Array:
    """target[index] = values. An index past the end writes nothing."""
    return target.at[index].set(values, mode="drop", wrap_negative_indices=False)


def add(target: Array, index: Array, values: Array) -> Array:
    """target[index] += values. An index past the end writes nothing."""
    return target.at[index].add(values, mode="drop", wrap_negative_indices=False)


def flat_index(major: Array, minor: Array, size: int) -> Array:
    """major · size + minor, for an index that several gathers and scatters share."""
    return once(major * size + minor)


def sum_by(index: Array, values: Array, size: int) -> Array:
    """The sum of `values` [n, ...] in each of `size` bins. Booleans are counted."""
    values = values.astype(jnp.int32) if values.dtype == bool else values
    return add(jnp.zeros((size, *values.shape[1:]), values.dtype), index, values)


def sums_by(index: Array, values: Any, size: int) -> Any:
    """`sum_by` for each float array of a pytree. Neighbours share a scatter, so list the unread ones last."""
    leaves, structure = jax.tree.flatten(values)
    pairs = zip(leaves[::2], leaves[1::2], strict=False)
    sums = [total for two in pairs for total in unpair(sum_by(index, pair(*two), size))]
    return jax.tree.unflatten(structure, sums + [sum_by(index, leaf, size) for leaf in leaves[len(sums) :]])


def count_both(index: Array, first: Array, second: Array, size: int) -> tuple[list[Array], list[Array]]:
    """Count two masks in `size` bins. Returns the two counts by bin, and the two in each entry's own bin."""
    if forms.on_cpu() and index.size < 2**15:
        counts = sum_by(index, join_counts((first, second), (16, 16)), size)
        return split_counts(counts, (16, 16)), split_counts(take(counts, index), (16, 16))
    counts = sum_by(index, jnp.stack([first, second], axis=1), size)
    return list(counts.T), list(take(counts, index).T)


def owners(counts: Array, size: int) -> Array:
    """0 counts[0] times, then 1 counts[1] times, and so on, [size]. What is left over gets `counts.size`.

    The size is a multiple of 32.
    """
    ends = jnp.cumsum(counts, dtype=jnp.int32)
    if not forms.on_cpu():
        return jnp.cumsum(sum_by(ends, jnp.ones_like(ends), size), dtype=jnp.int32)
    # One bit marks the end of each owner's stretch, so the bits before a slot count the owners before it.
    has_some = counts > 0
    rank = jnp.cumsum(has_some, dtype=jnp.int32) - 1
    listed = put(
        jnp.full(counts.size + 1, counts.size, jnp.int32),
        jnp.where(has_some, rank, counts.size + 1),
        lax.iota(jnp.int32, counts.size),
    )
    words = sum_by(
        ends // WORD, has_some.astype(jnp.uint32) << (ends % WORD).astype(jnp.uint32), size // WORD
    )
    bits = lax.population_count(words).astype(jnp.int32)
    within = lax.population_count(words[:, None] << (WORD - 1 - lax.iota(jnp.uint32, WORD))).astype(jnp.int32)
    return take(listed, (once(jnp.cumsum(bits, dtype=jnp.int32) - bits)[:, None] + within).reshape(-1))


def bin_of(values: Array, edges: Array) -> Array:
    """The number of edges below each value. A value on an edge belongs to the lower bin."""
    if edges.size > 16:
        return jnp.searchsorted(edges, values, method="scan_unrolled").astype(jnp.int32)
    values = once(values)
    return sum((values > edge for edge in edges), jnp.zeros(values.shape, jnp.int32))


def partition(values: Array, masks: tuple[Array, ...], sizes: tuple[int, ...]) -> tuple[Array, Array]:
    """Pack values[mask] for each mask, in order, into parts of the given sizes, padded with 0.

    The masks are disjoint, and their length is a multiple of 32. Returns the packed values and the counts.
    If a count exceeds its size, the values are void.
    """
    starts = np.cumsum([0, *sizes]).tolist()
    target = jnp.int32(starts[-1])
    if not forms.on_cpu():
        ends = jnp.cumsum(jnp.stack(masks), axis=1, dtype=jnp.int32)
        for mask, start, end in zip(masks, starts, ends, strict=False):
            target = jnp.where(mask, start + end - 1, target)
        return put(jnp.zeros(starts[-1], values.dtype), target, values), ends[:, -1]

    # A CPU's running sum is slow, so it runs over words of 32 bits, and bits are counted within them.
    words = jnp.stack([as_words(mask) for mask in masks])
    ends = _running_sums(lax.population_count(words).astype(jnp.int32).reshape(-1)).reshape(words.shape)
    before = jnp.pad(ends[:-1, -1], (1, 0))
    from_here = jnp.uint32(0)
    for start, end, word in zip(jnp.array(starts[:-1], jnp.int32) - before, ends, words, strict=True):
        own = word[:, None] >> lax.iota(jnp.uint32, WORD)
        target, from_here = (
            jnp.where(own & 1, start + end[:, None], target),
            jnp.where(own & 1, own, from_here),
        )
    target -= lax.population_count(from_here).astype(jnp.int32)
    return put(jnp.zeros(starts[-1], values.dtype), target.reshape(-1), values), ends[:, -1] - before


def count_true(mask: Array) -> Array:
    """For a mask whose length is a multiple of 32."""
    return (lax.population_count(as_words(mask)) if forms.on_cpu() else mask).sum(dtype=jnp.int32)


def _running_sums(counts: Array) -> Array:
    """`cumsum` of a short vector, by shifted adds. They vectorise, and the windows of XLA's own do not."""
    span = 1
    while span < counts.size:
        padded = once(jnp.pad(counts, (5 * span, 0)))
        counts, span = sum((padded[k * span : k * span + counts.size] for k in range(5)), counts), 6 * span
    return once(counts)


def as_words(mask: Array) -> Array:
    """32 entries of the mask in each uint32, the first in the lowest bit."""
    return (mask.reshape(-1, WORD).astype(jnp.uint32) << lax.iota(jnp.uint32, WORD)).sum(
        axis=1, dtype=jnp.uint32
    )

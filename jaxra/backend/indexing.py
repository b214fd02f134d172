"""Gathers, scatters and compaction, in the forms that XLA runs fastest."""

import math
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxra.arrays import Values
from jaxra.backend import forms, serial
from jaxra.backend.packing import join_counts, once, pair, split_counts, unpair

WORD = 32
_FEW_EDGES = 16
"""Up to this many edges are compared one by one, in one kernel."""
_FEW_COMPARISONS = 2**15
"""Up to this many comparisons cost less than the rounds of a binary search."""
_WIDTHS_FOR_A_LOOP = range(32, 64)
"""A CPU gathers rows of these widths element by element, so a loop over whole rows is four times as fast."""
Tree = TypeVar("Tree")


def take(values: Values, index: Array) -> Array:
    """values[index], for indices known to be in range."""
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def hand_out(values: Tree, index: Array) -> Tree:
    """`take` from a pytree of freshly computed values, such as one for each pilot. Scalars pass through."""
    return jax.tree.map(lambda leaf: take(once(leaf), index) if jnp.ndim(leaf) else leaf, values)


def put(target: Array, index: Array, values: Array) -> Array:
    """target[index] = values. An index past the end writes nothing."""
    if jnp.iscomplexobj(target) and not forms.on_cpu():  # an accelerator scatters complex numbers slowly
        return lax.complex(put(target.real, index, values.real), put(target.imag, index, values.imag))
    return target.at[index].set(values, mode="drop", wrap_negative_indices=False)


def add(target: Array, index: Array, values: Array) -> Array:
    """target[index] += values. An index past the end writes nothing."""
    return target.at[index].add(values, mode="drop", wrap_negative_indices=False)


def add_pair(target: Array, index: Array, first: Array, second: Array) -> Array:
    """`add` to both halves of a `packing.pair`, in whichever form it was made."""
    both = lax.complex(first, second) if jnp.iscomplexobj(target) else jnp.stack([first, second], axis=-1)
    return add(target, index, both)


def pick(values: Array, columns: Array) -> Array:
    """values[i, columns[i, j]], for columns known to be in range."""
    rows = lax.broadcasted_iota(jnp.int32, columns.shape, 0)
    return once(take(values.reshape(-1), rows * values.shape[1] + columns))


def first_maximum(values: Array) -> tuple[Array, Array]:
    """`argmax` and `max` along the first of two axes. XLA's `argmax` takes a CPU ten times as long."""
    most = values.max(axis=0)
    rows = lax.broadcasted_iota(jnp.int32, values.shape, 0)
    return jnp.where(values == most, rows, len(values) - 1).min(axis=0), most


def stored(values: Array) -> Array:
    """The same values, stored once, for values that are costly and have several readers."""
    return once(values)


def flat_index(major: Array, minor: Array, size: int) -> Array:
    """major · size + minor, for an index that several gathers and scatters share."""
    return once(major * size + minor)


def sum_by(index: Array, values: Array, size: int) -> Array:
    """The sum of `values` [n, ...] in each of `size` bins. Booleans are counted."""
    values = values.astype(jnp.int32) if values.dtype == bool else values
    if size == 1 and values.shape == index.shape:  # in a scatter each addition would wait for the last
        return jnp.where(index == 0, values, 0).sum(dtype=values.dtype).reshape(1)
    return add(jnp.zeros((size, *values.shape[1:]), values.dtype), index, values)


def sum_rows_by(index: Array, weights: Array, *, table: Array, rows: Array, size: int) -> Array:
    """`sum_by` of weights · table[rows], [size, columns]."""
    if forms.on_cpu() and table.shape[1] in _WIDTHS_FOR_A_LOOP:
        return serial.add_rows(jnp.zeros((size, table.shape[1])), index, weights, table, rows)
    return sum_by(index, weights[:, None] * take(table, rows), size)


def sums_by(index: Array, values: Tree, size: int) -> Tree:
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


def running_sum(counts: Array) -> Array:
    """`cumsum` of a vector of counts or booleans."""
    counts = counts.astype(jnp.int32)
    return serial.running_sum(counts) if forms.on_cpu() else jnp.cumsum(counts, dtype=jnp.int32)


def running_sums(counts: Array) -> Array:
    """`cumsum` along the first of two axes."""
    if not forms.on_cpu():
        return jnp.cumsum(counts, axis=0, dtype=counts.dtype)
    return lax.scan(lambda total, row: (total + row,) * 2, jnp.zeros_like(counts[0]), counts)[1]


def sum_in_row(counts: Array, width: int, index: Array) -> Array:
    """For counts in rows of `width`, flat: the sum from the start of each index's row through that index."""
    if not forms.on_cpu():
        return take(jnp.cumsum(counts.reshape(-1, width), axis=1, dtype=jnp.int32).reshape(-1), index)
    ends = running_sum(counts)
    start = index - lax.rem(index, jnp.asarray(width, index.dtype))
    return take(ends, index) - take(ends, start) + take(counts, start)


def owners(counts: Array, size: int) -> Array:
    """0 counts[0] times, then 1 counts[1] times, and so on, [size]. What is left over gets `counts.size`."""
    ends = running_sum(counts)
    return running_sum(sum_by(ends, jnp.ones_like(ends), size))


def bin_of(values: Array, edges: Values) -> Array:
    """The number of edges below each value. A value on an edge belongs to the lower bin.

    Args:
        edges: rising along their last axis. Any other axes broadcast against the values.
    """
    *rows, width = edges.shape
    values = once(values)
    found = jnp.zeros(values.shape, jnp.int32)
    if width <= _FEW_EDGES:
        return sum(((values > edges[..., index]).astype(jnp.int32) for index in range(width)), found)
    if values.size * width <= _FEW_COMPARISONS:
        return (values[..., None] > edges).sum(axis=-1, dtype=jnp.int32)
    start = width * lax.iota(jnp.int32, math.prod(rows)).reshape(rows)

    def halve(number: Array, found: Array) -> Array:
        further = jnp.minimum(found + (jnp.int32(2 ** (rounds - 1)) >> jnp.int32(number)), width)
        return jnp.where(take(edges.reshape(-1), start + further - 1) < values, further, found)

    rounds = width.bit_length()
    return lax.fori_loop(0, rounds, halve, found, unroll=not forms.on_cpu())


def places_between(
    values: Array, low: ArrayLike, high: ArrayLike, *, size: int, upto: Array
) -> tuple[Array, Array]:
    """The first `size` places where low ≤ value < high, and then any others; and the number of all of them.

    Args:
        values: integers, of a size that is a multiple of WORD.
        upto: a CPU looks no further than this, so whatever matters must lie before it.

    Returns:
        Places [size + 1], of which the last is void, and their number.
    """
    places = jnp.zeros(size + 1, jnp.int32)
    if forms.on_cpu():
        return serial.find(places, values, jnp.int32(low), jnp.int32(high), upto)
    is_between = (values >= low) & (values < high)
    ends = running_sum(is_between)
    return put(places, jnp.where(is_between, ends - 1, places.size), lax.iota(jnp.int32, values.size)), ends[
        -1
    ]


def ranks_in_bins(index: Array, size: int, order: Array | None = None) -> Array:
    """Each entry's place, from 0, among those in its bin: by rising `order`, and else as they stand."""
    slots = lax.iota(jnp.int32, index.size)
    keys = (index,) if order is None else (index, order)
    by_rank = lax.sort((*keys, slots), num_keys=len(keys))[-1]
    counts = sum_by(index, jnp.ones_like(index), size)
    return put(slots, by_rank, slots) - hand_out(jnp.cumsum(counts, dtype=jnp.int32) - counts, index)

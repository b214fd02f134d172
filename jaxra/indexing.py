"""Gathers, scatters and compaction, in the forms that XLA runs fastest."""

import jax.numpy as jnp
from jax import Array, lax

WORD = 32


def take(values: Array, index: Array) -> Array:
    """values[index] for indices known to be in range."""
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def sum_by(index: Array, values: Array, size: int) -> Array:
    """The sum of `values` [n, ...] in each of `size` bins, [size, ...]. Booleans are counted."""
    values = values.astype(jnp.int32) if values.dtype == bool else values
    empty = jnp.zeros((size, *values.shape[1:]), values.dtype)
    return empty.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


def true_indices(mask: Array, size: int) -> tuple[Array, Array]:
    """The positions of the first `size` true entries, padded with 0, and the count of all true entries.

    This is `jnp.nonzero(mask, size=size)`, with its running count taken 32 entries at a time by
    population counts. The length of `mask` is a multiple of 32.
    """
    lane = lax.iota(jnp.uint32, WORD)
    packed = (mask.reshape(-1, WORD).astype(jnp.uint32) << lane).sum(axis=1, dtype=jnp.uint32)
    counts = lax.population_count(packed)
    ends = jnp.cumsum(counts)
    rank = ends[:, None] - lax.population_count(packed[:, None] >> lane)
    target = jnp.where(mask, jnp.minimum(rank.reshape(-1), size), size)
    found = jnp.zeros(size + 1, jnp.int32).at[target].set(lax.iota(jnp.int32, mask.size), mode="promise_in_bounds")
    return found[:size], ends[-1].astype(jnp.int32)

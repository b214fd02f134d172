"""A flat list of senders as tiles that each belong to one cell, for batched matrix products.

Trials have different numbers of senders. Padding each to whole tiles needs room for the list and one tile for
each cell, whatever those numbers are, so nothing can overflow.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxra.backend.indexing import hand_out, owners, put, ranks_in_bins, sum_by, take

TILE = 16


class Tiles(NamedTuple):
    trial: Array
    """The cell of each tile, [tiles]. Tiles that are left over belong to the last cell, and are empty."""
    sender: Array
    """The sender in each place of a tile, or 0, [tiles, TILE]."""
    used: Array
    place: Array
    """Each sender's place among the tiles, as a flat index; 0 for one that was left out, [senders]."""

    @classmethod
    def of(cls, trial: Array, wanted: Array, num_trials: int) -> "Tiles":
        num_tiles = trial.size // TILE + num_trials
        size = num_tiles * TILE
        counts = -(-sum_by(trial, wanted, num_trials) // TILE)
        rank = ranks_in_bins(jnp.where(wanted, trial, num_trials), num_trials + 1)
        place = hand_out(TILE * (jnp.cumsum(counts, dtype=jnp.int32) - counts), trial) + rank
        sender = put(
            jnp.full(size, -1, jnp.int32), jnp.where(wanted, place, size), lax.iota(jnp.int32, trial.size)
        )
        return cls(
            trial=jnp.minimum(owners(counts, num_tiles), num_trials - 1),
            sender=jnp.maximum(sender, 0).reshape(-1, TILE),
            used=sender.reshape(-1, TILE) >= 0,
            place=jnp.where(wanted, place, 0),
        )

    def gather(self, values: Array) -> Array:
        """The senders' values in their tiles, [tiles, TILE], with 0 in the empty places."""
        return jnp.where(self.used, take(values, self.sender), 0)

    def per_sender(self, values: Array) -> Array:
        return take(values.reshape(-1), self.place)

    def sum_by_trial(self, values: Array, num_trials: int) -> Array:
        """The sum over each cell's tiles, from [tiles, ...] to [cells, ...]."""
        if jnp.iscomplexobj(values):  # a GPU has no atomic addition for them
            return lax.complex(*(self.sum_by_trial(part, num_trials) for part in (values.real, values.imag)))
        return sum_by(self.trial, values, num_trials)

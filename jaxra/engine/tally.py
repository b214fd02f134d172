"""Sums over the UEs that finished in one scan, on the device."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxra.backend.indexing import once, sum_by
from jaxra.engine import retries
from jaxra.model.cell import NUM_DECILES, Cell

COLUMNS = ("finished", "failed", "attempts", "collisions", "wins", "delay", "energy", "step3_energy")


class Tally(NamedTuple):
    by_place: Array
    """The sums named in COLUMNS, [trials, rings, deciles, columns]. Delay counts admitted UEs only."""
    by_attempts: Array
    """Admitted UEs by the attempt that succeeded, [trials, attempt bins]."""
    by_block: Array
    """UEs that failed and UEs that were admitted, [blocks, trials, 2]."""


def tally(table: retries.Table, cell: Cell, num_blocks: int, num_trials: int, attempt_bins: int) -> Tally:
    """One scan holds too few UEs for a float32 count to round. The host adds scans up in float64."""
    finished, admitted = _endings(table)
    num_rings = cell.ring_edges_m.size + 1
    ring = _bin_of(once(table.ues.distance_m), cell.ring_edges_m)
    decile = _bin_of(table.ues.gain, cell.decile_edges)
    columns = (
        finished,
        ~admitted,
        table.attempts,
        table.collisions,
        table.fate == retries.WON_COLLISION,
        admitted * (table.due - table.born),
        table.energy.real,
        table.energy.imag,
    )
    values, size = [column.astype(float) for column in columns], num_trials * num_rings * NUM_DECILES
    place = once(jnp.where(finished, (table.trial * num_rings + ring) * NUM_DECILES + decile, size))
    # One complex scatter makes two sums.
    pairs = [sum_by(place, lax.complex(*pair), size) for pair in zip(values[::2], values[1::2], strict=True)]
    by_place = jnp.stack([part for pair in pairs for part in (pair.real, pair.imag)], axis=-1)
    attempt = table.trial * attempt_bins + jnp.where(admitted, table.attempts - 1, 0)
    return Tally(
        by_place.reshape(num_trials, num_rings, NUM_DECILES, -1),
        sum_by(attempt, admitted, num_trials * attempt_bins).reshape(num_trials, attempt_bins),
        count_by_block(table, num_blocks, num_trials),
    )


def count_by_block(table: retries.Table, num_blocks: int, num_trials: int) -> Array:
    """UEs that failed and UEs that were admitted, [blocks, trials, 2]."""
    finished, admitted = _endings(table)
    moment = (jnp.where(finished, table.due, 0) * num_trials + table.trial) * 2 + admitted
    return sum_by(moment, finished, num_blocks * num_trials * 2).reshape(num_blocks, num_trials, 2)


def _endings(table: retries.Table) -> tuple[Array, Array]:
    """Who finished in this scan, and who of them was admitted."""
    finished = (table.fate != retries.WAITING) & (table.due >= 0)
    return finished, finished & (table.fate != retries.FAILED)


def _bin_of(values: Array, edges: Array) -> Array:
    """The number of edges below each value. A value on an edge belongs to the lower bin."""
    return sum((values > edge for edge in edges), jnp.zeros(values.shape, jnp.int32))

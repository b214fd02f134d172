"""The retry loop: a `lax.scan` over blocks.

UEs are rows of a table in order of arrival. A row says in which block its UE sends next. Each block finds
its senders in a window over the latest rows, so no UE ever moves, and no free slot has to be found.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxra import block, draws
from jaxra.cell.model import Cell
from jaxra.cell.ues import UEs
from jaxra.indexing import sum_by, take, true_indices
from jaxra.protocol import Protocol

WAITING, FAILED, ADMITTED_ALONE, WON_COLLISION = range(4)
# A UE's two counters and its fate share one int32, so that one scatter updates all three.
_COUNTER_BITS = 14
_COUNTER_MASK = (1 << _COUNTER_BITS) - 1


class Capacity(NamedTuple):
    """Static buffer sizes, each for all trials together. They do not affect the results."""

    senders: int
    """UEs that send in one block."""
    window: int
    """Rows from the oldest waiting UE to the newest; a multiple of 32."""
    arrivals: int
    """UEs that arrive in one scan."""


class Table(NamedTuple):
    """UEs in order of arrival, [rows]. Block numbers count from the start of the scan."""

    ues: UEs
    trial: Array
    born: Array
    due: Array
    """The block of its next attempt, or of its last one if it has finished; −1 in an empty row."""
    history: Array
    energy: Array
    """Σ ρ over its step-1 pilots, plus j times the same over its step-3 pilots."""

    @property
    def attempts(self) -> Array:
        return self.history & _COUNTER_MASK

    @property
    def collisions(self) -> Array:
        return (self.history >> _COUNTER_BITS) & _COUNTER_MASK

    @property
    def fate(self) -> Array:
        return self.history >> 2 * _COUNTER_BITS


class Record(NamedTuple):
    """What the scan notes in each block, [blocks, trials, ...]."""

    contenders: Array
    repeaters: Array
    downlink_bits: Array
    reports: dict[str, Array]


class Scanned(NamedTuple):
    table: Table
    """The old window, then the new arrivals."""
    window: Table
    """The latest rows, renumbered for the next scan."""
    state: Any
    record: Record
    most_senders: Array
    """If this exceeds the capacity, the scan is void."""
    window_overflowed: Array
    """If true, a waiting UE left the window, and the scan is void."""
    sound: Array


def empty_table(size: int) -> Table:
    """Rows with no UE in them, on the host."""
    ones, zeros = np.ones(size, jnp.result_type(float)), np.zeros(size, np.int32)
    phasors = ones.astype(jnp.result_type(complex))
    history = zeros + (FAILED << 2 * _COUNTER_BITS)
    return Table(UEs(ones, ones, ones, ones, phasors), zeros, zeros, zeros - 1, history, 0 * phasors)


def scan_blocks(
    seed: draws.Seed,
    protocol: Protocol,
    cell: Cell,
    window: Table,
    state: Any,
    fresh: UEs,
    arrivals: Array,
    num_blocks: Array,
    max_senders: int,
) -> Scanned:
    """Run `num_blocks` blocks, which may be fewer than the scan's length.

    Args:
        window, state: as the previous scan left them.
        fresh: at least as many UEs as arrive.
        arrivals: new UEs, int32 [scan length, trials], zero from `num_blocks` on.
    """
    length, num_trials = arrivals.shape
    table = jax.tree.map(lambda *parts: jnp.concatenate(parts), window, _enrol(fresh, arrivals))
    window_size, num_rows = window.due.size, table.due.size
    window_starts = jnp.cumsum(arrivals.sum(axis=1, dtype=jnp.int32))
    seeds = draws.split(seed, length + 1)
    uplinks = cell.uplink_at(draws.uniform(seed, 0, arrivals.size)).reshape(arrivals.shape)
    fixed_power = block.mean_power(protocol, cell) if state is None else None

    def step(carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
        due, history, energy, state, noise = carry
        now, start, uplink, next_seed = inputs
        running = (now >= 0) & (now < num_blocks)
        sending = lax.dynamic_slice_in_dim(due, start, window_size) == jnp.where(running, now, -2)
        found, count = true_indices(sending, max_senders)
        row, active = start + found, lax.iota(jnp.int32, max_senders) < count
        ues, trial, past = jax.tree.map(lambda column: take(column, row), (table.ues, table.trial, history))

        attempt = (past & _COUNTER_MASK) + 1
        pilot = trial * cell.num_pilots + (noise.choice % cell.num_pilots).astype(jnp.int32)
        senders = block.Senders(ues, trial, pilot, attempt, active)
        power = block.neighbour_power(protocol, cell, state, num_trials) if fixed_power is None else fixed_power
        outcome = block.resolve(protocol, cell, senders, noise, uplink, power, state)

        collided = outcome.collided.astype(jnp.int32)
        fate = jnp.where(outcome.admitted, ADMITTED_ALONE + collided, FAILED * (attempt == cell.max_attempts))
        next_due = jnp.where(fate == WAITING, now + _wait(cell, noise.choice), now)
        row = jnp.where(active, row, num_rows - 1)  # the last row is spare, and absorbs the empty slots
        at: dict[str, Any] = {"mode": "promise_in_bounds", "wrap_negative_indices": False}
        carry = (
            due.at[row].set(jnp.where(active, next_due, -1), **at),
            history.at[row].add(active * (1 + (collided << _COUNTER_BITS) + (fate << 2 * _COUNTER_BITS)), **at),
            energy.at[row].add(lax.complex(outcome.power, outcome.power * outcome.sent_again), **at),
            jax.tree.map(lambda new, old: jnp.where(running, new, old), outcome.state, state),
            # Numbers that arrive through the carry are computed once. Drawn where they are used, XLA
            # would draw them again in every fusion that reads them.
            block.draw_noise(next_seed, cell, max_senders, num_trials),
        )
        reports = jax.vmap(protocol.report, axis_size=num_trials)(state)
        record = Record(outcome.contenders, outcome.repeaters, outcome.downlink_bits, reports)
        return carry, (record, count, outcome.sound | ~running)

    # An idle block −1 draws the first noise, which spares compiling the generator a second time.
    shapes = jax.eval_shape(lambda: block.draw_noise(seed, cell, max_senders, num_trials))
    carry = (table.due, table.history, table.energy, state, jax.tree.map(jnp.ones_like, shapes))
    inputs = (lax.iota(jnp.int32, length + 1) - 1, *map(_with_idle_block, (window_starts, uplinks)), seeds)
    (due, history, energy, state, _), (record, counts, sound) = lax.scan(step, carry, inputs)

    table = table._replace(due=due, history=history, energy=energy)
    last_start = window_starts[-1]
    left_behind = (table.fate == WAITING) & ((lax.iota(jnp.int32, num_rows) < last_start) | (due < num_blocks))
    window = jax.tree.map(lambda column: lax.dynamic_slice_in_dim(column, last_start, window_size), table)
    window = window._replace(born=window.born - num_blocks, due=jnp.maximum(window.due - num_blocks, -1))
    record = jax.tree.map(lambda values: values[1:], record)
    return Scanned(table, window, state, record, counts.max(), left_behind.any(), sound.all())


def _with_idle_block(values: Array) -> Array:
    return jnp.concatenate([jnp.zeros_like(values[:1]), values])


def _enrol(fresh: UEs, arrivals: Array) -> Table:
    """Rows for the new UEs, in order of block and then of trial, and empty rows after them."""
    size, num_trials = fresh.gain.size, arrivals.shape[1]
    ends = jnp.minimum(jnp.cumsum(arrivals.reshape(-1)), size - 1)
    born, trial = jnp.divmod(jnp.cumsum(sum_by(ends, jnp.ones_like(ends), size)), num_trials)
    exists = born < arrivals.shape[0]
    history = jnp.where(exists, jnp.int32(0), FAILED << 2 * _COUNTER_BITS)
    return Table(fresh, trial, born, jnp.where(exists, born, -1), history, jnp.zeros(size, complex))


def _wait(cell: Cell, word: Array) -> Array:
    """Blocks until the next attempt: geometric, or uniform over the backoff window.

    It reads the word's magnitude, and the pilot its remainder, which are independent to τp / 2³².
    """
    if cell.backoff_window is not None:
        return 1 + lax.mulhi(word, jnp.full_like(word, cell.backoff_window)).astype(jnp.int32)
    return 1 + (draws.to_exponential(word) / -cell.log_wait_chance).astype(jnp.int32)

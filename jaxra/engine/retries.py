"""The retry loop: a `lax.scan` over blocks.

UEs are rows of a table, in order of arrival, and never move. A short list holds a ticket for each UE in the
system: its row, and the block in which it sends next. Each block splits that list into those that send now
and those that wait, so the costly steps see senders only, and finished UEs fall out.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxra.backend import draws
from jaxra.backend.indexing import WORD, add, once, partition, put, take
from jaxra.engine import block
from jaxra.model.cell import Cell
from jaxra.model.rules import Protocol
from jaxra.model.ues import UEs

WAITING, FAILED, ADMITTED_ALONE, WON_COLLISION = range(4)
# A UE's two counters and its fate share one int32, so that one scatter updates all three.
_COUNTER_BITS = 14
_COUNTER_MASK = (1 << _COUNTER_BITS) - 1
MAX_SCAN_LENGTH = 128
_ROW_BITS = 24


class Capacity(NamedTuple):
    """Static buffer sizes, each for all trials together. They do not affect the results."""

    senders: int
    """UEs that send in one block."""
    waiting: int
    """UEs that sit out one block."""

    @classmethod
    def at_least(cls, *sizes: float) -> "Capacity":
        return cls(*(WORD * max(1, math.ceil(size / WORD)) for size in sizes))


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
    downlink_bits: Array | None
    reports: dict[str, Array]


class Scanned(NamedTuple):
    table: Table
    """The old backlog, then the new arrivals."""
    backlog: Table
    """The UEs still in the system, among empty rows, renumbered for the next scan."""
    state: Any
    record: Record
    needed: Array
    """The largest counts met, in the order of Capacity. If one exceeds its capacity, the scan is void."""
    sound: Array


def empty_table(size: int) -> Table:
    """Rows with no UE in them, on the host."""
    ones: Any = np.ones(size, jnp.result_type(float))
    zeros: Any = np.zeros(size, np.int32)
    phasors = ones.astype(jnp.result_type(complex))
    history = zeros + (FAILED << 2 * _COUNTER_BITS)
    return Table(UEs(ones, ones, ones, ones, phasors), zeros, zeros, zeros - 1, history, 0 * phasors)


def scan_blocks(
    seed: draws.Seed,
    protocol: Protocol,
    cell: Cell,
    backlog: Table,
    state: Any,
    fresh: UEs,
    arrivals: Array,
    origins: Array,
    num_blocks: Array,
    capacity: Capacity,
) -> Scanned:
    """Run `num_blocks` blocks, which may be fewer than the scan's length.

    Args:
        backlog: [capacity.senders + capacity.waiting], as the previous scan left it.
        state: the BS's state, [trials].
        fresh: at least as many UEs as arrive.
        arrivals: new UEs, int32 [scan length, trials], and zero from `num_blocks` on.
        origins: for each fresh UE, its flat index in `arrivals`, rising; `arrivals.size` for those left over.
    """
    length, num_trials = arrivals.shape
    # Row 0 is empty, and the list's padding points to it. The callers keep the rows below 2²⁴.
    table = jax.tree.map(
        lambda *parts: jnp.concatenate(parts),
        empty_table(1),
        backlog,
        _enrol(fresh, origins, length, num_trials),
    )
    num_new = arrivals.sum(axis=1, dtype=jnp.int32)
    first_new = 1 + backlog.due.size + jnp.cumsum(num_new) - num_new
    ambients = jax.tree.map(lambda x: x.reshape(length, -1), block.draw_ambient(seed, cell, arrivals.size))
    fixed_power = block.mean_power(protocol, cell) if state is None else None

    def step(carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
        tickets, due, history, energy, state = carry
        now, first_new, num_new, ambient, seed = inputs
        running = now < num_blocks

        sends = running & (tickets >> _ROW_BITS == now + 1)
        tickets, counts = partition(tickets, sends, ~sends & (tickets > 0), capacity)
        # New UEs send at once, and line up behind those that retry.
        new = lax.iota(jnp.int32, capacity.senders) - counts[0]
        row = (tickets[: capacity.senders] % 2**_ROW_BITS).astype(jnp.int32)
        row = once(jnp.where((new >= 0) & (new < num_new), jnp.minimum(first_new + new, due.size - 1), row))
        active = row > 0

        noise = block.draw_noise(seed, capacity.senders)
        ues, trial, past = jax.tree.map(lambda column: take(column, row), (table.ues, table.trial, history))
        attempt = (past & _COUNTER_MASK) + 1
        pilot = once(trial * cell.num_pilots + (noise.choice % cell.num_pilots).astype(jnp.int32))
        senders = block.Senders(ues, trial, pilot, attempt, active)
        power = block.neighbour_power(protocol, cell, state) if fixed_power is None else fixed_power
        outcome = block.resolve(protocol, cell, senders, noise, ambient, power, state)

        collided = outcome.collided.astype(jnp.int32)
        fate = jnp.where(outcome.admitted, ADMITTED_ALONE + collided, FAILED * (attempt == cell.max_attempts))
        next_due = jnp.where(fate == WAITING, now + _wait(cell, noise.choice), now)
        # A NaN in the energy tells the host of an unsound rule, with no reduction in each block.
        spent = jnp.where(outcome.sound, outcome.power, jnp.nan)
        tickets = tickets.at[: capacity.senders].set(_ticket(row, next_due, active & (fate == WAITING)))
        row = jnp.where(active, row, due.size)
        carry = (
            tickets,
            put(due, row, next_due),
            add(history, row, 1 + (collided << _COUNTER_BITS) + (fate << 2 * _COUNTER_BITS)),
            add(energy, row, lax.complex(spent, spent * outcome.sent_again)),
            jax.tree.map(lambda new, old: jnp.where(running, new, old), outcome.state, state),
        )
        reports = jax.vmap(protocol.report, axis_size=num_trials)(state)
        record = Record(outcome.contenders, outcome.repeaters, outcome.downlink_bits, reports)
        return carry, (record, counts.at[0].add(num_new))

    tickets = _ticket(1 + lax.iota(jnp.int32, backlog.due.size), backlog.due, backlog.fate == WAITING)
    carry = (tickets, table.due, table.history, table.energy, state)
    inputs = (lax.iota(jnp.int32, length), first_new, num_new, ambients, draws.split(seed, length))
    (tickets, due, history, energy, state), (record, counts) = lax.scan(step, carry, inputs)

    table = table._replace(due=due, history=history, energy=energy)
    backlog = jax.tree.map(lambda column: take(column, tickets % 2**_ROW_BITS), table)
    backlog = backlog._replace(born=backlog.born - num_blocks, due=jnp.maximum(backlog.due - num_blocks, -1))
    return Scanned(table, backlog, state, record, counts.max(axis=0), jnp.isfinite(energy.real.sum()))


def _ticket(row: Array, due: Array, waits: Array) -> Array:
    """A uint32 with 1 + `due` above the row, or 0. All blocks past the longest scan count as one."""
    when = jnp.minimum(due, MAX_SCAN_LENGTH).astype(jnp.uint32) + 1
    return jnp.where(waits, when << _ROW_BITS | row.astype(jnp.uint32), 0)


def _enrol(fresh: UEs, origins: Array, length: int, num_trials: int) -> Table:
    """Rows for the new UEs, in order of block and then of trial, and empty rows after them."""
    born, trial = lax.div(origins, np.int32(num_trials)), lax.rem(origins, np.int32(num_trials))
    history = jnp.where(born < length, jnp.int32(0), FAILED << 2 * _COUNTER_BITS)
    return Table(
        fresh, trial, born, jnp.where(born < length, born, -1), history, jnp.zeros(born.size, complex)
    )


def _wait(cell: Cell, word: Array) -> Array:
    """Blocks until the next attempt: geometric, or uniform over the backoff window.

    It reads the word's magnitude, and the pilot its remainder, which are independent to τp / 2³².
    """
    if cell.backoff_window is not None:
        return 1 + lax.mulhi(word, jnp.full_like(word, cell.backoff_window)).astype(jnp.int32)
    return 1 + (draws.to_exponential(word) * (-1 / cell.log_wait_chance)).astype(jnp.int32)

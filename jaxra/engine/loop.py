"""The one state and the one step, which `simulate`, `run_blocks`, `step` and the environments all run.

    arriving.arrive → for each block: take those that are due → turn.play → write back → file them → record

An agenda is an index on the table's `due`, so that a block's cost follows the UEs that are due in it.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxra.access.rules import Shortcut
from jaxra.arrays import BlockTrialInts, Count, Flag, SenderInts, TrialInts, UserTree
from jaxra.backend import agenda as agendas
from jaxra.backend import draws, loops, widths
from jaxra.backend.agenda import Agenda, Room
from jaxra.backend.indexing import add, add_pair, hand_out, put, stored, sum_by, take
from jaxra.cell import Cell
from jaxra.channel.ues import UEs
from jaxra.engine import barring as barred
from jaxra.engine import turn
from jaxra.engine.barring import BarredUEs
from jaxra.engine.randomness import Ambient, Noise, draw_ambient
from jaxra.engine.senders import Senders, neighbour_level, power_follows_state
from jaxra.engine.station import StationMemory
from jaxra.engine.table import NEVER_USED, Fate, UETable
from jaxra.rules.protocol import Protocol
from jaxra.traffic.arrivals import Pool
from jaxra.traffic.devices import Births, Device, Devices

Totals = TypeVar("Totals")
Notes = TypeVar("Notes")


class Cells(NamedTuple):
    """A batch of cells between two blocks."""

    table: UETable
    used: Array
    """The rows from this one on have never held a UE."""
    stations: StationMemory
    now: Array
    """The number of the next block."""


class FinitePool(NamedTuple):
    """A pool from which the UEs in the system cannot arrive."""

    pool: Pool
    luck: Array
    """That the arrivals were drawn with, [blocks, cells]."""


class Blocks(NamedTuple):
    """Those of one scan."""

    arrivals: BlockTrialInts
    """The UEs that `arrive` has put into the table for each. Its shape is the scan's length and its cells."""
    number: Count
    """Those to run, which may be fewer."""
    jammed: Flag = False
    finite_pool: FinitePool | None = None


class Options(NamedTuple):
    """Static choices. None of them changes the law of the results."""

    widths: tuple[int, ...]
    """Rising numbers of slots for the UEs that are due. A block runs in the first that holds them."""
    depth: int = agendas.USUAL_DEPTH
    shortcut: Shortcut = Shortcut.NONE
    binomial_width: int = 0
    """Of a finite pool."""


class Log(NamedTuple):
    """What the BSs did in each block, [blocks, cells]."""

    arrivals: Array | None
    neighbour_level: Array | None
    downlink_bits: Array | None
    reports: dict[str, Array]


class Advanced(NamedTuple, Generic[Totals, Notes]):
    cells: Cells
    log: Log
    totals: Totals
    notes: Notes
    """[blocks, ...]."""
    needed: dict[str, Array]
    """The largest counts met. If one exceeds its buffer, all the rest is void."""


def advance(
    seed: draws.Seed,
    protocol: Protocol,
    cell: Cell,
    cells: Cells,
    blocks: Blocks,
    *,
    options: Options,
    record: Callable[[Totals, turn.Turn], tuple[Totals, Notes]],
    totals: Totals,
) -> Advanced[Totals, Notes]:
    """Run the blocks.

    Args:
        record: from the totals so far and a block's turn, to the new totals and the block's notes. A block in
            which nobody is due may be skipped, and then has zeros for notes.
    """
    length, num_cells = blocks.arrivals.shape
    access = cell.access
    end = cells.now + blocks.number
    table = cells.table
    used = cells.used
    waiting = None
    if blocks.finite_pool is not None:
        waiting = sum_by(table.bs, (table.born < cells.now) & (table.due >= cells.now), num_cells)

    barred_ues = None
    if options.shortcut is Shortcut.COMMON_DRAW:
        assert access.barring is not None
        factor = access.barring.common_factor(cells.stations.belief)
        held = barred.barred_in_place(seed, access, table, factor=factor, now=cells.now)
        table = table._replace(due=jnp.where(held, end, table.due))
        if length > 1:
            barred_ues = BarredUEs.of(table, held, used=used, num_cells=num_cells)

    level = None
    if not power_follows_state(protocol, cell, cells.stations.state):
        level = neighbour_level(protocol, cell, cells.stations.state)
    room = Room(options.widths[-1], options.depth)
    ambient = draw_ambient(seed, cell, length * num_cells)
    scan = _Scan(
        seed=seed,
        protocol=protocol,
        cell=cell,
        table=table,
        blocks=blocks,
        first=cells.now,
        ambients=jax.tree.map(lambda values: values.reshape(length, -1), ambient),
        level=level,
        options=options,
        record=record,
    )
    start = _Carry(
        agenda=agendas.open_agenda(table.due, first=cells.now, end=end, used=used, room=room, length=length),
        columns=table.changing(),
        stations=cells.stations,
        waiting=waiting,
        barred_ues=barred_ues,
        totals=totals,
    )

    def is_skippable(outputs: tuple[Array, Log, UserTree]) -> bool:
        """Whether the BSs neither keep nor log anything in a block in which nobody is due."""
        return length > 1 and not jax.tree.leaves((cells.stations, outputs[1]))

    carry, outputs = widths.scan_in_widths(
        scan.one_block,
        start,
        need=lambda carry, index: carry.agenda.filed(index),
        widths=options.widths,
        may_skip=is_skippable,
        count=blocks.number,
        length=length,
    )

    num_due, log, notes = outputs
    table = table._replace(**carry.columns)
    needed = {"rows": used, "senders": num_due.max()}
    if carry.barred_ues is not None:
        table = barred.with_deadline_applied(access, table, end=end)
        senders, rows = carry.barred_ues.room_needed(width=room.senders, num_cells=num_cells)
        needed |= {"senders": jnp.maximum(senders, num_due.max()), "rows": jnp.maximum(rows, used)}
    if log.arrivals is None:
        log = log._replace(arrivals=blocks.arrivals)
    if level is not None:
        log = log._replace(neighbour_level=jnp.broadcast_to(level, (length, num_cells)))
    after = Cells(table=table, used=used, stations=carry.stations, now=end)
    return Advanced(after, log, carry.totals, notes, needed | {"depth": carry.agenda.depth_needed()})


class _Carry(NamedTuple):
    agenda: Agenda
    columns: dict[str, UserTree]
    stations: StationMemory
    waiting: TrialInts | None
    """The UEs in each cell, under a finite pool."""
    barred_ues: BarredUEs | None
    totals: UserTree


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Scan:
    """What stays the same over the blocks."""

    seed: draws.Seed
    protocol: Protocol
    cell: Cell
    table: UETable
    blocks: Blocks
    first: Array
    """The number of the first block."""
    ambients: Ambient
    """[blocks, ...]."""
    level: Array | None
    """The neighbours', or None if it changes from block to block."""
    options: Options
    record: Callable

    def one_block(
        self, width: int, carry: _Carry, index: Array, running: Flag
    ) -> tuple[_Carry, tuple[Array, Log, UserTree]]:
        now = self.first + index
        seed = draws.branch(self.seed, index)
        table = self.table._replace(**carry.columns)
        row, num_due = carry.agenda.pop(index, running, width)
        filled = lax.iota(jnp.int32, width) < num_due
        rows = table.at(row)
        births = None
        if (devices := self.cell.devices) is not None:
            assert rows.device is not None
            device, births = devices.with_births(seed, rows.device, owners=row, now=now)
            births = Births(*(counts * filled for counts in births))
            rows = rows._replace(device=jax.tree.map(stored, device), born=device.head)
        due = self._senders(rows, row, filled=filled, now=now)

        arrivals = None
        if carry.waiting is not None:
            assert rows.rank is not None
            arrivals = self._really_arriving(carry.waiting, index)
            due = due._replace(
                active=filled & ((rows.born < now) | (rows.rank < hand_out(arrivals, due.trial)))
            )

        level = self.level
        if level is None:
            level = neighbour_level(self.protocol, self.cell, carry.stations.state)
        played = turn.play(
            self.protocol,
            self._cell_in_turn,
            due,
            noise=Noise.draw(seed, row, self.cell.num_pilots),
            ambient=jax.tree.map(lambda values: values[index], self.ambients),
            neighbour_level=level,
            station=carry.stations,
            jammed=self.blocks.jammed,
        )._replace(births=births)
        stations = jax.tree.map(functools.partial(jnp.where, running), played.station, carry.stations)
        stays = due.active & (played.history.fate == Fate.WAITING.value)
        next_due = self.cell.access.due_in_time(now + played.wait, born=rows.born)
        moved_on = None
        if devices is not None:
            moved_on = _moved_on(devices, rows, due, played, ready=jnp.where(stays, next_due, now + 1))
            next_due = devices.next_look(moved_on, earliest=now + 1)
            stays = filled
        next_due = jnp.where(stays, self._past_barring(seed, next_due, rows, row), now)
        filed = stays

        waiting = carry.waiting
        if waiting is not None and arrivals is not None:
            waiting = waiting + arrivals - sum_by(due.trial, due.active & ~stays, waiting.size)
            next_due = jnp.where(due.active, next_due, NEVER_USED)

        agenda = carry.agenda
        barred_ues = carry.barred_ues
        if barred_ues is not None:
            held = stays & ~played.history.attempts
            filed = stays & ~held
            next_due = jnp.where(held, self.first + self.blocks.number, next_due)
            barred_ues = barred_ues.joined(row, due.trial, held, used=num_due, num_cells=self._num_cells)
            barred_ues, passed = self._let_through(seed, barred_ues, stations, running)
            agenda = agenda.push(passed, jnp.where(passed >= 0, index + 1, -1), count=jnp.int32(passed.size))

        totals, notes = self.record(carry.totals, played)
        after = _Carry(
            agenda=agenda.push(row, jnp.where(filed, next_due - self.first, -1), count=num_due),
            columns=_written(
                table, jnp.where(filled, row, table.size), played, next_due, moved_on
            ).changing(),
            stations=stations,
            waiting=waiting,
            barred_ues=barred_ues,
            totals=totals,
        )
        log = Log(
            arrivals=arrivals,
            neighbour_level=jnp.broadcast_to(level, self._num_cells) if self.level is None else None,
            downlink_bits=played.outcome.downlink_bits,
            reports=played.reports,
        )
        return after, (num_due, log, notes)

    @property
    def _num_cells(self) -> int:
        return self.blocks.arrivals.shape[1]

    @property
    def _cell_in_turn(self) -> Cell:
        """Barring that was drawn ahead has no part in the turn."""
        if self.options.shortcut is not Shortcut.DRAWN_AHEAD:
            return self.cell
        return dataclasses.replace(self.cell, access=self.cell.access._replace(barring=None))

    def _senders(self, rows: UETable, row: SenderInts, *, filled: Array, now: Array) -> Senders:
        """The UEs in these rows, with no pilot yet."""
        ues = UEs.harmless(row.size)
        if rows.ues is not None and (everyone := self.table.ues) is not None:
            is_blurred = self.cell.source.gain_error_std > 0
            estimate = loops.only_if(is_blurred, lambda: take(everyone.gain_estimate, row), rows.ues.gain)
            ues = rows.ues._replace(gain_estimate=estimate)
        has_passed = None
        if self.options.shortcut is Shortcut.COMMON_DRAW:  # it drew in place, or comes from an urn
            drew_in_place = (now == self.first) & (True if rows.rank is None else rows.born < now)
            has_passed = drew_in_place | (rows.due != now)
        # Empty slots would all meet on one pilot, where their sums would wait for each other.
        bs = jnp.where(filled, rows.bs, lax.iota(jnp.int32, row.size) % self._num_cells)
        senders = Senders(
            ues=ues,
            trial=bs,
            pilot=bs,
            attempt=rows.history.attempts + 1,
            active=filled,
            memory=rows.memory,
            access_class=rows.access_class,
            waited=now - rows.born,
            has_passed=has_passed,
            block=now,
            row=row,
        )
        if (device := rows.device) is None or self.cell.devices is None:
            return senders
        return senders._replace(
            attempt=device.attempts + 1,
            active=filled & self.cell.devices.may_send(device, now),
            age=now - device.freshest,
            queued=device.queued,
        )

    def _really_arriving(self, waiting: TrialInts, index: Array) -> TrialInts:
        """The same draw from the smaller pool of idle UEs picks those that really arrive."""
        assert self.blocks.finite_pool is not None
        pool, luck = self.blocks.finite_pool
        counts = pool.counts_without(waiting, now=index, luck=luck[index], width=self.options.binomial_width)
        return jnp.minimum(counts, self.blocks.arrivals[index])

    def _past_barring(self, seed: draws.Seed, due: SenderInts, rows: UETable, row: SenderInts) -> SenderInts:
        """Where retries are barred too and that is drawn ahead, the first block from `due` on that passes."""
        access = self.cell.access
        barring = access.barring
        if (
            self.options.shortcut is not Shortcut.DRAWN_AHEAD
            or not barring
            or barring.time_blocks is not None
        ):
            return due
        wait = barred.blocks_until_passing(seed, barring, owners=row, access_class=rows.access_class)
        return access.due_in_time(due + wait * barring.bars_retries, born=rows.born)

    def _let_through(
        self, seed: draws.Seed, barred_ues: BarredUEs, stations: StationMemory, running: Flag
    ) -> tuple[BarredUEs, Array]:
        """Those that pass in the next block."""
        assert self.cell.access.barring is not None
        factor = jnp.multiply(self.cell.access.barring.common_factor(stations.belief), running)
        return barred_ues.let_through(seed, factor, width=self.options.widths[-1])


def _moved_on(
    devices: Devices, rows: UETable, due: Senders, played: turn.Turn, *, ready: SenderInts
) -> Device:
    assert rows.device is not None
    history = played.history
    return devices.after_turn(
        rows.device,
        sent=history.attempts,
        finished=history.fate != Fate.WAITING.value,
        delivered=history.admitted,
        ready=jnp.where(due.active, ready, rows.device.ready),
    )


def _written(
    table: UETable, row: SenderInts, played: turn.Turn, next_due: SenderInts, device: Device | None
) -> UETable:
    """The table with a turn entered in these rows. A row past its end takes nothing."""

    def overwritten(columns: UserTree, new: UserTree) -> UserTree:
        return None if columns is None else jax.tree.map(lambda old, new: put(old, row, new), columns, new)

    in_step_3 = played.spent * played.outcome.sent_again
    history = played.history
    if played.births is not None:  # each of a device's packets has a fate of its own
        history = history._replace(fate=0 * history.fate)
        births = (counts.astype(float) for counts in played.births)
        table = table._replace(births=None if table.births is None else add_pair(table.births, row, *births))
    return table._replace(
        due=put(table.due, row, next_due),
        packed_history=add(table.packed_history, row, history.packed()),
        energies=None if table.energies is None else add_pair(table.energies, row, played.spent, in_step_3),
        copies=None if table.copies is None else add(table.copies, row, played.copies.astype(float)),
        handshake_ms=overwritten(table.handshake_ms, played.handshake_ms),
        memory=overwritten(table.memory, played.memory),
        device=overwritten(table.device, device),
    )

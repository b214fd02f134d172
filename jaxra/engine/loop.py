"""The loop over the blocks of a scan, and its one step.

    take the rows that are due → wake them → play their turn → settle them → file them → record

An agenda is an index on the table's `due`, so that a block's cost follows the UEs that are due in it.
"""

import dataclasses
import functools
import typing
from collections.abc import Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxra.arrays import Flag, SenderInts, UserTree
from jaxra.backend import agenda as agendas
from jaxra.backend import draws, loops, widths
from jaxra.backend.agenda import Agenda, Room
from jaxra.backend.indexing import add, add_pair, hand_out, put, take
from jaxra.engine import barring, scoring, traffic, turn
from jaxra.engine.randomness import Ambient, Noise, draw_ambient
from jaxra.engine.scan import AfterTurn, CellStates, Inputs, Scan, Visit
from jaxra.engine.senders import Senders, highest_level, neighbour_level, power_follows_state
from jaxra.engine.station import StationMemory
from jaxra.engine.table import UETable
from jaxra.model.access.rules import Shortcut
from jaxra.model.cell import Cell
from jaxra.model.channel.ues import UEs
from jaxra.rules.protocol import Protocol


class Recorder(Hashable, typing.Protocol):
    """What a caller keeps of each turn. It is static, so it must be hashable."""

    def start(self, num_cells: int) -> UserTree:
        """The totals before the first block."""

    def after(self, totals: UserTree, cell: Cell, played: turn.Turn) -> tuple[UserTree, UserTree]:
        """The new totals, and the block's notes. A block in which nobody is due may get zeros for notes."""


class LoopSizes(NamedTuple):
    """The loop's static sizes and choices. None of them changes the law of the results."""

    widths: tuple[int, ...]
    """Rising numbers of slots for the UEs that are due. A block runs in the first that holds them."""
    depth: int
    """The places in a bucket of the agenda."""
    shortcut: Shortcut
    binomial_width: int
    """The counts that a finite pool considers for a block's arrivals."""
    packets: int
    """Room for the packets that devices finish; 0 to list none."""


class Log(NamedTuple):
    """What the BSs did in each block, [blocks, cells]."""

    arrivals: Array | None
    neighbour_level: Array | None
    downlink_bits: Array | None
    reports: dict[str, Array]


class Advanced(NamedTuple):
    """What a scan changed. The table's other columns are left out, so that they are not copied."""

    columns: dict[str, UserTree]
    stations: StationMemory
    now: Array
    books: UserTree
    """What the traffic has carried through the scan."""
    log: Log
    totals: UserTree
    notes: UserTree
    """The recorder's notes, [blocks, ...]."""
    needed: dict[str, Array]
    """The largest counts met. If one exceeds its buffer, all the rest is void."""


class _Carry(NamedTuple):
    agenda: Agenda
    columns: dict[str, UserTree]
    stations: StationMemory
    books: UserTree
    barred: barring.BarredUEs | None
    totals: UserTree


def advance(
    protocol: Protocol, cell: Cell, cells: CellStates, inputs: Inputs, *, sizes: LoopSizes, recorder: Recorder
) -> Advanced:
    """Run the blocks of one scan, whose new UEs are in the table already."""
    scan = Scan(
        cell=cell,
        inputs=inputs,
        first=cells.now,
        used=cells.used,
        width=sizes.widths[-1],
        binomial_width=sizes.binomial_width,
        packets=sizes.packets,
    )
    occupants = traffic.occupants_of(cells.table)
    gate = barring.WAYS[sizes.shortcut]
    table, books = occupants.open(scan, cells.table)
    table, barred = gate.open(scan, table, cells.stations)
    level = None
    if not power_follows_state(protocol, cell, cells.stations.state):
        level = neighbour_level(protocol, cell, cells.stations.state)
    ambient = draw_ambient(inputs.seed, cell, scan.length * scan.num_cells)
    step = _BlockStep(
        scan=scan,
        protocol=protocol,
        table=table,
        occupants=occupants,
        gate=gate,
        recorder=recorder,
        ambients=jax.tree.map(lambda values: values.reshape(scan.length, -1), ambient),
        level=level,
    )
    room = Room(scan.width, sizes.depth)
    start = _Carry(
        agenda=agendas.open_agenda(
            table.due, first=scan.first, end=scan.end, used=scan.used, room=room, length=scan.length
        ),
        columns=table.changing(),
        stations=cells.stations,
        books=books,
        barred=barred,
        totals=recorder.start(scan.num_cells),
    )

    def is_skippable(outputs: tuple[Array, Log, UserTree]) -> bool:
        """Whether the BSs neither keep nor log anything in a block in which nobody is due."""
        return scan.length > 1 and not jax.tree.leaves((cells.stations, outputs[1]))

    carry, outputs = widths.scan_in_widths(
        step.one_block,
        start,
        need=lambda carry, index: carry.agenda.filed(index),
        widths=sizes.widths,
        may_skip=is_skippable,
        count=inputs.number,
        length=scan.length,
    )
    num_due, log, notes = outputs

    table = occupants.close(scan, gate.close(scan, table._replace(**carry.columns), carry.barred))
    needed = {"rows": scan.used, "senders": num_due.max(), "depth": carry.agenda.depth_needed()}
    for name, count in (occupants.room_needed(carry.books) | gate.room_needed(scan, carry.barred)).items():
        needed[name] = jnp.maximum(needed.get(name, 0), count)
    if log.arrivals is None:
        log = log._replace(arrivals=inputs.arrivals)
    if level is not None and log.neighbour_level is None:
        log = log._replace(neighbour_level=jnp.broadcast_to(level, inputs.arrivals.shape))
    return Advanced(
        columns=table.changing(),
        stations=carry.stations,
        now=scan.end,
        books=carry.books,
        log=log,
        totals=carry.totals,
        notes=notes,
        needed=needed,
    )


@dataclasses.dataclass(frozen=True, kw_only=True)
class _BlockStep:
    """The step, with all that it needs beyond what it carries."""

    scan: Scan
    protocol: Protocol
    table: UETable
    occupants: traffic.PassingUEs
    gate: barring.DrawEachTime
    recorder: Recorder
    ambients: Ambient
    """The random numbers of each block that belong to no UE, [blocks, ...]."""
    level: Array | None
    """The neighbours' power before any scale that the loop finds, or None if it follows the BSs' state."""

    def one_block(
        self, width: int, carry: _Carry, index: Array, running: Flag
    ) -> tuple[_Carry, tuple[Array, Log, UserTree]]:
        scan = self.scan
        table = self.table._replace(**carry.columns)
        visit = self._visit(table, *carry.agenda.pop(index, running, width), index=index)
        woken = self.occupants.wake(scan, visit, carry.books)
        level = unscaled_level = self._neighbour_level(carry.stations)
        if (neighbours := carry.stations.neighbours) is not None:
            level = jnp.minimum(neighbours.scale * unscaled_level, highest_level(scan.cell))
        played = turn.play(
            self.protocol,
            self.gate.cell_in_turn(scan.cell),
            self._senders(visit, woken),
            noise=Noise.draw(visit.seed, visit.row, scan.cell.num_pilots),
            ambient=jax.tree.map(lambda values: values[index], self.ambients),
            neighbour_level=level,
            station=carry.stations,
            jammed=scan.inputs.jammed,
        )._replace(drops=woken.drops)
        if scan.cell.scoring is not None and (so_far := visit.rows.packet_costs) is not None:
            scores, costs = scoring.scores_after(played, scan.cell.scoring, costs_so_far=so_far)
            played = played._replace(scores=scores, packet_costs=costs)
        if neighbours is not None:
            neighbours = neighbours.after(
                visit.now,
                sent=played.senders.active,
                spent=played.spent,
                first_attempt_power=hand_out(unscaled_level, played.senders.trial),
            )
        stations = played.station._replace(neighbours=neighbours)
        settled, books = self.occupants.settle(scan, visit, carry.books, woken, played)
        filed = self.gate.file(
            scan, visit, played, settled, agenda=carry.agenda, barred=carry.barred, running=running
        )
        totals, notes = self.recorder.after(carry.totals, scan.cell, played)
        after = _Carry(
            agenda=filed.agenda,
            columns=_written(table, visit, played, settled._replace(due=filed.due)).changing(),
            stations=jax.tree.map(functools.partial(jnp.where, running), stations, carry.stations),
            books=books,
            barred=filed.barred,
            totals=totals,
        )
        level_varies = self.level is None or neighbours is not None
        log = Log(
            arrivals=woken.arrivals,
            neighbour_level=jnp.broadcast_to(level, scan.num_cells) if level_varies else None,
            downlink_bits=played.outcome.downlink_bits,
            reports=played.reports,
        )
        return after, (visit.num_filled, log, notes)

    def _visit(self, table: UETable, row: SenderInts, count: Array, *, index: Array) -> Visit:
        return Visit(
            place=index,
            now=self.scan.first + index,
            seed=draws.branch(self.scan.inputs.seed, index),
            row=row,
            filled=lax.iota(jnp.int32, row.size) < count,
            num_filled=count,
            rows=table.at(row),
        )

    def _neighbour_level(self, stations: StationMemory) -> Array:
        if self.level is not None:
            return self.level
        return neighbour_level(self.protocol, self.scan.cell, stations.state)

    def _senders(self, visit: Visit, woken: traffic.Woken) -> Senders:
        """The UEs in the visited rows, with no pilot yet."""
        rows = woken.rows
        row = visit.row
        ues = UEs.harmless(row.size)
        if rows.ues is not None and (everyone := self.table.ues) is not None:
            is_blurred = self.scan.cell.source.gain_error_std > 0
            estimate = loops.only_if(is_blurred, lambda: take(everyone.gain_estimate, row), rows.ues.gain)
            ues = rows.ues._replace(gain_estimate=estimate)
        # Empty slots would all meet on one pilot, where their sums would wait for each other.
        bs = jnp.where(visit.filled, rows.bs, lax.iota(jnp.int32, row.size) % self.scan.num_cells)
        return Senders(
            ues=ues,
            trial=bs,
            pilot=bs,
            attempt=woken.attempt,
            active=woken.active,
            memory=rows.memory,
            access_class=rows.access_class,
            side=rows.side,
            waited=visit.now - rows.born,
            has_passed=self.gate.has_passed(self.scan, visit),
            age=woken.age,
            queued=woken.queued,
            block=visit.now,
            row=row,
            everyone=self.table.ues,
            lasting=self._lasting_fading(visit),
        )

    def _lasting_fading(self, visit: Visit) -> draws.Seed | None:
        """A seed for each UE that changes every `coherence_blocks` from its arrival."""
        rows = visit.rows
        coherence_blocks = self.scan.cell.coherence_blocks
        if rows.fading_tag is None or coherence_blocks is None:
            return None
        return draws.Seed(rows.fading_tag, ((visit.now - rows.born) // coherence_blocks).astype(jnp.uint32))


def _written(table: UETable, visit: Visit, played: turn.Turn, settled: AfterTurn) -> UETable:
    """The table with a turn entered in the visited rows."""
    row = jnp.where(visit.filled, visit.row, table.size)  # a row past the end takes nothing

    def overwritten(columns: UserTree, new: UserTree) -> UserTree:
        return None if columns is None else jax.tree.map(lambda old, new: put(old, row, new), columns, new)

    in_step_3 = played.spent * played.outcome.sent_again
    return table._replace(
        due=put(table.due, row, settled.due),
        packed_history=add(table.packed_history, row, settled.history.packed()),
        energies=None if table.energies is None else add_pair(table.energies, row, played.spent, in_step_3),
        copies=None if table.copies is None else add(table.copies, row, played.copies.astype(float)),
        handshake_ms=overwritten(table.handshake_ms, played.handshake_ms),
        memory=overwritten(table.memory, played.memory),
        device=overwritten(table.device, settled.device),
        scores=overwritten(table.scores, played.scores),
        packet_costs=overwritten(table.packet_costs, played.packet_costs),
    )

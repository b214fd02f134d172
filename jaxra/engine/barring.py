"""Three ways to get past the blocks in which a UE is barred. All give the same law.

`AccessRules.shortcut` chooses among them, and the step calls whichever it gets.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxra.arrays import Flag, SenderFlags, SenderInts
from jaxra.backend import draws, loops
from jaxra.backend.agenda import Agenda
from jaxra.backend.indexing import hand_out
from jaxra.backend.urns import Urns
from jaxra.engine.randomness import Label
from jaxra.engine.scan import AfterTurn, Scan, Visit
from jaxra.engine.station import StationMemory
from jaxra.engine.table import Fate, History, UETable
from jaxra.engine.turn import Turn
from jaxra.model.access.barring import Barring
from jaxra.model.access.rules import Shortcut
from jaxra.model.cell import Cell

_ROUNDS_BETWEEN_CHECKS = 4
_SIBLING = 2**30
"""The index of the seed for barring's waits, far from those that the channels and the receivers take."""


class BarredUEs(NamedTuple):
    """The rows that wait in an urn for each cell."""

    urns: Urns
    most_passed: Array
    """The most UEs that one urn has let through in a block."""


class Filed(NamedTuple):
    """The visited rows, once each is set to come back."""

    due: SenderInts
    agenda: Agenda
    barred: BarredUEs | None


class DrawEachTime:
    """The plain way. A UE draws in its turn, and if it is barred it comes back after its wait."""

    def first_due(self, seed: draws.Seed, cell: Cell, new: UETable, *, owners: Array) -> Array:
        """When each new row is first visited."""
        return new.due

    def open(self, scan: Scan, table: UETable, stations: StationMemory) -> tuple[UETable, BarredUEs | None]:
        """The table and the barred UEs as the scan begins."""
        return table, None

    def cell_in_turn(self, cell: Cell) -> Cell:
        return cell

    def has_passed(self, scan: Scan, visit: Visit) -> SenderFlags | None:
        """Whether each visited UE has passed this block's common factor already."""
        return None

    def file(
        self,
        scan: Scan,
        visit: Visit,
        played: Turn,
        settled: AfterTurn,
        *,
        agenda: Agenda,
        barred: BarredUEs | None,
        running: Flag,
    ) -> Filed:
        """Put the rows that stay on the agenda, each under the block of its next visit."""
        page = jnp.where(settled.stays, settled.due - scan.first, -1)
        return Filed(settled.due, agenda.push(visit.row, page, count=visit.num_filled), barred)

    def close(self, scan: Scan, table: UETable, barred: BarredUEs | None) -> UETable:
        """The table as the scan ends."""
        return table

    def room_needed(self, scan: Scan, barred: BarredUEs | None) -> dict[str, Array]:
        return {}


class DrawAhead(DrawEachTime):
    """Under a fixed factor, a UE draws all its refusals and their waits at once, and comes when it passes."""

    def first_due(self, seed: draws.Seed, cell: Cell, new: UETable, *, owners: Array) -> Array:
        wait = _blocks_until_passing(seed, _barring(cell), owners=owners, access_class=new.access_class)
        return cell.access.due_in_time(new.due + wait, born=new.born)

    def cell_in_turn(self, cell: Cell) -> Cell:
        return dataclasses.replace(cell, access=cell.access._replace(barring=None))

    def file(
        self,
        scan: Scan,
        visit: Visit,
        played: Turn,
        settled: AfterTurn,
        *,
        agenda: Agenda,
        barred: BarredUEs | None,
        running: Flag,
    ) -> Filed:
        barring = _barring(scan.cell)
        if barring.time_blocks is None:  # with a barring time, this way is taken only if retries are free
            rows = visit.rows
            wait = _blocks_until_passing(
                visit.seed, barring, owners=visit.row, access_class=rows.access_class
            )
            due = scan.cell.access.due_in_time(settled.due + wait * barring.bars_retries, born=rows.born)
            settled = settled._replace(due=jnp.where(settled.stays, due, settled.due))
        return super().file(scan, visit, played, settled, agenda=agenda, barred=barred, running=running)


class DrawTogether(DrawEachTime):
    """Under one factor for all UEs in every block, those that pass are a binomial sample.

    In a scan's first block the due rows draw where they are. Later an urn for each cell gives the sample,
    with no visit to the others. In the table, a UE in an urn is due after the scan.
    """

    def open(self, scan: Scan, table: UETable, stations: StationMemory) -> tuple[UETable, BarredUEs | None]:
        barring = _barring(scan.cell)
        uniforms = draws.two_uniforms(scan.inputs.seed, Label.BARRED.value, table.size // 2)
        luck = jnp.stack(uniforms, axis=1).reshape(-1)
        draws_now = (table.due == scan.first) & barring.applies_to(table.history.attempts + 1)
        if (deadline := scan.cell.access.deadline) is not None:  # those that are late must come and fail
            draws_now &= ~deadline.has_passed(scan.first - table.born)
        if table.rank is not None:  # a finite pool has yet to say which of the new ones really arrive
            draws_now &= table.born < scan.first
        held = draws_now & ~(luck < hand_out(barring.common_factor(stations.belief), table.bs))
        table = table._replace(due=jnp.where(held, scan.end, table.due))
        if scan.length == 1:
            return table, None
        urns = Urns.empty(scan.num_cells, capacity=max(table.size // scan.num_cells, 1))
        every_row = lax.iota(jnp.int32, table.size)
        urns = urns.with_rows(every_row + 1, table.bs, wanted=held, used=scan.used, count=scan.num_cells)
        return table, BarredUEs(urns, most_passed=jnp.int32(0))

    def has_passed(self, scan: Scan, visit: Visit) -> SenderFlags:
        rows = visit.rows
        drew_in_place = (visit.now == scan.first) & (True if rows.rank is None else rows.born < visit.now)
        comes_from_urn = rows.due != visit.now
        return drew_in_place | comes_from_urn

    def file(
        self,
        scan: Scan,
        visit: Visit,
        played: Turn,
        settled: AfterTurn,
        *,
        agenda: Agenda,
        barred: BarredUEs | None,
        running: Flag,
    ) -> Filed:
        if barred is not None:
            held = settled.stays & ~played.history.attempts
            urns = barred.urns.with_rows(
                visit.row + 1, played.senders.trial, wanted=held, used=visit.num_filled, count=scan.num_cells
            )
            factor = jnp.multiply(_barring(scan.cell).common_factor(played.station.belief), running)
            urns, passed = urns.draw(visit.seed, Label.BARRED.value, factor, most=_most_passing(scan))
            next_page = jnp.where(passed.rows > 0, visit.place + 1, -1)
            agenda = agenda.push(passed.rows - 1, next_page, count=jnp.int32(passed.rows.size))
            barred = BarredUEs(urns, jnp.maximum(barred.most_passed, passed.largest))
            settled = settled._replace(
                due=jnp.where(held, scan.end, settled.due), stays=settled.stays & ~held
            )
        return super().file(scan, visit, played, settled, agenda=agenda, barred=barred, running=running)

    def close(self, scan: Scan, table: UETable, barred: BarredUEs | None) -> UETable:
        """Fail the barred UEs whose deadline passed while they waited."""
        if barred is None or scan.cell.access.deadline is None:
            return table
        due = scan.cell.access.due_in_time(table.due, born=table.born)
        late = (table.due >= scan.end) & (due < scan.end)
        failed = History(attempts=0 * due, collisions=0 * due, fate=Fate.FAILED.value * late)
        return table._replace(due=due, packed_history=table.packed_history + failed.packed())

    def room_needed(self, scan: Scan, barred: BarredUEs | None) -> dict[str, Array]:
        """Each cell has an equal share of the senders' slots, and of the rows."""
        if barred is None:
            return {}
        may_have_more = barred.most_passed >= _most_passing(scan)
        return {
            "senders": jnp.where(may_have_more, scan.width + 1, 0),
            "rows": barred.urns.fullest * scan.num_cells,
        }


WAYS = {
    Shortcut.NONE: DrawEachTime(),
    Shortcut.DRAWN_AHEAD: DrawAhead(),
    Shortcut.COMMON_DRAW: DrawTogether(),
}


def _barring(cell: Cell) -> Barring:
    assert cell.access.barring is not None
    return cell.access.barring


def _most_passing(scan: Scan) -> int:
    """A third of a cell's slots. The others are for arrivals, and for UEs that come back to be barred."""
    return max(scan.width // (3 * scan.num_cells), 1)


def _blocks_until_passing(
    seed: draws.Seed, barring: Barring, *, owners: draws.Owners, access_class: Array | None
) -> Array:
    """The sum of the waits after a geometric number of refusals."""
    seed = draws.sibling(seed, _SIBLING)
    luck = draws.to_fine_uniform(draws.words(seed, 0, owners)[0])
    refusals = draws.geometric(luck, jnp.log1p(-barring.factor * barring.class_factor(access_class)))
    if barring.time_blocks is None:
        return refusals * barring.wait_blocks(luck)

    def wait_twice(state: tuple[Array, Array]) -> tuple[Array, Array]:
        done, total = state
        for later, uniform in enumerate(draws.two_uniforms(seed, 1 + done, owners)):
            total += jnp.where(done + later < refusals, barring.wait_blocks(uniform), 0)
        return done + 2, total

    most = refusals.max()
    start = jnp.int32(0), jnp.zeros_like(refusals)
    return loops.until_done(lambda state: state[0] < most, wait_twice, start, _ROUNDS_BETWEEN_CHECKS)[1]

"""Who holds the rows of the table: passing UEs, those of a finite pool, or persistent devices.

Each kind wakes the rows that are due before their turn, settles them after it, and hands over the packets
that finished. The step never asks which kind it has. What a kind carries through a scan is its `books`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxra.arrays import SenderFlags, SenderInts, TrialInts, UserTree
from jaxra.backend import draws
from jaxra.backend.indexing import hand_out, places_between, stored, sum_by
from jaxra.engine.packets import EndedRows, Ledger, ListedPackets, PacketList
from jaxra.engine.scan import AfterTurn, Scan, Visit
from jaxra.engine.table import NEVER_USED, UETable
from jaxra.engine.turn import Drops, Turn
from jaxra.model.cell import Cell
from jaxra.model.traffic.devices import Delivery, Device, DeviceRules

_SUMMED_OVER_A_SCAN = ("packed_history", "energies", "copies")


class Woken(NamedTuple):
    """The visited rows as their turn begins, [senders] each."""

    rows: UETable
    active: SenderFlags
    """Whether the row holds a UE that takes its turn."""
    attempt: SenderInts
    age: SenderInts | None = None
    queued: Array | int = 1
    arrivals: TrialInts | None = None
    """Each cell's arrivals in this block, where those are fewer than the UEs that were seated."""
    drops: Drops | None = None


class PassingUEs:
    """Each UE keeps its row from its arrival until it finishes. The row is then its packet's record."""

    def open(self, scan: Scan, table: UETable) -> tuple[UETable, UserTree]:
        """The table and the books as the scan begins."""
        return table, None

    def wake(self, scan: Scan, visit: Visit, books: UserTree) -> Woken:
        return Woken(visit.rows, active=visit.filled, attempt=visit.rows.history.attempts + 1)

    def settle(
        self, scan: Scan, visit: Visit, books: UserTree, woken: Woken, played: Turn
    ) -> tuple[AfterTurn, UserTree]:
        stays = woken.active & ~played.history.finished
        due = scan.cell.access.due_in_time(visit.now + played.wait, born=visit.rows.born)
        return AfterTurn(jnp.where(stays, due, visit.now), stays, played.history), books

    def close(self, scan: Scan, table: UETable) -> UETable:
        """The table as the scan ends."""
        return table

    def room_needed(self, books: UserTree) -> dict[str, Array]:
        return {}

    def finished(self, table: UETable, books: UserTree, *, first: Array, end: Array, used: Array) -> Ledger:
        """The packets that finished in the blocks from `first` to before `end`."""
        return EndedRows(table, *places_between(table.due, first, end, size=table.size, upto=used))

    def backlog(self, table: UETable, *, now: Array, num_cells: int) -> TrialInts:
        """The packets in each cell that have yet to finish."""
        return sum_by(table.bs, (table.born < now) & (table.due >= now), num_cells)


class FinitePool(PassingUEs):
    """Passing UEs from a pool of which those in the system cannot arrive. The books are each cell's backlog.

    UEs are seated as if the whole pool were idle. The same luck, applied to the UEs that really are idle,
    then says how many of a block's new rows are real.
    """

    def open(self, scan: Scan, table: UETable) -> tuple[UETable, TrialInts]:
        return table, self.backlog(table, now=scan.first, num_cells=scan.num_cells)

    def wake(self, scan: Scan, visit: Visit, books: TrialInts) -> Woken:
        pool, luck = scan.inputs.pool, scan.inputs.arrival_luck
        rows = visit.rows
        assert pool is not None and luck is not None and rows.rank is not None
        counts = pool.counts_without(
            books, now=visit.place, luck=luck[visit.place], width=scan.binomial_width
        )
        arrivals = jnp.minimum(counts, scan.inputs.arrivals[visit.place])
        is_real = (rows.born < visit.now) | (rows.rank < hand_out(arrivals, rows.bs))
        return super().wake(scan, visit, books)._replace(active=visit.filled & is_real, arrivals=arrivals)

    def settle(
        self, scan: Scan, visit: Visit, books: TrialInts, woken: Woken, played: Turn
    ) -> tuple[AfterTurn, TrialInts]:
        settled, _ = super().settle(scan, visit, books, woken, played)
        assert woken.arrivals is not None
        backlog = books + woken.arrivals - played.by_cell(woken.active & ~settled.stays)
        return settled._replace(due=jnp.where(woken.active, settled.due, NEVER_USED)), backlog


class StayingDevices(PassingUEs):
    """Each device keeps its row for good, and sums there what it spends in the scan.

    The packet at the head of its queue takes the turn. The books list the packets that finish.
    """

    def open(self, scan: Scan, table: UETable) -> tuple[UETable, PacketList | None]:
        anew = {name: jax.tree.map(jnp.zeros_like, getattr(table, name)) for name in _SUMMED_OVER_A_SCAN}
        packets = PacketList.empty(scan.packets, table)
        return table._replace(**anew), packets if scan.packets else None

    def wake(self, scan: Scan, visit: Visit, books: PacketList | None) -> Woken:
        devices = _devices(scan.cell)
        before = visit.rows.device
        assert before is not None
        device = jax.tree.map(
            stored, devices.with_births(visit.seed, before, owners=visit.row, now=visit.now)
        )
        active = devices.may_send(device, visit.now)
        if (deadline := scan.cell.access.deadline) is not None:  # a late packet fails while its device waits
            active |= (device.queued > 0) & deadline.has_passed(visit.now - device.head)
        return Woken(
            rows=visit.rows._replace(device=device, born=device.head),
            active=visit.filled & active,
            attempt=device.attempts + 1,
            age=visit.now - device.freshest,
            queued=device.queued,
            drops=Drops(
                number=visit.filled * (device.dropped - before.dropped),
                waited=(visit.now - before.head) * devices.drops_oldest,
                attempts=before.attempts * devices.drops_oldest,
            ),
        )

    def settle(
        self, scan: Scan, visit: Visit, books: PacketList | None, woken: Woken, played: Turn
    ) -> tuple[AfterTurn, PacketList | None]:
        history = played.history
        before = woken.rows.device
        assert before is not None
        ready = visit.now + jnp.where(history.finished, 1, played.wait)
        device = _devices(scan.cell).after_turn(
            before,
            sent=history.attempts,
            finished=history.finished,
            admitted=history.admitted,
            ready=jnp.where(woken.active, ready, before.ready),
        )
        device = _with_own_waits(scan.cell, device, played, previous=before.freshest, now=visit.now)
        due = next_visit(scan.cell, device, earliest=visit.now + 1)
        costs = history._replace(fate=0 * history.fate)  # each packet's fate is in the books
        return AfterTurn(due, visit.filled, costs, device), None if books is None else books.after(played)

    def close(self, scan: Scan, table: UETable) -> UETable:
        """The table with the packets that devices have made since their last visit."""
        assert table.device is not None
        in_use = lax.iota(jnp.int32, table.size) < scan.used
        device = table.device._replace(next_birth=jnp.where(in_use, table.device.next_birth, scan.end))
        seed = draws.branch(scan.inputs.seed, scan.length)
        return table._replace(
            device=_devices(scan.cell).with_births(seed, device, owners=table.size, now=scan.end - 1)
        )

    def room_needed(self, books: PacketList | None) -> dict[str, Array]:
        return {} if books is None else {"arrivals": books.number}

    def finished(self, table: UETable, books: PacketList, *, first: Array, end: Array, used: Array) -> Ledger:
        return ListedPackets(table, books)

    def backlog(self, table: UETable, *, now: Array, num_cells: int) -> TrialInts:
        assert table.device is not None
        return sum_by(table.bs, table.device.queued, num_cells)


def occupants_of(table: UETable) -> PassingUEs:
    """The kind of traffic that a table's columns were made for."""
    if table.device is not None:
        return StayingDevices()
    return PassingUEs() if table.rank is None else FinitePool()


def next_visit(cell: Cell, device: Device, *, earliest: Array) -> Array:
    """The block in which a device may next send, or in which its oldest packet is late."""
    oldest = jnp.where(device.queued > 0, device.head, device.next_birth)
    return jnp.maximum(cell.access.due_in_time(_devices(cell).next_send(device), born=oldest), earliest)


def _devices(cell: Cell) -> DeviceRules:
    assert cell.devices is not None
    return cell.devices


def _with_own_waits(cell: Cell, device: Device, played: Turn, *, previous: Array, now: Array) -> Device:
    """The devices with the barring time, the dead time or the handshake that their turn has begun."""
    if device.free_from is None:
        return device
    history = played.history
    handshake_blocks = _devices(cell).handshake_blocks(played.handshake_ms)
    after_attempt = 1 + jnp.where(history.admitted, handshake_blocks, cell.access.backoff.dead_blocks)
    blocks = jnp.where(history.attempts, after_attempt, played.barred * played.wait)
    device = device._replace(free_from=jnp.maximum(device.free_from, now + blocks))
    if device.delivery is None:
        return device
    begun = Delivery(block=now + handshake_blocks, previous=previous)
    delivery = jax.tree.map(lambda new, old: jnp.where(history.admitted, new, old), begun, device.delivery)
    return device._replace(delivery=delivery)

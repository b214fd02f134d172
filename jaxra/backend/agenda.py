"""Which rows of a table are due in each block of a scan. Row 0 stands for an empty slot.

Both agendas give the same rows, in different orders. If a count in `needed` exceeds its room, they are void.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxra.backend import forms, loops
from jaxra.backend.indexing import WORD, add, partition, put, take
from jaxra.backend.packing import in_each_lane, once

MAX_LIST_BLOCKS = 254
MAX_ROWS = 2**24
FIRST_ROW = WORD
USUAL_DEPTH = 72
"""A Poisson count with a mean of 32 exceeds this about once in 10⁹ draws."""


class Room(NamedTuple):
    """Static buffer sizes, each for all trials together. They do not affect the law of the results."""

    senders: int
    """Rows that are due in one block, a multiple of 32."""
    backlog: int
    """Rows that are still in the system after a scan, a multiple of 32."""
    depth: int
    """Rows in one pocket of a Calendar; 0 where waits are short, and a ShortList serves."""


class ShortList(NamedTuple):
    """One ticket for each row that waits. Each block passes over them all, which short waits make cheap."""

    tickets: Array
    """(1 + due) · 2²⁴ + row, or 0: first this block's senders, then the others."""
    needed: Array

    def pop(self, now: Array, running: Array, room: Room) -> tuple["ShortList", Array, Array]:
        sends = running & (self.tickets // MAX_ROWS == now.astype(jnp.uint32) + 1)
        sizes = (room.senders, self.tickets.size - room.senders)
        tickets, counts = partition(self.tickets, (sends, ~sends & (self.tickets > 0)), sizes)
        needed = self.needed.at[1].max(counts[1] + room.senders)
        return ShortList(tickets, needed), (tickets[: room.senders] % MAX_ROWS).astype(jnp.int32), counts[0]

    def push(self, rows: Array, due: Array, waits: Array) -> "ShortList":
        return self._replace(tickets=self.tickets.at[: rows.size].set(_tickets(rows, due, waits)))


class Calendar(NamedTuple):
    """A page for each block, so that a block's cost follows its senders, however many others wait.

    Filing a row needs its rank among those filed on the same page. That is cheap within a group of 32
    lanes, so each page has a pocket for each group.
    """

    rows: Array
    """[blocks, groups, depth], flat."""
    counts: Array
    """[blocks, groups], flat."""
    needed: Array

    def pop(self, now: Array, running: Array, room: Room) -> tuple["Calendar", Array, Array]:
        groups = room.senders // WORD
        counts = lax.dynamic_slice_in_dim(self.counts, now * groups, groups) * running
        page = lax.dynamic_slice_in_dim(self.rows, now * groups * room.depth, groups * room.depth)
        ends, pockets = jnp.cumsum(counts, dtype=jnp.int32), page.reshape(groups, room.depth)
        if forms.on_cpu():  # whole pockets, whose empty ends add nothing
            axes, spare = lax.ScatterDimensionNumbers((1,), (), (0,)), room.senders + room.depth
            rows = lax.scatter_add(jnp.zeros(spare, jnp.int32), (ends - counts)[:, None], pockets, axes)
        else:
            place = lax.iota(jnp.int32, room.depth)
            target = jnp.where(place < counts[:, None], (ends - counts)[:, None] + place, room.senders)
            rows = put(jnp.zeros(room.senders, jnp.int32), target.reshape(-1), page)
        return self, rows[: room.senders], ends[-1]

    def push(self, rows: Array, due: Array, waits: Array) -> "Calendar":
        size, groups, depth = rows.size, rows.size // WORD, self.rows.size // self.counts.size
        filed = waits & (due < self.counts.size // groups)
        pocket = jnp.where(filed, due * groups + lax.iota(jnp.int32, size) % groups, self.counts.size)
        padded = once(jnp.pad(pocket, (size, 0), constant_values=-1))
        pocket = padded[size:]
        earlier = (padded[size - lane * groups : 2 * size - lane * groups] for lane in range(1, WORD))
        rank = sum((pocket == other).astype(jnp.int32) for other in earlier)
        place = take(self.counts, jnp.minimum(pocket, self.counts.size - 1)) + rank
        slot = once(pocket * depth + jnp.minimum(place, depth - 1))
        # Reading the pockets back from the slots makes XLA update the counts in place, after their gather.
        counts = add(self.counts, slot // depth, jnp.ones_like(slot))
        return self._replace(rows=put(self.rows, slot, rows), counts=counts)


Agenda = ShortList | Calendar


def open_agenda(due: Array, count: Array, room: Room, length: int) -> Agenda:
    """For a scan of `length` blocks, in which `count` rows from FIRST_ROW wait. `due` is [room.backlog]."""
    rows, needed = FIRST_ROW + lax.iota(jnp.int32, due.size), jnp.zeros(3, jnp.int32)
    if not room.depth and forms.on_cpu():
        return ShortList(_tickets(rows, due, rows < FIRST_ROW + count), needed)
    pockets, chunks = length * room.senders // WORD, -(-due.size // room.senders)
    due = jnp.pad(due, (0, chunks * room.senders - due.size)).reshape(chunks, -1)

    def file(calendar: Calendar, chunk: Array, _: Array) -> tuple[Calendar, None]:
        rows = FIRST_ROW + chunk * room.senders + lax.iota(jnp.int32, room.senders)
        return calendar.push(rows, due[chunk], rows < FIRST_ROW + count), None

    empty = Calendar(jnp.zeros(pockets * _depth(room), jnp.int32), jnp.zeros(pockets, jnp.int32), needed)
    return loops.scan_up_to(file, empty, jnp.minimum(-(-count // room.senders), chunks), chunks)[0]


def due_rows(
    agenda: Agenda, now: Array, running: Array, first_new: Array, num_new: Array, last_row: int, room: Room
) -> tuple[Agenda, Array, Array]:
    """The rows due now, then the new ones, then zeros, [room.senders]; and their number.

    Args:
        first_new, num_new: of each block's new rows, which are consecutive, [blocks].
    """
    agenda, rows, count = agenda.pop(now, running, room._replace(depth=_depth(room)))
    new, block = lax.iota(jnp.int32, room.senders) - count, in_each_lane(now, room.senders)
    rows = jnp.where((new >= 0) & (new < take(num_new, block)), take(first_new, block) + new, rows)
    return agenda, once(jnp.clip(rows, 0, last_row)), count + num_new[now]  # void rows stay in range


def room_needed(agenda: Agenda, senders: Array, backlog: Array) -> Array:
    """The largest counts met, in the order of Room."""
    depth = agenda.counts.max() if isinstance(agenda, Calendar) else 0
    return jnp.maximum(agenda.needed, jnp.stack([senders, backlog, jnp.int32(depth)]))


def fits(needed: Array, room: Room) -> Array:
    return (needed <= jnp.array(room._replace(depth=_depth(room)))).all()


def _depth(room: Room) -> int:
    return room.depth or USUAL_DEPTH


def _tickets(rows: Array, due: Array, waits: Array) -> Array:
    when = jnp.minimum(due, MAX_LIST_BLOCKS).astype(jnp.uint32) + 1
    return jnp.where(waits, when * MAX_ROWS + rows.astype(jnp.uint32), 0)

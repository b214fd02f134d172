"""Which rows of a table are due in each block of a scan.

Each block has a page, so that its cost follows its senders, however many others wait. All forms give the same
rows, in different orders. A row whose page is −1, or lies past the scan, is not filed. If a page or a bucket
overflows, the rows that come out are void, but stay in range.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxra.arrays import Flag
from jaxra.backend import forms, serial
from jaxra.backend.indexing import WORD, add, places_between, put, take
from jaxra.backend.packing import once

MAX_ROWS = 2**24
USUAL_DEPTH = 72
"""The places in a bucket. A Poisson count with a mean of 32 exceeds this about once in 10⁹ draws."""
_SLOTS_PER_ROW = 16
"""Past this many slots for each row, clearing the pages costs more than following a chain from row to row."""


class Room(NamedTuple):
    senders: int
    """Rows on one page, a multiple of 32."""
    depth: int
    """Rows in one bucket of a page."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Lists:
    """The CPU's agenda, which files one row after another. A last page of one slot takes those not filed."""

    pages: Array
    """Each page's first free slot, [blocks + 1], and then the pages, [blocks × senders + 1]."""
    senders: int = dataclasses.field(metadata={"static": True})

    @classmethod
    def empty(cls, length: int, senders: int) -> "Lists":
        starts = length + 1 + senders * lax.iota(jnp.int32, length + 1)
        zeros = jnp.zeros(length * (senders + 1) + 2, jnp.int32)
        pages = put(zeros, lax.iota(jnp.int32, length + 1), starts)  # a pad would not be vectorised
        return cls(pages, senders)

    def filed(self, page: Array) -> Array:
        return take(self.pages, page) - self._start(page)

    def pop(self, page: Array, running: Flag, width: int) -> tuple[Array, Array]:
        """The rows on a block's page and then any others, [width]; and the number of the former."""
        start = self._start(page)
        # Both are stored, or later readers would make XLA keep a copy of all pages from before the push.
        rows = once(lax.dynamic_slice_in_dim(self.pages, start, width))
        return rows, once(jnp.full(WORD, take(self.pages, page)))[0] - start

    def push(self, rows: Array, page: Array, *, count: Array) -> "Lists":
        """The agenda with the first `count` of these rows filed, each on its page."""
        rows, page = _padded(rows, page, rows.size + -rows.size % serial.STRIDE)
        page = jnp.where(page >= 0, jnp.minimum(page, self._length), self._length).astype(jnp.int32)
        return Lists(serial.append(self.pages, page, rows, count), self.senders)

    def depth_needed(self) -> Array:
        return jnp.int32(0)

    def _start(self, page: Array) -> Array:
        return self._length + 1 + page * self.senders

    @property
    def _length(self) -> int:
        return (self.pages.size - 2) // (self.senders + 1)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Chains:
    """The CPU's agenda for long waits, where most of a page would stay empty: each row names the next."""

    links: Array
    """A link for each row and a spare; then the first row and the count of each page, and of a spare."""
    num_rows: int = dataclasses.field(metadata={"static": True})

    def filed(self, page: Array) -> Array:
        return take(self.links, self._head(page) + 1)

    def pop(self, page: Array, running: Flag, width: int) -> tuple[Array, Array]:
        count = once(jnp.full(WORD, self.filed(page)))[0]
        return serial.follow(jnp.zeros(width, jnp.int32), self.links, self._head(page), count), count

    def push(self, rows: Array, page: Array, *, count: Array) -> "Chains":
        rows, page = _padded(rows, page, rows.size + -rows.size % serial.STRIDE)
        length = (self.links.size - self.num_rows - 3) // 2
        filed = (page >= 0) & (page < length)
        heads = self._head(jnp.where(filed, page, length)).astype(jnp.int32)
        return Chains(
            serial.link(self.links, heads, jnp.where(filed, rows, self.num_rows), count), self.num_rows
        )

    def depth_needed(self) -> Array:
        return jnp.int32(0)

    def _head(self, page: Array) -> Array:
        return self.num_rows + 1 + 2 * page


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Buckets:
    """An accelerator's agenda. It files all rows at once, by each one's rank among those for its page.

    That is cheap within a group of 32 lanes, so each page has a bucket for each group.
    """

    rows: Array
    """The rows in each bucket, [blocks, groups, depth], flat."""
    counts: Array
    """The number of rows in each bucket, [blocks, groups], flat."""
    room: Room = dataclasses.field(metadata={"static": True})

    def filed(self, page: Array) -> Array:
        return lax.dynamic_slice_in_dim(self.counts, page * self._groups, self._groups).sum()

    def pop(self, page: Array, running: Flag, width: int) -> tuple[Array, Array]:
        groups = self._groups
        depth = self.room.depth
        counts = lax.dynamic_slice_in_dim(self.counts, page * groups, groups) * running
        rows = lax.dynamic_slice_in_dim(self.rows, page * groups * depth, groups * depth)
        ends = jnp.cumsum(counts, dtype=jnp.int32)
        place = lax.iota(jnp.int32, depth)
        target = jnp.where(place < counts[:, None], (ends - counts)[:, None] + place, width)
        return put(jnp.zeros(width, jnp.int32), target.reshape(-1), rows), ends[-1]

    def push(self, rows: Array, page: Array, *, count: Array) -> "Buckets":
        size, depth = self.room
        groups = self._groups
        rows, page = _padded(rows, page, size)
        filed = (page >= 0) & (page < self.counts.size // groups)
        bucket = jnp.where(filed, page * groups + lax.iota(jnp.int32, size) % groups, self.counts.size)
        padded = jnp.pad(bucket, (size, 0), constant_values=-1)
        earlier = (padded[size - lane * groups : 2 * size - lane * groups] for lane in range(1, WORD))
        rank = sum((bucket == other).astype(jnp.int32) for other in earlier)
        place = take(self.counts, jnp.minimum(bucket, self.counts.size - 1)) + rank
        slot = bucket * depth + jnp.minimum(place, depth - 1)
        # Reading the buckets back from the slots makes XLA update the counts in place, after their gather.
        counts = add(self.counts, slot // depth, jnp.ones_like(slot))
        return Buckets(put(self.rows, slot, rows), counts, self.room)

    def depth_needed(self) -> Array:
        return self.counts.max()

    @property
    def _groups(self) -> int:
        return self.room.senders // WORD


class OnePage(NamedTuple):
    """The agenda of a scan of one block, which files nothing."""

    rows: Array
    number: Array

    def filed(self, page: Array) -> Array:
        return self.number

    def pop(self, page: Array, running: Flag, width: int) -> tuple[Array, Array]:
        # The page is 0, but XLA cannot know. It would else lift a width's work out of a loop that never runs.
        return lax.dynamic_slice_in_dim(self.rows, page, width), self.number * (page == 0)

    def push(self, rows: Array, page: Array, *, count: Array) -> "OnePage":
        return self

    def depth_needed(self) -> Array:
        return jnp.int32(0)


Agenda = Lists | Chains | Buckets | OnePage


def open_agenda(due: Array, *, first: Array, end: Array, used: Array, room: Room, length: int) -> Agenda:
    """An agenda of up to `length` blocks, from `first` to before `end`, for the first `used` rows."""
    if length == 1:
        return OnePage(*places_between(due, first, end, size=room.senders, upto=used))
    page = jnp.where(due < end, due - first, -1)
    if forms.on_cpu():
        agenda: Lists | Chains = Lists.empty(length, room.senders)
        if length * room.senders > _SLOTS_PER_ROW * page.size:
            agenda = Chains(jnp.zeros(page.size + 2 * length + 3, jnp.int32), page.size)
        return agenda.push(lax.iota(jnp.int32, page.size), page, count=used)
    buckets = length * room.senders // WORD
    parts = -(-page.size // room.senders)
    page = jnp.pad(page, (0, parts * room.senders - page.size), constant_values=-1).reshape(parts, -1)

    def file(agenda: Buckets, part: Array) -> tuple[Buckets, None]:
        rows = part * room.senders + lax.iota(jnp.int32, room.senders)
        return agenda.push(rows, page[part], count=used), None

    empty = Buckets(jnp.zeros(buckets * room.depth, jnp.int32), jnp.zeros(buckets, jnp.int32), room)
    return lax.scan(file, empty, lax.iota(jnp.int32, parts))[0]


def _padded(rows: Array, page: Array, size: int) -> tuple[Array, Array]:
    extra = (0, size - rows.size)
    return (
        (rows, page)
        if size == rows.size
        else (jnp.pad(rows, extra), jnp.pad(page, extra, constant_values=-1))
    )

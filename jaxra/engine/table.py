"""The UEs of all cells, as the rows of one table. A UE keeps its row from its arrival until it finishes."""

import enum
from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.arrays import RowFloats, RowInts, SenderInts, UserTree, Values
from jaxra.backend import packing
from jaxra.backend.indexing import places_between, put, stored, take
from jaxra.model.channel.ues import UEs
from jaxra.model.traffic.devices import Device

NEVER_USED = -1
"""The `due` of a row that has held no UE."""
_HISTORY_BITS = (14, 14, 3)
_CHANGING = (
    "due",
    "packed_history",
    "energies",
    "copies",
    "handshake_ms",
    "memory",
    "device",
    "scores",
    "packet_costs",
)


class Fate(enum.IntEnum):
    """How a packet ended. The last four mark a rule that gave the UE nonsense, which voids the run."""

    WAITING = 0
    FAILED = 1
    ADMITTED_ALONE = 2
    WON_COLLISION = 3
    BAD_POWER = 4
    BAD_REPEAT = 5
    BAD_PILOT = 6
    BAD_WAIT = 7


class History(NamedTuple):
    """A packet's attempts, those of them that met a collision, and its Fate."""

    attempts: Array
    collisions: Array
    fate: Array

    def packed(self) -> Array:
        return packing.join_counts(self, _HISTORY_BITS)

    @classmethod
    def unpack(cls, word: Array) -> "History":
        return cls(*packing.split_counts(word, _HISTORY_BITS))

    @property
    def finished(self) -> Array:
        return self.fate != Fate.WAITING.value

    @property
    def admitted(self) -> Array:
        return (self.fate == Fate.ADMITTED_ALONE.value) | (self.fate == Fate.WON_COLLISION.value)

    @property
    def unsound(self) -> Array:
        return self.fate > Fate.WON_COLLISION.value


class UETable(NamedTuple):
    """Each column is [rows, ...], or None where the run has no use for it."""

    ues: UEs | None
    """The UEs' gains and places; None if nothing reads a gain."""
    bs: RowInts
    """The cell that the UE is in."""
    born: RowInts
    due: RowInts
    """The last block in which the row is known to be in use: that of its next visit, or of its end.

    A row whose `due` is past is free. A row that a barring urn holds is due when the scan ends.
    """
    packed_history: RowInts
    memory: UserTree = None
    access_class: RowInts | None = None
    side: RowInts | None = None
    """In a mix of protocols, 1 if the UE follows the other."""
    rank: RowInts | None = None
    """The UE's place among its block's arrivals in its cell. A finite pool lets only the first few come."""
    in_background: RowInts | None = None
    """1 if the UE came from the steady load beneath a burst or a trace."""
    energies: Array | None = None
    """Σ ρ over the UE's pilots in step 1 and in step 3, as a `packing.pair`."""
    copies: RowFloats | None = None
    """The pilots that the UE has sent in step 1, where an attempt may have several."""
    handshake_ms: RowFloats | None = None
    fading_tag: Array | None = None
    """A random word, from which the UE's channels follow where they outlast a block."""
    device: Device | None = None
    """The state of a device that stays. Its history, energies and copies sum over its packets in a scan."""
    scores: Array | None = None
    """What the UE's packet scored in its last turn, [rows, scores]."""
    packet_costs: Array | None = None
    """For the scores, the Σ ρ and the last ρ of the UE's latest packet alone, [rows, 2]."""

    @property
    def size(self) -> int:
        return self.due.size

    @property
    def history(self) -> History:
        return History.unpack(self.packed_history)

    def changing(self) -> dict[str, UserTree]:
        """The columns that a block may write."""
        return {name: getattr(self, name) for name in _CHANGING}

    def at(self, row: SenderInts) -> "UETable":
        return jax.tree.map(lambda column: take(column, row), self)

    def emptied(self, size: int, full: Callable[..., Values]) -> "UETable":
        """A table with these columns and no UE. Only their shapes are read.

        Args:
            full: NumPy's or JAX's.
        """

        def harmless(column: Array) -> Values:
            is_whole = not jnp.issubdtype(column.dtype, jnp.inexact)
            return full((size, *column.shape[1:]), 0 if is_whole else 1, column.dtype)

        return jax.tree.map(harmless, self)._replace(due=full((size,), NEVER_USED, np.int32))

    def rewound(self, now: Array, *, size: int) -> "UETable":
        """The table on the host, without the UEs that arrive from `now` on, and grown to `size` rows."""
        earlier = self._replace(due=cast(Array, np.where(self.born < now, self.due, NEVER_USED)))
        extra = self.emptied(size - self.size, np.full)
        return jax.tree.map(lambda *parts: np.concatenate(parts), earlier, extra)

    def free_rows(self, size: int, *, count: Array, now: Array, used: Array) -> tuple[Array, Array]:
        """The lowest `count` ≤ `size` free rows, and then others; and `used` once they are taken.

        Args:
            used: the rows from this one on have never held a UE. Past the size, some UE has found no row.
        """
        free, num_free = places_between(self.due, NEVER_USED, now, size=size, upto=used + count)
        last = jnp.where(count > 0, free[jnp.clip(count - 1, 0, size - 1)], -1)
        return free, jnp.maximum(used, jnp.where(count > num_free, self.size + count - num_free, last + 1))

    def with_rows(self, row: Array, new: "UETable") -> "UETable":
        """The table with new UEs in these rows. An index past the end writes nothing."""
        row = stored(row)
        return jax.tree.map(lambda column, values: put(column, row, values.astype(column.dtype)), self, new)

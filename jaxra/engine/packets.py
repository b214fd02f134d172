"""The record of a finished packet, from which every per-UE metric follows. A passing UE is one packet."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxra.backend import packing
from jaxra.backend.indexing import put, running_sum, stored, take
from jaxra.engine.table import History, UETable
from jaxra.engine.turn import Turn
from jaxra.model.channel.ues import UEs


class Finished(NamedTuple):
    """Packets that were admitted or given up, [packets] each. A field that a run does not use is None."""

    ues: UEs | None
    bs: Array
    born: Array
    ended: Array
    """The block in which it finished."""
    history: History
    energies: Array | None
    """Σ ρ over its pilots in step 1 and in step 3, as a `packing.pair`."""
    copies: Array | None
    handshake_ms: Array | None
    access_class: Array | None
    side: Array | None
    in_background: Array | None
    scores: Array | None


class EndedRows(NamedTuple):
    """The ledger of passing UEs, each of which leaves its record in its row."""

    table: UETable
    places: Array
    """The first `number` of these are the records' places."""
    number: Array

    def at(self, places: Array) -> Finished:
        rows = self.table.at(places)
        shared = {name: getattr(rows, name) for name in Finished._fields if name != "ended"}
        return Finished(ended=rows.due, **shared)


class PacketList(NamedTuple):
    """The packets that devices finish in a scan, [room] each. If `number` is past the room, they are void."""

    number: Array
    row: Array
    """The device's row in the table."""
    block: Array
    waited: Array
    age: Array
    """The device's age just before."""
    packed_history: Array
    handshake_ms: Array | None
    scores: Array | None

    @classmethod
    def empty(cls, room: int, table: UETable) -> "PacketList":
        zeros = jnp.zeros(room, jnp.int32)
        return cls(
            number=jnp.int32(0),
            row=zeros,
            block=zeros,
            waited=zeros,
            age=zeros,
            packed_history=zeros,
            handshake_ms=None if table.handshake_ms is None else jnp.zeros(room),
            scores=None if table.scores is None else jnp.zeros((room, table.scores.shape[1])),
        )

    def after(self, played: Turn) -> "PacketList":
        """The list with the packets that finished in this turn."""
        senders = played.senders
        history = played.history
        ends = self.number + running_sum(history.finished)
        place = stored(jnp.where(history.finished, ends - 1, self.row.size))
        attempts = jnp.asarray(senders.attempt) - 1 + history.attempts
        new = PacketList(
            number=ends[-1],
            row=jnp.asarray(senders.row),
            block=jnp.asarray(senders.block),
            waited=jnp.asarray(senders.waited),
            age=jnp.asarray(senders.age),
            packed_history=history._replace(attempts=attempts, collisions=0 * attempts).packed(),
            handshake_ms=None if self.handshake_ms is None else played.handshake_ms,
            scores=played.scores,
        )
        return PacketList(
            new.number, *jax.tree.map(lambda old, values: put(old, place, values), self[1:], new[1:])
        )


class ListedPackets(NamedTuple):
    """The ledger of devices. Energy and collisions are summed by device, as dropped packets have them too."""

    table: UETable
    packets: PacketList

    @property
    def places(self) -> Array:
        return lax.iota(jnp.int32, self.packets.row.size)

    @property
    def number(self) -> Array:
        return self.packets.number

    def at(self, places: Array) -> Finished:
        listed = self.packets
        devices = self.table.at(take(listed.row, places))
        ended = take(listed.block, places)
        zeros = jnp.zeros(places.size)
        return Finished(
            ues=devices.ues,
            bs=devices.bs,
            born=ended - take(listed.waited, places),
            ended=ended,
            history=History.unpack(take(listed.packed_history, places)),
            energies=packing.pair(zeros, zeros),
            copies=None,
            handshake_ms=None if listed.handshake_ms is None else take(listed.handshake_ms, places),
            access_class=devices.access_class,
            side=devices.side,
            in_background=None,
            scores=None if listed.scores is None else take(listed.scores, places),
        )


Ledger = EndedRows | ListedPackets
"""The packets that finished in a scan: `at` gives the records at the first `number` of the `places`."""

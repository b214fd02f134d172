"""The packets that devices finish in a scan, and each device's sums over that scan.

A passing UE leaves its record in its row. A device's row goes on, so its packets are listed as they finish.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxra.arrays import Count
from jaxra.backend import packing
from jaxra.backend.indexing import put, running_sum, stored, sums_by
from jaxra.engine.table import Fate, UETable
from jaxra.engine.turn import Turn

DEVICE_SUMS = (
    "attempts", "collisions", "energy", "step3_energy", "copies", "born", "dropped", "delivered", "peak_age",
    "age", "too_old",
)  # fmt: skip


class Packets(NamedTuple):
    """[room] each, of which the first `number` are in use. If that is past the room, they are void."""

    number: Array
    row: Array
    block: Array
    waited: Array
    age: Array
    """Its device's, just before."""
    packed_history: Array
    handshake_ms: Array | None

    @classmethod
    def empty(cls, room: int, *, timed: bool) -> "Packets":
        zeros = jnp.zeros(room, jnp.int32)
        return cls(jnp.int32(0), zeros, zeros, zeros, zeros, zeros, jnp.zeros(room) if timed else None)

    def after(self, played: Turn) -> "Packets":
        senders = played.senders
        history = played.history
        finished = history.fate != Fate.WAITING.value
        ends = self.number + running_sum(finished)
        place = stored(jnp.where(finished, ends - 1, self.row.size))
        attempts = jnp.asarray(senders.attempt) - 1 + history.attempts
        whole = history._replace(attempts=attempts, collisions=0 * attempts)
        new = Packets(
            number=ends[-1],
            row=jnp.asarray(senders.row),
            block=jnp.asarray(senders.block),
            waited=jnp.asarray(senders.waited),
            age=jnp.asarray(senders.age),
            packed_history=whole.packed(),
            handshake_ms=None if self.handshake_ms is None else played.handshake_ms,
        )
        return Packets(
            new.number, *jax.tree.map(lambda old, values: put(old, place, values), self[1:], new[1:])
        )

    def as_table(self, devices: UETable) -> UETable:
        """As if each had been a passing UE. What they cost stays with their devices."""
        zeros = jnp.zeros(self.row.size)
        own = devices.at(self.row)
        return UETable(
            ues=own.ues,
            bs=own.bs,
            born=self.block - self.waited,
            due=self.block,
            packed_history=self.packed_history,
            access_class=own.access_class,
            energies=packing.pair(zeros, zeros),
            handshake_ms=self.handshake_ms,
        )


def device_sums(
    devices: UETable, packets: Packets, *, first: Array, end: Array, age_limit: Count
) -> dict[str, Array]:
    """DEVICE_SUMS over the blocks from `first` to before `end`, [rows] each.

    At the end of block s the age is s + 1 − f, for the birth f of the freshest packet delivered. So the sums
    start from the last f, and each delivery adds what the older f gave in the blocks before it.
    """
    assert devices.device is not None and devices.energies is not None and devices.births is not None

    def too_old(freshest: Array, until: Array) -> Array:
        return jnp.clip(until - jnp.maximum(first, freshest + age_limit), 0)

    delivered = packets.as_table(devices).history.admitted & (jnp.arange(packets.row.size) < packets.number)
    old = packets.block - packets.age
    new = packets.block - packets.waited
    of_packets = {
        "delivered": delivered,
        "peak_age": packets.age,
        "age": (packets.block - first) * (new - old).astype(float),
        "too_old": too_old(old, packets.block) - too_old(new, packets.block),
    }
    row = jnp.where(delivered, packets.row, devices.size)
    sums = sums_by(row, {name: values.astype(float) for name, values in of_packets.items()}, devices.size)

    freshest = devices.device.freshest
    blocks = end - first
    history = devices.history
    sums["age"] += blocks * (first - freshest + (blocks + 1) / 2)
    sums["too_old"] += too_old(freshest, end)
    sums["energy"], sums["step3_energy"] = packing.unpair(devices.energies)
    sums["born"], sums["dropped"] = packing.unpair(devices.births)
    copies = history.attempts if devices.copies is None else devices.copies
    return sums | {"attempts": history.attempts, "collisions": history.collisions, "copies": copies}

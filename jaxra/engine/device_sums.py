"""Each device's sums over a scan. They are added up where they are made, and read once at a run's end."""

import jax.numpy as jnp
from jax import Array

from jaxra.arrays import Count
from jaxra.backend import packing
from jaxra.backend.indexing import sums_by
from jaxra.engine.packets import PacketList
from jaxra.engine.table import History, UETable
from jaxra.model.traffic.devices import Device, DeviceRules

DEVICE_SUMS = (
    "attempts", "collisions", "energy", "step3_energy", "copies", "born", "dropped", "delivered", "peak_age",
    "age", "too_old", "age_growth",
)  # fmt: skip


def device_sums(
    table: UETable,
    packets: PacketList,
    *,
    devices: DeviceRules,
    before: Device,
    first: Array,
    end: Array,
    age_limit: Count,
) -> dict[str, Array]:
    """DEVICE_SUMS over the blocks from `first` to before `end`, [rows] each.

    At the end of block s the age is s + 1 − f, for the birth f of the freshest packet delivered. So the sums
    start from the last f, and each delivery adds what the older f gave in the blocks before it.

    Args:
        before: the devices as the scan began.
    """
    device = table.device
    assert device is not None and table.energies is not None

    def too_old(freshest: Array, until: Array) -> Array:
        return jnp.clip(until - jnp.maximum(first, freshest + age_limit), 0)

    def before_delivery(block: Array, *, old: Array, new: Array) -> dict[str, Array]:
        until = jnp.clip(block, first, end)
        return {
            "age": (until - first) * (new - old).astype(float),
            "too_old": (too_old(old, until) - too_old(new, until)).astype(float),
        }

    is_listed = jnp.arange(packets.row.size) < packets.number
    delivered = History.unpack(packets.packed_history).admitted & is_listed
    handshake_blocks = devices.handshake_blocks(packets.handshake_ms)
    of_packets = before_delivery(
        packets.block + handshake_blocks, old=packets.block - packets.age, new=packets.block - packets.waited
    )
    of_packets["delivered"] = delivered.astype(float)
    of_packets["peak_age"] = (packets.age + handshake_blocks).astype(float)
    sums = sums_by(jnp.where(delivered, packets.row, table.size), of_packets, table.size)
    if before.delivery is not None:  # a handshake from an earlier scan may end in this one
        earlier = before_delivery(before.delivery.block, old=before.delivery.previous, new=before.freshest)
        sums |= {name: sums[name] + values for name, values in earlier.items()}

    blocks = end - first
    history = table.history
    sums["age"] += blocks * (first - device.freshest + (blocks + 1) / 2)
    sums["too_old"] += too_old(device.freshest, end)
    sums["age_growth"] = device.age_before(end) - before.age_before(first)
    sums["energy"], sums["step3_energy"] = packing.unpair(table.energies)
    sums["born"] = device.made - before.made
    sums["dropped"] = device.dropped - before.dropped
    sums["attempts"] = history.attempts
    sums["collisions"] = history.collisions
    sums["copies"] = history.attempts if table.copies is None else table.copies
    return sums

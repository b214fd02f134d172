"""Persistent devices: when they make their packets, their queues, their waits and their ages.

The engine visits a device only when it may send, and once at the end of a scan. A visit first adds the
packets that were born since the last one.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxra.arrays import Count, Number
from jaxra.backend import draws
from jaxra.backend.packing import both_once
from jaxra.model.declarations import Parameters

_LONGEST_GAP = 10**8
"""The most blocks between two packets. Only a chance of 0, which a controller may set, ever reaches it."""
_SIBLING = 2**29
"""The index of the seed for the packets, far from those that the channels and the receivers take."""
_FLOAT_SLACK = 1e-6
"""A handshake that ends with a block ends in that block, however float32 rounds the quotient."""


class Births(NamedTuple):
    """The packets that each device has made since it was last visited, [devices] unless said."""

    times: Array
    """The birth of each packet that enters the queue, the newest first, [queue_length, devices]."""
    kept: Array
    """The number of packets that enter the queue."""
    passed_over: Array
    """The number of packets that find no place in the queue."""
    following: Array
    """When the next packet will be born."""


class RandomBirths(NamedTuple):
    """A device makes a packet in each block with the same chance."""

    chance: Number

    def first_wait(self, luck: Array) -> Array:
        """The blocks without a packet before the next one with one, which are geometric."""
        log_miss = jnp.minimum(jnp.log1p(-self.chance), -1 / _LONGEST_GAP**2)
        return jnp.minimum(jnp.log(luck) / log_miss, _LONGEST_GAP).astype(jnp.int32)

    def since(self, first: Array, now: Array, luck: Sequence[Array], *, room: Array | None) -> Births:
        """The births from the known one in block `first` up to `now`.

        Those that can stay in the queue are drawn one by one. The others are only counted, by their mean
        rounded at random, which leaves every result unbiased.

        Args:
            luck: uniform numbers, two more than a queue has places.
            room: the free places of a queue that keeps its oldest packets; None if it keeps the newest.
        """
        next_luck, rounding, *gap_luck = luck
        size = len(gap_luck)
        has_births = first <= now
        place = jnp.arange(size, dtype=jnp.int32)[:, None]
        waits = self.first_wait(jnp.concatenate(gap_luck)).reshape(size, -1)
        steps = jnp.cumsum(jnp.minimum(waits, jnp.abs(now - first)) + 1, axis=0, dtype=jnp.int32)
        if room is None:  # count back from now
            times = now + 1 - steps
            later = (times > first).sum(axis=0, dtype=jnp.int32)
            kept = has_births * jnp.minimum(later + 1, size)
            unseen_blocks = jnp.where(later == size, times[-1] - first - 1, -1)
            times = jnp.maximum(times, first)
        else:
            times = jnp.concatenate([first[None], first + steps])
            kept = ((times[:-1] <= now) & (place < room)).sum(axis=0, dtype=jnp.int32)
            unseen_blocks = now - pick(times, kept[None])[0]
            times = pick(times, jnp.maximum(kept - 1 - place, 0))
        is_sure = self.chance >= 1  # float32 could round the sum up to the next whole number
        mean = self.chance * unseen_blocks + jnp.where(is_sure, 0, rounding)
        return Births(
            times=times,
            kept=kept,
            passed_over=jnp.where(has_births & (unseen_blocks >= 0), 1 + mean.astype(jnp.int32), 0),
            following=jnp.where(has_births, now + 1 + self.first_wait(next_luck), first),
        )


class PeriodicBirths(NamedTuple):
    """A device makes a packet once in every period, from a uniform phase."""

    period: Count

    def first_wait(self, luck: Array) -> Array:
        """The blocks before each device's first packet, which are its phase."""
        return jnp.minimum((luck * self.period).astype(jnp.int32), self.period - 1)

    def since(self, first: Array, now: Array, luck: Sequence[Array], *, room: Array | None) -> Births:
        """The births from the known one in block `first` up to `now`."""
        size = len(luck) - 2
        count = jnp.where(first <= now, (now - first) // self.period + 1, 0)
        kept = jnp.minimum(count, size if room is None else room)
        newest = (count if room is None else kept) - 1
        return Births(
            times=first + (newest - jnp.arange(size, dtype=jnp.int32)[:, None]) * self.period,
            kept=kept,
            passed_over=count - kept,
            following=first + count * self.period,
        )


def pick(values: Array, index: Array) -> Array:
    """values[index[i, j], j], which is one value for each entry of `index`."""
    if len(values) == 1:
        return jnp.broadcast_to(values, index.shape)
    return jnp.take_along_axis(values, index, axis=0, mode="promise_in_bounds")


class Delivery(NamedTuple):
    """A device's last admitted packet, which reaches the BS when its handshake ends."""

    block: Array
    """The block in which the packet reaches the BS."""
    previous: Array
    """The birth of the packet that the BS has until then."""


class Device(NamedTuple):
    """The state of each device, [devices, ...]. Each time is a block's number."""

    births: Array
    """When the packets in its queue were born, the newest first, [devices, queue_length]."""
    queued: Array
    next_birth: Array
    """When the first packet is born that is not in the queue yet."""
    ready: Array
    """When the backoff of the packet at the head of the queue ends."""
    attempts: Array
    """The attempts that the packet at the head has made."""
    freshest: Array
    """When the last admitted packet was born. Once that is delivered, the age in block t is t minus this."""
    made: Array
    """The packets that the device has made since the run began."""
    dropped: Array
    """The packets that the device's full queue has lost since the run began."""
    free_from: Array | None
    """When the device's barring time, dead time or handshake ends, which no new packet cuts short."""
    delivery: Delivery | None
    """The device's last admitted packet; None if a handshake takes no time."""

    @property
    def head(self) -> Array:
        """When the oldest packet in the queue was born."""
        return pick(self.births.T, jnp.maximum(self.queued - 1, 0)[None])[0]

    def age_before(self, block: Array) -> Array:
        """The age at the end of the block before this one."""
        if self.delivery is None:
            return block - self.freshest
        return block - jnp.where(self.delivery.block < block, self.freshest, self.delivery.previous)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class DeviceRules:
    """The rules that all devices of a scenario follow."""

    queue_length: int = dataclasses.field(metadata={"static": True})
    drops_oldest: bool = dataclasses.field(metadata={"static": True})
    has_own_waits: bool = dataclasses.field(metadata={"static": True})
    """Whether there is a barring time, a dead time or a handshake that takes time."""
    each_row_once: bool = dataclasses.field(metadata={"static": True})
    visits_each_birth: bool = dataclasses.field(default=False, metadata={"static": True})
    """Whether a device is visited at each birth, for a caller that wants each drop in its own block."""
    births: RandomBirths | PeriodicBirths
    min_age: Count
    block_ms: Number | None
    """A block's length in ms; None if a handshake takes no time."""

    @classmethod
    def of(cls, given: Parameters, *, handshake_takes_time: bool) -> "DeviceRules | None":
        if not given.persistent:
            return None
        period = given.period_blocks
        return cls(
            queue_length=given.queue_length,
            drops_oldest=given.when_full == "drop_oldest",
            has_own_waits=handshake_takes_time or bool(given.barring_time_ms or given.dead_time_ms),
            each_row_once=given.each_row_once,
            births=RandomBirths(given.activation_probability) if period is None else PeriodicBirths(period),
            min_age=math.ceil(given.min_age_blocks),
            block_ms=given.block_ms if handshake_takes_time else None,
        )

    def new(self, seed: draws.Seed, owners: Array, *, now: Array) -> Device:
        """Empty devices. Their ages are spread evenly from 1 to `min_age`, lest they pass it together."""
        luck, age_luck = _uniforms(seed, owners, count=2)
        zeros = jnp.zeros(owners.size, jnp.int32)
        freshest = now - 1 - (age_luck * self.min_age).astype(jnp.int32)
        return Device(
            births=jnp.zeros((owners.size, self.queue_length), jnp.int32),
            queued=zeros,
            next_birth=now + self.births.first_wait(luck),
            ready=zeros,
            attempts=zeros,
            freshest=freshest,
            made=zeros,
            dropped=zeros,
            free_from=zeros if self.has_own_waits else None,
            delivery=None if self.block_ms is None else Delivery(block=zeros - 1, previous=freshest),
        )

    def with_next_birth_redrawn(self, seed: draws.Seed, device: Device, *, now: Array) -> Device:
        """The devices with their next births redrawn, which is exact as births have no memory."""
        (luck,) = _uniforms(seed, device.queued.size, count=1)
        return device._replace(next_birth=now + self.births.first_wait(luck))

    def with_births(self, seed: draws.Seed, device: Device, *, owners: draws.Owners, now: Array) -> Device:
        """The devices with the packets that were born up to now."""
        size = self.queue_length
        luck = _uniforms(seed, owners, count=2 + size)
        room = None if self.drops_oldest else size - device.queued
        new = self.births.since(device.next_birth, now, luck, room=room)

        place = jnp.arange(size, dtype=jnp.int32)[:, None]
        pushed_out = jnp.maximum(device.queued + new.kept - size, 0)
        has_new_head = (pushed_out > 0) | ((device.queued == 0) & (new.kept > 0))
        older = pick(device.births.T, jnp.maximum(place - new.kept, 0))
        return device._replace(
            births=jnp.where(place < new.kept, new.times, older).T,
            queued=device.queued + new.kept - pushed_out,
            next_birth=new.following,
            ready=jnp.where(has_new_head, now, device.ready),
            attempts=jnp.where(has_new_head, 0, device.attempts),
            made=device.made + new.kept + new.passed_over,
            dropped=device.dropped + pushed_out + new.passed_over,
        )

    def may_send(self, device: Device, now: Array) -> Array:
        return (device.queued > 0) & (device.ready <= now) & (self._silent_until(device) <= now)

    def after_turn(
        self, device: Device, *, sent: Array, finished: Array, admitted: Array, ready: Array
    ) -> Device:
        """The devices after their turn.

        `ready` is when the head of the queue may be sent, be that the same packet or the next.
        """
        return device._replace(
            queued=device.queued - finished,
            ready=ready,
            attempts=jnp.where(finished, 0, device.attempts + sent),
            freshest=jnp.where(admitted, device.head, device.freshest),
        )

    def handshake_blocks(self, handshake_ms: Array | None) -> Array | int:
        """The blocks from an admission to its delivery."""
        if handshake_ms is None or self.block_ms is None:
            return 0
        return jnp.maximum(jnp.ceil(handshake_ms / self.block_ms - _FLOAT_SLACK) - 1, 0).astype(jnp.int32)

    def next_send(self, device: Device) -> Array:
        """The first block in which each device may have something to send."""
        due = jnp.where(device.queued > 0, device.ready, device.next_birth)
        if self.drops_oldest:  # a birth may push the head out, and the new head is due at once
            due = jnp.minimum(due, device.next_birth)
        due = jnp.maximum(due, self._silent_until(device))
        return jnp.minimum(due, device.next_birth) if self.visits_each_birth else due

    def _silent_until(self, device: Device) -> Array:
        old_enough = device.freshest + self.min_age
        return old_enough if device.free_from is None else jnp.maximum(old_enough, device.free_from)


def _uniforms(seed: draws.Seed, owners: draws.Owners, *, count: int) -> list[Array]:
    seed = draws.sibling(seed, _SIBLING)
    labels = range(math.ceil(count / 2))
    words = [word for label in labels for word in both_once(*draws.words(seed, label, owners))]
    return [draws.to_fine_uniform(word) for word in words[:count]]

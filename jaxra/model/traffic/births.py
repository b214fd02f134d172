"""When a device makes its packets: at random, or periodically. Each time is a block's number."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxra.arrays import Count, Number

_LONGEST_GAP = 10**8
"""The most blocks between two packets. Only a chance of 0, which a controller may set, ever reaches it."""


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

"""An urn of rows for each cell, from which each row is drawn with the same chance.

A draw jumps from one drawn place to the next by geometric gaps, so its cost follows the rows that come out,
however many stay. Row 0 stands for an empty place.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxra.arrays import TrialFloats
from jaxra.backend import draws, forms, serial
from jaxra.backend.indexing import add, hand_out, put, ranks_in_bins, running_sum, take
from jaxra.backend.packing import once

_MOST_DRAWN_BITS = 18
"""A draw's random number belongs to its urn and its place, so that the size of a buffer changes none."""


class DrawnRows(NamedTuple):
    rows: Array
    """The rows that were drawn, [urns × most], with 0 in the places that are left over."""
    largest: Array
    """The most that one urn gave. If that is `most`, it may have had more to give, and the draw is void."""


class Urns(NamedTuple):
    places: Array
    """Each urn's first free place and a spare one's, [urns + 1]; then the urns, and one place to spare."""
    fullest: Array
    """The most rows that an urn has held. Past the capacity, all is void."""

    @classmethod
    def empty(cls, count: int, capacity: int) -> "Urns":
        index = lax.iota(jnp.int32, count + 1)
        places = put(jnp.zeros(count * (capacity + 1) + 2, jnp.int32), index, count + 1 + capacity * index)
        return cls(places, fullest=jnp.int32(0))

    def with_rows(self, rows: Array, urn: Array, *, wanted: Array, used: Array, count: int) -> "Urns":
        """The urns, of which there are `count`, with the wanted ones of the first `used` rows put in."""
        urn = jnp.where(wanted, urn, count).astype(jnp.int32)
        if forms.on_cpu():
            return self._replace(places=serial.append(self.places, urn, rows, used))
        place = jnp.where(wanted, take(self.places, urn) + ranks_in_bins(urn, count + 1), self.places.size)
        return self._replace(places=add(put(self.places, place, rows), urn, wanted.astype(jnp.int32)))

    def draw(
        self, seed: draws.Seed, label: int, chance: TrialFloats, *, most: int
    ) -> tuple["Urns", DrawnRows]:
        """Take out each row with its urn's chance, and up to `most` from each urn."""
        count = chance.size
        capacity = (self.places.size - 2) // count - 1
        index = lax.iota(jnp.int32, count)
        starts = count + 1 + capacity * index
        held = once(take(self.places, index) - starts)
        sizes = jnp.minimum(held, capacity)

        urn, number = jnp.divmod(lax.iota(jnp.int32, count * most), most)
        luck = draws.to_fine_uniform(draws.words(seed, label, (urn << _MOST_DRAWN_BITS) + number)[0])
        misses = jnp.log(once(luck)) * hand_out(1 / jnp.log1p(-chance), urn)
        gaps = jnp.minimum(jnp.abs(misses), capacity).astype(jnp.int32) + 1
        offset = _sums_within(gaps, most, limit=capacity + 1) - 1
        is_drawn = once(offset < hand_out(sizes, urn))
        place = once(jnp.where(is_drawn, take(starts, urn) + offset, self.places.size - 1))
        rows = once(jnp.where(is_drawn, take(self.places, place), 0))
        num_drawn = once(is_drawn.reshape(count, most).sum(axis=1, dtype=jnp.int32))

        # The urn shrinks from its end. The rows there that were not drawn move into the holes before it.
        ends = starts + sizes - num_drawn
        places = put(self.places, jnp.where(rows > 0, place, self.places.size), jnp.zeros_like(rows))
        last = once(
            jnp.where(is_drawn, take(places, jnp.where(is_drawn, hand_out(ends, urn) + number, 0)), 0)
        )
        hole = take(place, urn * most + jnp.maximum(_sums_within(last > 0, most, limit=1) - 1, 0))
        places = put(places, jnp.where(last > 0, hole, places.size), last)
        after = Urns(put(places, index, ends), fullest=jnp.maximum(self.fullest, held.max()))
        return after, DrawnRows(rows, largest=num_drawn.max())


def _sums_within(values: Array, width: int, *, limit: int) -> Array:
    """The running sum within each row of `width` values up to `limit`, flat. It may stop at 2³⁰."""
    if not forms.on_cpu() or width * limit >= 2**31:
        rows = values.reshape(-1, width).astype(jnp.int32)
        return lax.associative_scan(lambda a, b: jnp.minimum(a + b, 2**30 - 1), rows, axis=1).reshape(-1)
    ends = running_sum(values).reshape(-1, width)  # it may wrap around, which a difference undoes
    before = ends[:, :1] - values.reshape(-1, width)[:, :1]
    return once((ends - before).reshape(-1))

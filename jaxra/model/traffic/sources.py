"""A batch's arrivals over its whole run, from which `simulate` and `step` cut one scan's load at a time."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxra.arrays import Count, Flag, Number, Values
from jaxra.model.traffic.arrivals import Overlay, Pool, Schedule


class Constant(NamedTuple):
    pool: Pool

    def load_of(self, first_block: Count, length: int) -> Pool:
        return self.pool


class ChangingPool(NamedTuple):
    """A pool whose K0 follows a list, and is 0 after the list's last value."""

    num_ues: Values
    chance: Number
    holds_first: Flag = True
    """Whether a warm-up has the list's first K0, and not 0."""

    def load_of(self, first_block: Count, length: int) -> Pool:
        return Pool(cut(self.num_ues, first_block, length, holds_first=self.holds_first), self.chance)


class Listed(NamedTuple):
    """The same counts in every cell. A list may be long, so only a scan's part goes to the device."""

    counts: Values

    def load_of(self, first_block: Count, length: int) -> Schedule:
        return Schedule(cut(self.counts, first_block, length)[:, None], np.int32(0))


class Drawn(NamedTuple):
    """Each cell's own counts, which stay on the device, [blocks, cells]."""

    counts: Values

    def load_of(self, first_block: Count, length: int) -> Schedule:
        return Schedule(self.counts, first_block)


class Overlaid(NamedTuple):
    background: Constant
    foreground: Listed | Drawn

    def load_of(self, first_block: Count, length: int) -> Overlay:
        return Overlay(
            self.background.load_of(first_block, length), self.foreground.load_of(first_block, length)
        )


ArrivalSource = Constant | ChangingPool | Listed | Drawn | Overlaid


def cut(values: Values, first_block: Count, length: int, *, holds_first: Flag = False) -> Values:
    """`length` values from `first_block` on, and 0 outside them. It stays on the host unless that is traced.

    Args:
        holds_first: blocks before the first get its value.
    """
    numpy = jnp if isinstance(first_block, jax.Array) or isinstance(values, jax.Array) else np
    blocks = first_block + numpy.arange(length)
    inside = (blocks < values.size) & ((blocks >= 0) | holds_first)
    return numpy.take(values, blocks, mode="clip") * inside


def with_chance(source: ArrivalSource, chance: Number) -> ArrivalSource:
    """The source with another Pa for its pool."""
    if isinstance(source, Constant):
        return Constant(source.pool._replace(chance=chance))
    if isinstance(source, Overlaid):
        return source._replace(background=Constant(source.background.pool._replace(chance=chance)))
    return source._replace(chance=chance) if isinstance(source, ChangingPool) else source

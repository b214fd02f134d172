"""UEs, and how fresh ones are drawn from a network's layout."""

import math
import typing
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.arrays import Count, Number
from jaxra.backend import compiling, draws, loops
from jaxra.backend.budget import CHUNK
from jaxra.backend.indexing import take

NEPER_PER_DB = math.log(10) / 10
NO_PATH = 1e-26
"""The gain of a UE in outage. It is below any real one, and unlike 0 has a logarithm for rules to take."""
_BLUR_LABEL = 2
_LEAST_BLUR = 1e-3


class UEs(NamedTuple):
    """What stays fixed over a UE's attempts. All fields have the same shape."""

    gain: Array
    """β, the SNR per antenna at full power."""
    gain_estimate: Array
    """β', the UE's own idea of β."""
    neighbour_gain: Array
    """The sum of its gains from the active neighbour BSs."""
    distance_m: Array
    direction: Array
    """e^{jθ}, for its angle θ at the BS."""

    @classmethod
    def harmless(cls, size: int) -> "UEs":
        ones = jnp.ones(size)
        return cls(gain=ones, gain_estimate=ones, neighbour_gain=ones, distance_m=ones, direction=ones + 0j)


def ues_like(ues: UEs, size: int) -> UEs:
    """Harmless UEs with the same fields as these."""
    return jax.tree.map(lambda column: jnp.ones((size, *column.shape[1:]), column.dtype), ues)


class Layout(typing.Protocol):
    """Where a network's UEs come from. It is a pytree, and its UEs may have further fields."""

    def draw(self, seed: draws.Seed, count: Count, size: int) -> UEs:
        """Independent UEs that know their gains, [size]. It leaves the seed's label 2 alone."""

    def filler(self, size: int) -> UEs:
        """Harmless UEs for empty rows."""


class RowLayout(Layout, typing.Protocol):
    """The layout of a population."""

    def in_order(self) -> Layout:
        """The same UEs, of which `draw` gives the first, the second and so on, and then starts again."""


class Sample(NamedTuple):
    """A layout that deals out UEs which were drawn beforehand, in turn from a random one."""

    ues: UEs

    @classmethod
    def of(cls, seed: draws.Seed, layout: Layout) -> "Sample":
        return cls(draw_now(seed, Source(layout, gain_error_std=0.0, neighbours_active=1.0), CHUNK))

    def draw(self, seed: draws.Seed, count: Count, size: int) -> UEs:
        place = (draws.index_below(seed, 0, 1, CHUNK) + jnp.arange(size, dtype=jnp.int32)) % CHUNK
        return jax.tree.map(lambda column: take(column, place), self.ues)

    def filler(self, size: int) -> UEs:
        return ues_like(self.ues, size)


class Source(NamedTuple):
    layout: Layout
    gain_error_std: Number
    neighbours_active: Number
    """The neighbour BSs' load, by which their interference scales."""

    def in_order(self) -> "Source":
        """The source of a population, with its rows in turn in place of random ones."""
        return self._replace(layout=typing.cast(RowLayout, self.layout).in_order())


def draw(seed: draws.Seed, source: Source, count: Count, *, size: int) -> UEs:
    """Independent UEs, [size]. Only the first `count` are sure to be drawn; the rest are harmless filler."""
    ues = source.layout.draw(seed, count, size)
    return ues._replace(
        gain_estimate=blur_gain(seed, _BLUR_LABEL, ues.gain, source.gain_error_std),
        neighbour_gain=ues.neighbour_gain * source.neighbours_active,
    )


def draw_chunk(seed: draws.Seed, source: Source, total: Count, chunk: Count, *, size: int) -> UEs:
    """Page number `chunk` of `total` UEs."""
    return draw(draws.branch(seed, chunk), source, jnp.maximum(total - chunk * size, 0), size=size)


def draw_now(seed: draws.Seed, source: Source, count: int) -> UEs:
    """Up to CHUNK UEs, for the host. One fixed shape lets every run share one compiled sampler."""
    return compiling.call(draw_chunk, seed, source, np.int32(count), np.int32(0), size=CHUNK)


def blur_gain(seed: draws.Seed, label: int, gain: Array, std: Number) -> Array:
    """β' = φ β, with φ ~ N(1, std²) and floored just above 0."""

    def blurred() -> Array:
        return gain * jnp.maximum(1 + std * draws.normals(seed, label, 2, gain.size)[0], _LEAST_BLUR)

    return loops.only_if(std > 0, blurred, gain)

"""7 or 19 hexagons on a torus, on which each has the others as its one or two rings of neighbours.

The site at i + j e^(iπ/3), in units of √3 radii, has the number (i + s j) mod B. So a step in any direction
adds the same to every site's number, and a UE that is drawn for site 0 serves for any other.
"""

import cmath
import dataclasses
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxra.arrays import Count
from jaxra.backend import draws
from jaxra.backend.indexing import pick
from jaxra.model.channel import sites
from jaxra.model.channel.sites import SiteUEs
from jaxra.model.channel.ues import UEs
from jaxra.model.network import hexagon
from jaxra.model.network.hexagon import Hexagon
from jaxra.model.network.urban import UrbanLaw

_RINGS_AND_STEP = {7: (1, 3), 19: (2, 8)}
SIZES = tuple(_RINGS_AND_STEP)


def stations(num_sites: int) -> np.ndarray:
    """Where the BSs stand as seen from site 0, in cell radii, by their numbers, [B]."""
    rings, step = _RINGS_AND_STEP[num_sites]
    places = np.zeros(num_sites, complex)
    for i, j in itertools.product(range(-rings, rings + 1), repeat=2):
        if abs(i + j) <= rings:
            places[(i + step * j) % num_sites] = math.sqrt(3) * (i + j * cmath.exp(1j * math.pi / 3))
    return places


def longest_link(num_sites: int) -> float:
    """From a corner of site 0's hexagon to the farthest BS, in cell radii."""
    return float(np.abs(stations(num_sites) - 1j).max())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Torus:
    """The layout of UEs that are uniform on the hexagons."""

    hexagon: Hexagon
    law: UrbanLaw | None
    """None for the hexagon's own power law."""
    num_sites: int = dataclasses.field(metadata={"static": True})
    keeps_cross_gains: bool = dataclasses.field(default=True, metadata={"static": True})
    """False for one cell, whose UEs need only the sum of their gains from the other BSs."""

    def draw(self, seed: draws.Seed, count: Count, size: int) -> UEs:
        if self.law is None:
            ues, others = hexagon.draw_among(
                seed, self.hexagon, stations(self.num_sites), count, size, keeps_each=True
            )
            cross_gains = jnp.stack([jnp.zeros(size), *others], axis=1)
        else:
            ues, cross_gains = self._draw_urban(seed, self.law, count, size)
        return SiteUEs.of(ues, cross_gains) if self.keeps_cross_gains else ues

    def filler(self, size: int) -> UEs:
        ues = UEs.harmless(size)
        return SiteUEs.of(ues, jnp.ones((size, self.num_sites))) if self.keeps_cross_gains else ues

    def _draw_urban(self, seed: draws.Seed, law: UrbanLaw, count: Count, size: int) -> tuple[UEs, Array]:
        """The strongest BS serves each UE, and the sites are numbered anew so that it is BS 0."""
        position = hexagon.draw_positions(seed, self.hexagon, count, size)
        places = stations(self.num_sites)
        east = position.real[:, None] - places.real
        north = position.imag[:, None] - places.imag
        ground_m = self.hexagon.radius_m * jnp.sqrt(east**2 + north**2)
        gains = law.draw_gains(draws.sibling(seed), ground_m)
        strongest = jnp.argmax(gains, axis=1).astype(jnp.int32)
        gain, east, north = (pick(each, strongest[:, None])[:, 0] for each in (gains, east, north))
        cross_gains = jnp.where(
            jnp.arange(self.num_sites) == 0, 0, sites.shifted(gains, -strongest % self.num_sites)
        )
        distance = jnp.sqrt(east**2 + north**2)
        ues = UEs(
            gain=gain,
            gain_estimate=gain,
            neighbour_gain=cross_gains.sum(axis=1),
            distance_m=self.hexagon.radius_m * distance,
            direction=lax.complex(east / distance, north / distance),
        )
        return ues, cross_gains

"""UEs in a hexagonal cell with six neighbours, or on a torus of 7 or 19 hexagons.

Each UE is associated with its strongest BS. On the torus, each hexagon has the others as its one or two
rings of neighbours.

The site at i + j e^(iπ/3), in units of √3 radii, has the number (i + s j) mod B. So a step in any direction
adds the same to every site's number, and a UE that is drawn for site 0 serves for any other.
"""

import cmath
import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxra.arrays import Count
from jaxra.backend import draws, loops
from jaxra.backend.elementary import angle_of
from jaxra.backend.indexing import first_maximum, stored, take
from jaxra.backend.planar import Complex
from jaxra.model.channel import sites
from jaxra.model.channel.sites import SiteUEs
from jaxra.model.channel.ues import NEPER_PER_DB, UEs
from jaxra.model.declarations import Parameters
from jaxra.model.network.urban import BORESIGHTS_DEG, UE_HEIGHT_M, Buildings, Column, UrbanLaw, element_gains

HALF_WIDTH = math.sqrt(3) / 2
_STATIONS = (0j, *(cmath.rect(2 * HALF_WIDTH, math.pi / 3 * side) for side in range(6)))
_FIRST_ROUND_LABEL = 3
_ROOMS = 2
"""The sibling of a seed that draws the UEs' rooms. The first two draw their links."""
_RINGS = {7: 1, 19: 2}
SIZES = tuple(_RINGS)


class Hexagon(NamedTuple):
    """The model cell. Lengths are in cell radii, and gains are natural logarithms."""

    nearest: float
    exponent: float
    shadowing: float
    edge_gain: float
    radius_m: float

    @classmethod
    def of(cls, given: Parameters) -> "Hexagon":
        return cls(
            nearest=given.min_distance_m / given.cell_radius_m,
            exponent=float(given.path_loss_exponent),
            shadowing=given.shadowing_db * NEPER_PER_DB,
            edge_gain=given.edge_snr_db * NEPER_PER_DB,
            radius_m=given.cell_radius_m,
        )

    def draw(self, seed: draws.Seed, count: Count, size: int) -> UEs:
        return draw_among(seed, self, _STATIONS, count, size, keeps_each=False)[0]

    def filler(self, size: int) -> UEs:
        return UEs.harmless(size)


def draw_among(
    seed: draws.Seed,
    hexagon: Hexagon,
    stations: Iterable[complex],
    count: Count,
    size: int,
    *,
    keeps_each: bool,
) -> tuple[UEs, list[Array]]:
    """UEs of the first of these BSs, and if it `keeps_each`, their gains to each of the others.

    β = edge · d^−κ · shadowing, whose shadowing is redrawn, place kept, until the own BS is strongest.
    """
    places = [complex(each) for each in stations]

    def gains(seed_label: Array, position: Complex) -> tuple[Array, list[Array]]:
        normals = draws.normals(seed, seed_label, len(places) + 1, position.real.size)
        squares = [(position + Complex.of(-place)).squared_abs() for place in places]
        (own, *others), in_order = _try_gains(hexagon, squares, [hexagon.shadowing * x for x in normals])
        # The slack lets a UE on the border pass when there is no shadowing to redraw.
        passes = own * 1.0001 >= jax.tree.reduce(jnp.maximum, others)
        return passes, [own, sum(others[1:], others[0]), *(in_order if keeps_each else ())]

    num_values = 2 + keeps_each * (len(places) - 1)
    position, (gain, neighbour_gain, *each) = _redraw(
        seed, hexagon, gains, count, size, num_values=num_values
    )
    distance = jnp.sqrt(position.squared_abs())
    ues = UEs(
        gain=gain,
        gain_estimate=gain,
        neighbour_gain=neighbour_gain,
        distance_m=distance * hexagon.radius_m,
        direction=lax.complex(position.real / distance, position.imag / distance),
    )
    return ues, each


def draw_positions(seed: draws.Seed, hexagon: Hexagon, count: Count, size: int) -> Complex:
    """The places of new UEs, without their gains, in cell radii."""

    def any_will_do(seed_label: Array, position: Complex) -> tuple[Array, list[Array]]:
        ones = jnp.ones_like(position.real)
        return ones > 0, [ones, ones]

    return _redraw(seed, hexagon, any_will_do, count, size, num_values=2)[0]


def _redraw(
    seed: draws.Seed,
    hexagon: Hexagon,
    attempt: Callable[[Array, Complex], tuple[Array, list[Array]]],
    count: Count,
    size: int,
    *,
    num_values: int,
) -> tuple[Complex, list[Array]]:
    """Uniform places, and at each the values of attempt(label, place), redrawn until they pass."""
    return loops.redraw_until_accepted(
        lambda number, lanes: _uniform_position(seed, _FIRST_ROUND_LABEL + 2 * number, lanes),
        lambda position: position.squared_abs() >= jnp.square(hexagon.nearest),
        lambda number, position: attempt(_FIRST_ROUND_LABEL + 2 * number + 1, position),
        jnp.asarray(count),
        size,
        num_values=num_values,
    )


def _log_path(hexagon: Hexagon, squared_distance: Array) -> Array:
    return hexagon.edge_gain - hexagon.exponent / 2 * jnp.log(squared_distance + 1e-30)


def _try_gains(
    hexagon: Hexagon, squares: list[Array], shadows: list[Array]
) -> tuple[list[Array], list[Array]]:
    """The gains from B BSs, from their squared distances and B + 1 normal shadows.

    The nearest neighbour causes most refusals, and only through the difference of its shadow and the own
    one. That difference is independent of their sum, so the spare shadow may stand for its next redraw.

    Returns:
        The own gain, the nearest neighbour's and the rest; and the neighbours' in their own order.
    """
    own, nearest, *rest = squares
    swaps = []
    for index, square in enumerate(rest):
        swaps.append(square < nearest)
        nearest, rest[index] = jnp.minimum(nearest, square), jnp.maximum(nearest, square)
    paths = [_log_path(hexagon, square) for square in (own, nearest, *rest)]
    common, first, second = (shadow / math.sqrt(2) for shadow in shadows[:3])
    half_gap = jnp.where(paths[0] + first >= paths[1] - first, first, second)
    shadows = [common + half_gap, common - half_gap, *shadows[3:]]
    gains = [jnp.exp(path + shadow) for path, shadow in zip(paths, shadows, strict=True)]
    _, held, *later = gains
    for index, swapped in reversed(list(enumerate(swaps))):
        held, later[index] = jnp.where(swapped, later[index], held), jnp.where(swapped, held, later[index])
    return gains, [held, *later]


def _uniform_position(seed: draws.Seed, label: Array, size: int) -> Complex:
    """x + jy uniform in the unit hexagon: a rectangle of equal area, its two top corners moved below."""
    u, v = draws.two_uniforms(seed, label, size)
    x = (2 * u - 1) * HALF_WIDTH
    y = 1.5 * v - 0.5
    outside = y > 1 - jnp.abs(x) / math.sqrt(3)
    return Complex(jnp.where(outside, x - jnp.sign(x) * HALF_WIDTH, x), jnp.where(outside, y - 1.5, y))


def stations(num_sites: int) -> np.ndarray:
    """Where the BSs stand as seen from site 0, in cell radii, by their numbers, [B]."""
    rings = _RINGS[num_sites]
    step = sites.SIXTH_TURN[num_sites]
    places = np.zeros(num_sites, complex)
    for i, j in itertools.product(range(-rings, rings + 1), repeat=2):
        if abs(i + j) <= rings:
            places[(i + step * j) % num_sites] = math.sqrt(3) * (i + j * cmath.exp(1j * math.pi / 3))
    return places


def longest_link(num_sites: int) -> float:
    """The distance from a corner of site 0's hexagon to the farthest BS, in cell radii."""
    return float(np.abs(stations(num_sites) - 1j).max())


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Torus:
    """The layout of UEs that are uniform on the hexagons."""

    hexagon: Hexagon
    law: UrbanLaw | None
    """3GPP's path loss; None for the hexagon's own power law."""
    buildings: Buildings | None
    column: Column | None
    num_sites: int = dataclasses.field(metadata={"static": True})
    num_sectors: int = dataclasses.field(metadata={"static": True})
    keeps_cross_gains: bool = dataclasses.field(metadata={"static": True})
    """Whether UEs keep their gain to each BS. In one cell they need only the sum."""

    def draw(self, seed: draws.Seed, count: Count, size: int) -> UEs:
        if self.law is not None:
            return loops.map_rows(
                functools.partial(self._urban_ues, seed, self.law),
                self.filler(size),
                rows=draw_positions(seed, self.hexagon, count, size),
                count=jnp.asarray(count),
            )
        ues, others = draw_among(seed, self.hexagon, stations(self.num_sites), count, size, keeps_each=True)
        return self._with(ues, cross_gains=jnp.stack([jnp.zeros(size), *others], axis=1), indoors=None)

    def filler(self, size: int) -> UEs:
        return self._with(
            UEs.harmless(size),
            cross_gains=jnp.ones((size, self.num_sites * self.num_sectors)),
            indoors=None if self.buildings is None else jnp.zeros(size, jnp.int32),
        )

    def _with(self, ues: UEs, *, cross_gains: Array, indoors: Array | None) -> UEs:
        if not self.keeps_cross_gains and indoors is None:
            return ues
        return cast(UEs, SiteUEs(*ues, cross_gains if self.keeps_cross_gains else None, indoors=indoors))

    def _urban_ues(self, seed: draws.Seed, law: UrbanLaw, position: Complex, ue: Array) -> UEs:
        """UEs at these places. The BSs are numbered anew for each, so that its strongest is BS 0."""
        places = stations(self.num_sites)
        east = position.real - places.real[:, None]
        north = position.imag - places.imag[:, None]
        ground_m = stored(self.hexagon.radius_m * jnp.sqrt(east**2 + north**2))
        rooms = None if self.buildings is None else self.buildings.draw(draws.sibling(seed, _ROOMS), ue)
        gains = stored(law.draw_gains(draws.sibling(seed), ground_m, rooms, ue=ue))
        rise_m = law.bs_height_m - jnp.asarray(UE_HEIGHT_M if rooms is None else rooms.height_m)
        if self.column is not None:
            gains = stored(gains * self.column.gain(rise_m * lax.rsqrt(ground_m**2 + rise_m**2)))
        if self.num_sectors > 1:
            azimuth_deg = stored(jnp.degrees(angle_of(east, north)))
            dip_deg = stored(jnp.degrees(angle_of(ground_m, rise_m)))
            gains = stored(gains[:, None] * element_gains(azimuth_deg, dip_deg)).reshape(-1, ue.size)

        strongest, gain = first_maximum(gains)
        site, sector = jnp.divmod(strongest, self.num_sectors)
        east = position.real - take(places.real, site)
        north = position.imag - take(places.imag, site)
        cross_gains = jnp.where(jnp.arange(len(gains)) == 0, 0, sites.seen_from(stored(gains.T), strongest))
        distance = jnp.sqrt(east**2 + north**2)
        direction = lax.complex(east / distance, north / distance)
        if self.num_sectors > 1:  # a sector's array faces its boresight
            direction *= take(np.exp(-1j * np.radians(BORESIGHTS_DEG)), sector)
        ues = UEs(
            gain=gain,
            gain_estimate=gain,
            neighbour_gain=cross_gains.sum(axis=1),
            distance_m=self.hexagon.radius_m * distance,
            direction=direction,
        )
        indoors = None if rooms is None else jnp.asarray(rooms.indoors, jnp.int32)
        return self._with(ues, cross_gains=cross_gains, indoors=indoors)

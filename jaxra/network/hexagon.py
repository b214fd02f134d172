"""UEs in a hexagonal cell with six neighbours, each UE associated with its strongest BS."""

import cmath
import math
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxra.arrays import Count
from jaxra.backend import draws, loops
from jaxra.backend.planar import Complex
from jaxra.channel.torus import STEPS, UEsAmongCells
from jaxra.channel.ues import NEPER_PER_DB, UEs
from jaxra.declarations import Parameters

HALF_WIDTH = math.sqrt(3) / 2
_STATIONS = (0j, *(cmath.rect(2 * HALF_WIDTH, math.pi / 3 * side) for side in range(6)))
_FIRST_ROUND_LABEL = 3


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
        return _draw_in_hexagon(seed, self, count, size)[0]

    def filler(self, size: int) -> UEs:
        return UEs.harmless(size)


class Torus(NamedTuple):
    """One of seven such cells, whose UEs keep their gains toward the other six."""

    hexagon: Hexagon

    def draw(self, seed: draws.Seed, count: Count, size: int) -> UEs:
        ues, (_, _, *cross_gains) = _draw_in_hexagon(seed, self.hexagon, count, size, by_direction=True)
        return cast(UEs, UEsAmongCells(*ues, cross_gains=tuple(cross_gains)))

    def filler(self, size: int) -> UEs:
        return cast(UEs, UEsAmongCells(*UEs.harmless(size), cross_gains=(jnp.ones(size),) * len(STEPS)))


def _draw_in_hexagon(
    seed: draws.Seed, hexagon: Hexagon, count: Count, size: int, *, by_direction: bool = False
) -> tuple[UEs, list[Array]]:
    """β = edge · d^−κ · shadowing, whose shadowing is redrawn, place kept, until the own BS is strongest.

    Returns:
        The UEs; and β, the sum of the other gains and, if they are wanted `by_direction`, each of those.
    """

    def place(number: Array, size: int) -> Complex:
        return _uniform_position(seed, _FIRST_ROUND_LABEL + 2 * number, size)

    def far_enough(position: Complex) -> Array:
        return position.squared_abs() >= jnp.square(hexagon.nearest)

    def associate(number: Array, position: Complex) -> tuple[Array, list[Array]]:
        normals = draws.normals(seed, _FIRST_ROUND_LABEL + 2 * number + 1, 8, position.real.size)
        squares = [(position + Complex.of(-station)).squared_abs() for station in _STATIONS]
        shadows = [hexagon.shadowing * x for x in normals]
        if by_direction:
            own, *others = (
                jnp.exp(_log_path(hexagon, d) + x) for d, x in zip(squares, shadows, strict=False)
            )
        else:
            own, *others = _try_gains(hexagon, squares, shadows)
        # The slack lets a UE on the border pass when there is no shadowing to redraw.
        passes = own * 1.0001 >= jax.tree.reduce(jnp.maximum, others)
        return passes, [own, sum(others[1:], others[0]), *(others if by_direction else ())]

    position, gains = loops.redraw_until_accepted(
        place, far_enough, associate, jnp.asarray(count), size, num_values=2 + by_direction * len(STEPS)
    )
    distance = jnp.sqrt(position.squared_abs())
    ues = UEs(
        gain=gains[0],
        gain_estimate=gains[0],
        neighbour_gain=gains[1],
        distance_m=distance * hexagon.radius_m,
        direction=lax.complex(position.real / distance, position.imag / distance),
    )
    return ues, gains


def _log_path(hexagon: Hexagon, squared_distance: Array) -> Array:
    return hexagon.edge_gain - hexagon.exponent / 2 * jnp.log(squared_distance + 1e-30)


def _try_gains(hexagon: Hexagon, squares: list[Array], shadows: list[Array]) -> list[Array]:
    """The gains from the own BS and the six others, from 7 squared distances and 8 normal shadows.

    The nearest neighbour causes most refusals, and only through the difference of its shadow and the own
    one. That difference is independent of their sum, so the spare shadow may stand for its next redraw.
    """
    own, nearest, *rest = squares
    for index, square in enumerate(rest):
        nearest, rest[index] = jnp.minimum(nearest, square), jnp.maximum(nearest, square)
    paths = [_log_path(hexagon, square) for square in (own, nearest, *rest)]
    common, first, second = (shadow / math.sqrt(2) for shadow in shadows[:3])
    half_gap = jnp.where(paths[0] + first >= paths[1] - first, first, second)
    shadows = [common + half_gap, common - half_gap, *shadows[3:]]
    return [jnp.exp(path + shadow) for path, shadow in zip(paths, shadows, strict=True)]


def _uniform_position(seed: draws.Seed, label: Array, size: int) -> Complex:
    """x + jy uniform in the unit hexagon: a rectangle of equal area, its two top corners moved below."""
    u, v = draws.two_uniforms(seed, label, size)
    x = (2 * u - 1) * HALF_WIDTH
    y = 1.5 * v - 0.5
    outside = y > 1 - jnp.abs(x) / math.sqrt(3)
    return Complex(jnp.where(outside, x - jnp.sign(x) * HALF_WIDTH, x), jnp.where(outside, y - 1.5, y))

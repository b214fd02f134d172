"""UEs in a hexagonal cell with six neighbours, each UE associated with its strongest BS."""

import cmath
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxra.arrays import Count
from jaxra.backend import draws, loops
from jaxra.backend.planar import Complex
from jaxra.model.channel.ues import NEPER_PER_DB, UEs
from jaxra.model.declarations import Parameters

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
    """Places alone, in cell radii."""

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

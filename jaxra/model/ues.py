"""Fresh UEs, from the hexagon or from a population."""

import cmath
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxra.backend import draws
from jaxra.backend.indexing import once, put, take
from jaxra.model.scenario import Scenario

NEPER_PER_DB = math.log(10) / 10
HALF_WIDTH = math.sqrt(3) / 2
_STATIONS = (0j, *(cmath.rect(2 * HALF_WIDTH, math.pi / 3 * side) for side in range(6)))
_LANES = 512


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


class Hexagon(NamedTuple):
    """The model cell. Lengths are in cell radii, and gains are natural logarithms."""

    nearest: float
    exponent: float
    shadowing: float
    edge_gain: float
    radius_m: float


class Source(NamedTuple):
    """Where UEs come from: the hexagon, or the rows of a population (direction 0 where unknown)."""

    layout: Hexagon | UEs
    gain_error_std: float
    neighbours_active: float


def hexagon_of(scenario: Scenario) -> Hexagon:
    return Hexagon(
        nearest=scenario.min_distance_m / scenario.cell_radius_m,
        exponent=scenario.path_loss_exponent,
        shadowing=scenario.shadowing_db * NEPER_PER_DB,
        edge_gain=scenario.edge_snr_db * NEPER_PER_DB,
        radius_m=scenario.cell_radius_m,
    )


def source_of(scenario: Scenario) -> Source:
    layout: Hexagon | UEs = hexagon_of(scenario)
    if (population := scenario.population) is not None:
        columns, zeros = population.columns, np.zeros(len(population))
        gain = 10 ** (columns["gain_db"] / 10)
        neighbour_gain = 10 ** (columns.get("downlink_interference_db", zeros - np.inf) / 10)
        distance_m = zeros if population.distance_m is None else population.distance_m
        direction = np.sign(columns.get("x_m", zeros) + 1j * columns.get("y_m", zeros))
        layout = UEs(*jax.device_put((gain, gain, neighbour_gain, distance_m, direction)))
    return Source(layout, scenario.gain_error_std, float(scenario.interference))


def draw(seed: draws.Seed, source: Source, count: ArrayLike, *, size: int) -> UEs:
    """Independent UEs, [size]. Only the first `count` are sure to be drawn; the rest are harmless filler."""
    if isinstance(source.layout, Hexagon):
        ues = _draw_in_hexagon(seed, source.layout, count, size)
    else:
        row = _below(draws.words(seed, 0, size), source.layout.gain.size)
        ues = jax.tree.map(lambda column: take(column, row), source.layout)
        any_direction = draws.to_phasor(draws.words(seed, 1, size)[0])
        ues = ues._replace(direction=jnp.where(ues.direction == 0, any_direction, ues.direction))
    return ues._replace(
        gain_estimate=blur_gain(seed, 2, ues.gain, source.gain_error_std),
        neighbour_gain=ues.neighbour_gain * source.neighbours_active,
    )


def blur_gain(seed: draws.Seed, label: int, gain: Array, std: float) -> Array:
    """β' = φ β, with φ ~ N(1, std²) and floored just above 0."""

    def blurred() -> Array:
        return gain * jnp.maximum(1 + 2**0.5 * std * draws.complex_normal(seed, label, gain.size).real, 1e-3)

    return lax.cond(std > 0, blurred, lambda: gain)


def _below(words: tuple[Array, Array], limit: int) -> Array:
    """⌊limit · (high, low) / 2⁶⁴⌋. One word alone would favour some rows of a long table."""
    high, low = words
    factor = jnp.full_like(high, limit)
    carry = high * factor + lax.mulhi(low, factor) < high * factor
    return lax.mulhi(high, factor) + carry


def _draw_in_hexagon(seed: draws.Seed, hexagon: Hexagon, count: ArrayLike, size: int) -> UEs:
    """β = edge · d^−κ · shadowing, with the shadowing redrawn, position kept, until the own BS is strongest.

    Each lane fills its column of the output one UE after another, so that a UE in a corner, which needs
    many redraws, delays its own lane only.
    """
    lanes = min(_LANES, size)
    lane, rows_wanted = lax.iota(jnp.int32, lanes), (jnp.minimum(count, size) + lanes - 1) // lanes

    def try_once(state: tuple) -> tuple:
        label, row, position, found = state
        normals = draws.complex_normal(seed, label, 4 * lanes).reshape(4, lanes)
        shadows = [2**0.5 * hexagon.shadowing * part for pair in normals for part in (pair.real, pair.imag)]
        squares = [(position.real - at.real) ** 2 + (position.imag - at.imag) ** 2 for at in _STATIONS]
        own, *others = _try_gains(hexagon, squares, shadows)
        # The slack lets a UE on the border pass when there is no shadowing to redraw.
        associated = own * 1.0001 >= jax.tree.reduce(jnp.maximum, others)
        gains = once(lax.complex(jnp.where(associated, own, -1), sum(others)))
        too_near = squares[0] < jnp.square(hexagon.nearest)
        accepted = ~too_near & (gains.real >= 0)
        # A refused try is written too, and then overwritten: that is faster than a branch.
        slot = jnp.where(row < rows_wanted, row * lanes + lane, size)
        found = (put(found[0], slot, position), put(found[1], slot, gains))
        position = jnp.where(accepted | too_near, _uniform_position(seed, label + 1, lanes), position)
        return label + 2, row + accepted, position, found

    filler = jnp.ones(size, complex)
    # Lanes start on top of the BS, which is too near, so the first round draws their first position.
    start = (jnp.uint32(3), jnp.zeros(lanes, jnp.int32), jnp.zeros(lanes, complex), (filler, filler))
    position, gains = lax.while_loop(lambda state: state[1].min() < rows_wanted, try_once, start)[-1]
    distance = jnp.sqrt(position.real**2 + position.imag**2)
    direction = lax.complex(position.real / distance, position.imag / distance)
    return UEs(gains.real, gains.real, gains.imag, distance * hexagon.radius_m, direction)


def _try_gains(hexagon: Hexagon, squares: list[Array], shadows: list[Array]) -> list[Array]:
    """The gains from the own BS and the six others, from 7 squared distances and 8 normal shadows.

    The nearest neighbour causes most refusals, and only through the difference of its shadow and the own
    one. That difference is independent of their sum, so the spare shadow may stand for its next redraw.
    """
    own, nearest, *rest = squares
    for index, square in enumerate(rest):
        nearest, rest[index] = jnp.minimum(nearest, square), jnp.maximum(nearest, square)
    paths = [hexagon.edge_gain - hexagon.exponent / 2 * jnp.log(square) for square in (own, nearest, *rest)]
    common, first, second = (shadow / math.sqrt(2) for shadow in shadows[:3])
    half_gap = jnp.where(paths[0] + first >= paths[1] - first, first, second)
    shadows = [common + half_gap, common - half_gap, *shadows[3:]]
    return [jnp.exp(path + shadow) for path, shadow in zip(paths, shadows, strict=True)]


def _uniform_position(seed: draws.Seed, label: Array, size: int) -> Array:
    """x + jy uniform in the unit hexagon: a rectangle of equal area, its two top corners moved below."""
    u, v = map(draws.to_uniform, draws.words(seed, label, size))
    x, y = (2 * u - 1) * HALF_WIDTH, 1.5 * v - 0.5
    outside = y > 1 - jnp.abs(x) / math.sqrt(3)
    return lax.complex(jnp.where(outside, x - jnp.sign(x) * HALF_WIDTH, x), jnp.where(outside, y - 1.5, y))

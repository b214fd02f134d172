"""The law of the uplink interference ω when the neighbour cells' UEs send at full power.

Under the power law it is computed by quadrature, so trials that share it share no sampling error.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxra.model.declarations import Parameters
from jaxra.model.network.hexagon import HALF_WIDTH, Hexagon

_ACTIVE_BESIDE_GRANT_FREE = 10
"""UEs in each neighbour cell, as in the paper, however many pilots the centre cell gives out."""
_POINTS = 384
_TAIL = 1e-10


class Law(NamedTuple):
    """A discrete law: rising values and their chances, [points]."""

    values: np.ndarray
    chances: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Interferer:
    """The law of the gain from one UE of a neighbour cell. Each is made once, and is the key of its sums."""

    law: Law

    @classmethod
    def of_sample(cls, gains: np.ndarray) -> "Interferer":
        return cls(_regrid(gains, np.ones(gains.shape)))


def constant_law(level: float) -> Law:
    return Law(np.full(_POINTS, level), np.full(_POINTS, 1 / _POINTS))


def uplink_law(given: Parameters, one_interferer: Callable[[], Interferer], *, num_neighbours: int) -> Law:
    """The law of ω = Σ gain to the centre BS over the neighbour cells' UEs, or the user's constant."""
    if not given.interference:
        return constant_law(0.0)
    if given.uplink_interference_db is not None:
        return constant_law(10 ** (given.uplink_interference_db / 10))
    is_grant_free = (given.pilot_length or given.num_pilots) < given.num_pilots
    active = _ACTIVE_BESIDE_GRANT_FREE if is_grant_free else given.num_pilots
    count = round(num_neighbours * active * given.neighbour_load)
    return _sum_law(one_interferer(), count) if count else constant_law(0.0)


@functools.lru_cache(maxsize=256)
def _sum_law(interferer: Interferer, count: int) -> Law:
    if count == 1:
        return interferer.law
    first = _sum_law(interferer, count - 1 if count % 2 else count // 2)
    second = _sum_law(interferer, 1) if count % 2 else first
    return _regrid(np.add.outer(first.values, second.values), np.outer(first.chances, second.chances))


@functools.lru_cache(maxsize=64)
def in_hexagon(hexagon: Hexagon) -> Interferer:
    """Given the position, the cross shadowing x has density ∝ φ(x) Φ(margin − x), by the association rule."""
    nearest, exponent, shadowing, edge_gain = hexagon[:4]
    nodes, weights = np.polynomial.legendre.leggauss(24)
    within_side = np.tile(nodes * np.pi / 6, 6)[:, None]
    angle = within_side + np.repeat(np.arange(6) * np.pi / 3, len(nodes))[:, None]
    span = HALF_WIDTH / np.cos(within_side) - nearest
    radius = nearest + span * (nodes + 1) / 2
    area = (np.tile(weights, 6)[:, None] * weights * radius * span).reshape(-1, 1)
    cross_distance = np.abs(radius * np.exp(1j * angle) - 2 * HALF_WIDTH).reshape(-1, 1)
    margin = exponent * np.log(cross_distance / radius.reshape(-1, 1)) / max(shadowing, 1e-9)
    x = np.linspace(-7, 7, 71)
    density = np.exp(-x * x / 2) * special.ndtr(margin - x)
    gain = np.exp(edge_gain + shadowing * x) * cross_distance**-exponent
    return Interferer(_regrid(gain, area * density / density.sum(axis=1, keepdims=True)))


def _regrid(values: np.ndarray, chances: np.ndarray) -> Law:
    """Share each atom between its two neighbours on a geometric grid, in the way that keeps the mean."""
    kept = chances > _TAIL * chances.sum() / _POINTS
    values = values[kept]
    chances = chances[kept] / chances[kept].sum()
    low = values.min()
    high = values.max() * (1 + 1e-6)
    grid = np.geomspace(low, high, _POINTS)
    below = np.minimum((np.log(values / low) / np.log(high / low) * (_POINTS - 1)).astype(int), _POINTS - 2)
    upper = chances * np.clip((values - grid[below]) / np.diff(grid)[below], 0, 1)
    return Law(grid, np.bincount(below, chances - upper, _POINTS) + np.bincount(below + 1, upper, _POINTS))

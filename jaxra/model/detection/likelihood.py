"""Covariance maximum likelihood: the g ≥ 0 that minimises log det Σ(g) + tr(Σ(g)⁻¹ S).

With W = Σ⁻¹, q_n = a_nᴴ W a_n and r_n = a_nᴴ W S W a_n, the best step for pilot n alone is x_n / q_n, with
x_n = max(r_n / q_n − 1, −g_n q_n). Coordinate descent takes these one by one. Here all are taken at once, in
matrix products. Two whitened pilots overlap by about 1 / L, so the steps disturb each other mainly through
their sum, and one number μ = Σ x / L, taken from each, makes up for that. A step that does not lower the cost
is taken back and shortened.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxra.arrays import Number
from jaxra.backend import loops
from jaxra.backend.linear import Columns, adjoint, product
from jaxra.model.detection.model import TOLERATED_ROUNDING, covariance_root, rounding_noise

_MOST_TOLERANCE = 0.01
_TOLERANCE_OVER_NOISE = 0.1
"""The search ends when the largest |x_n| is below this share of its sampling noise, which is 1 / √M."""
MAX_ROUNDS = 100
_CLOSE_ROUNDS = 6
"""Rounding is usually far below its bound, so the search goes on for so many rounds within that bound."""
_FIRST_ROUNDS = 2
_FIRST_EXPONENT = 1.5
"""The first rounds multiply g_n by (r_n / q_n) to this power, which crosses decades quickly."""
_LONGEST_STEP = 0.8
_MOMENTUM = 0.2
_GROWTH = 1.5
_SHRINKING = 0.4
_NEWTON_ROUNDS = 5
_NOTABLE_SHARE = 0.002
"""Of the blocks. Fewer bad ones move no result by as much as its usual error."""
_LEAST_START = 1e-3
_COST_ROUNDING = 4
ROUNDS_BETWEEN_CHECKS = 4


class Solution(NamedTuple):
    powers: Array
    """ĝ, [N]."""
    converged: Array
    precise: Array
    """False if the range of powers is too wide for the precision in use."""
    rounds: Array


class _Point(NamedTuple):
    powers: Array
    cost: Array
    q: Array
    surplus: Array
    """r / q − 1."""

    @property
    def distance(self) -> Array:
        """From a minimum, as the largest |x_n|."""
        largest = jnp.abs(jnp.maximum(self.surplus, -self.powers * self.q)).max()
        return jnp.where(jnp.isfinite(self.cost), largest, jnp.inf)


class _Search(NamedTuple):
    best: _Point
    last_move: Array
    step: Array
    round: Array
    close_rounds: Array
    """Those since the search first came within the bound on rounding."""


def solve(covariance: Array, pilots: Array, num_antennas: Number) -> Solution:
    """Args: covariance: S over the noise, [L, L]. pilots: [L, N]."""
    length, count = pilots.shape
    columns = Columns.of(pilots)
    rounding = rounding_noise(covariance)
    tolerance = jnp.minimum(_TOLERANCE_OVER_NOISE / jnp.sqrt(num_antennas), _MOST_TOLERANCE)
    within_rounding = tolerance + rounding / 4

    def is_busy(search: _Search) -> Array:
        has_rounds_left = (search.round < MAX_ROUNDS) & (search.close_rounds < _CLOSE_ROUNDS)
        return has_rounds_left & ~(search.best.distance < tolerance)

    def has_come_close(search: _Search) -> Array:
        return (search.close_rounds > 0) | (search.best.distance < within_rounding)

    def descend(search: _Search) -> _Search:
        best = search.best
        is_first = search.round <= _FIRST_ROUNDS
        multiplied = best.powers * jnp.maximum(1 + best.surplus, 0) ** (
            _FIRST_EXPONENT * search.step / _LONGEST_STEP
        )
        moved = best.powers + _joint_step(best, search.step, length) + _MOMENTUM * search.last_move
        tried = _evaluate(jnp.maximum(jnp.where(is_first, multiplied, moved), 0), columns, covariance)
        # Next to the minimum, a step changes the cost by less than rounding does.
        slack = rounding + _COST_ROUNDING * jnp.finfo(best.cost.dtype).eps * jnp.abs(tried.cost)
        better = is_busy(search) & (tried.cost < best.cost + slack) & jnp.isfinite(tried.cost)
        return _Search(
            best=jax.tree.map(lambda new, old: jnp.where(better, new, old), tried, best),
            last_move=jnp.where(better & ~is_first, tried.powers - best.powers, 0),
            step=jnp.minimum(search.step * jnp.where(better, _GROWTH, _SHRINKING), _LONGEST_STEP),
            round=search.round + is_busy(search),
            close_rounds=search.close_rounds + has_come_close(search),
        )

    # The first round only evaluates an even share of the energy above the noise.
    even = jnp.maximum(jnp.trace(covariance).real - length, _LEAST_START) / columns.squared_norms().sum()
    ones = jnp.ones(count)
    unknown = _Point(even * ones, cost=jnp.array(jnp.inf), q=ones, surplus=0 * ones)
    start = _Search(
        unknown,
        last_move=0 * ones,
        step=jnp.array(_LONGEST_STEP),
        round=jnp.int32(0),
        close_rounds=jnp.int32(0),
    )
    end = loops.until_done(is_busy, descend, start, ROUNDS_BETWEEN_CHECKS)
    return Solution(
        powers=end.best.powers,
        converged=has_come_close(end),
        precise=is_precise(covariance),
        rounds=end.round,
    )


def is_precise(covariance: Array) -> Array:
    """Whether S still shows the noise beside its strongest pilots, in the precision in use."""
    return rounding_noise(covariance) < TOLERATED_ROUNDING


def warnings(*, unconverged: float, imprecise: float) -> Iterator[str]:
    """From the shares of the blocks in which a Solution was not `converged`, or not `precise`."""
    if imprecise > _NOTABLE_SHARE:
        yield (
            f"the detector lost precision in {imprecise:.1%} of the blocks, whose powers span too wide a "
            "range; set JAX_ENABLE_X64=1, or use power control"
        )
    if unconverged > _NOTABLE_SHARE:
        yield f"the detector had not converged after {MAX_ROUNDS} rounds in {unconverged:.1%} of the blocks"


def operations(num_pilots: int, length: int) -> float:
    """Real multiplications and additions in one round: three products with the pilots, and the L × L work."""
    return 16 * num_pilots * length**2 + 32 * length**3


def _evaluate(powers: Array, pilots: Columns, covariance: Array) -> _Point:
    root, whitener = covariance_root(pilots, powers)
    # Whitening the pilots first keeps a strong one's small q, which W itself would lose in rounding.
    white = pilots.times(whitener)
    white_covariance = product(product(whitener, covariance), adjoint(whitener))
    q = white.squared_norms()
    cost = 2 * jnp.log(jnp.diagonal(root).real).sum() + jnp.trace(white_covariance).real
    return _Point(powers, cost=cost, q=q, surplus=white.forms(white_covariance) / q - 1)


def _joint_step(point: _Point, step: Array, length: int) -> Array:
    """The change of g. μ solves μ = Σ x(μ) / L, by Newton's method."""
    lowest = -point.powers * point.q

    def steps(common: Array) -> Array:
        return jnp.maximum(step * (point.surplus - common), lowest)

    def refine(_: Array, common: Array) -> Array:
        x = steps(common)
        return common + (x.sum() / length - common) / (1 + step * (x > lowest).sum() / length)

    return steps(lax.fori_loop(0, _NEWTON_ROUNDS, refine, jnp.zeros(()))) / point.q

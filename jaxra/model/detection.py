"""Activity detection: the model of one block, its maximum likelihood detector, and trials of the two.

One block is Y = Σ √g_n a_n h_nᵀ + Z, and S = Y Yᴴ / M, whose mean is Σ(g) = I + Σ g_n a_n a_nᴴ. The detector
finds the g ≥ 0 that minimises log det Σ(g) + tr(Σ(g)⁻¹ S).

With W = Σ⁻¹, q_n = a_nᴴ W a_n and r_n = a_nᴴ W S W a_n, the best step for pilot n alone is x_n / q_n, with
x_n = max(r_n / q_n − 1, −g_n q_n). Coordinate descent takes these one by one. Here all are taken at once, in
matrix products. Two whitened pilots overlap by about 1 / L, so the steps disturb each other mainly through
their sum, and one number μ = Σ x / L, taken from each, makes up for that. A step that does not lower the cost
is taken back and shortened.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxra.arrays import Number, Values
from jaxra.backend import draws, loops
from jaxra.backend.indexing import stored
from jaxra.backend.linear import Columns, adjoint, product, root_and_inverse
from jaxra.backend.packing import both_once
from jaxra.errors import InputError
from jaxra.model.channel.arrays import complex_noise

MAX_PILOT_LENGTH = 512
MAX_SYMBOLS = 2**22
"""The most symbols in all pilots together. One trial then takes about 200 MB, and seconds."""
_WORD_BITS = 32
TOLERATED_ROUNDING = 0.25
"""The share of the thermal noise that `rounding_noise` may reach. The usual error is far below it."""
_ROUNDING_STEPS = 2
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
"""The share of bad blocks that warns. Fewer move no result by as much as its usual error."""
_LEAST_START = 1e-3
_COST_ROUNDING = 4
ROUNDS_BETWEEN_CHECKS = 4
Detector = Callable[[Array, Array], Array]
"""From S [L, L] and the pilots [L, N] to an estimate of each pilot's SNR g, [N]."""
CURVE_THRESHOLDS_DB = np.arange(-60, 40.5, 1.0)


def check_size(num_pilots: int, pilot_length: int) -> None:
    if pilot_length > MAX_PILOT_LENGTH or num_pilots * pilot_length > MAX_SYMBOLS:
        raise InputError(
            f"pilot_length may be at most {MAX_PILOT_LENGTH}, and num_pilots × pilot_length {MAX_SYMBOLS}; "
            f"got {num_pilots} × {pilot_length}"
        )


def bytes_per_trial(num_pilots: int, pilot_length: int) -> int:
    """A few real copies of the pilots, and of an L × L matrix."""
    return 48 * pilot_length * (num_pilots + 4 * pilot_length)


def draw_pilots(seed: draws.Seed, *, num_pilots: int, length: int) -> Array:
    """Independent symbols (±1 ± j) / √2, [L, N]."""
    size = length * num_pilots
    bit = lax.iota(jnp.uint32, _WORD_BITS)[:, None]
    real, imag = (
        stored(jnp.where(words >> bit & 1, 0.5**0.5, -(0.5**0.5))).reshape(-1)[:size]
        for words in both_once(*draws.words(seed, 0, -(-size // _WORD_BITS)))
    )
    return lax.complex(real, imag).reshape(length, num_pilots)


def covariance_root(pilots: Columns, powers: Array) -> tuple[Array, Array]:
    """The lower triangular C with C Cᴴ = Σ(g), and C⁻¹."""
    gram = pilots.weighted_gram(powers)
    # The noise keeps Σ positive. It is raised only where rounding might not, and such a block is reported.
    noise = 1 + jnp.maximum(rounding_noise(gram) - TOLERATED_ROUNDING, 0)
    return root_and_inverse(gram + noise * jnp.eye(len(gram)))


def rounding_noise(covariance: Array) -> Array:
    """What rounding may add to or take from an eigenvalue, over the thermal noise."""
    return _ROUNDING_STEPS * jnp.finfo(covariance.dtype).eps * jnp.trace(covariance).real


def draw_covariance(
    seed: draws.Seed, pilots: Array, powers: Array, *, num_antennas: Number, gamma: Array
) -> Array:
    """S under Rayleigh fading, [L, L]. It is Wishart, so its cost does not grow with M.

    S = C X Xᴴ Cᴴ / M. For M < L, X is M columns of CN(0, 1). Otherwise it is Bartlett's triangle, with
    Gamma(M − i, 1) as the square of its i-th diagonal entry.

    Args:
        gamma: independent Gamma(max(M − L + 1, 1), 1), [L].
    """
    length = len(pilots)
    z = complex_noise(seed, length, length)
    x = jnp.where(
        num_antennas >= length, bartlett_triangle(z, gamma), z * (jnp.arange(length) < num_antennas)
    )
    y = product(covariance_root(Columns.of(pilots), powers)[0], x)
    return product(y, adjoint(y)) / num_antennas


def bartlett_triangle(z: Array, gamma: Array) -> Array:
    """The lower triangular factor of a Wishart matrix, from CN(0, 1) [L, L] and Gamma(M − L + 1) [L]."""
    unused = jnp.triu(z.real**2 + z.imag**2, 1)  # row i has L − 1 − i exponentials
    return jnp.tril(z, -1) + jnp.diag(jnp.sqrt(gamma + unused.sum(axis=1)))


def draw_gammas(seed: draws.Seed, label: int, *, num_antennas: Number, length: int, count: int) -> Array:
    """The Gamma draws for `count` calls of `draw_covariance`, [count, L]."""
    return draws.gamma(seed, label, jnp.maximum(num_antennas - length + 1.0, 1.0), count * length).reshape(
        count, length
    )


class Solution(NamedTuple):
    powers: Array
    """ĝ, [N]."""
    converged: Array
    precise: Array
    """False if the range of powers is too wide for the precision in use."""
    rounds: Array


class _Iterate(NamedTuple):
    powers: Array
    cost: Array
    q: Array
    surplus: Array
    """r / q − 1."""

    @property
    def distance(self) -> Array:
        """The distance from a minimum, as the largest |x_n|."""
        largest = jnp.abs(jnp.maximum(self.surplus, -self.powers * self.q)).max()
        return jnp.where(jnp.isfinite(self.cost), largest, jnp.inf)


class _SolverState(NamedTuple):
    best: _Iterate
    last_move: Array
    step: Array
    round: Array
    close_rounds: Array
    """The rounds since the search first came within the bound on rounding."""


def solve(covariance: Array, pilots: Array, num_antennas: Number) -> Solution:
    """The maximum likelihood ĝ, from S over the noise [L, L] and the pilots [L, N]."""
    length, count = pilots.shape
    columns = Columns.of(pilots)
    rounding = rounding_noise(covariance)
    tolerance = jnp.minimum(_TOLERANCE_OVER_NOISE / jnp.sqrt(num_antennas), _MOST_TOLERANCE)
    within_rounding = tolerance + rounding / 4

    def is_busy(search: _SolverState) -> Array:
        has_rounds_left = (search.round < MAX_ROUNDS) & (search.close_rounds < _CLOSE_ROUNDS)
        return has_rounds_left & ~(search.best.distance < tolerance)

    def has_come_close(search: _SolverState) -> Array:
        return (search.close_rounds > 0) | (search.best.distance < within_rounding)

    def descend(search: _SolverState) -> _SolverState:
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
        return _SolverState(
            best=jax.tree.map(lambda new, old: jnp.where(better, new, old), tried, best),
            last_move=jnp.where(better & ~is_first, tried.powers - best.powers, 0),
            step=jnp.minimum(search.step * jnp.where(better, _GROWTH, _SHRINKING), _LONGEST_STEP),
            round=search.round + is_busy(search),
            close_rounds=search.close_rounds + has_come_close(search),
        )

    # The first round only evaluates an even share of the energy above the noise.
    even = jnp.maximum(jnp.trace(covariance).real - length, _LEAST_START) / columns.squared_norms().sum()
    ones = jnp.ones(count)
    unknown = _Iterate(even * ones, cost=jnp.array(jnp.inf), q=ones, surplus=0 * ones)
    start = _SolverState(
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
    """The warnings for these shares of blocks in which a Solution was not `converged`, or not `precise`."""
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


def _evaluate(powers: Array, pilots: Columns, covariance: Array) -> _Iterate:
    root, whitener = covariance_root(pilots, powers)
    # Whitening the pilots first keeps a strong one's small q, which W itself would lose in rounding.
    white = pilots.times(whitener)
    white_covariance = product(product(whitener, covariance), adjoint(whitener))
    q = white.squared_norms()
    cost = 2 * jnp.log(jnp.diagonal(root).real).sum() + jnp.trace(white_covariance).real
    return _Iterate(powers, cost=cost, q=q, surplus=white.forms(white_covariance) / q - 1)


def _joint_step(point: _Iterate, step: Array, length: int) -> Array:
    """The change of g. μ solves μ = Σ x(μ) / L, by Newton's method."""
    lowest = -point.powers * point.q

    def steps(common: Array) -> Array:
        return jnp.maximum(step * (point.surplus - common), lowest)

    def refine(_: Array, common: Array) -> Array:
        x = steps(common)
        return common + (x.sum() / length - common) / (1 + step * (x > lowest).sum() / length)

    return steps(lax.fori_loop(0, _NEWTON_ROUNDS, refine, jnp.zeros(()))) / point.q


class DetectionSizes(NamedTuple):
    num_pilots: int
    pilot_length: int
    num_active: int


class Counted(NamedTuple):
    """The detector's errors in each trial."""

    missed_of_largest: Array
    """Active pilots that are not among the K largest estimates."""
    missed: Array
    false_alarms: Array
    """The idle pilots that were declared. Like `missed`, they are counted at each threshold."""
    converged: Array
    precise: Array
    sound: Array
    """False if an estimate was NaN."""


def count_errors(
    seed: draws.Seed,
    snr: Array,
    pilots: Values | None,
    num_antennas: Number,
    thresholds: Values,
    *,
    sizes: DetectionSizes,
    detector: Detector | None,
) -> Counted:
    """Detect active pilots with these SNRs, [trials, K]. Without `pilots`, each trial draws its own."""
    num_trials = len(snr)
    num_pilots, length, num_active = sizes

    def one(trial: Array, snr: Array, gamma: Array) -> Counted:
        pilot_seed, fading_seed, choice_seed = (draws.sibling(seed, 3 * trial + use) for use in range(3))
        own_pilots = (
            draw_pilots(pilot_seed, num_pilots=num_pilots, length=length)
            if pilots is None
            else jnp.asarray(pilots)
        )
        active = lax.top_k(draws.uniform(choice_seed, 0, num_pilots), num_active)[1]
        is_active = jnp.zeros(num_pilots, bool).at[active].set(True)
        powers = jnp.zeros(num_pilots).at[active].set(snr)
        covariance = draw_covariance(fading_seed, own_pilots, powers, num_antennas=num_antennas, gamma=gamma)
        if detector is None:
            estimates, converged, precise, _ = solve(covariance, own_pilots, num_antennas)
        else:
            estimates = jnp.asarray(detector(covariance, own_pilots), float)
            converged = jnp.array(True)
            precise = is_precise(covariance)
        # Ties go to the lower index, which is a fair lot, as the active pilots are a random set.
        largest = lax.top_k(estimates, num_active)[1]
        return Counted(
            missed_of_largest=num_active - is_active[largest].sum(),
            missed=num_active - _above(estimates, is_active, thresholds),
            false_alarms=_above(estimates, ~is_active, thresholds),
            converged=converged,
            precise=precise,
            sound=~jnp.isnan(estimates).any(),
        )

    gammas = draw_gammas(seed, 0, num_antennas=num_antennas, length=length, count=num_trials)
    return loops.map_problems(one, jnp.arange(num_trials), snr, gammas)


def _above(estimates: Array, counted: Array, thresholds: Values) -> Array:
    return ((estimates > jnp.asarray(thresholds)[:, None]) & counted).sum(axis=1, dtype=jnp.int32)

"""Soft SUCRe, rebuilt from the ACBPC paper's summary of it."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxra.backend.indexing import take
from jaxra.model.cell import Cell
from jaxra.model.scenario import Scenario
from jaxra.parameters import parameter
from jaxra.rules.protocol import Protocol
from jaxra.rules.views import UE, Heard

_SUM_BINS = 128
_ODDS_BINS = 256
_ODDS_RANGE = 10.0
_DRAWS = 2**20


class _RepeatChances(NamedTuple):
    chances: np.ndarray
    """Over (log of the others' sum, log-odds of own strength / that sum), flat."""
    lowest_log_sum: float
    bins_per_neper: float


class SoftSUCRe(Protocol):
    """Full power. A UE repeats with P(every other strength < a² | the others sum to α̂ − ω̄ − a²).

    It knows the cell's law of gains, and takes the number of others as Poisson(λ).
    """

    name = "soft_sucre"

    mean_contenders: float | None = parameter(
        None, "The λ that soft SUCRe assumes (default K0 Pa / τp).", low=0, high=1e6, tunable=False
    )

    def prepare(self, scenario: Scenario, cell: Cell) -> _RepeatChances:
        mean = max(cell.arrivals_per_pilot if self.mean_contenders is None else self.mean_contenders, 1e-6)
        n = np.arange(1, math.ceil(mean + 6 * math.sqrt(mean) + 6))
        rng = np.random.default_rng(0)
        shape = (max(_DRAWS // n.size, 4), n.size)
        strengths = scenario.num_pilots * rng.choice(scenario.network.reference_ues().gain, shape).astype(
            float
        )
        if cell.log_backoff is not None:
            strengths *= np.exp(-cell.log_backoff * rng.random(shape))

        # The first n entries of a row are a sample of n others, so each row serves for every n.
        chances = np.exp(n * math.log(mean) - mean - special.gammaln(n + 1))
        likely = chances > 1e-9 * chances.max()
        total = strengths.cumsum(axis=1)[:, likely]
        strongest = np.maximum.accumulate(strengths, axis=1)[:, likely]
        log_sum = np.log(total)
        log_odds = np.log(strongest / np.maximum(total - strongest, 1e-30))
        lowest = log_sum.min()
        per_neper = _SUM_BINS / (np.ptp(log_sum) + 1e-6)
        row = ((log_sum - lowest) * per_neper).astype(int)
        column = np.clip((log_odds / _ODDS_RANGE + 1) / 2 * _ODDS_BINS, 0, _ODDS_BINS).astype(int)
        weights = np.broadcast_to(chances[likely], row.shape).ravel()
        mass = np.bincount((row * (_ODDS_BINS + 1) + column).ravel(), weights, _SUM_BINS * (_ODDS_BINS + 1))
        mass = mass.reshape(_SUM_BINS, -1)

        seen = np.flatnonzero(mass.any(axis=1))
        mass = mass[seen[np.abs(np.arange(_SUM_BINS)[:, None] - seen).argmin(axis=1)]]
        below_centre = (mass.cumsum(axis=1) - mass / 2) / mass.sum(axis=1, keepdims=True)
        return _RepeatChances(below_centre[:, :-1].ravel(), float(lowest), float(per_neper))

    def repeat(self, ue: UE, heard: Heard) -> Array:
        table = ue.tables
        others = heard.total - heard.interference - heard.own
        log_sum = jnp.log(jnp.maximum(others, 1e-20))
        log_odds = jnp.log((heard.own + 1e-20) / jnp.maximum(others - heard.own, 1e-10))
        row = jnp.clip((log_sum - table.lowest_log_sum) * table.bins_per_neper, 0, _SUM_BINS - 1)
        column = jnp.clip((log_odds / _ODDS_RANGE + 1) / 2 * _ODDS_BINS, 0, _ODDS_BINS - 1)
        chance = take(table.chances, row.astype(jnp.int32) * _ODDS_BINS + column.astype(jnp.int32))
        return jnp.where(others < heard.own, 1.0, chance)

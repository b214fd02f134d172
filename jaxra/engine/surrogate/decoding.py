"""The surrogate's step 3 under one round of the mean SINR: each sampled contender's chance of being decoded.

The others on its pilot repeat by a draw, and the gradient follows the chance of that draw. What the other
pilots leak comes from their law at the current load, so it moves smoothly with the protocol.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxra.arrays import Number
from jaxra.backend.indexing import sum_by, sums_by, take
from jaxra.model.receivers.mean_sinr import MeanSinr, PilotSums

_GRID = np.append(0, np.geomspace(1e-3, 1e12, 127))
"""Leaks over the noise. Neighbouring points differ by a third."""
_LEAST_CHANCE = 1e-6


class Sample(NamedTuple):
    """The contenders on the sample pilots, [contenders], and those pilots, [pilots]."""

    pilot: Array
    power: Array
    """ρ β."""
    repeat_chance: Array
    decision_luck: Array
    leak_luck: Array
    floor: Array
    """1 + ω, [pilots]."""
    pilot_weight: Array
    """In proportion to each pilot's chance at the current load, [pilots]."""


class Judged(NamedTuple):
    square: Array
    least_square: Array
    """A contender that repeats is decoded if its p² is above this."""
    weight: Array
    """It is 1, with the slope of the chance of the others' decisions."""


def judge(sample: Sample, sinr: MeanSinr, min_sinr: Number) -> Judged:
    pilot = sample.pilot
    num_pilots = sample.floor.size
    repeats = sample.decision_luck < sample.repeat_chance
    log_chance = jnp.log(jnp.where(repeats, sample.repeat_chance, 1 - sample.repeat_chance) + _LEAST_CHANCE)
    score = log_chance - lax.stop_gradient(log_chance)
    pilot_score = sum_by(pilot, score, num_pilots)

    sent = repeats * sample.power
    sums = PilotSums.of(sent, pilot=pilot, size=num_pilots)
    law = _on_grid(sinr.leak(sums, sample.floor), sample.pilot_weight * jnp.exp(pilot_score))
    from_other_pilots = _quantile(_sum_of(law, sinr.num_pilots - 1), sample.leak_luck)

    with_own = PilotSums(*(take(each, pilot) for each in sums)).joined_by(sample.power - sent)
    floor = take(sample.floor, pilot)
    leaks = from_other_pilots + sinr.leak(with_own, floor)
    return Judged(
        square=sample.power**2,
        least_square=sinr.least_square(with_own, floor=floor, leaks=leaks, min_sinr=min_sinr),
        weight=jnp.exp(take(pilot_score, pilot) - score),
    )


def _on_grid(values: Array | np.ndarray, weights: Array) -> Array:
    """A law on the grid. Each value is shared between its two neighbours, in the way that keeps the mean."""
    numpy = np if isinstance(values, np.ndarray) else jnp
    below = numpy.clip(numpy.searchsorted(_GRID, values, side="right") - 1, 0, _GRID.size - 2)
    upper = numpy.minimum((values - numpy.take(_GRID, below)) / numpy.take(np.diff(_GRID), below), 1)
    lower_part, upper_part = sums_by(jnp.asarray(below), (weights * (1 - upper), weights * upper), _GRID.size)
    return (lower_part + jnp.roll(upper_part, 1)) / weights.sum()


def _sum_of(law: Array, count: int) -> Array:
    """The law of the sum of `count` independent draws."""
    if count <= 1:
        return law if count else jnp.zeros_like(law).at[0].set(1)
    first = _sum_of(law, count - 1 if count % 2 else count // 2)
    second = law if count % 2 else first
    return _on_grid(np.add.outer(_GRID, _GRID).reshape(-1), jnp.outer(first, second).reshape(-1))


def _quantile(law: Array, share: Array) -> Array:
    """Each point's chance is spread to halfway to its neighbours."""
    edges = np.concatenate([[0], (_GRID[:-1] + _GRID[1:]) / 2, _GRID[-1:]])
    # No step of the running sum is 0, which keeps the slopes finite.
    return jnp.interp(share, jnp.cumsum(jnp.append(0, law + _LEAST_CHANCE)), edges)

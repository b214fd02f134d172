"""Independent blocks of activity detection, counted on the device."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxra.arrays import Number, Values
from jaxra.backend import draws, loops
from jaxra.model.detection import likelihood, model

Detector = Callable[[Array, Array], Array]
"""From S [L, L] and the pilots [L, N] to an estimate of each pilot's SNR g, [N]."""
CURVE_THRESHOLDS_DB = np.arange(-60, 40.5, 1.0)


class DetectionSizes(NamedTuple):
    num_pilots: int
    pilot_length: int
    num_active: int


class Counted(NamedTuple):
    """Of each trial."""

    missed_of_largest: Array
    """Active pilots that are not among the K largest estimates."""
    missed: Array
    false_alarms: Array
    """This and `missed` are at each of the thresholds."""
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
    """Args: snr: of the active pilots, [trials, K]. pilots: by default new ones in each trial."""
    num_trials = len(snr)
    num_pilots, length, num_active = sizes

    def one(trial: Array, snr: Array, gamma: Array) -> Counted:
        pilot_seed, fading_seed, choice_seed = (draws.sibling(seed, 3 * trial + use) for use in range(3))
        own_pilots = (
            model.draw_pilots(pilot_seed, num_pilots=num_pilots, length=length)
            if pilots is None
            else jnp.asarray(pilots)
        )
        active = lax.top_k(draws.uniform(choice_seed, 0, num_pilots), num_active)[1]
        is_active = jnp.zeros(num_pilots, bool).at[active].set(True)
        powers = jnp.zeros(num_pilots).at[active].set(snr)
        covariance = model.draw_covariance(
            fading_seed, own_pilots, powers, num_antennas=num_antennas, gamma=gamma
        )
        if detector is None:
            estimates, converged, precise, _ = likelihood.solve(covariance, own_pilots, num_antennas)
        else:
            estimates = jnp.asarray(detector(covariance, own_pilots), float)
            converged = jnp.array(True)
            precise = likelihood.is_precise(covariance)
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

    gammas = model.draw_gammas(seed, 0, num_antennas=num_antennas, length=length, count=num_trials)
    return loops.map_problems(one, jnp.arange(num_trials), snr, gammas)


def _above(estimates: Array, counted: Array, thresholds: Values) -> Array:
    return ((estimates > jnp.asarray(thresholds)[:, None]) & counted).sum(axis=1, dtype=jnp.int32)

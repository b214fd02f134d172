"""How many APs serve a pilot by default, and estimator 3's compensation. Both follow from the load."""

import functools
import math

import jax
import numpy as np
from scipy import special, stats

from jaxra.backend import compiling
from jaxra.model.network.base import Network
from jaxra.model.network.cellfree.square import ap_gains

_MOST_PILOTS = 8192
_MOST_GAINS = 2**22


def serving_count(network: Network, rate: float) -> int:
    """The mean number of APs whose mean activity reaches the mean over APs, rounded up.

    An activity below 1 counts as 0, so its mean is S Q(N + 1, N / S), for the regularised Gamma function Q.
    """
    strength = _strengths(network, rate)
    antennas = network.given.num_antennas
    activity = strength * special.gammaincc(antennas + 1, antennas / strength)
    return math.ceil((activity >= activity.mean(axis=1, keepdims=True) * (1 - 1e-9)).sum(axis=1).mean())


def compensation(network: Network, rate: float, count: int) -> float:
    """δ = (the mean share A_l / E of a serving AP)^−½, with E = Σ max(A_l − 1, 0)."""
    strength = _strengths(network, rate)
    antennas = network.given.num_antennas
    activity = -np.sort(-strength * np.random.default_rng(0).gamma(antennas, 1 / antennas, strength.shape))
    activity = activity[activity[:, 0] > 1]
    if not activity.size:
        return 1.0
    shares = activity[:, :count] / np.maximum(activity - 1, 0).sum(axis=1, keepdims=True)
    return float(shares.mean(axis=1, where=activity[:, :count] >= 1).mean() ** -0.5)


def _strengths(network: Network, rate: float) -> np.ndarray:
    num_pilots = network.given.num_pilots
    return _sample(network.as_cache_key(), max(rate / num_pilots, 1e-6), num_pilots, compiling.mode())


@functools.lru_cache(maxsize=8)
def _sample(network: Network, load: float, num_pilots: int, mode: compiling.Mode) -> np.ndarray:
    """S_l on used pilots in a block of new UEs at full power, with no retries, [pilots, APs]."""
    sample = network.reference_ues()
    size = _MOST_GAINS // max(network.ap_count, 128)
    rows = np.random.default_rng(0).integers(sample.gain.size, size=size)
    some = jax.tree.map(lambda column: column[rows], sample)
    gains = np.asarray(compiling.call(ap_gains, network.source(), some), float)
    pilots = int(np.clip(size / (load + 1), 16, _MOST_PILOTS))
    counts = stats.poisson.isf((np.arange(pilots) + 0.5) / pilots * -math.expm1(-load), load).astype(int)
    members = np.split(np.arange(counts.sum()) % size, np.cumsum(counts)[:-1])
    return 1 + num_pilots * np.array([gains[each].sum(axis=0) for each in members])

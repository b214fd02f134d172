"""Closed forms, in float64 on the host."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from jaxra.errors import InputError
from jaxra.io.lists import read_degrees
from jaxra.model.channel.radio import gamma_ratio
from jaxra.parameters import check_number


def resolution_bound(contenders: ArrayLike) -> np.ndarray:
    """(1 − 1/n)^(n−1): the chance that exactly one of n UEs repeats, if each does so with chance 1/n.

    No common chance does better, and the limit for large n is 1/e.
    """
    n = np.asarray(contenders, float)
    if not np.all(n >= 1):
        raise InputError(f"contenders must be at least 1, got {n.min():g}")
    return (1 - 1 / n) ** (n - 1)


def irsa_threshold(degrees: str | Mapping[int, float] = "2:0.5,3:0.28,8:0.22") -> float:
    """G*, the UEs per slot below which IRSA loses nobody as the frame grows.

    G* = min over q in (0, 1) of −ln(1 − q) / Λ′(q), for Λ(x) = Σ share_d x^d.

    Examples:
        >>> round(jaxra.theory.irsa_threshold("3:1"), 4)
        0.8185
    """
    shares = read_degrees(degrees)
    if 1 in shares:  # two such UEs in one slot are lost at any load
        return 0.0
    q = np.linspace(1e-9, 1, 200_000, endpoint=False)
    return float(np.min(-np.log1p(-q) / sum(d * share * q ** (d - 1) for d, share in shares.items())))


def sucre_repeat_probability(
    own: ArrayLike,
    total: ArrayLike,
    *,
    num_antennas: int = 100,
    num_pilots: int = 10,
    bias: float = -1.0,
    mean_interference: float = 0.0,
    downlink_interference: float = 0.0,
) -> np.ndarray:
    """The exact chance that a full-power UE repeats under SUCRe, in uncorrelated Rayleigh fading.

    Re z = √(λ1 G) + N(0, λ2 / 2), with G ~ Gamma(M, 1), λ1 = a⁴ / (α + 1) and λ2 = 1 + a² − λ1 plus the
    downlink interference. The UE repeats when |Re z| exceeds a threshold, and G is integrated out.

    Args:
        own: a² = β τp.
        total: α, the true strength on the pilot, with a² and ω in it.
    """
    num_antennas = check_number("num_antennas", num_antennas, 1, whole=True)
    own, total = (np.asarray(values, float)[..., None] for values in (own, total))
    if not np.all((own > 0) & (total >= own)):
        raise InputError("own must be positive, and total at least own")
    largest_estimate = 2 * own * (1 - bias / (num_pilots * np.sqrt(num_antennas))) + mean_interference
    threshold = own * np.sqrt(gamma_ratio(num_antennas) / (np.maximum(largest_estimate, own) + 1))
    lambda1 = own**2 / (total + 1)
    spread = np.sqrt((1 + own - lambda1 + downlink_interference) / 2)
    # The midpoint rule over the quantiles of G stays accurate when the integrand is almost a step.
    mean = np.sqrt(lambda1 * special.gammaincinv(num_antennas, (np.arange(20_000) + 0.5) / 20_000))
    beyond = special.ndtr((mean - threshold) / spread) + special.ndtr((-mean - threshold) / spread)
    return np.where(largest_estimate > own, beyond, 0).mean(axis=-1)

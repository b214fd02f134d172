"""A UE's estimators of α, the total strength on its pilot, from the downlink response z."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.arrays import Number
from jaxra.backend import loops
from jaxra.backend.planar import Complex
from jaxra.model.channel.radio import Radio

_GRID = np.linspace(0, 20, 9)
_HALVINGS = 10


def estimate_total(radio: Radio, z: Complex, own: Array, link: Array, noise: Array) -> Array:
    """α̂ ≥ a², elementwise.

        gamma     α̂ = (Γ(M + ½) / Γ(M))² a² τp β / Re(z)² − 1
        simple    the same with M for the squared ratio
        ml        the α that maximises the likelihood of z

    Args:
        own: a² = ρ β τp.
        link: q τp β.
        noise: the variance of the UE's receiver noise and downlink interference.
    """
    if radio.estimator == "ml":
        return _maximum_likelihood(z / jnp.sqrt(link), own, noise / link, radio.num_antennas)
    factor = radio.gamma_ratio if radio.estimator == "gamma" else radio.num_antennas
    # The floor keeps α̂ and its gradient finite at Re z = 0.
    return jnp.maximum(factor * own / jnp.maximum(z.real**2 / link, 1e-6) - 1, own)


def _maximum_likelihood(z: Complex, own: Array, noise: Array, num_antennas: Number) -> Array:
    """Search t = log((α + 1) / (a² + 1)) ≥ 0 on a grid, and then in halving steps around the best point."""

    def propose(best: Array, move: tuple) -> tuple[Array, Array]:
        relative, step = move
        t = jnp.maximum(relative * best + step, 0)
        return t, _log_likelihood(z, own / (own + 1) * jnp.exp(-t), noise, num_antennas)

    steps = np.outer(_GRID[1] / 2 ** np.arange(1, _HALVINGS + 1), [1, -1]).ravel()
    moves = np.arange(_GRID.size + steps.size) >= _GRID.size, np.append(_GRID, steps).astype(own.dtype)
    return own + (own + 1) * jnp.expm1(loops.best_of(moves, propose, own))


def _log_likelihood(z: Complex, share: Array, noise: Array, num_antennas: Number) -> Array:
    """Up to a constant, for z = √(share · G) + CN(0, 1 − share + noise) with G ~ Gamma(M, 1).

    The integral over x = √G is Laplace's expansion in log x to second order, good to 0.5% at M = 1.
    """
    variance = 1 - share + noise
    root = jnp.sqrt(share)
    a = 1 + share / variance
    b = 2 * z.real * root / variance
    n = 2 * num_antennas
    spread = jnp.sqrt(b * b + 8 * a * n)
    x = jnp.where(b > 0, (spread + b) / (4 * a), 2 * n / (spread + jnp.abs(b)))
    q = 2 * a * x * x
    curvature = q + n
    correction = (5 * (3 * q + n) ** 2 / curvature - 3 * (7 * q + n)) / (24 * curvature**2)
    at_peak = n * jnp.log(x) - x * x - ((z.real - root * x) ** 2 + z.imag**2) / variance
    return at_peak + correction - jnp.log(math.pi * variance * jnp.sqrt(curvature))

"""The cosine and the sine of an angle of known range, where XLA's general ones cost twice as much."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

# Taylor series in x², good to 6e-8 for |x| ≤ π/2.
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(7))
_SINE_OVER_X = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(6))


def cosine_and_sine(angle: Array) -> tuple[Array, Array]:
    """For |angle| ≤ π/2."""
    return _polynomial(_COSINE, angle * angle), angle * _polynomial(_SINE_OVER_X, angle * angle)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    value = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value

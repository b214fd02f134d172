"""Elementary functions for arguments of a known range, where XLA's general ones cost twice as much."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.backend import forms

# Taylor series in x², good to 6e-8 for |x| ≤ π/2.
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(7))
_SINE_OVER_X = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(6))
# log(1 + x) / x to 4e-8, for √½ ≤ 1 + x ≤ √2.
_LOG1P_OVER_X: Any = (
    np.polynomial.Chebyshev.interpolate(lambda x: np.log1p(x) / x, 8, (0.5**0.5 - 1, 2**0.5 - 1))
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)
_ROOT_HALF_BITS = np.float32(0.5**0.5).view(np.int32)


def log(x: Array) -> Array:
    """For positive, finite x that is not subnormal. It has no gradient."""
    if x.dtype != jnp.float32 or not forms.on_cpu():
        return jnp.log(x)
    bits = x.view(jnp.int32)
    exponent = (bits - _ROOT_HALF_BITS) >> 23
    excess = (bits - (exponent << 23)).view(jnp.float32) - 1
    return excess * _polynomial(_LOG1P_OVER_X, excess) + math.log(2) * exponent.astype(jnp.float32)


def cosine_and_sine(angle: Array) -> tuple[Array, Array]:
    """For |angle| ≤ π/2."""
    return _polynomial(_COSINE, angle * angle), angle * _polynomial(_SINE_OVER_X, angle * angle)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    value = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value

"""Trigonometric functions as polynomials, which a CPU computes several times as fast as XLA's own."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

# Taylor series in x², good to 6e-8 for |x| ≤ π/2.
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(7))
_SINE_OVER_X = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(6))
# For |x| ≤ tan(π/8).
_ARCTANGENT_OVER_X = tuple((-1) ** k / (2 * k + 1) for k in range(8))


def cosine_and_sine(angle: Array) -> tuple[Array, Array]:
    """For |angle| ≤ π/2."""
    return _polynomial(_COSINE, angle * angle), angle * _polynomial(_SINE_OVER_X, angle * angle)


def squared_sine(angle: Array) -> Array:
    return cosine_and_sine(angle - math.pi * jnp.round(angle / math.pi))[1] ** 2


def angle_of(x: Array, y: Array) -> Array:
    """The angle of the point (x, y) ≠ 0, from −π to π."""
    slope = jnp.minimum(jnp.abs(x), jnp.abs(y)) / jnp.maximum(jnp.abs(x), jnp.abs(y))
    around = math.tan(math.pi / 8)
    offset = (slope - around) / (1 + slope * around)
    angle = math.pi / 8 + offset * _polynomial(_ARCTANGENT_OVER_X, offset * offset)
    angle = jnp.where(jnp.abs(y) > jnp.abs(x), math.pi / 2 - angle, angle)
    return jnp.copysign(jnp.where(x < 0, math.pi - angle, angle), y)


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    value = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value

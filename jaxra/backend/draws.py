"""Random numbers from Threefry-2x32 with 20 rounds (Salmon et al., SC11), the cipher behind JAX's keys.

`jax.random` runs the rounds in a loop on CPU and keeps one of the two output words. Written out, they
fuse with what follows, and both words are used.

A draw is a function of (seed, label, position). It does not depend on the array's length, so a buffer can
grow without changing any result.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxra.backend.indexing import once

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_SPLIT_LABEL = 0xFFFFFFFF
# Taylor series in x², good to 6e-8 for |x| ≤ π/2.
_COSINE = tuple((-1) ** k / math.factorial(2 * k) for k in range(7))
_SINE_OVER_X = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(6))


class Seed(NamedTuple):
    """The cipher's two key words, uint32."""

    high: Array
    low: Array


def from_key(key: Array) -> Seed:
    """The Seed of a JAX key."""
    data = jax.random.key_data(key)
    if data.shape != (2,):
        data = jax.random.bits(key, (2,), jnp.uint32)
    return Seed(data[0], data[1])


def from_integers(seed: int, *path: int) -> Seed:
    """The Seed of one branch of a user's integer seed, made on the host."""
    return Seed(*np.random.SeedSequence(seed, spawn_key=path).generate_state(2))


def threefry(seed: Seed, x: Array, y: Array) -> tuple[Array, Array]:
    """Encrypt the counter (x, y), elementwise."""
    keys = (seed.high, seed.low, seed.high ^ seed.low ^ np.uint32(0x1BD11BDA))
    x, y = x + keys[0], y + keys[1]
    for index in range(20):
        bits = _ROTATIONS[index % 8]
        x = lax.add(x, y)
        rotated = lax.shift_left(y, np.uint32(bits)) | lax.shift_right_logical(y, np.uint32(32 - bits))
        y = lax.bitwise_xor(rotated, x)
        if index % 4 == 3:
            turn = index // 4 + 1
            x, y = x + keys[turn % 3], y + (keys[(turn + 1) % 3] + np.uint32(turn))
    return x, y


@jax.jit(static_argnames="size", inline=True)
def words(seed: Seed, label: ArrayLike, size: int) -> tuple[Array, Array]:
    """Two independent uint32 arrays of shape [size]. Each use of one seed needs a label of its own."""
    return threefry(seed, lax.iota(jnp.uint32, size), jnp.full(size, label, jnp.uint32))


def stored_words(seed: Seed, label: ArrayLike, size: int) -> tuple[Array, Array]:
    """`words`, computed once. A kernel has one output, so the two words travel as one complex number."""
    pair = once(lax.complex(*(word.view(jnp.float32) for word in words(seed, label, size))))
    return pair.real.view(jnp.uint32), pair.imag.view(jnp.uint32)


def split(seed: Seed, count: int) -> Seed:
    """`count` independent seeds, stacked."""
    return Seed(*words(seed, np.uint32(_SPLIT_LABEL), count))


def to_uniform(word: Array) -> Array:
    """Uniform on the open interval (0, 1), from the top 23 bits."""
    return ((word >> 9).astype(jnp.int32).astype(float) + 0.5) * 2.0**-23


def to_exponential(word: Array) -> Array:
    """Exponential with mean 1. It takes 31 bits, so that the tail reaches 22."""
    return -jnp.log(((word >> 1).astype(jnp.int32).astype(float) + 0.5) * 2.0**-31)


def to_phasor(word: Array, length: ArrayLike = 1.0) -> Array:
    """length · e^{jθ} with θ uniform. XLA's sine costs more than the cipher, hence the polynomials."""
    angle = (to_uniform(word) - 0.5) * math.pi
    cosine, sine = _polynomial(_COSINE, angle * angle), angle * _polynomial(_SINE_OVER_X, angle * angle)
    return lax.complex(length * jnp.where(word & 1, cosine, -cosine), length * sine)


def uniform(seed: Seed, label: ArrayLike, size: int) -> Array:
    """Uniform on (0, 1), [size]."""
    return once(to_uniform(words(seed, label, size)[0]))


def complex_normal(seed: Seed, label: ArrayLike, size: int) -> Array:
    """CN(0, 1) by Box and Muller's method, [size]. Its two parts are independent N(0, ½)."""
    radius, angle = words(seed, label, size)
    return once(to_phasor(angle, jnp.sqrt(to_exponential(radius))))


def gamma(seed: Seed, first_label: int, shape: Array, size: int) -> Array:
    """Gamma(shape, 1) for shape ≥ 1 by Marsaglia and Tsang's rejection method, [size].

    It is exact at shape 1 too. It uses the labels from `first_label` upward, two for each pair of proposals.
    """
    d = shape - 1 / 3

    def propose(state: tuple[Array, Array]) -> tuple[Array, Array]:
        label, value = state
        normals = math.sqrt(2) * complex_normal(seed, label, size)
        for x, word in zip((normals.real, normals.imag), stored_words(seed, label + 1, size), strict=True):
            y = x * lax.rsqrt(9 * d)
            # x²/2 + d − d v + d log v for v = (1 + y)³, with the terms of size d cancelled by hand.
            log_chance = x * x / 2 + d * (3 * jnp.log1p(y) - y * (3 + y * (3 + y)))
            accepted = (y > -1) & (-to_exponential(word) < log_chance)
            value = jnp.where((value == 0) & accepted, d * (1 + y) ** 3, value)
        return label + 2, value

    start = (jnp.uint32(first_label), jnp.zeros(size))
    return lax.while_loop(lambda state: jnp.any(state[1] == 0), propose, start)[1]


def _polynomial(coefficients: tuple[float, ...], x: Array) -> Array:
    value = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value

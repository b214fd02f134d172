"""Random numbers from Threefry-2x32 with 20 rounds (Salmon et al., SC11), the cipher behind JAX's keys.

`jax.random` runs the rounds in a loop on CPU and keeps one of the two output words. Written out, they
fuse with what follows, and both words are used.

A draw is a function of (seed, label, owner). The owners are 0 to n − 1, or a list of numbers such as the UEs'
rows, so neither the size of a buffer nor the order within it changes any draw.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxra.arrays import Number, Values
from jaxra.backend import elementary, loops
from jaxra.backend.indexing import bin_of
from jaxra.backend.packing import both_once, in_each_lane, once
from jaxra.backend.planar import Complex

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_BELOW_ONE = 1 - 2.0**-24


Owners = int | Array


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
    x = x + keys[0]
    y = y + keys[1]
    for index in range(20):
        bits = _ROTATIONS[index % 8]
        x = lax.add(x, y)
        rotated = lax.shift_left(y, np.uint32(bits)) | lax.shift_right_logical(y, np.uint32(32 - bits))
        y = lax.bitwise_xor(rotated, x)
        if index % 4 == 3:
            turn = index // 4 + 1
            x = x + keys[turn % 3]
            y = y + (keys[(turn + 1) % 3] + np.uint32(turn))
    return x, y


_shared_threefry = jax.jit(threefry)  # traced and lowered once for each shape


def words(seed: Seed, label: ArrayLike, owners: Owners) -> tuple[Array, Array]:
    """Two independent uint32 for each owner. Each use of one seed needs a label of its own."""
    counter = lax.iota(jnp.uint32, owners) if isinstance(owners, int) else owners.astype(jnp.uint32)
    lanes = math.prod(counter.shape[-1:])
    seed = Seed(*(in_each_lane(word, lanes) for word in seed))
    return _shared_threefry(seed, counter, jnp.full(counter.shape, label, jnp.uint32))


def branch(seed: Seed, index: ArrayLike) -> Seed:
    """An independent seed for each index from 0. To the cipher, neighbouring keys are as good as any."""
    return Seed(seed.high, seed.low + jnp.asarray(index).astype(jnp.uint32) + np.uint32(1))


def sibling(seed: Seed, index: ArrayLike = 0) -> Seed:
    """An independent seed for each index that is no branch, for a user of many labels."""
    return Seed(seed.high + jnp.asarray(index).astype(jnp.uint32) + np.uint32(1), seed.low)


def to_uniform(word: Array) -> Array:
    """Uniform on the open interval (0, 1), from the top 23 bits."""
    return ((word >> 9).astype(jnp.int32).astype(float) + 0.5) * 2.0**-23


def to_fine_uniform(word: Array) -> Array:
    """Uniform on (0, 1), with steps of 2⁻³¹ near 0, for the sake of tails."""
    return jnp.minimum(((word >> 1).astype(jnp.int32).astype(float) + 0.5) * 2.0**-31, _BELOW_ONE)


def to_exponential(word: Array) -> Array:
    """Exponential with mean 1. Its tail reaches 22."""
    return -jnp.log(to_fine_uniform(word))


def to_phasor(word: Array) -> Complex:
    """e^{jθ} with θ uniform."""
    cosine, sine = elementary.cosine_and_sine((to_uniform(word) - 0.5) * math.pi)
    return Complex(jnp.where(word & 1, cosine, -cosine), sine)


def uniform(seed: Seed, label: ArrayLike, owners: Owners) -> Array:
    """Uniform on (0, 1)."""
    return once(to_uniform(words(seed, label, owners)[0]))


def two_uniforms(seed: Seed, label: ArrayLike, owners: Owners) -> tuple[Array, Array]:
    first, second = words(seed, label, owners)
    return both_once(to_uniform(first), to_uniform(second))


def choice_and_two_uniforms(
    seed: Seed, label: int, owners: Owners, choices: int
) -> tuple[Array, Array, Array]:
    """An integer below `choices`, a fine uniform and a uniform, for the price of one draw.

    The first two read one word's remainder and its magnitude, which are independent to `choices` / 2³².
    """
    first, second = both_once(*words(seed, label, owners))
    return (first % np.uint32(choices)).astype(jnp.int32), to_fine_uniform(first), to_uniform(second)


def index_below(seed: Seed, label: int, owners: Owners, limit: int) -> Array:
    """A uniform integer below `limit`, from 64 bits. One word would favour some rows of a long table."""
    high, low = words(seed, label, owners)
    factor = jnp.full_like(high, limit)
    carry = high * factor + lax.mulhi(low, factor) < high * factor
    return (lax.mulhi(high, factor) + carry).astype(jnp.int32)


def weight_edges(weights: np.ndarray) -> np.ndarray:
    """Where each weight but the last ends, on the scale of a uint32."""
    return np.minimum(np.cumsum(weights)[:-1] / np.sum(weights) * 2.0**32, 2**32 - 1).astype(np.uint32)


def weighted_index(seed: Seed, label: ArrayLike, owners: Owners, edges: Array) -> Array:
    """An index with the chances that `weight_edges` was given, to 2⁻³²."""
    return bin_of(jnp.maximum(words(seed, label, owners)[0], 1), edges)


def complex_normal(seed: Seed, label: ArrayLike, owners: Owners) -> Complex:
    """CN(0, 1) by Box and Muller's method. Its two parts are independent N(0, ½)."""
    radius, angle = both_once(*words(seed, label, owners))  # two short kernels outrun one long one
    z = jnp.sqrt(to_exponential(radius)) * to_phasor(angle)
    return Complex(*both_once(z.real, z.imag))


def two_complex_normals(seed: Seed, label: int, owners: Owners) -> tuple[Complex, Complex]:
    """Two CN(0, 1), on two labels. The real parts share a draw, so the other costs nothing unless read."""
    real = complex_normal(seed, label, owners)
    imaginary = complex_normal(seed, label + 1, owners)
    return Complex(real.real, imaginary.real), Complex(real.imag, imaginary.imag)


def complex_normals_by_parts(seed: Seed, label: int, size: int) -> Complex:
    """CN(0, 1) on two labels, [size]. Each part costs half a draw, and nothing unless it is read."""
    halves = two_complex_normals(seed, label, (size + 1) // 2)
    return jax.tree.map(lambda *parts: jnp.concatenate(parts)[:size], *halves)


def normals(seed: Seed, label: ArrayLike, count: int, size: int) -> list[Array]:
    """An even `count` of N(0, 1) arrays, [size] each."""
    z = math.sqrt(2) * complex_normal(seed, label, count // 2 * size)
    return [row for part in (z.real, z.imag) for row in part.reshape(-1, size)]


def normal_rows(seed: Seed, owners: Owners, width: int) -> Array:
    """N(0, 1), [owners, width]. It uses the labels below `width`."""
    owners = lax.iota(jnp.uint32, owners) if isinstance(owners, int) else owners
    pairs = (width + 1) // 2
    labels = jnp.tile(lax.iota(jnp.uint32, pairs), owners.size)
    z = math.sqrt(2) * complex_normal(seed, labels, jnp.repeat(owners, pairs))
    return jnp.concatenate([z.real.reshape(-1, pairs), z.imag.reshape(-1, pairs)], axis=1)[:, :width]


def normal_columns(seed: Seed, owners: Array, height: int) -> Array:
    """The transpose of `normal_rows`, [height, owners], in whose long rows a CPU's vectors are full."""
    shape = ((height + 1) // 2, owners.size)
    labels = lax.broadcasted_iota(jnp.uint32, shape, 0)
    z = math.sqrt(2) * complex_normal(seed, labels, jnp.broadcast_to(owners, shape))
    return once(jnp.concatenate([z.real, z.imag])[:height])


def gamma(seed: Seed, first_label: int, shape: Number, size: int) -> Array:
    """Gamma(shape, 1) for shape ≥ 1 by Marsaglia and Tsang's rejection method, [size].

    It is exact at shape 1 too. It uses the labels from `first_label` upward, two for each round.
    """
    d = shape - 1 / 3
    count = size + size % 2

    def propose(label: Array, count: int) -> Array:
        """One proposal for each variate, and 0 where it is refused."""
        x = jnp.concatenate(normals(seed, label, 2, count // 2))
        test = to_exponential(jnp.concatenate(both_once(*words(seed, label + 1, count // 2))))
        y = jnp.maximum(x * lax.rsqrt(9 * d), -1)
        # x²/2 + d − d v + d log v for v = (1 + y)³, with the terms of size d cancelled by hand.
        log_chance = x * x / 2 + d * (3 * jnp.log1p(y) - y * (3 + y * (3 + y)))
        return jnp.where(-test < log_chance, d * (1 + y) ** 3, 0)

    return loops.without_zeros(lambda round, count: propose(first_label + 2 * round, count), count)[:size]


def geometric(uniform: Array, log_miss: Number) -> Array:
    """The misses before the first hit, for a miss with the chance e^log_miss."""
    return once((jnp.log(uniform) * (1 / in_each_lane(log_miss, uniform.size))).astype(jnp.int32))


def binomial(uniform: Array, count: Values, chance: Number, width: int) -> Array:
    """The Binomial(count, chance) whose upper tail is `uniform`. It never falls as `count` rises.

    Args:
        count: broadcasts against `uniform`.
        width: the values around the mean that are considered, a power of 2 from `binomial_width`.
    """
    count = jnp.asarray(count, float)[..., None]
    first = jnp.maximum(jnp.floor(count * chance) - width // 2, 0)
    k = first + jnp.arange(width - 1, dtype=float)
    odds = jnp.clip(chance, 1e-35) / jnp.clip(1 - chance, 1e-15)
    log_ratios = jnp.where(k < count, jnp.log(jnp.maximum(count - k, 1) / (k + 1) * odds), -1e4)
    log_chances = jnp.concatenate([jnp.zeros_like(first), jnp.cumsum(log_ratios, axis=-1)], axis=-1)
    weights = jnp.exp(log_chances - log_chances.max(axis=-1, keepdims=True))
    tails = lax.cumsum(weights, weights.ndim - 1, reverse=True)
    return first[..., 0].astype(jnp.int32) + bin_of(-uniform, once(-tails[..., 1:] / tails[..., :1]))


def binomial_width(mean: float) -> int:
    """The counts that `binomial` considers: seven standard deviations on each side, rounded up."""
    return 128 * 4 ** max(0, math.ceil(math.log((14 * math.sqrt(mean) + 16) / 128, 4)))

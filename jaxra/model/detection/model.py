"""One block: Y = Σ √g_n a_n h_nᵀ + Z, and S = Y Yᴴ / M, whose mean is Σ(g) = I + Σ g_n a_n a_nᴴ."""

import jax.numpy as jnp
from jax import Array, lax

from jaxra.arrays import Number
from jaxra.backend import draws
from jaxra.backend.indexing import stored
from jaxra.backend.linear import Columns, adjoint, product, root_and_inverse
from jaxra.backend.packing import both_once
from jaxra.errors import InputError
from jaxra.model.channel.vectors import complex_noise

MAX_PILOT_LENGTH = 512
MAX_SYMBOLS = 2**22
"""Of all pilots together. One trial then takes about 200 MB, and seconds."""
_WORD_BITS = 32
TOLERATED_ROUNDING = 0.25
"""Of the thermal noise, as `rounding_noise` bounds it. The usual error is far below that bound."""
_ROUNDING_STEPS = 2


def check_size(num_pilots: int, pilot_length: int) -> None:
    if pilot_length > MAX_PILOT_LENGTH or num_pilots * pilot_length > MAX_SYMBOLS:
        raise InputError(
            f"pilot_length may be at most {MAX_PILOT_LENGTH}, and num_pilots × pilot_length {MAX_SYMBOLS}; "
            f"got {num_pilots} × {pilot_length}"
        )


def bytes_per_trial(num_pilots: int, pilot_length: int) -> int:
    """A few real copies of the pilots, and of an L × L matrix."""
    return 48 * pilot_length * (num_pilots + 4 * pilot_length)


def draw_pilots(seed: draws.Seed, *, num_pilots: int, length: int) -> Array:
    """Independent symbols (±1 ± j) / √2, [L, N]."""
    size = length * num_pilots
    bit = lax.iota(jnp.uint32, _WORD_BITS)[:, None]
    real, imag = (
        stored(jnp.where(words >> bit & 1, 0.5**0.5, -(0.5**0.5))).reshape(-1)[:size]
        for words in both_once(*draws.words(seed, 0, -(-size // _WORD_BITS)))
    )
    return lax.complex(real, imag).reshape(length, num_pilots)


def covariance_root(pilots: Columns, powers: Array) -> tuple[Array, Array]:
    """The lower triangular C with C Cᴴ = Σ(g), and C⁻¹."""
    gram = pilots.weighted_gram(powers)
    # The noise keeps Σ positive. It is raised only where rounding might not, and such a block is reported.
    noise = 1 + jnp.maximum(rounding_noise(gram) - TOLERATED_ROUNDING, 0)
    return root_and_inverse(gram + noise * jnp.eye(len(gram)))


def rounding_noise(covariance: Array) -> Array:
    """What rounding may add to or take from an eigenvalue, over the thermal noise."""
    return _ROUNDING_STEPS * jnp.finfo(covariance.dtype).eps * jnp.trace(covariance).real


def draw_covariance(
    seed: draws.Seed, pilots: Array, powers: Array, *, num_antennas: Number, gamma: Array
) -> Array:
    """S under Rayleigh fading, [L, L]. It is Wishart, so its cost does not grow with M.

    S = C X Xᴴ Cᴴ / M. For M < L, X is M columns of CN(0, 1). Otherwise it is Bartlett's triangle, with
    Gamma(M − i, 1) as the square of its i-th diagonal entry.

    Args:
        gamma: independent Gamma(max(M − L + 1, 1), 1), [L].
    """
    length = len(pilots)
    z = complex_noise(seed, length, length)
    x = jnp.where(
        num_antennas >= length, bartlett_triangle(z, gamma), z * (jnp.arange(length) < num_antennas)
    )
    y = product(covariance_root(Columns.of(pilots), powers)[0], x)
    return product(y, adjoint(y)) / num_antennas


def bartlett_triangle(z: Array, gamma: Array) -> Array:
    """The lower triangular factor of a Wishart matrix, from CN(0, 1) [L, L] and Gamma(M − L + 1) [L]."""
    unused = jnp.triu(z.real**2 + z.imag**2, 1)  # row i has L − 1 − i exponentials
    return jnp.tril(z, -1) + jnp.diag(jnp.sqrt(gamma + unused.sum(axis=1)))


def draw_gammas(seed: draws.Seed, label: int, *, num_antennas: Number, length: int, count: int) -> Array:
    """For `count` calls of `draw_covariance`, [count, L]."""
    return draws.gamma(seed, label, jnp.maximum(num_antennas - length + 1.0, 1.0), count * length).reshape(
        count, length
    )

"""Whole channel vectors, for a receiver that needs every antenna at once."""

import jax.numpy as jnp
from jax import Array, lax

from jaxra.backend import draws
from jaxra.model.channel.radio import Radio


def complex_noise(seed: draws.Seed, owners: draws.Owners, width: int) -> Array:
    """CN(0, 1), [owners, width]."""
    owners = lax.iota(jnp.uint32, owners) if isinstance(owners, int) else owners
    labels = jnp.tile(lax.iota(jnp.uint32, width), owners.size)
    z = draws.complex_normal(seed, labels, jnp.repeat(owners, width))
    return lax.complex(z.real, z.imag).reshape(-1, width)


def channel_vectors(
    radio: Radio, seed: draws.Seed, *, owners: Array, direction: Array | None, width: int
) -> Array:
    """h of unit variance, by the recursions of `antenna.receive`, [owners, width].

    Args:
        direction: e^{jθ} for each owner. Rayleigh fading reads none.
    """
    if radio.channel == "rayleigh":
        return complex_noise(seed, owners, width)
    assert direction is not None
    antenna = jnp.arange(width)
    if radio.channel in ("los", "rician"):
        direct = jnp.exp(-1j * jnp.pi * direction.imag[:, None] * antenna)
        if radio.channel == "los":
            return direct
        share = radio.line_of_sight_share
        return jnp.sqrt(share) * direct + jnp.sqrt(1 - share) * complex_noise(seed, owners, width)
    h = complex_noise(seed, owners, width) * jnp.where(antenna == 0, 1, jnp.sqrt(1 - radio.correlation**2))
    factor = radio.correlation * direction.conj()[:, None]
    for power in range((width - 1).bit_length()):  # each round doubles how far back the recursion reaches
        h = h + factor * jnp.pad(h[:, : -(2**power)], ((0, 0), (2**power, 0)))
        factor = factor * factor
    return h

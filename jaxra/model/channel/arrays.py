"""Step 1 at several arrays that all hear every sender: APs, or BSs that share their pilots.

Values have a last axis for the arrays, and the noise at each is 1.
"""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxra.backend import draws
from jaxra.backend.indexing import hand_out, sum_by
from jaxra.backend.planar import Complex
from jaxra.model.channel import antenna
from jaxra.model.channel.link import Reception, Sending, Uplink
from jaxra.model.channel.radio import Radio

_ANGLE_SEED = draws.from_integers(0)


def sent_energy(radio: Radio, sent: Sending) -> Array:
    """ρ τp, and 0 in an empty slot, [senders, 1]."""
    return jnp.where(sent.active, sent.power * radio.num_pilots, 0)[:, None]


def activity(radio: Radio, sent: Sending, gains: Array, *, pilot: Array) -> tuple[Array, Array]:
    """S = 1 + Σ ρ τp β, and ‖y‖² / M = S G / M, [pilots, arrays] each."""
    gamma = sent.gamma.reshape(-1, gains.shape[1])
    strength = 1 + sum_by(pilot, sent_energy(radio, sent) * gains, len(gamma))
    return strength, strength * gamma / radio.num_antennas


def projections(
    radio: Radio, sent: Sending, gains: Array, *, pilot: Array, strength: Array, energy: Array
) -> Complex:
    """hᴴ y / ‖y‖ by the law of `reduced.receive`, [senders, arrays], given what `activity` returned."""
    a = jnp.sqrt(sent_energy(radio, sent) * gains)

    def part(first_seed: int, norm: Array | float) -> Array:
        w, w0 = (
            draws.normal_rows(draws.sibling(sent.seed, first_seed + index), owners, gains.shape[1]) / 2**0.5
            for index, owners in enumerate((sent.owners, len(strength)))
        )
        m = w0 + sum_by(pilot, a * w, len(strength))
        return a * hand_out((norm - m) / strength, pilot) + w

    return Complex(part(0, jnp.sqrt(radio.num_antennas * energy)), part(2, 0.0))


def by_antenna(
    radio: Radio, sent: Sending, gains: Array, *, pilot: Array, directions: Array | None = None
) -> Reception:
    """`antenna.receive` at each array. Only Rayleigh fading needs no `directions`, [senders, arrays]."""
    num_arrays = gains.shape[1]

    def at_array(index: Array, amplitude: Array, direction: Array | None) -> Reception:
        uplink = Uplink(
            pilot,
            amplitude,
            cast(Array, direction),
            noise=jnp.ones(sent.gamma.size // num_arrays),
            lasting=None if sent.lasting is None else draws.sibling(sent.lasting, index),
        )
        return antenna.receive(uplink, radio, draws.sibling(sent.seed, index), sent.owners)

    amplitudes = jnp.sqrt(sent_energy(radio, sent) * gains)
    return jax.vmap(at_array, (0, 1, 1), 1)(jnp.arange(num_arrays), amplitudes, directions)


def directions(own: Array | None, *, is_own: Array) -> Array | None:
    """e^{jθ} at each array, [senders, arrays]. At the others a UE's angle is random, and stays the same."""
    if own is None:
        return None
    tag = own.real.astype(jnp.float32).view(jnp.uint32) + 3 * own.imag.astype(jnp.float32).view(jnp.uint32)
    num_arrays = is_own.shape[1]
    labels = jnp.tile(jnp.arange(num_arrays), tag.size)
    turns = draws.uniform(_ANGLE_SEED, labels, jnp.repeat(tag, num_arrays)).reshape(is_own.shape)
    return jnp.where(is_own, own[:, None], jnp.exp(2j * jnp.pi * turns))

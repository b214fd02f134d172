"""Step 1 antenna by antenna, as the papers write it, and at several arrays that all hear every sender.

Those are APs, or BSs that share their pilots. Values then have a last axis for the arrays, and the noise at
each is 1.
"""

from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxra.backend import draws, loops
from jaxra.backend.indexing import hand_out, sum_by, sums_by
from jaxra.backend.planar import Complex
from jaxra.model.channel.link import Reception, Sending, Uplink
from jaxra.model.channel.radio import Radio

_ANGLE_SEED = draws.from_integers(0)


def receive(uplink: Uplink, radio: Radio, seed: draws.Seed, owners: draws.Owners) -> Reception:
    """Form y = Σ a_k h_k + CN(0, (1 + ω) I) for every pilot and antenna, and project on it.

    These channels are first-order recursions along the array, so they need no matrix root:

        rayleigh      h_m = w_m
        correlated    h_m = r e^{−jθ} h_{m−1} + √(1 − r²) w_m,  h_0 = w_0
        los           h_m = e^{−jπ sin θ} h_{m−1},  h_0 = 1

    Under `rician` the channel is √(K / (K + 1)) times that of `los`, plus √(1 / (K + 1)) w_m.
    """
    pilot = uplink.pilot
    a = uplink.amplitude
    num_pilots = uplink.noise.size
    has_line_of_sight = radio.channel in ("los", "rician")
    factor = None
    if radio.channel == "correlated":
        factor = radio.correlation * Complex.of(uplink.direction).conj()
    elif has_line_of_sight:
        factor = Complex(jnp.cos(jnp.pi * uplink.direction.imag), -jnp.sin(jnp.pi * uplink.direction.imag))

    def scattered(m: Array) -> Complex:
        if uplink.lasting is None:
            return draws.complex_normal(seed, 2 * m, owners)
        return draws.complex_normal(uplink.lasting, m, jnp.zeros(a.size, jnp.uint32))

    def innovation(m: Array) -> Complex:
        if has_line_of_sight:
            return Complex(jnp.ones_like(a), jnp.zeros_like(a)) * (m == 0)
        w = scattered(m)
        return w if factor is None else jnp.where(m == 0, 1, jnp.sqrt(1 - radio.correlation**2)) * w

    def at_antenna(m: Array, h: Complex) -> tuple[Complex, Array]:
        if radio.channel == "rician":
            share = radio.line_of_sight_share
            h = jnp.sqrt(share) * h + jnp.sqrt(1 - share) * scattered(m)
        noise = jnp.sqrt(uplink.noise) * draws.complex_normal(seed, 2 * m + 1, num_pilots)
        y = sums_by(pilot, a * h, num_pilots) + noise
        return h.conj() * hand_out(y, pilot), y.squared_abs()

    assert radio.antenna_axis is not None
    inner, squared_norm = loops.sum_along_recursion(factor, innovation, at_antenna, radio.antenna_axis)
    return Reception(inner * hand_out(lax.rsqrt(squared_norm), pilot), squared_norm / radio.num_antennas)


def complex_noise(seed: draws.Seed, owners: draws.Owners, width: int) -> Array:
    """CN(0, 1), [owners, width]."""
    owners = lax.iota(jnp.uint32, owners) if isinstance(owners, int) else owners
    labels = jnp.tile(lax.iota(jnp.uint32, width), owners.size)
    z = draws.complex_normal(seed, labels, jnp.repeat(owners, width))
    return lax.complex(z.real, z.imag).reshape(-1, width)


def channel_vectors(
    radio: Radio, seed: draws.Seed, *, owners: Array, direction: Array | None, width: int
) -> Array:
    """h of unit variance, by the recursions of `receive`, [owners, width].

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
    """hᴴ y / ‖y‖ by the law of `station.receive`, [senders, arrays], given what `activity` returned."""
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
    """`receive` at each array. Only Rayleigh fading needs no `directions`, [senders, arrays]."""
    num_arrays = gains.shape[1]

    def at_array(index: Array, amplitude: Array, direction: Array | None) -> Reception:
        uplink = Uplink(
            pilot,
            amplitude,
            cast(Array, direction),
            noise=jnp.ones(sent.gamma.size // num_arrays),
            lasting=None if sent.lasting is None else draws.sibling(sent.lasting, index),
        )
        return receive(uplink, radio, draws.sibling(sent.seed, index), sent.owners)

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

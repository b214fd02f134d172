"""The received tensor y, antenna by antenna, as the papers write it."""

import jax.numpy as jnp
from jax import Array, lax

from jaxra.backend import draws, loops
from jaxra.backend.indexing import hand_out, sums_by
from jaxra.backend.planar import Complex
from jaxra.model.channel.link import Reception, Uplink
from jaxra.model.channel.radio import Radio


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
            h = jnp.sqrt(radio.line_of_sight_share) * h + jnp.sqrt(1 - radio.line_of_sight_share) * scattered(
                m
            )
        noise = jnp.sqrt(uplink.noise) * draws.complex_normal(seed, 2 * m + 1, num_pilots)
        y = sums_by(pilot, a * h, num_pilots) + noise
        return h.conj() * hand_out(y, pilot), y.squared_abs()

    assert radio.antenna_axis is not None
    inner, squared_norm = loops.sum_along_recursion(factor, innovation, at_antenna, radio.antenna_axis)
    return Reception(inner * hand_out(lax.rsqrt(squared_norm), pilot), squared_norm / radio.num_antennas)

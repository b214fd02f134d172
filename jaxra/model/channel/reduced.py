"""The exact joint law of the projections under uncorrelated Rayleigh fading, without the antenna axis."""

import jax.numpy as jnp
from jax import Array, lax

from jaxra.backend.indexing import once, sum_by, take
from jaxra.model.channel.link import Reception, Uplink


def receive(uplink: Uplink, num_antennas: Array, w: Array, w0: Array, gamma: Array) -> Reception:
    """Condition the channels on y, then project them on y / ‖y‖.

    With S = Σ a_k² + 1 + ω and m = √(1 + ω) w0 + Σ a_k w_k,

        ‖y‖² = S G,        h_kᴴ y / ‖y‖ = a_k (√(G / S) − m / S) + w_k.

    The term m / S couples the UEs on a pilot. The law is exact for every M ≥ 1.

    Args:
        w: CN(0, 1), [senders].
        w0: CN(0, 1), [pilots].
        gamma: G ~ Gamma(M, 1), [pilots].
    """
    pilot, a, size = uplink.pilot, uplink.amplitude, uplink.noise.size
    # One complex scatter makes both sums for the price of one.
    sums = sum_by(pilot, lax.complex(a * a, a * w.real), size)
    total, spread = sums.real + uplink.noise, jnp.sqrt(uplink.noise)
    real = jnp.sqrt(gamma / total) - (sums.imag + spread * w0.real) / total
    # The compiler drops the imaginary part unless the estimator reads it.
    imaginary = -(sum_by(pilot, a * w.imag, size) + spread * w0.imag) / total
    projection = lax.complex(a * take(once(real), pilot) + w.real, a * take(once(imaginary), pilot) + w.imag)
    return Reception(projection, total * gamma / num_antennas)

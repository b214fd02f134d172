"""The exact joint law of the projections under uncorrelated Rayleigh fading, without the antenna axis."""

import jax.numpy as jnp

from jaxra.arrays import Number, PilotFloats
from jaxra.backend.indexing import hand_out, sums_by
from jaxra.backend.planar import Complex
from jaxra.model.channel.link import Reception, Uplink


def receive(uplink: Uplink, num_antennas: Number, w: Complex, w0: Complex, gamma: PilotFloats) -> Reception:
    """Condition the channels on y, then project them on y / ‖y‖.

    With S = Σ a_k² + 1 + ω and m = √(1 + ω) w0 + Σ a_k w_k,

        ‖y‖² = S G,        h_kᴴ y / ‖y‖ = a_k (√(G / S) − m / S) + w_k.

    The term m / S couples the UEs on a pilot. The law is exact for every M ≥ 1.

    Args:
        w: CN(0, 1), [senders].
        w0: CN(0, 1), [pilots].
        gamma: G ~ Gamma(M, 1), [pilots].
    """
    pilot = uplink.pilot
    a = uplink.amplitude
    strength, mixture = sums_by(pilot, (a * a, a * w), uplink.noise.size)
    total = strength + uplink.noise
    m = mixture + jnp.sqrt(uplink.noise) * w0
    projection = a * hand_out(jnp.sqrt(gamma / total) - m / total, pilot) + w
    return Reception(projection, total * gamma / num_antennas)

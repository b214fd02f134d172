"""The SINR of a block's own Rayleigh fading, with no antenna axis.

Draw G_t ~ Gamma(array gain), and w_k, w_0t ~ CN(0, 1). For UE k on pilot t, with the floor F = 1 + ω,

    S_t = F + τp Σ p_j,        m_t = √F w_0t + Σ √(τp p_j) w_j,
    A_k = |√p_k w_k + √τp p_k (√(G_t / S_t) − m_t / S_t)|²,
    SINR_k = A_k / (F + Σ_{j≠k} A_j + what the other pilots leak).

The array gain is M under maximum ratio, and M − τp + 1 under zero forcing. A_k has its exact law, and the
leaks are the means of `mean_sinr`. Under shared pilots F is 1, and the sums cover all cells.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxra.arrays import Number, PilotFloats, TrialFloats
from jaxra.backend import draws
from jaxra.backend.indexing import hand_out, stored, sum_by, sums_by
from jaxra.backend.packing import pair, unpair
from jaxra.backend.planar import Complex
from jaxra.model.receivers.base import Air, SeedUse
from jaxra.model.receivers.contamination import Foreign
from jaxra.model.receivers.mean_sinr import MeanSinr, PilotSums

_FIRST_GAMMA_LABEL = 2


class Fading(NamedTuple):
    """One block in every cell. It stays the same over the rounds of decoding."""

    pilot: Array
    """Of each copy, flat."""
    w: Complex
    w0: Complex
    gamma: PilotFloats
    floor: TrialFloats
    """F."""
    foreign: Foreign | None

    @classmethod
    def draw(
        cls, air: Air, *, pilot: Array, floor: TrialFloats, array_gain: Number, foreign: Foreign | None = None
    ) -> "Fading":
        """The fading of copies on these pilots, [copies, senders]."""
        seed = air.seed(SeedUse.FADING)
        num_pilots = floor.size * air.radio.num_pilots
        return cls(
            pilot=pilot.reshape(-1),
            w=draws.complex_normal(seed, 0, air.owners(len(pilot))),
            w0=draws.complex_normal(seed, 1, num_pilots),
            gamma=draws.gamma(seed, _FIRST_GAMMA_LABEL, array_gain, num_pilots),
            floor=floor,
            foreign=foreign,
        )

    def sinr(self, power: Array, mean: MeanSinr) -> Array:
        """Of each copy. One that is silent has a power of 0."""
        pilots = mean.num_pilots
        floor = jnp.repeat(self.floor, pilots)
        foreign = self.foreign
        sums = PilotSums.of(power, pilot=self.pilot, size=floor.size).beside(foreign and foreign.sums)
        own = jnp.sqrt(power) * self.w
        strength = floor + pilots * sums.power
        m = self._mixture(pilots) + pilots**0.5 * sums_by(self.pilot, own, floor.size)
        shared = pilots**0.5 * (jnp.sqrt(self.gamma / strength) - m / strength)
        signal = stored(
            (
                own + power * Complex(*unpair(hand_out(pair(shared.real, shared.imag), self.pilot)))
            ).squared_abs()
        )

        leak = mean.leak(sums, floor).reshape(-1, pilots)
        from_others = jnp.maximum(leak.sum(axis=1, keepdims=True) - leak, 0).reshape(-1)
        from_others += 0 if foreign is None else foreign.signal(shared)
        both = pair(floor + from_others, sum_by(self.pilot, signal, floor.size))
        noise, on_pilot = unpair(hand_out(both, self.pilot))
        return signal / (noise + jnp.maximum(on_pilot - signal, 0))

    def lone_sinr(self, power: Array, num_pilots: int) -> Array:
        """The SINR of each copy under maximum ratio, if nobody else in its cell sent."""
        floor = jnp.repeat(self.floor, num_pilots)
        foreign = self.foreign
        by_pilot = floor if foreign is None else floor + num_pilots * foreign.sums.power
        strength = hand_out(by_pilot, self.pilot) + num_pilots * power
        m = hand_out(self._mixture(num_pilots), self.pilot) + jnp.sqrt(num_pilots * power) * self.w
        shared = num_pilots**0.5 * (jnp.sqrt(hand_out(self.gamma, self.pilot) / strength) - m / strength)
        signal = (jnp.sqrt(power) * self.w + power * shared).squared_abs()
        if foreign is None:
            return signal / hand_out(floor, self.pilot)
        leak = foreign.sums.power.reshape(-1, num_pilots)
        from_others = jnp.maximum(leak.sum(axis=1, keepdims=True) - leak, 0).reshape(-1)
        return signal / (
            hand_out(floor + from_others, self.pilot) + hand_out(foreign, self.pilot).signal(shared)
        )

    def _mixture(self, num_pilots: int) -> Complex:
        """The part of each m_t that does not come from the cell's own UEs."""
        noise = jnp.sqrt(jnp.repeat(self.floor, num_pilots)) * self.w0
        return noise if self.foreign is None else noise + num_pilots**0.5 * self.foreign.mixture


def lone_sinr_by_array(air: Air, snr: Array) -> Array:
    """What each of several arrays gets from a UE that is alone, for its p = ρ β there, [senders, arrays].

    With nobody else and F = 1, the module's A_k is p |√(τp p G) + w|² / (1 + τp p).
    """
    radio = air.radio
    seed = air.seed(SeedUse.FADING)
    num_senders, num_arrays = snr.shape
    num_pilots = air.sent.floor.size * radio.num_pilots
    gamma = draws.gamma(seed, num_arrays, radio.num_antennas, num_pilots * num_arrays)
    gamma = hand_out(gamma.reshape(num_pilots, num_arrays), air.sent.pilot).reshape(-1)
    w = draws.complex_normal(
        seed, jnp.tile(jnp.arange(num_arrays), num_senders), jnp.repeat(air.owners(1), num_arrays)
    )
    power = snr.reshape(-1)
    signal = (jnp.sqrt(radio.num_pilots * power * gamma) + w.real) ** 2 + w.imag**2
    return (power * signal / (1 + radio.num_pilots * power)).reshape(snr.shape)

"""The mean SINR under Rayleigh fading, by the use-and-then-forget bound. It needs no antenna axis.

With received powers p and the floor F = 1 + ω, the UEs on pilot t have

    S_t = F + τp Σ p_j,    γ_k = τp p_k / S_t,    C_k = Σ_{j≠k} p_j γ_j,
    SINR_k = G p_k γ_k / (F + leaks + G C_k).

Under maximum ratio G = M, and each sender of the block leaks p. Under zero forcing G = M − τp, and each
leaks p (1 − γ), the part of its channel that the BS does not know.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxra.arrays import Number, TrialFloats
from jaxra.backend.indexing import hand_out, sums_by
from jaxra.backend.packing import pair, unpair
from jaxra.model.channel.radio import Radio

_DOMINANT_SHARE = 0.75
"""Of the power on a pilot. At most one UE has more, whatever the rounding."""


class PilotSums(NamedTuple):
    """Over the UEs on a pilot."""

    power: Array
    """Σ p."""
    squares: Array
    """Σ p²."""
    pairs: Array
    """Σ p_j p_k over j ≠ k."""

    @classmethod
    def of(cls, power: Array, *, pilot: Array, size: int) -> "PilotSums":
        """(Σ p)² − Σ p² would cancel to noise beside one strong UE, so the others are summed apart."""
        total, squares = sums_by(pilot, (power, power * power), size)
        weak = jnp.where(power > hand_out(total, pilot) * _DOMINANT_SHARE, 0, power)
        rest, rest_squares = sums_by(pilot, (weak, weak * weak), size)
        return cls(total, squares, pairs=2 * (total - rest) * rest + jnp.maximum(rest**2 - rest_squares, 0))

    def beside(self, others: "PilotSums | None") -> "PilotSums":
        if others is None:
            return self
        pairs = self.pairs + others.pairs + 2 * self.power * others.power
        return PilotSums(self.power + others.power, self.squares + others.squares, pairs)

    def joined_by(self, power: Array) -> "PilotSums":
        return PilotSums(self.power + power, self.squares + power**2, self.pairs + 2 * self.power * power)


class MeanSinr(NamedTuple):
    array_gain: Number
    """G."""
    num_pilots: int
    nulls_pilots: bool

    @classmethod
    def of(cls, radio: Radio, *, nulls_pilots: bool) -> "MeanSinr":
        return cls(radio.num_antennas - nulls_pilots * radio.num_pilots, radio.num_pilots, nulls_pilots)

    def leak(self, sums: PilotSums, floor: Array) -> Array:
        """What a pilot's UEs add to the interference on every pilot."""
        if not self.nulls_pilots:
            return sums.power
        return (floor * sums.power + self.num_pilots * sums.pairs) / (floor + self.num_pilots * sums.power)

    def least_square(self, sums: PilotSums, *, floor: Array, leaks: Array, min_sinr: Number) -> Array:
        """The p² above which a UE on this pilot is decoded. It is SINR > θ, solved for the UE's own power."""
        return min_sinr / (1 + min_sinr) * (self._noise(sums, floor=floor, leaks=leaks) + sums.squares)

    def sinr(
        self, power: Array, *, pilot: Array, floor: TrialFloats, foreign: PilotSums | None = None
    ) -> Array:
        """Of each sender. One that is silent has a power of 0. `foreign` sums over other cells' UEs."""
        sums = PilotSums.of(power, pilot=pilot, size=floor.size * self.num_pilots).beside(foreign)
        sums = PilotSums(*(each.reshape(-1, self.num_pilots) for each in sums))
        floor = floor[:, None]
        noise = self._noise(sums, floor=floor, leaks=self.leak(sums, floor).sum(axis=1, keepdims=True))
        noise, squares = unpair(hand_out(pair(noise.reshape(-1), sums.squares.reshape(-1)), pilot))
        return power * power / (noise + jnp.maximum(squares - power * power, 0))

    def _noise(self, sums: PilotSums, *, floor: Array, leaks: Array) -> Array:
        """F + leaks, on the scale of p²."""
        return (floor + leaks) * (floor + self.num_pilots * sums.power) / (self.array_gain * self.num_pilots)

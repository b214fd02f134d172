"""The mean SINR under Rayleigh fading, by the use-and-then-forget bound. It needs no antenna axis.

With received powers p and the floor F = 1 + ω, the UEs on pilot t have

    S_t = F + τp Σ p_j,    γ_k = τp p_k / S_t,    C_k = Σ_{j≠k} p_j γ_j,
    SINR_k = G p_k γ_k / (F + leaks + G C_k).

Under maximum ratio G = M, and each sender of the block leaks p. Under zero forcing G = M − τp, and each
leaks p (1 − γ), the part of its channel that the BS does not know.

Where all cells share their pilots, the other cells' UEs add contamination.
A BS never cancels them, so they enter all its rounds of decoding through a few sums on each pilot.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxra.arrays import Number, PilotFloats, TrialFloats
from jaxra.backend import draws
from jaxra.backend.indexing import hand_out, stored, sums_by
from jaxra.backend.packing import pair, unpair
from jaxra.backend.planar import Complex
from jaxra.model.channel import arrays, sites
from jaxra.model.channel.radio import Radio
from jaxra.model.channel.station import own_links
from jaxra.model.receivers.base import Air, SeedUse

_DOMINANT_SHARE = 0.75
"""The share of a pilot's power that at most one UE exceeds, whatever the rounding."""
_SITE_SHIFT = 24
"""A table has fewer than 2²⁴ rows, so the bits above those can number a sender's links."""


class PilotSums(NamedTuple):
    """The sums of the received powers p over the UEs on a pilot."""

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
        """The SINR of each sender. A silent one has a power of 0. `foreign` sums over other cells' UEs."""
        sums = PilotSums.of(power, pilot=pilot, size=floor.size * self.num_pilots).beside(foreign)
        sums = PilotSums(*(each.reshape(-1, self.num_pilots) for each in sums))
        floor = floor[:, None]
        noise = self._noise(sums, floor=floor, leaks=self.leak(sums, floor).sum(axis=1, keepdims=True))
        noise, squares = unpair(hand_out(pair(noise.reshape(-1), sums.squares.reshape(-1)), pilot))
        return power * power / (noise + jnp.maximum(squares - power * power, 0))

    def _noise(self, sums: PilotSums, *, floor: Array, leaks: Array) -> Array:
        """F + leaks, on the scale of p²."""
        return (floor + leaks) * (floor + self.num_pilots * sums.power) / (self.array_gain * self.num_pilots)


class Foreign(NamedTuple):
    """Sums over the other cells' senders on each pilot of each cell, with p = ρ β and w ~ CN(0, 1)."""

    sums: PilotSums
    mixture: Complex
    """Σ √p w."""
    weighted: Complex
    """Σ p √p w."""
    energy: PilotFloats
    """Σ p |w|²."""

    @classmethod
    def of(cls, air: Air, *, sends: Array, pilot: Array) -> "Foreign | None":
        """The sums; None if the cells scramble their pilots. `sends` and `pilot` are [copies, senders]."""
        radio, sent, _ = air
        if not radio.shares_pilots:
            return None
        num_sites = radio.cells_per_trial
        size = sent.floor.size // num_sites * radio.num_pilots
        power = stored(_at_other_sites(air, sends).reshape(-1, num_sites))
        pilot = stored(
            sites.shared_pilot(pilot, num_sites=num_sites, num_pilots=radio.num_pilots).reshape(-1)
        )
        owners = air.owners(len(sends))
        labels = jnp.tile(jnp.arange(num_sites), owners.size)
        w = draws.complex_normal(air.seed(SeedUse.FOREIGN), labels, jnp.repeat(owners, num_sites))
        faded = jnp.sqrt(power) * jax.tree.map(lambda part: part.reshape(power.shape), w)
        found = cls(
            PilotSums.of(power, pilot=pilot, size=size),
            *sums_by(pilot, (faded, power * faded, faded.squared_abs()), size),
        )
        return jax.tree.map(lambda values: sites.by_cell(values, num_pilots=radio.num_pilots), found)

    def signal(self, shared: Complex) -> PilotFloats:
        """Σ A_j, for A_j = |√p w + p · shared|²."""
        overlap = (shared.conj() * self.weighted).real
        return jnp.maximum(self.energy + 2 * overlap + shared.squared_abs() * self.sums.squares, 0)


class Links(NamedTuple):
    """Each sender once for each BS of its network, as if it were that cell's, for explicit channels."""

    air: Air
    sends: Array
    pilot: Array
    foreign_power: Array
    """ρ β at the other BSs, and 0 at its own, [copies, senders, B]."""
    is_own: Array

    @classmethod
    def of(cls, air: Air, *, sends: Array, pilot: Array) -> "Links":
        sent = air.sent
        is_own = own_links(sent)
        num_sites = is_own.shape[1]
        site = jnp.tile(jnp.arange(num_sites, dtype=jnp.int32), len(is_own))

        def for_each_link(values: Array) -> Array:
            return jnp.repeat(values, num_sites, axis=-1)

        directions = arrays.directions(sent.ues.direction, is_own=is_own)
        linked = sent._replace(
            ues=sent.ues._replace(direction=jax.tree.map(jnp.ravel, directions)),
            trial=for_each_link(sent.trial - sent.trial % num_sites) + site,
            owners=for_each_link(air.owners(1)) + (site.astype(jnp.uint32) << _SITE_SHIFT),
            lasting=sent.lasting and draws.sibling(jax.tree.map(for_each_link, sent.lasting), site),
        )
        power = _at_other_sites(air, sends)
        return cls(air._replace(sent=linked), for_each_link(sends), for_each_link(pilot), power, is_own)

    def powers(self, own: Array) -> Array:
        """From each copy's power at its own BS, flat, to that of every link, flat."""
        return jnp.where(self.is_own, own.reshape(-1, len(self.is_own), 1), self.foreign_power).reshape(-1)

    def at_own_bs(self, sinr_of_links: Callable[[Array], Array], own: Array) -> Array:
        sinr = sinr_of_links(self.powers(own)).reshape(self.foreign_power.shape)
        return jnp.where(self.is_own, sinr, 0).sum(axis=-1).reshape(-1)


def _at_other_sites(air: Air, sends: Array) -> Array:
    return jnp.where(sends, air.sent.power, 0)[..., None] * sites.cross_gains(air.sent.ues)

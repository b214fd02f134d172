"""The SINR of a block's own channels.

The BS receives y_t = Σ √(τp p_j) h_j + CN(0, F I) on pilot t, and these are the columns of Y. It combines
with the columns v_t of Y under `mr`, of Y (Yᴴ Y)⁻¹ under `zf`, and of Y (Yᴴ Y + τp F I)⁻¹ under `mmse`:

    SINR_k = p_k |v_tᴴ h_k|² / (Σ_{j≠k} p_j |v_tᴴ h_j|² + F ‖v_t‖²).
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxra.arrays import TrialFloats
from jaxra.backend import draws, linear
from jaxra.backend.indexing import take
from jaxra.backend.tiles import TILE, Tiles
from jaxra.model.channel.vectors import channel_vectors, complex_noise
from jaxra.model.detection.model import bartlett_triangle, draw_gammas
from jaxra.model.receivers.base import Air, SeedUse

_LEAST_NORM = 1e-18
"""A pilot that the BS takes to be idle has a combiner of 0."""
_einsum = functools.partial(jnp.einsum, precision="highest")


class Channels(NamedTuple):
    """One block in every trial. They stay the same over its rounds of decoding."""

    tiles: Tiles
    h: Array
    """[tiles, TILE, M]."""
    on_pilot: Array
    """1 where a sender uses a pilot, [tiles, TILE, τp]."""
    noise: Array
    """[trials, M, τp]."""
    floor: TrialFloats

    @classmethod
    def draw(
        cls,
        air: Air,
        *,
        sends: Array,
        pilot: Array,
        floor: TrialFloats,
        num_antennas: int,
        length: int | None = None,
    ) -> "Channels":
        """Each copy has a channel of its own.

        Args:
            sends, pilot: [copies, senders].
            length: the symbols of a pilot, if they are fewer than τp.
        """
        radio, sent, _ = air
        num_trials = sent.floor.size
        num_senders = sends.shape[1]
        tiles = Tiles.of(jnp.tile(sent.trial, len(sends)), sends.reshape(-1), num_trials)
        copy, sender = jnp.divmod(tiles.sender.reshape(-1), num_senders)
        if sent.lasting is None:
            seed = draws.sibling(sent.seed, SeedUse.NOISE.value + 1 + jnp.repeat(copy, num_antennas))
            owners = sender if isinstance(sent.owners, int) else take(sent.owners, sender)
        else:  # the first copy then has the channel of step 1
            seed = jax.tree.map(lambda word: jnp.repeat(take(word, sender), num_antennas), sent.lasting)
            owners = copy
        h = channel_vectors(
            radio,
            seed,
            owners=owners,
            direction=None if sent.ues.direction is None else take(sent.ues.direction, sender),
            width=num_antennas,
        )
        noise = complex_noise(air.seed(SeedUse.NOISE), num_trials * num_antennas, length or radio.num_pilots)
        return cls(
            tiles=tiles,
            h=h.reshape(-1, TILE, num_antennas),
            on_pilot=jax.nn.one_hot(tiles.gather(pilot.reshape(-1) % radio.num_pilots), radio.num_pilots),
            noise=jnp.sqrt(floor)[:, None, None] * noise.reshape(num_trials, num_antennas, -1),
            floor=floor,
        )

    def standing_for(self, air: Air, power: Array) -> "Channels":
        """From Rayleigh channels at τp antennas to what M of them give, in the span of Y. The law is exact.

        There Y has Bartlett's triangle for its factor, and given Y each channel is its estimate plus an error
        that is white. These channels lend their errors. It holds for these powers, and so for one round.
        """
        num_trials, _, num_pilots = self.noise.shape
        seed = air.seed(SeedUse.FADING)
        antennas = air.radio.num_antennas
        gammas = draw_gammas(seed, num_pilots, num_antennas=antennas, length=num_pilots, count=num_trials)
        z = complex_noise(seed, num_trials * num_pilots, num_pilots).reshape(
            num_trials, num_pilots, num_pilots
        )
        triangle = linear.adjoint(jax.vmap(bartlett_triangle)(z, gammas))

        amplitudes = self._amplitudes(power)
        strength = self.tiles.sum_by_trial((amplitudes**2).sum(axis=1), num_trials) + self.floor[:, None]
        change = triangle * lax.rsqrt(strength)[:, None] - self.received(amplitudes) / strength[:, None]
        return self._replace(
            h=self.h + _einsum("tkp,tmp->tkm", amplitudes, take(change, self.tiles.trial)),
            noise=self.noise + self.floor[:, None, None] * change,
        )

    def received(self, symbols: Array) -> Array:
        """Y, [trials, M, columns], if each sender sends these, [tiles, TILE, columns]."""
        return self.tiles.sum_by_trial(_einsum("tkm,tkp->tmp", self.h, symbols), len(self.noise)) + self.noise

    def sinr(self, power: Array, *, combiner: str) -> Array:
        """Of each sender. One that is silent has a power of 0."""
        v = self.received(self._amplitudes(power))
        if combiner != "mr":
            v = linear.regularised_dual(v, v.shape[2] * self.floor if combiner == "mmse" else None)
        return self.sinr_with(v, power)

    def sinr_with(self, v: Array, power: Array) -> Array:
        """If the BS combines each pilot's data with these, [trials, M, pilots]."""
        tiles = self.tiles
        v = v / jnp.maximum(jnp.linalg.norm(v, axis=1, keepdims=True), _LEAST_NORM)
        projections = _einsum("tkm,tmp->tkp", self.h, take(v.conj(), tiles.trial))
        received = tiles.gather(power)[..., None] * (projections.real**2 + projections.imag**2)
        total = tiles.sum_by_trial(received.sum(axis=1), len(v))
        own = (received * self.on_pilot).sum(axis=2)
        own_total = (take(total, tiles.trial)[:, None] * self.on_pilot).sum(axis=2)
        sinr = own / (jnp.maximum(own_total - own, 0) + take(self.floor, tiles.trial)[:, None])
        return jnp.where(power > 0, tiles.per_sender(sinr), 0)

    def _amplitudes(self, power: Array) -> Array:
        return self.on_pilot * jnp.sqrt(self.on_pilot.shape[2] * self.tiles.gather(power))[..., None]

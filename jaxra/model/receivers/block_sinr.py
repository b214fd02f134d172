"""The SINR of a block's own fading: from its channel vectors, or for Rayleigh fading with no antenna axis.

The BS receives y_t = Σ √(τp p_j) h_j + CN(0, F I) on pilot t, and these are the columns of Y. It combines
with the columns v_t of Y under `mr`, of Y (Yᴴ Y)⁻¹ under `zf`, and of Y (Yᴴ Y + τp F I)⁻¹ under `mmse`:

    SINR_k = p_k |v_tᴴ h_k|² / (Σ_{j≠k} p_j |v_tᴴ h_j|² + F ‖v_t‖²).

Without the vectors, draw G_t ~ Gamma(array gain), and w_k, w_0t ~ CN(0, 1). Then, for UE k on pilot t,

    S_t = F + τp Σ p_j,        m_t = √F w_0t + Σ √(τp p_j) w_j,
    A_k = |√p_k w_k + √τp p_k (√(G_t / S_t) − m_t / S_t)|²,
    SINR_k = A_k / (F + Σ_{j≠k} A_j + what the other pilots leak).

The array gain is M under maximum ratio, and M − τp + 1 under zero forcing. A_k has its exact law, and the
leaks are the means of `mean_sinr`. Under shared pilots F is 1, and the sums cover all cells.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxra.arrays import Number, PilotFloats, TrialFloats
from jaxra.backend import draws, linear
from jaxra.backend.indexing import hand_out, stored, sum_by, sums_by, take
from jaxra.backend.packing import pair, unpair
from jaxra.backend.planar import Complex
from jaxra.backend.tiles import TILE, Tiles
from jaxra.model.channel.arrays import channel_vectors, complex_noise
from jaxra.model.detection import bartlett_triangle, draw_gammas
from jaxra.model.receivers.base import Air, SeedUse
from jaxra.model.receivers.mean_sinr import Foreign, MeanSinr, PilotSums

_LEAST_NORM = 1e-18
"""A pilot that the BS takes to be idle has a combiner of 0."""
_einsum = functools.partial(jnp.einsum, precision="highest")
_FIRST_GAMMA_LABEL = 2


class Channels(NamedTuple):
    """The channel vectors of one block in every trial. They stay the same over its rounds of decoding."""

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
        """The channels of one block, in which each copy has its own.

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
        """The SINR of each sender. One that is silent has a power of 0."""
        v = self.received(self._amplitudes(power))
        if combiner != "mr":
            v = linear.regularised_dual(v, v.shape[2] * self.floor if combiner == "mmse" else None)
        return self.sinr_with(v, power)

    def sinr_with(self, v: Array, power: Array) -> Array:
        """The SINR of each sender, if the BS combines the data with `v`, [trials, M, pilots]."""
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


class Fading(NamedTuple):
    """The fading of one block in every cell, with no antenna axis. All rounds of decoding share it."""

    pilot: Array
    """The pilot of each copy, flat."""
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
        """The SINR of each copy. One that is silent has a power of 0."""
        pilots = mean.num_pilots
        floor = jnp.repeat(self.floor, pilots)
        foreign = self.foreign
        sums = PilotSums.of(power, pilot=self.pilot, size=floor.size).beside(foreign and foreign.sums)
        own = jnp.sqrt(power) * self.w
        strength = floor + pilots * sums.power
        m = self._mixture(pilots) + pilots**0.5 * sums_by(self.pilot, own, floor.size)
        shared = pilots**0.5 * (jnp.sqrt(self.gamma / strength) - m / strength)
        of_own_pilot = Complex(*unpair(hand_out(pair(shared.real, shared.imag), self.pilot)))
        signal = stored((own + power * of_own_pilot).squared_abs())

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

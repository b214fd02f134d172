"""Decoders, which turn SINRs into decisions, and which form of the SINR a scenario's decoder gets.

A sender's luck is drawn once in a block, so that further rounds of decoding are not further tries.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.arrays import Number, Values
from jaxra.backend import draws
from jaxra.model.channel.ues import NEPER_PER_DB
from jaxra.model.declarations import Parameters

_LEAST_SYMBOLS = 2
_SEARCHED_POINTS = 1025
_LEAST_RATE = 1e-12
"""The rate that stands for 0 under the logarithm. No uniform draw is as small."""
LEAST_ARRAY_GAIN = 16
"""The array gain from which fading spreads an SINR by about 1 dB or less, so that its mean will do."""
THRESHOLD_HEADROOM = 10
"""The mean SINR stays below the array gain. At a tenth of that, it asks for 0.5 dB too much power."""


class Threshold(NamedTuple):
    min_sinr: Number

    def luck(self, seed: draws.Seed, owners: draws.Owners) -> None:
        return None

    def decodes(self, sinr: Array, luck: Array | None, *, cancelled: Array | int) -> Array:
        return sinr > self.min_sinr


class Packet(NamedTuple):
    """B bits in n symbols, by the normal approximation. With d UEs cancelled and z ~ N(0, 1), it decodes if

    (n − d) ln(1 + SINR) + z √((n − d) (1 − (1 + SINR)⁻²)) ≥ B ln 2.
    """

    nats: Number
    symbols: Number

    @property
    def min_sinr(self) -> Number:
        """The SINR at which half of the packets are decoded."""
        return jnp.expm1(self.nats / self.symbols)

    def luck(self, seed: draws.Seed, owners: draws.Owners) -> Array:
        return math.sqrt(2) * draws.complex_normal(seed, 0, owners).real

    def decodes(self, sinr: Array, luck: Array | None, *, cancelled: Array | int) -> Array:
        assert luck is not None
        symbols = jnp.maximum(self.symbols - cancelled, 0)
        spread = jnp.sqrt(symbols * (1 - 1 / jnp.square(1 + sinr)))
        return (symbols * jnp.log(1 + sinr) + luck * spread >= self.nats) & (symbols >= _LEAST_SYMBOLS)


class ErrorRates(NamedTuple):
    """A user's table. Between two points the logarithm of the rate is linear in dB.

    A rate of 0 has no logarithm, so next to one the rate itself is linear. Below the first point nobody is
    decoded, and above the last the rate stays as it is there.
    """

    log_sinr: Values
    rates: Values

    @property
    def min_sinr(self) -> Number:
        """The SINR at which half of the packets are decoded."""
        log_sinr = jnp.linspace(self.log_sinr[0], self.log_sinr[-1], _SEARCHED_POINTS)
        return jnp.exp(jnp.interp(math.log(2), -self._log_rate(log_sinr), log_sinr))

    def luck(self, seed: draws.Seed, owners: draws.Owners) -> Array:
        return -draws.to_exponential(draws.words(seed, 0, owners)[0])

    def decodes(self, sinr: Array, luck: Array | None, *, cancelled: Array | int) -> Array:
        assert luck is not None
        return self._log_rate(jnp.log(sinr)) < luck

    def _log_rate(self, log_sinr: Array) -> Array:
        def between_points(values: Array) -> Array:
            return jnp.interp(log_sinr, self.log_sinr, values)

        def log(rates: Array) -> Array:
            return jnp.log(jnp.maximum(rates, _LEAST_RATE))

        rates = jnp.asarray(self.rates)
        is_beside_zero = between_points(1.0 * (rates == 0)) > 0
        inside = jnp.where(is_beside_zero, log(between_points(rates)), between_points(log(rates)))
        return jnp.where(log_sinr < self.log_sinr[0], 0.0, inside)


Decoder = Threshold | Packet | ErrorRates


def decoder_of(given: Parameters) -> Decoder | None:
    """The scenario's decoder; None if it sets none."""
    if given.error_rates is not None:
        sinr_db, rates = np.transpose(given.error_rates)
        return ErrorRates(sinr_db * NEPER_PER_DB, rates)
    if given.packet_bits is not None and given.data_symbols is not None:
        return Packet(nats=given.packet_bits * math.log(2), symbols=float(given.data_symbols))
    return None if given.min_sinr_db is None else Threshold(10 ** (given.min_sinr_db / 10))


def decodes_packets(given: Parameters) -> bool:
    """Whether the decoder needs the SINR of the block's own fading."""
    return given.packet_bits is not None or given.error_rates is not None


def array_gain(given: Parameters) -> int:
    """M, less the τp antennas that zero forcing spends on its nulls."""
    return given.num_antennas - given.num_pilots * (given.receiver == "zf")


def mean_is_tight(given: Parameters) -> bool:
    """Whether means over the fading decide nearly as the fading itself would."""
    threshold = 0.0 if decodes_packets(given) else 10 ** ((given.min_sinr_db or 0) / 10)
    return array_gain(given) >= max(LEAST_ARRAY_GAIN, THRESHOLD_HEADROOM * threshold)


def wants_own_fading(given: Parameters) -> bool:
    """Whether `sinr_model` asks for each block's own fading, by name or because the mean is not tight."""
    return given.sinr_model == "channels" or (given.sinr_model == "auto" and not mean_is_tight(given))


def has_fresh_rayleigh(given: Parameters) -> bool:
    """Whether each step has new Rayleigh fading, which the forms without antennas assume."""
    return given.channel == "rayleigh" and given.coherence_blocks is None


def needs_channels(given: Parameters) -> bool:
    """Whether the SINR takes explicit channel vectors. That of a UE alone in its cell never does."""
    mean_holds = has_fresh_rayleigh(given) and given.receiver != "mmse"
    return given.receiver != "collision" and (wants_own_fading(given) or not mean_holds)


def antennas_held(given: Parameters) -> int:
    """The length of the channel vectors. One round under Rayleigh fading needs only the τp that Y spans."""
    needs_span_only = given.decoding_rounds == 1 and has_fresh_rayleigh(given)
    return min(given.num_antennas, given.num_pilots) if needs_span_only else given.num_antennas

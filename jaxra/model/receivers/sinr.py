"""The receivers that give each sender's SINR to a decoder, and cancel those decoded before the next round."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxra.arrays import Number, PerSenderOrShared, TrialFloats, UserTree
from jaxra.backend import loops, widths
from jaxra.backend.indexing import hand_out, stored, sums_by
from jaxra.backend.packing import pair, unpair
from jaxra.model.channel.link import Response
from jaxra.model.channel.radio import Radio
from jaxra.model.declarations import Parameters
from jaxra.model.receivers.base import Air, Decision, SeedUse
from jaxra.model.receivers.block_sinr import Channels, Fading
from jaxra.model.receivers.decoders import (
    Decoder,
    Threshold,
    antennas_held,
    decoder_of,
    decodes_packets,
    needs_channels,
)
from jaxra.model.receivers.mean_sinr import Foreign, Links, MeanSinr
from jaxra.rules.protocol import Protocol
from jaxra.rules.views import Contest, Heard


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class SinrReceiver:
    combiner: str = dataclasses.field(metadata={"static": True})
    nulls_pilots: bool = dataclasses.field(metadata={"static": True})
    """Whether zero forcing's mean SINR describes it better than that of maximum ratio."""
    rounds: int = dataclasses.field(metadata={"static": True})
    antenna_axis: int | None = dataclasses.field(metadata={"static": True})
    """The length of the channel vectors, where those decide; else None."""
    spans_only: bool = dataclasses.field(metadata={"static": True})
    """Whether that is less than M."""
    has_own_fading: bool = dataclasses.field(metadata={"static": True})
    """Whether the SINR without an antenna axis is the block's own, and not its mean."""
    decoder: Decoder
    residual: Number | None
    """The share of a decoded UE's power that stays; None where it follows from the packet's length."""
    data_symbols: Number | None

    admits_several: ClassVar[bool] = True
    heeds_powers: ClassVar[bool] = True

    @classmethod
    def of(cls, given: Parameters) -> "SinrReceiver":
        residual = None if given.data_symbols else 0.0
        return cls(
            combiner=given.receiver,
            nulls_pilots=given.receiver != "mr" and given.num_antennas > given.num_pilots,
            rounds=given.decoding_rounds,
            antenna_axis=antennas_held(given) if needs_channels(given) else None,
            spans_only=antennas_held(given) < given.num_antennas,
            has_own_fading=decodes_packets(given),
            decoder=decoder_of(given) or Threshold(1.0),
            residual=residual if given.residual_db is None else 10 ** (given.residual_db / 10),
            data_symbols=given.data_symbols and float(given.data_symbols),
        )

    @property
    def min_sinr(self) -> Number:
        return self.decoder.min_sinr

    def mean_sinr(self, radio: Radio) -> MeanSinr:
        return MeanSinr.of(radio, nulls_pilots=self.nulls_pilots)

    def decodable_alone(self, response: Response, heard: Heard) -> PerSenderOrShared:
        return heard.above(response.lone_sinr, self.min_sinr)

    def sinr(self, air: Air, contest: Contest, sends: Array, pilot: Array) -> Array:
        power = jnp.where(sends, contest.received_power, 0.0)
        sinr_of = self._sinr_of(air, power, sends=sends, pilot=pilot, floor=air.floor(sends))
        return sinr_of(power.reshape(-1)).reshape(sends.shape)

    def admit(self, protocol: Protocol, contest: Contest, air: Air) -> Decision:
        decoder = Partial(functools.partial(self._decode, air, contest.received_power))
        measure = Partial(functools.partial(self.sinr, air, contest))
        return Decision(protocol.admit(contest._replace(decoder=decoder, measure=measure)), reports={})

    def _decode(self, air: Air, power: Array, sends: Array, pilot: Array) -> Array:
        """Who is decoded in any round, [senders]. `sends` and `pilot` are [copies, senders]."""
        floor = air.floor(sends)
        if self.rounds == 1 or self.antenna_axis is not None:
            return self._decode_in_rounds(air, power, sends, pilot, floor)

        def among(columns: tuple[UserTree, ...], sends_any: Array) -> Array:
            own, power, sends, pilot = columns
            theirs = air._replace(sent=air.sent._replace(**own))
            return self._decode_in_rounds(theirs, power, sends.T & sends_any, pilot.T, floor)

        sent = air.sent
        own = {"ues": sent.ues, "trial": sent.trial, "power": sent.power, "owners": air.owners(1)}
        columns = own, power, sends.T, pilot.T
        return widths.among_chosen(among, columns, sends.any(axis=0))

    def _decode_in_rounds(
        self, air: Air, power: Array, sends: Array, pilot: Array, floor: TrialFloats
    ) -> Array:
        bs = air.sent.trial
        sinr_of = self._sinr_of(air, jnp.where(sends, power, 0.0), sends=sends, pilot=pilot, floor=floor)
        luck = self.decoder.luck(air.seed(SeedUse.LUCK), air.owners(len(sends)))

        def decode(decoded: Array) -> Array:
            waiting = jnp.where(decoded, 0.0, power * sends.sum(axis=0))
            rest, cancelled = sums_by(bs, (waiting, decoded.astype(waiting.dtype)), floor.size)
            if self.residual is None:
                # The BS estimates a decoded UE's channel from its data, by least squares.
                assert self.data_symbols is not None
                left = (floor + rest) / jnp.maximum(self.data_symbols - cancelled, 1)
                left, cancelled = unpair(hand_out(pair(left, cancelled), bs))
            else:
                left, cancelled = self.residual * power, hand_out(cancelled, bs)
            sinr = sinr_of(stored(jnp.where(sends, jnp.where(decoded, left, power), 0.0).reshape(-1)))
            passes = self.decoder.decodes(sinr, luck, cancelled=jnp.tile(cancelled, len(sends)))
            return decoded | (sends & passes.reshape(sends.shape)).any(axis=0)

        if self.rounds == 1:
            return decode(jnp.zeros(power.size, bool))
        return loops.grow_set(decode, power.size, most_rounds=self.rounds)

    def _sinr_of(
        self, air: Air, power: Array, *, sends: Array, pilot: Array, floor: TrialFloats
    ) -> Callable[[Array], Array]:
        """From the powers of all copies in a round, flat, to their SINRs. `power` is the first round's."""
        floor = air.noise(floor)
        if self.antenna_axis is not None:
            if not air.radio.shares_pilots:
                return self._by_channels(air, power.reshape(-1), sends=sends, pilot=pilot, floor=floor)
            links = Links.of(air, sends=sends, pilot=pilot)
            of_links = self._by_channels(
                links.air, links.powers(power), sends=links.sends, pilot=links.pilot, floor=floor
            )
            return functools.partial(links.at_own_bs, of_links)
        mean = self.mean_sinr(air.radio)
        foreign = Foreign.of(air, sends=sends, pilot=pilot)
        if not self.has_own_fading:
            return functools.partial(
                mean.sinr, pilot=pilot.reshape(-1), floor=floor, foreign=foreign and foreign.sums
            )
        array_gain = mean.array_gain + self.nulls_pilots
        fading = Fading.draw(air, pilot=pilot, floor=floor, array_gain=array_gain, foreign=foreign)
        return functools.partial(fading.sinr, mean=mean)

    def _by_channels(
        self, air: Air, power: Array, *, sends: Array, pilot: Array, floor: TrialFloats
    ) -> Callable[[Array], Array]:
        assert self.antenna_axis is not None
        channels = Channels.draw(air, sends=sends, pilot=pilot, floor=floor, num_antennas=self.antenna_axis)
        if self.spans_only:
            channels = channels.standing_for(air, power)
        return functools.partial(channels.sinr, combiner=self.combiner)

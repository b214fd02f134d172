"""The papers' receiver: a pilot that several UEs repeat is lost, and data on other pilots does no harm."""

import dataclasses
import functools
import typing
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxra.arrays import Number, PerSenderOrShared
from jaxra.backend.indexing import hand_out
from jaxra.model.channel.link import Response, contaminated_sinr, lone_sinr
from jaxra.model.declarations import Parameters
from jaxra.model.receivers.base import Air, Decision, SeedUse
from jaxra.model.receivers.block_sinr import Fading
from jaxra.model.receivers.decoders import Decoder, decoder_of, decodes_packets, wants_own_fading
from jaxra.model.receivers.mean_sinr import Foreign
from jaxra.rules.protocol import Protocol
from jaxra.rules.views import Contest, Heard


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CollisionReceiver:
    decoder: Decoder | None
    """What decodes a UE that is alone; None if it always is."""
    has_own_fading: bool = dataclasses.field(metadata={"static": True})
    """Whether it decodes by the SINR of the block's own fading, and not by the mean."""

    admits_several: ClassVar[bool] = False

    @classmethod
    def of(cls, given: Parameters) -> typing.Self:
        decoder = decoder_of(given)
        has_own_fading = decodes_packets(given) or (decoder is not None and wants_own_fading(given))
        return cls(decoder, has_own_fading)

    @property
    def min_sinr(self) -> Number | None:
        return None if self.decoder is None else self.decoder.min_sinr

    @property
    def heeds_powers(self) -> bool:
        return self.decoder is not None

    def decodable_alone(self, response: Response, heard: Heard) -> PerSenderOrShared:
        return jnp.array(True) if self.min_sinr is None else heard.above(response.lone_sinr, self.min_sinr)

    def admit(self, protocol: Protocol, contest: Contest, air: Air) -> Decision:
        contest = contest._replace(measure=jax.tree_util.Partial(functools.partial(self.sinr, air, contest)))
        if self.decoder is None or not (self.has_own_fading or air.radio.simulates_neighbours):
            return Decision(protocol.admit(contest), reports={})

        # Who can be decoded alone now depends on step 3's own fading, or on who sends in the other cells.
        def decode(sends: Array, pilot: Array) -> Array:
            judged = contest._replace(decodable=self._decodable(air, contest, sends, pilot))
            return judged.decode(sends[0], pilot[0]) if len(sends) == 1 else judged.decode(sends, pilot)

        decodable = self._decodable(air, contest, contest.repeats[None], contest.pilot[None])
        verdict = protocol.admit(contest._replace(decodable=decodable, decoder=jax.tree_util.Partial(decode)))
        return Decision(verdict, reports={})

    def _decodable(self, air: Air, contest: Contest, sends: Array, pilot: Array) -> Array:
        assert self.decoder is not None
        sinr = self.sinr(air, contest, sends, pilot)[0]
        return self.decoder.decodes(
            sinr, self.decoder.luck(air.seed(SeedUse.LUCK), air.owners(1)), cancelled=0
        )

    def sinr(self, air: Air, contest: Contest, sends: Array, pilot: Array) -> Array:
        """Each UE's SINR after maximum ratio, if it were alone in its cell. Its copies all get the same."""
        floor = air.floor(sends)
        power = contest.received_power
        foreign = Foreign.of(air, sends=sends, pilot=pilot)
        own_pilot = contest.pilot if foreign is None else pilot[0]
        if self.has_own_fading:
            fading = Fading.draw(
                air,
                pilot=own_pilot[None],
                floor=air.noise(floor),
                array_gain=air.radio.num_antennas,
                foreign=foreign,
            )
            sinr = fading.lone_sinr(power, air.radio.num_pilots)
        elif foreign is None:
            sinr = lone_sinr(air.radio, power / hand_out(floor, contest.trial))
        else:
            sinr = contaminated_sinr(
                air.radio,
                power,
                floor=hand_out(floor, contest.trial),
                foreign=hand_out(foreign.sums.power, own_pilot),
                foreign_squares=hand_out(foreign.sums.squares, own_pilot),
            )
        return jnp.broadcast_to(sinr, pilot.shape)

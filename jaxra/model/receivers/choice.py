"""The owner of the parameters on who is decoded."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxra.backend.tiles import TILE
from jaxra.errors import InputError
from jaxra.model import detection
from jaxra.model.declarations import GRANT_FREE, Parameters, names_in
from jaxra.model.receivers.base import Receiver
from jaxra.model.receivers.collision import CollisionReceiver
from jaxra.model.receivers.decoders import (
    antennas_held,
    array_gain,
    decodes_packets,
    mean_is_tight,
    needs_channels,
)
from jaxra.model.receivers.grant_free import GrantFreeReceiver
from jaxra.model.receivers.sinr import SinrReceiver
from jaxra.parameters import Reasons
from jaxra.rules.protocol import Protocol, overrides

_BYTES_PER_ENTRY = 48
"""The memory for an entry of a complex array, with the copies that XLA holds of it."""


@dataclasses.dataclass(frozen=True)
class Decoding:
    given: Parameters

    @property
    def by_sinr(self) -> bool:
        return self.given.receiver != "collision"

    @property
    def is_grant_free(self) -> bool:
        return self.pilot_length < self.given.num_pilots

    @property
    def pilot_length(self) -> int:
        return self.given.pilot_length or self.given.num_pilots

    @property
    def _has_lone_threshold(self) -> bool:
        """Whether the collision receiver tests `min_sinr_db`."""
        is_set = self.given.min_sinr_db is not None
        return is_set and not (self.by_sinr or self.is_grant_free or decodes_packets(self.given))

    def check(self) -> None:
        given = self.given
        if (given.packet_bits is None) != (given.data_symbols is None):
            raise InputError(
                "a packet needs both packet_bits and data_symbols, as in 100 bits in 100 symbols"
            )
        if given.sinr_model == "mean" and decodes_packets(given):
            raise InputError("sinr_model=mean cannot decode a packet, which needs the SINR of its own block")
        if self.pilot_length > given.num_pilots:
            raise InputError(
                f"pilot_length must be at most num_pilots={given.num_pilots}, got {self.pilot_length}"
            )
        if self.is_grant_free:
            detection.check_size(given.num_pilots, self.pilot_length)
            for name, needed in (
                ("receiver", "collision"),
                ("channel", "rayleigh"),
                ("coherence_blocks", None),
            ):
                if getattr(given, name) != needed:
                    raise InputError(
                        f"pilot_length below num_pilots needs {name}={needed}, got {getattr(given, name)}"
                    )
        if given.receiver == "zf" and given.num_antennas <= given.num_pilots:
            raise InputError(
                f"receiver=zf needs num_antennas above num_pilots={given.num_pilots}, "
                f"got {given.num_antennas}; mmse and mr have no such limit"
            )
        if given.sinr_model == "mean" and needs_channels(given):
            raise InputError(
                "sinr_model=mean holds for receiver=mr or zf under channel=rayleigh and no coherence_blocks, "
                f"got {given.receiver} under {given.channel}"
            )

    def check_rules(self, protocol: Protocol, *, reads_answer: bool) -> None:
        """Refuse rules that cannot run here. `reads_answer`: whether they read what steps 1 and 2 give."""
        if self.is_grant_free and (reads_answer or overrides(protocol, "admit")):
            raise InputError(
                f"protocol {protocol.name} needs step 2 or 3, which a pilot_length below num_pilots leaves "
                "out; use baseline, or noma with levels_db=0 for power control"
            )

    def idle_settings(self) -> Reasons:
        if self.is_grant_free:
            yield ["min_sinr_db"], "on grant-free access, which has no step 3"
        else:
            yield names_in(GRANT_FREE), "unless pilot_length is below num_pilots"
        if decodes_packets(self.given):
            yield ["min_sinr_db"], "where a packet is decoded"
        if self.given.error_rates is not None:
            yield ["packet_bits"], "beside error_rates, which decide in its place"
        if not self.by_sinr:
            yield ["decoding_rounds", "residual_db"], "with receiver=collision"
        if not (self.by_sinr or self._has_lone_threshold):
            yield ["sinr_model"], "with receiver=collision, unless min_sinr_db decides"
        if self.given.decoding_rounds == 1:
            yield ["residual_db"], "with one of decoding_rounds"

    def surrogate_obstacle(self) -> str | None:
        if self.is_grant_free:
            return "grant-free access"
        if decodes_packets(self.given):
            return "short packets"
        if needs_channels(self.given) or CollisionReceiver.of(self.given).has_own_fading:
            return "the SINR of each block's own channels"
        return "decoding_rounds above 1" if self.by_sinr and self.given.decoding_rounds > 1 else None

    def warnings(self, protocol: Protocol, *, calls_receiver: bool) -> Iterator[str]:
        given = self.given
        if not self.by_sinr and self.receiver().heeds_powers and given.channel != "rayleigh":
            yield (
                f"receiver=collision decodes with the SINR of Rayleigh fading, which is wrong for "
                f"channel={given.channel}; receiver=mr, zf and mmse use the channels themselves"
            )
        if not self.by_sinr and self.receiver().heeds_powers and given.coherence_blocks is not None:
            yield "receiver=collision decodes without the fading that lasts; receiver=mr, zf and mmse use it"
        if (
            given.sinr_model == "mean"
            and (self.by_sinr or self._has_lone_threshold)
            and not mean_is_tight(given)
        ):
            yield (
                f"sinr_model=mean is a bound that ignores the fading and stays below {array_gain(given)} for "
                "each array, which is wrong with so few antennas for this threshold; leave it at auto"
            )
        if self.by_sinr and not calls_receiver:
            yield (
                f"its admit rule never calls contest.decode, so receiver={given.receiver} decodes nothing, "
                "and only min_sinr_db acts"
            )
        if protocol._needs_cancellation and not self.receiver().heeds_powers:
            yield "its levels gain nothing under receiver=collision; try receiver=zf with decoding_rounds=8"

    def energy_with_data(self, *, step1: np.ndarray, step3: np.ndarray) -> np.ndarray:
        """Σ ρ over all symbols, from Σ ρ over the pilots of each step. Grant-free data follows step 1."""
        packets = step1 if self.is_grant_free else step3
        return self.pilot_length * (step1 + step3) + (self.given.data_symbols or 0) * packets

    def bytes_per_sender(self) -> int:
        """The receiver's memory for each sender, beyond what every run needs."""
        if not (needs_channels(self.given) or (self.is_grant_free and decodes_packets(self.given))):
            return 0
        antennas = self._antennas_held
        return _BYTES_PER_ENTRY * (antennas + self.given.num_pilots * (1 + antennas // TILE))

    def bytes_per_trial(self) -> int:
        if self.is_grant_free:
            return (
                detection.bytes_per_trial(self.given.num_pilots, self.pilot_length)
                + TILE * self.bytes_per_sender()
            )
        if not needs_channels(self.given):
            return 0
        pilots = self.given.num_pilots
        return TILE * self.bytes_per_sender() + _BYTES_PER_ENTRY * pilots * (self._antennas_held + pilots)

    @property
    def _antennas_held(self) -> int:
        return self.given.num_antennas if self.is_grant_free else antennas_held(self.given)

    def receiver(self) -> Receiver:
        if self.is_grant_free:
            return GrantFreeReceiver.of(self.given)
        return SinrReceiver.of(self.given) if self.by_sinr else CollisionReceiver.of(self.given)

"""Grant-free access: the BS detects which pilots were sent, and then decodes their data, if there is any."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxra.arrays import Number, PerSenderOrShared
from jaxra.backend import draws, loops
from jaxra.backend.indexing import hand_out, sum_by, take
from jaxra.backend.linear import Columns, adjoint, product, root_and_inverse
from jaxra.model import detection
from jaxra.model.channel.link import Response
from jaxra.model.declarations import Parameters
from jaxra.model.receivers.base import Air, Decision, SeedUse
from jaxra.model.receivers.block_sinr import Channels
from jaxra.model.receivers.decoders import Decoder, decoder_of, decodes_packets
from jaxra.rules.protocol import Protocol
from jaxra.rules.views import Contest, Heard, Verdict

_LOADING = 1e-5
"""The diagonal loading that keeps Yᴴ Y positive where there are fewer antennas than symbols."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GrantFreeReceiver:
    pilot_length: int = dataclasses.field(metadata={"static": True})
    threshold: Number
    """The ĝ above which a pilot is declared active."""
    decoder: Decoder | None = None
    """The decoder of the data. Without one, whoever is alone on a declared pilot is admitted."""
    antenna_axis: int | None = dataclasses.field(default=None, metadata={"static": True})
    """M, if there is data."""
    heeds_powers: ClassVar[bool] = True
    min_sinr: ClassVar[None] = None

    @classmethod
    def of(cls, given: Parameters) -> "GrantFreeReceiver":
        assert given.pilot_length is not None
        threshold = 10 ** (given.detection_threshold_db / 10)
        if not decodes_packets(given):
            return cls(given.pilot_length, threshold)
        return cls(given.pilot_length, threshold, decoder_of(given), antenna_axis=given.num_antennas)

    @property
    def admits_several(self) -> bool:
        return self.decoder is not None

    def decodable_alone(self, response: Response, heard: Heard) -> PerSenderOrShared:
        return jnp.array(True)

    def sinr(self, air: Air, contest: Contest, sends: Array, pilot: Array) -> Array:
        power = jnp.where(sends[0], contest.received_power, 0)
        return self._receive_data(air, power, sends=sends[0], pilot=pilot[0])[1][None]

    def admit(self, protocol: Protocol, contest: Contest, air: Air) -> Decision:
        """There is no step 2 or 3. The BS knows 1 + ω, and a pilot's g is its UEs' Σ ρ β over that."""
        shape = contest.energy.shape
        sends = contest.repeats
        power = jnp.where(sends, contest.received_power, 0)
        if self.decoder is None:
            received = sum_by(contest.pilot, power, contest.energy.size)
            found = self._detect(air, received.reshape(shape) / air.sent.floor[:, None])
            decoded = contest.decode(sends)
        else:
            found, sinr = self._receive_data(air, power, sends=sends, pilot=contest.pilot)
            luck = self.decoder.luck(air.seed(SeedUse.LUCK), air.owners(1))
            decoded = sends & self.decoder.decodes(sinr, luck, cancelled=0)
        declared = found.powers > self.threshold
        is_sent = sum_by(contest.pilot, sends, declared.size).reshape(shape) > 0
        admitted = decoded & hand_out(declared.reshape(-1), contest.pilot)
        false_alarms = (declared & ~is_sent).sum(axis=1)
        reports = {
            "false_alarms_per_block": false_alarms,
            "false_alarm_probability": false_alarms / jnp.maximum((~is_sent).sum(axis=1), 1),
            "missed_pilots_per_block": (is_sent & ~declared).sum(axis=1),
            "detector_rounds": found.rounds,
            "unconverged_share": ~found.converged,
            "imprecise_share": ~found.precise,
        }
        return Decision(Verdict(jnp.zeros_like(sends), admitted), reports)

    def _detect(self, air: Air, powers: Array) -> detection.Solution:
        """The detector's answer in each trial. Every block has new pilots, so results average over them."""
        num_trials, num_pilots = powers.shape
        antennas = air.radio.num_antennas
        seed = air.seed(SeedUse.DETECTION)
        gammas = detection.draw_gammas(
            seed, 0, num_antennas=antennas, length=self.pilot_length, count=num_trials
        )

        def one(trial: Array, powers: Array, gamma: Array) -> detection.Solution:
            pilots = detection.draw_pilots(
                draws.sibling(seed, 2 * trial), num_pilots=num_pilots, length=self.pilot_length
            )
            fading_seed = draws.sibling(seed, 2 * trial + 1)
            covariance = detection.draw_covariance(
                fading_seed, pilots, powers, num_antennas=antennas, gamma=gamma
            )
            return detection.solve(covariance, pilots, antennas)

        return loops.map_problems(one, jnp.arange(num_trials), powers, gammas)

    def _receive_data(
        self, air: Air, power: Array, *, sends: Array, pilot: Array
    ) -> tuple[detection.Solution, Array]:
        """The detector's answer and each UE's SINR, from the same explicit channels."""
        assert self.antenna_axis is not None
        antennas = self.antenna_axis
        floor = air.sent.floor
        length = self.pilot_length
        seed = air.seed(SeedUse.DETECTION)
        channels = Channels.draw(
            air, sends=sends[None], pilot=pilot[None], floor=floor, num_antennas=antennas, length=length
        )
        pilots = loops.map_problems(
            lambda trial: detection.draw_pilots(
                draws.sibling(seed, 2 * trial), num_pilots=air.radio.num_pilots, length=length
            ),
            jnp.arange(floor.size),
        )
        tiles = channels.tiles
        own_pilot = tiles.trial[:, None] * air.radio.num_pilots + tiles.gather(pilot % air.radio.num_pilots)
        symbols = take(pilots.swapaxes(1, 2).reshape(-1, length), own_pilot)
        y = (
            channels.received(symbols * jnp.sqrt(tiles.gather(power))[..., None])
            / jnp.sqrt(floor)[:, None, None]
        )

        def one(y: Array, pilots: Array) -> tuple[detection.Solution, Array]:
            found = detection.solve(product(y.T, y.conj()) / antennas, pilots, antennas)
            return found, _combiners(y, pilots, found.powers)

        found, v = loops.map_problems(one, y, pilots)
        return found, channels.sinr_with(v, power)


def _combiners(y: Array, pilots: Array, powers: Array) -> Array:
    """v_t = (Σ_u ĥ_u ĥ_uᴴ + σ² I)⁻¹ ĥ_t, [M, N], from Y over the noise [M, L], the pilots [L, N] and ĝ.

    Here ĥ_t = ĝ_t Y (Σ⁻¹ a_t)* and σ² = 1 + Σ_t ĝ_t (1 − ĝ_t a_tᴴ Σ⁻¹ a_t). Every ĥ lies in the span of Y,
    so the inverse is taken there, after Y has been whitened.
    """
    identity = jnp.eye(len(pilots))
    whitener = detection.covariance_root(Columns.of(pilots), powers)[1]
    white_pilots = product(whitener, pilots)
    unknown = powers * jnp.maximum(1 - powers * (jnp.abs(white_pilots) ** 2).sum(axis=0), 0)
    white = product(y, whitener.T)
    gram = product(adjoint(white), white)
    root, inverse_root = root_and_inverse(gram + _LOADING * jnp.trace(gram).real * identity)
    estimates = product(adjoint(root), powers * white_pilots.conj())
    known = product(estimates, adjoint(estimates))
    inverse = root_and_inverse(known + (1 + unknown.sum() + detection.rounding_noise(known)) * identity)[1]
    basis = product(white, adjoint(inverse_root))
    return product(product(basis, product(adjoint(inverse), inverse)), estimates)

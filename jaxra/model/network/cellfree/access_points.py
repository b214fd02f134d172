"""Steps 2 and 3 in a cell-free network, and the base classes of its protocols."""

import dataclasses
import functools
from typing import ClassVar, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxra.arrays import Count, Number, SenderApFloats
from jaxra.backend.indexing import hand_out, pick, stored, sum_by
from jaxra.model.channel import arrays
from jaxra.model.channel.link import Response, Sending, lone_sinr
from jaxra.model.channel.radio import Radio
from jaxra.model.declarations import MAX_APS
from jaxra.model.network.cellfree.square import SquareUEs, ap_gains, in_natural_set, with_paths_only
from jaxra.model.receivers.base import Air, Decision
from jaxra.model.receivers.block_sinr import lone_sinr_by_array
from jaxra.model.receivers.collision import CollisionReceiver
from jaxra.parameters import parameter
from jaxra.rules.protocol import Protocol
from jaxra.rules.views import Contest, Verdict


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class AllAPs:
    """Step 2 where every AP serves every pilot, and no UE estimates anything."""

    num_arrays: int = dataclasses.field(metadata={"static": True})
    always_reads_fading: ClassVar[bool] = False
    protocol_parameters: ClassVar[tuple[str, ...]] = ()

    def respond(self, radio: Radio, sent: Sending) -> Response:
        gains = stored(ap_gains(radio.source, sent.ues))
        energy = arrays.activity(radio, sent, gains, pilot=sent.pilot)[1].mean(axis=1)
        snr = sent.power[:, None] * gains
        return Response(
            total=sent.power * radio.num_pilots * sent.ues.gain_estimate,
            lone_sinr=lone_sinr(radio, snr).sum(axis=1),
            array_gains=gains,
            energy=energy,
            downlink_power=jnp.full(energy.shape, self.num_arrays * radio.bs_power),
            coverage=_natural(radio, sent, gains),
        )

    def reports(self) -> dict[str, Number]:
        return {}


class _Served(NamedTuple):
    """Each pilot's most active APs, best first."""

    activity: Array
    """A_l = ‖y_l‖² / N of all APs, [pilots, APs]."""
    best: Array
    """The activities of the serving APs, [pilots, slots]."""
    aps: Array
    """The numbers of the APs that serve each sender, [senders, slots]."""
    gains: Array
    """Each sender's gains to the APs that serve it, [senders, slots]."""
    projection: Array
    """Re(h_lᴴ y_l) / ‖y_l‖, [senders, slots]."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ServingAPs(AllAPs):
    """Step 2 where the most active APs answer a pilot, and each UE estimates the strength at them."""

    slots: int = dataclasses.field(metadata={"static": True})
    """Room for the serving APs. Near counts share it, and so their program."""
    estimator: int = dataclasses.field(metadata={"static": True})
    flexible: bool = dataclasses.field(metadata={"static": True})
    count: Count
    """The number Lmax of serving APs."""
    compensation: Number
    """The compensation δ of estimator 3."""
    always_reads_fading: ClassVar[bool] = True
    protocol_parameters: ClassVar[tuple[str, ...]] = ("compensation",)

    def respond(self, radio: Radio, sent: Sending) -> Response:
        """A UE hears x = Σ_l √(q_l τp β_l) Re(h_lᴴ y_l) / ‖y_l‖ + noise, over the serving APs."""
        gains = stored(ap_gains(radio.source, sent.ues))
        served = (self._reduced if radio.antenna_axis is None else self._by_antenna)(radio, sent, gains)
        serves = (jnp.arange(self.slots) < self.count) & (served.best >= 1)
        powers = radio.bs_power * serves
        if self.estimator == 3:
            excess = jnp.maximum(served.activity - 1, 0).sum(axis=1, keepdims=True)
            powers = powers * served.best / jnp.maximum(excess, 1e-6)
        own_powers = hand_out(powers, sent.pilot)
        x = (jnp.sqrt(own_powers * radio.num_pilots * served.gains) * served.projection).sum(axis=1)
        serving_gains = jnp.where(own_powers > 0, served.gains, 0)
        coverage = (own_powers > 0) & _natural(radio, sent, served.gains, aps=served.aps)
        return Response(
            total=self._estimate(radio, sent, x + sent.receiver_noise.real, gains),
            lone_sinr=lone_sinr(radio, sent.power[:, None] * serving_gains).sum(axis=1),
            array_gains=serving_gains,
            energy=served.activity.mean(axis=1),
            downlink_power=powers.sum(axis=1),
            coverage=coverage,
        )

    def _reduced(self, radio: Radio, sent: Sending, gains: SenderApFloats) -> _Served:
        """Step 1 at each AP with no antenna axis. Only the APs that serve need their projections."""
        strength, activity = arrays.activity(radio, sent, gains, pilot=sent.pilot)
        best, aps = lax.top_k(activity, self.slots)
        own = hand_out(aps, sent.pilot)
        gains = pick(gains, own)
        projection = arrays.projections(
            radio, sent, gains, pilot=sent.pilot, strength=pick(strength, aps), energy=best
        )
        return _Served(activity, best, own, gains, projection.real)

    def _by_antenna(self, radio: Radio, sent: Sending, gains: SenderApFloats) -> _Served:
        projection, activity = arrays.by_antenna(radio, sent, gains, pilot=sent.pilot)
        best, aps = lax.top_k(activity, self.slots)
        own = hand_out(aps, sent.pilot)
        return _Served(activity, best, own, pick(gains, own), pick(projection.real, own))

    def _estimate(self, radio: Radio, sent: Sending, x: Array, gains: SenderApFloats) -> Array:
        """The estimate α̂ ≥ γ = ρ τp Σ β_l. With u_l = √(q ρ) τp β_l, and sums over the natural set C:

            α̂₁ = N (Σ u_l)² / x² − 1
            α̂₂ = N (Σ u_l^(2/3))³ / x² − |C|
            α̂₃ = N (Σ u_l)² / (δ (x − 1))²

        The flexible rule passes if the set does after dropping some of its weakest APs. Dropping all but one
        gives the best γ / α̂, so it returns the α̂ that gives the whole set that ratio.
        """
        ues = _placed(sent)
        energy = sent.power * radio.num_pilots * sent.ues.gain_estimate / sent.ues.gain
        scale = radio.num_antennas * radio.bs_power * radio.num_pilots * ues.gain_estimate / ues.gain
        heard = jnp.maximum(jnp.square(self.compensation * (x - 1) if self.estimator == 3 else x), 1e-12)

        def over_own(gain: Array, square: Array, size: Array | int) -> Array:
            return scale * square / heard - size * (self.estimator != 3) / jnp.maximum(energy * gain, 1e-30)

        if self.estimator == 2:
            size = _natural(radio, sent, gains).sum(axis=1)
            square = jnp.exp(3 * jnp.log(ues.root_gain) - jnp.log(ues.gain))
            ratio = over_own(ues.gain, square, size)
        else:
            ratio = over_own(ues.gain, ues.gain, 1)
        if self.flexible:
            ratio = jnp.minimum(ratio, over_own(ues.strongest_gain, ues.strongest_gain, 1))
        return energy * ues.gain * jnp.maximum(ratio, 1)

    def reports(self) -> dict[str, Number]:
        of_estimator = {"compensation": self.compensation} if self.estimator == 3 else {}
        return {"serving_aps": jnp.asarray(self.count), **of_estimator}


def _placed(sent: Sending) -> SquareUEs:
    return cast(SquareUEs, sent.ues)


def _natural(radio: Radio, sent: Sending, gains: Array, *, aps: Array | None = None) -> Array:
    """Whether the APs with these gains are in each sender's natural set. They are `aps`, or else all."""
    ues = _placed(sent)
    if ues.chosen_set is None:
        return in_natural_set(gains, ues.strongest_gain, radio.bs_power)
    return ues.chosen_set if aps is None else pick(ues.chosen_set, aps)


class SpatialProtocol(Protocol):
    """A protocol for APs that all serve every pilot."""

    _needs_aps: ClassVar[bool] = True

    def separate(self, contest: Contest, coverage: Array) -> Verdict:
        """Steps 3 and 4. A lone repeater is admitted, and so is one with a serving AP to itself.

        Args:
            coverage: whether each of its pilot's serving APs is in a UE's natural set, [senders, APs]. A
                column is one AP for all the UEs on a pilot, and may be another on the next pilot.
        """
        return _separated(contest, coverage, contest.repeats)

    def _further_rules(self, contest: Contest) -> dict[str, tuple[object, ...]]:
        coverage = (contest.pilot[:, None] + jnp.arange(4)[None] * contest.repeaters[:, None]) % 3 == 0
        ap_gains = jnp.where(coverage, contest.received_power[:, None], 0)
        return {"separate": (contest._replace(ap_gains=ap_gains), coverage)}


class CellFreeProtocol(SpatialProtocol):
    """A power rule and a repeat rule for a cell-free network, in which the most active APs answer a pilot.

    The rules are written as for a cell. `ue.gain` is the sum of the UE's gains to the APs of its natural set,
    and `heard.total` is its estimate of the strength at the APs that answered.
    """

    cf_estimator: int = parameter(1, "The UEs' estimator among APs: 1, 2 or 3.", low=1, high=3)
    nearby_rule: str = parameter(
        "fixed", "Whether a UE may drop the weakest APs of its natural set.", choices=("fixed", "flexible")
    )
    serving_aps: int | None = parameter(
        None, "APs that answer a pilot (default: from the load).", low=1, high=MAX_APS
    )
    compensation: float | None = parameter(
        None, "δ of estimator 3 (default: from the load).", low=1e-3, high=1e3
    )
    separability: str = parameter(
        "repeaters", "Who competes for the APs once several UEs repeat.", choices=("repeaters", "senders")
    )

    def separate(self, contest: Contest, coverage: Array) -> Verdict:
        if self.separability == "repeaters":
            return super().separate(contest, coverage)
        return _separated(
            contest, coverage, jnp.where(contest.repeaters > 1, contest.active, contest.repeats)
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SpatialReceiver(CollisionReceiver):
    """Step 3 among APs, where UEs on one pilot are told apart by the APs that are near them."""

    admits_several: ClassVar[bool] = True

    def sinr(self, air: Air, contest: Contest, sends: Array, pilot: Array) -> Array:
        """The sum over the serving APs, for each UE if it were alone."""
        if not self.has_own_fading:
            return air.response.lone_sinr[None]
        assert air.response.array_gains is not None
        return lone_sinr_by_array(air, air.sent.power[:, None] * air.response.array_gains).sum(axis=1)[None]

    def admit(self, protocol: Protocol, contest: Contest, air: Air) -> Decision:
        assert air.response.coverage is not None and air.response.array_gains is not None
        contest = contest._replace(
            ap_gains=with_paths_only(air.response.array_gains),
            measure=jax.tree_util.Partial(functools.partial(self.sinr, air, contest)),
        )
        if self.has_own_fading:
            decodable = self._decodable(air, contest, contest.repeats[None], contest.pilot[None])
            contest = contest._replace(decodable=decodable)
        return Decision(cast(SpatialProtocol, protocol).separate(contest, air.response.coverage), reports={})


def _separated(contest: Contest, coverage: Array, rivals: Array) -> Verdict:
    claims = coverage & rivals[:, None]
    exclusive = claims & hand_out(sum_by(contest.pilot, claims, contest.energy.size) == 1, contest.pilot)
    admitted = exclusive.any(axis=1) | (contest.repeats & (contest.repeaters == 1))
    return Verdict(contest.repeats, admitted & contest.decodable)

"""The base classes of protocols for cell-free networks, where one pilot can admit UEs that are far apart."""

import dataclasses
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
from jax import Array

from jaxra.backend.indexing import hand_out, sum_by
from jaxra.model.declarations import MAX_APS
from jaxra.model.receivers.base import Air, Decision
from jaxra.model.receivers.block_sinr import lone_sinr_by_array
from jaxra.model.receivers.collision import CollisionReceiver
from jaxra.parameters import parameter
from jaxra.rules.protocol import Protocol
from jaxra.rules.views import Contest, Verdict


class SpatialProtocol(Protocol):
    """Every AP serves every pilot."""

    _needs_aps: ClassVar[bool] = True

    def separate(self, contest: Contest, coverage: Array) -> Verdict:
        """Steps 3 and 4. A lone repeater is admitted, and so is one with a serving AP to itself.

        Args:
            coverage: whether each of its pilot's serving APs is in a UE's natural set, [senders, APs].
        """
        return _separated(contest, coverage, contest.repeats)

    def _further_rules(self, contest: Contest) -> dict[str, tuple[object, ...]]:
        coverage = (contest.pilot[:, None] + jnp.arange(4)[None] * contest.repeaters[:, None]) % 3 == 0
        return {"separate": (contest, coverage)}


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

    def _sinr(self, air: Air, contest: Contest, sends: Array, pilot: Array) -> Array:
        """The sum over the serving APs, for each UE if it were alone."""
        if not self.has_own_fading:
            return air.response.lone_sinr[None]
        assert air.response.array_snr is not None
        return lone_sinr_by_array(air, air.response.array_snr).sum(axis=1)[None]

    def admit(self, protocol: Protocol, contest: Contest, air: Air) -> Decision:
        assert air.response.coverage is not None
        if self.has_own_fading:
            decodable = self._decodable(air, contest, contest.repeats[None], contest.pilot[None])
            contest = contest._replace(decodable=decodable)
        return Decision(cast(SpatialProtocol, protocol).separate(contest, air.response.coverage), reports={})


def _separated(contest: Contest, coverage: Array, rivals: Array) -> Verdict:
    claims = coverage & rivals[:, None]
    exclusive = claims & hand_out(sum_by(contest.pilot, claims, contest.energy.size) == 1, contest.pilot)
    admitted = exclusive.any(axis=1) | (contest.repeats & (contest.repeaters == 1))
    return Verdict(contest.repeats, admitted & contest.decodable)

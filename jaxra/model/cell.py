"""A scenario as the pytree that the pure functions take."""

import dataclasses
from typing import NamedTuple, cast

import jax

from jaxra.arrays import Flag, Number, UserTree
from jaxra.model.access.rules import Access
from jaxra.model.channel.link import Responder
from jaxra.model.channel.radio import Radio
from jaxra.model.channel.ues import Layout
from jaxra.model.receivers.base import Receiver
from jaxra.model.scenario import Scenario
from jaxra.model.traffic.devices import DeviceRules
from jaxra.rules.protocol import Protocol
from jaxra.rules.scores import ScoreInspection, Scoring


class RuleInspection(NamedTuple):
    """What a dry run of a protocol's rules found."""

    digest: str
    """A digest of the rules' operations and constants. It holds for one version of JAX and of jaxra."""
    inputs: tuple[str, ...]
    """The inputs that the rules read, by their names in the dry run."""
    idle_parameters: tuple[str, ...]
    """Traced parameters that no rule reads."""
    most_copies: int = 1
    """The pilots that one attempt may take; at least 2 if `admit` counts copies."""
    hides_copies: bool = False
    """Whether `admit` decodes copies, and its Verdict does not name their pilots."""
    mixing_rules: tuple[str, ...] = ()
    """The rules for one UE that combine the values of several."""
    names_pilots: bool = False
    """Whether the protocol has its own `admit`, whose Verdict says where the UEs sent."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Cell(Radio):
    """The network's numbers, with what the traffic, the access rules and the protocol add to them."""

    arrivals_per_pilot: Number
    """K0 Pa / τp; if the load varies, its mean over the UEs that arrive."""
    starts_mid_load: Flag
    """Whether the run's empty start only stands in for a load that has long been there."""
    access: Access
    responder: Responder
    """Who hears what in step 2."""
    receiver: Receiver
    """Who is decoded in step 3."""
    devices: DeviceRules | None = None
    """The rules of persistent devices; None if the UEs come and go."""
    tables: UserTree = None
    """What the protocol's `prepare` returned."""
    tables_made_with: dict[str, UserTree] | None = None
    """From `build_cell`: the protocol's parameters that `tables` depends on."""
    rules: RuleInspection | None = dataclasses.field(default=None, metadata={"static": True})
    """What the rules read. Being static, it keeps stale programs out. It is None while `jit` is disabled."""
    scoring: Scoring | None = None
    """The user's own metrics, if there are any."""

    @property
    def score_findings(self) -> tuple[ScoreInspection, ...]:
        return () if self.scoring is None else self.scoring.scores.findings

    def may_read(self, *inputs: str) -> bool:
        """Whether the protocol's rules or a score read any of these, as far as is known."""
        of_scores = (name for each in self.score_findings for name in each.inputs)
        return self.rules is None or not set(inputs).isdisjoint([*self.rules.inputs, *of_scores])

    @property
    def may_send_copies(self) -> bool:
        return self.rules is None or self.rules.most_copies > 1

    @property
    def is_blind_to_gains(self) -> bool:
        """Whether a UE's fate is independent of its place and its gain."""
        physics = (
            self.simulates_neighbours
            or self.has_outage
            or self.responder.always_reads_fading
            or self.receiver.heeds_powers
        )
        return not (physics or self.may_read("gain", "own", "total", "energy", "received_power", "sinr"))

    def with_neighbours_at(self, scale: Number) -> "Cell":
        """The cell with another scale for the power of its neighbours."""
        return dataclasses.replace(self, neighbours=self.neighbours.scaled(scale))

    def with_layout(self, layout: Layout | None) -> "Cell":
        """The cell with another layout for its new UEs, or with none, to save sending it to a device."""
        return dataclasses.replace(self, source=self.source._replace(layout=cast(Layout, layout)))


def cell_of(protocol: Protocol, scenario: Scenario, engine: str | None = None) -> Cell:
    """A scenario's cell under a protocol, still without the protocol's tables."""
    network = scenario.network
    rate = scenario.traffic.typical_rate()
    access = scenario.access.arrays()
    return Cell(
        **vars(network.radio(engine)),
        arrivals_per_pilot=rate / scenario.num_pilots,
        starts_mid_load=scenario.traffic.needs_warmup,
        access=access,
        responder=network.responder(protocol, rate),
        receiver=network.receiver(protocol),
        devices=DeviceRules.of(scenario, handshake_takes_time=access.handshake.duration_ms is not None),
    )

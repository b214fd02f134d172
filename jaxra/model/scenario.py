"""The scenario: one flat list of parameters, and the network, traffic and access rules that own them."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from jaxra.arrays import UserTree
from jaxra.docstrings import explained
from jaxra.errors import InputError, warn
from jaxra.io.population import Population
from jaxra.io.traces import Listing
from jaxra.io.writing import JsonObject
from jaxra.model.access.backoff import WAITS
from jaxra.model.access.rules import AccessRules
from jaxra.model.declarations import Parameters
from jaxra.model.network.base import PATH_GAIN, Network
from jaxra.model.network.cellfree.networks import MeasuredNetwork, SquareNetwork, has_aps
from jaxra.model.network.cells import HexagonalCells, MeasuredCells
from jaxra.model.network.measured_cell import MeasuredCell
from jaxra.model.network.model_cell import ModelCell
from jaxra.model.traffic.kinds import KINDS, Traffic, traffic_of
from jaxra.parameters import Spec, check_fields, check_names, explain_keywords, specs
from jaxra.rules.protocol import Protocol, carrying
from jaxra.rules.scores import NO_SCORES, Scores

_CITY = {
    "neighbours": "cells",
    "num_sites": 19,
    "sectors": 3,
    "column_elements": 10,
    "indoor_share": 0.8,
    "carrier_ghz": 6.0,
}
PRESETS: dict[str, dict[str, Any]] = {
    "acbpc": {},
    # Traffic model 2 of 3GPP TR 37.868, with the timing of Tello-Oquendo's simulator.
    "tr37868": {
        "num_ues": 30_000,
        "burst_blocks": 2000,
        "block_ms": 5.0,
        "num_pilots": 54,
        "miss_probability": 1 / math.e,
        "max_grants": 15,
        "grants_per_ms": 3,
        "backoff_ms": 20.0,
        "dead_time_ms": 8.0,
        "handshake_ms": 14.0,
        "msg3_loss": 0.1,
        "msg4_loss": 0.1,
    },
    # The network of Croisfelt, Abrão and Marinello, and the one BS that they compare it with.
    "cellfree": {"num_ues": 10_000, "num_pilots": 5, "num_aps": 64, "num_antennas": 8},
    "cellfree_one_bs": {
        "num_ues": 10_000,
        "num_pilots": 5,
        "num_aps": 1,
        "num_antennas": 64,
        "estimator": "simple",
    },
    # Every block is one frame of 200 slots, in which exactly `num_ues` UEs send once.
    "irsa_frame": {"num_ues": 160, "activation_probability": 1.0, "num_pilots": 200, "max_attempts": 1},
    # The paper's cell, with its 30 symbols of a block in one pilot.
    "grant_free": {"num_pilots": 200, "pilot_length": 30},
    # The urban macro and street canyon deployments of 3GPP TR 38.901, section 7.8.
    "uma": _CITY | {"propagation": "uma", "cell_radius_m": 500 / math.sqrt(3), "min_distance_m": 35.0},
    "umi": _CITY | {"propagation": "umi", "cell_radius_m": 200 / math.sqrt(3), "min_distance_m": 10.0},
}
AMONG_APS = ("cellfree", "cellfree_one_bs")


def network_of(given: Parameters) -> Network:
    if given.neighbours == "cells":
        if has_aps(given):
            raise InputError("neighbours=cells needs BSs; a network of APs has no neighbouring cells")
        if given.population is not None:
            return MeasuredCells(given)
        if given.interference:
            return HexagonalCells(given)
    if has_aps(given):
        return SquareNetwork(given) if given.population is None else MeasuredNetwork(given)
    return ModelCell(given) if given.population is None else MeasuredCell(given)


def preset_parameters(name: str, changes: Mapping[str, object], swept: Iterable[str] = ()) -> dict[str, Any]:
    """A preset's parameters, changed. Another kind of load or of wait takes the place of the preset's.

    Args:
        swept: parameters that a sweep will set, which count as changed.
    """
    if name not in PRESETS:
        raise InputError(f"preset must be one of {', '.join(PRESETS)}, got {name!r}")
    chosen = {key for key, value in changes.items() if value is not None}.union(swept)
    replaced = set()
    for rivals in ({kind.chosen_by for kind in KINDS}, set(WAITS)):
        if chosen & rivals:
            replaced |= rivals
    if any(kind.chosen_by in chosen and not kind.reads_num_ues for kind in KINDS):
        replaced.add("num_ues")
    if "ap_positions_m" in chosen or ("population" in chosen and name == "cellfree"):
        replaced.add("num_aps")
    if changes.get("neighbours") == "paper":
        replaced.add("num_sites")
    return {key: value for key, value in PRESETS[name].items() if key not in replaced} | dict(changes)


class _ChannelDefault(float):
    """A number that the user left to the channel. In a copy with another channel, it follows that one."""


@explained
@dataclasses.dataclass(frozen=True, kw_only=True)
class Scenario(Parameters):
    """Everything about a run except the protocol.

    Powers are relative to the noise, and a UE's full power is 1.

    Examples:
        >>> burst = jaxra.Scenario.preset("tr37868", num_ues=10_000)
        >>> burst.replace(barring_factor=0.5).num_pilots
        54
    """

    # The parameters that were left to the channel. `dataclasses.replace` hands this on with their values.
    _channel_defaults: tuple[str, ...] = dataclasses.field(
        default=(), repr=False, compare=False, metadata={"internal": True}
    )

    # The parameters that the user named, even at their defaults. They overrule those of a tuned protocol.
    _named: frozenset[str] = dataclasses.field(
        default=frozenset(), repr=False, compare=False, metadata={"internal": True}
    )

    # The user's own metrics. They travel with the scenario, so that every run of a search measures them.
    _scores: Scores = dataclasses.field(
        default=NO_SCORES, repr=False, compare=False, metadata={"internal": True}
    )

    def __post_init__(self) -> None:
        inherited = [name for name in self._channel_defaults if type(getattr(self, name)) is _ChannelDefault]
        self._store(dict.fromkeys(inherited))
        check_fields(self, may_be_unset=PATH_GAIN)
        self._store(self.network.read_inputs())
        self._store(self.traffic.read_inputs())
        self._store(self.access.read_inputs())
        self._store(self._left_to_network())
        self.network.check()
        self.network.decoding.check()
        self.traffic.check()
        self.access.check()

    def _store(self, values: dict[str, object]) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def _left_to_network(self) -> dict[str, object]:
        defaults = {
            name: _ChannelDefault(default)
            for name, default in self.network.path_gain_defaults().items()
            if getattr(self, name) is None
        }
        return {**defaults, "_channel_defaults": tuple(defaults)}

    @property
    def network(self) -> Network:
        """The owner of the parameters on places, gains and fading. Like the next two, it is not public."""
        return network_of(self)

    @property
    def traffic(self) -> Traffic:
        return traffic_of(self)

    @property
    def access(self) -> AccessRules:
        return AccessRules(self)

    @classmethod
    def preset(cls, name: str, **changes: object) -> "Scenario":
        """A named scenario, with some parameters changed: "acbpc" (the defaults), "tr37868" and others."""
        return cls(**preset_parameters(name, changes), _named=frozenset(changes))

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some parameters changed. Those left to the channel's defaults follow the channel."""
        check_names(changes, specs(self), "Scenario")
        if "population" in changes and self.each_row_once and changes.get("each_row_once", True):
            changes.setdefault("num_ues", Parameters.num_ues)  # the new rows then set it
        still_left = tuple(name for name in self._channel_defaults if name not in changes)
        return dataclasses.replace(
            self, **changes, _channel_defaults=still_left, _named=self._named.union(changes)
        )

    def reset(self, name: str) -> "Scenario":
        """A copy with one parameter back at its default."""
        return self.replace(**{name: self.__dataclass_fields__[name].default})

    def given(self) -> set[str]:
        """The parameters that differ from their defaults and, among APs, from the presets too."""
        plains = [Scenario(channel=self.channel) if self.population is None else Scenario()]
        if self.network.ap_count:
            plains += [Scenario.preset(name) for name in AMONG_APS]
        names = {name for name in specs(self) if all(getattr(self, name) != getattr(p, name) for p in plains)}
        return names if self.channel == "rayleigh" else names | {"channel"}

    def to_dict(self) -> JsonObject:
        """The parameters as JSON values. A population or a trace appears as its size and digest."""
        return {name: _plain(getattr(self, name)) for name in specs(self)}

    @property
    def left_to_channel(self) -> tuple[str, ...]:
        """The parameters that were not given, and so follow the channel."""
        return self._channel_defaults


def _note_keywords(initialise: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(initialise)
    def noting(self: Scenario, **keywords: object) -> None:
        initialise(self, **{"_named": frozenset(keywords)} | keywords)

    return noting


Scenario.__init__ = _note_keywords(Scenario.__init__)  # type: ignore[method-assign]
explain_keywords(Scenario, "Scenario")


def _plain(value: object) -> object:
    if isinstance(value, Population | Listing):
        return value.fingerprint
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return float(value) if isinstance(value, _ChannelDefault) else value


class Setting(NamedTuple):
    """A protocol in a scenario. A name that both have for a parameter is always the protocol's."""

    protocol: Protocol
    scenario: Scenario

    @classmethod
    def of(cls, protocol: Protocol, scenario: Scenario) -> "Setting":
        """The protocol in the scenario, which takes what was tuned with it unless the user named that."""
        own = {name: x for name, x in protocol._tuned_with.items() if name not in scenario._named}
        for name, value in protocol._tuned_with.items():
            if name not in own and (given := getattr(scenario, name)) != value:
                warn(
                    f"{protocol.name} was tuned with {name}={value:.4g}, but runs with the scenario's {given}"
                )
        setting = cls(carrying(protocol, {}), scenario)
        if "max_attempts" in own:
            setting = setting.with_other_side_held()
        if own.keys() & WAITS:  # its kind of wait takes the place of a preset's
            own = {name: getattr(Scenario, name) for name in WAITS if name not in scenario._named} | own
        return cls(setting.protocol, scenario.replace(**own) if own else scenario)

    @property
    def specs(self) -> dict[str, Spec]:
        return specs(self.scenario) | specs(self.protocol)

    def protocol_with(self, names: Iterable[str]) -> Protocol:
        """The protocol, which takes along those of these parameters that are the scenario's."""
        return carrying(self.protocol, self.of_scenario(self.values(names)))

    def with_attempts(self, choose: Callable[[int, int], int]) -> Scenario:
        """The scenario, with the `min` or the `max` of a mix's two limits on attempts as the one for all."""
        if (other := self.protocol._other_attempts) is None:
            return self.scenario
        return self.scenario.replace(max_attempts=choose(self.scenario.max_attempts, other))

    def with_other_side_held(self) -> "Setting":
        """A copy in which a mix's other side keeps its attempts when `max_attempts` changes."""
        if not self.protocol._has_sides or self.protocol._other_attempts is not None:
            return self
        return self.replace(other_max_attempts=self.scenario.max_attempts)

    def of_scenario(self, values: Mapping[str, UserTree]) -> dict[str, UserTree]:
        """Those of these named values that belong to the scenario."""
        return {name: value for name, value in values.items() if name not in specs(self.protocol)}

    def values(self, names: Iterable[str]) -> dict[str, UserTree]:
        own = specs(self.protocol)
        return {name: getattr(self.protocol if name in own else self.scenario, name) for name in names}

    def replace(self, **changes: UserTree) -> "Setting":
        """A copy with some parameters changed. The scenario stays the same object unless it has one."""
        of_scenario = self.of_scenario(changes)
        protocol = self.protocol.replace(**{name: changes[name] for name in changes.keys() - of_scenario})
        return Setting(protocol, self.scenario.replace(**of_scenario) if of_scenario else self.scenario)

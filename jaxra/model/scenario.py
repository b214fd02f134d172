"""The scenario: one flat list of parameters, and the network, traffic and access rules that own them."""

import dataclasses
from typing import Any

from jaxra.docstrings import explained
from jaxra.io.population import Population
from jaxra.io.traces import Listing
from jaxra.io.writing import JsonObject
from jaxra.model import presets
from jaxra.model.access.rules import AccessRules
from jaxra.model.declarations import Parameters
from jaxra.model.network.base import PATH_GAIN, Network
from jaxra.model.network.choice import network_of
from jaxra.model.traffic.kinds import Traffic, traffic_of
from jaxra.parameters import check_fields, check_names, explain_keywords, specs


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
        return cls(**presets.parameters(name, changes))

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some parameters changed. Those left to the channel's defaults follow the channel."""
        check_names(changes, specs(self), "Scenario")
        if "population" in changes and self.each_row_once and changes.get("each_row_once", True):
            changes.setdefault("num_ues", Parameters.num_ues)  # the new rows then set it
        still_left = tuple(name for name in self._channel_defaults if name not in changes)
        return dataclasses.replace(self, **changes, _channel_defaults=still_left)

    def reset(self, name: str) -> "Scenario":
        """A copy with one parameter back at its default."""
        return self.replace(**{name: self.__dataclass_fields__[name].default})

    def given(self) -> set[str]:
        """The parameters that differ from their defaults and, among APs, from the presets too."""
        plains = [Scenario(channel=self.channel) if self.population is None else Scenario()]
        if self.ap_count:
            plains += [Scenario.preset(name) for name in presets.AMONG_APS]
        names = {name for name in specs(self) if all(getattr(self, name) != getattr(p, name) for p in plains)}
        return names if self.channel == "rayleigh" else names | {"channel"}

    def to_dict(self) -> JsonObject:
        """The parameters as JSON values. A population or a trace appears as its size and digest."""
        return {name: _plain(getattr(self, name)) for name in specs(self)}

    @property
    def left_to_channel(self) -> tuple[str, ...]:
        """The parameters that were not given, and so follow the channel."""
        return self._channel_defaults

    @property
    def ap_count(self) -> int:
        """By `num_aps`, `ap_positions_m` or the population; 0 in a cell with neighbours."""
        return self.network.ap_count

    @property
    def station_power(self) -> float:
        """q of the BS or of one AP, over a UE's full power."""
        return self.network.station_power

    @property
    def is_steady(self) -> bool:
        """Whether the load is the same in every block."""
        return self.traffic.is_steady

    @property
    def lowest_barring_factor(self) -> float:
        """Over the classes, and leaving out a factor that the BS sets."""
        return self.access.lowest_barring_factor

    @property
    def bars(self) -> bool:
        return self.access.bars

    @property
    def bars_retries(self) -> bool:
        return self.access.bars_retries


explain_keywords(Scenario, "Scenario")


def _plain(value: object) -> object:
    if isinstance(value, Population | Listing):
        return value.fingerprint
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return float(value) if isinstance(value, _ChannelDefault) else value

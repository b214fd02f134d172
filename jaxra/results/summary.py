"""Protocols and scenarios in words, for the lines above a table."""

from collections.abc import Sequence

from jaxra.io.display import printable
from jaxra.model.scenario import Scenario
from jaxra.parameters import specs
from jaxra.rules import fields
from jaxra.rules.protocol import Protocol

_LONGEST_VALUE = 40


def subjects(protocols: Sequence[Protocol], scenario: Scenario) -> str:
    """Two lines: the protocols and the scenario, each with the settings that differ from the defaults."""
    names = printable(", ".join(map(_described, protocols)))
    return f"Protocol{'s' if len(protocols) > 1 else ''}: {names}\n{setting(scenario)}"


def setting(scenario: Scenario) -> str:
    usual = Scenario()
    values = scenario.to_dict()
    changed = {
        name: getattr(getattr(scenario, name), "file", None) or values[name]
        for name in specs(scenario)
        if name not in ("num_ues", *scenario.left_to_channel)
        and getattr(scenario, name) != getattr(usual, name)
    }
    text = "Scenario: the ACBPC paper's" + (f", with {printable(listed(changed))}" if changed else "")
    if not scenario.network.has_outage:
        return text
    return f"{text}\n{100 * scenario.network.outage_share:.3g}% of the UEs are in outage, and always fail"


def _described(protocol: Protocol) -> str:
    defaults = fields.defaults(protocol)
    changed = {
        name: getattr(protocol, name)
        for name in specs(protocol)
        if name not in defaults or fields.content(getattr(protocol, name)) != fields.content(defaults[name])
    }
    return f"{protocol.name} ({listed(changed)})" if changed else protocol.name


def listed(settings: dict[str, object]) -> str:
    def brief(value: object) -> str:
        text = f"{value:g}" if isinstance(value, float) else " ".join(str(value).split())
        return text if len(text) <= _LONGEST_VALUE else text[: _LONGEST_VALUE - 3] + "..."

    return ", ".join(f"{name}={brief(value)}" for name, value in settings.items())

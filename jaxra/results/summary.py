"""Protocols and scenarios in words, for the lines above a table."""

from collections.abc import Collection, Mapping, Sequence

from jaxra.io.text import printable
from jaxra.model.scenario import Scenario, Setting
from jaxra.parameters import specs
from jaxra.rules import fields

_LONGEST_VALUE = 40


def subjects(settings: Sequence[Setting], *, without: Collection[str] = ()) -> str:
    """Two lines: the protocols and the scenario, each with the values that differ from the defaults.

    A parameter in which the scenarios differ stands with each protocol.

    Args:
        without: parameters to leave out, because the table shows them.
    """
    own = _differing([each.scenario for each in settings])
    names = printable(", ".join(_described(each, own, without=without) for each in settings))
    common = setting(settings[0].scenario, without=[*own, *without])
    return f"Protocol{'s' if len(settings) > 1 else ''}: {names}\n{common}"


def share_a_scenario(scenarios: Sequence[Scenario]) -> bool:
    """Whether they differ only in numbers that may be tuned with a protocol, such as its attempts."""
    return all(
        name != "num_ues" and specs(Scenario)[name].kind in (int, float) for name in _differing(scenarios)
    )


def _differing(scenarios: Sequence[Scenario]) -> list[str]:
    first, *others = (each.to_dict() for each in scenarios)
    return [name for name, value in first.items() if any(each[name] != value for each in others)]


def setting(scenario: Scenario, *, without: Collection[str] = ()) -> str:
    usual = Scenario()
    values = scenario.to_dict()
    changed = {
        name: getattr(getattr(scenario, name), "file", None) or values[name]
        for name in specs(scenario)
        if name not in ("num_ues", *scenario.left_to_channel, *without)
        and getattr(scenario, name) != getattr(usual, name)
    }
    text = "Scenario: the ACBPC paper's" + (f", with {printable(listed(changed))}" if changed else "")
    if not scenario.network.has_outage:
        return text
    return f"{text}\n{100 * scenario.network.outage_share:.3g}% of the UEs are in outage, and always fail"


def _described(subject: Setting, of_scenario: Sequence[str], *, without: Collection[str]) -> str:
    protocol = subject.protocol
    defaults = fields.defaults(protocol)
    changed = {
        name: getattr(protocol, name)
        for name in specs(protocol)
        if name not in defaults or fields.content(getattr(protocol, name)) != fields.content(defaults[name])
    }
    shown = {name: x for name, x in (changed | subject.values(of_scenario)).items() if name not in without}
    return f"{protocol.name} ({listed(shown)})" if shown else protocol.name


def listed(settings: Mapping[str, object]) -> str:
    def brief(value: object) -> str:
        text = f"{value:g}" if isinstance(value, float) else " ".join(str(value).split())
        return text if len(text) <= _LONGEST_VALUE else text[: _LONGEST_VALUE - 3] + "..."

    return ", ".join(f"{name}={brief(value)}" for name, value in settings.items())

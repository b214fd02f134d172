"""Settings that the user gave, and that have no effect in their combination."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping

import jax
import numpy as np

from jaxra.engine.pure import prepare
from jaxra.model.cell import Cell, has_distances
from jaxra.model.rules import Protocol
from jaxra.model.scenario import Scenario

_HEXAGON = ("cell_radius_m", "min_distance_m", "path_loss_exponent", "shadowing_db", "edge_snr_db")
_WAITS = ("retry_probability", "backoff_window")
_LOAD = ("num_ues", "activation_probability", "burst_blocks", "num_ues_per_block")
_Reasons = Iterator[tuple[Iterable[str], str]]


@dataclasses.dataclass(frozen=True)
class Relevance:
    """The settings of one run that differ from their defaults."""

    idle: Mapping[str, str]
    """Name to the reason why it has no effect."""
    acting: list[str]


def assess(protocol: Protocol, scenario: Scenario, cell: Cell, *, retries: bool = True) -> Relevance:
    """Args: retries: false for single collisions, in which the traffic plays no part."""
    given, idle = scenario.given() | _given_parameters(protocol), dict[str, str]()
    reasons = [*(() if retries else _without_retries()), *_in_scenario(scenario), *_in_rules(protocol, cell)]
    for names, reason in reasons:
        for name in given.intersection(names).difference(idle):
            if not _changes_tables(name, protocol, scenario, cell):
                idle[name] = reason
    return Relevance(idle, sorted(given.difference(idle)))


def messages(runs: Iterable[Relevance]) -> list[str]:
    """A line for each reason, naming the settings that act in none of the runs."""
    runs, by_reason = list(runs), dict[str, list[str]]()
    acting = {name for run in runs for name in run.acting}
    for name, reason in sorted({name: why for run in runs for name, why in run.idle.items()}.items()):
        if name not in acting:
            by_reason.setdefault(reason, []).append(name)
    return [
        f"{', '.join(names)} {'has' if len(names) == 1 else 'have'} no effect {reason}"
        for reason, names in by_reason.items()
    ]


def _without_retries() -> _Reasons:
    yield (*_LOAD, *_WAITS, "max_attempts", "num_rings"), "on single collisions of fresh UEs"


def _in_scenario(scenario: Scenario) -> _Reasons:
    if scenario.channel != "correlated":
        yield ["correlation"], "unless channel=correlated"
    if not scenario.interference:
        yield ["uplink_interference_db"], "with interference off"
    if scenario.population is not None:
        if not scenario.interference or scenario.uplink_interference_db is not None:
            yield _HEXAGON, "with a population, unless the interference comes from the hexagons"
        if not has_distances(scenario):
            yield ["num_rings"], "on a population without distances"
    if scenario.max_attempts == 1:
        yield _WAITS, "with max_attempts=1"
    if scenario.backoff_window is not None:
        yield ["retry_probability"], "with a backoff_window"
    if scenario.num_ues_per_block is not None:
        yield ["num_ues"], "under num_ues_per_block"
    if scenario.burst_blocks is not None:
        yield ["activation_probability"], "on the arrivals of a burst"


def _in_rules(protocol: Protocol, cell: Cell) -> _Reasons:
    if cell.rules is None:
        return
    reads, unread = cell.rules.inputs, f"on protocol {protocol.name}, whose rules do not read"
    yield cell.rules.idle_parameters, f"on protocol {protocol.name}: no rule reads it"
    if "total" not in reads:
        yield ["estimator"], f"{unread} heard.total"
    if not reads & {"gain", "own", "total"}:
        yield ["gain_error_std"], f"{unread} the gain"
    if not reads & {"total", "energy"}:
        idle = ["correlation"] if cell.channel == "los" else ["correlation", "channel"]
        if cell.min_sinr is None:
            idle += [] if "num_antennas" in reads else ["num_antennas"]
            idle += (
                [] if reads & {"interference", "mean_uplink"} else ["interference", "uplink_interference_db"]
            )
        yield idle, f"{unread} what is received"


def _defaults(protocol: Protocol) -> dict[str, object]:
    plain = (field for field in dataclasses.fields(protocol) if isinstance(field.default, float | None))  # type: ignore[arg-type]
    return {field.name: field.default for field in plain}


def _given_parameters(protocol: Protocol) -> set[str]:
    return {
        name for name, default in _defaults(protocol).items() if np.any(getattr(protocol, name) != default)
    }


def _changes_tables(name: str, protocol: Protocol, scenario: Scenario, cell: Cell) -> bool:
    """A protocol's `prepare` may read any setting, and only a second call can tell."""
    if cell.tables is None:
        return False
    if name in _given_parameters(protocol):
        protocol = protocol.replace(**{name: _defaults(protocol)[name]})
    else:
        scenario = scenario.reset(name)
    ours, others = (jax.tree.leaves(each.tables) for each in (cell, prepare(protocol, scenario)[1]))
    return len(ours) != len(others) or not all(map(np.array_equal, ours, others))

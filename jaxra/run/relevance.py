"""Settings that the user gave, and that have no effect in their combination."""

import dataclasses
from collections.abc import Iterable, Mapping

import jax
import numpy as np

from jaxra.engine.checks import cell_with_tables
from jaxra.errors import Concern, Note
from jaxra.io.traces import LogFormat
from jaxra.model.access.backoff import WAITS
from jaxra.model.cell import Cell
from jaxra.model.declarations import BATTERY, DEVICES, GROUPS, NEIGHBOURS, names_in
from jaxra.model.receivers.sinr import SinrReceiver
from jaxra.model.scenario import Scenario, Setting
from jaxra.parameters import Reasons
from jaxra.rules import fields
from jaxra.rules.protocol import Protocol, overrides


@dataclasses.dataclass(frozen=True)
class Relevance:
    """The settings of one run that differ from their defaults."""

    idle: Mapping[str, str]
    """For each setting that has no effect, the reason."""
    acting: list[str]


def assess(
    protocol: Protocol, scenario: Scenario, cell: Cell, *, retries: bool = True, reads_energy: bool = False
) -> Relevance:
    """Find which of a run's settings act.

    Args:
        retries: false for single collisions, in which the traffic plays no part.
        reads_energy: whether the user gets the energy on each pilot, whatever the rules read.
    """
    given = scenario.given() | _given_parameters(protocol)
    idle: dict[str, str] = {}
    reasons = [
        *(() if retries else _without_retries(cell)),
        *scenario.network.idle_settings(protocol),
        *Setting(protocol, scenario).with_attempts(max).access.idle_settings(),
        *scenario.traffic.idle_settings(),
        *(() if scenario.persistent else [(names_in(DEVICES, BATTERY), "without persistent")]),
        *([(LogFormat._fields, "without arrival_times_ms")] if scenario.arrival_times_ms is None else ()),
        *_in_rules(protocol, cell, reads_energy=reads_energy),
    ]
    for names, reason in reasons:
        for name in given.intersection(names).difference(idle):
            if not _changes_tables(name, protocol, scenario, cell):
                idle[name] = reason
    return Relevance(idle, sorted(given.difference(idle)))


def messages(runs: Iterable[Relevance]) -> list[str]:
    """A line for each reason, naming the settings that act in none of the runs."""
    runs = list(runs)
    by_reason: dict[str, list[str]] = {}
    acting = {name for run in runs for name in run.acting}
    for name, reason in sorted({name: why for run in runs for name, why in run.idle.items()}.items()):
        if name not in acting:
            by_reason.setdefault(reason, []).append(name)
    return [
        Note(f"{', '.join(names)} {'has' if len(names) == 1 else 'have'} no effect {reason}", Concern.IDLE)
        for reason, names in by_reason.items()
    ]


def _without_retries(cell: Cell) -> Reasons:
    yield (
        names_in(*(group for group in GROUPS if not group.in_one_block)),
        "on single collisions of fresh UEs",
    )
    yield ["other_max_attempts"], "on single collisions of fresh UEs"
    if not cell.neighbours.is_fixed:
        yield ["neighbour_power"], "on single collisions, in which every attempt is a first one"
    if not cell.may_read("access_class"):
        yield ["class_shares"], "on single collisions, unless the rules read ue.access_class"


def _in_rules(protocol: Protocol, cell: Cell, *, reads_energy: bool) -> Reasons:
    if overrides(protocol, "choose_wait"):
        yield WAITS, f"on protocol {protocol.name}, which chooses its own waits"
    if cell.rules is None:
        return
    unread_parameters = set(cell.rules.idle_parameters).difference(cell.responder.protocol_parameters)
    yield unread_parameters, f"on protocol {protocol.name}: no rule reads it"
    unread = f"on protocol {protocol.name}, whose rules do not read"
    if not cell.may_read("total"):
        yield ["estimator", "bs_power_db"], f"{unread} heard.total"
        if np.ptp(cell.uplink_levels) == 0 or cell.simulates_neighbours:
            yield ["neighbour_load"], f"on ω here, nor {unread} heard.total"
    if not cell.may_read("interference", "mean_uplink"):
        yield ["interference_memory_blocks"], f"{unread} heard.interference"
    if not cell.may_read("gain", "own", "total"):
        yield ["gain_error_std"], f"{unread} the gain"
    if cell.may_read("total", "energy", "sinr") or cell.responder.always_reads_fading or reads_energy:
        return
    idle = ["correlation"] if cell.channel == "los" else ["correlation", "channel"]
    idle += ["rician_k_db", "coherence_blocks"]
    if isinstance(cell.receiver, SinrReceiver):  # it decodes by the channels
        idle = []
    if not cell.receiver.heeds_powers and not cell.may_read("num_antennas"):
        idle.append("num_antennas")
    if not cell.receiver.heeds_powers and not cell.may_read("interference", "mean_uplink"):
        idle += set(names_in(NEIGHBOURS)) - {"neighbours", "num_sites"}  # which set the mean ω in any case
    if not cell.receiver.heeds_powers:
        idle.append("pilot_reuse")
    yield idle, f"{unread} what is received"


def _given_parameters(protocol: Protocol) -> set[str]:
    """The floats and arrays that differ from their defaults."""
    defaults = fields.defaults(protocol).items()
    numbers = {name: x for name, x in defaults if isinstance(x, float | None) or fields.holds_arrays(x)}
    return {
        name for name, x in numbers.items() if fields.content(getattr(protocol, name)) != fields.content(x)
    }


def _changes_tables(name: str, protocol: Protocol, scenario: Scenario, cell: Cell) -> bool:
    """Whether a setting changes the protocol's tables, which only a second call of `prepare` can tell."""
    if cell.tables is None:
        return False
    if name in _given_parameters(protocol):
        protocol = protocol.replace(**{name: fields.defaults(protocol)[name]})
    else:
        scenario = scenario.reset(name)
    ours, others = (jax.tree.leaves(each.tables) for each in (cell, cell_with_tables(protocol, scenario)))
    return len(ours) != len(others) or not all(map(np.array_equal, ours, others))

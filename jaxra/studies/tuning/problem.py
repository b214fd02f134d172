"""From a user's arguments to the scenarios and the parameters of a tuning."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxra.engine.checks import prepare
from jaxra.errors import InputError
from jaxra.model.scenario import Scenario
from jaxra.parameters import check_kind, listed_names, specs
from jaxra.rules import fields
from jaxra.rules.protocol import Protocol
from jaxra.run import relevance
from jaxra.run.job import Settings
from jaxra.studies.tuning.evaluator import Evaluator
from jaxra.studies.tuning.objectives import Goal, check_measured
from jaxra.studies.tuning.space import Space, space_of

MAX_LOADS = 100
"""Each costs a tuning of every protocol, or a run of every candidate, so more would take days."""


class Problem(NamedTuple):
    evaluator: Evaluator
    scenario: Scenario
    """The scenario that the search starts from."""
    notes: list[str]


def pose(
    protocol: Protocol,
    scenario: Scenario,
    *,
    params: Sequence[str] | None,
    goal: Goal,
    loads: Sequence[int] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    num_trials: int | None = None,
) -> Problem:
    """A tuning's problem, with every check that needs no compiling."""
    params = None if params is None else listed_names("params", params)
    check_kind("bounds", bounds, Mapping | None, "a mapping from names to (low, high)")
    if "backoff_window" in (params or ()) and "backoff_window" not in specs(protocol):
        scenario = _with_backoff_window(scenario)
    space = space_of(protocol, scenario, params, bounds or {})
    scenarios = at_loads(scenario, loads)
    check_measured(goal.metrics, scenario, protocol)
    for each in scenarios:
        Settings(num_trials=num_trials).plan(protocol, each)
    space, notes = without_idle(space, protocol, scenarios[0], bounds or {}, named=params is not None)
    evaluator = Evaluator(
        protocol=protocol, scenarios=scenarios, space=space, goal=goal, num_trials=num_trials
    )
    return Problem(evaluator, scenario, notes)


def acting(names: Sequence[str], protocol: Protocol, scenario: Scenario) -> list[str]:
    """Those of these parameters that have an effect."""
    idle = _idle(space_of(protocol, scenario, names, {}), protocol, scenario) if names else {}
    return [name for name in names if name not in idle]


def _with_backoff_window(scenario: Scenario) -> Scenario:
    """The scenario with a window to start from. If it has none, that is the one with the same mean wait."""
    if scenario.backoff_window is not None:
        return scenario
    plain = scenario.reset("retry_probability").reset("backoff_ms")
    shortest = plain.replace(backoff_window=1).access.mean_backoff
    return plain.replace(backoff_window=max(1 + round(2 * (scenario.access.mean_backoff - shortest)), 1))


def at_loads(scenario: Scenario, loads: Iterable[int] | None) -> list[Scenario]:
    if loads is None:
        return [scenario]
    if not isinstance(loads, Iterable) or not (loads := list(itertools.islice(loads, MAX_LOADS + 1))):
        raise InputError("loads must be a list of one or more values of num_ues")
    if len(loads) > MAX_LOADS:
        raise InputError(f"loads has more values than the limit of {MAX_LOADS}")
    if not scenario.traffic.reads_num_ues:
        raise InputError("loads sets num_ues, which has no effect under a load profile or a trace")
    return [scenario.replace(num_ues=load) for load in loads]


def without_idle(
    space: Space,
    protocol: Protocol,
    scenario: Scenario,
    bounds: Mapping[str, tuple[float, float]],
    *,
    named: bool,
) -> tuple[Space, list[str]]:
    """Parameters that have no effect are refused if they were named, and else left alone, with a note."""
    idle = _idle(space, protocol, scenario)
    notes = [f"{name} cannot be tuned: it has no effect {why}" for name, why in sorted(idle.items())]
    if idle and (named or len(idle) == len(space.starts)):
        raise InputError(notes[0])
    if idle:
        kept = [name for name in space.starts if name not in idle]
        space = space_of(protocol, scenario, kept, {name: bounds[name] for name in kept if name in bounds})
    return space, notes


def _idle(space: Space, protocol: Protocol, scenario: Scenario) -> dict[str, str]:
    """The parameters that have no effect, each with the reason."""
    nudge = np.where(space.is_real, 0.01 * space.scale, 1)
    moved = space.inside(space.start + nudge * np.where(space.start < space.high, 1, -1))
    protocol, cell = prepare(space.protocol_at(moved, protocol), here := space.scenario_at(moved, scenario))
    idle = {
        name: why for name, why in relevance.assess(protocol, here, cell).idle.items() if name in space.starts
    }
    for name in space.starts.keys() & specs(protocol).keys() - {*fields.leaf_names(protocol), *space.wholes}:
        idle[name] = "under jit, as the rules use it through NumPy; write them with jax.numpy"
    return idle

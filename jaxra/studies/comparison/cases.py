"""The cases of a comparison: each objective, at each load, in each model."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from jaxra.errors import InputError
from jaxra.model.scenario import Scenario
from jaxra.parameters import Spec, check_kind, listed_names
from jaxra.results.result import SHORT_NAMES
from jaxra.studies.tuning import problem
from jaxra.studies.tuning.objectives import Goal, goal_of

Objective = str | Mapping[str, float]
MODELS: dict[str, dict[str, object]] = {
    "given": {},
    "paper": {"neighbours": "paper", "pilot_reuse": "scrambled", "num_sites": Scenario.num_sites},
    "scrambled": {"neighbours": "cells", "pilot_reuse": "scrambled"},
    "shared": {"neighbours": "cells", "pilot_reuse": "shared"},
    "overload": {},
}
"""What each changes in the scenario. `overload` changes how the measurements start, and not the tuning."""


class Case(NamedTuple):
    """One ranking of the protocols."""

    objective: str
    """Its name for people."""
    goal: Goal
    model: str
    scenario: Scenario

    @property
    def start(self) -> str:
        return "overload" if self.model == "overload" else "empty"


def cases_of(
    scenario: Scenario,
    *,
    objectives: Objective | Sequence[Objective] | None,
    max_failure: float | None,
    caps: Mapping[str, float] | None,
    loads: Iterable[int] | None,
    models: str | Sequence[str] | None,
) -> list[Case]:
    check_kind("objective", objectives, Iterable | None, "a name, a mapping to weights, or a list of those")
    listed: Sequence[Objective | None]
    listed = [objectives] if isinstance(objectives, str | Mapping | None) else objectives or (None,)
    posed = (goal_of(each, max_failure, caps, scenario=scenario, num_loads=1) for each in listed)
    goals = {name_of(goal): goal for goal in posed}
    at_loads = {each.num_ues: each for each in problem.at_loads(scenario, loads)}
    return [
        Case(name, goal, model, at_load.replace(**MODELS[model]))
        for name, goal in goals.items()
        for model in _models(models)
        for at_load in at_loads.values()
    ]


def _models(models: str | Sequence[str] | None) -> list[str]:
    listed = ["given"] if models is None else listed_names("models", models)
    if not listed:
        raise InputError("models is empty")
    for name in listed:
        Spec(kind=str, choices=("all", *MODELS)).check("models", name)
    return list(MODELS)[1:] if "all" in listed else listed


def name_of(goal: Goal) -> str:
    short = {metric: name for name, metric in SHORT_NAMES.items()}
    terms = ((weight, short.get(metric, metric).replace("_", " ")) for metric, weight in goal.weights.items())
    return " + ".join(name if weight == 1 else f"{weight:g} × {name}" for weight, name in terms)

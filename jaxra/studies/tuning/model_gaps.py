"""Gains that a setting owes to a gap in the model, found by running it under other plausible assumptions."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from jaxra.io.writing import JsonObject
from jaxra.rules.protocol import overrides
from jaxra.run.job import Settings
from jaxra.run.point import Point, Run
from jaxra.studies.tuning.objectives import Goal, Score

_NOTABLE_LOSS = 0.01
_NOTABLE_SHARE_OF_GAIN = 0.1
"""Another model must add more failure than both of these to deserve a warning."""
_BRIEF_TRIALS = 128


class ModelGap(NamedTuple):
    """What a setting leans on, and how it fares without that."""

    leans_on: str
    otherwise: str
    """The other assumption, such as "with min_sinr_db=0"."""
    objective: float
    """Under that assumption, as is the next."""
    meets_caps: bool
    warning: str


def gaps_in(stored: JsonObject) -> tuple[ModelGap, ...]:
    """Those of a stored tuning, or of a comparison's entry. JSON has no NaN, and holds null in its place."""
    gaps = (ModelGap(**each) for each in stored.get("model_gaps", ()))
    return tuple(gap._replace(objective=math.nan) if gap.objective is None else gap for gap in gaps)


class _Assumption(NamedTuple):
    changes: list[dict[str, float | str]]
    """To the scenario at each load."""
    leans_on: str
    otherwise: str
    advice: str


def gaps_behind(
    before: Score, after: Score, goal: Goal, *, seed: int, run_all: Callable[[Sequence[Point]], list[Run]]
) -> list[ModelGap]:
    """The assumptions without which the setting behind `after` fails notably more."""
    gaps = []
    failure = after.undelivered
    gain = before.undelivered.value - failure.value
    settings = Settings(seed, num_trials=min(after.results[0].num_trials, _BRIEF_TRIALS))
    for assumption in _other_assumptions(before, after):
        points = [
            Point(own.protocol, own.scenario.replace(**changes), settings)
            for own, changes in zip(after.results, assumption.changes, strict=True)
        ]
        score = Score.of([run.result for run in run_all(points)], goal.weights)
        if score.undelivered.low - failure.value > max(_NOTABLE_LOSS, _NOTABLE_SHARE_OF_GAIN * gain):
            finding = f"{assumption.otherwise} it fails {score.undelivered}, not {failure}"
            warning = f"the tuned setting leans on {assumption.leans_on}: {finding}; {assumption.advice}"
            gaps.append(
                ModelGap(
                    leans_on=assumption.leans_on,
                    otherwise=assumption.otherwise,
                    objective=score.objective.value,
                    meets_caps=not goal.rank_of(score.results).excess,
                    warning=warning,
                )
            )
    return gaps


def _other_assumptions(before: Score, after: Score) -> Iterator[_Assumption]:
    scenario = after.results[0].scenario
    controls_power = overrides(after.results[0].protocol, "power")
    num_loads = len(after.results)
    if not (controls_power or scenario.power_backoff_db):
        return  # every UE sends at full power, before and after
    if not scenario.network.decoding.receiver().heeds_powers:
        yield _Assumption(
            changes=[{"min_sinr_db": 0}] * num_loads,
            leans_on="pilots too weak to decode",
            otherwise="with min_sinr_db=0",
            advice="tune with min_sinr_db set",
        )
    levels = [result.neighbour_level for result in after.results]
    if not isinstance(scenario.neighbour_power, str) or None in levels:
        return
    if scenario.neighbour_power == "first_attempt" and controls_power:
        yield _Assumption(
            changes=[{"neighbour_power": "mean"}] * num_loads,
            leans_on="quiet first attempts",
            otherwise="with neighbour_power=mean",
            advice="tune with that",
        )
    start_levels = [min(result.mean_power.value, 1.0) for result in before.results]
    if any(start > level.value for start, level in zip(start_levels, levels, strict=True) if level):
        yield _Assumption(
            changes=[{"neighbour_power": level} for level in start_levels],
            leans_on="neighbours that turn down their power too",
            otherwise="if they keep the start's",
            advice=f"unless all cells change together, tune with neighbour_power={start_levels[0]:.3g}",
        )

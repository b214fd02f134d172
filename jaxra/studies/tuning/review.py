"""The warnings that a tuning deserves, and the gains that it owes to a gap in the model."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxra.errors import Concern, Note
from jaxra.io.writing import JsonObject
from jaxra.model.scenario import Setting
from jaxra.results.metrics import Section
from jaxra.results.result import FAILURES, METRICS, PER_BLOCK, described, metric_of
from jaxra.rules.protocol import overrides
from jaxra.run import relevance, settled
from jaxra.run.job import RunOptions
from jaxra.run.point import Point, Run
from jaxra.run.warnings import could_jam
from jaxra.studies.tuning.objectives import Assessment, Goal
from jaxra.studies.tuning.problem import Evaluator

_PARKED_SHARE = 0.05
"""The share of all arrivals still waiting that warns. A settled cell ends with under 2% of them."""
_NOTABLE_RISE = 1e-4
"""The rise in failure that warns. A GPU's many trials can prove a far smaller one, which moves no mean."""
_USUAL_DELAY_BLOCKS = 5
_NOTABLE_DELAY_RATIO = 10
_NOTABLE_COLLAPSE = 0.05
"""The failure that a start from overload must add. Two regimes lie far further apart."""
_PROBED_PART = 2
"""The divisor of a batch's trials and of the measured blocks, for the run from overload."""
_NOTABLE_LOSS = 0.01
_NOTABLE_SHARE_OF_GAIN = 0.1
"""The failure that another model must add to warn, as a share of the gain. It must pass the last too."""
_BRIEF_TRIALS = 128


def is_improvement(goal: Goal, before: Assessment, after: Assessment) -> bool:
    """Whether `after` comes nearer to the caps, or has an objective that is significantly better."""
    earlier, later = (goal.rank_of(assessment.results) for assessment in (before, after))
    if earlier.excess or later.excess or not math.isfinite(earlier.objective):
        return later < earlier
    return bool(goal.gap(after.results, before.results).high < 0)


def warnings(
    evaluator: Evaluator,
    values: np.ndarray,
    runs: Sequence[Sequence[Run]],
    assessments: Sequence[Assessment],
    *,
    idle: Sequence[str],
    seed: int,
) -> list[str]:
    """The warnings about a tuning, from the `runs` and the `assessments` of its start and of its result."""
    goal = evaluator.goal
    space = evaluator.space
    (before, after) = assessments
    notes = relevance.messages(run.relevance for each in runs for run in each)
    runs_before, runs_after = runs
    notes += [Note(f"before tuning, {x}", Concern.UNSETTLED) for run in runs_before for x in run.unsettled]
    notes += [note for run in runs_after for note in run.unsettled]
    if not is_improvement(goal, before, after):
        meets_caps = not goal.rank_of(after.results).excess
        ends = f": objective {after.objective} against {before.objective}" if meets_caps else ""
        notes.append(Note(f"the result measures no better than the start{ends}", Concern.NO_GAIN))
    for name, caps in goal.caps.items():
        label = "max_failure" if name == after.undelivered_metric else f"the cap on {name}"
        missed = f"below the floor on {name}" if name in goal.floors else f"above {label}"
        found = [metric_of(result, name) for result in after.results]
        beyond = goal.beyond_cap(name, np.array([each.value for each in found]))
        for load in np.flatnonzero(~(beyond <= 0)):
            num_ues = after.results[load].scenario.num_ues
            notes.append(f"the result gives {found[load]} at K0 = {num_ues}, {missed}={caps[load]:g}")
    on_bound = np.minimum(values - space.box.low, space.box.high - values) < 5e-3 * space.scale
    on_bound &= space.is_real | (values > 1)  # no count lies below 1
    on_bound &= ~np.isin(space.owners, idle)
    notes += [
        Note(f"{x} has no effect at the tuned setting, and keeps its start", Concern.IDLE) for x in idle
    ]
    for name, value in dict(zip(space.owners[on_bound], values[on_bound], strict=True)).items():
        notes.append(f"{name} ended on its bound, at {value:.4g}; the optimum may lie beyond it")
    if "energy" in goal.metrics and after.results[0].energy_with_data is not None:
        notes.append(
            "energy counts the pilots of step 1 alone; to count the packet, tune for energy_with_data"
        )
    return (
        notes
        + _unwatched_failure(goal, before, after)
        + _parking(goal, before, after)
        + _no_recovery(evaluator, after, seed)
    )


def _unwatched_failure(goal: Goal, before: Assessment, after: Assessment) -> list[str]:
    """A warning if failure rose unwatched. Giving up is the cheapest way to save energy or delay."""
    drops = after.results[0].scenario.persistent
    watched = not FAILURES.isdisjoint(goal.metrics) or any(
        name.endswith(PER_BLOCK) or not (name in METRICS or drops)  # a score's mean leaves out only the drops
        for name in filter(goal.wants_more_of, goal.metrics)
    )
    if watched or not after.undelivered.low > before.undelivered.high + _NOTABLE_RISE:
        return []
    objective = described(next(iter(goal.weights))).label.lower()
    return [
        f"{objective} leaves out the UEs that fail, and those rose from "
        f"{before.undelivered} to {after.undelivered}; set max_failure"
    ]


def _parking(goal: Goal, before: Assessment, after: Assessment) -> list[str]:
    """A warning if UEs pile up in a queue. A UE that waits has not failed, so a queue hides any failure."""
    for result in after.results:
        counts = result.counts
        is_open = result.scenario.traffic.is_steady and not result.scenario.persistent
        if is_open and counts.waiting > _PARKED_SHARE * counts.arrivals:
            return [
                f"the tuned setting parks UEs in a queue: {counts.waiting / counts.arrivals:.0%} of all that "
                "arrived still wait, and count neither as failed nor as admitted; set deadline_ms"
            ]
    scenario = after.results[0].scenario
    minds_waiting = scenario.deadline_ms is not None or any(
        described(name).section in (Section.DELAY, Section.AGE) for name in goal.metrics
    )
    earlier, later = (assessment.mean("mean_delay_ms") for assessment in (before, after))
    usual_ms = max(earlier.value, _USUAL_DELAY_BLOCKS * scenario.block_ms)
    if minds_waiting or not later.low > _NOTABLE_DELAY_RATIO * usual_ms:
        return []
    return [
        f"the tuned setting gains by parking UEs in a queue: the mean delay rose from {earlier} ms to "
        f"{later} ms; cap the delay, or set deadline_ms"
    ]


def _no_recovery(evaluator: Evaluator, after: Assessment, seed: int) -> list[str]:
    """A warning if the tuned rule stays in overload, which a search among flowing cells never sees."""
    notes = []
    for own in after.results:
        scenario = own.scenario
        failure = own.failure_probability
        if settled.obstacle(scenario) or not could_jam(Setting(own.protocol, scenario).with_attempts(max)):
            continue
        settings = RunOptions(seed, num_trials=own.run_settings["num_trials"], start="overload")
        plan = settings.plan(own.protocol, scenario)[1]
        plan = plan._replace(num_trials=max(plan.trials_per_batch // _PROBED_PART, 2))
        settings = dataclasses.replace(
            settings,
            num_trials=plan.num_trials,
            num_blocks=own.num_blocks // _PROBED_PART,
            warmup_blocks=own.warmup_blocks,
        )
        jammed = evaluator.run_all([Point(own.protocol, scenario, settings, plan=plan)])[0].result
        if jammed.failure_probability.low - failure.high > _NOTABLE_COLLAPSE:
            notes.append(
                f"the tuned setting does not recover from overload at K0 = {scenario.num_ues}: with "
                f"start=overload it fails {jammed.failure_probability}, not {failure}; tune max_attempts "
                "too, or add a heavier load to loads"
            )
    return notes


class ModelGap(NamedTuple):
    """An assumption of the model that a setting leans on, and how the setting fares without it."""

    leans_on: str
    otherwise: str
    """The other assumption, such as "with min_sinr_db=0"."""
    objective: float
    """The objective under the other assumption."""
    meets_caps: bool
    warning: str


def gaps_in(stored: JsonObject) -> tuple[ModelGap, ...]:
    """The gaps of a stored tuning or entry. JSON has no NaN, and holds null in its place."""
    gaps = (ModelGap(**each) for each in stored.get("model_gaps", ()))
    return tuple(gap._replace(objective=math.nan) if gap.objective is None else gap for gap in gaps)


class _Assumption(NamedTuple):
    """Another plausible assumption, under which to run a tuned setting again."""

    changes: list[dict[str, float | str]]
    """The changes to the scenario, at each load."""
    leans_on: str
    otherwise: str
    advice: str


def gaps_behind(
    before: Assessment,
    after: Assessment,
    goal: Goal,
    *,
    seed: int,
    run_all: Callable[[Sequence[Point]], list[Run]],
) -> list[ModelGap]:
    """The assumptions without which the setting behind `after` fails notably more."""
    gaps = []
    failure = after.undelivered
    gain = before.undelivered.value - failure.value
    settings = RunOptions(seed, num_trials=min(after.results[0].num_trials, _BRIEF_TRIALS))
    for assumption in _other_assumptions(before, after):
        points = [
            Point(own.protocol, own.scenario.replace(**changes), settings)
            for own, changes in zip(after.results, assumption.changes, strict=True)
        ]
        assessment = Assessment.of([run.result for run in run_all(points)], goal.weights)
        if assessment.undelivered.low - failure.value > max(_NOTABLE_LOSS, _NOTABLE_SHARE_OF_GAIN * gain):
            finding = f"{assumption.otherwise} it fails {assessment.undelivered}, not {failure}"
            warning = f"the tuned setting leans on {assumption.leans_on}: {finding}; {assumption.advice}"
            gaps.append(
                ModelGap(
                    leans_on=assumption.leans_on,
                    otherwise=assumption.otherwise,
                    objective=assessment.objective.value,
                    meets_caps=not goal.rank_of(assessment.results).excess,
                    warning=warning,
                )
            )
    return gaps


def _other_assumptions(before: Assessment, after: Assessment) -> Iterator[_Assumption]:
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

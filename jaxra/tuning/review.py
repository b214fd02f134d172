"""The warnings that a tuning deserves."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxra.results.result import METRICS, is_failure_or_loss
from jaxra.rules.protocol import overrides
from jaxra.run import levelling, relevance, settled
from jaxra.run.job import Settings
from jaxra.run.point import Point, Run
from jaxra.run.warnings import could_jam
from jaxra.scenario import Scenario
from jaxra.tuning.evaluator import Evaluator
from jaxra.tuning.objectives import Goal, Score, metric_of

LEANS_ON = "the tuned setting leans on"
"""The start of each warning that a gain is owed to the model."""
_NOTABLE_LOSS = 0.01
_NOTABLE_SHARE_OF_GAIN = 0.1
"""Another model must add more failure than both of these to deserve a warning."""
_BRIEF_TRIALS = 128
_PARKED_SHARE = 0.05
"""A run lasts for sixty stays, so a settled cell ends with under 2% of its arrivals in it."""
_USUAL_DELAY_BLOCKS = 5
_NOTABLE_DELAY_RATIO = 10
_NOTABLE_COLLAPSE = 0.05
"""The failure that a start from overload must add. Two regimes lie far further apart."""
_PROBED_PART = 2
"""The run from overload has one in this many of a batch's trials, and of the measured blocks."""


def rank(goal: Goal, score: Score) -> tuple[float, float]:
    return goal.rank(
        {name: np.array([metric_of(r, name).value for r in score.results]) for name in goal.metrics}
    )


def warnings(
    evaluator: Evaluator,
    values: np.ndarray,
    runs: Sequence[Sequence[Run]],
    scores: Sequence[Score],
    seed: int,
) -> list[str]:
    """Args: runs, scores: of the start, and of the tuned setting."""
    goal = evaluator.goal
    space = evaluator.space
    (before, after) = scores
    notes = relevance.messages(run.relevance for each in runs for run in each)
    notes += [note for each in runs for run in each for note in run.unsettled]
    if not rank(goal, after) < rank(goal, before):
        meets_caps = rank(goal, after)[0] == 0
        ends = f": objective {after.objective} against {before.objective}" if meets_caps else ""
        notes.append(f"the result measures no better than the start{ends}")
    for name, caps in goal.caps.items():
        label = "max_failure" if name == after.undelivered_metric else f"the cap on {name}"
        for result, cap in zip(after.results, caps, strict=True):
            if not (found := metric_of(result, name)).value <= cap:
                notes.append(
                    f"the result gives {found} at K0 = {result.scenario.num_ues}, above {label}={cap:g}"
                )
    on_bound = np.minimum(values - space.low, space.high - values) < 5e-3 * space.scale
    on_bound &= space.is_real | (values > 1)  # no count lies below 1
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
        + _gains_from_the_model(evaluator, before, after, seed)
    )


def _unwatched_failure(goal: Goal, before: Score, after: Score) -> list[str]:
    """Giving up is the cheapest way to save energy, attempts or delay."""
    watched = any(map(is_failure_or_loss, goal.metrics))
    if watched or not after.undelivered.low > before.undelivered.high:
        return []
    objective = METRICS[next(iter(goal.weights))][0].lower()
    return [
        f"{objective} leaves out the UEs that fail, and those rose from "
        f"{before.undelivered} to {after.undelivered}; set max_failure"
    ]


def _parking(goal: Goal, before: Score, after: Score) -> list[str]:
    """A UE that waits has not failed yet, so a long enough queue hides any failure."""
    for result in after.results:
        counts = result.counts
        is_open = result.scenario.is_steady and not result.scenario.persistent
        if is_open and counts.waiting > _PARKED_SHARE * counts.arrivals:
            return [
                f"the tuned setting parks UEs in a queue: {counts.waiting / counts.arrivals:.0%} of all that "
                "arrived still wait, and count neither as failed nor as admitted; set deadline_ms"
            ]
    scenario = after.results[0].scenario
    minds_waiting = scenario.deadline_ms is not None or any(
        "delay" in name or "age" in name for name in goal.metrics
    )
    earlier, later = (score.mean("mean_delay_ms") for score in (before, after))
    usual_ms = max(earlier.value, _USUAL_DELAY_BLOCKS * scenario.block_ms)
    if minds_waiting or not later.low > _NOTABLE_DELAY_RATIO * usual_ms:
        return []
    return [
        f"the tuned setting gains by parking UEs in a queue: the mean delay rose from {earlier} ms to "
        f"{later} ms; cap the delay, or set deadline_ms"
    ]


def _no_recovery(evaluator: Evaluator, after: Score, seed: int) -> list[str]:
    """A search among cells that flow never sees whether a rule gets out of an overload."""
    notes = []
    for own in after.results:
        scenario = own.scenario
        failure = own.failure_probability
        if settled.obstacle(scenario) or not could_jam(scenario):
            continue
        settings = Settings(seed, num_trials=own.run_settings["num_trials"], start="overload")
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


class _Assumption(NamedTuple):
    """Another plausible model, under which the tuned setting should still work."""

    changes: list[dict[str, float | str]]
    """To the scenario at each load."""
    finding: str
    advice: str


def _gains_from_the_model(evaluator: Evaluator, before: Score, after: Score, seed: int) -> list[str]:
    notes = []
    failure = after.undelivered
    gain = before.undelivered.value - failure.value
    for assumption in _other_assumptions(evaluator, before, after):
        settings = Settings(seed, num_trials=_brief_trials(evaluator))
        points = [
            Point(own.protocol, own.scenario.replace(**changes), settings)
            for own, changes in zip(after.results, assumption.changes, strict=True)
        ]
        otherwise = Score.of([run.result for run in evaluator.run_all(points)], {}).undelivered
        if otherwise.low - failure.value > max(_NOTABLE_LOSS, _NOTABLE_SHARE_OF_GAIN * gain):
            notes.append(f"{assumption.finding} it fails {otherwise}, not {failure}; {assumption.advice}")
    return notes


def _other_assumptions(evaluator: Evaluator, before: Score, after: Score) -> Iterator[_Assumption]:
    scenario = after.results[0].scenario
    num_loads = len(after.results)
    if not (overrides(evaluator.protocol, "power") or scenario.power_backoff_db):
        return  # every UE sends at full power, before and after
    if _decodes_any_power(scenario):
        yield _Assumption(
            [{"min_sinr_db": 0}] * num_loads,
            f"{LEANS_ON} pilots too weak to decode: with min_sinr_db=0",
            "tune with min_sinr_db set",
        )
    levels = [result.neighbour_level for result in after.results]
    if not isinstance(scenario.neighbour_power, str) or None in levels:
        return
    if scenario.neighbour_power == "first_attempt" and overrides(evaluator.protocol, "power"):
        yield _Assumption(
            [{"neighbour_power": "mean"}] * num_loads,
            f"{LEANS_ON} quiet first attempts: with neighbour_power=mean",
            "tune with that",
        )
    start_levels = [min(result.mean_power.value, 1.0) for result in before.results]
    if any(start > level.value for start, level in zip(start_levels, levels, strict=True) if level):
        yield _Assumption(
            [{"neighbour_power": level} for level in start_levels],
            f"{LEANS_ON} neighbours that turn down their power too: if they keep the start's",
            f"unless all cells change together, tune with neighbour_power={start_levels[0]:.3g}",
        )


def _decodes_any_power(scenario: Scenario) -> bool:
    return not scenario.network.decoding.receiver().heeds_powers


def warm_up_decoding(evaluator: Evaluator) -> None:
    """Compile what the check on decoding will run."""
    if _decodes_any_power(evaluator.scenarios[0]) and overrides(evaluator.protocol, "power"):
        scenario = evaluator.scenarios[0].replace(min_sinr_db=0)
        of_check = Settings(num_trials=_brief_trials(evaluator))
        # With the check's sizes and its way to the neighbours' level, a few blocks take the same programs.
        _, plan = of_check.plan(evaluator.protocol, scenario)
        brief = dataclasses.replace(of_check, num_blocks=1, warmup_blocks=levelling.LEAST_WARMUP_IN_LOOP)
        evaluator.run_all([Point(evaluator.protocol, scenario, brief, plan=plan, is_rough=True)])


def _brief_trials(evaluator: Evaluator) -> int:
    plan = Settings(num_trials=evaluator.num_trials).plan(evaluator.protocol, evaluator.scenarios[0])[1]
    return min(plan.num_trials, _BRIEF_TRIALS)

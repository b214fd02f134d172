"""The warnings that a tuning deserves."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from jaxra.model.rules import overrides
from jaxra.results.result import METRICS
from jaxra.run import relevance, simulation
from jaxra.tuning.judge import Judge
from jaxra.tuning.objectives import Goal, Score, metric_of

_DECODING_LOSS = 0.01
_DECODING_TRIALS = 128


def rank(goal: Goal, score: Score) -> tuple[float, float]:
    return goal.rank(
        {name: np.array([metric_of(r, name).value for r in score.results]) for name in goal.metrics}
    )


def doubts(
    judge: Judge,
    values: np.ndarray,
    runs: Sequence[Sequence[simulation.Run]],
    scores: Sequence[Score],
    seed: int,
) -> list[str]:
    """Args: runs, scores: of the start, and of the tuned setting."""
    goal, space, (before, after) = judge.goal, judge.space, scores
    notes = relevance.messages(run.relevance for each in runs for run in each)
    notes += [note for each in runs for run in each for note in run.unsettled]
    if not rank(goal, after) < rank(goal, before):
        ends = f": objective {after.objective} against {before.objective}" * (rank(goal, after)[0] == 0)
        notes.append(f"the result measures no better than the start{ends}")
    for name, caps in goal.caps.items():
        label = "max_failure" if name == "failure_probability" else f"the cap on {name}"
        for result, cap in zip(after.results, caps, strict=True):
            if not (found := metric_of(result, name)).value <= cap:
                notes.append(
                    f"the result gives {found} at K0 = {result.scenario.num_ues}, above {label}={cap:g}"
                )
    on_bound = np.minimum(values - space.low, space.high - values) < 5e-3 * space.scale
    for name, value in dict(zip(space.owners[on_bound], values[on_bound], strict=True)).items():
        notes.append(f"{name} ended on its bound, at {value:.4g}; the optimum may lie beyond it")
    of_admitted = [name for name in goal.weights if "delay" in name or "admitted" in name]
    unwatched = "failure_probability" not in goal.metrics
    if of_admitted and unwatched and after.failure_probability.low > before.failure_probability.high:
        notes.append(
            f"{METRICS[of_admitted[0]][0].lower()} leaves out the UEs that fail, and those rose from "
            f"{before.failure_probability} to {after.failure_probability}; set max_failure"
        )
    if _assumes_decoding(judge):
        decoded = Score.of([run.result for run in _brief(judge).runs(values, seed, min_sinr_db=0)], {})
        if decoded.failure_probability.low - after.failure_probability.value > _DECODING_LOSS:
            notes.append(
                "the tuned setting leans on pilots too weak to decode: with min_sinr_db=0 it fails "
                f"{decoded.failure_probability}, not {after.failure_probability}; tune with min_sinr_db set"
            )
    return notes


def warm_up_decoding(judge: Judge) -> None:
    """Compile what the check on decoding will run."""
    if _assumes_decoding(judge):
        settings = simulation.Settings(num_trials=_brief(judge).num_trials, num_blocks=1, warmup_blocks=0)
        simulation.run(
            judge.protocol, judge.scenarios[0].replace(min_sinr_db=0), settings, cancel=judge.cancel
        )


def _assumes_decoding(judge: Judge) -> bool:
    """Tuning can only lean on weak pilots if the protocol sets their power."""
    return judge.scenarios[0].min_sinr_db is None and overrides(judge.protocol, "power")


def _brief(judge: Judge) -> Judge:
    plan = simulation.Settings(num_trials=judge.num_trials).plan(judge.protocol, judge.scenarios[0])[1]
    return dataclasses.replace(judge, num_trials=min(plan.num_trials, _DECODING_TRIALS))

"""`tune` searches for better parameters and confirms them on the hard simulator, and `front` trades two."""

import dataclasses
import threading
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
from tqdm import tqdm

from jaxra.backend import devices
from jaxra.engine.checks import check_arguments, entry_point
from jaxra.errors import Concern, InputError, Note, warn
from jaxra.io import writing
from jaxra.io.writing import FilePath, sole_writer
from jaxra.model.scenario import Scenario, Setting
from jaxra.parameters import check_kind, check_number, options_among
from jaxra.results.scores import scored
from jaxra.rules.protocol import Protocol
from jaxra.rules.scores import Score
from jaxra.run.job import RunOptions
from jaxra.studies.tuning import folder, journal, problem, review
from jaxra.studies.tuning.finishing import meet_caps, without_idle_moves
from jaxra.studies.tuning.methods import Choice, TuningOptions, choose, find
from jaxra.studies.tuning.objectives import Assessment, Objective, goal_of
from jaxra.studies.tuning.problem import Evaluator
from jaxra.studies.tuning.tuned import Tuned

_CHECKED_BATCHES = 2
_LEAST_CHECKED_TRIALS = 16
"""The fewest trials that confirm a result. Fewer leave the standard error uncertain by over a fifth."""
ENERGY_WEIGHTS = (0.0, 0.03, 0.1, 0.3, 1.0)
"""The failure that the start's whole energy is worth, in each tuning of a front."""


@entry_point
def tune(
    protocol: Protocol,
    scenario: Scenario | None = None,
    *,
    params: Sequence[str] | None = None,
    objective: Objective | None = None,
    max_failure: float | None = None,
    caps: Mapping[str, float | Sequence[float]] | None = None,
    loads: Iterable[int] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    method: str = "auto",
    num_steps: int | None = None,
    num_trials: int | None = None,
    seed: int = 0,
    out: FilePath | None = None,
    progress: bool = False,
    budget: int | None = None,
    scores: Mapping[str, Score] | None = None,
) -> Tuned:
    """Search the whole range of some parameters, whose values in `protocol` and `scenario` are the start.

    Args:
        params: names of floats, arrays or whole numbers, the protocol's or the scenario's; by default all the
            protocol's floats and arrays.
        objective: "failure", "attempts", "worst_ring", "worst_decile", "energy", "delay", another metric of a
            Result, or a mapping of these to weights. The default is failure, or energy if failure is capped.
            A metric that is better when high is maximised, and so is a score with a minus sign, as in
            "-rate", or a negative weight. Among devices, here and in the caps, each failure stands for its
            loss, which counts drops too.
        max_failure: a cap on the failure probability, at every load.
        caps: the most that each of these metrics may be: one number, or one for each load. For a metric that
            is better when high, or a score with a minus sign, it is the least.
        loads: values of `num_ues` to average the objective over; by default the scenario's.
        bounds: (low, high) for some parameters, in place of their default search ranges.
        method: how a valley is refined: "gradient" on the surrogate, "perturbation" for the hard simulator's
            own gradient, or "evolution" by short runs. "auto" takes the one that suits the problem.
        num_steps: gradient steps or generations in the best valley; by default from the number of parameters.
        num_trials: trials for each full measurement on the hard simulator.
        out: a folder for `protocol.json` and `tuned.json`. The same call resumes there after a kill, and
            loads the result once it has finished.
        progress: show a progress bar, with the objective and the time left.
        budget: about how many blocks of one cell the search may simulate, in place of `num_steps`.
        scores: your own metrics, as for `simulate`, which the objective and the caps may name.

    Warns:
        JaxraWarning: if the result is no better than the start, misses a cap, sits on a bound, or owes its
            gain to the model: to pilots too weak to decode, or to the neighbours' power. Also if it only
            keeps UEs waiting, or does not recover from overload.

    Examples:
        >>> tuned = jaxra.tune(jaxra.SUCRe(), params=["bias"])
        >>> tuned.improved, tuned.protocol.bias < -50
        (True, True)
    """
    tuned = tune_quietly(protocol, scored(scenario, scores), options_among(locals(), TuningOptions))
    warn(*tuned.warnings)
    return tuned


def tune_quietly(
    protocol: Protocol,
    scenario: Scenario | None,
    options: TuningOptions,
    cancel: threading.Event | None = None,
) -> Tuned:
    """`tune`, without issuing its warnings. Setting `cancel` stops it, and it sets that itself as it ends."""
    scenario = check_arguments(protocol, scenario)
    brought = tuple(protocol._tuned_with)
    protocol, scenario = Setting.of(protocol.replace(), scenario)
    loads = [each.num_ues for each in problem.at_loads(scenario, options.loads)]
    goal = goal_of(
        options.objective, options.max_failure, options.caps, scenario=scenario, num_loads=len(loads)
    )
    evaluator, scenario, notes = problem.pose(
        protocol,
        scenario,
        params=options.params,
        goal=goal,
        loads=None if options.loads is None else loads,
        bounds=options.bounds,
        num_trials=options.num_trials,
    )
    evaluator = dataclasses.replace(evaluator, cancel=cancel or evaluator.cancel)
    choice = choose(evaluator, options)
    if not evaluator.space.is_real.any() and (options.num_steps or options.budget):
        length = "num_steps" if options.num_steps else "budget"
        notes.append(Note(f"{length} has no effect on whole numbers alone", Concern.IDLE))

    with sole_writer(options.out, "tuning") as place:
        if place is None:
            return _tuned(evaluator, scenario, options, choice, notes=notes, brought=brought)
        how = [options.method, options.num_steps, options.seed, *filter(None, [options.budget])]
        call = journal.digest([folder.lasting_identity(evaluator), *goal.identity(), how])
        if (tuned := folder.finished(place, call, evaluator.protocol, scenario)) is not None:
            return tuned
        own_journal = folder.journal_of(evaluator, place)
        notes += folder.clear_the_way(own_journal)
        with journal.kept_in(own_journal) as kept:
            evaluator = dataclasses.replace(evaluator, journal=kept)
            tuned = _tuned(evaluator, scenario, options, choice, notes=notes, brought=brought)
            if earlier := folder.store(place, call, tuned):
                warn(f"{place} held another tuning, which is now in {earlier}")
    return tuned


def _tuned(
    evaluator: Evaluator,
    scenario: Scenario,
    options: TuningOptions,
    choice: Choice,
    *,
    notes: list[str],
    brought: tuple[str, ...],
) -> Tuned:
    space = evaluator.space
    goal = evaluator.goal
    rng = np.random.default_rng(options.seed)
    caps_seed, idle_seed, end_seed = rng.integers(2**48, size=3).tolist()
    # A cap is kept with a margin of standard errors, which fewer trials would widen.
    if choice.method != "gradient" and not goal.caps and evaluator.num_trials is None:
        evaluator = dataclasses.replace(evaluator, num_trials=_trials_to_check(evaluator))
    with devices.beside(evaluator.cancel) as aside:
        # The start is measured while the search gets going.
        measuring_start = aside(evaluator.runs, space.start, end_seed)
        found, choice = find(evaluator, options, choice, rng)
        values = found.setting
        if goal.caps and found.safer.any():
            values = meet_caps(evaluator, found, caps_seed)
        values, idle = without_idle_moves(evaluator, values, idle_seed)
        start_runs = devices.wait_for(measuring_start)
        end_runs = start_runs if np.array_equal(values, space.start) else evaluator.runs(values, end_seed)
        before, after = (
            Assessment.of([run.result for run in each], goal.weights) for each in (start_runs, end_runs)
        )
        if goal.rank_of(before.results) < goal.rank_of(after.results):
            values, idle = without_idle_moves(evaluator, space.start, idle_seed)
            end_runs = start_runs
            after = before
        notes = notes + review.warnings(
            evaluator, values, (start_runs, end_runs), (before, after), idle=idle, seed=end_seed
        )
        gaps = review.gaps_behind(before, after, goal, seed=end_seed, run_all=evaluator.run_all)

    failure_caps = goal.caps.get(after.undelivered_metric)
    best = space.setting_at(values, evaluator.protocol, scenario)
    return Tuned(
        protocol=best.protocol,
        params=space.named(values),
        before=before,
        after=after,
        improved=review.is_improvement(goal, before, after),
        warnings=(*notes, *(gap.warning for gap in gaps)),
        start=evaluator.protocol,
        scenario=best.scenario,
        objective=goal.weights,
        max_failure=None if failure_caps is None else float(failure_caps.max()),
        seed=options.seed,
        path=found.path._replace(objective=goal.sign * found.path.objective).ending_at(
            values, after.objective.value
        ),
        method=choice.method,
        reason=choice.reason,
        caps={name: limits.tolist() for name, limits in goal.caps.items()},
        floors=goal.floors,
        start_params=space.starts,
        doubt=found.doubt,
        idle=tuple(idle),
        brought=brought,
        model_gaps=tuple(gaps),
    )


def _trials_to_check(evaluator: Evaluator) -> int:
    """The trials that confirm a result: fewer than `simulate` takes, which would outlast the search."""
    plans = [RunOptions().plan(evaluator.protocol, each)[1] for each in evaluator.scenarios]
    return min(
        min(max(_CHECKED_BATCHES * plan.trials_per_batch, _LEAST_CHECKED_TRIALS), plan.num_trials)
        for plan in plans
    )


def front(
    protocol: Protocol,
    scenario: Scenario | None = None,
    *,
    max_failures: Sequence[float] | None = None,
    params: Sequence[str] | None = None,
    num_steps: int | None = None,
    num_trials: int | None = None,
    seed: int = 0,
    out: FilePath | None = None,
    progress: bool = False,
) -> list[Tuned]:
    """Tune for several trades of failure against energy, for `plot_front`.

    Args:
        max_failures: minimise the energy under each of these caps. By default five weights of energy against
            failure take their place.
        params: the parameters to tune; by default all the protocol's floats and arrays.
        num_steps: gradient steps or generations in each tuning's best valley.
        out: a folder that gets one folder for each tuning. The same call resumes there.
    """
    check_kind("max_failures", max_failures, Iterable | None, "a list of caps")
    caps = None if max_failures is None else [check_number("max_failures", x, 0, 1) for x in max_failures]
    if caps == []:
        raise InputError("max_failures is empty")
    tunings: list[Tuned] = []
    for value in tqdm(
        caps or ENERGY_WEIGHTS, desc="front", unit=" tunings", leave=False, disable=not progress
    ):
        name = f"max_failure-{value:g}" if caps else f"energy_weight-{value:g}"
        weights = {"failure": 1.0}
        if tunings and not caps:
            weights["energy"] = value / tunings[0].before.energy.value
        options = TuningOptions(
            params=params,
            objective=None if caps else weights,
            max_failure=value if caps else None,
            num_steps=num_steps,
            num_trials=num_trials,
            seed=seed,
            out=None if out is None else writing.make_folder(out) / name,
            progress=progress,
        )
        tunings.append(tune_quietly(protocol, scenario, options))
        warn(*tunings[-1].warnings, subject=name)
    return tunings


def tunings_in(place: FilePath) -> list[Tuned]:
    """The folder's own tuning, or else those of the folders within it."""
    path = Path(place).expanduser()
    inner = [] if (path / folder.SUMMARY).exists() else sorted(path.glob(f"*/{folder.SUMMARY}"))
    return [folder.load_tuning(each) for each in [found.parent for found in inner] or [path]]

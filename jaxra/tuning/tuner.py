"""`tune`: search by gradient or by evolution, then confirm on the hard simulator."""

import dataclasses
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from jaxra.backend import devices
from jaxra.engine.checks import check_arguments, keyword_homes, prepare
from jaxra.errors import InputError, warn
from jaxra.io import writing
from jaxra.io.locking import sole_writer
from jaxra.parameters import Spec, check_number, redirect_keywords, specs
from jaxra.rules import fields
from jaxra.rules.protocol import Protocol
from jaxra.run import relevance
from jaxra.run.job import Settings
from jaxra.scenario import Scenario
from jaxra.tuning import descent, evolution, folder, journal, resuming, review, surrogate
from jaxra.tuning.capping import meet_caps
from jaxra.tuning.evaluator import Evaluator
from jaxra.tuning.objectives import Score, check_measured, goal_of
from jaxra.tuning.space import Space, space_of
from jaxra.tuning.tuned import Tuned

METHODS = ("auto", "gradient", "evolution")


@redirect_keywords(keyword_homes)
def tune(
    protocol: Protocol,
    scenario: Scenario | None = None,
    *,
    params: Sequence[str] | None = None,
    objective: str | Mapping[str, float] | None = None,
    max_failure: float | None = None,
    caps: Mapping[str, float | Sequence[float]] | None = None,
    loads: Iterable[int] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    method: str = "auto",
    num_steps: int | None = None,
    num_trials: int | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Tuned:
    """Tune parameters, starting from their values in `protocol` and `scenario`.

    Args:
        params: names of floats or arrays, the protocol's or the scenario's; by default all the protocol's.
        objective: "failure", "attempts", "worst_ring", "worst_decile", "energy", "delay", another metric of a
            Result, or a mapping of these to weights. The default is failure, or energy if failure is capped.
        max_failure: a cap on the failure probability, at every load.
        caps: the most that each of these metrics may be: one number, or one for each load.
        loads: values of `num_ues` to average the objective over; by default the scenario's.
        bounds: (low, high) for some parameters, in place of their default search ranges.
        method: "gradient" on the surrogate, or "evolution" on the hard simulator. "auto" takes the first
            wherever it applies.
        num_steps: gradient steps or generations; by default from the number of parameters.
        num_trials: trials for each full measurement on the hard simulator.
        out: a folder for `protocol.json` and `tuned.json`. The same call resumes there after a kill, and
            loads the result once it has finished.

    Warns:
        JaxraWarning: if the result is no better than the start, misses a cap, sits on a bound, or owes its
            gain to the model: to pilots too weak to decode, or to the neighbours' power.

    Examples:
        >>> tuned = jaxra.tune(jaxra.SUCRe(), params=["bias"])
        >>> tuned.improved, tuned.protocol.bias < -50
        (True, True)
    """
    tuned = tune_quietly(
        protocol,
        scenario,
        params=params,
        objective=objective,
        max_failure=max_failure,
        caps=caps,
        loads=loads,
        bounds=bounds,
        method=method,
        num_steps=num_steps,
        num_trials=num_trials,
        seed=seed,
        out=out,
        progress=progress,
    )
    for note in tuned.warnings:
        warn(note)
    return tuned


def tune_quietly(
    protocol: Protocol,
    scenario: Scenario | None,
    *,
    params: Sequence[str] | None,
    objective: str | Mapping[str, float] | None,
    max_failure: float | None = None,
    caps: Mapping[str, float | Sequence[float]] | None = None,
    loads: Iterable[int] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    method: str = "auto",
    num_steps: int | None = None,
    num_trials: int | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> Tuned:
    """`tune`, without issuing its warnings."""
    scenario = check_arguments(protocol, scenario)
    method = Spec(kind=str, choices=METHODS).check("method", method)
    protocol = protocol.replace()
    settings = Settings(seed=seed, num_trials=num_trials)
    space = space_of(protocol, scenario, params, bounds or {})
    scenarios = _at_loads(scenario, loads)
    goal = goal_of(objective, max_failure, caps, len(scenarios))
    steps = None if num_steps is None else check_number("num_steps", num_steps, 2, 10**6, whole=True)
    check_measured(goal.metrics, scenario)
    for each in scenarios:
        settings.plan(protocol, each)
    space, notes = _without_idle(space, protocol, scenarios[0], bounds or {}, named=params is not None)
    evaluator = Evaluator(
        protocol=protocol, scenarios=scenarios, space=space, goal=goal, num_trials=settings.num_trials
    )
    search = _SearchSettings(method=method, steps=steps, seed=settings.seed, progress=progress)
    obstacle = "method=evolution" if method == "evolution" else _obstacle(evaluator, strict=method == "auto")
    if obstacle and method == "gradient":
        raise InputError(f"method=gradient needs the surrogate, which does not cover {obstacle}")

    if out is None:
        return _tuned(evaluator, scenario, search, obstacle, notes)
    place = writing.make_folder(out)
    with sole_writer(place, "tuning"):
        how = search.method, search.steps, search.seed
        call = journal.digest([resuming.lasting_identity(evaluator), goal.weights, goal.caps, how])
        if (tuned := folder.finished(place, call, protocol, scenario)) is not None:
            return tuned
        evaluator, resumption_notes = resuming.resumed(evaluator, place)
        with journal.kept_in(resuming.journal_of(evaluator, place)) as kept:
            evaluator = dataclasses.replace(evaluator, journal=kept)
            tuned = _tuned(evaluator, scenario, search, obstacle, notes + resumption_notes)
            if earlier := folder.store(place, call, tuned):
                warn(f"{place} held another tuning, which is now in {earlier}")
    return tuned


class _SearchSettings(NamedTuple):
    """How to search, as the user asked."""

    method: str
    steps: int | None
    seed: int
    progress: bool

    def reason(self, obstacle: str | None) -> str:
        if self.method != "auto":
            return "as asked"
        return f"as the surrogate does not cover {obstacle}" if obstacle else "on the surrogate"


def _tuned(
    evaluator: Evaluator, scenario: Scenario, search: _SearchSettings, obstacle: str | None, notes: list[str]
) -> Tuned:
    """Args: obstacle: what rules out the gradient, if that is known already."""
    space = evaluator.space
    goal = evaluator.goal
    rng = np.random.default_rng(search.seed)
    start_seed, caps_seed, end_seed, _ = rng.integers(2**48, size=4).tolist()
    with devices.beside(evaluator.cancel) as aside:
        # The start is measured, and the hard simulator compiled, while the search gets going.
        start_runs = aside(evaluator.runs, space.start, start_seed)
        aside(review.warm_up_decoding, evaluator)
        path, safer, obstacle = _find_path(evaluator, search, obstacle, rng)
        if goal.caps:
            end = meet_caps(evaluator, path.values[-1], safer, caps_seed)
            path = descent.SearchPath(
                np.vstack([path.values, end]), np.append(path.objective, path.objective[-1])
            )
        values = path.values[-1]
        runs = devices.wait_for(start_runs), evaluator.runs(values, end_seed)
        before, after = (Score.of([run.result for run in each], goal.weights) for each in runs)
        notes = notes + review.warnings(evaluator, values, runs, (before, after), end_seed)

    failure_caps = goal.caps.get("failure_probability")
    scenario = scenario.replace(neighbour_power=evaluator.scenarios[0].neighbour_power)
    return Tuned(
        protocol=space.protocol_at(values, evaluator.protocol),
        params=space.named(values),
        before=before,
        after=after,
        improved=review.rank(goal, after) < review.rank(goal, before),
        warnings=tuple(notes),
        start=evaluator.protocol,
        scenario=space.scenario_at(values, scenario),
        objective=goal.weights,
        max_failure=None if failure_caps is None else float(failure_caps.max()),
        seed=search.seed,
        path=path,
        method="evolution" if obstacle else "gradient",
        reason=search.reason(obstacle),
        caps={name: limits.tolist() for name, limits in goal.caps.items()},
        start_params=space.starts,
    )


def _find_path(
    evaluator: Evaluator, search: _SearchSettings, obstacle: str | None, rng: np.random.Generator
) -> tuple[descent.SearchPath, np.ndarray, str | None]:
    """The optimiser's steps, the direction in which the caps get safer, and what ruled out the gradient."""
    by_gradient = None if obstacle else descent.Descent(evaluator)
    if by_gradient is not None and (flat := _flat_parameters(by_gradient, evaluator.space)):
        obstacle = f"{flat}, whose gradient is 0"
        if search.method == "gradient":
            raise InputError(f"method=gradient cannot tune {obstacle}; compare with heard.above")
        by_gradient = None
    default_steps = evolution.default_generations if by_gradient is None else descent.default_steps
    steps = search.steps or default_steps(evaluator.space.start.size)
    with tqdm(total=steps, desc="tuning", unit=" steps", leave=False, disable=not search.progress) as bar:
        if by_gradient is None:
            return *evolution.evolve(evaluator, steps, rng, bar.update), obstacle
        return *by_gradient.run(steps, rng, bar.update), None


def _at_loads(scenario: Scenario, loads: Iterable[int] | None) -> list[Scenario]:
    if loads is None:
        return [scenario]
    if not isinstance(loads, Iterable) or not (loads := list(loads)):
        raise InputError("loads must be a list of one or more values of num_ues")
    if not scenario.traffic.reads_num_ues:
        raise InputError("loads sets num_ues, which has no effect under a load profile or a trace")
    return [scenario.replace(num_ues=load) for load in loads]


def _without_idle(
    space: Space,
    protocol: Protocol,
    scenario: Scenario,
    bounds: Mapping[str, tuple[float, float]],
    *,
    named: bool,
) -> tuple[Space, list[str]]:
    """Parameters that have no effect are refused if they were named, and else left alone, with a note."""
    moved = space.inside(space.start + 0.01 * space.scale * np.where(space.start < space.high, 1, -1))
    protocol, cell = prepare(space.protocol_at(moved, protocol), here := space.scenario_at(moved, scenario))
    idle = {
        name: why for name, why in relevance.assess(protocol, here, cell).idle.items() if name in space.starts
    }
    for name in space.starts.keys() & specs(protocol).keys() - set(fields.leaf_names(protocol)):
        idle[name] = "under jit, as the rules use it through NumPy; write them with jax.numpy"
    notes = [f"{name} cannot be tuned: it has no effect {why}" for name, why in sorted(idle.items())]
    if idle and (named or len(idle) == len(space.starts)):
        raise InputError(notes[0])
    if idle:
        kept = [name for name in space.starts if name not in idle]
        protocol = space.protocol_at(space.start, protocol)
        space = space_of(protocol, scenario, kept, {name: bounds[name] for name in kept if name in bounds})
    return space, notes


def _obstacle(evaluator: Evaluator, *, strict: bool) -> str | None:
    found = [f"the scenario's {name}" for name in sorted(evaluator.space.of_scenario)]
    found += [f"the metric {name}" for name in evaluator.goal.metrics if name not in surrogate.METRICS]
    if "worst_ring_failure" in evaluator.goal.metrics and surrogate.blurs_a_ring(evaluator.scenarios[0]):
        found.append("a ring with as few UEs as this population's smallest")
    others = (
        surrogate.obstacle(evaluator.protocol, each, strict=strict, tuned=evaluator.space.starts)
        for each in evaluator.scenarios
    )
    return found[0] if found else next(filter(None, others), None)


def _flat_parameters(search: descent.Descent, space: Space) -> str:
    slopes = search.slopes(space.start, 0)
    return ", ".join(name for name in space.starts if not slopes[space.owners == name].any())

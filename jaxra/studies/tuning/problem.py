"""A tuning's problem: its scenarios and parameters, and measuring its candidates on the hard simulator."""

import contextlib
import dataclasses
import functools
import itertools
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxra.backend.tracing import TraceCache
from jaxra.engine.checks import prepare
from jaxra.errors import InputError
from jaxra.model.scenario import Scenario, Setting
from jaxra.parameters import check_kind, listed_names, specs
from jaxra.results.result import check_measured, metric_of
from jaxra.rules import fields
from jaxra.rules.protocol import Protocol
from jaxra.run import many, relevance
from jaxra.run.job import RunOptions
from jaxra.run.point import Point, Run
from jaxra.studies.tuning import short_runs
from jaxra.studies.tuning.journal import Journal
from jaxra.studies.tuning.objectives import Goal
from jaxra.studies.tuning.search.judging import Rank, Reading
from jaxra.studies.tuning.short_runs import ShortRuns
from jaxra.studies.tuning.space import Space, space_of

MAX_LOADS = 100
"""The most loads. Each costs a tuning of every protocol, so more would take days."""


class Measured(NamedTuple):
    """The goal's metrics, each [loads]."""

    values: dict[str, np.ndarray]
    stderrs: dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Evaluator:
    """A tuning's problem, which measures candidates: the start, the loads, the space and the goal."""

    protocol: Protocol
    scenarios: Sequence[Scenario]
    space: Space
    goal: Goal
    num_trials: int | None
    journal: Journal = dataclasses.field(default_factory=Journal)
    cancel: threading.Event = dataclasses.field(default_factory=threading.Event)
    traces: TraceCache = dataclasses.field(default_factory=TraceCache)

    def run_all(self, points: Sequence[Point]) -> list[Run]:
        return many.run_all(points, traces=self.traces, cancel=self.cancel)

    def runs(self, values: np.ndarray, seed: int) -> list[Run]:
        """Full runs at each load, with their checks."""
        return self.run_all(self._full_points(values, seed))

    def measure_fully(self, values: np.ndarray, seed: int, *, sized_for: np.ndarray) -> Measured:
        """The goal's metrics from full runs, which take the sizes, and so the programs, of nearby values."""
        metrics = self.goal.metrics

        def compute() -> np.ndarray:
            points = [
                dataclasses.replace(point, plan=near.settings.plan(near.protocol, near.scenario)[1])
                for point, near in zip(
                    *(self._full_points(x, seed) for x in (values, sized_for)), strict=True
                )
            ]
            results = [run.result for run in self.run_all(points)]
            found = [metric_of(result, name) for name in metrics for result in results]
            return np.array([each.value for each in found] + [each.stderr for each in found])

        table = self.journal.recall([values, seed], compute).reshape(2, len(metrics), -1)
        return Measured(*(dict(zip(metrics, part, strict=True)) for part in table))

    def measure(self, settings: Sequence[np.ndarray], *, effort: float, seed: int) -> list[Reading]:
        """The goal's metrics from short runs that share their arrivals and UEs, [metrics, loads, bins].

        A metric of which more is better has its sign turned. All are NaN for a setting that cannot run, such
        as one that the other parameters rule out.
        """

        def compute(missing: Sequence[int]) -> Iterator[np.ndarray]:
            results = self._short_results([settings[index] for index in missing], effort=effort, seed=seed)
            return (self._table_of(runs).ravel() for runs in results)

        answers = self.journal.recall_each([[values, seed, effort] for values in settings], compute)
        shape = (2, len(self.goal.metrics), len(self.scenarios), -1)
        tables = (answer.reshape(shape) for answer in answers)
        return [Reading(self._signs * values, stderrs) for values, stderrs in tables]

    def rank(self, values: np.ndarray) -> Rank:
        """The rank of a reading's values."""
        worst_bins = np.fmax.reduce(self._signs * values, axis=-1)
        return self.goal.rank(dict(zip(self.goal.metrics, worst_bins, strict=True)))

    def blocks_at(self, effort: float) -> int:
        """The blocks of one cell that measuring a typical setting simulates."""
        return sum(each.blocks(effort) for each in self._short_runs)

    def _short_results(self, settings: Sequence[np.ndarray], *, effort: float, seed: int) -> list[list[Run]]:
        """For each setting, its runs at those loads at which it can run."""
        points: dict[tuple[int, int], Point] = {}
        for load, (scenario, runs) in enumerate(zip(self.scenarios, self._short_runs, strict=True)):
            for index, values in enumerate(settings):
                with contextlib.suppress(ValueError):  # a protocol may refuse a combination of its values
                    setting = self.space.setting_at(values, self.protocol, scenario)
                    points[index, load] = runs.point(*setting, effort=effort, seed=seed + load)
        done: dict[tuple[int, int], Run] = {}

        def keep(key: tuple[int, int], outcome: Run | InputError) -> None:
            if isinstance(outcome, Run):
                done[key] = outcome
            elif np.array_equal(settings[key[0]], self.space.start):
                raise outcome

        many.run_each(points, keep, traces=self.traces, cancel=self.cancel)
        loads = range(len(self.scenarios))
        return [
            [done[index, load] for load in loads if (index, load) in done] for index in range(len(settings))
        ]

    def _table_of(self, runs: Sequence[Run]) -> np.ndarray:
        """[2, metrics, loads, bins]. A metric with one bin has it in all places."""
        shape = (2, len(self.goal.metrics), len(self.scenarios), -1)
        if len(runs) < len(self.scenarios):
            return np.full((*shape[:-1], 1), np.nan)
        parts = [short_runs.read(run.result, name) for name in self.goal.metrics for run in runs]
        num_bins = max(part.shape[1] for part in parts)
        padded = [np.pad(part, [(0, 0), (0, num_bins - part.shape[1])], mode="edge") for part in parts]
        return np.stack(padded, axis=1).reshape(shape)

    def _settings_at(self, values: np.ndarray) -> list[Setting]:
        """The setting with these values, at each load."""
        return [self.space.setting_at(values, self.protocol, each) for each in self.scenarios]

    def _full_points(self, values: np.ndarray, seed: int) -> list[Point]:
        return [
            Point(*setting, RunOptions(seed + load, num_trials=self.num_trials))
            for load, setting in enumerate(self._settings_at(values))
        ]

    def of_reals(self, values: np.ndarray) -> "Evaluator":
        """The problem of the floats and arrays alone, from these values, with the whole numbers held."""
        if not self.space.wholes:
            return self
        (protocol, *_), scenarios = zip(*self._settings_at(values), strict=True)
        return dataclasses.replace(
            self, protocol=protocol, scenarios=scenarios, space=self.space.of_reals(values)
        )

    @property
    def _signs(self) -> np.ndarray:
        """What makes each of the goal's metrics better when low, [metrics, 1, 1]."""
        return np.reshape([-1 if self.goal.wants_more_of(x) else 1 for x in self.goal.metrics], (-1, 1, 1))

    @functools.cached_property
    def _short_runs(self) -> list[ShortRuns]:
        typical = self._settings_at(self.space.typical)
        return [ShortRuns(self.protocol, each.scenario, self.traces) for each in typical]


class PosedProblem(NamedTuple):
    """A tuning's problem after its checks, with the warnings that they gave."""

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
) -> PosedProblem:
    """A tuning's problem, with every check that needs no compiling."""
    params = None if params is None else listed_names("params", params)
    check_kind("bounds", bounds, Mapping | None, "a mapping from names to (low, high)")
    if "backoff_window" in (params or ()) and "backoff_window" not in specs(protocol):
        scenario = _with_backoff_window(scenario)
    protocol = ready_to_tune(Setting(protocol, scenario), params or ()).protocol
    space = space_of(protocol, scenario, params, bounds or {})
    scenarios = at_loads(scenario, loads)
    check_measured(goal.metrics, scenario, protocol)
    for each in scenarios:
        RunOptions(num_trials=num_trials).plan(protocol, each)
    space, notes = without_idle(space, protocol, scenarios[0], bounds or {}, named=params is not None)
    evaluator = Evaluator(
        protocol=protocol, scenarios=scenarios, space=space, goal=goal, num_trials=num_trials
    )
    return PosedProblem(evaluator, scenario, notes)


def ready_to_tune(setting: Setting, names: Iterable[str]) -> Setting:
    """The setting, in which a mix's sides have separate attempts if those of either are to be tuned."""
    tunes_attempts = not {"max_attempts", "other_max_attempts"}.isdisjoint(names)
    return setting.with_other_side_held() if tunes_attempts else setting


def acting(names: Sequence[str], protocol: Protocol, scenario: Scenario) -> list[str]:
    """The names of those of these parameters that have an effect."""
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
    """The space less its parameters with no effect, and a note on each. If they were `named`, it refuses."""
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
    protocol, here = space.setting_at(moved, protocol, scenario)
    protocol, cell = prepare(protocol, here)
    idle = {
        name: why for name, why in relevance.assess(protocol, here, cell).idle.items() if name in space.starts
    }
    for name in space.starts.keys() & specs(protocol).keys() - {*fields.leaf_names(protocol), *space.wholes}:
        idle[name] = "under jit, as the rules use it through NumPy; write them with jax.numpy"
    return idle

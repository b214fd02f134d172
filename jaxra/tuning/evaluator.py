"""Measuring candidates on the hard simulator."""

import dataclasses
import functools
import math
import threading
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxra.backend.tracing import TraceCache
from jaxra.rules.protocol import Protocol
from jaxra.run import many
from jaxra.run.demand import Demand
from jaxra.run.job import Settings, job_of
from jaxra.run.point import Point, Run
from jaxra.scenario import Scenario
from jaxra.tuning.journal import Journal
from jaxra.tuning.objectives import Goal, metric_of
from jaxra.tuning.space import Space

_ROUGH_UES = 100_000
_ROUGH_RUNS = 100
"""The number of short runs that a search is expected to make, so that compiling more widths pays."""


class Measured(NamedTuple):
    """The goal's metrics, each [loads]."""

    values: dict[str, np.ndarray]
    stderrs: dict[str, np.ndarray]


@dataclasses.dataclass(frozen=True)
class Evaluator:
    """A tuning's problem: the start, the scenario at each load, what may move, and what is wanted."""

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
        return self.run_all(self._points(values, seed, self._full_points()))

    def measure(self, values: np.ndarray, seed: int, *, sized_for: np.ndarray) -> Measured:
        """The goal's metrics from full runs, which take the sizes, and so the programs, of nearby values."""
        models = [
            dataclasses.replace(point, plan=point.settings.plan(point.protocol, point.scenario)[1])
            for point in self._points(sized_for, 0, self._full_points())
        ]
        return self._measure([values], seed, models)[0]

    def measure_roughly(self, candidates: Sequence[np.ndarray], seed: int) -> list[Measured]:
        """The goal's metrics from short runs, which share their arrivals, UEs and fading."""
        return self._measure(candidates, seed, self.rough_points)

    def _measure(
        self, candidates: Sequence[np.ndarray], seed: int, models: Sequence[Point]
    ) -> list[Measured]:
        """The goal's metrics for each candidate, from the journal if it has them."""
        metrics = self.goal.metrics

        def compute(missing: Sequence[int]) -> Iterator[np.ndarray]:
            points = [point for index in missing for point in self._points(candidates[index], seed, models)]
            runs = self.run_all(points)
            for first in range(0, len(runs), len(models)):
                results = [run.result for run in runs[first : first + len(models)]]
                found = [metric_of(result, name) for name in metrics for result in results]
                yield np.array([each.value for each in found] + [each.stderr for each in found])

        questions = [[values, seed, models[0].is_rough] for values in candidates]
        tables = (each.reshape(2, -1, len(models)) for each in self.journal.recall_each(questions, compute))
        return [Measured(*(dict(zip(metrics, part, strict=True)) for part in table)) for table in tables]

    def _points(self, values: np.ndarray, seed: int, models: Sequence[Point]) -> list[Point]:
        """These values at each load, to be run as that load's model is."""
        protocol = self.space.protocol_at(values, self.protocol)
        return [
            dataclasses.replace(
                model,
                protocol=protocol,
                scenario=self.space.scenario_at(values, scenario),
                settings=dataclasses.replace(model.settings, seed=seed + index),
            )
            for index, (scenario, model) in enumerate(zip(self.scenarios, models, strict=True))
        ]

    def _full_points(self) -> list[Point]:
        return [Point(self.protocol, each, Settings(num_trials=self.num_trials)) for each in self.scenarios]

    def of_reals(self, values: np.ndarray) -> "Evaluator":
        """The problem of the floats and arrays alone, from these values, with the whole numbers held."""
        space = self.space
        if not space.wholes:
            return self
        return dataclasses.replace(
            self,
            protocol=space.protocol_at(values, self.protocol),
            scenarios=[space.scenario_at(values, each) for each in self.scenarios],
            space=space.of_reals(values),
            journal=self.journal.within(values[~space.is_real]),
        )

    @functools.cached_property
    def rough_points(self) -> list[Point]:
        """The model of a short run at each load. Its sizes suit the middle of the search."""
        space = self.space
        points = []
        middle = (space.inside(space.start - space.scale) + space.inside(space.start + space.scale)) / 2
        middle = np.where(space.is_real, middle, space.start)
        for scenario in (space.scenario_at(middle, each) for each in self.scenarios):
            demand = Demand.of(scenario)
            blocks = demand.warmup_blocks // 2 or None
            ues = max(demand.peak_rate * blocks if blocks else demand.total_arrivals, 1)
            wanted = _ROUGH_UES / (1 if scenario.network.choose_engine(None) == "reduced" else 8)
            trials = int(np.clip(2 ** round(math.log2(wanted / ues)), 4, 64))
            short = Settings(num_trials=trials, num_blocks=blocks, target_stderr=1)
            job = job_of(self.protocol, scenario, short, traces=self.traces, num_runs=_ROUGH_RUNS)
            settings = Settings(
                num_trials=trials,
                num_blocks=job.window if scenario.traffic.is_steady else None,
                warmup_blocks=job.demand.warmup_blocks,
            )
            points.append(Point(self.protocol, scenario, settings, plan=job.plan, is_rough=True))
        return points

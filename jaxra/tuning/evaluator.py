"""Measuring candidates on the hard simulator."""

import dataclasses
import functools
import math
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxra.rules.protocol import Protocol
from jaxra.run import simulation
from jaxra.run.demand import Demand
from jaxra.run.job import Job, Settings, job_of
from jaxra.run.sizing import Plan
from jaxra.run.trials import Trials
from jaxra.scenario import Scenario
from jaxra.tuning.journal import Journal
from jaxra.tuning.objectives import Goal, metric_of
from jaxra.tuning.space import Space

_ROUGH_UES = 100_000
_ROUGH_RUNS = 100
"""About the fewest in a search by evolution."""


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

    def runs(
        self, values: np.ndarray, seed: int, sized_for: np.ndarray | None = None
    ) -> list[simulation.Run]:
        """Full runs at each load, with their checks.

        Args:
            sized_for: values near these, whose sizes to take, so that their runs share compiled programs.
        """
        protocol = self.space.protocol_at(values, self.protocol)
        return [
            simulation.run(
                protocol,
                self.space.scenario_at(values, scenario),
                Settings(seed + index, num_trials=self.num_trials),
                cancel=self.cancel,
                plan=None if sized_for is None else self._plan_at(sized_for, scenario),
            )
            for index, scenario in enumerate(self.scenarios)
        ]

    def measure(
        self,
        values: np.ndarray,
        seed: int,
        *,
        rough: bool = False,
        sized_for: np.ndarray | None = None,
        settled: "SettledTrials | None" = None,
    ) -> Measured:
        """The goal's metrics, from the journal if it has them.

        Args:
            rough: a short run. Those of one seed share their arrivals, UEs and fading.
            sized_for: as for `runs`.
            settled: trials that a rough run may go on from.
        """

        def compute() -> np.ndarray:
            if rough:
                protocol = self.space.protocol_at(values, self.protocol)
                starts = [None] * len(self.scenarios) if settled is None else settled.at_each_load()
                results = [
                    simulation.run_like(
                        job, protocol, self.space.scenario_at(values, scenario), seed + index, start
                    )
                    for index, (scenario, job, start) in enumerate(
                        zip(self.scenarios, self.rough_jobs, starts, strict=True)
                    )
                ]
            else:
                results = [run.result for run in self.runs(values, seed, sized_for)]
            found = [[metric_of(result, name) for result in results] for name in self.goal.metrics]
            return np.array(
                [[[getattr(e, part) for e in row] for row in found] for part in ("value", "stderr")]
            ).ravel()

        table = self.journal.recall([values, seed, rough], compute).reshape(2, -1, len(self.scenarios))
        return Measured(*(dict(zip(self.goal.metrics, part, strict=True)) for part in table))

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

    def _plan_at(self, values: np.ndarray, scenario: Scenario) -> Plan:
        protocol = self.space.protocol_at(values, self.protocol)
        settings = Settings(num_trials=self.num_trials)
        _, plan = settings.plan(protocol, self.space.scenario_at(values, scenario))
        return plan

    @functools.cached_property
    def rough_jobs(self) -> list[Job]:
        """All candidates share these sizes, and so their programs. They suit the middle of the search."""
        space = self.space
        jobs = []
        middle = (space.inside(space.start - space.scale) + space.inside(space.start + space.scale)) / 2
        middle = np.where(space.is_real, middle, space.start)
        for scenario in (space.scenario_at(middle, each) for each in self.scenarios):
            demand = Demand.of(scenario)
            blocks = demand.warmup_blocks // 2 or None
            ues = max(demand.peak_rate * blocks if blocks else demand.total_arrivals, 1)
            wanted = _ROUGH_UES / (1 if scenario.network.choose_engine(None) == "reduced" else 8)
            trials = int(np.clip(2 ** round(math.log2(wanted / ues)), 4, 64))
            settings = Settings(num_trials=trials, num_blocks=blocks, target_stderr=1)
            jobs.append(job_of(self.protocol, scenario, settings, num_runs=_ROUGH_RUNS))
        return jobs


class SettledTrials:
    """A rough run near some candidates. It runs when the first of them needs it, so a replay never does."""

    def __init__(self, evaluator: Evaluator, values: np.ndarray, seed: int) -> None:
        self._evaluator = evaluator
        self._values = values
        self._seed = seed
        self._lock = threading.Lock()
        self._trials: list[Trials] = []

    def at_each_load(self) -> list[Trials]:
        evaluator = self._evaluator
        space = evaluator.space
        protocol = space.protocol_at(self._values, evaluator.protocol)
        with self._lock:
            self._trials = self._trials or [
                simulation.trials_like(
                    job, protocol, space.scenario_at(self._values, scenario), self._seed + index
                )
                for index, (scenario, job) in enumerate(
                    zip(evaluator.scenarios, evaluator.rough_jobs, strict=True)
                )
            ]
        return self._trials

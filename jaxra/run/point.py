"""One setting's way from its checks to its result."""

import dataclasses
import math
import threading
from typing import NamedTuple

import jax
from tqdm import tqdm

from jaxra.backend import compiling
from jaxra.backend.tracing import TraceCache
from jaxra.errors import Concern, Note, concern_of
from jaxra.model.scenario import Scenario, Setting
from jaxra.protocols import naming
from jaxra.results import measuring
from jaxra.results.result import Result
from jaxra.rules.protocol import Protocol
from jaxra.run import levelling, relevance, warnings
from jaxra.run.job import CommonUEs, Job, RunOptions, job_of
from jaxra.run.sizing import Plan
from jaxra.run.trials import Trials

_DRAIN_STAYS = 100
_DRAIN_BLOCKS = (100_000, 10_000_000)
"""The bounds on how long a load that ends runs on for its last UEs, which is else a hundred stays."""
_measuring = threading.Lock()
"""The lock under which a run is measured. Several would trade the interpreter's lock at each small sum."""


@dataclasses.dataclass(frozen=True)
class Point:
    """A protocol in a scenario, with the options of its run."""

    protocol: Protocol
    scenario: Scenario
    settings: RunOptions
    x64: bool = dataclasses.field(default_factory=compiling.x64_enabled)
    plan: Plan | None = None
    """A similar point's sizes, whose programs it then shares. Without them the point equals `simulate`."""
    is_rough: bool = False
    """Whether only its rank in a search matters, so that it needs none of the checks behind warnings."""


class Run(NamedTuple):
    """A result with its warnings, which can then cross threads and be stored."""

    result: Result
    warnings: list[str]
    relevance: relevance.Relevance

    @property
    def unsettled(self) -> list[str]:
        """The warnings that say that the run has not settled."""
        return [note for note in self.warnings if concern_of(note) is Concern.UNSETTLED]


class Running:
    """A point that has been checked and sized, and whose trials have yet to finish."""

    def __init__(
        self,
        point: Point,
        *,
        traces: TraceCache | None = None,
        common_ues: CommonUEs | None = None,
        cancel: threading.Event | None = None,
        bar: tqdm | None = None,
    ) -> None:
        self.point = point
        self.stopwatch = compiling.Stopwatch()
        settings = point.settings
        with self.stopwatch.timing(), jax.enable_x64(point.x64):
            job = job_of(point.protocol, point.scenario, settings, similar_plan=point.plan, traces=traces)
        follows_to_end = settings.num_blocks is None and not point.scenario.traffic.is_steady
        self.trials = Trials(
            dataclasses.replace(job, common_ues=common_ues),
            from_overload=settings.start == "overload",
            drain_blocks=drain_blocks(job) if follows_to_end else 0,
            cancel=cancel or threading.Event(),
            bar=tqdm(total=0, disable=True) if bar is None else bar,
        )

    @property
    def has_trials_to_run(self) -> bool:
        """Whether its first trials have yet to run, or a target may call for more."""
        return not self.trials.sums.num_trials or self.point.settings.has_target

    def finish(self) -> Run:
        """Run the trials, and measure and check them."""
        with self.stopwatch.timing(), jax.enable_x64(self.point.x64):
            self._run_trials()
            with _measuring:
                result = self._result()
            run = Run(result, [], relevance.Relevance({}, []))
            if not self.point.is_rough:
                run = self._checked(result)
        result = dataclasses.replace(
            result, compile_seconds=self.stopwatch.compile_seconds, run_seconds=self.stopwatch.run_seconds
        )
        return run._replace(result=result)

    def _run_trials(self) -> None:
        settings = self.point.settings
        scenario = self.point.scenario
        is_steady = scenario.traffic.is_steady
        self.trials.run(
            self.trials.job.plan.num_trials,
            settle=is_steady and settings.warmup_blocks is None and not scenario.persistent,
            tolerance=levelling.PROMISED_MISMATCH if self.point.is_rough else None,
        )
        if settings.has_target:
            self.trials.reach(settings, lengthen=is_steady and settings.num_blocks is None)

    def _checked(self, result: Result) -> Run:
        trials = self.trials
        settings = self.point.settings
        traffic = result.scenario.traffic
        name = result.protocol.name
        unsettled = [Note(x, Concern.UNSETTLED, subject=name) for x in warnings.unsettled(result, trials)]
        others = [Note(x, subject=name) for x in warnings.others(result, trials, settings)]
        assessed = relevance.assess(result.protocol, result.scenario, trials.job.cell)
        if settings.warmup_blocks and not (traffic.has_pool or traffic.needs_warmup):
            idle = {"warmup_blocks": "on the UEs of a burst or a trace, which has no arrivals before it"}
            assessed = dataclasses.replace(assessed, idle={**assessed.idle, **idle})
        return Run(result=result, warnings=[*unsettled, *others], relevance=assessed)

    def _result(self) -> Result:
        trials = self.trials
        settings = self.point.settings
        job = trials.job
        scenario = job.scenario
        step = trials.sums.series_step if job.series_step else 0
        num_blocks = measuring.measured_blocks(trials.sums, scenario, trials.num_blocks, step)
        control = settings.has_target
        return Result(
            **measuring.measure(
                trials.sums,
                Setting(job.protocol, scenario).with_attempts(max),
                job.cell,
                num_blocks=num_blocks,
                step=step,
                control=control,
            ),
            protocol=job.protocol,
            scenario=scenario,
            seed=settings.seed,
            engine=scenario.network.choose_engine(settings.engine),
            start=settings.start,
            num_trials=trials.sums.num_trials,
            num_blocks=num_blocks,
            warmup_blocks=trials.warmup_blocks,
            blocks_simulated=trials.blocks_simulated,
            run_settings=dataclasses.asdict(settings) | {"num_trials": job.plan.num_trials},
            score_functions={name: naming.place_of(x) for name, x in scenario._scores.functions.items()},
            compile_seconds=0.0,
            run_seconds=0.0,
        )


def neighbours_scale(protocol: Protocol, scenario: Scenario) -> float:
    """The scale of the neighbours' level that a short run comes to."""
    running = Running(Point(protocol, scenario, RunOptions(target_stderr=1)))
    running.trials.run(running.trials.job.plan.num_trials, settle=False)
    return running.trials.neighbours_scale


def drain_blocks(job: Job) -> int:
    """The most blocks for which a load that ends runs on for its last UEs."""
    least, most = _DRAIN_BLOCKS
    return min(max(least, math.ceil(_DRAIN_STAYS * job.demand.stay)), most)

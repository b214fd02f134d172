"""`simulate`: run a protocol in a scenario, at sizes chosen for the user."""

import concurrent.futures
import dataclasses
import math
import threading
import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from tqdm import tqdm

from jaxra.backend import compiling, devices
from jaxra.engine.pure import check_subjects, keyword_homes, prepare
from jaxra.errors import InputError, warn
from jaxra.model.cell import choose_engine
from jaxra.model.rules import Protocol
from jaxra.model.scenario import MAX_PROFILE_BLOCKS, Scenario
from jaxra.parameters import check_fields, parameter, redirect_keywords
from jaxra.results import measuring
from jaxra.results.group_sums import Totals
from jaxra.results.result import Result
from jaxra.run import relevance, sizing
from jaxra.run.batch import Job, run_batch

MAX_TRIALS = 10_000_000
_WARMUP_RETRIES = 2
_FEW_TRIALS_STDERR = 0.00025


@dataclasses.dataclass(frozen=True)
class Settings:
    """How to run. None leaves the choice to jaxra."""

    seed: int = parameter(0, "The same seed gives the same numbers.", low=0, high=2**53 - 1)
    engine: str | None = parameter(
        None, "Fading engine (default: reduced wherever it is exact).", choices=("reduced", "antenna")
    )
    num_trials: int | None = parameter(
        None, "Independent trials (default: from the load).", low=2, high=MAX_TRIALS
    )
    num_blocks: int | None = parameter(None, "Measured blocks in each trial.", low=1, high=10**9)
    warmup_blocks: int | None = parameter(None, "Blocks before the measured ones.", low=0, high=10**9)
    target_stderr: float | None = parameter(
        None, "Add trials until the failure probability has this standard error.", low=1e-6, high=1
    )

    def __post_init__(self) -> None:
        check_fields(self)

    def plan(self, scenario: Scenario) -> sizing.Plan:
        """The sizes of a run. This makes every check that needs no compiling."""
        if not scenario.is_steady and (self.num_blocks or 0) > 2 * MAX_PROFILE_BLOCKS:
            raise InputError(f"num_blocks may be at most {2 * MAX_PROFILE_BLOCKS} when the load varies")
        engine = choose_engine(scenario, self.engine)
        few = self.target_stderr is not None and self.target_stderr > _FEW_TRIALS_STDERR
        return sizing.plan(scenario, engine, self.num_trials, few=few)


@redirect_keywords(keyword_homes)
def simulate(
    protocol: Protocol,
    scenario: Scenario | None = None,
    *,
    seed: int = 0,
    engine: str | None = None,
    num_trials: int | None = None,
    num_blocks: int | None = None,
    warmup_blocks: int | None = None,
    target_stderr: float | None = None,
    progress: bool = False,
) -> Result:
    """Simulate random access with retries, on all local cores or accelerators.

    Args:
        scenario: by default the ACBPC paper's.
        engine: "reduced" or "antenna"; by default the first, wherever it is exact.
        num_trials: independent cells, each started empty. Their spread gives the standard errors.
        num_blocks: measured blocks in each trial.
        warmup_blocks: blocks before those. The default is lengthened if the backlog still drifts.
        target_stderr: add trials until the failure probability's standard error is at most this.
        progress: show a progress bar.

    Raises:
        InputError: for bad input, before anything is compiled.

    Warns:
        JaxraWarning: if the backlog drifts in the measured blocks, or a metric has nothing to measure.
    """
    settings = Settings(seed, engine, num_trials, num_blocks, warmup_blocks, target_stderr)
    return simulate_each([protocol], scenario, settings, progress)[0]


class Run(NamedTuple):
    """A result with its warnings, which can then cross threads and be stored."""

    result: Result
    doubts: list[str]
    relevance: relevance.Relevance


def simulate_each(
    protocols: Sequence[Protocol], scenario: Scenario | None, settings: Settings, progress: bool
) -> list[Result]:
    """Several protocols in one scenario. A setting that acts on any of them gets no warning."""
    devices.warn_of_unused_gpu()
    runs = [run(protocol, check_subjects(protocol, scenario), settings, progress) for protocol in protocols]
    for note in relevance.messages(each.relevance for each in runs):
        warn(note)
    for note in (note for each in runs for note in each.doubts):
        warn(note)
    return [each.result for each in runs]


def run(
    protocol: Protocol,
    scenario: Scenario,
    settings: Settings,
    progress: bool = False,
    cancel: threading.Event | None = None,
) -> Run:
    """`simulate`, without issuing its warnings."""
    started, compiled_before = time.perf_counter(), compiling.clock.read()
    plan, engine = settings.plan(scenario), choose_engine(scenario, settings.engine)
    protocol, cell = prepare(protocol, scenario, engine)
    job = Job(
        protocol=protocol,
        scenario=scenario,
        cell=cell,
        engine=engine,
        seed=settings.seed,
        plan=plan,
        warmup_blocks=sizing.default_warmup(scenario)
        if settings.warmup_blocks is None
        else settings.warmup_blocks,
        num_blocks=settings.num_blocks or sizing.default_num_blocks(scenario),
    )
    with tqdm(
        total=0, desc=protocol.name, unit=" blocks", unit_scale=True, leave=False, disable=not progress
    ) as bar:
        trials = _Trials(job, bar, cancel or threading.Event())
        trials.add(plan.num_trials)
        for _ in range(_WARMUP_RETRIES if settings.warmup_blocks is None and scenario.is_steady else 0):
            if measuring.drift(trials.totals):
                trials.restart(warmup_blocks=4 * trials.job.warmup_blocks)
        if settings.target_stderr is not None:
            _reach(trials, settings.target_stderr)

    measured = measuring.measure(trials.totals, scenario, job.cell)
    compile_seconds = compiling.clock.read() - compiled_before
    result = Result(
        **measured,
        protocol=protocol,
        scenario=scenario,
        seed=settings.seed,
        engine=engine,
        num_trials=trials.totals.num_trials,
        num_blocks=job.num_blocks,
        warmup_blocks=trials.job.warmup_blocks,
        blocks_simulated=trials.blocks_simulated,
        compile_seconds=compile_seconds,
        run_seconds=time.perf_counter() - started - compile_seconds,
    )
    return Run(result, _doubts(result, trials.totals, settings), relevance.assess(protocol, scenario, cell))


class _Trials:
    """The trials run so far, and the means to add more."""

    def __init__(self, job: Job, bar: Any, cancel: threading.Event) -> None:
        self.job, self.per_batch, self.totals, self.blocks_simulated = (
            job,
            job.plan.trials_per_batch,
            Totals(),
            0,
        )
        self._bar, self._cancel, self._num_batches = bar, cancel, 0

    def add(self, count: int) -> None:
        job, first, stop = self.job, self._num_batches, threading.Event()
        self._num_batches += math.ceil(count / self.per_batch)
        self.blocks_simulated += count * (job.warmup_blocks + job.num_blocks)
        self._bar.total = self.blocks_simulated

        def on_blocks(blocks: int) -> None:
            if stop.is_set() or self._cancel.is_set():
                raise concurrent.futures.CancelledError
            self._bar.update(blocks)

        def batch(index: int) -> tuple[dict, int]:
            size = min(self.per_batch, count - (index - first) * self.per_batch)
            return run_batch(job, index, size, on_blocks), size

        for sums, size in devices.spread(batch, range(first, self._num_batches), stop):
            self.totals.add_trials(sums, size)

    def restart(self, warmup_blocks: int) -> None:
        """Discard the trials, and run as many new ones."""
        count, self.totals = self.totals.num_trials, Totals()
        self.job = dataclasses.replace(self.job, warmup_blocks=warmup_blocks)
        self.add(count)


def _reach(trials: _Trials, target: float) -> None:
    """The error falls as 1 / √trials. Each round aims a little past the target, and at most 8-fold."""
    while (stderr := measuring.failure_probability(trials.totals).stderr) > target:
        done, step = trials.totals.num_trials, 2 * trials.per_batch
        if done >= MAX_TRIALS:
            return
        wanted = done * min(1.1 * (stderr / target) ** 2, 8) - done
        trials.add(min(step * math.ceil(wanted / step), MAX_TRIALS - done))


def _doubts(result: Result, totals: Totals, settings: Settings) -> list[str]:
    name, failure, notes = result.protocol.name, result.failure_probability, []
    if math.isnan(failure.value):
        notes.append(f"{name}: no UE finished in the measured blocks, so the per-UE metrics are undefined")
    elif failure.value == 1:
        notes.append(f"{name}: no UE was admitted, so the mean delay is undefined")
    if result.scenario.is_steady and (change := measuring.drift(totals)):
        notes.append(
            f"{name}: the backlog still drifts, by {change:+.1%} over the measured blocks; "
            f"raise warmup_blocks above {result.warmup_blocks}"
        )
    if result.scenario.burst_blocks is not None and result.counts.waiting:
        notes.append(
            f"{name}: the burst has not cleared, and {result.counts.waiting} UEs wait; raise num_blocks"
        )
    if settings.target_stderr is not None and failure.stderr > settings.target_stderr:
        notes.append(f"{name}: target_stderr was not reached within the limit of {MAX_TRIALS} trials")
    return notes

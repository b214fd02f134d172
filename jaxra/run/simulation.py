"""`simulate`: run a protocol in a scenario, at sizes chosen for the user."""

import dataclasses
import math
import threading
import time
from collections.abc import Sequence
from typing import NamedTuple

from tqdm import tqdm

from jaxra.backend import compiling, devices
from jaxra.engine.checks import check_arguments, keyword_homes
from jaxra.errors import warn
from jaxra.parameters import redirect_keywords
from jaxra.results import measuring
from jaxra.results.result import Result
from jaxra.rules.protocol import Protocol
from jaxra.run import levelling, relevance, warnings
from jaxra.run.batch import Batch
from jaxra.run.job import Job, Settings, job_of
from jaxra.run.sizing import Plan
from jaxra.run.trials import Trials
from jaxra.scenario import Scenario

_DRAIN_STAYS = 100
_DRAIN_BLOCKS = (100_000, 10_000_000)
"""A load that ends runs on for its last UEs for at most a hundred stays, and within these limits."""
_STAYS_TO_ADJUST = 3
"""Settled cells have replaced nearly all their UEs after so many stays."""
_LAGS_IN_A_WARMUP = 8
"""A network's least warm-up is about this many times the memory of its BSs."""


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
    start: str = "empty",
    target_relative_stderr: float | None = None,
    progress: bool = False,
) -> Result:
    """Simulate random access with retries, on all local cores or accelerators.

    Args:
        protocol: the rules that the UEs follow.
        scenario: by default the ACBPC paper's.
        seed: the same seed gives the same numbers.
        engine: "reduced" or "antenna"; by default the first, wherever it is exact.
        num_trials: independent cells. Their spread gives the standard errors.
        num_blocks: measured blocks in each trial. By default a load that varies runs until all UEs finish.
        warmup_blocks: blocks before those. The default is lengthened if the backlog still drifts.
        target_stderr: run on until the failure probability's standard error is at most this.
        target_relative_stderr: run on until it is at most this share of the failure probability, such as 0.1.
        start: "empty", or "overload" for a cell that is full, because its BS has been admitting nobody.
        progress: show a progress bar.

    Raises:
        InputError: for bad input, before anything is compiled.

    Warns:
        JaxraWarning: if the run has not settled, a setting has no effect, or a metric has no data.

    Examples:
        >>> scenario = jaxra.Scenario(num_ues=15_000)
        >>> result = jaxra.simulate(jaxra.ACBPC(), scenario)
        >>> print(f"{result.failure_probability.value:.1f}")
        0.7
    """
    settings = Settings(
        seed=seed,
        engine=engine,
        num_trials=num_trials,
        num_blocks=num_blocks,
        warmup_blocks=warmup_blocks,
        target_stderr=target_stderr,
        start=start,
        target_relative_stderr=target_relative_stderr,
    )
    return simulate_each([protocol], scenario, settings, progress)[0]


class Run(NamedTuple):
    """A result with its warnings, which can then cross threads and be stored."""

    result: Result
    warnings: list[str]
    unsettled: list[str]
    """The warnings that say that the run has not settled."""
    relevance: relevance.Relevance


def simulate_each(
    protocols: Sequence[Protocol], scenario: Scenario | None, settings: Settings, progress: bool
) -> list[Result]:
    """Several protocols in one scenario. A setting that acts on any of them gets no warning."""
    devices.warn_of_unused_gpu()
    scenarios = [check_arguments(protocol, scenario) for protocol in protocols]
    over = threading.Event()
    with devices.beside(over) as submit:
        if not compiling.debugging():
            submit(_compile_ahead, protocols[1:], scenario or Scenario(), settings, over)
        runs = [run(each, own, settings, progress) for each, own in zip(protocols, scenarios, strict=True)]
    for note in relevance.messages(each.relevance for each in runs):
        warn(note)
    for note in (note for each in runs for note in each.warnings):
        warn(note)
    return [each.result for each in runs]


def _compile_ahead(
    protocols: Sequence[Protocol], scenario: Scenario, settings: Settings, over: threading.Event
) -> None:
    """Compile the later protocols while the first one runs. An error comes again in its own run."""
    for protocol in protocols:
        if over.is_set():
            return
        job = job_of(protocol, scenario, settings)
        Batch(job, 0, job.plan.trials_per_batch).precompile(compiling.Precompiler(awaited=False))


def run(
    protocol: Protocol,
    scenario: Scenario,
    settings: Settings,
    progress: bool = False,
    cancel: threading.Event | None = None,
    plan: Plan | None = None,
) -> Run:
    """`simulate`, without issuing its warnings.

    Args:
        plan: that of a similar run, so as to share its compiled programs.
    """
    started = time.perf_counter()
    compiled_before = compiling.clock.read()
    job = job_of(protocol, scenario, settings, similar_plan=plan)
    name = protocol.name
    with tqdm(total=0, desc=name, unit=" blocks", unit_scale=True, leave=False, disable=not progress) as bar:
        trials = _run_trials(job, settings, cancel=cancel, bar=bar)
        result = _result_of(trials, settings)
        unsettled = [f"{name}: {note}" for note in warnings.unsettled(result, trials)]
    others = [f"{name}: {note}" for note in warnings.others(result, trials, settings)]
    assessed = relevance.assess(job.protocol, scenario, job.cell)
    if settings.warmup_blocks and not (scenario.traffic.has_pool or scenario.traffic.needs_warmup):
        idle = {"warmup_blocks": "on the UEs of a burst or a trace, which has no arrivals before it"}
        assessed = dataclasses.replace(assessed, idle={**assessed.idle, **idle})
    compile_seconds = compiling.clock.read() - compiled_before
    run_seconds = time.perf_counter() - started - compile_seconds
    result = dataclasses.replace(result, compile_seconds=compile_seconds, run_seconds=run_seconds)
    return Run(result=result, warnings=unsettled + others, unsettled=unsettled, relevance=assessed)


def trials_like(job: Job, protocol: Protocol, scenario: Scenario, seed: int) -> Trials:
    """Other numbers in a job's sizes, with no checks: for a search, which runs many candidates."""
    settings = _settings_like(job, scenario, seed)
    candidate = job_of(protocol, scenario, settings, similar_plan=job.plan, traces=job.traces)
    return _run_trials(candidate, settings, tolerance=levelling.PROMISED_MISMATCH)


def run_like(
    job: Job, protocol: Protocol, scenario: Scenario, seed: int, settled: Trials | None = None
) -> Result:
    """The result of `trials_like`.

    Args:
        settled: the trials of a similar setting. Copies of them then run on, after a far shorter warm-up.
    """
    settings = _settings_like(job, scenario, seed)
    if settled is not None:
        candidate = job_of(protocol, scenario, settings, similar_plan=job.plan, traces=job.traces)
        trials = Trials(
            candidate,
            math.ceil(
                max(
                    _STAYS_TO_ADJUST * candidate.demand.stay,
                    candidate.demand.least_warmup / _LAGS_IN_A_WARMUP,
                )
            ),
            from_overload=False,
            drain_blocks=0,
            cancel=threading.Event(),
            bar=tqdm(total=0, disable=True),
        )
        if trials.go_on_from(settled):
            return _result_of(trials, settings)
    return _result_of(trials_like(job, protocol, scenario, seed), settings)


def _settings_like(job: Job, scenario: Scenario, seed: int) -> Settings:
    return Settings(
        seed=seed,
        num_trials=job.plan.num_trials,
        num_blocks=job.window if scenario.traffic.is_steady else None,
        warmup_blocks=job.demand.warmup_blocks,
    )


def neighbours_scale(protocol: Protocol, scenario: Scenario) -> float:
    """The scale of the neighbours' level that a short run comes to."""
    settings = Settings(target_stderr=1)
    return float(_run_trials(job_of(protocol, scenario, settings), settings).job.cell.neighbours.scale)


def drain_blocks(job: Job) -> int:
    """The most blocks for which a load that ends runs on for its last UEs."""
    least, most = _DRAIN_BLOCKS
    return min(max(least, math.ceil(_DRAIN_STAYS * job.demand.stay)), most)


def _run_trials(
    job: Job,
    settings: Settings,
    *,
    cancel: threading.Event | None = None,
    bar: tqdm | None = None,
    tolerance: float | None = None,
) -> Trials:
    is_steady = job.scenario.traffic.is_steady
    own_window = settings.num_blocks is None
    trials = Trials(
        job,
        job.demand.warmup_blocks if settings.warmup_blocks is None else settings.warmup_blocks,
        from_overload=settings.start == "overload",
        drain_blocks=drain_blocks(job) if own_window and not is_steady else 0,
        cancel=cancel or threading.Event(),
        bar=tqdm(total=0, disable=True) if bar is None else bar,
    )
    trials.run(
        job.plan.num_trials,
        settle=is_steady and settings.warmup_blocks is None and not job.scenario.persistent,
        tolerance=tolerance,
    )
    if settings.has_target:
        trials.reach(settings, lengthen=is_steady and own_window)
    return trials


def _result_of(trials: Trials, settings: Settings) -> Result:
    job = trials.job
    scenario = job.scenario
    step = trials.sums.series_step if job.series_step else 0
    num_blocks = measuring.measured_blocks(trials.sums, scenario, trials.num_blocks, step)
    control = settings.has_target
    return Result(
        **measuring.measure(
            trials.sums, scenario, job.cell, num_blocks=num_blocks, step=step, control=control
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
        compile_seconds=0.0,
        run_seconds=0.0,
    )

"""`simulate` runs a protocol in a scenario at sizes chosen for the user, and `repeat` runs a stored one."""

import os
import threading
from collections.abc import Mapping, Sequence

from tqdm import tqdm

from jaxra.backend import compiling, devices
from jaxra.engine.checks import checked_setting, entry_point
from jaxra.errors import InputError, warn
from jaxra.io.writing import FilePath, JsonObject
from jaxra.model.scenario import Scenario
from jaxra.parameters import options_among
from jaxra.results import migrations, provenance, storing
from jaxra.results.result import Result
from jaxra.results.scores import found_again, scored
from jaxra.rules.protocol import Protocol
from jaxra.rules.scores import Score
from jaxra.run import relevance
from jaxra.run.batch import Batch
from jaxra.run.collision import Collisions, collisions
from jaxra.run.job import RunOptions, job_of
from jaxra.run.point import Point, Run, Running


@entry_point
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
    scores: Mapping[str, Score] | None = None,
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
        scores: your own metrics by name, each a function of `ue` and `ending` for a packet that finishes.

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
    settings = options_among(locals(), RunOptions)
    return simulate_each([protocol], scored(scenario, scores), settings, progress)[0]


def simulate_each(
    protocols: Sequence[Protocol], scenario: Scenario | None, settings: RunOptions, progress: bool
) -> list[Result]:
    """`simulate` for several protocols. A parameter that acts on any of them gets no warning."""
    devices.warn_of_unused_gpu()
    points = [Point(*checked_setting(protocol, scenario), settings) for protocol in protocols]
    over = threading.Event()
    with devices.beside(over) as submit:
        if not compiling.debugging():
            submit(_compile_ahead, points[1:], over)
        runs = [_run(point, progress=progress) for point in points]
    warn(*relevance.messages(each.relevance for each in runs))
    warn(*(note for each in runs for note in each.warnings))
    return [each.result for each in runs]


def _compile_ahead(points: Sequence[Point], over: threading.Event) -> None:
    """Compile the later protocols while the first one runs. An error comes again in its own run."""
    for point in points:
        if over.is_set():
            return
        job = job_of(point.protocol, point.scenario, point.settings)
        Batch(job, 0, job.plan.trials_per_batch).precompile(compiling.Precompiler(awaited=False))


def _run(point: Point, *, progress: bool) -> Run:
    name = point.protocol.name
    with tqdm(total=0, desc=name, unit=" blocks", unit_scale=True, leave=False, disable=not progress) as bar:
        return Running(point, bar=bar).finish()


def repeat(
    source: FilePath | JsonObject,
    *,
    cls: type[Protocol] | None = None,
    population: object = None,
    arrivals_per_block: object = None,
    scores: Mapping[str, Score] | None = None,
) -> Result | Collisions | list[Result | Collisions]:
    """Repeat a `simulate` or a `collisions`. With the same versions on a CPU, it gives the same numbers.

    Args:
        source: a result's JSON file, or its `to_dict()`. A point of a study is such a file too.
        cls: the protocol's class, if that can no longer be found by its name.
        population: the population that the run used, if it is no longer at the path that the JSON names.
        arrivals_per_block: the same for the run's arrivals, whether they were counts, means or times.
        scores: those to measure; by default the run's own, if their functions can be imported.

    Returns:
        The result, or a list of them if the file holds several.
    """
    name = "the result" if isinstance(source, Mapping) else os.fspath(source)
    stored = [source] if isinstance(source, Mapping) else storing.read_json(source)
    given = {"population": population, "arrivals_per_block": arrivals_per_block}
    try:
        calls = [_call_of(each, cls, given) for each in stored]
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise InputError(f"{name} is not a result of simulate or collisions ({error!r})") from None
    if any(each.get("versions") != provenance.versions() for each in stored):
        warn(f"{name} was made with other versions, so its numbers repeat only within their errors")
    for each, (function, protocol, scenario, settings) in zip(stored, calls, strict=True):
        if function is not simulate and scores:
            raise InputError(f"scores needs a result of simulate, and {name} is one of collisions")
        if function is simulate:
            settings["scores"] = found_again(each) if scores is None else scores
            warn(*(f"{name} {note}" for note in migrations.notes_on_repeating(protocol, scenario, each)))
    results = [function(protocol, scenario, **settings) for function, protocol, scenario, settings in calls]
    return results[0] if len(results) == 1 else results


def _call_of(stored: JsonObject, cls: type[Protocol] | None, given: Mapping[str, object]) -> tuple:
    scenario = storing.scenario_in(stored, given)
    protocol = storing.protocol_in(stored, cls)
    settings = {n: stored[n] for n in ("seed", "engine")}
    if "contenders" in stored:
        settings |= {"contenders": stored["contenders"], "num_trials": stored["num_samples"][0]}
        return collisions, protocol, scenario, settings
    settings = stored.get("run_settings") or settings | migrations.sizes_of_first_release(stored, scenario)
    return simulate, protocol, scenario, dict(settings)

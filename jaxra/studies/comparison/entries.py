"""One protocol's part in a comparison: its tuning and its measurements, which any worker can run."""

import dataclasses
import functools
import threading
from collections.abc import Mapping
from pathlib import Path

import jax

from jaxra.backend import compiling, devices
from jaxra.errors import concern_of
from jaxra.io.writing import JsonObject
from jaxra.model.scenario import Scenario
from jaxra.protocols import naming
from jaxra.results import provenance
from jaxra.rules.protocol import Protocol
from jaxra.run import many
from jaxra.run.job import RunOptions
from jaxra.run.point import Point, Run
from jaxra.studies.fingerprints import portable_rules, portable_scores
from jaxra.studies.sweeping import execution
from jaxra.studies.sweeping.grid import key_of
from jaxra.studies.tuning import journal, methods, problem, review, tuner
from jaxra.studies.tuning.objectives import Assessment, Goal
from jaxra.studies.tuning.problem import Evaluator
from jaxra.studies.tuning.tuned import Tuned

FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Entry:
    """One protocol in one case of a comparison: what to tune, and how to measure it."""

    protocol: Protocol
    scenario: Scenario
    goal: Goal
    params: tuple[str, ...]
    """The parameters to tune, if any."""
    bounds: Mapping[str, tuple[float, float]]
    """The ranges of some of those parameters, in place of their own."""
    starts: tuple[str, ...]
    """The states from which to measure."""
    budget: int | None
    num_trials: int | None
    seed: int
    folder: Path | None = None
    """Where the tuning keeps its journal."""
    progress: bool = False
    x64: bool = dataclasses.field(default_factory=compiling.x64_enabled)

    def evaluator(self) -> Evaluator:
        posed = problem.pose(
            self.protocol, self.scenario, params=self.params, goal=self.goal, bounds=self.bounds
        )
        return posed.evaluator

    def key(self) -> str:
        """A digest of all that its numbers depend on."""
        rules = portable_rules(self.protocol, self.scenario) if naming.is_users(self.protocol) else None
        how = [*self.goal.identity(), self.params, self.starts, self.budget]
        how += [sorted(self.bounds.items())] if self.bounds else []
        how += portable_scores(self.protocol, self.scenario)
        point = Point(
            self.protocol, self.scenario, RunOptions(self.seed, num_trials=self.num_trials), self.x64
        )
        return key_of(point, journal.digest([naming.full_name(self.protocol), rules, how]))

    def cost(self) -> methods.Cost | None:
        """The cost of its tuning; None if it has only whole numbers, which take no budget."""
        if not self.params or not (evaluator := self.evaluator()).space.is_real.any():
            return None
        return methods.cost(evaluator)


def record_of(entry: Entry, cancel: threading.Event | None = None) -> JsonObject:
    """An entry as it is stored: its tuned values, its doubts, and its runs as given and as tuned."""
    with jax.enable_x64(entry.x64):
        run_all = functools.partial(many.run_all, cancel=cancel)
        given = entry.protocol, entry.scenario
        tuned = _tuning(entry, cancel) if entry.params else None
        subjects = [given, given if tuned is None else (tuned.protocol, tuned.scenario)]
        # The tuning's own runs had seeds that were drawn from this one.
        runs: dict[str, list[Run]] = {}
        for start in entry.starts:
            settings = RunOptions(seed=entry.seed, num_trials=entry.num_trials, start=start)
            distinct = subjects[:1] if subjects[0] == subjects[1] else subjects
            measured = run_all([Point(protocol, scenario, settings) for protocol, scenario in distinct])
            runs[start] = [measured[0], measured[-1]]

        record: JsonObject = {"format_version": FORMAT_VERSION, "params": {}, "warnings": []}
        if tuned is None:
            assessment = Assessment.of([runs[entry.starts[0]][0].result], entry.goal.weights)
            gaps = review.gaps_behind(assessment, assessment, entry.goal, seed=entry.seed, run_all=run_all)
        else:
            gaps = list(tuned.model_gaps)
            record["params"] = {name: x for name, x in tuned.params.items() if name not in tuned.idle}
            record["warnings"] = tuned.warnings
            record["warning_kinds"] = list(map(concern_of, tuned.warnings))
            record["doubt"] = tuned.doubt
        record["model_gaps"] = [gap._asdict() for gap in gaps]
        stored_runs = {start: list(map(execution.record_of, pair)) for start, pair in runs.items()}
        return provenance.to_json(record) | {"runs": stored_runs}


def _tuning(entry: Entry, cancel: threading.Event | None) -> Tuned:
    options = methods.TuningOptions(
        params=entry.params,
        objective=entry.goal.weights,
        caps=entry.goal.caps_as_given(),
        bounds=entry.bounds,
        budget=entry.budget,
        num_trials=entry.num_trials,
        seed=entry.seed,
        out=entry.folder,
        progress=entry.progress,
    )
    return tuner.tune_quietly(entry.protocol, entry.scenario, options, devices.EventWithin(cancel))

"""One protocol's part in a comparison: its tuning and its measurements, which any worker can run."""

import dataclasses
import threading
from collections.abc import Sequence
from pathlib import Path

import jax

from jaxra.backend import compiling, devices
from jaxra.io.writing import JsonObject
from jaxra.protocols import naming
from jaxra.results import provenance
from jaxra.rules.protocol import Protocol
from jaxra.run import many
from jaxra.run.job import Settings
from jaxra.run.point import Point
from jaxra.scenario import Scenario
from jaxra.study import execution
from jaxra.study.grid import key_of
from jaxra.tuning import journal, problem, resuming, search, tuner
from jaxra.tuning.evaluator import Evaluator
from jaxra.tuning.objectives import Goal

FORMAT_VERSION = 1


@dataclasses.dataclass(frozen=True, kw_only=True)
class Entry:
    protocol: Protocol
    scenario: Scenario
    goal: Goal
    params: tuple[str, ...]
    """What to tune, if anything."""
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
        return problem.pose(self.protocol, self.scenario, params=self.params, goal=self.goal).evaluator

    def key(self) -> str:
        """A digest of all that its numbers depend on."""
        rules = (
            resuming.portable_rules(self.protocol, self.scenario) if naming.is_users(self.protocol) else None
        )
        how = [self.goal.weights, self.goal.caps, self.params, self.starts, self.budget]
        point = Point(self.protocol, self.scenario, Settings(self.seed, num_trials=self.num_trials), self.x64)
        return key_of(point, journal.digest([naming.full_name(self.protocol), rules, how]))

    def cost(self) -> search.Cost | None:
        """What its tuning costs; None if it has only whole numbers, which take no budget."""
        if not self.params or not (evaluator := self.evaluator()).space.is_real.any():
            return None
        return search.cost(evaluator)


def record_of(entry: Entry, cancel: threading.Event | None = None) -> JsonObject:
    """An entry as it is stored: its tuned values, and its runs as given and as tuned from each start."""
    with jax.enable_x64(entry.x64):
        subjects = [(entry.protocol, entry.scenario)] * 2
        record: JsonObject = {"format_version": FORMAT_VERSION, "params": {}, "warnings": [], "runs": {}}
        if entry.params:
            tuned = tuner.tune_quietly(
                entry.protocol,
                entry.scenario,
                params=entry.params,
                objective=entry.goal.weights,
                caps={name: float(limits[0]) for name, limits in entry.goal.caps.items()},
                budget=entry.budget,
                num_trials=entry.num_trials,
                seed=entry.seed,
                out=entry.folder,
                progress=entry.progress,
                cancel=devices.EventWithin(cancel),
            )
            if tuned.improved:  # else its best known setting is the one that was given
                subjects[1] = tuned.protocol, tuned.scenario
                record["warnings"] = list(tuned.warnings)
            record["params"] = provenance.to_json(tuned.params if tuned.improved else tuned.start_params)
        for start in entry.starts:
            settings = Settings(seed=entry.seed, num_trials=entry.num_trials, start=start)
            record["runs"][start] = _measured(subjects, settings, cancel)
        return record


def _measured(
    subjects: Sequence[tuple[Protocol, Scenario]], settings: Settings, cancel: threading.Event | None
) -> list[JsonObject]:
    """The runs as given and as tuned. The tuning's own runs had seeds that were drawn from this one."""
    distinct = subjects[:1] if subjects[0] == subjects[1] else subjects
    runs = many.run_all([Point(*each, settings) for each in distinct], cancel=cancel)
    return [execution.record_of(run) for run in (runs[0], runs[-1])]

"""The short runs by which a search ranks its candidates. Their lengths are the same on every machine."""

import dataclasses
import functools
import math

import numpy as np

from jaxra.backend.tracing import TraceCache
from jaxra.model.scenario import Scenario
from jaxra.results.estimates import Estimate
from jaxra.results.result import FAILURES, Result, described, metric_of
from jaxra.rules.protocol import Protocol, overrides
from jaxra.run.demand import Demand
from jaxra.run.job import RunOptions, job_of
from jaxra.run.point import Point
from jaxra.run.sizing import Plan

_UES = 30_000
"""The UEs that a run measures at an effort of 1. A failure then has a standard error of 0.003 at most."""
_COSTLY_ENGINE_SHARE = 1 / 8
"""The share of `_UES` that is measured where the engine follows each antenna."""
_LEAST_TRIALS = 2
"""The fewest trials of a short run. One would give no standard error."""
_MOST_TRIALS = 64
"""The most trials of a short run. At a very light load, more would spend their time on empty blocks."""
_WINDOW_SHARE = 1 / 6
"""The measured blocks of a short run, as a share of a full run's."""
_WARMUP_STAYS = 10
_WARMUP_STEP = 32
_MOST_WARMUPS = 4
"""The longest warm-up of a candidate over the usual one, however long it makes UEs wait."""
_SOJOURNS_IN_A_WARMUP = 5
"""The least number of a UE's mean stays that fit in the warm-up of a settled run."""
_EXPECTED_RUNS = 1000
"""The number of short runs that a search is expected to make, so that compiling more widths pays."""
_SLOW_RULES = ("initial_state", "choose_wait", "hold_back")
"""The rules with which a protocol may remember for any length of time."""


@dataclasses.dataclass(frozen=True)
class ShortRuns:
    """The runs at one load. They all take the sizes, and so the programs, of one typical setting."""

    protocol: Protocol
    scenario: Scenario
    traces: TraceCache

    def point(self, protocol: Protocol, scenario: Scenario, *, effort: float, seed: int) -> Point:
        settings = self._settings(scenario, effort, seed=seed)
        plan = self._plan._replace(num_trials=self._num_trials(effort))
        return Point(protocol, scenario, settings, plan=plan, is_rough=True)

    def blocks(self, effort: float) -> int:
        """The blocks of one cell that a run of the typical setting simulates."""
        settings = self._settings(self.scenario, effort)
        length = (settings.warmup_blocks or 0) + (settings.num_blocks or self._demand.window)
        return self._num_trials(effort) * self.scenario.network.cells_per_trial * length

    def _settings(self, scenario: Scenario, effort: float, *, seed: int = 0) -> RunOptions:
        """The options of a run. More effort lengthens a steady run, and adds trials to any other."""
        num_trials = self._num_trials(effort)
        if not scenario.traffic.is_steady:
            return RunOptions(seed, num_trials=num_trials, warmup_blocks=self._demand.warmup_blocks)
        num_blocks = math.ceil(self._window * effort * self._usual_trials / num_trials)
        warmup_blocks = self._warmup_blocks(scenario, num_blocks)
        return RunOptions(seed, num_trials=num_trials, num_blocks=num_blocks, warmup_blocks=warmup_blocks)

    def _warmup_blocks(self, scenario: Scenario, num_blocks: int) -> int:
        """The warm-up: ten stays or half the window, up to a full run's. Slow states get all of that."""
        demand = Demand.of(scenario, self.protocol)
        full = min(demand.warmup_blocks, _MOST_WARMUPS * self._demand.warmup_blocks)
        has_slow_rules = any(overrides(self.protocol, rule) for rule in _SLOW_RULES)
        if has_slow_rules or scenario.persistent or scenario.access.is_controlled:
            return full
        enough = max(_WARMUP_STAYS * demand.stay, demand.least_warmup / 2, num_blocks / 2)
        return min(_WARMUP_STEP * math.ceil(enough / _WARMUP_STEP), full)

    def _num_trials(self, effort: float) -> int:
        is_steady = self.scenario.traffic.is_steady
        wanted = min(effort, 1) * self._usual_trials if is_steady else effort * self._wanted_trials
        return max(round(wanted), _LEAST_TRIALS)

    @functools.cached_property
    def _demand(self) -> Demand:
        return Demand.of(self.scenario, self.protocol)

    @property
    def _window(self) -> int:
        return math.ceil(_WINDOW_SHARE * self._demand.window)

    @property
    def _usual_trials(self) -> int:
        """The trials at an effort of 1, rounded to a power of 2 so that near loads share their programs."""
        return max(2 ** round(math.log2(self._wanted_trials)), _LEAST_TRIALS)

    @functools.cached_property
    def _wanted_trials(self) -> float:
        """The number of trials that hold the UEs of an effort of 1."""
        network = self.scenario.network
        demand = self._demand
        in_a_cell = demand.arriving(self._window if self.scenario.traffic.is_steady else demand.window)
        ues = _UES * (1 if network.choose_engine(None) == "reduced" else _COSTLY_ENGINE_SHARE)
        return min(ues / max(network.cells_per_trial * in_a_cell, 1), _MOST_TRIALS)

    @functools.cached_property
    def _plan(self) -> Plan:
        settings = dataclasses.replace(self._settings(self.scenario, effort=1), target_stderr=1)
        return job_of(
            self.protocol, self.scenario, settings, traces=self.traces, num_runs=_EXPECTED_RUNS
        ).plan


def read(result: Result, metric: str) -> np.ndarray:
    """A metric's values and standard errors, [2, bins]. That of the worst bin keeps them all, for pooling.

    UEs that pile up in a queue count as failed, or a rule could hide its failures there.
    """
    found: Estimate = metric_of(result, metric)
    if worst_of := described(metric).worst_of:
        bins, of_a_bin = worst_of
        found = getattr(getattr(result, bins), of_a_bin, found)
    values = np.atleast_1d(found.value)
    if metric in FAILURES:
        values = values + (1 - values) * _parked_share(result)
    return np.stack([values, np.atleast_1d(found.stderr)])


def _parked_share(result: Result) -> float:
    """The share of all arrivals that still wait, beyond the backlog of a settled cell."""
    if not result.scenario.traffic.is_steady or result.scenario.persistent:
        return 0.0
    settled_share = result.warmup_blocks / _SOJOURNS_IN_A_WARMUP / (result.warmup_blocks + result.num_blocks)
    return max(result.counts.waiting / max(result.counts.arrivals, 1) - settled_share, 0.0)

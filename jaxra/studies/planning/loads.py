"""The limits that a load must meet, and runs of one protocol at the loads that a search asks for."""

import dataclasses
import math
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxra.backend.tracing import TraceCache
from jaxra.errors import InputError
from jaxra.model.scenario import Scenario
from jaxra.parameters import check_number
from jaxra.results.estimates import Estimate, binomial
from jaxra.results.metrics import shown_failure
from jaxra.results.result import FAILURES, METRICS, Result, metric_named, metric_of
from jaxra.rules.protocol import Protocol
from jaxra.run import many
from jaxra.run.job import RunOptions, job_of, queue_grows_for_ever
from jaxra.run.point import Point, Run
from jaxra.run.sizing import Plan

MISSED = Estimate(math.inf, 0, math.inf, math.inf)
"""The use of a limit that is missed beyond any measuring."""
_SEEDS_APART = 10_007
"""The stride between the seeds of two searches. Each run needs its own, and a search makes far fewer."""
_SHARED_RANGE = 16
"""The ratio of loads that one plan serves. Beyond it, most of its slots would idle."""
_COSTLY_SHARED_RANGE = 2
"""The ratio of loads that one plan serves where an idle slot is dear."""
_FIRST_TRIALS = 32
"""The most trials of a run at the least effort."""
_HEADROOM = 1.5
"""The factor on the load that a plan is made for, so that it serves a search's next step up too."""


class Limit(NamedTuple):
    """The most that a metric may be, or the least if it is better when high."""

    metric: str
    bound: float

    @property
    def is_floor(self) -> bool:
        return METRICS[self.metric].better_when_high

    def __str__(self) -> str:
        return f"{self.metric} {'≥' if self.is_floor else '≤'} {self.bound:g}"

    def use(self, result: Result) -> Estimate:
        """How much of the limit a result uses. Above 1 it is missed, and NaN says that there is no data.

        A percentile moves in steps, so its limit is read as one on the share of UEs that wait for longer.
        """
        found = metric_of(result, self.metric)
        if math.isnan(found.value):
            admits_nobody = metric_of(result, shown_failure(result)).value == 1
            some_starve = result.starved_share is not None and result.starved_share.value > 0
            return MISSED if admits_nobody or some_starve else found
        if quantile := METRICS[self.metric].quantile:
            return _share_later_than(self.bound, result) / (1 - quantile)
        with np.errstate(divide="ignore"):
            return self.bound / found if self.is_floor else found / self.bound


def _share_later_than(delay_ms: float, result: Result) -> Estimate:
    law = result.delay_distribution
    in_time = int(np.searchsorted(law.delay_ms, delay_ms, side="right"))
    if 0 < in_time < law.delay_ms.size:
        return 1 - law.cdf[in_time - 1]
    return binomial(np.array(float(in_time == 0)), result.counts.admitted)


def limits_of(
    max_failure: float | None, limits: Mapping[str, float] | None, scenario: Scenario
) -> list[Limit]:
    if not isinstance(limits, Mapping | None):
        raise InputError(f'limits must map metrics to numbers, as in {{"delay_p99_ms": 100}}, got {limits!r}')
    given = [
        (metric_named("limits", name, scenario), f"the limit on {name}", x)
        for name, x in (limits or {}).items()
    ]
    if max_failure is not None:
        given.insert(0, (metric_named("max_failure", "failure", scenario), "max_failure", max_failure))
    if not given:
        raise InputError("capacity needs a limit: give max_failure, such as 0.01, or limits")
    found: dict[str, Limit] = {}
    for metric, label, value in given:
        bound = check_number(label, value, 0, 1 if metric in FAILURES else math.inf)
        if not bound and not METRICS[metric].quantile:
            raise InputError(f"{label} must be above 0, since no run can show that something never happens")
        if metric in found:
            raise InputError(f"{label} is given twice")
        found[metric] = Limit(metric, bound)
    return list(found.values())


@dataclasses.dataclass
class Loads:
    """Runs of one protocol at any load, as the `Measure` that the search calls."""

    protocol: Protocol
    scenario: Scenario
    limits: Sequence[Limit]
    settings: RunOptions
    on_run: Callable[[int], object]
    cancel: threading.Event | None
    runs: list[Run] = dataclasses.field(default_factory=list)
    plans: dict[int, Plan] = dataclasses.field(default_factory=dict)
    traces: TraceCache = dataclasses.field(default_factory=TraceCache)

    def __call__(self, load: int, effort: int) -> list[Estimate]:
        self.on_run(load)
        scenario = self.scenario.replace(num_ues=load)
        if queue_grows_for_ever(self.protocol, scenario):
            return [MISSED for _ in self.limits]
        plan = self._plan_for(load)
        seed = (self.settings.seed * _SEEDS_APART + len(self.runs)) % 2**53
        point = Point(
            self.protocol,
            scenario,
            dataclasses.replace(self.settings, seed=seed, num_trials=effort * plan.num_trials),
            plan=plan._replace(num_trials=effort * plan.num_trials),
        )
        (run,) = many.run_all([point], traces=self.traces, cancel=self.cancel)
        self.runs.append(run)
        return [limit.use(run.result) for limit in self.limits]

    def nearest(self, load: float) -> Run:
        """The longest of the runs at the nearest load that is no heavier, if there is one."""

        def distance(run: Run) -> tuple[bool, float, int]:
            own = run.result.scenario.num_ues
            return own > load, abs(own - load), -run.result.num_trials

        return min(self.runs, key=distance)

    def _plan_for(self, load: int) -> Plan:
        for planned, plan in sorted(self.plans.items()):
            is_dear = plan.footprint.bytes_per_sender or plan.footprint.cells > 1 or plan.demand.devices
            if planned / (_COSTLY_SHARED_RANGE if is_dear else _SHARED_RANGE) <= load <= planned:
                return plan
        planned = math.ceil(_HEADROOM * load)
        if queue_grows_for_ever(self.protocol, self.scenario.replace(num_ues=planned)):
            planned = load
        scenario = self.scenario.replace(num_ues=planned)
        plan = job_of(self.protocol, scenario, self.settings, traces=self.traces).plan
        if plan.num_trials > _FIRST_TRIALS:
            fewer = dataclasses.replace(self.settings, num_trials=_FIRST_TRIALS)
            plan = job_of(self.protocol, scenario, fewer, traces=self.traces).plan
        self.plans[planned] = plan
        return plan

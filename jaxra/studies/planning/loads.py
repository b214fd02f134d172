"""Runs of one protocol at the loads that a search asks for. Near loads share their compiled programs."""

import dataclasses
import math
import threading
from collections.abc import Callable, Sequence

from jaxra.backend.tracing import TraceCache
from jaxra.model.receivers.base import admits_one_per_pilot
from jaxra.model.scenario import Scenario
from jaxra.results.estimates import Estimate
from jaxra.rules.protocol import Protocol
from jaxra.run import many
from jaxra.run.job import Settings, job_of
from jaxra.run.point import Point, Run
from jaxra.run.sizing import Plan
from jaxra.studies.planning.limits import MISSED, Limit

_SEEDS_APART = 10_007
"""Each run needs random numbers of its own, and a search makes far fewer runs than this."""
_SHARED_RANGE = 16
"""A plan serves loads down to this fraction of its own. Below it, most of its slots would idle."""
_COSTLY_SHARED_RANGE = 2
"""The same where an idle slot is dear."""
_FIRST_TRIALS = 32
"""For the least effort, at most."""
_HEADROOM = 1.5
"""A plan is made for a load this much heavier, so that it serves a search's next step up too."""


@dataclasses.dataclass
class Loads:
    """A `search.Measure` on the simulator."""

    protocol: Protocol
    scenario: Scenario
    limits: Sequence[Limit]
    settings: Settings
    on_run: Callable[[int], object]
    cancel: threading.Event
    runs: list[Run] = dataclasses.field(default_factory=list)
    plans: dict[int, Plan] = dataclasses.field(default_factory=dict)
    traces: TraceCache = dataclasses.field(default_factory=TraceCache)

    def __call__(self, load: int, effort: int) -> list[Estimate]:
        self.on_run(load)
        if self._overflows(load):
            return [MISSED for _ in self.limits]
        plan = self._plan_for(load)
        seed = (self.settings.seed * _SEEDS_APART + len(self.runs)) % 2**53
        point = Point(
            self.protocol,
            self.scenario.replace(num_ues=load),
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

    def _overflows(self, load: int) -> bool:
        """Whether a barring controller's queue would grow for ever, which `simulate` refuses."""
        scenario = self.scenario.replace(num_ues=load)
        rate = scenario.traffic.known_rate
        one_per_pilot = admits_one_per_pilot(self.protocol, scenario.network.receiver(self.protocol))
        return rate is not None and scenario.access.would_overflow(rate, one_per_pilot=one_per_pilot)

    def _plan_for(self, load: int) -> Plan:
        for planned, plan in sorted(self.plans.items()):
            is_dear = plan.footprint.bytes_per_sender or plan.footprint.cells > 1 or plan.demand.devices
            if planned / (_COSTLY_SHARED_RANGE if is_dear else _SHARED_RANGE) <= load <= planned:
                return plan
        planned = math.ceil(_HEADROOM * load)
        if self._overflows(planned):
            planned = load
        scenario = self.scenario.replace(num_ues=planned)
        plan = job_of(self.protocol, scenario, self.settings, traces=self.traces).plan
        if plan.num_trials > _FIRST_TRIALS:
            fewer = dataclasses.replace(self.settings, num_trials=_FIRST_TRIALS)
            plan = job_of(self.protocol, scenario, fewer, traces=self.traces).plan
        self.plans[planned] = plan
        return plan

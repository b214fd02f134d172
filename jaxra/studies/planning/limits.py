"""The limits that a load must meet."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxra.errors import InputError
from jaxra.model.scenario import Scenario
from jaxra.parameters import check_number
from jaxra.results.estimates import Estimate, binomial
from jaxra.results.result import (
    BETTER_WHEN_HIGH,
    DELAY_PERCENTILES,
    Result,
    counting_drops,
    is_failure_or_loss,
    shown_failure,
)
from jaxra.studies.tuning.objectives import metric_named, metric_of

MISSED = Estimate(math.inf, 0, math.inf, math.inf)
"""The use of a limit that is missed beyond any measuring."""


class Limit(NamedTuple):
    """The most that a metric may be, or the least if it is better when high."""

    metric: str
    bound: float

    @property
    def is_floor(self) -> bool:
        return self.metric in BETTER_WHEN_HIGH

    def __str__(self) -> str:
        return f"{self.metric} {'≥' if self.is_floor else '≤'} {self.bound:g}"

    def use(self, result: Result) -> Estimate:
        """How much of the limit a result uses. Above 1 it is missed, and NaN says that there is no data.

        A percentile moves in steps, so its limit is read as one on the share of UEs that wait for longer.
        """
        found = metric_of(result, self.metric)
        if math.isnan(found.value):
            admits_nobody = metric_of(result, shown_failure(result)[0]).value == 1
            some_starve = result.starved_share is not None and result.starved_share.value > 0
            return MISSED if admits_nobody or some_starve else found
        if self.metric in DELAY_PERCENTILES:
            return _share_later_than(self.bound, result) / (1 - DELAY_PERCENTILES[self.metric])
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
        given.insert(0, (counting_drops("failure_probability", scenario), "max_failure", max_failure))
    if not given:
        raise InputError("capacity needs a limit: give max_failure, such as 0.01, or limits")
    found: dict[str, Limit] = {}
    for metric, label, value in given:
        bound = check_number(label, value, 0, 1 if is_failure_or_loss(metric) else math.inf)
        if not bound and metric not in DELAY_PERCENTILES:
            raise InputError(f"{label} must be above 0, since no run can show that something never happens")
        if metric in found:
            raise InputError(f"{label} is given twice")
        found[metric] = Limit(metric, bound)
    return list(found.values())

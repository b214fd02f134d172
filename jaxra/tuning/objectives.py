"""What tuning minimises, on the surrogate and on the hard simulator."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

from jaxra.errors import InputError
from jaxra.parameters import check_number
from jaxra.results.estimates import Estimate, normal
from jaxra.results.result import Result

OBJECTIVES = {
    "failure": "failure_probability",
    "attempts": "mean_attempts",
    "worst_ring": "worst_ring_failure",
    "energy": "energy",
}
_METRICS = (*OBJECTIVES.values(), "mean_power")


def weights_of(objective: str | Mapping[str, float]) -> dict[str, float]:
    """Metric name to weight, from "failure", {"failure": 1, "energy": 0.01} or "failure:1,energy:0.01"."""
    pairs: list[tuple[str, Any]]
    if isinstance(objective, Mapping):
        pairs = list(objective.items())
    else:
        parts = (term.partition(":") for term in str(objective).split(","))
        pairs = [(name.strip(), weight or 1) for name, _, weight in parts]
    weights: dict[str, float] = {}
    for name, weight in pairs:
        metric = OBJECTIVES.get(name, name)
        if metric not in OBJECTIVES.values():
            raise InputError(
                f"objective must be one of {', '.join(OBJECTIVES)}, or a mix of them, got {name!r}"
            )
        weights[metric] = weights.get(metric, 0) + check_number(
            f"the objective's weight of {name}", weight, 0
        )
    if not any(weights.values()):
        raise InputError("objective needs a weight above 0")
    return weights


@dataclasses.dataclass(frozen=True)
class Score:
    """A setting's metrics on the hard simulator, as means over the loads."""

    objective: Estimate
    """Its error is the weighted sum of the metrics' errors, which holds whatever their correlation."""
    failure_probability: Estimate
    mean_attempts: Estimate
    worst_ring_failure: Estimate
    energy: Estimate
    mean_power: Estimate
    results: tuple[Result, ...] = dataclasses.field(repr=False)
    """The full result at each load."""

    @classmethod
    def of(cls, results: Sequence[Result], weights: Mapping[str, float]) -> "Score":
        means = {name: _mean([getattr(result, name) for result in results]) for name in _METRICS}
        value = sum(weight * means[name].value for name, weight in weights.items())
        stderr = sum(weight * means[name].stderr for name, weight in weights.items())
        return cls(normal(value, stderr), **means, results=tuple(results))

    @property
    def highest_failure(self) -> Estimate:
        """The failure at the load where it is highest, which is what a cap applies to."""
        return max((result.failure_probability for result in self.results), key=float)

    def summary(self) -> dict[str, Any]:
        by_load = [
            {"num_ues": result.scenario.num_ues, "seed": result.seed}
            | {n: getattr(result, n) for n in _METRICS}
            for result in self.results
        ]
        return {name: getattr(self, name) for name in ("objective", *_METRICS)} | {"by_load": by_load}


def _mean(estimates: Sequence[Estimate]) -> Estimate:
    if len(estimates) == 1:
        return estimates[0]
    stderr = math.hypot(*(estimate.stderr for estimate in estimates))
    return normal(sum(map(float, estimates)) / len(estimates), stderr / len(estimates))

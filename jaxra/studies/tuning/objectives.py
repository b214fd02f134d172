"""A tuning's objective, the caps that it keeps to, and a setting's assessment on the hard simulator."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxra.errors import InputError
from jaxra.io.writing import JsonObject
from jaxra.model.scenario import Scenario
from jaxra.parameters import check_number
from jaxra.results.estimates import Estimate, normal
from jaxra.results.metrics import shown_failure
from jaxra.results.result import (
    FAILURES,
    METRICS,
    Result,
    metric_named,
    metric_of,
    metrics_of_scores,
)
from jaxra.results.storing import estimate_in
from jaxra.results.tables import gap_between
from jaxra.studies.tuning.search.judging import Rank

Objective = Mapping[str, float] | str
"""A metric's name, or several with their weights."""
USUAL_METRICS = ("failure_probability", "mean_attempts", "worst_ring_failure", "energy", "mean_power")


@dataclasses.dataclass(frozen=True)
class Goal:
    """The objective of a tuning, and the caps that it keeps to.

    A search always minimises the weighted sum. People see that with the `sign` which makes a rate positive.
    """

    weights: dict[str, float]
    """The weight of each metric, below 0 if more is better. The weighted sum is averaged over the loads."""
    caps: dict[str, np.ndarray]
    """The most that each metric may be, [loads]; for the `floors`, the least."""
    floors: tuple[str, ...] = ()

    @property
    def metrics(self) -> list[str]:
        return list(self.weights | self.caps)

    @property
    def sign(self) -> int:
        return sign_of(self.weights)

    def wants_more_of(self, metric: str) -> bool:
        return metric in self.floors if metric in self.caps else self.weights.get(metric, 0) < 0

    def beyond_cap(self, metric: str, values: np.ndarray) -> np.ndarray:
        """How far values lie above the metric's cap, or below its floor, [loads]."""
        return (values - self.caps[metric]) * (-1 if metric in self.floors else 1)

    def caps_as_given(self) -> dict[str, list[float]]:
        """The `caps` for which `goal_of` gives these."""
        return {"-" * (name in self.floors) + name: caps.tolist() for name, caps in self.caps.items()}

    def identity(self) -> list[object]:
        """What tells it from any other goal, for a stored tuning's digest."""
        return [self.weights, self.caps, *self.floors]

    def objective(self, values: Mapping[str, np.ndarray]) -> float:
        """The weighted sum, from each metric's values [loads]. An undefined value makes it infinite."""
        total = sum(weight * np.mean(values[name]) for name, weight in self.weights.items() if weight)
        return math.inf if math.isnan(total) else float(total)

    def objectives(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """The objective of each of several candidates, from values [candidates, loads]."""
        return np.sum([weight * values[name].mean(axis=1) for name, weight in self.weights.items()], axis=0)

    def excess(self, values: Mapping[str, np.ndarray]) -> float:
        """The largest relative excess over a cap; below 0 if all are met."""
        shares = [
            self.beyond_cap(x, values[x]) / np.maximum(np.abs(caps), 1e-9) for x, caps in self.caps.items()
        ]
        return float(np.max(np.where(np.isnan(shares), math.inf, shares), initial=-math.inf))

    def rank(self, values: Mapping[str, np.ndarray]) -> Rank:
        return Rank(max(self.excess(values), 0.0), self.objective(values))

    def rank_of(self, results: Sequence[Result]) -> Rank:
        """The rank of a setting, from its result at each load."""
        return self.rank(
            {name: np.array([metric_of(r, name).value for r in results]) for name in self.metrics}
        )

    def gap(self, results: Sequence[Result], others: Sequence[Result]) -> Estimate:
        """The paired difference in the weighted sum. Its error is the sum of the metrics' errors."""
        terms = [
            weight
            * _mean([gap_between(ours, theirs, name) for ours, theirs in zip(results, others, strict=True)])
            for name, weight in self.weights.items()
            if weight
        ]
        if len(terms) == 1:
            return terms[0]
        return normal(sum(term.value for term in terms), sum(term.stderr for term in terms))


def goal_of(
    objective: Objective | None,
    max_failure: float | None,
    caps: Mapping[str, float | Sequence[float]] | None,
    *,
    scenario: Scenario,
    num_loads: int,
) -> Goal:
    if not isinstance(caps, Mapping | None):
        raise InputError(f'caps must map metrics to their limits, as in {{"energy": 10}}, got {caps!r}')
    failure = metric_named("max_failure", "failure", scenario)
    given = [
        (_term("caps", name, scenario), f"the cap on {name}", value) for name, value in (caps or {}).items()
    ]
    if max_failure is not None:
        given.append((_Term(failure, is_maximised=False), "max_failure", max_failure))
    checked: dict[str, np.ndarray] = {}
    for (metric, _), label, value in given:
        lowest = 0 if metric in METRICS else -math.inf
        highest = 1 if metric in FAILURES else math.inf
        limits = [check_number(label, each, lowest, highest) for each in np.atleast_1d(value).tolist()]
        if len(limits) not in (1, num_loads) or metric in checked:
            raise InputError(f"{label} must be given once, as one number or one for each of the loads")
        checked[metric] = np.broadcast_to(limits, num_loads)
    floors = tuple(term.metric for term, _, _ in given if term.is_maximised)
    default = "energy" if failure in checked else "failure"
    return Goal(weights_of(default if objective is None else objective, scenario), checked, floors)


class _Term(NamedTuple):
    """A metric that an objective or a cap names, and whether more of it is better."""

    metric: str
    is_maximised: bool


def _term(argument: str, name: str, scenario: Scenario, *, has_minus: bool = False) -> _Term:
    """A built-in metric knows its direction. A score is maximised if its name or its weight has a minus."""
    if isinstance(name, str) and name.startswith("-"):
        return _term(argument, name[1:], scenario, has_minus=True)
    if name in metrics_of_scores(scenario._scores.functions):
        return _Term(name, is_maximised=has_minus)
    metric = metric_named(argument, name, scenario, also=metrics_of_scores(scenario._scores.functions))
    if has_minus and not METRICS[metric].better_when_high:
        raise InputError(
            f"{argument}: {name} is better when low, so it takes no minus sign or negative weight"
        )
    return _Term(metric, is_maximised=METRICS[metric].better_when_high)


def sign_of(weights: Mapping[str, float]) -> int:
    """−1 if all of an objective's metrics are maximised, so that it is shown as a number to raise; else 1."""
    return -1 if max(weights.values()) <= 0 else 1


def in_words(weights: Mapping[str, float], label_of: Callable[[str], str]) -> str:
    """An objective as people see it, such as "failure − 0.1 × rate"."""
    terms = []
    for metric, weight in weights.items():
        factor = "" if abs(weight) == 1 else f"{abs(weight):g} × "
        terms.append(f"{'−' if sign_of(weights) * weight < 0 else '+'} {factor}{label_of(metric)}")
    return " ".join(terms).removeprefix("+ ")


def weights_of(objective: Objective, scenario: Scenario) -> dict[str, float]:
    """Metric name to weight, from "failure", {"failure": 1, "energy": 0.01} or "failure:1,energy:0.01"."""
    pairs: list[tuple[str, object]]
    if isinstance(objective, Mapping):
        pairs = list(objective.items())
    else:
        parts = (term.partition(":") for term in str(objective).split(","))
        pairs = [(name.strip(), weight or 1) for name, _, weight in parts]
    weights: dict[str, float] = {}
    for name, weight in pairs:
        number = check_number(f"the objective's weight of {name}", weight)
        metric, is_maximised = _term("objective", name, scenario, has_minus=number < 0)
        weights[metric] = weights.get(metric, 0) + (-abs(number) if is_maximised else number)
    if not any(weights.values()):
        raise InputError("objective needs a weight other than 0")
    return weights


@dataclasses.dataclass(frozen=True)
class Assessment:
    """A setting's metrics on the hard simulator, as means over the loads."""

    objective: Estimate
    """The objective, with `sign_of` its weights. Its error is the weighted sum of the metrics' errors."""
    failure_probability: Estimate
    mean_attempts: Estimate
    worst_ring_failure: Estimate
    energy: Estimate
    mean_power: Estimate
    results: tuple[Result, ...] = dataclasses.field(repr=False)
    """The full result at each load."""
    stored: JsonObject | None = dataclasses.field(default=None, repr=False)
    """The stored summary, in place of `results`, if the tuning's folder kept no runs."""

    @classmethod
    def of(cls, results: Sequence[Result], weights: Mapping[str, float]) -> "Assessment":
        means = {
            name: _mean([metric_of(result, name) for result in results])
            for name in (*USUAL_METRICS, *weights)
        }
        value = sum(weight * means[name].value for name, weight in weights.items() if weight)
        stderr = sum(abs(weight) * means[name].stderr for name, weight in weights.items() if weight)
        return cls(
            normal(sign_of(weights) * value, stderr),
            **{name: means[name] for name in USUAL_METRICS},
            results=tuple(results),
            stored=None,
        )

    def mean(self, metric: str) -> Estimate:
        """The mean over the loads of any scalar metric of a Result."""
        if self.stored is not None:
            return estimate_in(self.stored, metric)
        return _mean([metric_of(result, metric) for result in self.results])

    @property
    def undelivered_metric(self) -> str:
        """The metric that counts all that was not delivered: the failure, or among devices the loss."""
        return shown_failure(self.results[0]) if self.results else "failure_probability"

    @property
    def undelivered(self) -> Estimate:
        return self.mean(self.undelivered_metric)

    def summary(self, more: Sequence[str] = ()) -> JsonObject:
        if self.stored is not None:
            return self.stored
        names = (*USUAL_METRICS, *more)
        by_load = [
            {"num_ues": result.scenario.num_ues, "seed": result.seed}
            | {n: metric_of(result, n) for n in names}
            for result in self.results
        ]
        return (
            {"objective": self.objective} | {name: self.mean(name) for name in names} | {"by_load": by_load}
        )


def _mean(estimates: Sequence[Estimate]) -> Estimate:
    if len(estimates) == 1:
        return estimates[0]
    stderr = math.hypot(*(estimate.stderr for estimate in estimates))
    return normal(sum(map(float, estimates)) / len(estimates), stderr / len(estimates))

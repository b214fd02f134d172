"""Estimates with standard errors and 95% intervals, from independent groups of trials."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

_Z = float(special.ndtri(0.975))
_FEW_EVENTS = 10


@dataclasses.dataclass(frozen=True, eq=False)
class Estimate:
    """A measured number, or an array of them, with its standard error and the ends of its 95% interval.

    All four are NaN where there was nothing to measure, as in a ring without UEs.
    """

    value: Any
    stderr: Any
    low: Any
    high: Any

    def __post_init__(self) -> None:
        for name, values in vars(self).items():
            object.__setattr__(self, name, np.asarray(values, float) if np.ndim(values) else float(values))

    def __float__(self) -> float:
        return float(self.value)

    def __getitem__(self, index: Any) -> "Estimate":
        return Estimate(*(values[index] for values in vars(self).values()))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Estimate) and all(
            np.array_equal(values, getattr(other, name), equal_nan=True)
            for name, values in vars(self).items()
        )

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec}} ± {self.stderr:{spec}}" if spec else repr(self)

    def __repr__(self) -> str:
        if np.ndim(self.value):
            return f"[{', '.join(repr(self[index]) for index in range(len(self.value)))}]"
        if math.isnan(self.value):
            return "no data"
        if self.value == 0 < self.high:
            return f"0 (< {self.high:.2g})"
        if not self.stderr > 1e-7 * abs(self.value):
            return f"{self.value:.6g}"
        return format(self, f".{max(0, 1 - math.floor(math.log10(self.stderr)))}f")


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> Estimate:
    """Σ numerator / Σ denominator over axis 0, with the delta method's error and Student's interval."""
    groups = len(numerator)
    with np.errstate(invalid="ignore", divide="ignore"):
        value = numerator.sum(axis=0) / denominator.sum(axis=0)
        spread = np.square(numerator - value * denominator).sum(axis=0) * groups / (groups - 1)
        return _student(value, np.sqrt(spread) / denominator.sum(axis=0), groups)


def jackknife(function: Callable[[np.ndarray], float], sums: np.ndarray) -> Estimate:
    """A smooth function of the totals of `sums` [groups, ...], with the leave-one-group-out error."""
    total = sums.sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        stderr = np.std([function(total - group) for group in sums]) * math.sqrt(len(sums) - 1)
        return _student(function(total), stderr, len(sums))


def proportion(events: np.ndarray, cases: np.ndarray, clustering: float = 1.0) -> Estimate:
    """Like `ratio`, with an interval that holds for rare events too (Korn and Graubard's).

    It is Clopper and Pearson's interval for the number of independent cases that would give the spread seen
    between the groups. With too few events to show a spread, that number is at most cases / `clustering`.
    """
    plain, total = ratio(events, cases), np.broadcast_to(cases, events.shape).sum(axis=0)
    share = np.asarray(plain.value)
    with np.errstate(invalid="ignore", divide="ignore"):
        effective = share * (1 - share) / np.square(plain.stderr)
    rare = np.minimum(share, 1 - share) * total < _FEW_EVENTS
    effective = np.where(rare | ~np.isfinite(effective), np.fmin(effective, total / clustering), effective)
    widened = binomial(share, effective * (_Z / special.stdtrit(len(events) - 1, 0.975)) ** 2)
    return dataclasses.replace(widened, stderr=binomial(share, effective).stderr)


def binomial(share: np.ndarray, cases: np.ndarray | int) -> Estimate:
    """The share of independent cases. If it is 0 or 1, then 1.96 errors span the interval."""
    events, others = share * cases, (1 - share) * cases
    with np.errstate(invalid="ignore", divide="ignore"):
        low = np.where(share == 0, 0, special.betaincinv(events, others + 1, 0.025))
        high = np.where(share == 1, 1, special.betaincinv(events + 1, others, 0.975))
        stderr = np.where(share * (1 - share) == 0, (high - low) / _Z, np.sqrt(share * (1 - share) / cases))
    return Estimate(share, stderr, low, high)


def stack(estimates: Sequence[Estimate]) -> Estimate:
    """Several scalar estimates as one array."""
    return Estimate(*np.array([list(vars(estimate).values()) for estimate in estimates]).T)


def normal(value: Any, stderr: Any) -> Estimate:
    """An Estimate whose error is normal and known."""
    return Estimate(value, stderr, value - _Z * stderr, value + _Z * stderr)


def _student(value: Any, stderr: Any, groups: int) -> Estimate:
    half_width = special.stdtrit(groups - 1, 0.975) * stderr
    return Estimate(value, stderr, value - half_width, value + half_width)

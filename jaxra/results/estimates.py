"""Estimates with standard errors and 95% intervals, from independent groups of trials."""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike
from scipy import special

from jaxra.docstrings import explained

if TYPE_CHECKING:
    import pandas

Measured = Any
"""A float, or an array of floats. Which of the two it is depends on the metric, and no type can say."""
Z_95 = float(special.ndtri(0.975))
_FEW_EVENTS = 10
_CONTROL_GROUPS = 32
_CONTROL_EVENTS = 50
_SMOOTH = {
    np.add, np.subtract, np.multiply, np.true_divide, np.negative, np.positive, np.absolute, np.power,
    np.square, np.sqrt, np.reciprocal, np.exp, np.expm1, np.log, np.log2, np.log10, np.log1p, np.hypot,
}  # fmt: skip
_TURNS: dict[np.ufunc, float] = {np.log1p: -1.0}
"""The place of a smooth function's turn or pole, if that is not at 0."""


@explained
@dataclasses.dataclass(frozen=True, eq=False)
class Estimate(np.lib.mixins.NDArrayOperatorsMixin):
    """A measured number, or an array of them, with its standard error and the ends of its 95% interval.

    All four are NaN where there was nothing to measure, as in a ring without UEs.

    Arithmetic and NumPy's elementwise functions carry the error along. Two estimates count as independent,
    which results of one seed are not: `jaxra.difference` is for those. Comparisons, `round` and NumPy's other
    functions see the value alone, except that two estimates are equal only if their errors are too.
    """

    value: Measured
    """The measured number."""
    stderr: Measured
    """Its standard error."""
    low: Measured
    """The lower end of its 95% interval."""
    high: Measured
    """The upper end."""

    def __post_init__(self) -> None:
        for name, values in vars(self).items():
            array = np.asarray(values, float)
            object.__setattr__(self, name, array if array.ndim else float(array))

    def __float__(self) -> float:
        return float(self.value)

    def __getitem__(self, index: Any) -> "Estimate":
        return Estimate(*(values[index] for values in vars(self).values()))

    def __eq__(self, other: object) -> Measured:
        if not isinstance(other, Estimate):
            return self.value == other
        return all(
            np.array_equal(values, getattr(other, name), equal_nan=True)
            for name, values in vars(self).items()
        )

    def __ne__(self, other: object) -> Measured:
        return not self == other if isinstance(other, Estimate) else self.value != other

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.value, dtype)

    def __round__(self, digits: int | None = None) -> Measured:
        return np.round(self.value, digits or 0) if np.ndim(self.value) else round(self.value, digits)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        def at(estimate: Estimate | None = None, moved: Any = None) -> Any:
            """The function of the values, with one estimate moved, wherever it occurs among the inputs."""
            values = (
                moved if x is estimate and x is not None else x.value if isinstance(x, Estimate) else x
                for x in inputs
            )
            return getattr(ufunc, method)(*values, **options)

        if any(isinstance(target, Estimate) for target in options.get("out", ())):  # as in x += 1
            del options["out"]
        value = at()
        if method != "__call__" or "out" in options or ufunc not in _SMOOTH:
            return value
        uncertain = list({id(x): x for x in inputs if isinstance(x, Estimate)}.values())
        with np.errstate(all="ignore"):
            # A central difference over a thousandth of the error stands for the slope times the error.
            shifts = [
                (at(x, x.value + 1e-3 * x.stderr) - at(x, x.value - 1e-3 * x.stderr)) / 2e-3
                for x in uncertain
            ]
            stderr = np.sqrt(sum(np.square(np.where(np.isfinite(shift), shift, np.inf)) for shift in shifts))
            stderr = np.where(np.isnan(value), np.nan, stderr)
            if len(uncertain) > 1:
                return _of_several(ufunc, inputs, normal(value, stderr))
            # One estimate keeps its interval, which matters for rare events.
            (only,) = uncertain
            at_ends = np.array([at(only, point) for point in (only.low, only.high)])
            turn = only._either_side_of(_TURNS.get(ufunc, 0.0))
            at_turn = np.array([at(only, point) for point in (only.value, *turn)])
            reached = np.concatenate([at_ends, at_turn])
            low = np.fmin.reduce(reached)
            high = np.fmax.reduce(reached)
            # At a turn the slope says nothing of the error, so the interval's width stands for it.
            turned = (low < np.fmin.reduce(at_ends)) | (high > np.fmax.reduce(at_ends))
            by_interval = (high - low) / (2 * Z_95)
            stderr = np.where(turned, np.maximum(stderr, by_interval), stderr)
            stderr = np.where(np.isinf(stderr), by_interval, stderr)  # as at the root of 0
        return Estimate(value, stderr, low, high)

    def _either_side_of(self, point: float) -> tuple[np.ndarray, np.ndarray]:
        """`point` as reached from below and from above, where the interval does so, and else the value."""
        from_below = np.where((self.low < point) & (point <= self.high), point or -0.0, self.value)
        return from_below, np.where((self.low <= point) & (point < self.high), point, self.value)

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each number, with the columns value, stderr, low and high."""
        import pandas

        return pandas.DataFrame({name: np.atleast_1d(values) for name, values in vars(self).items()})

    def __format__(self, spec: str) -> str:
        return f"{self.value:{spec}} ± {self.stderr:{spec}}" if spec else repr(self)

    def __repr__(self) -> str:
        if np.ndim(self.value):
            return f"[{', '.join(repr(self[index]) for index in range(len(self.value)))}]"
        if math.isnan(self.value):
            return "no data"
        if self.value == 0 < self.high:
            return f"0 (< {self.high:.2g})"
        if math.isinf(self.stderr):
            return format(self, ".6g")
        if not self.stderr > 1e-7 * abs(self.value):
            return f"{self.value:.6g}"
        return format(self, f".{max(0, 1 - math.floor(math.log10(self.stderr)))}f")


def _of_several(ufunc: np.ufunc, inputs: Sequence[Any], result: Estimate) -> Estimate:
    """A quotient has no bounds if its denominator may be 0."""
    if ufunc is not np.true_divide:
        return result
    pole = (inputs[1].low <= 0) & (inputs[1].high >= 0)
    low = np.where(pole, -np.inf, result.low)
    high = np.where(pole, np.inf, result.high)
    return dataclasses.replace(result, low=low, high=high)


def ratio(numerator: np.ndarray, denominator: np.ndarray) -> Estimate:
    """Σ numerator / Σ denominator over axis 0, with the delta method's error and Student's interval."""
    with np.errstate(invalid="ignore", divide="ignore"):
        value = numerator.sum(axis=0) / denominator.sum(axis=0)
    parts = deviations(numerator, denominator)
    return _student(value, np.sqrt(np.einsum("g...,g...", parts, parts)), len(numerator))


def ratios(quotients: Mapping[str, tuple[np.ndarray, np.ndarray]]) -> dict[str, Estimate]:
    """`ratio` for each numerator and denominator, all of one shape. One pass costs NumPy as much as many."""
    numerators = np.stack([numerator for numerator, _ in quotients.values()], axis=1)
    denominators = np.stack([denominator for _, denominator in quotients.values()], axis=1)
    together = ratio(numerators, denominators)
    return {name: together[place] for place, name in enumerate(quotients)}


def deviations(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    """What each group adds to the error of `ratio`. Their squares sum to its variance."""
    groups = len(numerator)
    total = denominator.sum(axis=0)
    with np.errstate(invalid="ignore", divide="ignore"):
        parts = -numerator.sum(axis=0) / total * denominator
        parts += numerator  # in place, as a long series is large
        parts *= math.sqrt(groups / (groups - 1)) / total
    return parts


def controlled(events: np.ndarray, cases: np.ndarray, control: np.ndarray) -> np.ndarray:
    """Each group's events, less the part that a control variate of mean 0 explains. All are [groups].

    A group's slope is fitted to the other groups alone, so what it subtracts has mean 0 exactly. Where the
    groups are few, or either outcome is rare or comes in clumps, the events stay as they are.
    """
    outcomes = np.stack([events, cases - events])
    usual = outcomes.mean(axis=1)
    even = np.all(usual >= _CONTROL_EVENTS) and np.all(outcomes.min(axis=1) > usual / 2)
    if len(events) < _CONTROL_GROUPS or not even or np.count_nonzero(control) < 2:
        return events

    def of_others(values: np.ndarray) -> np.ndarray:
        return values.sum() - values

    share = of_others(events) / of_others(cases)
    slope = (of_others(events * control) - share * of_others(cases * control)) / of_others(control**2)
    return events - slope * control


def jackknife(function: Callable[[np.ndarray], np.ndarray], sums: np.ndarray) -> Estimate:
    """A smooth function of the totals of `sums` [groups, ...], with the leave-one-group-out error.

    The function takes any number of totals along a first axis.
    """
    total = sums.sum(axis=0, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        stderr = np.std(function(total - sums)) * math.sqrt(len(sums) - 1)
        return _student(function(total)[0], stderr, len(sums))


def proportion(events: np.ndarray, cases: np.ndarray, clustering: float | np.ndarray = 1.0) -> Estimate:
    """Like `ratio`, with an interval that holds for rare events too (Korn and Graubard's).

    It is Clopper and Pearson's interval for the number of independent cases that would give the spread seen
    between the groups. With too few events to show a spread, that number is at most cases / `clustering`.
    """
    plain = ratio(events, cases)
    total = np.broadcast_to(cases, events.shape).sum(axis=0)
    share = np.asarray(plain.value)
    with np.errstate(invalid="ignore", divide="ignore"):
        effective = share * (1 - share) / np.square(plain.stderr)
    rare = np.minimum(share, 1 - share) * total < _FEW_EVENTS
    effective = np.where(rare | ~np.isfinite(effective), np.fmin(effective, total / clustering), effective)
    low, high = _clopper_pearson(share, effective * (Z_95 / _student_95(len(events))) ** 2)
    return Estimate(share, _binomial_stderr(share, effective), low, high)


def binomial(share: np.ndarray, cases: np.ndarray | int) -> Estimate:
    """The share of independent cases. If it is 0 or 1, then 1.96 errors span the interval."""
    return Estimate(share, _binomial_stderr(share, cases), *_clopper_pearson(share, cases))


def _clopper_pearson(share: np.ndarray, cases: np.ndarray | int) -> tuple[np.ndarray, np.ndarray]:
    """The ends of the 95% interval for a share of independent cases."""
    events = share * cases
    others = (1 - share) * cases
    with np.errstate(invalid="ignore", divide="ignore"):
        low = np.where(share == 0, 0, special.betaincinv(events, others + 1, 0.025))
        high = np.where(share == 1, 1, special.betaincinv(events + 1, others, 0.975))
    return low, high


def _binomial_stderr(share: np.ndarray, cases: np.ndarray | int) -> np.ndarray:
    variance = share * (1 - share)
    with np.errstate(invalid="ignore", divide="ignore"):
        width_with_no_event = -np.expm1(np.log(0.025) / cases)
        return np.where(variance == 0, width_with_no_event / Z_95, np.sqrt(variance / cases))


def quantiles(least: np.ndarray, most: np.ndarray, cdf: Estimate, shares: np.ndarray) -> Estimate:
    """Quantiles of a binned law, with Woodruff's interval: the quantiles at the ends of the cdf's interval.

    Args:
        least, most: the smallest and the largest value in each bin; `cdf` is taken at `most`.
    """
    if not least.size:
        return Estimate(*[np.full(shares.shape, math.nan)] * 4)
    below = np.append(0, cdf.value[:-1])

    def inverse(share: np.ndarray) -> np.ndarray:
        index = np.minimum(np.searchsorted(cdf.value, share - 1e-12), least.size - 1)
        within = np.clip((share - below[index]) / (cdf.value - below)[index], 0, 1)
        return least[index] + within * (most - least)[index]

    half_width = np.interp(shares, cdf.value, cdf.high - cdf.value)
    low = inverse(shares - half_width)
    high = inverse(shares + half_width)
    return Estimate(inverse(shares), (high - low) / (2 * Z_95), low, high)


def stack(estimates: Sequence[Estimate]) -> Estimate:
    """Several scalar estimates as one array."""
    return Estimate(*np.array([list(vars(estimate).values()) for estimate in estimates]).T)


def normal(value: Measured, stderr: Measured) -> Estimate:
    """An Estimate whose error is normal and known."""
    return Estimate(value, stderr, value - Z_95 * stderr, value + Z_95 * stderr)


def _student(value: Measured, stderr: Measured, groups: int) -> Estimate:
    half_width = _student_95(groups) * stderr
    return Estimate(value, stderr, value - half_width, value + half_width)


@functools.cache
def _student_95(groups: int) -> float:
    """The half width of a 95% interval, in standard errors that come from so many groups."""
    return float(special.stdtrit(groups - 1, 0.975))

"""A stated number beside a measured one, and the verdict that follows from them."""

import dataclasses
import math
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from jaxra.results.estimates import Estimate, normal


@dataclasses.dataclass(frozen=True)
class Claim:
    name: str
    statement: str
    paper: float
    ours: Estimate
    tolerance: float = 0.0
    """For the source's own sampling error, or for reading a number off its plot."""
    relation: Literal["=", "<", ">"] = "="
    """How our value must relate to the source's."""

    @property
    def allowed(self) -> tuple[float, float]:
        low = -math.inf if self.relation == "<" else self.paper - self.tolerance
        return low, math.inf if self.relation == ">" else self.paper + self.tolerance

    @property
    def verdict(self) -> str:
        """Reproduced if our value is in the allowed range, and not if our whole interval is outside it."""
        low, high = self.allowed
        if low <= self.ours.value <= high:
            return "reproduced"
        return "not reproduced" if self.ours.high < low or self.ours.low > high else "inconclusive"

    def to_dict(self) -> dict[str, Any]:
        return vars(self) | {"verdict": self.verdict}


def farthest(values: Estimate, target: float) -> Estimate:
    return values[np.nanargmax(np.abs(values.value - target))]


def crossing(x: ArrayLike, a: Estimate, b: Estimate) -> Estimate:
    """Where `a` last rises through `b`, by linear interpolation, with the error of the gap over its slope."""
    gap = a - b
    grid = np.asarray(x, float)

    def root(y: np.ndarray) -> float:
        below = np.flatnonzero(y < 0)
        if not below.size or below[-1] == y.size - 1:
            return math.nan
        pair = slice(below[-1], below[-1] + 2)
        return float(np.interp(0, y[pair], grid[pair]))

    value = root(gap.value)
    slope = np.interp(value, (grid[1:] + grid[:-1]) / 2, np.diff(gap.value) / np.diff(grid))
    return normal(value, np.interp(value, grid, gap.stderr) / abs(slope))

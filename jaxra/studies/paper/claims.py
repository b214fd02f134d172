"""A number that a source states beside the one that is measured, and the runs that measure it."""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxra.backend import devices
from jaxra.model.scenario import Scenario
from jaxra.plots.charts import Curve
from jaxra.protocols import Baseline
from jaxra.results.estimates import Estimate, normal, stack
from jaxra.results.result import Result
from jaxra.rules.protocol import Protocol
from jaxra.run import many
from jaxra.run.job import RunOptions
from jaxra.run.point import Point


@dataclasses.dataclass(frozen=True)
class Claim:
    name: str
    statement: str
    paper: float
    ours: Estimate
    tolerance: float = 0.0
    """The allowance for the source's own sampling error, or for reading a number off its plot."""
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


@dataclasses.dataclass(frozen=True)
class Effort:
    seed: int
    quick: bool
    progress: bool


class Line(NamedTuple):
    """What one curve of a figure shows. Its last two fields are those of a Curve."""

    protocol: Protocol
    scenario: Scenario
    note: str = ""
    variant: int = 0

    def curve(self, x: ArrayLike, y: Estimate) -> Curve:
        return Curve(x, y, self.protocol.name, note=self.note, variant=self.variant)


def at_loads(scenario: Scenario, loads: Iterable[int]) -> list[Scenario]:
    return [scenario.replace(num_ues=load) for load in loads]


class PaperRuns:
    """Collects points with `ask`, runs them with `finish`, and then returns each one's result."""

    def __init__(self, effort: Effort) -> None:
        self._effort = effort
        self._points: dict[tuple[Protocol, Scenario], Point] = {}
        self._results: dict[tuple[Protocol, Scenario], Result] = {}
        self.notes: list[str] = []

    def ask(
        self,
        protocols: Iterable[Protocol],
        scenarios: Sequence[Scenario],
        *,
        sized_for: Scenario | None = None,
        **settings: Any,
    ) -> None:
        """A point that is asked for twice keeps its first settings.

        Args:
            sized_for: the heaviest of the scenarios, whose sizes all take, where compiling outlasts a run.
        """
        plan = None if sized_for is None else RunOptions(**settings).plan(Baseline(), sized_for)[1]
        for protocol in protocols:
            for scenario in scenarios:
                # Seeds differ between points, so that the errors of their differences add.
                seed = (self._effort.seed * 100_003 + len(self._points)) % 2**53
                point = Point(protocol, scenario, RunOptions(seed, **settings), plan=plan)
                self._points.setdefault((protocol, scenario), point)

    def finish(self) -> None:
        # Taking the protocols in turn lets one compile while another runs.
        turns: dict[str, list[Point]] = {}
        for subjects, point in self._points.items():
            if subjects not in self._results:
                turns.setdefault(point.protocol.name, []).append(point)
        ranked = [
            ((rank + 0.5) / len(own), point) for own in turns.values() for rank, point in enumerate(own)
        ]
        ordered = [point for _, point in sorted(ranked, key=lambda pair: pair[0])]
        devices.warn_of_unused_gpu()
        for point, run in zip(ordered, many.run_all(ordered, progress=self._effort.progress), strict=True):
            self._results[point.protocol, point.scenario] = run.result
            self.notes += [f"K0 = {point.scenario.num_ues}, {note}" for note in run.unsettled]
        self.notes.sort()

    def __call__(self, protocol: Protocol, scenario: Scenario) -> Result:
        return self._results[protocol, scenario]

    def along(self, protocol: Protocol, scenarios: Sequence[Scenario], metric: str) -> Estimate:
        return stack([getattr(self(protocol, scenario), metric) for scenario in scenarios])

    def against_load(self, lines: Iterable[Line], loads: Sequence[int], metric: str) -> list[Curve]:
        return [
            line.curve(loads, self.along(line.protocol, at_loads(line.scenario, loads), metric))
            for line in lines
        ]

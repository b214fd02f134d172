"""The largest load that meets some limits, from noisy runs. Nothing here knows the simulator.

1. Step up or down until one load surely meets the limits and a larger one surely misses one.
2. Halve that bracket, for as long as a short run can tell on which side the middle is.
3. Run two loads on either side of the answer, ever longer. A line through them, on logarithmic axes, gives
   the answer and its error.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxra.results.estimates import Z_95, Estimate

Measure = Callable[[int, int], Sequence[Estimate]]
"""A function from a load and an effort, which multiplies the trials, to the used share of each limit."""

_SURE = 1.6
"""The margin that counts as sure, in reaches of a 95% interval: three errors, since many runs get a look."""
_STRAIGHT = 0.25
"""The widest bracket across which a curve counts as a line, in ln(load)."""
_USABLE_ERROR = 0.35
"""The largest relative error of a run that the line is fitted to. Beyond it, a logarithm is not normal."""
_MOST_EFFORT = 2**11
"""The effort at which the search gives up, as it must if a metric lies flat on its limit."""
_GOOD_NARROWING = 0.75
"""The share of the bracket that a round may leave. After a worse one, the trials double."""
_LONGEST_STEP_DOWN = 8


class _Crossing(NamedTuple):
    """Where a limit is used up."""

    log_load: float
    stderr: float
    limit: int


class Probe(NamedTuple):
    """One run: its load, and the share of each limit that it used."""

    load: int
    used: Sequence[Estimate]

    def meets(self, limit: int) -> bool:
        use = self.used[limit]
        return bool(use.value + _SURE * (use.high - use.value) <= 1)

    @property
    def meets_all(self) -> bool:
        return all(map(self.meets, range(len(self.used))))

    @property
    def misses_one(self) -> bool:
        return any(use.low == math.inf or use.value - _SURE * (use.value - use.low) > 1 for use in self.used)

    @property
    def tightest(self) -> int:
        return int(np.argmax(np.nan_to_num([use.value for use in self.used])))


class FoundLoad(NamedTuple):
    """The outcome of a search for the largest load."""

    load: Estimate
    """The load: 0 if none meets the limits, and the largest tried, with no upper end, if all do."""
    binding: int | None
    """The index of the limit that is missed first."""
    is_precise: bool = True


@dataclasses.dataclass
class LoadSearch:
    """The search for the largest load, with the runs that it has made so far."""

    measure: Measure
    precision: float
    """The wanted half-width of the 95% interval, as a share of the answer."""
    most: int
    may_improve_with_load: bool = False
    """Whether a light load can miss a limit that a heavier one meets, as with a floor on the admissions."""
    probes: list[Probe] = dataclasses.field(default_factory=list)

    def run(self, guess: int) -> FoundLoad:
        self._bracket(min(guess, self.most))
        effort = 1
        while effort <= _MOST_EFFORT:
            low, high = self._ends()
            if high > self.most and low >= (1 - self.precision) * self.most:
                return FoundLoad(Estimate(low, math.nan, low, math.inf), None)
            if high == 1:
                return FoundLoad(Estimate(0, 0, 0, 0), self._at(1).tightest)
            if (found := self._answer(low, high)) is not None:
                return found
            for load in self._next_loads(low, high):
                self._try(load, effort)
            if _width(*self._ends()) > _GOOD_NARROWING * _width(low, high):
                effort *= 2
        return self._between(*self._ends())._replace(is_precise=False)

    def _try(self, load: int, effort: int) -> Probe:
        self.probes.append(Probe(load, self.measure(load, effort)))
        return self.probes[-1]

    def _at(self, load: int) -> Probe:
        return next(each for each in reversed(self.probes) if each.load == load)

    def _bracket(self, guess: int) -> None:
        """Find a load on each side of the answer. The steps down grow, as there may be no answer at all."""
        load = guess
        step = 2
        while not self._try(load, 1).meets_all and load > 1:
            load = max(load // step, 1)
            step = min(2 * step, _LONGEST_STEP_DOWN)
        load = guess
        while load < self.most:
            low, high = self._ends()
            if high <= load and (low or not self.may_improve_with_load):
                return
            load = min(2 * load, self.most)
            self._try(load, 1)

    def _ends(self) -> tuple[int, int]:
        """The largest load that surely meets the limits, or 0; and the next to miss one, or most + 1."""
        low = max((each.load for each in self.probes if each.meets_all), default=0)
        missed = [each.load for each in self.probes if each.load > low and each.misses_one]
        return low, min(missed, default=self.most + 1)

    def _answer(self, low: int, high: int) -> FoundLoad | None:
        if not low or high > self.most:
            return None
        if high - low == 1:
            return FoundLoad(Estimate(low, 0, low, low), self._at(high).tightest)
        if _width(low, high) <= 2 * self.precision:
            return self._between(low, high)
        line = self._crossing(low, high)
        # Without runs near the limit itself, the bracket may hide a cliff.
        is_gentle = sum(low < each.load < high for each in self.probes) >= 2
        if line is None or not is_gentle or _width(low, high) > max(_STRAIGHT, 4 * self.precision):
            return None
        root, stderr, limit = line
        if Z_95 * stderr > self.precision:
            return None
        # What the line leaves out is unknown, so the interval claims no more than half the precision asked.
        reach = max(Z_95 * stderr, self.precision / 2)
        value, least, most = (
            np.clip(math.floor(math.exp(root + s * reach)), low, high - 1) for s in (0, -1, 1)
        )
        return FoundLoad(Estimate(value, value * reach / Z_95, least, most), limit)

    def _between(self, low: int, high: int) -> FoundLoad:
        """The answer with the bracket itself as its interval."""
        line = self._crossing(low, high)
        value = np.clip(math.floor(math.exp(line.log_load) if line else math.sqrt(low * high)), low, high - 1)
        if high > self.most:
            return FoundLoad(Estimate(value, math.nan, low, math.inf), self._at(self.most).tightest)
        return FoundLoad(
            Estimate(value, (high - 1 - low) / (2 * Z_95), low, high - 1), self._at(high).tightest
        )

    def _crossing(self, low: int, high: int) -> _Crossing | None:
        """The crossing of the limit that is used up first; None if a limit in doubt has no line yet."""
        inside = [each for each in self.probes if low <= each.load <= high]
        heaviest = max(inside, key=lambda probe: probe.load)
        crossings = []
        for limit in range(len(heaviest.used)):
            if heaviest.meets(limit):
                continue
            root = _root([(each.load, each.used[limit]) for each in inside])
            if root is None:
                return None
            log_load, stderr = root
            crossings.append(_Crossing(log_load, stderr, limit))
        return min(crossings, default=None)

    def _next_loads(self, low: int, high: int) -> list[int]:
        width = _width(low, high)
        left = math.log(max(low, 0.5))
        places = [left + width / 2]
        if any(low < each.load < high for each in self.probes):
            line = self._crossing(low, high)
            centre = np.clip(line.log_load if line else places[0], left + width / 4, left + 3 * width / 4)
            places = [
                centre + side * min(max(width / 6, 0.9 * self.precision), width / 4) for side in (-1, 1)
            ]
        loads = {min(max(round(math.exp(place)), low + 1), high - 1) for place in places}
        return sorted(loads | {self.most} if high > self.most else loads)


def _width(low: int, high: int) -> float:
    return math.log(high / max(low, 0.5))


def _root(points: Sequence[tuple[int, Estimate]]) -> tuple[float, float] | None:
    """Where the weighted line of ln(use) against ln(load) meets 0, and the error of that."""
    usable = [(load, use) for load, use in points if 0 < use.stderr < _USABLE_ERROR * use.value < math.inf]
    if len({load for load, _ in usable}) < 2:
        return None
    x = np.log([load for load, _ in usable])
    y = np.log([use.value for _, use in usable])
    weights = np.array([(use.value / use.stderr) ** 2 for _, use in usable])
    mean_x, mean_y = (np.average(each, weights=weights) for each in (x, y))
    spread = weights @ (x - mean_x) ** 2
    slope = weights @ ((x - mean_x) * y) / spread
    if not slope > 0:
        return None
    root = mean_x - mean_y / slope
    misfit = weights @ (y - mean_y - slope * (x - mean_x)) ** 2 / max(x.size - 2, 1)
    variance = max(misfit, 1) * (1 / weights.sum() + (root - mean_x) ** 2 / spread)
    return float(np.clip(root, x.min() - 1, x.max() + 1)), math.sqrt(variance) / slope

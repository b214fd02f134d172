"""The range that a search covers, and how it spreads its first settings over it."""

import dataclasses
import functools
import math

import numpy as np

MOST_SPREAD_FLOATS = 8
"""The most floats that a spread covers. More count as weights, which descend from their start."""
RUNG = math.sqrt(2)
"""The ratio of neighbouring values in the ladder of a whole number."""
_MOST_RUNGS = 8
"""The most values in a whole number's ladder. Each may need its own compiled program."""
_FINE_STEP_SHARE = 1 / 8
"""The least step of a large whole number, as a share of it. A smaller one is lost in the noise."""
_AROUND_THE_START = 0.5
_AROUND_THE_DEFAULT = 2.0
"""The distance from the default that holds half of its places, in scales. The last is the start's."""
_EVEN_WITHIN = 0.15
"""The distance from 0, in scales, beyond which the places that cover the range are even in the logarithm."""
_NODES = 513


@dataclasses.dataclass(frozen=True, kw_only=True)
class Box:
    """The numbers of a search, [numbers] each. A *setting* has a value for each, and the bounds are finite.

    A float's *place* runs from 0 at its low end to 1 at its high end. A third of the places gather around
    its start, and a third more loosely around its default. The rest cover the range at every order of
    magnitude.
    """

    start: np.ndarray
    default: np.ndarray
    low: np.ndarray
    high: np.ndarray
    scale: np.ndarray
    is_real: np.ndarray
    top_rung: np.ndarray
    """The largest value of a whole number that is tried before a smaller one has pointed to it."""

    @property
    def num_floats(self) -> int:
        return int(self.is_real.sum())

    @property
    def num_wholes(self) -> int:
        return self.start.size - self.num_floats

    @property
    def has_weights(self) -> bool:
        return self.num_floats > MOST_SPREAD_FLOATS

    def wholes_of(self, setting: np.ndarray) -> tuple[float, ...]:
        return tuple(setting[~self.is_real])

    def with_floats(self, setting: np.ndarray, floats: np.ndarray) -> np.ndarray:
        moved = setting.copy()
        moved[self.is_real] = floats
        return np.clip(moved, self.low, self.high)

    def places_of(self, setting: np.ndarray) -> np.ndarray:
        """The places of a setting's floats, [floats]."""
        pairs = zip(setting[self.is_real], self._tables, strict=True)
        return np.array([np.interp(value, values, places) for value, (values, places) in pairs])

    def at_places(self, setting: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """The setting with its floats at these places. A place beyond an end stands for that end."""
        pairs = zip(wanted, self._tables, strict=True)
        floats = [np.interp(place, places, values) for place, (values, places) in pairs]
        return self.with_floats(setting, np.array(floats))

    def spread(self, count: int, rng: np.random.Generator) -> list[np.ndarray]:
        """So many settings from a Sobol sequence, which leaves no large gap. `count` is a power of 2."""
        from scipy.stats import qmc  # here, since it takes a second to import

        settings = []
        for point in qmc.Sobol(self.start.size, seed=rng).random(count):
            setting = self.start.copy()
            for index in self._whole_indices:
                rungs = self._rungs(index)
                setting[index] = rungs[int(point[index] * len(rungs))]
            settings.append(setting if self.has_weights else self.at_places(setting, point[self.is_real]))
        return settings

    def ladder(self) -> list[np.ndarray]:
        """The start, and the start with each whole number in turn on each of its rungs."""
        rungs = [(index, rung) for index in self._whole_indices for rung in self._rungs(index)]
        return [self.start, *(self._with_whole(self.start, index, rung) for index, rung in rungs)]

    def neighbours(self, setting: np.ndarray) -> list[np.ndarray]:
        """The setting with one whole number a fine step or a rung away, within its bounds."""
        found = []
        for index in self._whole_indices:
            number = setting[index]
            step = max(round(abs(number) * _FINE_STEP_SHARE), 1)
            near = (number - step, number + step, round(number / RUNG), round(number * RUNG))
            found += [self._with_whole(setting, index, each) for each in near]
        return [each for each in found if not np.array_equal(each, setting)]

    def leaps(self, setting: np.ndarray) -> list[np.ndarray]:
        """The setting with one whole number halved or doubled, within its ladder."""
        return [
            self._with_whole(setting, index, min(round(ratio * setting[index]), self.top_rung[index]))
            for index in self._whole_indices
            for ratio in (1 / 2, 2)
        ]

    @property
    def _whole_indices(self) -> list[int]:
        return np.flatnonzero(~self.is_real).tolist()

    def _with_whole(self, setting: np.ndarray, index: int, number: float) -> np.ndarray:
        moved = setting.copy()
        moved[index] = np.clip(number, self.low[index], self.high[index])
        return moved

    def _rungs(self, index: int) -> np.ndarray:
        shift = max(1 - self.low[index], 0)  # a ratio needs numbers above 0
        lowest = self.low[index] + shift
        highest = self.top_rung[index] + shift
        count = min(math.ceil(math.log(highest / lowest, RUNG)) + 1, _MOST_RUNGS)
        return np.unique(np.round(np.geomspace(lowest, highest, count))) - shift

    @functools.cached_property
    def _tables(self) -> list[tuple[np.ndarray, np.ndarray]]:
        return [self._table(index) for index in np.flatnonzero(self.is_real).tolist()]

    def _table(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """Rising values of a float, and their places: the mean of three distribution functions."""
        ends = np.array([self.low[index], self.high[index]])
        scale = self.scale[index]
        laws = [
            (np.arctan, np.tan, np.clip(self.default[index], *ends), _AROUND_THE_DEFAULT * scale),
            (np.arctan, np.tan, self.start[index], _AROUND_THE_START * scale),
            (np.arcsinh, np.sinh, np.clip(0, *ends), _EVEN_WITHIN * scale),
        ]
        nodes = []
        for law, inverse, centre, width in laws:
            lowest, highest = law((ends - centre) / width)
            nodes.append(centre + width * inverse(np.linspace(lowest, highest, _NODES)[1:-1]))
        values = np.unique(np.concatenate([ends, *nodes]))
        rises = [law((values - centre) / width) for law, _, centre, width in laws]
        return values, np.mean([(each - each[0]) / (each[-1] - each[0]) for each in rises], axis=0)


def crowding(size: int) -> float:
    """The divisor of each number's step, which keeps a move of more than ten numbers from growing."""
    return math.sqrt(max(size / 10, 1))


def distinct(settings: list[np.ndarray]) -> list[np.ndarray]:
    """The settings in their order, each of them once."""
    return list({tuple(each): each for each in settings}.values())

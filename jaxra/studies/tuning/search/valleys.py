"""Two ways down one valley: an evolution strategy, and Adam. Both hold the whole numbers still."""

import abc
import copy
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import optax

from jaxra.studies.tuning.search.box import Box, crowding, distinct
from jaxra.studies.tuning.search.judging import Judge, Standing, in_order

_FIRST_REACH = 0.1
"""The deviation of a first generation, in places: about the gap between two settings of the spread."""
_REACH_OF_A_BRANCH = 0.05
_NARROWING = 0.5
"""The share of its volume that a search keeps when it goes on from another setting than its mean."""
_REACH_IN_WEIGHTS = 0.5
"""The length of a first generation's move among many floats, in places."""
_BEYOND_THE_ENDS = 0.1
"""How far places may go past an end. They all stand for that end, so a best value can lie on a bound."""
_MOST_FOR_FULL_COVARIANCE = 50
_FIRST_STEP = 0.08
"""Adam's step, in scales. It shrinks to nothing, which averages the noise away."""
_STEPS_AT_FULL_LENGTH = 256
"""The longest descent with full steps. Beyond it they shorten as the root of their number."""
_SAFER_MEMORY = 0.85
"""The weight of the earlier steps in a valley's direction toward the caps."""


class SearchPath(NamedTuple):
    """The steps in the valley that led at the end, and then the result."""

    values: np.ndarray
    """The setting at each step, [steps, numbers]."""
    objective: np.ndarray
    """The objective at each step, as the search itself measured it, [steps]."""

    def ending_at(self, values: np.ndarray, objective: float) -> "SearchPath":
        """The path with a last step to these values, unless it ends there already."""
        if len(self.values) and np.array_equal(self.values[-1], values):
            return self
        return SearchPath(np.vstack([*self.values, values]), np.append(self.objective, objective))


class Valley(abc.ABC):
    """A local search from one setting."""

    def __init__(self, box: Box, setting: np.ndarray) -> None:
        self.box = box
        self.setting = setting
        self.safer = np.zeros(setting.size)
        """The direction in which the excess over the caps falls, in scales."""
        self._first = setting
        self._visited: tuple[tuple[np.ndarray, float], ...] = ()

    @property
    def path(self) -> SearchPath:
        values = np.reshape([setting for setting, _ in self._visited], (-1, self.setting.size))
        return SearchPath(values, np.array([objective for _, objective in self._visited]))

    def setting_before(self, num_steps: int) -> np.ndarray:
        """The setting that the valley had before its last steps, or else its first."""
        earlier = self._visited[: max(len(self._visited) - num_steps, 0)]
        return earlier[-1][0] if earlier else self._first

    @abc.abstractmethod
    def step(self, effort: float) -> None:
        """Move `setting` once."""

    def contenders(self) -> list[np.ndarray]:
        """The settings from which the valley could go on, with its own first."""
        return [self.setting]

    def go_on_from(self, setting: np.ndarray) -> None:
        """Take the best of the contenders, as a longer measurement has shown it."""
        self.setting = setting

    def branch(self, setting: np.ndarray) -> "Valley":
        """A valley that goes on from this one with other whole numbers."""
        other = copy.copy(self)
        other.setting = setting
        other._begin_branch()
        return other

    @abc.abstractmethod
    def _begin_branch(self) -> None: ...

    def _arrive(self, setting: np.ndarray, *, objective: float, safer_of_floats: np.ndarray) -> None:
        self.setting = setting
        self.safer = _SAFER_MEMORY * self.safer
        self.safer[self.box.is_real] += safer_of_floats
        self._visited += ((setting, objective),)


NUM_CONTENDERS = 3
"""An evolving valley's contenders: its mean, the setting that it went on from, and its best one since."""


def generation_size(num_floats: int) -> int:
    """Two candidates for each float and two more, until the logarithm that CMA-ES advises takes over."""
    return min(2 * num_floats + 2, 6 + int(3 * math.log(num_floats)))


class Evolution(Valley):
    """CMA-ES on the places of the floats. The candidates of a generation share one seed.

    Its mean keeps away from a cliff, though the best setting is often right at the edge. So its best
    candidate contends with the mean, and if that wins, the search narrows down around it.
    """

    def __init__(self, judge: Judge, setting: np.ndarray) -> None:
        super().__init__(judge.box, setting)
        self._judge = judge
        self._begin(self._even_reach(_FIRST_REACH))

    def step(self, effort: float) -> None:
        box = self.box
        strategy = self._strategy
        places = [strategy.ask() for _ in range(strategy.population_size)]
        self._moves += [each - strategy.mean for each in places]
        settings = [box.at_places(self.setting, each) for each in places]
        ranks = self._judge.ranks(settings, effort)
        self._tried += map(Standing, settings, ranks)
        strategy.tell([(places[index], position) for position, index in enumerate(in_order(ranks))])

        moves = ((np.array(settings) - self.setting) / box.scale)[:, box.is_real]
        excess = np.nan_to_num([rank.excess for rank in ranks])
        riskiness = np.sign(excess[:, None] - excess).mean(axis=1)
        self._arrive(
            box.at_places(self.setting, strategy.mean),
            objective=float(np.median([rank.objective for rank in ranks])),
            safer_of_floats=-riskiness @ moves / (np.linalg.norm(moves) or 1),
        )

    def contenders(self) -> list[np.ndarray]:
        best_tried = [each.setting for each in sorted(self._tried, key=lambda each: each.rank)[:1]]
        return distinct([self.setting, self._last_chosen, *best_tried])

    def go_on_from(self, setting: np.ndarray) -> None:
        if not np.array_equal(setting, self.setting):
            self.setting = setting
            self._visited = (*self._visited[:-1], (setting, self._visited[-1][1]))
            reach = np.sqrt(np.mean(np.square(self._moves), axis=0))
            self._begin(reach * _NARROWING ** (1 / self.box.num_floats))
        self._begin_stage()

    def _begin_branch(self) -> None:
        self._begin(self._even_reach(_REACH_OF_A_BRANCH))

    def _even_reach(self, most: float) -> np.ndarray:
        size = self.box.num_floats
        return np.full(size, min(most, _REACH_IN_WEIGHTS / math.sqrt(size)))

    def _begin(self, reach: np.ndarray) -> None:
        """Start the strategy anew from `setting`, with these deviations of the places."""
        import cmaes  # here, so that tuning by gradient runs without it

        size = self.box.num_floats
        strategy = functools.partial(cmaes.CMA, cov=np.diag(np.square(reach / reach.mean())))
        self._strategy = (strategy if size <= _MOST_FOR_FULL_COVARIANCE else cmaes.SepCMA)(
            self.box.places_of(self.setting),
            reach.mean(),
            bounds=np.tile([-_BEYOND_THE_ENDS, 1 + _BEYOND_THE_ENDS], (size, 1)),
            seed=int(self._judge.rng.integers(2**31)),
            population_size=generation_size(size),
        )
        self._begin_stage()

    def _begin_stage(self) -> None:
        self._last_chosen = self.setting
        self._tried: list[Standing] = []
        self._moves: list[np.ndarray] = []


class Slopes(NamedTuple):
    """What one estimate of a gradient has found. The arrays are [floats], for a step of one scale."""

    of_loss: np.ndarray
    """The slope of the objective with the caps' penalty. Only its direction and relative size count."""
    of_excess: np.ndarray
    """The slope of the metric that is nearest to its cap; 0 without caps."""
    objective: float


Gradient = Callable[[np.ndarray], Slopes | None]
"""Estimates at one setting after the other, or None at one that cannot run. It may keep a state."""


class Descent(Valley):
    """Adam with a cosine decay, projected on the bounds, in units of each float's scale."""

    def __init__(
        self,
        box: Box,
        setting: np.ndarray,
        *,
        gradient_from: Callable[[np.ndarray], Gradient],
        adam: optax.GradientTransformation,
        num_steps: int,
    ) -> None:
        super().__init__(box, setting)
        self._gradient_from = gradient_from
        self._gradient = gradient_from(setting)
        self._update = jax.jit(adam.update)
        self._state = adam.init(np.zeros(box.num_floats, np.float32))
        self._num_steps = num_steps
        self._last_that_ran = setting
        self._first_step = _FIRST_STEP * min(math.sqrt(_STEPS_AT_FULL_LENGTH / num_steps), 1)

    def step(self, effort: float) -> None:
        box = self.box
        if (slopes := self._gradient(self.setting)) is None:
            halfway_back = (self.setting + self._last_that_ran)[box.is_real] / 2
            unknown = np.zeros(box.num_floats)
            self._arrive(
                box.with_floats(self.setting, halfway_back), objective=math.inf, safer_of_floats=unknown
            )
            return
        self._last_that_ran = self.setting
        direction, self._state = self._update(slopes.of_loss.astype(np.float32), self._state)
        decay = (1 + math.cos(math.pi * len(self._visited) / self._num_steps)) / 2
        length = self._first_step * decay * box.scale[box.is_real] / crowding(box.num_floats)
        self._arrive(
            box.with_floats(self.setting, self.setting[box.is_real] - length * np.asarray(direction)),
            objective=slopes.objective,
            safer_of_floats=-slopes.of_excess,
        )

    def _begin_branch(self) -> None:
        self._gradient = self._gradient_from(self.setting)

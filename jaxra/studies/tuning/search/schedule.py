"""How a search divides its work. Nothing here depends on the machine."""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

from jaxra.studies.tuning.search.box import Box
from jaxra.studies.tuning.search.valleys import NUM_CONTENDERS, generation_size

_SPREAD_FOR_EACH_NUMBER = 24
_SPREAD_SIZES = (4, 1024)
"""The least and the most. A larger budget does more good in the valleys."""
_SHARES_DONE = (0, 0.25, 0.45, 0.75, 1)
"""Of a lasting valley's steps, at the borders of the stages."""
_STAGE_EFFORTS = (1, 1, 2, 4)
"""This and the next three are by stage. Nearer to a floor, the smaller differences need longer runs."""
_CHOICE_EFFORTS = (2, 3, 4, 6)
_BRANCHES = (False, True, True, False)
_LEAPS = (0, 2, 0, 0)
"""With more than a few floats, these take the place of a branch. The spread has left gaps in the ladder."""
_RACE_EFFORTS = (4, 8, 16)
"""By round. Half of the runners are left in the next, so all rounds cost alike."""
_USUAL_RUNNERS = (6, 3, 2)
"""In each round of a race. This and the next only serve to foresee the cost."""
_USUAL_NEIGHBOURS = 4
_FEW_FLOATS = 2
"""Up to this many, the spread is dense enough to show the valleys."""


class Stage(NamedTuple):
    num_valleys: int
    num_steps: int
    """In each valley."""
    effort: float
    """Of each candidate of a generation."""
    choice_effort: float
    """Of the measurements that rank the valleys' contenders after it."""
    branches: bool
    """Whether one of its valleys is the leading one under neighbouring whole numbers."""
    num_leaps: int
    """How many of them go on from an earlier one with a whole number halved or doubled."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Schedule:
    """A spread, four stages with ever fewer valleys, and a race."""

    box: Box
    evolves: bool
    """Whether a step is a generation of measured candidates, and not an estimate of the gradient."""
    num_steps: int
    """Of the valley that lasts through all stages."""
    care: float = 1.0
    """It multiplies the size of the spread, and every effort."""

    @property
    def spread_size(self) -> int:
        """A power of 2; or 0 where the ladder of a lone whole number says it all."""
        box = self.box
        size = box.num_wholes + (0 if box.has_weights else box.num_floats)
        if size == box.num_wholes and size <= 1:
            return 0
        least, most = _SPREAD_SIZES
        wanted = _SPREAD_FOR_EACH_NUMBER * size * self.care
        return 2 ** math.ceil(math.log2(min(max(wanted, least), most)))

    @property
    def spread_effort(self) -> float:
        return min(self.care, 1)

    @property
    def stages(self) -> list[Stage]:
        done = [round(share * self.num_steps) for share in _SHARES_DONE]
        box = self.box
        leaps = self.evolves and box.num_floats > _FEW_FLOATS and not box.has_weights
        stages = []
        for number, num_valleys in enumerate(self._num_valleys):
            tries_wholes = box.num_wholes > 0 and num_valleys > 1
            num_leaps = _LEAPS[number] if tries_wholes and leaps else 0
            stages.append(
                Stage(
                    num_valleys=num_valleys,
                    num_steps=done[number + 1] - done[number],
                    effort=self.care * _STAGE_EFFORTS[number],
                    choice_effort=self.care * _CHOICE_EFFORTS[number],
                    branches=tries_wholes and _BRANCHES[number] and not num_leaps,
                    num_leaps=num_leaps,
                )
            )
        return stages

    @property
    def steps_in_doubt(self) -> int:
        """The last steps, whose gain is the search's doubt: a quarter, and more if the search is short."""
        return math.ceil((1 - _SHARES_DONE[-2]) * self.num_steps / min(self.care, 1))

    @property
    def race_efforts(self) -> list[float]:
        return [self.care * effort for effort in _RACE_EFFORTS]

    @property
    def _num_valleys(self) -> tuple[int, int, int, int]:
        more = int(self.box.num_wholes > 0)
        if self.num_steps < len(_STAGE_EFFORTS):  # without a step in each stage, valleys cannot be told apart
            return 1, 1, 1, 1
        if self.box.has_weights:
            return 1 + more, 1 + more, 1, 1
        if not self.evolves:
            return 2, 1 + more, 1, 1
        if self.box.num_floats <= _FEW_FLOATS:
            return 2 + more, 2 + more, 1 + more, 1 + more
        return 4 + more, 2 + 2 * more, 2 + more, 1

    def cost(self, *, of_measurement: Callable[[float], float], of_gradient: float) -> float:
        """About what the search will cost, from the costs of a measurement at an effort and of a gradient."""
        box = self.box
        measurements = [
            (self.spread_size + len(box.ladder()), self.spread_effort),
            *zip(_USUAL_RUNNERS, self.race_efforts, strict=True),
        ]
        num_gradients = 0
        stages = self.stages
        for stage in stages if box.num_floats else stages[-1:]:
            steps = stage.num_valleys * stage.num_steps if box.num_floats else 0
            if steps and self.evolves:
                measurements.append((steps * generation_size(box.num_floats), stage.effort))
            else:
                num_gradients += steps
            num_contenders = stage.num_valleys * (NUM_CONTENDERS if steps and self.evolves else 1)
            num_compared = num_contenders if num_contenders > 1 else 0
            if stage.branches or stage.num_leaps or stage is stages[-1]:
                num_compared += _USUAL_NEIGHBOURS * box.num_wholes
            measurements.append((num_compared, stage.choice_effort))
        of_runs = sum(count * of_measurement(effort) for count, effort in measurements)
        return of_runs + num_gradients * of_gradient

"""The search: spread settings over the range, refine several valleys, and race the finalists.

Its schedule says how many valleys are left in each stage, and how long their runs are.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Sequence, Set
from typing import NamedTuple

import numpy as np

from jaxra.studies.tuning.search.box import Box
from jaxra.studies.tuning.search.judging import Judge, Rank, Standing, in_order
from jaxra.studies.tuning.search.valleys import NUM_CONTENDERS, SearchPath, Valley, generation_size

_SPREAD_FOR_EACH_NUMBER = 24
_SPREAD_SIZES = (4, 1024)
"""The least and the most settings in a spread. A larger budget does more good in the valleys."""
_SHARES_DONE = (0, 0.25, 0.45, 0.75, 1)
"""The share of a lasting valley's steps that are done at each border of the stages."""
_STAGE_EFFORTS = (1, 1, 2, 4)
"""The effort of a candidate in each stage. Nearer to a floor, the smaller differences need longer runs."""
_CHOICE_EFFORTS = (2, 3, 4, 6)
_BRANCHES = (False, True, True, False)
_LEAPS = (0, 2, 0, 0)
"""The leaps in each stage. With more than a few floats they replace a branch, as the spread is sparse."""
_RACE_EFFORTS = (4, 8, 16)
"""The effort in each round of the race. Half of the runners go on, so all rounds cost alike."""
_USUAL_RUNNERS = (6, 3, 2)
"""The usual runners in each round of a race. This and the next only serve to foresee the cost."""
_USUAL_NEIGHBOURS = 4
_FEW_FLOATS = 2
"""The most floats for which the spread is dense enough to show the valleys."""
_APART = 0.25
"""The distance in places beyond which two settings are taken to lie in different valleys."""
_WHOLES_IN_THE_RACE = 3


class Stage(NamedTuple):
    """One stage of a search, after which the valleys are ranked and the worst drop out."""

    num_valleys: int
    num_steps: int
    """The steps in each valley."""
    effort: float
    """The effort of measuring each candidate of a generation."""
    choice_effort: float
    """The effort of the measurements that rank the valleys' contenders at its end."""
    branches: bool
    """Whether one of its valleys is the leading one under neighbouring whole numbers."""
    num_leaps: int
    """How many of its valleys go on from an earlier one with a whole number halved or doubled."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class SearchSchedule:
    """The sizes of a search: a spread, four stages with ever fewer valleys, and a race."""

    box: Box
    evolves: bool
    """Whether a step is a generation of measured candidates, and not an estimate of the gradient."""
    num_steps: int
    """The steps of the valley that lasts through all stages."""
    care: float = 1.0
    """A factor on the size of the spread, and on every effort."""

    @property
    def spread_size(self) -> int:
        """The settings in the spread: a power of 2, or 0 where one whole number's ladder covers all."""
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


class FoundSetting(NamedTuple):
    """The outcome of a search."""

    setting: np.ndarray
    """The winner of the race, which may be the start."""
    doubt: float
    """How much the last steps changed the objective, plus the standard error that the race was left with."""
    path: SearchPath
    safer: np.ndarray
    """The direction in which the excess over the caps falls, in scales."""
    over_the_caps: np.ndarray | None = None
    """The floor of the best valley, if only the caps kept it from winning. A small move may mend that."""


def search(
    judge: Judge, schedule: SearchSchedule, open_valley: Callable[[np.ndarray], Valley]
) -> FoundSetting:
    """Find the best setting in the judge's box."""
    box = judge.box
    spread = box.spread(schedule.spread_size, judge.rng) if schedule.spread_size else []
    ranked = judge.best_first([*box.ladder(), *spread], schedule.spread_effort)
    *early_stages, last_stage = schedule.stages
    if not box.num_floats:
        climbed = judge.climb(ranked[0], last_stage.choice_effort)
        finalists = [box.start, *climbed[:_WHOLES_IN_THE_RACE], *ranked[:2]]
        winner, rank, stderr = judge.race(finalists, schedule.race_efforts)[-1][0]
        path = SearchPath(winner[None], np.array([rank.objective]))
        return FoundSetting(winner, doubt=_known(stderr), path=path, safer=np.zeros(winner.size))

    valleys = [open_valley(setting) for setting in _openings(box, ranked, early_stages[0].num_valleys)]
    branched: set[tuple[float, ...]] = set()
    for stage in early_stages:
        new = _branch(valleys, judge, stage.choice_effort, apart_from=branched) if stage.branches else []
        new += _leaps(valleys, judge, stage) if stage.num_leaps else []
        branched |= {box.wholes_of(each.setting) for each in new}
        num_first = len(_leaders(box, valleys)) if stage.branches else 1
        valleys = [*valleys[:num_first], *new, *valleys[num_first:]]
        valleys = _after(stage, valleys, judge)
    leader = _after(last_stage, valleys, judge)[0]
    earlier = leader.setting_before(schedule.steps_in_doubt)

    near = judge.climb(leader.setting, last_stage.choice_effort)[:2] if box.num_wholes else []
    others = [earlier, *(each.setting for each in valleys), ranked[0]]
    rounds = judge.race([box.start, leader.setting, *near, *others], schedule.race_efforts)
    winner, rank, stderr = rounds[-1][0]
    at_floor, at_winner = _last_meeting(rounds, leader.setting, winner)
    is_over_the_caps = at_floor.excess > 0 and at_floor.objective < at_winner.objective
    at_floor, at_earlier = _last_meeting(rounds, leader.setting, earlier)
    return FoundSetting(
        setting=winner,
        doubt=_known(abs(at_earlier.objective - at_floor.objective)) + _known(stderr),
        path=leader.path.ending_at(winner, rank.objective),
        safer=leader.safer,
        over_the_caps=leader.setting if is_over_the_caps else None,
    )


def _openings(box: Box, ranked: Sequence[np.ndarray], count: int) -> list[np.ndarray]:
    """Where valleys begin: at the best setting, and then in turn at the best that is new in some way."""
    if box.has_weights:  # untrained weights say little about the whole numbers that will suit trained ones
        others = (each for each in ranked if not np.array_equal(each, box.start))
        return [box.start, *others][:count]
    chosen = [ranked[0]]
    floors = _floors(box, ranked)

    def has_new_wholes(setting: np.ndarray) -> bool:
        return all(box.wholes_of(setting) != box.wholes_of(each) for each in chosen)

    def has_new_floats(setting: np.ndarray) -> bool:
        return not any(_are_near(box, setting, each) for each in chosen)

    def is_another_floor(setting: np.ndarray) -> bool:
        return has_new_floats(setting) and any(setting is each for each in floors)

    def has_the_starts_floats(setting: np.ndarray) -> bool:
        is_new = not any(setting is each for each in chosen)
        return is_new and np.array_equal(setting[box.is_real], box.start[box.is_real])

    turns = (is_another_floor, has_new_wholes, has_new_floats, has_the_starts_floats, is_another_floor)
    for is_new in turns:
        chosen.extend(itertools.islice(filter(is_new, ranked), 1))
    return chosen[:count]


def _floors(box: Box, ranked: Sequence[np.ndarray]) -> list[np.ndarray]:
    """The settings that beat all their nearest ones, and so each mark a valley."""
    places = np.array([box.places_of(each) for each in ranked])
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    nearest = np.argsort(distances, axis=1, kind="stable")[:, : 2 * box.num_floats + 1]
    return [each for position, each in enumerate(ranked) if nearest[position].min() == position]


def _after(stage: Stage, valleys: list[Valley], judge: Judge) -> list[Valley]:
    """Those of the valleys that a stage takes on, after its steps. Both lists run from the best."""
    valleys = valleys[: stage.num_valleys]
    for valley in valleys:
        for _ in range(stage.num_steps):
            valley.step(stage.effort)
    contenders = [(valley, setting) for valley in valleys for setting in valley.contenders()]
    if len(contenders) == 1:
        return valleys
    ranks = judge.ranks([setting for _, setting in contenders], stage.choice_effort)
    best_first: list[Valley] = []
    for valley, setting in (contenders[index] for index in in_order(ranks)):
        if valley not in best_first:
            valley.go_on_from(setting)
            best_first.append(valley)
    return best_first


def _leaders(box: Box, valleys: Sequence[Valley]) -> list[Valley]:
    """The leading valley, and the second if that is the same under other whole numbers, as a branch is."""
    first = valleys[0].setting

    def is_alike(second: np.ndarray) -> bool:
        return _are_near(box, first, second) and box.wholes_of(first) != box.wholes_of(second)

    return [valleys[0], *(each for each in valleys[1:2] if is_alike(each.setting))]


def _branch(
    valleys: Sequence[Valley], judge: Judge, effort: float, *, apart_from: Set[tuple[float, ...]]
) -> list[Valley]:
    """The leading valley under the best whole numbers that it has not had. They may want other floats."""
    box = judge.box
    leader = valleys[0]
    had = apart_from | {box.wholes_of(each.setting) for each in _leaders(box, valleys)}
    new = [setting for setting in judge.climb(leader.setting, effort) if box.wholes_of(setting) not in had]
    return [leader.branch(setting) for setting in new[:1]]


def _leaps(valleys: Sequence[Valley], judge: Judge, stage: Stage) -> list[Valley]:
    """The best valleys that a leap in a whole number leads to, each with whole numbers of its own."""
    box = judge.box
    had = {box.wholes_of(each.setting) for each in valleys[: stage.num_valleys - stage.num_leaps]}
    leaps = [
        (valley, setting)
        for valley in valleys
        for setting in box.leaps(valley.setting)
        if box.wholes_of(setting) not in had
    ]
    best_by_wholes: dict[tuple[float, ...], tuple[Valley, np.ndarray]] = {}
    for index in in_order(judge.ranks([setting for _, setting in leaps], stage.effort) if leaps else []):
        best_by_wholes.setdefault(box.wholes_of(leaps[index][1]), leaps[index])
    return [valley.branch(setting) for valley, setting in best_by_wholes.values()][: stage.num_leaps]


def _are_near(box: Box, setting: np.ndarray, other: np.ndarray) -> bool:
    return bool(np.linalg.norm(box.places_of(setting) - box.places_of(other)) <= _APART)


def _known(difference: float) -> float:
    """A difference in the objective; 0 if a setting behind it could not be measured."""
    return float(difference) if math.isfinite(difference) else 0.0


def _last_meeting(
    rounds: Sequence[Sequence[Standing]], setting: np.ndarray, other: np.ndarray
) -> tuple[Rank, Rank]:
    """The ranks of two runners after the last round that both ran."""
    by_round = ({tuple(each.setting): each.rank for each in standings} for standings in reversed(rounds))
    ranks = next(each for each in by_round if tuple(setting) in each and tuple(other) in each)
    return ranks[tuple(setting)], ranks[tuple(other)]

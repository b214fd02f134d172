"""The last moves of a tuning: to just within its caps, and idle parameters back to their start."""

import numpy as np

from jaxra.studies.tuning.problem import Evaluator
from jaxra.studies.tuning.search.judging import Rank, Reading, Standing
from jaxra.studies.tuning.search.whole_range import FoundSetting

_MARGIN = 4.2
"""The standard errors by which a result stays inside each cap, so that a fresh measurement meets it too."""
_FIRST_STEP = 0.02
_GROWTH = 2.5
_ROUNDS = 6
_ROUNDING = 1e-6
"""The relative difference up to which two runs count as the same. An accelerator adds up in any order."""


def meet_caps(evaluator: Evaluator, found: FoundSetting, seed: int) -> np.ndarray:
    """The best setting just within the caps, near the search's winner or near one that lost by them."""
    settings = [each for each in (found.setting, found.over_the_caps) if each is not None]
    moved = (_along_a_line(evaluator, each, found.safer, seed) for each in settings)
    return min(moved, key=lambda standing: standing.rank).setting


def _along_a_line(evaluator: Evaluator, values: np.ndarray, safer: np.ndarray, seed: int) -> Standing:
    """Move until the caps just hold, or until moving toward them no longer helps the objective.

    Args:
        safer: a direction, in units of the scales, in which the metric nearest its cap falls.
    """
    goal = evaluator.goal
    space = evaluator.space
    slacks: dict[float, float] = {}
    objectives: dict[float, float] = {}
    direction = space.scale * safer / (np.linalg.norm(safer) or 1)

    def at(distance: float) -> np.ndarray:
        return space.inside(values + distance * direction)

    def is_close(distance: float) -> bool:
        found = evaluator.measure_fully(at(distance), seed, sized_for=values)
        errors = [
            -goal.beyond_cap(name, found.values[name])
            / np.maximum(found.stderrs[name], 1e-4 * abs(caps) + 1e-12)
            for name, caps in goal.caps.items()
        ]
        slacks[distance] = float(np.nan_to_num(errors, nan=-1e9).min()) - _MARGIN
        objectives[distance] = goal.objective(found.values)
        return -0.5 <= slacks[distance] <= 1

    def search() -> None:
        if is_close(0):
            return
        near = 0.0
        step = -_FIRST_STEP * np.sign(slacks[0])
        for _ in range(_ROUNDS):
            if is_close(far := near + step):
                return
            if slacks[far] * slacks[near] < 0:
                break
            if slacks[far] > 0 and objectives[far] >= objectives[near]:
                return
            near = far
            step = _GROWTH * step
        else:
            return
        for _ in range(_ROUNDS):
            middle = near + (far - near) * np.clip(slacks[near] / (slacks[near] - slacks[far]), 0.15, 0.85)
            if is_close(middle):
                return
            near, far = (middle, far) if slacks[middle] * slacks[near] > 0 else (near, middle)

    search()
    ranks = {distance: Rank(max(-slack - 0.5, 0), objectives[distance]) for distance, slack in slacks.items()}
    best = min(ranks, key=ranks.__getitem__)
    return Standing(at(best), ranks[best])


def without_idle_moves(evaluator: Evaluator, values: np.ndarray, seed: int) -> tuple[np.ndarray, list[str]]:
    """The setting with its idle parameters back at their start, and their names.

    A parameter is idle if a short run is the very same with it at its start, and a scale to either side.
    """
    space = evaluator.space
    if len(space.starts) == 1:
        return values, []
    (reading,) = evaluator.measure([values], effort=1, seed=seed)
    step = np.where(space.is_real, space.scale, 1)
    idle = []
    for name in space.starts:
        is_own = space.owners == name
        others = [np.where(is_own, each, values) for each in (space.start, values - step, values + step)]
        readings = (evaluator.measure([space.inside(each)], effort=1, seed=seed)[0] for each in others)
        if all(_are_the_same(reading, other) for other in readings):
            values = others[0]
            idle.append(name)
    return values, idle


def _are_the_same(ours: Reading, theirs: Reading) -> bool:
    pairs = zip(ours, theirs, strict=True)
    return all(np.allclose(own, other, rtol=_ROUNDING, atol=0, equal_nan=True) for own, other in pairs)

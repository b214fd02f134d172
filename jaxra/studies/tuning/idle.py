"""Parameters that have no effect at a tuned setting, such as a ramp of power where there is one attempt."""

import numpy as np

from jaxra.studies.tuning.evaluator import Evaluator
from jaxra.studies.tuning.search.judging import Reading

_ROUNDING = 1e-6
"""An accelerator adds up in any order, so the same run may differ by this share."""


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

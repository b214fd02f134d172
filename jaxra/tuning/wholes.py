"""Whole numbers, which have no gradient: a search along each in turn, by whole runs with shared seeds."""

import math

import numpy as np

from jaxra.errors import InputError
from jaxra.tuning.evaluator import Evaluator
from jaxra.tuning.path import SearchPath

_RUNG = math.sqrt(2)
_LAST_STEPS = 3
_LAST_STEP_SHARE = 1 / 8
"""Of a large number. Nothing finer would show in a short run."""


def climb(evaluator: Evaluator, values: np.ndarray, seed: int, *, far: bool) -> SearchPath:
    """A path of one step, to the best values that were found for the whole numbers.

    Args:
        far: try a whole ladder of smaller values. A cell in overload fails alike at all the nearby ones.
    """
    for index in np.flatnonzero(~evaluator.space.is_real).tolist():
        values = _best_along(evaluator, values, index, seed, far=far)
    return SearchPath(values[None], np.array([rank(evaluator, values, seed)[1]]))


def rank(evaluator: Evaluator, values: np.ndarray, seed: int) -> tuple[float, float]:
    return evaluator.goal.rank(evaluator.measure_roughly([values], seed)[0].values)


def _best_along(evaluator: Evaluator, values: np.ndarray, index: int, seed: int, *, far: bool) -> np.ndarray:
    low = int(evaluator.space.low[index])
    high = int(evaluator.space.high[index])
    start = int(values[index])
    ranks = {start: rank(evaluator, values, seed)}

    def at(number: int) -> np.ndarray:
        return np.where(np.arange(values.size) == index, number, values)

    def best() -> int:
        return min(ranks, key=ranks.__getitem__)  # a tie keeps the start

    def is_best(number: int) -> bool:
        if number in ranks or not low <= number <= high:
            return False
        try:
            ranks[number] = rank(evaluator, at(number), seed)
        except InputError:  # a value that the other settings rule out
            return False
        return best() == number

    if far:
        number = start
        while number > low:
            number = max(min(number - 1, round(number / _RUNG)), low)
            is_best(number)
    # Larger values cost more to run, so each must earn the next.
    while best() == max(ranks) and is_best(min(max(best() + 1, round(best() * _RUNG)), high)):
        pass
    for _ in range(_LAST_STEPS):
        step = max(round(best() * _LAST_STEP_SHARE), 1)
        if not (is_best(best() - step) or is_best(best() + step)):
            break
    return at(best())

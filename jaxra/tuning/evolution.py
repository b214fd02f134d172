"""CMA-ES on the hard simulator, in units of each parameter's scale."""

import math

import numpy as np

from jaxra.tuning.evaluator import Evaluator
from jaxra.tuning.path import OnStep, SearchPath

_SPREAD = 0.5
_FULL_COVARIANCE = 50


def default_generations(size: int) -> int:
    return min(7 + 5 * size, 150)


def _population(size: int) -> int:
    return max(8, 4 + int(3 * math.log(size)))


def blocks_in_a_step(evaluator: Evaluator) -> int:
    """The blocks of one cell that a generation simulates."""
    each = 0
    for point in evaluator.rough_points:
        plan = point.plan
        assert plan is not None
        window = point.settings.num_blocks or plan.demand.window
        each += plan.num_trials * plan.footprint.cells * (plan.demand.warmup_blocks + window)
    return _population(evaluator.space.start.size) * each


def evolve(
    evaluator: Evaluator, generations: int, rng: np.random.Generator, on_step: OnStep
) -> tuple[SearchPath, np.ndarray]:
    """The means of the generations, and the direction in which the caps' excess falls fastest at the end.

    A generation shares one seed, so that its ranking is of the candidates and not of their luck.
    """
    import cmaes  # here, so that tuning by gradient runs without it

    space = evaluator.space
    goal = evaluator.goal
    start = evaluator.space.start
    strategy = (cmaes.CMA if start.size <= _FULL_COVARIANCE else cmaes.SepCMA)(
        np.zeros(start.size),
        _SPREAD / max(start.size / 4, 1) ** 0.5,
        bounds=np.stack([space.low - start, space.high - start], axis=1) / space.scale[:, None],
        seed=int(rng.integers(2**31)),
        population_size=_population(start.size),
    )
    means = []
    objectives = []
    safer = np.zeros(start.size)
    for seed in rng.integers(2**48, size=generations).tolist():
        steps = np.array([strategy.ask() for _ in range(strategy.population_size)])
        found = [each.values for each in evaluator.measure_roughly(list(start + steps * space.scale), seed)]
        order = sorted(range(len(steps)), key=lambda index: goal.rank(found[index]))
        strategy.tell([(steps[index], place) for place, index in enumerate(order)])
        means.append(space.inside(start + strategy.mean * space.scale))
        objectives.append(np.median([goal.objective(values) for values in found]))
        places = np.argsort(np.argsort([goal.excess(values) for values in found]))
        safer = 0.8 * safer - (places - places.mean()) @ steps
        on_step(objectives[-1])
    return SearchPath(np.array(means), np.array(objectives)), safer

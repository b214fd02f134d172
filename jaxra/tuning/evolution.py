"""CMA-ES on the hard simulator, in units of each parameter's scale."""

import math
from collections.abc import Callable

import numpy as np

from jaxra.backend import devices
from jaxra.tuning.descent import SearchPath
from jaxra.tuning.evaluator import Evaluator

_SPREAD = 0.5
_FULL_COVARIANCE = 50


def default_generations(size: int) -> int:
    return min(7 + 5 * size, 150)


def evolve(
    evaluator: Evaluator, generations: int, rng: np.random.Generator, on_step: Callable[[], object]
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
        population_size=max(8, 4 + int(3 * math.log(start.size))),
    )
    means = []
    objectives = []
    safer = np.zeros(start.size)
    for seed in rng.integers(2**48, size=generations).tolist():
        steps = np.array([strategy.ask() for _ in range(strategy.population_size)])
        found = list(
            devices.spread(
                lambda step, seed=seed: (
                    evaluator.measure(start + step * space.scale, seed, rough=True).values
                ),  # type: ignore[misc]
                steps,
                evaluator.cancel,
            )
        )
        order = sorted(range(len(steps)), key=lambda index: goal.rank(found[index]))
        strategy.tell([(steps[index], place) for place, index in enumerate(order)])
        means.append(space.inside(start + strategy.mean * space.scale))
        objectives.append(np.median([goal.objective(values) for values in found]))
        places = np.argsort(np.argsort([goal.excess(values) for values in found]))
        safer = 0.8 * safer - (places - places.mean()) @ steps
        on_step()
    return SearchPath(np.array(means), np.array(objectives)), safer

"""Which method searches a problem, for how many steps, and in what turns with the whole numbers."""

import concurrent.futures
import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from jaxra.errors import InputError
from jaxra.tuning import descent, evolution, hard_descent, perturbing, surrogate, wholes
from jaxra.tuning.evaluator import Evaluator
from jaxra.tuning.path import OnStep, SearchPath

METHODS = ("auto", "gradient", "perturbation", "evolution")
MAX_STEPS = 10**6
_LEAST_STEPS = {"perturbation": 12, "evolution": 4}
"""A budget must pay for this many. Fewer could not move a parameter by half of its scale."""
_STEPS_BESIDE_WHOLES = 2
"""Beside whole numbers the floats take this many times the steps, so that their last turn has the usual."""
_Descend = Callable[[Evaluator, int, np.random.Generator, OnStep], tuple[SearchPath, np.ndarray]]


class Search(NamedTuple):
    """How to search, as the user asked."""

    method: str
    steps: int | None
    budget: int | None
    """Blocks of one cell."""
    seed: int
    progress: bool


class Choice(NamedTuple):
    method: str
    reason: str


class Found(NamedTuple):
    path: SearchPath
    safer: np.ndarray
    """The direction in which the caps get safer, in units of the scales."""
    choice: Choice


def choose(evaluator: Evaluator, search: Search, *, surrogate_obstacle: str | None = None) -> Choice:
    """The quickest method that applies. It makes every check that needs no compiling.

    Args:
        surrogate_obstacle: one that only running the surrogate has shown.
    """
    asked = search.method
    if asked in ("auto", "gradient"):
        if search.budget is not None:
            surrogate_obstacle = "a budget of simulated blocks"
        surrogate_obstacle = surrogate_obstacle or _surrogate_obstacle(evaluator, strict=asked == "auto")
        if surrogate_obstacle is None:
            return Choice("gradient", "on the surrogate" if asked == "auto" else "as asked")
        if asked == "gradient":
            raise InputError(
                f"method=gradient needs the surrogate, which does not cover {surrogate_obstacle}"
            )
    if not evaluator.space.is_real.any():
        return Choice("coordinate search", "as whole numbers have no gradient")
    obstacle = _window_obstacle(evaluator)
    if asked == "perturbation" and obstacle:
        raise InputError(f"method=perturbation cannot tune with {obstacle}; method=evolution can")
    choice = Choice(asked, "as asked")
    if asked == "auto" and obstacle:
        choice = Choice("evolution", f"as neither the surrogate nor short windows cover {obstacle}")
    elif asked == "auto":
        choice = Choice("perturbation", f"as the surrogate does not cover {surrogate_obstacle}")
    num_steps(evaluator, search, choice.method)
    return choice


class Cost(NamedTuple):
    """Of a search on the hard simulator, in blocks of one cell."""

    step: int
    least: int
    usual: int


def cost(evaluator: Evaluator, method: str | None = None) -> Cost:
    """The cost of a method; by default, of the one that a budget leads to."""
    method = method or ("evolution" if _window_obstacle(evaluator) else "perturbation")
    of_reals = evaluator.of_reals(evaluator.space.start)
    step = (hard_descent if method == "perturbation" else evolution).blocks_in_a_step(of_reals)
    least = _LEAST_STEPS[method] * (_STEPS_BESIDE_WHOLES if evaluator.space.wholes else 1)
    return Cost(step, least=least * step, usual=_usual_steps(evaluator, method) * step)


def _usual_steps(evaluator: Evaluator, method: str) -> int:
    size = int(evaluator.space.is_real.sum())
    usual = {
        "gradient": descent.default_steps(size),
        "perturbation": hard_descent.default_steps(size, evaluator.goal),
        "evolution": evolution.default_generations(size),
    }
    return usual[method] * (_STEPS_BESIDE_WHOLES if evaluator.space.wholes else 1)


def num_steps(evaluator: Evaluator, search: Search, method: str) -> int:
    if search.budget is None:
        return search.steps or _usual_steps(evaluator, method)
    blocks = cost(evaluator, method)
    if search.budget < blocks.least:
        raise InputError(
            f"budget={search.budget} is too small to tune {evaluator.protocol.name} with: a step takes "
            f"{blocks.step} blocks, so give at least {blocks.least}"
        )
    return min(search.budget // blocks.step, MAX_STEPS)


def _window_obstacle(evaluator: Evaluator) -> str | None:
    found = (perturbing.obstacle(each, evaluator.goal.metrics) for each in evaluator.scenarios)
    return next(filter(None, found), None)


def find(evaluator: Evaluator, search: Search, choice: Choice, rng: np.random.Generator) -> Found:
    space = evaluator.space
    if not space.is_real.any():
        path = wholes.climb(evaluator, space.start, int(rng.integers(2**48)), far=True)
        if len(space.wholes) > 1:
            again = wholes.climb(evaluator, path.values[-1], int(rng.integers(2**48)), far=False)
            path = SearchPath.joined([path, again])
        return Found(path, np.zeros(space.start.size), choice)

    by_gradient = descent.Descent(evaluator) if choice.method == "gradient" else None
    if by_gradient is not None and (flat := _flat_parameters(by_gradient, evaluator)):
        if search.method == "gradient":
            raise InputError(f"method=gradient cannot tune {flat}; compare with heard.above")
        choice = choose(evaluator, search, surrogate_obstacle=flat)
        by_gradient = None
    steps = num_steps(evaluator, search, choice.method)
    name = evaluator.protocol.name
    with tqdm(
        total=steps, desc=f"tuning {name}", unit=" steps", leave=False, disable=not search.progress
    ) as bar:

        def on_step(objective: float) -> None:
            if evaluator.cancel.is_set():
                raise concurrent.futures.CancelledError
            bar.set_postfix_str(f"objective {objective:.3g}", refresh=False)
            bar.update()

        if by_gradient is not None:
            return Found(*by_gradient.run(steps, rng, on_step), choice)
        descend: _Descend = evolution.evolve
        if choice.method == "perturbation":
            plans = hard_descent.perturber_of(evaluator.of_reals(space.start), seed=0).plans()
            descend = functools.partial(hard_descent.descend, plans=plans)
        if not space.wholes:
            return Found(*descend(evaluator, steps, rng, on_step), choice)
        return Found(*_Turns(evaluator, descend, steps, rng, on_step).take(), choice)


@dataclasses.dataclass(frozen=True)
class _Turns:
    """A search that moves the floats and the whole numbers in turn."""

    evaluator: Evaluator
    descend: _Descend
    steps: int
    """Of all turns: an eighth for each opening, a quarter for the middle, and half for the end."""
    rng: np.random.Generator
    on_step: OnStep

    def take(self) -> tuple[SearchPath, np.ndarray]:
        """Both openings are tried, since each can end in a valley that the other avoids."""
        start = self.evaluator.space.start
        seed = int(self.rng.integers(2**48))
        climb = functools.partial(wholes.climb, self.evaluator, seed=seed)

        def turn(values: np.ndarray, part: int, *, far: bool = False) -> SearchPath:
            of_reals, _ = self._move_reals(values, part)
            return SearchPath.joined([of_reals, climb(of_reals.values[-1], far=far)])

        first = climb(start, far=True)
        openings = [turn(start, 8, far=True), SearchPath.joined([first, turn(first.values[-1], 8)])]
        opening = min(openings, key=lambda path: wholes.rank(self.evaluator, path.values[-1], seed))
        middle = turn(opening.values[-1], 4)
        end, safer = self._move_reals(middle.values[-1], 2)
        return SearchPath.joined([opening, middle, end]), safer

    def _move_reals(self, values: np.ndarray, part: int) -> tuple[SearchPath, np.ndarray]:
        is_real = self.evaluator.space.is_real
        path, safer_of_reals = self.descend(
            self.evaluator.of_reals(values), max(self.steps // part, 1), self.rng, self.on_step
        )
        visited = np.tile(values, (len(path.values), 1))
        visited[:, is_real] = path.values
        safer = np.zeros(values.size)
        safer[is_real] = safer_of_reals
        return SearchPath(visited, path.objective), safer


def _surrogate_obstacle(evaluator: Evaluator, *, strict: bool) -> str | None:
    found = [f"the scenario's {name}" for name in sorted(evaluator.space.of_scenario)]
    found += [f"the whole number {name}" for name in evaluator.space.wholes]
    found += [f"the metric {name}" for name in evaluator.goal.metrics if name not in surrogate.METRICS]
    if "worst_ring_failure" in evaluator.goal.metrics and surrogate.blurs_a_ring(evaluator.scenarios[0]):
        found.append("a ring with as few UEs as this population's smallest")
    others = (
        surrogate.obstacle(evaluator.protocol, each, strict=strict, tuned=evaluator.space.starts)
        for each in evaluator.scenarios
    )
    return found[0] if found else next(filter(None, others), None)


def _flat_parameters(search: descent.Descent, evaluator: Evaluator) -> str | None:
    space = evaluator.space
    slopes = search.slopes(space.start, 0)
    flat = [name for name in space.starts if not slopes[space.owners == name].any()]
    return f"{', '.join(flat)}, whose gradient is 0" if flat else None

"""Which method refines a problem's valleys, how long its search is, and running it on the simulator."""

import bisect
import concurrent.futures
import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from jaxra.errors import InputError
from jaxra.io.writing import FilePath
from jaxra.parameters import check_fields, parameter
from jaxra.run.job import MAX_SEED, MAX_TRIALS
from jaxra.studies.tuning import gradients, perturbing, surrogate
from jaxra.studies.tuning.objectives import Objective
from jaxra.studies.tuning.problem import Evaluator
from jaxra.studies.tuning.search import whole_range
from jaxra.studies.tuning.search.box import MOST_SPREAD_FLOATS
from jaxra.studies.tuning.search.judging import Judge, Rank, Reading
from jaxra.studies.tuning.search.valleys import Descent, Evolution, Gradient, Slopes, Valley
from jaxra.studies.tuning.search.whole_range import FoundSetting, SearchSchedule

METHODS = ("auto", "gradient", "perturbation", "evolution")
WHOLES_ALONE = "coordinate search"
MAX_STEPS = 10**6
_LEAST_STEPS = 2
_LEAST_CARE = 1 / 8
_MOST_GENERATIONS = 150
_SIZES = [2 ** (step / 16) for step in range(-12 * 16, 14 * 16)]
"""The lengths that a budget can buy, as multiples of the usual one. They are 4% apart."""
_BAR = "{l_bar}{bar}| {elapsed} gone, {remaining} left{postfix}"


@dataclasses.dataclass(frozen=True, kw_only=True)
class TuningOptions:
    """The keyword arguments of `tune`, whose docstring explains them."""

    params: Sequence[str] | None = None
    objective: Objective | None = None
    max_failure: float | None = parameter(None, low=0, high=1)
    caps: Mapping[str, float | Sequence[float]] | None = None
    loads: Iterable[int] | None = None
    bounds: Mapping[str, tuple[float, float]] | None = None
    method: str = parameter("auto", choices=METHODS)
    num_steps: int | None = parameter(None, low=_LEAST_STEPS, high=MAX_STEPS)
    budget: int | None = parameter(None, low=1)
    num_trials: int | None = parameter(None, low=2, high=MAX_TRIALS)
    seed: int = parameter(0, low=0, high=MAX_SEED)
    out: FilePath | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        check_fields(self)
        if self.num_steps is not None and self.budget is not None:
            raise InputError("num_steps and budget both set the length of the search; give one of them")


class Choice(NamedTuple):
    """The method that refines the valleys, and the reason for it."""

    method: str
    reason: str


def choose(evaluator: Evaluator, options: TuningOptions, *, surrogate_obstacle: str | None = None) -> Choice:
    """The method that suits the problem. It makes every check that needs no compiling.

    Args:
        surrogate_obstacle: one that only running the surrogate has shown.
    """
    asked = options.method
    box = evaluator.space.box
    if asked in ("auto", "gradient"):
        if options.budget is not None:
            surrogate_obstacle = "a budget of simulated blocks"
        surrogate_obstacle = surrogate_obstacle or _surrogate_obstacle(evaluator, strict=asked == "auto")
    if asked == "gradient" and surrogate_obstacle:
        raise InputError(f"method=gradient needs the surrogate, which does not cover {surrogate_obstacle}")
    if not box.num_floats:
        return Choice(WHOLES_ALONE, "as whole numbers have no gradient")
    window_obstacle = _window_obstacle(evaluator)
    if asked == "perturbation" and window_obstacle:
        raise InputError(f"method=perturbation cannot tune with {window_obstacle}; method=evolution can")

    if asked != "auto":
        choice = Choice(asked, "as asked")
    elif surrogate_obstacle is None and (box.num_floats == 1 or box.has_weights):
        choice = Choice("gradient", "on the surrogate")
    elif surrogate_obstacle is None:
        choice = Choice("evolution", f"as it finds the valleys of 2 to {MOST_SPREAD_FLOATS} floats best")
    elif not box.has_weights:
        choice = Choice("evolution", f"as the surrogate does not cover {surrogate_obstacle}")
    elif window_obstacle:
        choice = Choice("evolution", f"as neither the surrogate nor short windows cover {window_obstacle}")
    else:
        choice = Choice("perturbation", f"as the surrogate does not cover {surrogate_obstacle}")
    schedule_for(evaluator, options, choice.method)
    return choice


def schedule_for(evaluator: Evaluator, options: TuningOptions, method: str) -> SearchSchedule:
    """The usual schedule, or the one that the user's steps or budget lead to."""
    if method == WHOLES_ALONE:
        return _sized(evaluator, method, 1)
    if options.budget is None:
        usual = _sized(evaluator, method, 1)
        steps = options.num_steps or usual.num_steps
        care = min(max(steps / usual.num_steps, _LEAST_CARE), 1)
        return SearchSchedule(box=usual.box, evolves=usual.evolves, num_steps=steps, care=care)
    blocks_of = blocks_counter(evaluator, method)
    num_affordable = bisect.bisect(
        _SIZES, options.budget, key=lambda size: blocks_of(_sized(evaluator, method, size))
    )
    if not num_affordable:
        raise InputError(
            f"budget={options.budget} is too small to tune {evaluator.protocol.name} with; "
            f"give at least {cost(evaluator, method).least}"
        )
    return _sized(evaluator, method, _SIZES[num_affordable - 1])


class Cost(NamedTuple):
    """The cost of a search on the hard simulator, in blocks of one cell."""

    least: int
    usual: int


def cost(evaluator: Evaluator, method: str | None = None) -> Cost:
    """The cost of a method; by default, of the one that a budget leads to."""
    descends = evaluator.space.box.has_weights and not _window_obstacle(evaluator)
    method = method or ("perturbation" if descends else "evolution")
    blocks_of = blocks_counter(evaluator, method)
    return Cost(
        least=blocks_of(_sized(evaluator, method, _SIZES[0])), usual=blocks_of(_sized(evaluator, method, 1))
    )


def blocks_of_a_gradient(evaluator: Evaluator, method: str) -> int:
    """The cost of one gradient, in blocks. One on the surrogate counts as the shortest run."""
    if method != "perturbation":
        return evaluator.blocks_at(1)
    perturber = gradients.perturber_of(evaluator, evaluator.space.typical, seed=0)
    return perturber.blocks_in_a_step(perturber.plans())


def blocks_counter(evaluator: Evaluator, method: str) -> Callable[[SearchSchedule], int]:
    """A function that gives about how many blocks of one cell a schedule simulates."""
    of_gradient = blocks_of_a_gradient(evaluator, method)
    return lambda schedule: round(schedule.cost(of_measurement=evaluator.blocks_at, of_gradient=of_gradient))


def _sized(evaluator: Evaluator, method: str, size: float) -> SearchSchedule:
    """A schedule that costs about `size` times the usual.

    A descent averages its noise away over its steps. A generation cannot, so there the runs lengthen too.
    """
    box = evaluator.space.box
    evolves = method in ("evolution", WHOLES_ALONE)
    care = math.sqrt(size) if evolves else min(math.sqrt(size), 1)
    usual_steps = min(5 + 5 * box.num_floats, _MOST_GENERATIONS)
    if method == "gradient":
        usual_steps = gradients.usual_surrogate_steps(box.num_floats)
    elif method == "perturbation":
        usual_steps = gradients.usual_hard_steps(box.num_floats, evaluator.goal)
    steps = round(usual_steps * (care if evolves else size))
    return SearchSchedule(
        box=box,
        evolves=evolves,
        num_steps=min(max(steps, _LEAST_STEPS), MAX_STEPS),
        care=max(care, _LEAST_CARE),
    )


def _window_obstacle(evaluator: Evaluator) -> str | None:
    found = (perturbing.obstacle(each, evaluator.goal.metrics) for each in evaluator.scenarios)
    return next(filter(None, found), None)


def _surrogate_obstacle(evaluator: Evaluator, *, strict: bool) -> str | None:
    found = [f"the scenario's {name}" for name in sorted(evaluator.space.of_scenario)]
    found += [f"the whole number {name}" for name in evaluator.space.wholes]
    goal = evaluator.goal
    found += [f"the metric {x}" for x in goal.metrics if x not in surrogate.METRICS or goal.wants_more_of(x)]
    if "worst_ring_failure" in evaluator.goal.metrics and surrogate.blurs_a_ring(evaluator.scenarios[0]):
        found.append("a ring with as few UEs as this population's smallest")
    others = (
        surrogate.obstacle(evaluator.protocol, each, strict=strict, tuned=evaluator.space.starts)
        for each in evaluator.scenarios
    )
    return found[0] if found else next(filter(None, others), None)


def find(
    evaluator: Evaluator, options: TuningOptions, choice: Choice, rng: np.random.Generator
) -> tuple[FoundSetting, Choice]:
    """What the search found, and the method that it took in the end."""
    on_surrogate = None
    if choice.method == "gradient":
        on_surrogate = gradients.SurrogateGradient(evaluator, rng)
        if flat := on_surrogate.flat_parameters():
            obstacle = f"{', '.join(flat)}, whose gradient is 0"
            if options.method == "gradient":
                raise InputError(f"method=gradient cannot tune {obstacle}; compare with heard.above")
            choice = choose(evaluator, options, surrogate_obstacle=obstacle)
            on_surrogate = None
    schedule = schedule_for(evaluator, options, choice.method)
    with tqdm(
        total=blocks_counter(evaluator, choice.method)(schedule),
        desc=f"tuning {evaluator.protocol.name}",
        bar_format=_BAR,
        leave=False,
        disable=not options.progress,
    ) as bar:
        watched = _Watched(evaluator, bar, blocks_of_a_gradient(evaluator, choice.method))
        judge = Judge(watched, evaluator.space.box, rng)
        descent = functools.partial(Descent, judge.box, num_steps=schedule.num_steps)
        open_valley: Callable[[np.ndarray], Valley] = functools.partial(Evolution, judge)
        if on_surrogate is not None:
            gradient = watched.counting(on_surrogate)
            open_valley = functools.partial(
                descent, gradient_from=lambda _: gradient, adam=gradients.SURROGATE_ADAM
            )
        elif choice.method == "perturbation":
            plans = gradients.perturber_of(evaluator, evaluator.space.typical, seed=0).plans()

            def in_new_cells(setting: np.ndarray) -> Gradient:
                cells = gradients.HardGradient(evaluator, setting, seed=judge.new_seed(), plans=plans)
                return watched.counting(cells)

            open_valley = functools.partial(descent, gradient_from=in_new_cells, adam=gradients.HARD_ADAM)
        return whole_range.search(judge, schedule, open_valley), choice


@dataclasses.dataclass(frozen=True)
class _Watched:
    """A tuning's problem, whose measurements and gradients move the bar and heed a cancellation."""

    evaluator: Evaluator
    bar: tqdm
    blocks_of_a_gradient: int

    def measure(self, settings: Sequence[np.ndarray], *, effort: float, seed: int) -> list[Reading]:
        readings = self.evaluator.measure(settings, effort=effort, seed=seed)
        best = min(self.rank(reading.values) for reading in readings)
        self._count(len(settings) * self.evaluator.blocks_at(effort), best.objective)
        return readings

    def rank(self, values: np.ndarray) -> Rank:
        return self.evaluator.rank(values)

    def counting(self, gradient: Gradient) -> Gradient:
        def counted(setting: np.ndarray) -> Slopes | None:
            try:
                slopes = gradient(setting)
            except InputError:  # far from the start, a rule may well give NaN
                if np.array_equal(setting, self.evaluator.space.start):
                    raise
                slopes = None
            self._count(self.blocks_of_a_gradient, math.inf if slopes is None else slopes.objective)
            return slopes

        return counted

    def _count(self, blocks: int, objective: float) -> None:
        if self.evaluator.cancel.is_set():
            raise concurrent.futures.CancelledError
        self.bar.set_postfix_str(f"objective {self.evaluator.goal.sign * objective:.3g}", refresh=False)
        self.bar.update(min(blocks, self.bar.total - self.bar.n))  # the total is a forecast

"""Joining the search to the simulator, with a bar that gives the time left."""

import concurrent.futures
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from tqdm import tqdm

from jaxra.errors import InputError
from jaxra.studies.tuning import hard_gradient, methods, surrogate_gradient
from jaxra.studies.tuning.evaluator import Evaluator
from jaxra.studies.tuning.methods import Choice, Request
from jaxra.studies.tuning.search import whole_range
from jaxra.studies.tuning.search.judging import Judge, Rank, Reading
from jaxra.studies.tuning.search.valleys import Descent, Evolution, Gradient, Slopes, Valley
from jaxra.studies.tuning.search.whole_range import Found

_BAR = "{l_bar}{bar}| {elapsed} gone, {remaining} left{postfix}"


def find(
    evaluator: Evaluator, request: Request, choice: Choice, rng: np.random.Generator
) -> tuple[Found, Choice]:
    """What the search found, and the method that it took in the end."""
    on_surrogate = None
    if choice.method == "gradient":
        on_surrogate = surrogate_gradient.SurrogateGradient(evaluator, rng)
        if flat := on_surrogate.flat_parameters():
            obstacle = f"{', '.join(flat)}, whose gradient is 0"
            if request.method == "gradient":
                raise InputError(f"method=gradient cannot tune {obstacle}; compare with heard.above")
            choice = methods.choose(evaluator, request, surrogate_obstacle=obstacle)
            on_surrogate = None
    schedule = methods.schedule_for(evaluator, request, choice.method)
    with tqdm(
        total=methods.blocks_counter(evaluator, choice.method)(schedule),
        desc=f"tuning {evaluator.protocol.name}",
        bar_format=_BAR,
        leave=False,
        disable=not request.progress,
    ) as bar:
        watched = _Watched(evaluator, bar, methods.blocks_of_a_gradient(evaluator, choice.method))
        judge = Judge(watched, evaluator.space.box, rng)
        descent = functools.partial(Descent, judge.box, num_steps=schedule.num_steps)
        open_valley: Callable[[np.ndarray], Valley] = functools.partial(Evolution, judge)
        if on_surrogate is not None:
            gradient = watched.counting(on_surrogate)
            open_valley = functools.partial(
                descent, gradient_from=lambda _: gradient, adam=surrogate_gradient.ADAM
            )
        elif choice.method == "perturbation":
            plans = hard_gradient.perturber_of(evaluator, evaluator.space.typical, seed=0).plans()

            def in_new_cells(setting: np.ndarray) -> Gradient:
                cells = hard_gradient.HardGradient(evaluator, setting, seed=judge.new_seed(), plans=plans)
                return watched.counting(cells)

            open_valley = functools.partial(descent, gradient_from=in_new_cells, adam=hard_gradient.ADAM)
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
        self.bar.set_postfix_str(f"objective {objective:.3g}", refresh=False)
        self.bar.update(min(blocks, self.bar.total - self.bar.n))  # the total is a forecast

"""The hard simulator's gradient, for a descent."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
import optax
from scipy import special

from jaxra.run.settled import Settled
from jaxra.run.sizing import Plan
from jaxra.studies.tuning import perturbing, windows
from jaxra.studies.tuning.evaluator import Evaluator
from jaxra.studies.tuning.objectives import Goal
from jaxra.studies.tuning.perturbing import Perturber, Readings
from jaxra.studies.tuning.search.valleys import Slopes

ADAM = optax.scale_by_adam(b1=0.8, b2=0.99, eps=1e-12)
_STEPS_FOR_THE_WORST = 2
"""The worst of ten bins has a tenth of the UEs, and so needs this many times the steps."""
_CAP_SHARPNESS = 2
"""A cap weighs as much as the objective where it is met exactly, and 7 times that one deviation beyond."""


def usual_steps(num_floats: int, goal: Goal) -> int:
    steps = min(10 + 50 * math.sqrt(num_floats), 600)
    return round(steps * (1 if set(goal.metrics).isdisjoint(windows.WORST_BINS) else _STEPS_FOR_THE_WORST))


def perturber_of(evaluator: Evaluator, values: np.ndarray, *, seed: int) -> Perturber:
    """The perturber of the floats, from these values."""
    of_reals = evaluator.of_reals(values)
    space = of_reals.space
    return Perturber(
        protocol=of_reals.protocol,
        scenarios=of_reals.scenarios,
        space=dataclasses.replace(space, starts=space.named(values[evaluator.space.is_real])),
        metrics=evaluator.goal.metrics,
        seed=seed,
        num_pairs=perturbing.usual_pairs(space.start.size),
        is_hasty=True,
    )


class HardGradient:
    """Slopes from cells that settle under a first setting, and then follow the descent.

    They run only when the journal lacks a step. They then first follow the steps that it did have, and so
    come to the state that an unbroken tuning would be in.
    """

    def __init__(self, evaluator: Evaluator, values: np.ndarray, *, seed: int, plans: Sequence[Plan]) -> None:
        self._evaluator = evaluator
        self._perturber = perturber_of(evaluator, values, seed=seed)
        self._plans = plans
        self._readings = perturbing.NOTHING_READ
        self._loads: list[Settled] = []
        self._missed: list[tuple[np.ndarray, np.ndarray]] = []
        self._num_steps = 0

    def __call__(self, values: np.ndarray) -> Slopes:
        goal = self._evaluator.goal
        perturber = self._perturber
        floats = values[self._evaluator.space.is_real]
        pairs = perturber.pairs(floats, self._num_steps)
        found = self._measure(floats, pairs)
        self._readings = self._readings.after(found)

        gaps = _unit(perturbing.gaps(goal.objectives(self._readings.values)))
        gaps_of_cap = np.zeros_like(gaps)
        if goal.caps:
            excess, gaps_of_cap = _nearest_cap(goal, self._readings)
            share = special.expit(_CAP_SHARPNESS * excess)
            gaps = (1 - share) * gaps + share * gaps_of_cap
        return Slopes(
            of_loss=perturber.slopes(pairs, gaps) * perturber.space.scale,
            of_excess=perturber.slopes(pairs, gaps_of_cap) * perturber.space.scale,
            objective=goal.objective({name: x.mean(axis=0).max(axis=1) for name, x in found.items()}),
        )

    def _measure(self, floats: np.ndarray, pairs: np.ndarray) -> dict[str, np.ndarray]:
        perturber = self._perturber

        def compute() -> np.ndarray:
            self._loads = self._loads or perturber.warmed_up(perturber.empty_cells(self._plans))
            for missed, its_pairs in self._missed:
                lasting = its_pairs if perturber.keeps_pairs else its_pairs[:0]
                self._loads, _ = perturber.step(self._loads, missed, lasting)
            self._missed.clear()
            self._loads, found = perturber.step(self._loads, floats, pairs)
            bins = [found[name].shape[-1] for name in perturber.metrics]
            return np.append(bins, np.concatenate([found[name] for name in perturber.metrics], axis=-1))

        num_run = self._loads[0].num_steps if self._loads else 0
        self._num_steps += 1
        answer = self._evaluator.journal.recall([floats, perturber.seed, self._num_steps], compute)
        if not self._loads or self._loads[0].num_steps == num_run:
            self._missed.append((floats, pairs))
        bins, table = np.split(answer, [len(perturber.metrics)])
        table = table.reshape(1 + 2 * len(pairs), len(perturber.scenarios), -1)
        return dict(
            zip(perturber.metrics, np.split(table, np.cumsum(bins[:-1], dtype=int), axis=-1), strict=True)
        )


def _unit(gaps: np.ndarray) -> np.ndarray:
    """Gaps of one size in all steps, so that a steep stretch does not slow Adam down for long."""
    return gaps / (np.linalg.norm(gaps) or 1)


def _nearest_cap(goal: Goal, readings: Readings) -> tuple[float, np.ndarray]:
    """The largest excess over a cap, in deviations of a step's candidates; and that metric's unit gaps."""
    recent = readings.recent
    capped = [
        ((mean - cap) / max(values.std(), 1e-12), values)
        for name, caps in goal.caps.items()
        for mean, cap, values in zip(recent[name], caps, readings.values[name].T, strict=True)
    ]
    excess, values = max(capped, key=lambda each: each[0])
    return excess, _unit(perturbing.gaps(values))

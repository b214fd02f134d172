"""Projected Adam on the hard simulator's gradient, in units of each parameter's scale."""

import math
from collections.abc import Sequence

import numpy as np
import optax
from scipy import special

from jaxra.backend import compiling
from jaxra.run.settled import Settled
from jaxra.run.sizing import Plan
from jaxra.tuning import perturbing, windows
from jaxra.tuning.evaluator import Evaluator
from jaxra.tuning.objectives import Goal
from jaxra.tuning.path import OnStep, SearchPath
from jaxra.tuning.perturbing import Perturber, Readings
from jaxra.tuning.space import crowding

_STEP = 0.08
_ADAM = optax.scale_by_adam(b1=0.8, b2=0.99, eps=1e-12)
_STEPS_FOR_THE_WORST = 2
"""The worst of ten bins has a tenth of the UEs, and so needs this many times the steps."""
_CAP_SHARPNESS = 2
"""A cap weighs as much as the objective where it is met exactly, and 7 times that one deviation beyond."""


def default_steps(size: int, goal: Goal) -> int:
    steps = min(10 + 50 * math.sqrt(size), 600)
    return round(steps * (1 if set(goal.metrics).isdisjoint(windows.WORST_BINS) else _STEPS_FOR_THE_WORST))


def perturber_of(evaluator: Evaluator, seed: int) -> Perturber:
    return Perturber(
        protocol=evaluator.protocol,
        scenarios=evaluator.scenarios,
        space=evaluator.space,
        metrics=evaluator.goal.metrics,
        seed=seed,
    )


def blocks_in_a_step(evaluator: Evaluator) -> int:
    """The blocks of one cell that a step simulates at the start."""
    perturber = perturber_of(evaluator, seed=0)
    return perturber.blocks_in_a_step(perturber.plans())


def descend(
    evaluator: Evaluator, steps: int, rng: np.random.Generator, on_step: OnStep, *, plans: Sequence[Plan]
) -> tuple[SearchPath, np.ndarray]:
    """The path, and the direction in which the metric nearest its cap falls fastest at the end.

    The step shrinks to nothing, which averages the noise away.
    """
    space = evaluator.space
    goal = evaluator.goal
    perturber = perturber_of(evaluator, int(rng.integers(2**48)))
    cells = _JournalledCells(evaluator, perturber, plans)
    values = space.start
    state = _ADAM.init(np.zeros(values.size, np.float32))
    readings = perturbing.NOTHING_READ
    safer = np.zeros(values.size)
    visited = []
    objectives = []
    for step in range(steps):
        pairs = perturber.pairs(values, step)
        found = cells.measure(values, pairs)
        readings = readings.after(found)
        objectives.append(goal.objective({name: x.mean(axis=0).max(axis=1) for name, x in found.items()}))

        gaps = _unit(perturbing.gaps(goal.objectives(readings.values)))
        if goal.caps:
            excess, gaps_of_cap = _nearest_cap(goal, readings)
            share = special.expit(_CAP_SHARPNESS * excess)
            gaps = (1 - share) * gaps + share * gaps_of_cap
            safer = 0.9 * safer - perturbing.slopes(pairs, gaps_of_cap) * space.scale
        slopes = (perturbing.slopes(pairs, gaps) * space.scale).astype(np.float32)
        direction, state = compiling.call(_ADAM.update, slopes, state)
        length = _STEP * (1 + math.cos(math.pi * step / steps)) / 2 / crowding(values.size)
        values = space.inside(values - length * np.asarray(direction) * space.scale)
        visited.append(values)
        on_step(objectives[-1])
    return SearchPath(np.array(visited), np.array(objectives)), safer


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


class _JournalledCells:
    """Settled cells that run only when the journal lacks a step.

    They then first follow the steps that it did have, without candidates, and so come to the state that an
    unbroken tuning would be in.
    """

    def __init__(self, evaluator: Evaluator, perturber: Perturber, plans: Sequence[Plan]) -> None:
        self._journal = evaluator.journal
        self._perturber = perturber
        self._plans = plans
        self._loads: list[Settled] = []
        self._missed: list[np.ndarray] = []
        self._num_steps = 0

    def measure(self, values: np.ndarray, pairs: np.ndarray) -> dict[str, np.ndarray]:
        perturber = self._perturber

        def compute() -> np.ndarray:
            self._loads = self._loads or perturber.warmed_up(perturber.empty_cells(self._plans))
            for missed in self._missed[:-1]:
                self._loads, _ = perturber.step(self._loads, missed, pairs[:0])
            self._missed.clear()
            self._loads, found = perturber.step(self._loads, values, pairs)
            bins = [found[name].shape[-1] for name in perturber.metrics]
            return np.append(bins, np.concatenate([found[name] for name in perturber.metrics], axis=-1))

        self._missed.append(values)
        self._num_steps += 1
        answer = self._journal.recall([values, perturber.seed, self._num_steps, "perturbation"], compute)
        bins, table = np.split(answer, [len(perturber.metrics)])
        table = table.reshape(1 + 2 * len(pairs), len(perturber.scenarios), -1)
        return dict(
            zip(perturber.metrics, np.split(table, np.cumsum(bins[:-1], dtype=int), axis=-1), strict=True)
        )

"""The gradients that a descent can follow: the hard simulator's, and the surrogate's."""

import copy
import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from scipy import special

from jaxra.backend import compiling
from jaxra.errors import InputError
from jaxra.rules.protocol import Protocol
from jaxra.run.settled import SteadyTrials
from jaxra.run.sizing import Plan
from jaxra.studies.tuning import perturbing, surrogate
from jaxra.studies.tuning.objectives import Goal
from jaxra.studies.tuning.perturbing import MetricHistory, Perturber
from jaxra.studies.tuning.problem import Evaluator
from jaxra.studies.tuning.search.valleys import Slopes
from jaxra.studies.tuning.surrogate import Surrogate

HARD_ADAM = optax.scale_by_adam(b1=0.8, b2=0.99, eps=1e-12)
_STEPS_FOR_THE_WORST = 2
"""The factor on the steps if the objective is a worst bin, which holds only a tenth of the UEs."""
_CAP_SHARPNESS = 2
"""The steepness of a cap's weight: 1 at the cap, and 7 at one deviation beyond, over the objective's."""
# A short memory of the gradient's size lets the steps recover after a steep stretch.
SURROGATE_ADAM = optax.scale_by_adam(b1=0.7, b2=0.9, eps=1e-12)
_CAP_WIDTH = 0.005
_NO_CAP = 1e30


def usual_hard_steps(num_floats: int, goal: Goal) -> int:
    steps = min(10 + 50 * math.sqrt(num_floats), 600)
    return round(steps * (1 if set(goal.metrics).isdisjoint(perturbing.WORST_BINS) else _STEPS_FOR_THE_WORST))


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
        self._readings = perturbing.NO_HISTORY
        self._loads: list[SteadyTrials] = []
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
    """The pairs' differences at unit length, so that one steep step does not inflate Adam's second moment."""
    return gaps / (np.linalg.norm(gaps) or 1)


def _nearest_cap(goal: Goal, readings: MetricHistory) -> tuple[float, np.ndarray]:
    """The largest excess over a cap, in deviations of a step's candidates; and that metric's unit gaps."""
    recent = readings.recent
    capped = [
        ((mean - cap) / max(values.std(), 1e-12), values)
        for name, caps in goal.caps.items()
        for mean, cap, values in zip(recent[name], caps, readings.values[name].T, strict=True)
    ]
    excess, values = max(capped, key=lambda each: each[0])
    return excess, _unit(perturbing.gaps(values))


def usual_surrogate_steps(num_floats: int) -> int:
    return min(50 + 45 * (num_floats - 1), 400)


class SurrogateGradient:
    """The slopes of log(objective), averaged over loads, plus a penalty where a metric exceeds its cap."""

    def __init__(self, evaluator: Evaluator, rng: np.random.Generator) -> None:
        self._rng = rng
        self._evaluator = evaluator
        self._space = evaluator.space
        goal = evaluator.goal
        # With one number to find, the steps average out the noise of a smaller sample.
        samples = surrogate.DEFAULT_SAMPLES // (2 if evaluator.space.start.size == 1 else 1)
        each = [
            surrogate.make_surrogate(evaluator.protocol, s, num_samples=samples) for s in evaluator.scenarios
        ]
        # One design, made for the heaviest load, serves them all, so the loads share one compiled program.
        design = max(each, key=lambda one: one.cell.arrivals_per_pilot).design
        shared = [dataclasses.replace(one, design=design) for one in each]
        self._surrogates = jax.tree.map(lambda *leaves: np.stack(leaves), *shared)
        self._weights = np.tile([goal.weights.get(name, 0.0) for name in surrogate.METRICS], (len(each), 1))
        uncapped = np.full(len(each), _NO_CAP)
        self._lone = next(iter(self._space.starts)) if self._space.start.size == 1 else None
        self._caps = np.stack([goal.caps.get(name, uncapped) for name in surrogate.METRICS], axis=1)

    def __call__(self, values: np.ndarray) -> Slopes:
        """The slopes on a new sample of pilots."""
        sample = int(self._rng.integers(2**32))
        metrics, of_loss = self._evaluate(values, sample, self._weights, self._caps)
        of_excess = np.zeros(values.size)
        if self._evaluator.goal.caps:
            shares = metrics / (self._caps + 1e-9)
            nearest = 1.0 * (shares == shares.max())
            _, of_excess = self._evaluate(values, sample, nearest, np.full_like(self._caps, _NO_CAP))
        scale = self._space.scale
        return Slopes(of_loss * scale, of_excess * scale, (metrics * self._weights).sum(axis=1).mean())

    def flat_parameters(self) -> list[str]:
        """The parameters whose gradient is 0 at the start."""
        space = self._space
        slopes = self(space.start).of_loss
        return [name for name in space.starts if not slopes[space.owners == name].any()]

    def _evaluate(
        self, values: np.ndarray, sample: int, weights: np.ndarray, caps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The metrics, [loads, metrics], and the loss's gradient."""

        def compute() -> np.ndarray:
            protocol = self._evaluator.protocol.replace(**self._space.named(values))
            arguments = (protocol, self._surrogates, weights, caps, np.uint32(sample))
            found = np.append(*self._differentiate(*arguments))
            if not np.isfinite(found).all():
                raise InputError(
                    f"protocol {protocol.name}: its rules or their gradients gave NaN at {protocol!r}"
                )
            return found

        found = self._evaluator.journal.recall([values, sample, weights, caps], compute)
        return found[: caps.size].reshape(caps.shape), found[caps.size :]

    def _differentiate(self, *arguments: object) -> tuple[np.ndarray, np.ndarray]:
        """The metrics and the loss's gradient.

        For one number it uses forward mode, which takes half the time.
        """
        if self._lone:
            try:
                return jax.device_get(compiling.call(_slope, *arguments, name=self._lone))
            except TypeError:  # a rule with a custom_vjp has no forward mode
                self._lone = None
        gradient, metrics = jax.device_get(compiling.call(_gradient, *arguments))
        return metrics, self._space.values_of(gradient)


def _loss(
    protocol: Protocol, surrogates: Surrogate, weights: Array, caps: Array, sample: Array
) -> tuple[Array, Array]:
    """The loss, and the metrics, [loads, metrics]."""
    key = jax.random.wrap_key_data(jnp.stack([sample, sample]), impl="threefry2x32")
    found = jax.lax.map(lambda each: each.metrics(protocol, key), surrogates)
    metrics = jnp.stack([found[name] for name in surrogate.METRICS], axis=1)
    # The surrogate's relative error grows as a chance gets rarer, and so does the penalty's width.
    width = _CAP_WIDTH / jnp.sqrt(jnp.clip(caps, 1e-4, 1))
    excess = jnp.maximum(jnp.log(metrics + 1e-9) - jnp.log(caps + 1e-9), 0) / width
    # Quadratic near the cap and linear beyond, so that a start far outside does not swamp the steps.
    penalty = optax.huber_loss(excess, delta=2.0).sum()
    return jnp.log((weights * metrics).sum() + 1e-12) + penalty, metrics


def _gradient(
    protocol: Protocol, surrogates: Surrogate, weights: Array, caps: Array, sample: Array
) -> tuple[Protocol, Array]:
    return jax.grad(_loss, has_aux=True, allow_int=True)(protocol, surrogates, weights, caps, sample)


def _slope(
    protocol: Protocol, surrogates: Surrogate, weights: Array, caps: Array, sample: Array, *, name: str
) -> tuple[Array, Array]:
    """The metrics, and the loss's derivative in the named parameter, which holds one number."""

    def shifted(shift: Array) -> tuple[Array, Array]:
        moved = copy.copy(protocol)
        vars(moved)[name] = jax.tree.map(lambda leaf: leaf + shift, getattr(protocol, name))
        return _loss(moved, surrogates, weights, caps, sample)

    _, slope, metrics = jax.jvp(shifted, (0.0,), (1.0,), has_aux=True)
    return metrics, slope

"""Projected Adam on the surrogate, in units of each parameter's scale."""

import copy
import dataclasses
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxra.backend import compiling
from jaxra.errors import InputError
from jaxra.rules.protocol import Protocol
from jaxra.tuning import surrogate
from jaxra.tuning.evaluator import Evaluator
from jaxra.tuning.path import OnStep, SearchPath
from jaxra.tuning.space import crowding
from jaxra.tuning.surrogate import Surrogate

_STEP = 0.08
_CAP_WIDTH = 0.005
_SCOUTS = 4
# A short memory of the gradient's size lets the steps recover after a steep stretch.
_ADAM = optax.scale_by_adam(b1=0.7, b2=0.9, eps=1e-12)


def default_steps(size: int) -> int:
    return min(50 + 45 * (size - 1), 400)


class Descent:
    """Minimises log(objective), averaged over loads, plus a penalty where a metric exceeds its cap."""

    def __init__(self, evaluator: Evaluator) -> None:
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
        uncapped = np.full(len(each), 1e30)
        self._lone = next(iter(self._space.starts)) if self._space.start.size == 1 else None
        self._caps = np.stack([goal.caps.get(name, uncapped) for name in surrogate.METRICS], axis=1)

    def slopes(self, values: np.ndarray, sample: int) -> np.ndarray:
        """Of the loss, on the numbered sample of pilots."""
        return self._evaluate(values, sample, self._weights, self._caps)[1]

    def run(self, steps: int, rng: np.random.Generator, on_step: OnStep) -> tuple[SearchPath, np.ndarray]:
        """The path, and the direction in which the metric nearest its cap falls fastest at the end."""
        samples = rng.integers(2**32, size=steps).tolist()
        start = self._space.start
        paths = [self._scout(samples[: steps // 8 + 1], rng)] if start.size > 1 else []
        paths.append(self._descend(paths[0].values[-1] if paths else start, samples, on_step))
        path = SearchPath.joined(paths)
        safer = np.zeros(start.size)
        if self._evaluator.goal.caps:
            shares = self._evaluate(path.values[-1], samples[-1], self._weights, self._caps)[0] / (
                self._caps + 1e-9
            )
            nearest = 1.0 * (shares == shares.max())
            uncapped = np.full_like(self._caps, 1e30)
            for sample in samples[:8]:
                safer -= self._evaluate(path.values[-1], sample, nearest, uncapped)[1] * self._space.scale
        return path, safer

    def _evaluate(
        self, values: np.ndarray, sample: int, weights: np.ndarray, caps: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The metrics, [loads, metrics], and the loss's gradient."""

        def compute() -> np.ndarray:
            protocol = self._space.protocol_at(values, self._evaluator.protocol)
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
        """For one number, forward mode compiles and runs in about half the time."""
        if self._lone:
            try:
                return jax.device_get(compiling.call(_slope, *arguments, name=self._lone))
            except TypeError:  # a rule with a custom_vjp has no forward mode
                self._lone = None
        gradient, metrics = jax.device_get(compiling.call(_gradient, *arguments))
        return metrics, self._space.values_of(gradient)

    def _descend(
        self, start: np.ndarray, samples: Sequence[int], on_step: OnStep, pace: float = 1.0
    ) -> SearchPath:
        """One step for each sample. The step shrinks to nothing, which averages the samples' noise away."""
        space = self._space
        state = _ADAM.init(np.zeros(len(start), np.float32))
        values = start
        visited = []
        objectives = []
        for index, sample in enumerate(samples):
            metrics, slopes = self._evaluate(values, sample, self._weights, self._caps)
            visited.append(values)
            objectives.append((metrics * self._weights).sum(axis=1).mean())
            direction, state = compiling.call(_ADAM.update, slopes * space.scale, state)
            step = _STEP * pace * (1 + math.cos(math.pi * index / len(samples))) / 2
            values = space.inside(values - step * np.asarray(direction) * space.scale / crowding(start.size))
            on_step(objectives[-1])
        return SearchPath(np.array(visited), np.array(objectives))

    def _scout(self, samples: list[int], rng: np.random.Generator) -> SearchPath:
        """The best of a few short descents, from the start and from random points within a scale of it.

        With several parameters there are local optima: the lottery has one in which noise does the drawing.
        """
        space = self._space
        start = self._space.start
        reach = space.scale / crowding(start.size)
        others = rng.uniform(space.inside(start - reach), space.inside(start + reach), (_SCOUTS, start.size))

        def rank(path: SearchPath) -> tuple[float, float]:
            metrics = self._evaluate(path.values[-1], samples[0], self._weights, self._caps)[0]
            excess, objective = self._evaluator.goal.rank(
                dict(zip(surrogate.METRICS, metrics.T, strict=True))
            )
            return max(excess - 0.015, 0), objective

        return min((self._descend(each, samples, lambda _: None, 1.5) for each in (start, *others)), key=rank)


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

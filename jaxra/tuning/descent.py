"""Projected Adam on the surrogate, in units of each parameter's scale."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxra.backend import compiling
from jaxra.errors import InputError
from jaxra.model.rules import Protocol
from jaxra.parameters import check_names, check_number, specs
from jaxra.tuning.objectives import OBJECTIVES
from jaxra.tuning.surrogate import Surrogate

_STEP = 0.08
_CAP_WIDTH = 0.004
# A short memory of the gradient's size lets the steps recover after a steep stretch.
_ADAM = optax.scale_by_adam(b1=0.7, b2=0.9, eps=1e-12)


class Space(NamedTuple):
    """The parameters being tuned. The arrays are [parameters]."""

    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray
    scale: np.ndarray

    def values_of(self, protocol: Protocol) -> np.ndarray:
        return np.array([getattr(protocol, name) for name in self.names], float)

    def named(self, values: Any) -> dict[str, float]:
        return dict(
            zip(self.names, np.clip(np.asarray(values, float), self.low, self.high).tolist(), strict=True)
        )


def space_of(
    protocol: Protocol, names: Sequence[str] | None, bounds: Mapping[str, tuple[float, float]]
) -> Space:
    """The named parameters, or all that can be tuned, with `bounds` in place of their own ranges."""
    known = specs(protocol)
    tunable = [
        n
        for n, spec in known.items()
        if spec.kind is float and spec.tunable and getattr(protocol, n) is not None
    ]
    names = tuple(dict.fromkeys(tunable if names is None else [names] if isinstance(names, str) else names))
    check_names(names, known, f"protocol {protocol.name}")
    for name in names:
        if name not in tunable:
            raise InputError(f"the parameter {name} of protocol {protocol.name} cannot be tuned")
    if not names:
        raise InputError(f"protocol {protocol.name} has no parameter that can be tuned")
    check_names(bounds, names, "bounds: this tuning")
    rows = []
    for name in names:
        spec, start = known[name], getattr(protocol, name)
        low, high = spec.low, spec.high
        if name in bounds:
            if np.shape(bounds[name]) != (2,):
                raise InputError(f"the bounds of {name} must be a low and a high value, got {bounds[name]!r}")
            low, high = (check_number(f"a bound of {name}", end, low, high) for end in bounds[name])
            if not low <= start <= high or low == high:
                raise InputError(f"the bounds of {name}, {low:g} to {high:g}, must hold its start, {start:g}")
        elif spec.search is not None:
            low, high = max(min(spec.search[0], start), low), min(max(spec.search[1], start), high)
        rows.append((low, high, min(spec.scale or 2 * (abs(start) or 5), high - low)))
    return Space(names, *np.array(rows, float).T)


class Path(NamedTuple):
    """The optimiser's steps."""

    values: np.ndarray
    """[steps, parameters]."""
    objective: np.ndarray
    """On the surrogate, [steps]."""


class Problem:
    """Minimise log(objective), averaged over loads, plus a penalty where failure exceeds a cap."""

    def __init__(
        self, protocol: Protocol, surrogates: Sequence[Surrogate], weights: Mapping[str, float], space: Space
    ) -> None:
        self.protocol, self.space = protocol, space
        self._surrogates = jax.tree.map(lambda *leaves: jnp.stack(leaves), *surrogates)
        self._weights = {metric: weights.get(metric, 0.0) for metric in OBJECTIVES.values()}

    def evaluate(self, values: np.ndarray, sample: int, cap: float = 2.0) -> tuple[float, float, np.ndarray]:
        """The objective, the highest failure and the loss's gradient, on the numbered sample of pilots."""
        protocol = self.protocol.replace(**self.space.named(values))
        arguments = (protocol, self._surrogates, self._weights, cap, np.uint32(sample))
        gradient, (objective, failure) = jax.device_get(compiling.call(_gradient, *arguments))
        slopes = self.space.values_of(gradient)
        if not np.isfinite([objective, *slopes]).all():
            raise InputError(
                f"protocol {protocol.name}: its rules or their gradients gave NaN at {protocol!r}"
            )
        return float(objective), float(failure), slopes

    def descend(
        self,
        start: np.ndarray,
        samples: Sequence[int],
        on_step: Callable[[], object],
        *,
        cap: float = 2.0,
        pace: float = 1.0,
    ) -> Path:
        """One step for each sample. The step shrinks to nothing, which averages the samples' noise away."""
        space, num_steps = self.space, len(samples)
        state = _ADAM.init(np.zeros(len(start), np.float32))
        values, visited, objectives = start, [], []
        for index, sample in enumerate(samples):
            objective, _, slopes = self.evaluate(values, sample, cap)
            visited.append(values)
            objectives.append(objective)
            direction, state = compiling.call(_ADAM.update, slopes * space.scale, state)
            step = _STEP * pace * (1 + np.cos(np.pi * index / num_steps)) / 2
            values = np.clip(values - step * np.asarray(direction) * space.scale, space.low, space.high)
            on_step()
        return Path(np.array(visited), np.array(objectives))


def _gradient(
    protocol: Protocol, surrogates: Surrogate, weights: dict[str, Array], cap: Array, sample: Array
) -> tuple[Protocol, tuple[Array, Array]]:
    def loss(protocol: Protocol) -> tuple[Array, tuple[Array, Array]]:
        key = jax.random.wrap_key_data(jnp.stack([sample, sample]), impl="threefry2x32")
        states = jax.lax.map(lambda surrogate: surrogate(protocol, key), surrogates)
        objective = jnp.mean(sum(weight * getattr(states, metric) for metric, weight in weights.items()))
        excess = jnp.maximum(states.failure_probability - cap, 0) / _CAP_WIDTH
        # Quadratic near the cap and linear beyond, so that a start far outside does not swamp the steps.
        penalty = optax.huber_loss(excess, delta=2.0).sum()
        return jnp.log(objective + 1e-12) + penalty, (objective, states.failure_probability.max())

    return jax.grad(loss, has_aux=True)(protocol)

"""One cell as pure functions of a key or a state, and the spaces of its actions and observations."""

import math
from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from gymnasium.spaces import Box
from jax import Array, lax

from jaxra.engine.checks import check_arguments
from jaxra.errors import InputError
from jaxra.model.scenario import Scenario
from jaxra.parameters import Spec, check_names, check_number, specs
from jaxra.protocols import Baseline
from jaxra.rules.protocol import Protocol
from jaxra.run import adjusting, sizing, stepping
from jaxra.run.demand import Demand

_BURST = {"num_ues": 1000, "burst_blocks": 100, "num_pilots": 15, "retry_probability": 1, "bar_retries": True}
_LEAST_CENTRED_FACTOR = 0.01
_USUAL_STEPS = 1000
_LOADS_TO_CLEAR = 10
"""By default an episode may last this many times its load and a UE's stay."""


Values = TypeVar("Values", Array, np.ndarray)


class Transition(NamedTuple, Generic[Values]):
    """It holds JAX's arrays inside the compiled step, and NumPy's once it is on the host."""

    observation: Values
    reward: Values
    terminated: Values
    truncated: Values
    info: dict[str, Values]


class Task:
    """See RandomAccessEnv for the arguments. Making one starts nothing in JAX, so a fork may follow."""

    def __init__(
        self,
        protocol: Protocol | None = None,
        scenario: Scenario | None = None,
        *,
        controls: Mapping[str, tuple[float, float]] | None = None,
        blocks_per_step: int = 1,
        max_steps: int | None = None,
        delay_cost: float = 0.01,
        capacity: int | None = None,
        centred: bool = False,
    ) -> None:
        self._protocol = protocol or Baseline()
        self._centred = Spec(kind=bool).check("centred", centred)
        scenario = check_arguments(self._protocol, scenario or Scenario().replace(**_BURST))
        usual = {"barring_factor": (_LEAST_CENTRED_FACTOR if self._centred else 0.0, 1.0)}
        self._controls = _checked_controls(controls or usual, self._protocol)
        self._of_scenario = [name for name in self._controls if name not in specs(self._protocol)]
        self.scenario = _with_controls_on(
            scenario, self._protocol, {n: self._controls[n] for n in self._of_scenario}
        )
        self._capacity = self._usual_capacity() if capacity is None else capacity
        self._blocks = check_number("blocks_per_step", blocks_per_step, 1, 10**6, whole=True)
        steps = self._steps_to_clear() if max_steps is None else max_steps
        self.max_steps = check_number("max_steps", steps, 1, (2**31 - 1) // self._blocks, whole=True)
        self._delay_cost = check_number("delay_cost", delay_cost, 0)
        self.actions = Box(-1 if self._centred else 0, 1, (len(self._controls),), np.float32)
        self.observations = Box(0, 1, (3 + len(self._controls),), np.float32)

    def shares_of(self, actions: object, shape: tuple[int, ...]) -> np.ndarray:
        """Each action as a point from 0 to 1 in its control's range."""
        values = np.asarray(actions, np.float32)
        shares = np.clip((values + 1) / 2, 0, 1) if self._centred else values
        if values.size != math.prod(shape) or not all(0 <= share <= 1 for share in shares.ravel().tolist()):
            allowed = "no NaN" if self._centred else "values from 0 to 1 (CentredRandomAccess-v0 takes any)"
            raise InputError(f"the action must have the shape {shape}, with {allowed}, got {values}")
        return shares.reshape(shape)

    def start(self, key: Array) -> tuple[stepping.State, Array]:
        state = stepping.start(
            key, self._protocol, self.scenario, num_cells=None, capacity=self._capacity, reads_energy=False
        )
        return state, jnp.zeros(self.observations.shape, jnp.float32).at[0].set(1)

    def advance(self, state: stepping.State, shares: Array) -> tuple[stepping.State, Transition[Array]]:
        """One step. Only the moving parts of the state that it returns may be kept."""
        values = {name: self._value(name, share) for name, share in zip(self._controls, shares, strict=True)}
        own = {name: value for name, value in values.items() if name not in self._of_scenario}
        protocol = state.protocol.replace(**own) if own else None
        controlled = adjusting.adjusted(
            state, self.scenario, {name: values[name] for name in self._of_scenario}
        )
        after, steps = lax.scan(
            lambda s, _: stepping.step(s, protocol=protocol), controlled, length=self._blocks
        )

        pilots = self.scenario.num_pilots
        cells = self.scenario.network.cells_per_trial
        seen = jnp.stack(
            [counts.mean() / pilots for counts in (steps.idle, steps.collided, steps.admissions)]
        )
        info = {name: getattr(steps, name).sum() for name in ("arrivals", "admissions", "failures")}
        return after, Transition(
            observation=jnp.append(jnp.minimum(seen, 1), shares).astype(jnp.float32),
            reward=(info["admissions"] - info["failures"] - self._delay_cost * steps.backlog.sum())
            / (cells * pilots),
            terminated=steps.done[-1].all(),
            truncated=after.block >= self.max_steps * self._blocks,
            info=info | {"backlog": steps.backlog[-1].sum()},
        )

    def _value(self, name: str, share: Array) -> Array:
        """A centred action moves a positive control by ratios, as a good barring factor spans decades."""
        low, high = self._controls[name]
        if self._centred and min(low, high) > 0:
            return low * (high / low) ** share
        return low + (high - low) * share

    def _usual_capacity(self) -> int | None:
        """Room for the fullest cell that the controls' ends give, barring aside, which has no bound."""
        if self.scenario.persistent:
            return None
        fullest = self.scenario
        for name in (name for name in self._of_scenario if name != "barring_factor"):
            ends = [fullest.replace(**{name: end}) for end in self._controls[name] if end]
            fullest = max([fullest, *ends], key=sizing.usual_capacity)
        return min(sizing.usual_capacity(fullest), sizing.MOST_STEP_SLOTS // fullest.network.cells_per_trial)

    def _steps_to_clear(self) -> int:
        demand = Demand.of(self.scenario)
        if demand.load_blocks is None:
            return _USUAL_STEPS
        blocks = _LOADS_TO_CLEAR * max(demand.load_blocks, demand.usual_stay)
        return max(_USUAL_STEPS, math.ceil(min(blocks, 2**30) / self._blocks))


def _checked_controls(
    controls: Mapping[str, tuple[float, float]], protocol: Protocol
) -> dict[str, tuple[float, float]]:
    known = {name: specs(Scenario)[name] for name in adjusting.ADJUSTABLE if name not in specs(protocol)}
    known |= {name: spec for name, spec in specs(protocol).items() if spec.kind is float}
    if fixed := [name for name in controls if name in specs(Scenario) and name not in known]:
        raise InputError(f"controls: {fixed[0]} cannot change between blocks; {', '.join(known)} can")
    check_names(controls, known, "controls: this environment")
    checked = {}
    for name, ends in controls.items():
        if np.shape(ends) != (2,):
            raise InputError(f"controls: {name} needs a low and a high value, got {ends!r}")
        low, high = (check_number(name, end, known[name].low, known[name].high) for end in ends)
        checked[name] = low, high
    return checked


def _with_controls_on(
    scenario: Scenario, protocol: Protocol, ranges: Mapping[str, tuple[float, float]]
) -> Scenario:
    """With each control at the top of its range, which turns its feature on and sizes the buffers for it."""
    changes = {name: max(ends) for name, ends in ranges.items() if name != "barring_factor"}
    if changes.keys() & {"retry_probability", "backoff_ms"}:  # it takes the place of another kind of wait
        changes = {"backoff_window": None, "backoff_ms": None} | changes  # type: ignore[assignment]
    scenario = scenario.replace(**changes)
    barred = scenario.replace(barring_factor=0.5) if "barring_factor" in ranges else scenario
    owners_reasons = (
        barred.network.idle_settings(protocol),
        barred.access.idle_settings(),
        barred.traffic.idle_settings(),
    )
    for names, reason in (each for reasons in owners_reasons for each in reasons):
        if idle := ranges.keys() & set(names):
            raise InputError(f"controls: {min(idle)} has no effect {reason}")
    return scenario

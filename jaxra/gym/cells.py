"""The cells behind an environment: one as pure functions, and many that run here or in a fresh process."""

import math
import multiprocessing
import multiprocessing.connection
import os
import pickle
import subprocess
import sys
import typing
from collections.abc import Mapping
from typing import Generic, NamedTuple, TypeVar

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from gymnasium.spaces import Box
from jax import Array, lax

from jaxra.backend import compiling, loops
from jaxra.engine.checks import checked_setting
from jaxra.errors import InputError
from jaxra.model.scenario import Scenario, Setting
from jaxra.parameters import Spec, check_names, check_number, specs
from jaxra.protocols import Baseline
from jaxra.rules.protocol import Protocol
from jaxra.run import sizing, stepping
from jaxra.run.demand import Demand
from jaxra.run.stepping import State, moving_parts, with_moving_parts

_BURST = {"num_ues": 1000, "burst_blocks": 100, "num_pilots": 15, "retry_probability": 1, "bar_retries": True}
_LEAST_CENTRED_FACTOR = 0.01
_USUAL_STEPS = 1000
_LOADS_TO_CLEAR = 10
"""By default an episode may last this many times its load and a UE's stay."""
Values = TypeVar("Values", Array, np.ndarray)
_IMPORTING_PROCESS = os.getpid()
_WHOLE = ("valid", "terminated", "truncated", "arrivals", "admissions", "failures", "backlog")
_SERVE = "import sys; sys.path[:] = sys.argv[2:]; from jaxra.gym.cells import serve; serve(int(sys.argv[1]))"
_Parts = tuple[list[Array], list[Array]]
"""The arrays of a state that a step leaves alone, and those that it changes."""


class Transition(NamedTuple, Generic[Values]):
    """The outcome of a step. Its arrays are JAX's inside the compiled step, and NumPy's on the host."""

    observation: Values
    reward: Values
    terminated: Values
    truncated: Values
    info: dict[str, Values]


class Task:
    """One cell of RandomAccessEnv, as pure functions. Making it starts no JAX, so a fork may follow."""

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
        self._protocol, scenario = checked_setting(self._protocol, scenario or Scenario().replace(**_BURST))
        usual = {"barring_factor": (_LEAST_CENTRED_FACTOR if self._centred else 0.0, 1.0)}
        self._controls = _checked_controls(controls or usual, self._protocol)
        self._of_scenario = Setting(self._protocol, scenario).of_scenario(self._controls)
        self.scenario = _with_controls_on(scenario, self._protocol, self._of_scenario)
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
        controlled = stepping.adjusted(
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
        fullest = Setting(self._protocol, fullest).with_attempts(max)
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
    known = {name: specs(Scenario)[name] for name in stepping.ADJUSTABLE if name not in specs(protocol)}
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
    """The scenario with each control at its top, which turns its feature on and sizes the buffers for it."""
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


class CellHost(typing.Protocol):
    """The process in which an environment's cells run. Every array has one row for each cell."""

    def restart(self, seeds: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Empty the chosen cells, and return their first observations. The first call must choose all."""

    def advance(self, shares: np.ndarray, resting: np.ndarray) -> Transition[np.ndarray]:
        """One step. What happens in the resting cells is void, as they are about to restart."""

    def close(self) -> None: ...


def cells_for(task: Task) -> CellHost:
    """A host for the task. In a forked process, such as an async worker of Gymnasium, JAX would deadlock."""
    return _LocalHost(task) if os.getpid() == _IMPORTING_PROCESS else _RemoteHost(task)


class _LocalHost:
    """Cells in this process. A call costs by the array, so a step returns what moves, and one result."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._compile()
        self._state: State | None = None
        """A state that is kept only for its structure, as its arrays are given away."""
        self._fixed: list[Array] = []
        self._moving: list[Array] = []

    def __getstate__(self) -> dict[str, object]:
        """The contents of a copy. A step gives its arrays away, so the copy needs its own."""
        structure = self._state and jax.tree.map(lambda _: 0, self._state)
        return {"_task": self._task, "_state": structure, "_fixed": self._fixed, "_moving": self._moving}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self._fixed, self._moving = jax.tree.map(jnp.copy, (self._fixed, self._moving))
        self._compile()

    def _compile(self) -> None:
        task = self._task
        self._start = jax.jit(jax.vmap(lambda seed: task.start(jax.random.key(seed))))
        self._restart_one = compiling.jit_for_loops(self._with_one_restarted, donated=0)
        self._advance = compiling.jit_for_loops(self._advance_all, donated=1)

    def restart(self, seeds: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        seeds = seeds.astype(np.int32)
        if chosen.all():
            self._state, observation = self._start(seeds)
            self._fixed, self._moving = _parts(self._state)
            return np.array(observation)
        observations = np.zeros((chosen.size, *self._task.observations.shape), np.float32)
        for index in np.flatnonzero(chosen):
            parts, observations[index] = self._restart_one((self._fixed, self._moving), seeds[index], index)
            self._fixed, self._moving = parts
        return observations

    def advance(self, shares: np.ndarray, resting: np.ndarray) -> Transition[np.ndarray]:
        self._moving, packed = self._advance(self._fixed, self._moving, shares)
        words = np.array(packed)
        floats = words[:, len(_WHOLE) :].view(np.float32)
        whole = dict(zip(_WHOLE, words.T, strict=False))
        if not (whole.pop("valid") | resting).all():
            raise InputError(
                "more UEs wait than `capacity` holds, or a rule gave NaN; raise capacity or set deadline_ms"
            )
        return Transition(
            observation=floats[:, 1:],
            reward=floats[:, 0],
            terminated=whole.pop("terminated") > 0,
            truncated=whole.pop("truncated") > 0,
            info=whole,
        )

    def close(self) -> None:
        self._state = None
        self._fixed = self._moving = []

    def _advance_all(
        self, fixed: list[Array], moving: list[Array], shares: Array
    ) -> tuple[list[Array], Array]:
        def advance(state: State, shares: Array) -> tuple[list[Array], Array]:
            state, found = self._task.advance(state, shares)
            whole = found.info | {
                "valid": state.valid,
                "terminated": found.terminated,
                "truncated": found.truncated,
            }
            floats = jnp.append(found.reward, found.observation).astype(jnp.float32)
            words = jnp.stack([whole[name].astype(jnp.int32) for name in _WHOLE])
            return jax.tree.leaves(moving_parts(state)), jnp.append(words, floats.view(jnp.int32))

        return loops.map_members(advance, self._joined(fixed, moving), shares)

    def _with_one_restarted(self, parts: _Parts, seed: Array, index: Array) -> tuple[_Parts, Array]:
        """Episodes end one by one, so the other cells stay where they are."""
        state, observation = self._task.start(jax.random.key(seed))
        return jax.tree.map(lambda old, new: old.at[index].set(new), parts, _parts(state)), observation

    def _joined(self, fixed: list[Array], moving: list[Array]) -> State:
        assert self._state is not None
        state = jax.tree.unflatten(jax.tree.structure(_without_moving_parts(self._state)), fixed)
        parts = jax.tree.unflatten(jax.tree.structure(moving_parts(self._state)), moving)
        return with_moving_parts(state, parts)


def _without_moving_parts(state: State) -> State:
    return with_moving_parts(state, dict.fromkeys(moving_parts(state)))


def _parts(state: State) -> _Parts:
    return jax.tree.leaves(_without_moving_parts(state)), jax.tree.leaves(moving_parts(state))


class _RemoteHost:
    """Cells in a plain subprocess, since `multiprocessing` allows a daemon worker no children."""

    def __init__(self, task: Task) -> None:
        self._link, far_end = multiprocessing.Pipe()
        with far_end:
            command = [sys.executable, "-c", _SERVE, str(far_end.fileno()), *sys.path]
            self._process = subprocess.Popen(command, pass_fds=[far_end.fileno()])
        self._link.send_bytes(cloudpickle.dumps(task))

    def restart(self, seeds: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return typing.cast(np.ndarray, self._ask("restart", seeds, chosen))

    def advance(self, shares: np.ndarray, resting: np.ndarray) -> Transition[np.ndarray]:
        return typing.cast(Transition, self._ask("advance", shares, resting))

    def close(self) -> None:
        self._link.close()
        self._process.wait()

    def _ask(self, method: str, *arguments: np.ndarray) -> object:
        self._link.send((method, arguments))
        if isinstance(answer := pickle.loads(self._link.recv_bytes()), Exception):
            raise answer
        return answer


def serve(descriptor: int) -> None:
    """The far end of _RemoteHost. It ends when its link closes."""
    link = multiprocessing.connection.Connection(descriptor)
    cells = _LocalHost(pickle.loads(link.recv_bytes()))
    while True:
        try:
            method, arguments = link.recv()
        except EOFError:
            return
        try:
            answer = getattr(cells, method)(*arguments)
        except Exception as error:  # the asking process raises it
            answer = error
        link.send_bytes(cloudpickle.dumps(answer))

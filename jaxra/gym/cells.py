"""The running cells behind an environment, in this process or in a fresh one."""

import multiprocessing
import multiprocessing.connection
import os
import pickle
import subprocess
import sys
import typing

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.backend import compiling, loops
from jaxra.errors import InputError
from jaxra.gym.task import Task, Transition
from jaxra.run.stepping import State, moving_parts, with_moving_parts

_IMPORTING_PROCESS = os.getpid()
_WHOLE = ("valid", "terminated", "truncated", "arrivals", "admissions", "failures", "backlog")
_SERVE = "import sys; sys.path[:] = sys.argv[2:]; from jaxra.gym.cells import serve; serve(int(sys.argv[1]))"
_Parts = tuple[list[Array], list[Array]]
"""The arrays of a state that a step leaves alone, and those that it changes."""


class CellHost(typing.Protocol):
    """Every array has one row for each cell."""

    def restart(self, seeds: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """Empty the chosen cells, and return their first observations. The first call must choose all."""

    def advance(self, shares: np.ndarray, resting: np.ndarray) -> Transition[np.ndarray]:
        """One step. What happens in the resting cells is void, as they are about to restart."""

    def close(self) -> None: ...


def cells_for(task: Task) -> CellHost:
    """JAX deadlocks in a process that was forked after it had run, as Gymnasium's async workers are."""
    return _LocalHost(task) if os.getpid() == _IMPORTING_PROCESS else _RemoteHost(task)


class _LocalHost:
    """A call from Python costs by the array, so a step returns only what moves, and its results as one."""

    def __init__(self, task: Task) -> None:
        self._task = task
        self._compile()
        self._state: State | None = None
        """Only for its structure, as its arrays are given away."""
        self._fixed: list[Array] = []
        self._moving: list[Array] = []

    def __getstate__(self) -> dict[str, object]:
        """For a copy. A step gives its arrays away, so the copy needs its own."""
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
    """A worker is a daemon, which `multiprocessing` allows no children, so this starts a plain process."""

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

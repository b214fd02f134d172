"""The two environments, one cell and a vector of cells, and their picture."""

import os
from collections.abc import Sequence
from typing import Any, ClassVar

import gymnasium
import jax
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector.utils import batch_space
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from jaxra.errors import InputError
from jaxra.gym.cells import CellHost, Task, Transition, cells_for
from jaxra.model.scenario import Scenario
from jaxra.parameters import Spec, check_number
from jaxra.rules.protocol import Protocol

_COLOURS = {"Idle": "#999999", "One UE": "#009E73", "Collided": "#D55E00"}
_METADATA = {"render_modes": ["rgb_array"], "render_fps": 20}
_VECTOR_METADATA = _METADATA | {"autoreset_mode": gymnasium.vector.AutoresetMode.NEXT_STEP}
_RENDER_MODE = Spec(kind=str, choices=("rgb_array",), optional=True)


def picture(backlogs: Sequence[int], *, idle: float, collided: float) -> np.ndarray:
    """RGB bytes, [240, 640, 3]. `idle` and `collided` are shares of the pilots."""
    figure = Figure(figsize=(6.4, 2.4), dpi=100, layout="constrained")
    over_time, pilots = figure.subplots(1, 2, width_ratios=(3, 2))
    over_time.plot(backlogs, color="#0072B2")
    over_time.set(
        xlabel="Step",
        ylabel="Backlog (UEs)",
        xlim=(0, max(len(backlogs), 10)),
        ylim=(0, 1.1 * max(backlogs) + 1),
    )
    pilots.bar(list(_COLOURS), [idle, 1 - idle - collided, collided], color=list(_COLOURS.values()))
    pilots.set(ylabel="Share of the pilots", ylim=(0, 1))
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.asarray(canvas.buffer_rgba())[..., :3].copy()


class _Episodes:
    """What both environments keep on the host, with one row for each cell."""

    def __init__(self, task: Task, count: int, *, rendered: bool) -> None:
        self.task = task
        self.observations = np.zeros((count, *task.observations.shape), np.float32)
        self._backlogs: list[list[int]] | None = [[0] for _ in range(count)] if rendered else None
        self._cells: CellHost | None = None
        self._process = os.getpid()

    @property
    def have_begun(self) -> bool:
        return self._cells is not None and self._process == os.getpid()

    def restart(self, generators: Sequence[np.random.Generator], chosen: np.ndarray) -> None:
        if self._cells is None or not self.have_begun:
            self._cells = cells_for(self.task)
            self._process = os.getpid()
        seeds = [each.integers(2**31) if pick else 0 for each, pick in zip(generators, chosen, strict=True)]
        self.observations[chosen] = self._cells.restart(np.array(seeds), chosen)[chosen]
        for index in np.flatnonzero(chosen) if self._backlogs else ():
            self._backlogs[index] = [0]  # type: ignore[index]

    def advance(self, actions: object, resting: np.ndarray, shape: tuple[int, ...]) -> Transition[np.ndarray]:
        if self._cells is None or not self.have_begun:
            raise gymnasium.error.ResetNeeded("call reset before step")
        transition = self._cells.advance(
            self.task.shares_of(actions, shape).reshape(len(resting), -1), resting
        )
        self.observations[:] = transition.observation
        for backlogs, backlog in zip(self._backlogs or (), transition.info["backlog"], strict=False):
            backlogs.append(int(backlog))
        return transition

    def pictures(self) -> tuple[np.ndarray, ...] | None:
        if self._backlogs is None:
            return None
        return tuple(
            picture(backlogs, idle=seen[0], collided=seen[1])
            for backlogs, seen in zip(self._backlogs, self.observations, strict=True)
        )

    def close(self) -> None:
        if self._cells is not None and self.have_begun:
            self._cells.close()
        self._cells = None


class RandomAccessEnv(gymnasium.Env):
    """One cell. By default 1000 UEs arrive over 100 blocks on 15 pilots, and every attempt faces barring.

    An action sets each control to a point from 0 to 1 in its range. An observation is the idle, the collided
    and the admitting share of the pilots, and then the last action's points. The reward is
    (admissions − failures − delay_cost · backlog) / τp, summed over the step's blocks. With
    `neighbours=cells` an action holds in all the cells, and these are means over them; `info` holds sums.

    Args:
        protocol: by default `Baseline()`.
        scenario: a burst, a profile or a trace ends the episode once it has cleared.

    Other Parameters:
        controls (Mapping): floats of the protocol or of the scenario, each with its range. The default is
            the barring factor.
        centred (bool): actions run from −1 to 1 and are clipped to that, and a range above 0 is covered on
            a logarithmic scale. The default range of the barring factor is then 0.01 to 1.
        blocks_per_step (int): blocks for which an action holds.
        max_steps (int): after which an episode is truncated. The default is 1000, or enough for ten times
            a load that ends.
        delay_cost (float): of one UE that waits for one block.
        capacity (int): as for `jaxra.init`.
        render_mode (str): "rgb_array", for a picture of the backlog and the pilots.
    """

    metadata: ClassVar[dict[str, Any]] = _METADATA  # type: ignore[misc]

    def __init__(
        self, protocol: Protocol | None = None, scenario: Scenario | None = None, **options: Any
    ) -> None:
        self.render_mode = _RENDER_MODE.check("render_mode", options.pop("render_mode", None))
        task = Task(protocol, scenario, **options)
        self._episodes = _Episodes(task, 1, rendered=self.render_mode is not None)
        self.action_space = task.actions
        self.observation_space = task.observations

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self._episodes.restart([self.np_random], chosen=np.ones(1, bool))
        return self._episodes.observations[0].copy(), {}

    def step(self, action: object) -> tuple[np.ndarray, float, bool, bool, dict]:
        found = self._episodes.advance(action, np.zeros(1, bool), self._episodes.task.actions.shape)
        info = {name: int(counts[0]) for name, counts in found.info.items()}
        observation = self._episodes.observations[0].copy()
        return observation, float(found.reward[0]), bool(found.terminated[0]), bool(found.truncated[0]), info

    def render(self) -> Any:
        pictures = self._episodes.pictures()
        return None if pictures is None else pictures[0]

    def close(self) -> None:
        self._episodes.close()


class RandomAccessVectorEnv(gymnasium.vector.VectorEnv):
    """`num_envs` of RandomAccessEnv in one compiled program. One that has ended resets in its next step.

    It takes the same options, and `max_episode_steps`. Its seeds and `reset_mask` work as in SyncVectorEnv.
    """

    metadata: ClassVar[dict[str, Any]] = _VECTOR_METADATA  # type: ignore[misc]

    def __init__(
        self,
        num_envs: int,
        protocol: Protocol | None = None,
        scenario: Scenario | None = None,
        **options: Any,
    ) -> None:
        self.num_envs = check_number("num_envs", num_envs, 1, whole=True)
        self.render_mode = _RENDER_MODE.check("render_mode", options.pop("render_mode", None))
        limit = options.pop("max_episode_steps", None)
        task = Task(protocol, scenario, **options)
        if limit not in (None, -1):  # as a TimeLimit around each cell would
            task.max_steps = min(task.max_steps, check_number("max_episode_steps", limit, 1, whole=True))
        self._episodes = _Episodes(task, self.num_envs, rendered=self.render_mode is not None)
        self._generators = [seeding.np_random()[0] for _ in range(self.num_envs)]
        self._ended = np.zeros(self.num_envs, bool)
        self.single_action_space = task.actions
        self.single_observation_space = task.observations
        self.action_space = batch_space(task.actions, self.num_envs)
        self.observation_space = batch_space(task.observations, self.num_envs)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: dict | None = None
    ) -> tuple[np.ndarray, dict]:
        chosen = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        if chosen.shape != (self.num_envs,) or chosen.dtype != bool:
            raise InputError(f"reset_mask must be {self.num_envs} truth values, got {chosen!r}")
        if not (chosen.all() or self._episodes.have_begun):
            raise gymnasium.error.ResetNeeded("reset every environment before you use reset_mask")
        if isinstance(seed, int | np.integer):
            super().reset(seed=int(seed))
            seed = range(seed, seed + self.num_envs)
        if seed is not None and len(seed) != self.num_envs:
            raise InputError(f"seed must be one number or {self.num_envs}, got {len(seed)}")
        for index in np.flatnonzero(chosen).tolist():
            if seed is not None and (own := seed[index]) is not None:
                self._generators[index] = seeding.np_random(int(own))[0]
        self._episodes.restart(self._generators, chosen)
        self._ended = self._ended & ~chosen
        return self._episodes.observations.copy(), {}

    def step(self, actions: object) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict]:
        restarts = self._ended
        found = self._episodes.advance(actions, restarts, (self.num_envs, *self._episodes.task.actions.shape))
        if restarts.any():
            self._episodes.restart(self._generators, restarts)
            found = jax.tree.map(lambda values: (values.T * ~restarts).T, found)
        _, reward, terminated, truncated, info = found
        self._ended = terminated | truncated
        info |= {f"_{name}": ~restarts for name in info}
        return self._episodes.observations.copy(), reward, terminated, truncated, info

    def render(self) -> Any:
        return self._episodes.pictures()

    def close_extras(self, **_: object) -> None:
        self._episodes.close()

"""The hard simulator's gradient, from mirrored perturbations of cells that stay settled.

For each of a few pairs, every number moves by ±σ at random, and the two mirror images run on from the same
cells with the same random numbers. Then ∂J / ∂θ_i ≈ the mean over the pairs of (J₊ − J₋) / (θ₊_i − θ₋_i),
which is Spall's simultaneous perturbation.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxra.declarations import GROUPS, names_in
from jaxra.rules.protocol import Protocol, overrides
from jaxra.run import levelling, settled, sizing
from jaxra.run.job import Job
from jaxra.run.settled import Setting, Settled
from jaxra.scenario import Scenario
from jaxra.tuning import windows
from jaxra.tuning.space import Space, crowding
from jaxra.tuning.windows import BinWeights

NUM_PAIRS = 4
SPREAD = 0.12
"""σ, in units of each parameter's scale."""
_INSIDE = 1e-4
"""Candidates keep this many scales from a bound, where a feature such as barring may be traced no more."""


def obstacle(scenario: Scenario, metrics: Iterable[str]) -> str | None:
    """What keeps short windows from measuring these metrics, if anything does."""
    unknown = (f"the metric {name}" for name in metrics if name not in windows.METRICS)
    return settled.obstacle(scenario) or next(unknown, None)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Perturber:
    """What stays the same over the steps of an estimate: the problem, and how it is probed."""

    protocol: Protocol
    scenarios: Sequence[Scenario]
    space: Space
    metrics: Sequence[str]
    seed: int
    num_pairs: int = NUM_PAIRS
    spread: float = SPREAD
    num_blocks: int | None = None
    """The blocks that a candidate is measured for; None to follow the UEs' stay."""
    warmup_blocks: int | None = None
    """The blocks that it runs before those; None for as many again where that is needed."""

    def plans(self) -> list[sizing.Plan]:
        """The sizes of the cells at each load. Searches that share them share their program."""
        return [
            sizing.for_candidates(settled.job_for(self._setting(self.space.start, each)).plan)
            for each in self.scenarios
        ]

    def empty_cells(self, plans: Sequence[sizing.Plan]) -> list[Settled]:
        """The cells at each load."""
        of_ues = names_in(*(group for group in GROUPS if group.shapes_the_ues))
        return [
            Settled.empty(
                self._setting(self.space.start, scenario),
                seed=self.seed + index,
                plan=plan,
                same_ues=self.space.of_scenario.isdisjoint(of_ues),
            )
            for index, (scenario, plan) in enumerate(zip(self.scenarios, plans, strict=True))
        ]

    def warmed_up(self, loads: Sequence[Settled]) -> list[Settled]:
        return [
            cells.warmed_up(self._setting(self.space.start, scenario))
            for cells, scenario in zip(loads, self.scenarios, strict=True)
        ]

    def pairs(self, values: np.ndarray, step: int) -> np.ndarray:
        """The candidates of a step, [pairs, 2, numbers]."""
        signs = np.random.default_rng([self.seed, step]).choice([-1, 1], (self.num_pairs, 1, values.size))
        reach = self.spread * self.space.scale / crowding(values.size)
        return self._inside(values + np.array([[1], [-1]]) * signs * reach)

    def step(
        self, loads: Sequence[Settled], values: np.ndarray, pairs: np.ndarray
    ) -> tuple[list[Settled], dict[str, np.ndarray]]:
        """The cells after a window under `values`, and the metrics, [1 + 2 × pairs, loads, bins] each."""
        after = []
        found = []
        for cells, scenario in zip(loads, self.scenarios, strict=True):
            here = self._setting(values, scenario)
            others = [[self._setting(each, scenario) for each in pair] for pair in pairs]
            warmup_blocks, num_blocks = self._blocks(cells.job, cells.window(here))
            cells, flows = cells.step(here, others, warmup_blocks=warmup_blocks, num_blocks=num_blocks)
            after.append(cells)
            scenarios = [here.scenario, *(each.scenario for pair in others for each in pair)]
            found.append(windows.metrics(flows, scenarios, self.metrics))
        return after, {name: np.stack([each[name] for each in found], axis=1) for name in self.metrics}

    def blocks_in_a_step(self, plans: Sequence[sizing.Plan]) -> int:
        """The blocks of one cell that the first step simulates."""
        total = 0
        for scenario, plan in zip(self.scenarios, plans, strict=True):
            job = settled.job_for(self._setting(self.space.start, scenario))
            blocks = sum(self._blocks(job, settled.window(job.demand.stay, plan.shape)))
            total += (1 + 2 * self.num_pairs) * plan.num_trials * plan.footprint.cells * blocks
        return total

    def _blocks(self, job: Job, window: int) -> tuple[int, int]:
        """A candidate's warm-up and its window.

        A change in the waits or in the neighbours' power pays or costs at first, and the other way later.
        """
        follows_mean = levelling.has_fixed_point(job.protocol, job.scenario, job.cell)
        has_own_waits = overrides(self.protocol, "choose_wait") or overrides(self.protocol, "hold_back")
        acts_late = bool(self.space.of_scenario or has_own_waits or follows_mean)
        warmup_blocks = acts_late * window if self.warmup_blocks is None else self.warmup_blocks
        return warmup_blocks, self.num_blocks or window

    def _setting(self, values: np.ndarray, scenario: Scenario) -> Setting:
        values = self._inside(values)
        return Setting(
            self.space.protocol_at(values, self.protocol), self.space.scenario_at(values, scenario)
        )

    def _inside(self, values: np.ndarray) -> np.ndarray:
        margin = _INSIDE * self.space.scale
        return np.clip(values, self.space.low + margin, self.space.high - margin)


class Readings(NamedTuple):
    """What the steps so far have measured."""

    values: dict[str, np.ndarray]
    """Each metric of the last step's candidates, with its bins weighted, [1 + 2 × pairs, loads]."""
    weights: dict[str, list[BinWeights]]
    """For each metric and load."""

    def after(self, found: dict[str, np.ndarray]) -> "Readings":
        weights = {}
        values = {}
        for name, table in found.items():
            means = table.mean(axis=0)
            earlier = self.weights.get(name) or map(BinWeights.start, means)
            weights[name] = [each.after(mean) for each, mean in zip(earlier, means, strict=True)]
            values[name] = (table * [each.shares for each in weights[name]]).sum(axis=2)
        return Readings(values, weights)

    @property
    def recent(self) -> dict[str, np.ndarray]:
        """Each metric's running mean, [loads]. Of bins, it is that of the worst."""
        return {name: np.array([each.recent.max() for each in loads]) for name, loads in self.weights.items()}


NOTHING_READ = Readings({}, {})


def gaps(values: np.ndarray) -> np.ndarray:
    """From a value for each candidate of a step to J₊ − J₋, [pairs]."""
    return values[1::2] - values[2::2]


def slopes(pairs: np.ndarray, gaps: np.ndarray) -> np.ndarray:
    """The estimate of ∂J / ∂θ, [numbers]."""
    return (gaps[:, None] / (pairs[:, 0] - pairs[:, 1])).mean(axis=0)

"""The hard simulator's gradient, from mirrored perturbations of cells that stay settled.

For each of a few pairs, every number moves by ±σ, and the two mirror images run with the same random numbers.
Their gap is J₊ − J₋ ≈ ∇J · (θ₊ − θ₋), once whatever the cells remember has settled under each image.

With few numbers, the pairs' signs are the rows of a Hadamard matrix. Those span all directions, so each image
keeps its signs and its own cells for good, and no memory is ever cut short. With more numbers, each step
draws new signs, which is Spall's simultaneous perturbation, and its images must first settle anew.
"""

import dataclasses
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from jaxra.arrays import Values
from jaxra.engine.flows import Flows
from jaxra.model.declarations import GROUPS, names_in
from jaxra.model.scenario import Scenario, Setting
from jaxra.rules.protocol import Protocol, overrides
from jaxra.run import levelling, settled, sizing
from jaxra.run.job import Job
from jaxra.run.settled import SteadyTrials
from jaxra.studies.tuning.search.box import MOST_SPREAD_FLOATS, crowding
from jaxra.studies.tuning.space import Space

WORST_BINS = ("worst_ring_failure", "worst_decile_failure")
"""The metrics for which `window_metrics` keeps every bin."""
WINDOW_METRICS = (
    "failure_probability",
    "mean_attempts",
    "mean_delay_blocks",
    "mean_delay_ms",
    "mean_power",
    "energy",
    "energy_with_step3",
    "energy_with_data",
    *WORST_BINS,
)
_MEMORY_STEPS = 5
_SOFTNESS = 0.25
"""The gap to the worst bin's failure, as a share of it, at which a bin starts with 1 / e of its weight."""
_PACE = 0.05
"""The share by which the worst bin's weight grows in each step. The others' weights grow by less."""
_LEAST_WEIGHT = 0.002
"""The floor on a bin's weight, over the mean weight, so that a bin that does well can regain its own."""
NUM_PAIRS = 4
SPREAD = 0.12
"""The size σ of a perturbation, in units of each parameter's scale."""
_INSIDE = 1e-4
"""The margin from a bound, in scales. On the bound, a feature such as barring may be traced no more."""


def window_metrics(
    flows: Flows, scenarios: Iterable[Scenario], names: Iterable[str]
) -> dict[str, np.ndarray]:
    """The named metrics of each candidate, [candidates, bins]. Only WORST_BINS have more than one bin.

    The failure is 1 − admissions / arrivals, so a UE that is only kept waiting counts as failed.
    """
    total = Flows(*(np.sum(each, axis=(1, 2)) for each in flows))
    decodings, block_ms = zip(*((each.network.decoding, each.block_ms) for each in scenarios), strict=True)
    pilot_length = decodings[0].pilot_length
    with_data = [
        decoding.energy_with_data(step1=step1, step3=step3)
        for decoding, step1, step3 in zip(decodings, total.energy, total.step3_energy, strict=True)
    ]

    def failure(axis: int | tuple[int, int]) -> np.ndarray:
        arrived = np.sum(flows.arrived, axis=axis).reshape(len(decodings), -1)
        admitted = np.sum(flows.admitted, axis=axis).reshape(arrived.shape)
        return _per(arrived - admitted, arrived.mean(axis=0))

    of_all = {
        "mean_attempts": _per(total.attempts, total.arrived),
        "mean_delay_blocks": _per(total.delay_blocks, total.admitted),
        "mean_delay_ms": _per(total.delay_blocks * np.array(block_ms) + total.handshake_ms, total.admitted),
        "mean_power": _per(total.energy, total.copies),
        "energy": _per(pilot_length * total.energy, total.arrived),
        "energy_with_step3": _per(pilot_length * (total.energy + total.step3_energy), total.arrived),
        "energy_with_data": _per(np.array(with_data), total.arrived),
    }
    found = {name: values[:, None] for name, values in of_all.items()} | {
        "failure_probability": failure((1, 2)),
        "worst_ring_failure": failure(2),
        "worst_decile_failure": failure(1),
    }
    return {name: found[name] for name in names}


def _per(sums: Values, counts: Values) -> np.ndarray:
    """Sums over counts. Where nobody was counted, the sum is left as it is."""
    return np.asarray(sums) / np.where(counts > 0, counts, 1)


class BinWeights(NamedTuple):
    """A smooth stand-in for the worst of a metric's bins: a mean whose weights move toward the worst.

    The bare maximum would jump between bins that are nearly alike, and push down only one at a time.
    """

    recent: np.ndarray
    """Each bin's running mean, [bins]."""
    earned: np.ndarray
    """The weight that each has earned by being near the worst for long, [bins]."""

    @classmethod
    def start(cls, values: np.ndarray) -> "BinWeights":
        return cls(values, np.ones_like(values))

    def after(self, values: np.ndarray) -> "BinWeights":
        recent = self.recent + (values - self.recent) / _MEMORY_STEPS
        earned = (self.earned + _LEAST_WEIGHT) * np.exp(_PACE * self._over_worst)
        return BinWeights(recent, earned / earned.mean())

    @property
    def shares(self) -> np.ndarray:
        weights = self.earned * np.exp(self._over_worst / _SOFTNESS)
        return weights / weights.sum()

    @property
    def _over_worst(self) -> np.ndarray:
        return np.maximum(self.recent, 0) / max(self.recent.max(), np.finfo(float).tiny)


def usual_pairs(size: int) -> int:
    """The default number of pairs: enough to span so many numbers, unless they are weights."""
    return NUM_PAIRS if size > MOST_SPREAD_FLOATS else max(NUM_PAIRS, _spanning_pairs(size))


def _spanning_pairs(size: int) -> int:
    return 2 ** math.ceil(math.log2(size))


def obstacle(scenario: Scenario, metrics: Iterable[str]) -> str | None:
    """What keeps short windows from measuring these metrics, if anything does."""
    unknown = (f"the metric {name}" for name in metrics if name not in WINDOW_METRICS)
    return settled.obstacle(scenario) or next(unknown, None)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Perturber:
    """The problem of a gradient and the way to perturb it, which stay the same from step to step."""

    protocol: Protocol
    scenarios: Sequence[Scenario]
    space: Space
    metrics: Sequence[str]
    seed: int
    num_pairs: int
    spread: float = SPREAD
    num_blocks: int | None = None
    """The blocks that a candidate is measured for; None to follow the UEs' stay."""
    warmup_blocks: int | None = None
    """The blocks that a candidate runs before it is measured; None for as many as it needs to settle."""
    is_hasty: bool = False
    """Whether new signs get next to no warm-up. That buys ten times the steps, which miss slow effects."""

    @property
    def keeps_pairs(self) -> bool:
        """Whether each image keeps its signs and its cells from step to step."""
        return self.num_pairs >= _spanning_pairs(self.space.start.size)

    def plans(self) -> list[sizing.Plan]:
        """The sizes of the cells at each load. Searches that share them share their program."""
        return [
            sizing.for_candidates(settled.job_for(self._setting(self.space.start, each)).plan)
            for each in self.scenarios
        ]

    def empty_cells(self, plans: Sequence[sizing.Plan]) -> list[SteadyTrials]:
        """The cells at each load."""
        of_ues = names_in(*(group for group in GROUPS if group.shapes_the_ues))
        return [
            SteadyTrials.empty(
                self._setting(self.space.start, scenario),
                seed=self.seed + index,
                plan=plan,
                same_ues=self.space.of_scenario.isdisjoint(of_ues),
            )
            for index, (scenario, plan) in enumerate(zip(self.scenarios, plans, strict=True))
        ]

    def warmed_up(self, loads: Sequence[SteadyTrials]) -> list[SteadyTrials]:
        """The cells once they have settled under the start, and under any pairs that they keep."""
        start = self.space.start
        pairs = self.pairs(start, 0)[: self.num_pairs * self.keeps_pairs]
        return [
            cells.step(
                self._setting(start, scenario),
                self._settings(pairs, scenario),
                warmup_blocks=cells.job.demand.warmup_blocks,
                num_blocks=0,
            )[0]
            for cells, scenario in zip(loads, self.scenarios, strict=True)
        ]

    def pairs(self, values: np.ndarray, step: int) -> np.ndarray:
        """The candidates of a step, [pairs, 2, numbers]."""
        if self.keeps_pairs:
            rows = scipy.linalg.hadamard(_spanning_pairs(values.size))[:, : values.size]
            signs = np.resize(rows, (self.num_pairs, 1, values.size))
        else:
            signs = np.random.default_rng([self.seed, step]).choice([-1, 1], (self.num_pairs, 1, values.size))
        reach = self.spread * self.space.scale / crowding(values.size)
        return self._inside(values + np.array([[1], [-1]]) * signs * reach)

    def slopes(self, pairs: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """The estimate of ∂J / ∂θ from each pair's J₊ − J₋, [numbers]."""
        moves = pairs[:, 0] - pairs[:, 1]
        if self.keeps_pairs:
            return np.linalg.lstsq(moves / self.space.scale, gaps, rcond=None)[0] / self.space.scale
        return (gaps[:, None] / moves).mean(axis=0)

    def step(
        self, loads: Sequence[SteadyTrials], values: np.ndarray, pairs: np.ndarray
    ) -> tuple[list[SteadyTrials], dict[str, np.ndarray]]:
        """The cells after a window under `values`, and the metrics, [1 + 2 × pairs, loads, bins] each."""
        after = []
        found = []
        for cells, scenario in zip(loads, self.scenarios, strict=True):
            here = self._setting(values, scenario)
            others = self._settings(pairs, scenario)
            warmup_blocks, num_blocks = self._blocks(cells.job, cells.window(here))
            cells, flows = cells.step(here, others, warmup_blocks=warmup_blocks, num_blocks=num_blocks)
            after.append(cells if self.keeps_pairs else cells.without_candidates())
            scenarios = [here.scenario, *(each.scenario for pair in others for each in pair)]
            found.append(window_metrics(flows, scenarios, self.metrics))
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
        """A candidate's warm-up and its window."""
        warmup_blocks = self._usual_warmup(job, window) if self.warmup_blocks is None else self.warmup_blocks
        return warmup_blocks, self.num_blocks or window

    def _usual_warmup(self, job: Job, window: int) -> int:
        if self.keeps_pairs:
            return 0
        if not self.is_hasty:
            return job.demand.warmup_blocks
        # A change in the waits or in the neighbours' power pays or costs at first, and the other way later.
        follows_mean = levelling.has_fixed_point(job.protocol, job.scenario, job.cell)
        has_own_waits = overrides(self.protocol, "choose_wait") or overrides(self.protocol, "hold_back")
        return window * bool(self.space.of_scenario or has_own_waits or follows_mean)

    def _settings(self, pairs: np.ndarray, scenario: Scenario) -> list[list[Setting]]:
        return [[self._setting(each, scenario) for each in pair] for pair in pairs]

    def _setting(self, values: np.ndarray, scenario: Scenario) -> Setting:
        return self.space.setting_at(self._inside(values), self.protocol, scenario)

    def _inside(self, values: np.ndarray) -> np.ndarray:
        margin = _INSIDE * self.space.scale
        return np.clip(values, self.space.low + margin, self.space.high - margin)


class MetricHistory(NamedTuple):
    """The metrics that a descent's steps have measured so far."""

    values: dict[str, np.ndarray]
    """Each metric of the last step's candidates, with its bins weighted, [1 + 2 × pairs, loads]."""
    weights: dict[str, list[BinWeights]]
    """The weights of the bins, for each metric and load."""

    def after(self, found: dict[str, np.ndarray]) -> "MetricHistory":
        weights = {}
        values = {}
        for name, table in found.items():
            means = table.mean(axis=0)
            earlier = self.weights.get(name) or map(BinWeights.start, means)
            weights[name] = [each.after(mean) for each, mean in zip(earlier, means, strict=True)]
            values[name] = (table * [each.shares for each in weights[name]]).sum(axis=2)
        return MetricHistory(values, weights)

    @property
    def recent(self) -> dict[str, np.ndarray]:
        """Each metric's running mean, [loads]. Of bins, it is that of the worst."""
        return {name: np.array([each.recent.max() for each in loads]) for name, loads in self.weights.items()}


NO_HISTORY = MetricHistory({}, {})


def gaps(values: np.ndarray) -> np.ndarray:
    """The difference J₊ − J₋ of each pair, from a value for each candidate of a step, [pairs]."""
    return values[1::2] - values[2::2]

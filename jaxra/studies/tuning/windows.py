"""A candidate's metrics over a short window, as sums over it for each UE that arrived in it."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jaxra.arrays import Values
from jaxra.engine.flows import Flows
from jaxra.model.scenario import Scenario

WORST_BINS = ("worst_ring_failure", "worst_decile_failure")
METRICS = (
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
"""A bin that fails less than the worst by this share of it starts with 1 / e of its weight."""
_PACE = 0.05
"""In each step, a bin's weight grows by this share if it is the worst, and by less if it fails less."""
_LEAST_WEIGHT = 0.002
"""Of the mean weight, so that a bin that does well can still regain its own."""


def metrics(flows: Flows, scenarios: Iterable[Scenario], names: Iterable[str]) -> dict[str, np.ndarray]:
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

"""When UEs arrive, and how long they wait between attempts."""

import math

import numpy as np
from scipy import special

from jaxra.model.scenario import Scenario


class Arrivals:
    """Draws the new UEs of some trials, block after block, on the host, where the laws are exact."""

    def __init__(self, scenario: Scenario, num_trials: int, rng: np.random.Generator) -> None:
        self._scenario, self._num_trials, self._rng = scenario, num_trials, rng
        if scenario.burst_blocks is not None:
            self._burst = rng.multinomial(
                scenario.num_ues, _burst_shares(scenario.burst_blocks), num_trials
            ).T

    def draw(self, blocks: np.ndarray) -> np.ndarray:
        """Counts [blocks, trials]. Negative block numbers are the warm-up."""
        scenario = self._scenario
        if scenario.burst_blocks is not None:
            within = (blocks >= 0) & (blocks < scenario.burst_blocks)
            return self._burst.take(blocks, axis=0, mode="clip") * within[:, None]
        shape = (len(blocks), self._num_trials)
        return self._rng.binomial(
            num_ues_at(scenario, blocks)[:, None], scenario.activation_probability, shape
        )


def num_ues_at(scenario: Scenario, blocks: np.ndarray) -> np.ndarray:
    """K0 in the given blocks. A profile keeps its first value before it starts and its last after it ends."""
    if scenario.burst_blocks is not None:
        shares = np.pad(_burst_shares(scenario.burst_blocks), 1).take(blocks + 1, mode="clip")
        return scenario.num_ues * shares / max(scenario.activation_probability, 1e-12)
    return np.asarray(scenario.num_ues_per_block or [scenario.num_ues]).take(blocks, mode="clip")


def rates(scenario: Scenario) -> np.ndarray:
    """The mean number of arrivals in each block of a burst or a profile; one value for a steady load."""
    if scenario.burst_blocks is not None:
        return scenario.num_ues * _burst_shares(scenario.burst_blocks)
    return np.array(scenario.num_ues_per_block or [scenario.num_ues]) * scenario.activation_probability


def peak_rate(scenario: Scenario) -> float:
    """The mean number of arrivals in the busiest block."""
    return float(rates(scenario).max())


def typical_rate(scenario: Scenario) -> float:
    """Σ r² / Σ r over the blocks' rates r: the rate that an arriving UE meets on average."""
    rate = rates(scenario)
    return float(rate[0] if rate.size == 1 else rate @ rate / max(rate.sum(), 1e-300))


def mean_stay(scenario: Scenario, attempts: int) -> float:
    """The mean number of blocks that a UE needs for this many attempts."""
    window = scenario.backoff_window
    return 1 + (attempts - 1) * (1 / scenario.retry_probability if window is None else (window + 1) / 2)


def longest_stay(scenario: Scenario) -> int:
    """A number of blocks within which all but one UE in 10⁹ have made their last attempt."""
    attempts = scenario.max_attempts
    if scenario.backoff_window is not None or attempts == 1:
        return 1 + (attempts - 1) * (scenario.backoff_window or 1)
    blocks = attempts
    while special.bdtr(attempts - 2, blocks - 1, scenario.retry_probability) > 1e-9:
        blocks = math.ceil(blocks * 1.01)
    return blocks


def _burst_shares(num_blocks: int) -> np.ndarray:
    """The share of a Beta(3, 4) burst (3GPP TR 37.868, traffic model 2) that falls in each block."""
    return np.diff(special.betainc(3, 4, np.linspace(0, 1, num_blocks + 1)))

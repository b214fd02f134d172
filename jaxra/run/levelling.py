"""Finding the level at which the neighbours send as loudly as the run's own UEs do.

Their level is a scale times the mean power of first attempts. Louder neighbours cause more retries, and a
retry may have another power, so the right scale is a fixed point. Under a steady load the loop finds it as it
runs. A load that varies has one level throughout, which no block can know in advance, so it is searched for.
Each guess is run with the same random numbers, which makes the mismatch nearly smooth in the scale.
"""

import dataclasses
import math
from typing import NamedTuple

from jaxra.model.cell import Cell
from jaxra.model.scenario import Scenario
from jaxra.results import measuring
from jaxra.results.sums import HostRunSums
from jaxra.rules.protocol import Protocol, overrides
from jaxra.run.job import Job

PROMISED_MISMATCH = 0.03
"""The relative gap between the neighbours' level and the mean power, above which a result warns."""
MAX_GUESSES = 8
LEAST_WARMUP_IN_LOOP = 16
"""The loop's level starts at that of first attempts. After a shorter warm-up, it would still be far off."""
_TOLERANCE_IF_POWER_VARIES = 0.005
"""The mismatch allowed where retries change their power, since the failure then follows the level closely."""
_TOLERANCE_OTHERWISE = 0.015
_CHANGING_INPUTS = ("luck", "attempt", "waited", "age", "queued", "block")
_FEEDBACK_RANGE = (-1.0, 0.8)
"""The range allowed for d log(mean power) / d log(scale). At 1 the secant's step would be endless."""


class Mismatch(NamedTuple):
    """log(mean power / the neighbours' level), with its standard error."""

    value: float
    stderr: float

    @classmethod
    def of(cls, sums: HostRunSums) -> "Mismatch":
        power = measuring.spent_per_attempt(sums)
        level = measuring.neighbour_level(sums)
        if not (power.value > 0 and level.value > 0):  # nobody finished, or everyone is silent
            return cls(0.0, 0.0)
        return cls(math.log(power.value / level.value), power.stderr / power.value)

    def is_within(self, tolerance: float) -> bool:
        """Whether the mismatch is within a tolerance, which noise widens, but never past what is promised."""
        return abs(self.value) <= min(max(tolerance, 2 * self.stderr), 0.9 * PROMISED_MISMATCH)


def has_fixed_point(protocol: Protocol, scenario: Scenario, cell: Cell) -> bool:
    """Whether the level has to be found. At full power, every attempt is as loud as the first."""
    follows_run = (
        scenario.neighbour_power == "mean" and bool(cell.mean_uplink > 0) and not cell.simulates_neighbours
    )
    sends_copies = cell.rules is not None and cell.may_send_copies
    return follows_run and (overrides(protocol, "power") or sends_copies)


def is_found_in_loop(job: Job) -> bool:
    has_time = job.scenario.traffic.is_steady and job.warmup_blocks >= LEAST_WARMUP_IN_LOOP
    return has_time and has_fixed_point(job.protocol, job.scenario, job.cell)


def needs_search(job: Job) -> bool:
    return has_fixed_point(job.protocol, job.scenario, job.cell) and not is_found_in_loop(job)


def power_may_vary(job: Job) -> bool:
    """Whether a UE's retries may differ in power from its first attempt, so that a scale of 1 is far off."""
    cell = job.cell
    return (
        cell.may_read(*_CHANGING_INPUTS) or cell.may_send_copies or overrides(job.protocol, "initial_memory")
    )


def tolerance(job: Job) -> float:
    return _TOLERANCE_IF_POWER_VARIES if power_may_vary(job) else _TOLERANCE_OTHERWISE


class LevelSearch:
    """The secant method on the logarithm of the scale."""

    def __init__(self) -> None:
        self._last: tuple[float, float] | None = None
        self._feedback = 0.0

    def next_job(self, job: Job, mismatch: Mismatch) -> Job:
        """The job with a better scale, given the mismatch that its own left."""
        log_scale = math.log(job.cell.neighbours.scale)
        if self._last is not None:
            last_log_scale, last_mismatch = self._last
            step = log_scale - last_log_scale
            if abs(step) > 10 * mismatch.stderr:  # a shorter step would measure the slope of the noise
                least, most = _FEEDBACK_RANGE
                self._feedback = min(max(1 + (mismatch.value - last_mismatch) / step, least), most)
        self._last = log_scale, mismatch.value
        scale = math.exp(log_scale + mismatch.value / (1 - self._feedback))
        return dataclasses.replace(job, cell=job.cell.with_neighbours_at(scale))

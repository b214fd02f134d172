"""Telling good settings from bad ones, by measurements that share their random numbers."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from jaxra.studies.tuning.search.box import Box, distinct

_CAP_ERRORS = 2
"""The standard errors by which a runner may miss a cap and still meet it, as its floats can still move."""


class Reading(NamedTuple):
    """A setting's measured quantities and their standard errors, in any one shape. Lower is better."""

    values: np.ndarray
    stderrs: np.ndarray


class Rank(NamedTuple):
    """How good a setting is. Lower is better, and meeting the caps comes first."""

    excess: float
    """How far the caps are exceeded; 0 if they are met."""
    objective: float


class Problem(Protocol):
    """The two questions that a search can ask of what it optimises."""

    def measure(self, settings: Sequence[np.ndarray], *, effort: float, seed: int) -> list[Reading]:
        """Read each setting with the same random numbers. The variances fall as 1 / effort."""

    def rank(self, values: np.ndarray) -> Rank:
        """The rank of a reading's values. It is infinite for a setting that cannot be measured."""


class Standing(NamedTuple):
    """A setting with its rank."""

    setting: np.ndarray
    rank: Rank
    stderr: float = 0.0
    """The standard error of the objective, where a race has measured it."""


@dataclasses.dataclass(frozen=True)
class Judge:
    """The ranking of settings, with a fresh seed for each comparison so that none can fit the luck of one."""

    problem: Problem
    box: Box
    rng: np.random.Generator

    def new_seed(self) -> int:
        return int(self.rng.integers(2**48))

    def ranks(self, settings: Sequence[np.ndarray], effort: float, *, seed: int | None = None) -> list[Rank]:
        seed = self.new_seed() if seed is None else seed
        readings = self.problem.measure(settings, effort=effort, seed=seed)
        return [self.problem.rank(reading.values) for reading in readings]

    def best_first(self, settings: list[np.ndarray], effort: float) -> list[np.ndarray]:
        """The distinct settings, from the best. A tie keeps their order."""
        settings = distinct(settings)
        return [settings[index] for index in in_order(self.ranks(settings, effort))]

    def climb(self, setting: np.ndarray, effort: float) -> list[np.ndarray]:
        """Move the whole numbers to a better neighbour while there is one, and list all that were tried."""
        seed = self.new_seed()
        tried: dict[tuple[float, ...], Rank] = {}
        while new := [x for x in distinct([setting, *self.box.neighbours(setting)]) if tuple(x) not in tried]:
            tried |= zip(map(tuple, new), self.ranks(new, effort, seed=seed), strict=True)
            setting = np.array(min(tried, key=tried.__getitem__))
        return [np.array(each) for each in sorted(tried, key=tried.__getitem__)]

    def race(self, settings: list[np.ndarray], efforts: Sequence[float]) -> list[list[Standing]]:
        """Measure the settings in rounds, after each of which the worse half drops out.

        The readings of all rounds so far are pooled before they are ranked, since the worst of several noisy
        quantities is too high.

        Returns:
            The standings after each round, from the best.
        """
        runners = distinct(settings)
        readings: list[list[Reading]] = [[] for _ in runners]
        rounds = []
        for number, effort in enumerate(efforts, start=1):
            found = self.problem.measure(runners, effort=effort, seed=self.new_seed())
            readings = [[*earlier, new] for earlier, new in zip(readings, found, strict=True)]
            standings = [
                self._standing(runner, _pooled(own, efforts[:number]))
                for runner, own in zip(runners, readings, strict=True)
            ]
            order = in_order([each.rank for each in standings])
            rounds.append([standings[index] for index in order])
            kept = order[: max((len(order) + 1) // 2, 2)]
            runners = [runners[index] for index in kept]
            readings = [readings[index] for index in kept]
        return rounds

    def _standing(self, setting: np.ndarray, reading: Reading) -> Standing:
        errors = np.nan_to_num(reading.stderrs)
        rank = self.problem.rank(reading.values)
        stderr = abs(self.problem.rank(reading.values + errors).objective - rank.objective)
        if self.box.num_floats:
            rank = rank._replace(excess=self.problem.rank(reading.values - _CAP_ERRORS * errors).excess)
        return Standing(setting, rank, stderr)


def in_order(ranks: Sequence[Rank]) -> list[int]:
    """The indices from the best rank to the worst."""
    return sorted(range(len(ranks)), key=ranks.__getitem__)


def _pooled(readings: Sequence[Reading], efforts: Sequence[float]) -> Reading:
    weighted = list(zip(np.divide(efforts, sum(efforts)), readings, strict=True))
    values = sum(share * reading.values for share, reading in weighted)
    variances = sum((share * reading.stderrs) ** 2 for share, reading in weighted)
    return Reading(np.asarray(values), np.sqrt(variances))

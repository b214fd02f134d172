"""What a sweep of short points costs beyond its blocks."""

import time
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import jaxra
from parts.meters import fresh_process, peak_mb, timed

NUM_POINTS = 64
_MANY_POINTS = 1000
"""Enough for many full cohorts on a GPU."""
_BLOCKS = 128
_TWO_ATTEMPTS = jaxra.Scenario(max_attempts=2)


class Case(NamedTuple):
    protocol: jaxra.Protocol
    scenario: jaxra.Scenario
    axis: str
    ends: tuple[float, float]
    num_trials: int

    def sweep(self, num_points: int = NUM_POINTS) -> None:
        with warnings.catch_warnings(action="ignore", category=jaxra.JaxraWarning):
            jaxra.sweep(
                self.protocol,
                self.scenario,
                over={self.axis: np.linspace(*self.ends, num_points)},
                num_trials=self.num_trials,
                num_blocks=_BLOCKS,
                warmup_blocks=_BLOCKS,
            )

    def one_point(self) -> None:
        self._simulate(self.num_trials)

    def one_long_run(self) -> None:
        """As many blocks as the sweep has."""
        self._simulate(NUM_POINTS * self.num_trials)

    def _simulate(self, num_trials: int) -> None:
        with warnings.catch_warnings(action="ignore", category=jaxra.JaxraWarning):
            jaxra.simulate(
                self.protocol, self.scenario, num_trials=num_trials, num_blocks=_BLOCKS, warmup_blocks=_BLOCKS
            )


CASES = {
    "SUCRe": Case(jaxra.SUCRe(), _TWO_ATTEMPTS, "bias", (-100, -1), num_trials=16),
    "ACBPC": Case(jaxra.ACBPC(), _TWO_ATTEMPTS, "target_snr_db", (-5, 15), num_trials=16),
    "lottery": Case(jaxra.Lottery(), _TWO_ATTEMPTS, "span_db", (5, 25), num_trials=16),
    "ACBPC in seven cells": Case(
        jaxra.ACBPC(), _TWO_ATTEMPTS.replace(neighbours="cells"), "target_snr_db", (-5, 15), num_trials=2
    ),
}


def _cpu_seconds(work: Callable[[], None]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def _peak(num_points: int) -> float:
    CASES["SUCRe"].sweep(num_points)
    return peak_mb()


def sweeps(repeats: int) -> None:
    print(f"\n{f'a sweep of {NUM_POINTS} points':28}{'CPU s':>8}{'÷ one run of as many blocks':>30}")
    for label, case in CASES.items():
        turns = [(_cpu_seconds(case.sweep), _cpu_seconds(case.one_long_run)) for _ in range(repeats + 1)]
        swept, whole = np.transpose(turns[1:])  # the first turn compiles
        print(f"{label:28}{np.median(swept):8.2f}{np.median(swept / whole):30.2f}", flush=True)
    _, seconds = timed(lambda: CASES["SUCRe"].sweep(_MANY_POINTS))
    print(f"a sweep of {_MANY_POINTS} points takes {seconds:.1f} s by the clock")
    for num_points in (NUM_POINTS, 10 * NUM_POINTS):
        with fresh_process() as pool:
            megabytes = pool.submit(_peak, num_points).result()
        print(f"the peak of a sweep of {num_points} points: {megabytes:.0f} MB")


PARTS = {"sweeps": sweeps}

"""The 3GPP burst with and without barring, against a compiled event loop."""

import warnings
from collections.abc import Callable

import numpy as np

import jaxra
from parts.meters import in_turns, report, timed

STATIC = {"barring_factor": 0.5, "barring_time_ms": 4000}
DYNAMIC = {"barring": "dynamic"}
_PEER_TRIALS = 32
Contestant = Callable[[int], tuple[float, float]]
"""From a seed to the failure probability and the ms for each trial."""


def _ours(**changes: object) -> Contestant:
    scenario = jaxra.Scenario.preset("tr37868", **changes)

    def turn(seed: int) -> tuple[float, float]:
        with warnings.catch_warnings(action="ignore", category=jaxra.JaxraWarning):
            result = jaxra.simulate(jaxra.Baseline(), scenario, seed=seed)
        return result.failure_probability.value, 1e3 * result.run_seconds / result.num_trials

    return turn


def _peer(barring_factor: float) -> Contestant:
    from parts import rach_peer  # only here, so that Numba's memory is not charged to jaxra

    def turn(seed: int) -> tuple[float, float]:
        failure, seconds = timed(lambda: rach_peer.event_loop(barring_factor, _PEER_TRIALS, seed))
        return failure, 1e3 * seconds / _PEER_TRIALS

    return turn


def rach(repeats: int) -> None:
    plain = in_turns(repeats, _ours(), _peer(1.0), _ours(**DYNAMIC))
    report("the 3GPP burst", "failure", "ms per trial", "Numba event loop", plain[:2])
    ratio = np.median(plain[2, 1] / plain[1, 1])
    print(f"dynamic barring takes {np.median(plain[2, 1]):.1f} ms, {ratio:.1f} × that loop without barring")
    barred = in_turns(repeats, _ours(**STATIC), _peer(STATIC["barring_factor"]))
    report("the same with static barring", "failure", "ms per trial", "Numba event loop", barred)


def larger_bursts(repeats: int) -> None:
    print()
    for label, changes in {"no": {}, "dynamic": DYNAMIC}.items():
        usual, larger = in_turns(repeats // 2, _ours(**changes), _ours(num_ues=300_000, **changes))[:, 1]
        print(
            f"ten times the burst, with {label} barring, costs {np.median(larger / usual):.1f} times as much"
        )


PARTS = {"rach": rach, "larger": larger_bursts}

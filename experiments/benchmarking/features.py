"""Long waits, barring and cell-free networks, and the share of a run that Python takes."""

import re
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import jaxra
from benchmarking import rach_peer
from benchmarking.meters import timed, us_per_block

_SAMPLES_PER_SECOND = 250
# After a run that compiles, every thread's work goes through `measured`, which marks its samples.
_MEASURED = """
import functools, sys, jaxra
from jaxra.backend import devices
def measured(function, *arguments):
    return function(*arguments)
jaxra.simulate(jaxra.SUCRe())
spread = devices.spread
devices.spread = lambda function, *rest: spread(functools.partial(measured, function), *rest)
print("seconds", sum(measured(jaxra.simulate, jaxra.SUCRe()).run_seconds for _ in range(int(sys.argv[1]))))
"""


def in_turns(repeats: int, *contestants: Callable[[int], Any]) -> np.ndarray:
    """What each gives for each seed, after a first turn that compiles, [contestants, ..., repeats]."""
    turns = np.array([[each(seed) for each in contestants] for seed in range(repeats + 1)])
    return np.moveaxis(turns[1:], 0, -1)


def waits(repeats: int) -> None:
    def cost(chance: float) -> Callable[[int], float]:
        scenario = jaxra.Scenario(retry_probability=chance)
        return lambda seed: us_per_block(
            jaxra.simulate(jaxra.SUCRe(), scenario, seed=seed, num_trials=16 if chance < 0.5 else None)
        )

    with warnings.catch_warnings(action="ignore", category=jaxra.JaxraWarning):
        short, long = in_turns(repeats // 2 + 1, cost(0.5), cost(0.01))
    print(f"\na block at retry_probability=0.01 costs {np.median(long / short):.2f} times one at 0.5")


def python_share(repeats: int) -> None:
    """py-spy samples the thread that holds the interpreter's lock. It needs the right to trace its child."""
    with tempfile.TemporaryDirectory() as folder:
        stacks, spy = Path(folder) / "stacks", Path(sys.executable).with_name("py-spy")
        options = ["--gil", "--nonblocking", f"--rate={_SAMPLES_PER_SECOND}", "--format=raw", f"-o{stacks}"]
        command = [str(spy), "record", *options, "--", sys.executable, "-c", _MEASURED, str(4 * repeats)]
        output = subprocess.run(command, capture_output=True, text=True).stdout
        if not (seconds := re.search(r"seconds (\S+)", output)) or not stacks.exists():
            raise SystemExit("py-spy may not trace here; leave python out of --parts")
        lines = [line for line in stacks.read_text("utf-8").splitlines() if "measured (" in line]
    share = sum(int(line.split()[-1]) for line in lines) / _SAMPLES_PER_SECOND / float(seconds[1])
    print(f"\nPython holds its lock for {share:.1%} of a run")


def rach(repeats: int) -> None:
    scenario = jaxra.Scenario.preset("tr37868", barring_factor=0.5, barring_time_ms=4000)

    def ours(seed: int) -> tuple[float, float]:
        result = jaxra.simulate(jaxra.Baseline(), scenario, seed=seed, num_trials=256)
        return result.failure_probability.value, result.run_seconds / result.num_trials

    found = in_turns(repeats, ours, lambda seed: timed(lambda: rach_peer.event_loop(seed)))
    _report("the 3GPP burst with barring", "failure", "ms per trial", "NumPy loop", found * [[1], [1e3]])


def cellfree(repeats: int) -> None:
    from benchmarking import cellfree_peer

    def ours(num_aps: int) -> Callable[[int], tuple[float, float]]:
        def turn(seed: int) -> tuple[float, float]:
            scenario = jaxra.Scenario.preset("cellfree", num_aps=num_aps)
            result = jaxra.simulate(jaxra.CFSUCRe(serving_aps=6), scenario, seed=seed, num_blocks=256)
            return result.mean_attempts.value, us_per_block(result)

        return turn

    def theirs(seed: int) -> tuple[float, float]:
        attempts, seconds = timed(lambda: cellfree_peer.scalar_loop(30_000, 200, seed))
        return attempts, 1e6 * seconds / 30_200

    found = in_turns(repeats, ours(64), theirs, ours(640))
    _report("cell-free SUCRe at K0 = 10000", "attempts", "µs per block", "Numba scalar loop", found[:2])
    print(f"640 APs cost {np.median(found[2, 1] / found[0, 1]):.1f} times as much as 64")


def _report(title: str, metric: str, unit: str, peer: str, found: np.ndarray) -> None:
    print(f"\n{title}")
    for label, (values, times) in zip(("jaxra", peer), found, strict=True):
        ratio = np.median(times / found[0, 1])
        print(f"{label:20}{metric} {values.mean():.4f}{np.median(times):10.2f} {unit}{ratio:8.1f} × jaxra")
    spread = np.hypot(*found[:, 0].std(axis=1, ddof=1)) / np.sqrt(found.shape[-1])
    if abs(np.subtract(*found[:, 0].mean(axis=1))) > 6 * spread:
        raise SystemExit(f"The two programs DIFFER on {metric}.")


PARTS = {"waits": waits, "python": python_share, "rach": rach, "cellfree": cellfree}

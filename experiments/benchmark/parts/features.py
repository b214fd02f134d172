"""Long waits and cell-free networks, and the share of a run that Python takes."""

import re
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np

import jaxra
from parts.meters import in_turns, report, timed, us_per_block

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


def cellfree(repeats: int) -> None:
    from parts import cellfree_peer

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
    report("cell-free SUCRe at K0 = 10000", "attempts", "µs per block", "Numba scalar loop", found[:2])
    print(f"640 APs cost {np.median(found[2, 1] / found[0, 1]):.1f} times as much as 64")


PARTS = {"waits": waits, "python": python_share, "cellfree": cellfree}

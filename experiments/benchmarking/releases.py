"""This checkout against another one of jaxra, each in processes of its own."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

HERE = Path(__file__).parents[2]
_SERVER = """
import sys, jaxra
for seed in sys.stdin:
    result = jaxra.simulate(jaxra.SUCRe(), seed=int(seed))
    print(result.run_seconds / result.blocks_simulated, flush=True)
"""


def per_block(other: Path, repeats: int) -> None:
    def turn(server: subprocess.Popen, seed: int) -> float:
        assert server.stdin and server.stdout
        print(seed, file=server.stdin, flush=True)
        return float(server.stdout.readline())

    def serve(checkout: Path) -> subprocess.Popen:
        pipe = subprocess.PIPE
        return subprocess.Popen(
            [sys.executable, "-c", _SERVER], stdin=pipe, stdout=pipe, text=True, cwd=checkout
        )

    with serve(HERE) as ours, serve(other) as theirs:
        ratios = [turn(theirs, seed) / turn(ours, seed) for seed in range(2 * repeats + 1)][1:]
    print(f"\nspeed per block at the paper's point: {np.median(ratios):.2f} times the other checkout's")


def cold_reproduce(other: Path, repeats: int) -> None:
    def seconds(checkout: Path, flags: list[str]) -> float:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, "-m", "jaxra", "reproduce", f"--out={folder}", *flags]
            environment, began = os.environ | {"XDG_CACHE_HOME": folder}, time.perf_counter()
            subprocess.run(command, check=True, cwd=checkout, env=environment, capture_output=True)
            return time.perf_counter() - began

    for flags, turns in ((["--quick"], 3), ([], 1)):
        ours, theirs = np.array([[seconds(each, flags) for each in (HERE, other)] for _ in range(turns)]).T
        ratio = np.median(ours / theirs)
        print("cold reproduce", *flags, f"takes {np.median(ours):.0f} s, {ratio:.2f} of the other's time")


PARTS = {"release": per_block, "reproduce": cold_reproduce}

"""The cases of the part `release`, on the public API alone, so that any checkout can run them.

It prints their names. For each line "SEED;NAME" it then prints the seconds for a block and for the run.
"""

import functools
import sys
import time
from collections.abc import Callable

import jax
import numpy as np

import jaxra
from jaxra import Baseline, Scenario, SUCRe

Case = Callable[[int], tuple[float, int]]
"""From a seed to the seconds and the blocks of a run."""
_STEP_CELLS = 32
"""As in the part `step`."""
_STEP_BLOCKS = 4096
"""Enough that the scan far outlasts its call."""
_DETECTION_TRIALS = 100
"""A fifth of the default, which keeps a turn short."""
# The sweep of the part `sweeps`, whose module imports this checkout's helpers.
_SWEEP_TRIALS = 16
_SWEEP_BLOCKS = 128
_SWEEP_POINTS = 64


def simulated(protocol: jaxra.Protocol, scenario: Scenario) -> Case:
    def run(seed: int) -> tuple[float, int]:
        result = jaxra.simulate(protocol, scenario, seed=seed)
        return result.run_seconds, result.blocks_simulated

    return run


def detected(seed: int) -> tuple[float, int]:
    found = jaxra.detect(num_trials=_DETECTION_TRIALS, seed=seed)
    return found.run_seconds, found.num_trials


def swept(seed: int) -> tuple[float, int]:
    began = time.perf_counter()
    jaxra.sweep(
        SUCRe(),
        Scenario(max_attempts=2),
        bias=np.linspace(-100, -1, _SWEEP_POINTS),
        seed=seed,
        num_trials=_SWEEP_TRIALS,
        num_blocks=_SWEEP_BLOCKS,
        warmup_blocks=_SWEEP_BLOCKS,
    )
    return time.perf_counter() - began, _SWEEP_POINTS * _SWEEP_TRIALS * 2 * _SWEEP_BLOCKS


@jax.jit
def _steps(state: jaxra.State) -> jax.Array:
    return jax.lax.scan(lambda state, _: jaxra.step(state), state, length=_STEP_BLOCKS)[1].admissions


def stepped(seed: int) -> tuple[float, int]:
    state = jaxra.init(jax.random.key(seed), SUCRe(), num_cells=_STEP_CELLS)
    began = time.perf_counter()
    _steps(state).block_until_ready()
    return time.perf_counter() - began, _STEP_CELLS * _STEP_BLOCKS


def cases() -> dict[str, Case]:
    burst = functools.partial(Scenario.preset, "tr37868")
    packets = Scenario(
        neighbours="cells", receiver="zf", decoding_rounds=8, packet_bits=100, data_symbols=100
    )
    return {
        "the paper's cell": simulated(SUCRe(), Scenario()),
        "the paper's cell, under ACBPC": simulated(jaxra.ACBPC(), Scenario()),
        "seven cells": simulated(SUCRe(), Scenario(neighbours="cells")),
        "seven cells, with packets": simulated(jaxra.LearnedSIC(), packets),
        "devices": simulated(SUCRe(), Scenario(persistent=True, num_ues=500, activation_probability=0.01)),
        "a barred burst": simulated(Baseline(), burst(barring_factor=0.5, barring_time_ms=4000)),
        "a burst under dynamic barring": simulated(Baseline(), burst(barring="dynamic")),
        "cell-free": simulated(jaxra.CFSUCRe(), Scenario.preset("cellfree")),
        "mmse": simulated(SUCRe(), Scenario(receiver="mmse")),
        "IRSA": simulated(jaxra.IRSA(), Scenario.preset("irsa_frame")),
        "detection": detected,
        "a sweep": swept,
        "step in a scan": stepped,
    }


def serve() -> None:
    by_name = cases()
    print(*by_name, sep=";", flush=True)
    for line in sys.stdin:
        seed, name = line.strip().split(";")
        seconds, blocks = by_name[name](int(seed))
        print(seconds / blocks, seconds, flush=True)


if __name__ == "__main__":
    serve()

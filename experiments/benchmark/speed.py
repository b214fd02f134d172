"""jaxra against NumPy loops and compiled loops, side by side. It needs the `benchmark` extra.

Each contestant has a process of its own, so that its compile time and peak memory are its own. They take
turns, so that a noisy machine slows them alike, and each figure is a median over the turns.
"""

import contextlib
import os
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from absl import app, flags
from parts import bursts, decoding, features, networks, releases, scaling, steps, sweeps
from parts.meters import cpu_name, fresh_process, peak_mb, timed, us_per_block, use_one_core

import jaxra

REPEATS = flags.DEFINE_integer("repeats", 7, "Turns of each contestant.", lower_bound=3)
MEASURES = {
    name: measure
    for subject in (features, bursts, steps, decoding, networks, scaling, sweeps)
    for name, measure in subject.PARTS.items()
}
PARTS = flags.DEFINE_list("parts", ["peers", *MEASURES], "What to measure.")
BASELINE = flags.DEFINE_string(
    "baseline", None, "Another checkout of jaxra, for the parts release, reproduce, commands and tunings."
)
C_PEER = flags.DEFINE_string(
    "c_peer",
    None,
    "Also time a SUCRe program: `PROGRAM exact|antenna K0 BLOCKS` prints failure and µs per block.",
)
PROTOCOLS = {"sucre": jaxra.SUCRe(), "acbpc": jaxra.ACBPC()}
TARGET = 0.001
WARMUP = 200


class Turn(NamedTuple):
    failure: float
    us_per_block: float
    compile_seconds: float
    measured_blocks: int


def jaxra_turn(name: str, engine: str, seed: int) -> Turn:
    sizes: Any = {"num_trials": 64, "num_blocks": 128, "warmup_blocks": 256} if engine == "antenna" else {}
    result = jaxra.simulate(PROTOCOLS[name], engine=engine, seed=seed, **sizes)
    blocks = result.num_trials * result.num_blocks
    return Turn(result.failure_probability.value, us_per_block(result), result.compile_seconds, blocks)


def peer_turn(name: str, loop: str, seed: int) -> Turn:
    from parts import peers, vector_peer  # only here, so that Numba's memory is not charged to jaxra

    function = vector_peer.vector_loop if loop == "vector_loop" else getattr(peers, loop)
    acbpc = name == "acbpc"
    tables, blocks = peers.make_tables(acbpc), 400 if loop == "numpy_loop" else 100_000
    compile_seconds = timed(lambda: function(tables, acbpc, 30, 0, 0))[1] if loop != "numpy_loop" else 0.0
    failure, seconds = timed(lambda: function(tables, acbpc, blocks, WARMUP, seed))
    return Turn(failure, 1e6 * seconds / (blocks + WARMUP), compile_seconds, blocks)


def c_turn(program: str, mode: str, seed: int) -> Turn:
    blocks = 100_000 if mode == "exact" else 4000
    failure, us = map(float, subprocess.check_output([program, mode, "15000", str(blocks)]).split())
    return Turn(failure, us, 0.0, blocks if seed == 0 else 0)  # it has no seed, so later turns add nothing


def seconds_to_target(name: str, engine: str, seed: int) -> float:
    """With the set-up and the warm-up. Compiling has a column of its own."""
    return jaxra.simulate(PROTOCOLS[name], engine=engine, target_stderr=TARGET, seed=seed).run_seconds


def block_deviation(name: str) -> float:
    """The standard error of the share of UEs that fail, times √blocks. The peers count them plainly."""
    runs = [jaxra.simulate(PROTOCOLS[name], seed=seed, num_trials=128, num_blocks=768) for seed in range(8)]
    return float(np.sqrt(128 * 768 * np.mean([run.failure_probability.stderr**2 for run in runs])))


def against_peers(name: str) -> bool:
    """Print the table for one protocol, and return whether all contestants agree on its failure."""
    entries: dict[str, tuple] = {
        "reduced": (jaxra_turn, name, "reduced"),
        "reduced, one core": (jaxra_turn, name, "reduced"),
        "antenna": (jaxra_turn, name, "antenna"),
        "Numba scalar loop": (peer_turn, name, "scalar_loop"),
        "NumPy loop": (peer_turn, name, "numpy_loop"),
    }
    if name == "sucre":
        entries["Numba vectorised"] = (peer_turn, name, "vector_loop")
    if sys.platform != "linux" or jax.default_backend() != "cpu":
        del entries["reduced, one core"]
    if C_PEER.value and name == "sucre":
        entries |= {f"C, {mode}": (c_turn, C_PEER.value, mode) for mode in ("exact", "antenna")}
    turns: dict[str, list[Turn]] = {label: [] for label in entries}
    seconds: dict[str, list[float]] = {"reduced": [], "antenna": []}
    with contextlib.ExitStack() as stack:
        pools = {
            label: stack.enter_context(fresh_process(use_one_core if "one core" in label else None))
            for label in entries
        }
        for seed in range(REPEATS.value):
            for label, (turn, first, second) in entries.items():
                turns[label].append(pools[label].submit(turn, first, second, seed).result())
            for engine, own in seconds.items():
                own.append(pools[engine].submit(seconds_to_target, name, engine, seed).result())
        memory = {label: pool.submit(peak_mb).result() for label, pool in pools.items()}
        deviation = pools["reduced"].submit(block_deviation, name).result()

    print(f"\n{name:20}  failure  µs/block  ÷ reduced  compile s    MB  s to ±{TARGET}")
    reference = np.array(turns["reduced"])
    for label, rows in turns.items():
        failure, us, compiling, _ = np.array(rows).T
        ratio, median = np.median(us / reference[:, 1]), np.median(us)
        speed = f"{failure.mean():9.4f}{median:10.2f}{ratio:11.2f}{compiling[0]:11.1f}"
        megabytes = "" if label.startswith("C,") else f"{memory[label]:.0f}"
        if label in seconds:
            to_target = f"{np.median(seconds[label]):.2f}"
        else:  # as one long trial
            to_target = f"{median * (WARMUP + (deviation / TARGET) ** 2) / 1e6:.2f}, projected"
        print(f"{label:20}{speed}{megabytes:>6}  {'' if 'one core' in label else to_target}")
    return all(agree(np.array(rows), reference, deviation) for rows in turns.values())


def agree(turns: np.ndarray, reference: np.ndarray, deviation: float) -> bool:
    """Whether two contestants' failures lie within five standard errors. Each has a row for each Turn."""
    stderr = deviation * np.sqrt(1 / turns[:, 3].sum() + 1 / reference[:, 3].sum())
    return bool(abs(turns[:, 0].mean() - reference[:, 0].mean()) < 5 * stderr)


def main(_: list[str]) -> int:
    if unknown := set(PARTS.value) - {"peers", *MEASURES, *releases.PARTS}:
        raise app.UsageError(f"--parts has no {unknown.pop()}")
    if bool(BASELINE.value) != bool(releases.PARTS.keys() & PARTS.value):
        raise app.UsageError("--baseline goes with the parts release, reproduce, commands and tunings")
    # Several processes share the device, and a stored program would hide the compile time.
    os.environ |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    devices = jax.local_devices()
    host = f"{os.cpu_count()} cores of {cpu_name()}"
    print(f"JAX {jax.__version__} on {len(devices)} × {devices[0].device_kind}; the host has {host}")
    agreed = [against_peers(name) for name in PROTOCOLS] if "peers" in PARTS.value else []
    for part, measure in MEASURES.items():
        if part in PARTS.value:
            measure(REPEATS.value)
    for part, compare in releases.PARTS.items():
        if part in PARTS.value:
            compare(Path(BASELINE.value or ""), REPEATS.value)
    if agreed:
        print("\nAll failure probabilities agree." if all(agreed) else "\nThe failure probabilities DIFFER.")
    return 0 if all(agreed) else 1


if __name__ == "__main__":
    app.run(main)

"""Clocks, memory gauges and fresh processes."""

import multiprocessing
import os
import platform
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

import jaxra


def us_per_block(result: jaxra.Result) -> float:
    return 1e6 * result.run_seconds / result.blocks_simulated


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return function(), time.perf_counter() - started


def peak_mb() -> float:
    if sys.platform == "linux":  # there, ru_maxrss is inherited from the parent
        with open("/proc/self/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def cpu_name() -> str:
    if sys.platform != "linux":
        return platform.processor()
    with open("/proc/cpuinfo") as info:
        names = (line.partition(":")[2].strip() for line in info if line.startswith("model name"))
        return next(names, platform.machine())


def use_one_core() -> None:
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), {min(os.sched_getaffinity(0))})


def fresh_process(initializer: Callable[[], None] | None = None) -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), initializer)


def in_turns(repeats: int, *contestants: Callable[[int], Any]) -> np.ndarray:
    """What each gives for each seed, after a first turn that compiles, [contestants, ..., repeats]."""
    turns = np.array([[each(seed) for each in contestants] for seed in range(repeats + 1)])
    return np.moveaxis(turns[1:], 0, -1)


def report(title: str, metric: str, unit: str, peer: str, found: np.ndarray) -> None:
    print(f"\n{title}")
    for label, (values, times) in zip(("jaxra", peer), found, strict=True):
        ratio = np.median(times / found[0, 1])
        print(f"{label:20}{metric} {values.mean():.4f}{np.median(times):10.2f} {unit}{ratio:8.1f} × jaxra")
    spread = np.hypot(*found[:, 0].std(axis=1, ddof=1)) / np.sqrt(found.shape[-1])
    if abs(np.subtract(*found[:, 0].mean(axis=1))) > 6 * spread:
        raise SystemExit(f"The two programs DIFFER on {metric}.")

"""Running many points: in this process, on an executor, or on a Dask cluster."""

import concurrent.futures
import contextlib
import dataclasses
import threading
from collections.abc import Callable, Mapping
from typing import TypeVar

import jax
from tqdm import tqdm

from jaxra.backend import compiling, devices
from jaxra.errors import InputError, warn
from jaxra.io.writing import JsonObject
from jaxra.run import simulation
from jaxra.study import clusters
from jaxra.study.grid import Point

Key = TypeVar("Key")
Task = TypeVar("Task")
Value = TypeVar("Value")


def run_point(point: Point, cancel: threading.Event | None = None) -> simulation.Run:
    with jax.enable_x64(point.x64):
        return simulation.run(point.protocol, point.scenario, point.settings, cancel=cancel, plan=point.plan)


def record_of(point: Point, cancel: threading.Event | None = None) -> JsonObject:
    """A point as it is stored. It is made where the point runs, so the versions and the device are true."""
    run = run_point(point, cancel)
    return run.result.to_dict() | {"warnings": run.warnings, "settings": dataclasses.asdict(run.relevance)}


def check_executor(executor: object) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a Dask client or a concurrent.futures executor, got {executor!r}")


def run_points(
    points: Mapping[Key, Task],
    task: Callable[[Task, threading.Event | None], Value],
    on_done: Callable[[Key, Value], object],
    *,
    executor: clusters.Executor | None = None,
    progress: bool = False,
) -> None:
    """Call `on_done` in this thread as each point finishes, in whatever order they do."""
    if clusters.would_fork(executor):
        warn(
            "JAX deadlocks in a forked process, so the points run here instead; to use the pool, "
            'give it mp_context=multiprocessing.get_context("spawn")'
        )
        executor = None
    if executor is None:
        devices.warn_of_unused_gpu()
    if executor is None and compiling.debugging():
        for key, point in points.items():
            on_done(key, task(point, None))
        return

    cancel = threading.Event()
    with contextlib.ExitStack() as stack:
        if executor is None:
            # Three at a time, so that one can run while the others compile or add up.
            pool = stack.enter_context(concurrent.futures.ThreadPoolExecutor(3))
            futures = {
                pool.submit(devices.with_my_settings(task), point, cancel): key
                for key, point in points.items()
            }
        else:
            futures = dict(zip(clusters.submit(executor, task, points.values()), points, strict=True))
        bar = stack.enter_context(tqdm(total=len(futures), unit=" points", leave=False, disable=not progress))
        try:
            for future in clusters.as_completed(executor, list(futures)):
                on_done(futures.pop(future), future.result())
                bar.update()
        finally:
            cancel.set()
            for future in futures:
                future.cancel()

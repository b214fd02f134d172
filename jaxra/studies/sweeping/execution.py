"""Running many points: in this process, on an executor, or on a Dask cluster."""

import concurrent.futures
import contextlib
import dataclasses
import threading
from collections.abc import Callable, Mapping
from typing import TypeVar

from tqdm import tqdm

from jaxra.backend import compiling, devices
from jaxra.errors import InputError, warn
from jaxra.io.writing import JsonObject
from jaxra.run import many
from jaxra.run.point import Point, Run
from jaxra.studies.sweeping import clusters

Key = TypeVar("Key")
Task = TypeVar("Task")
Value = TypeVar("Value")


def record_of(run: Run) -> JsonObject:
    """A run as it is stored. It is made where the point ran, so the versions and the device are true."""
    return run.result.to_dict() | {"warnings": run.warnings, "settings": dataclasses.asdict(run.relevance)}


def record_points(
    points: Mapping[Key, Point],
    on_done: Callable[[Key, JsonObject | InputError], object],
    *,
    executor: clusters.Executor | None,
    progress: bool,
) -> None:
    """Call `on_done` in this thread with each point's record, or with why it has none, as they finish."""
    if (executor := _usable(executor)) is not None:
        run_tasks(points, _record_on_worker, on_done, executor=executor, progress=progress)
    else:
        devices.warn_of_unused_gpu()
        many.run_each(points, lambda key, outcome: on_done(key, _recorded(outcome)), progress=progress)


def _recorded(outcome: Run | InputError) -> JsonObject | InputError:
    return outcome if isinstance(outcome, InputError) else record_of(outcome)


def _record_on_worker(point: Point, cancel: threading.Event | None = None) -> JsonObject | InputError:
    try:
        return record_of(*many.run_all([point], cancel=cancel))
    except InputError as error:
        return InputError(str(error))  # a subclass that was made at run time could not be pickled


def _usable(executor: clusters.Executor | None) -> clusters.Executor | None:
    if not clusters.would_fork(executor):
        return executor
    warn(
        "JAX deadlocks in a forked process, so the points run here instead; to use the pool, "
        'give it mp_context=multiprocessing.get_context("spawn")'
    )
    return None


def check_executor(executor: object) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a Dask client or a concurrent.futures executor, got {executor!r}")


def run_tasks(
    points: Mapping[Key, Task],
    task: Callable[[Task, threading.Event | None], Value],
    on_done: Callable[[Key, Value], object],
    *,
    executor: clusters.Executor | None = None,
    progress: bool = False,
) -> None:
    """Call `on_done` in this thread with each task(point, cancel), in whatever order they finish."""
    executor = _usable(executor)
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

"""Running many points: in this process, on an executor, or on a Dask cluster."""

import concurrent.futures
import contextlib
import threading
from collections.abc import Callable, Iterable
from typing import Any

import jax
from tqdm import tqdm

from jaxra.errors import InputError
from jaxra.results.result import Result
from jaxra.run import simulation
from jaxra.study.grid import Point


def run_point(point: Point, cancel: threading.Event | None = None) -> tuple[Result, list[str]]:
    with jax.enable_x64(point.x64):
        return simulation.run(point.protocol, point.scenario, point.settings, cancel=cancel)


def check_executor(executor: Any) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor must be a Dask client or a concurrent.futures executor, got {executor!r}")


def run_points(
    points: Iterable[Point],
    on_result: Callable[[Point, Result, list[str]], object],
    *,
    executor: Any = None,
    progress: bool = False,
) -> None:
    """Call `on_result` in this thread as each point finishes, in whatever order they do."""
    cancel = threading.Event()
    with contextlib.ExitStack() as stack:
        if executor is None:
            # Two at a time, so that one can run while the other compiles or adds up.
            pool = stack.enter_context(concurrent.futures.ThreadPoolExecutor(2))
            futures = {pool.submit(run_point, point, cancel): point for point in points}
        else:
            pool = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
            futures = {pool.submit(run_point, point): point for point in points}
        bar = stack.enter_context(tqdm(total=len(futures), unit=" points", leave=False, disable=not progress))
        try:
            for future in concurrent.futures.as_completed(futures):
                on_result(futures.pop(future), *future.result())
                bar.update()
        finally:
            cancel.set()
            for future in futures:
                future.cancel()

"""Spreading independent tasks over the CPU's cores, or over the local accelerators."""

import collections
import concurrent.futures
import itertools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax

from jaxra.backend.compiling import x64_enabled

Task = TypeVar("Task")
Value = TypeVar("Value")


def num_cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def spread(
    function: Callable[[Task], Value], tasks: Iterable[Task], stop: threading.Event
) -> Iterator[Value]:
    """Yield function(task) in the order of `tasks`, computed by threads that each keep to one device.

    Compiled code releases the interpreter lock, so threads fill the cores with no global JAX setting.
    `stop` is set when the iteration ends early, so that long tasks can give up.
    """
    devices = jax.local_devices()
    # A second thread for each core or accelerator prepares its scan while the first one's runs.
    num_threads = 2 * max(num_cores() if devices[0].platform == "cpu" else 1, len(devices))
    x64, turns, mine = x64_enabled(), itertools.cycle(devices), threading.local()

    def start_thread() -> None:
        mine.device = next(turns)

    def run(task: Task) -> Value:
        with jax.enable_x64(x64), jax.default_device(mine.device):  # both settings are per thread
            return function(task)

    pending: collections.deque[concurrent.futures.Future[Value]] = collections.deque()
    with concurrent.futures.ThreadPoolExecutor(num_threads, "jaxra", start_thread) as pool:
        try:
            for task in tasks:
                pending.append(pool.submit(run, task))
                if len(pending) > 4 * num_threads:
                    yield pending.popleft().result()
            while pending:
                yield pending.popleft().result()
        except BaseException:
            stop.set()
            pool.shutdown(cancel_futures=True)
            raise

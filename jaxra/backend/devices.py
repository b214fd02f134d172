"""Spreading independent tasks over the CPU's cores, or over the local accelerators."""

import collections
import concurrent.futures
import contextlib
import contextvars
import functools
import importlib.util
import itertools
import math
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxra.backend import compiling, forms
from jaxra.errors import warn

Task = TypeVar("Task")
Value = TypeVar("Value")


CGROUP = Path("/sys/fs/cgroup")
NVIDIA_DRIVERS = (Path("/dev/nvidia[0-9]*"), Path("/usr/lib/wsl/lib/libcuda.so*"))
"""What shows an NVIDIA GPU on Linux, and under WSL, which has no such device file."""
POLL_SECONDS = 0.2
"""The longest that Ctrl+C goes unnoticed."""
_is_own_thread = contextvars.ContextVar("is_own_thread", default=False)
"""Whether jaxra started this thread, which then has none of the user's settings and gets no Ctrl+C."""


class EventWithin(threading.Event):
    """An event that also counts as set while an outer one is. Setting it leaves the outer one alone."""

    def __init__(self, outer: threading.Event | None) -> None:
        super().__init__()
        self._outer = outer

    def is_set(self) -> bool:
        return super().is_set() or (self._outer is not None and self._outer.is_set())


class _Upload(NamedTuple):
    leaf: object
    on_device: jax.Array


class Uploads:
    """Sends pytrees to the default device, and leaves out each leaf that the one before had in its place.

    The points of a sweep differ in a few numbers, and sending all the others is a tenth of a short run.
    """

    def __init__(self) -> None:
        self._last: dict[jax.Device | None, dict[int, _Upload]] = {}
        """For each device, the last pytree's leaves by their places."""

    def __call__(self, tree: Value) -> Value:
        device = jax.default_device.value
        leaves, structure = jax.tree.flatten(tree)
        before = self._last.get(device, {})
        uploads = {}
        for place, leaf in enumerate(leaves):
            is_there = place in before and _are_alike(leaf, before[place].leaf)
            uploads[place] = _Upload(leaf, before[place].on_device if is_there else jax.device_put(leaf))
        self._last[device] = uploads
        return jax.tree.unflatten(structure, [each.on_device for each in uploads.values()])


def _are_alike(leaf: object, other: object) -> bool:
    """Whether two leaves have one type and the same bits. One on a device is only like itself."""
    if leaf is other:
        return True
    if type(leaf) is not type(other) or isinstance(leaf, jax.Array):
        return False
    first = np.asarray(leaf)
    second = np.asarray(other)
    return first.dtype == second.dtype and first.shape == second.shape and first.tobytes() == second.tobytes()


def num_cores() -> int:
    """The cores that this process may use, within a container's CPU quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min([cores, *_quotas(CGROUP)])


@functools.cache
def _quotas(cgroup: Path) -> list[int]:
    """The cores that a container allows, in either version of Linux's control groups."""
    cores = []
    for names in (["cpu.max"], ["cpu/cpu.cfs_quota_us", "cpu/cpu.cfs_period_us"]):
        with contextlib.suppress(OSError, ValueError):  # no such file, or the word "max"
            quota, period = map(int, " ".join((cgroup / name).read_text() for name in names).split())
            if quota > 0:
                cores.append(math.ceil(quota / period))
    return cores


def num_threads() -> int:
    """Two for each core or accelerator, so that one prepares its scan while the other's runs."""
    devices = jax.local_devices()
    return 2 * max(num_cores() if devices[0].platform == "cpu" else 1, len(devices))


def warn_of_unused_gpu() -> None:
    """JAX drops a CUDA plugin of another version than jaxlib's, and runs on the CPU."""
    config: Any = jax.config
    by_choice = config.jax_platforms == "cpu" or os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    has_gpu = any(any(pattern.parent.glob(pattern.name)) for pattern in NVIDIA_DRIVERS)
    if jax.default_backend() == "cpu" and has_gpu and not by_choice:
        warn(
            "this machine has an NVIDIA GPU, but JAX does not see it; "
            f'run pip install "jax[{_cuda_extra()}]=={jax.__version__}" and restart, or set JAX_PLATFORMS=cpu'
        )


def _cuda_extra() -> str:
    """The pip extra of the CUDA plugin that is installed. JAX cannot start with two plugins."""
    return "cuda13" if importlib.util.find_spec("jax_cuda13_plugin") else "cuda12"


def wait_for(future: concurrent.futures.Future[Value]) -> Value:
    """The future's result. On Windows, Ctrl+C cannot interrupt a wait that has no timeout."""
    while not concurrent.futures.wait([future], timeout=POLL_SECONDS).done and not future.cancelled():
        pass
    return future.result()


def spread(
    function: Callable[[Task], Value], tasks: Sequence[Task], stop: threading.Event
) -> Iterator[Value]:
    """Yield function(task) in the order of `tasks`, computed by threads that each keep to one device.

    Compiled code releases the interpreter lock, so threads fill the cores with no global JAX setting.
    `stop` is set when the iteration ends early, so that long tasks can give up.
    """
    if compiling.debugging():
        yield from map(function, tasks)
        return
    devices = jax.local_devices()
    if len(tasks) == len(devices) == 1 and _is_own_thread.get():  # a new thread would gain nothing
        with jax.default_device(devices[0]):
            only = function(tasks[0])
        yield only
        return
    form = forms.for_this_machine()
    threads = num_threads()
    x64 = compiling.x64_enabled()
    turns = itertools.cycle(devices)
    mine = threading.local()

    def start_thread() -> None:
        mine.device = next(turns)

    def run(task: Task) -> Value:
        with jax.enable_x64(x64), jax.default_device(mine.device), forms.use(form):  # all are per thread
            return function(task)

    pending: collections.deque[concurrent.futures.Future[Value]] = collections.deque()
    with concurrent.futures.ThreadPoolExecutor(threads, "jaxra", start_thread) as pool:
        try:
            for task in tasks:
                pending.append(pool.submit(run, task))
                if len(pending) > 4 * threads:
                    yield wait_for(pending.popleft())
            while pending:
                yield wait_for(pending.popleft())
        except BaseException:
            stop.set()
            pool.shutdown(cancel_futures=True)
            raise


def with_my_settings(function: Callable[..., Value]) -> Callable[..., Value]:
    """`function` for another thread, which then has this thread's precision and forms."""
    x64, form = compiling.mode()

    def run(*arguments: object) -> Value:
        _is_own_thread.set(True)
        with jax.enable_x64(x64), forms.use(form):
            return function(*arguments)

    return run


@contextlib.contextmanager
def beside(stop: threading.Event) -> Iterator[Callable[..., concurrent.futures.Future]]:
    """Yield `submit` for a second thread with this one's settings. `stop` is set on leaving."""
    with concurrent.futures.ThreadPoolExecutor(1, "jaxra") as pool:
        try:
            yield lambda function, *arguments: pool.submit(with_my_settings(function), *arguments)
        finally:
            stop.set()


def outside_any_trace(function: Callable[..., Value], *arguments: object) -> Value:
    """Run work on the host even while the caller is being traced. A trace belongs to its thread."""
    with beside(threading.Event()) as submit:
        return wait_for(submit(function, *arguments))

"""Running many points: in this process, on an executor, or on a Dask cluster that may stall or vanish."""

import concurrent.futures
import contextlib
import dataclasses
import inspect
import pickle
import queue
import site
import sys
import sysconfig
import threading
import time
import typing
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future
from typing import TypeGuard, TypeVar

import cloudpickle
from tqdm import tqdm

from jaxra.backend import compiling, devices
from jaxra.errors import InputError, warn
from jaxra.io.writing import JsonObject
from jaxra.results.provenance import to_json
from jaxra.results.result import contents_of
from jaxra.run import many
from jaxra.run.point import Point, Run

if typing.TYPE_CHECKING:
    from distributed import Client

PATIENCE_SECONDS = 30
_LEAST_MEMORY = 1.5e9
_LOST = "lost the Dask scheduler; finished points are kept in `out`, and the same sweep resumes there"
Key = TypeVar("Key")
Task = TypeVar("Task")
Value = TypeVar("Value")


class Executor(typing.Protocol):
    """A Dask client, or an executor of `concurrent.futures`."""

    def submit(self, function: Callable[..., object], /, *arguments: object) -> Future: ...


def would_fork(executor: object) -> bool:
    """Whether this is a process pool that starts its workers by forking. No public attribute tells."""
    context = getattr(executor, "_mp_context", None)
    return context is not None and context.get_start_method() == "fork"


def submit(executor: Executor, task: Callable[..., object], points: Iterable[object]) -> list[Future]:
    """Send each point, with the user's own modules by value, so that workers need no copy of them."""
    if isinstance(executor, concurrent.futures.ThreadPoolExecutor):
        return [executor.submit(task, point) for point in points]
    with _own_modules_by_value():
        parcels = [cloudpickle.dumps(point) for point in points]
    if not _is_dask(executor):
        return [executor.submit(_unpack, task, parcel) for parcel in parcels]
    limits = [worker.get("memory_limit") for worker in _workers(executor)]
    if small := [limit for limit in limits if limit and limit < _LEAST_MEMORY]:
        warn(
            f"a Dask worker may use only {min(small) / 1e9:.1f} GB, and pauses near that; "
            "start it with --memory-limit=0"
        )
    pool = executor.get_executor(pure=False)
    return [pool.submit(_unpack, task, parcel) for parcel in parcels]


def as_completed(executor: Executor | None, futures: list[Future]) -> Iterator[Future]:
    """`concurrent.futures.as_completed`, which also tells why a Dask cluster has gone quiet."""
    finished = queue.SimpleQueue[Future]()
    told = False
    for future in futures:
        future.add_done_callback(finished.put)
    for _ in futures:
        asked = time.monotonic()
        while True:
            with contextlib.suppress(queue.Empty):
                future = finished.get(timeout=devices.POLL_SECONDS)
                break
            if _is_dask(executor) and not told and time.monotonic() - asked >= PATIENCE_SECONDS:
                asked = time.monotonic()
                states = [worker.get("status", "running") for worker in _workers(executor)]
                if told := "running" not in states:
                    why = "all are paused, short of memory; use --memory-limit=0" if states else "it has none"
                    warn(f"the sweep is waiting for a worker of the Dask scheduler: {why}")
        if _is_dask(executor) and (future.cancelled() or _is_lost_link(future.exception())):
            raise ConnectionError(_LOST)
        yield future


def _unpack(task: Callable[..., object], parcel: bytes) -> object:
    return task(pickle.loads(parcel))


def _is_dask(executor: object) -> "TypeGuard[Client]":
    return hasattr(executor, "get_executor")


def _is_lost_link(error: BaseException | None) -> bool:
    return isinstance(error, concurrent.futures.CancelledError) or type(error).__name__ == "CommClosedError"


def _workers(client: "Client") -> list[JsonObject]:
    if client.status != "running":
        raise ConnectionError(_LOST)
    try:
        # Versions that have n_workers list five workers by default.
        everyone = (
            {"n_workers": -1} if "n_workers" in inspect.signature(client.scheduler_info).parameters else {}
        )
        return list(client.scheduler_info(**everyone)["workers"].values())
    except OSError:
        raise ConnectionError(_LOST) from None


@contextlib.contextmanager
def _own_modules_by_value() -> Iterator[None]:
    """The modules that are not installed: the user's scripts and packages."""
    paths = sysconfig.get_paths()
    installed = (*site.getsitepackages(), site.getusersitepackages(), paths["stdlib"], paths["purelib"])
    own = [
        module
        for name, module in list(sys.modules.items())
        if name.partition(".")[0] not in ("jaxra", "__main__", "__mp_main__")
        and getattr(module, "__name__", None) == name
        and name not in cloudpickle.list_registry_pickle_by_value()
        and isinstance(file := vars(module).get("__file__"), str)
        and file.endswith(".py")
        and not file.startswith(installed)
        and "-packages" not in file
    ]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        yield
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


def record_of(run: Run, *, keep_arrays: bool = False) -> JsonObject:
    """A run as it is stored. It is made where the point ran, so the versions and the device are true."""
    notes = {"warnings": run.warnings, "settings": dataclasses.asdict(run.relevance)}
    return to_json(contents_of(run.result), keep_arrays=keep_arrays) | notes


def record_points(
    points: Mapping[Key, Point],
    on_done: Callable[[Key, JsonObject | InputError], object],
    *,
    executor: Executor | None,
    progress: bool,
) -> None:
    """Call `on_done` in this thread with each point's record, or with why it has none, as they finish."""
    if (executor := _usable(executor)) is not None:
        run_tasks(points, _record_on_worker, on_done, executor=executor, progress=progress)
    else:
        devices.warn_of_unused_gpu()
        many.run_each(points, lambda key, outcome: on_done(key, _recorded(outcome)), progress=progress)


def _recorded(outcome: Run | InputError) -> JsonObject | InputError:
    # A sweep keeps all its records, and as lists they would keep Python's garbage collector busy.
    return outcome if isinstance(outcome, InputError) else record_of(outcome, keep_arrays=True)


def _record_on_worker(point: Point, cancel: threading.Event | None = None) -> JsonObject | InputError:
    try:
        (run,) = many.run_all([point], cancel=cancel)
    except InputError as error:
        return error
    return _recorded(run)


def _usable(executor: Executor | None) -> Executor | None:
    if not would_fork(executor):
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
    executor: Executor | None = None,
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
            pool = concurrent.futures.ThreadPoolExecutor(many.LEAST_AT_ONCE)
            stack.callback(pool.shutdown, cancel_futures=True)
            stack.callback(cancel.set)  # it runs before the shutdown, which waits for the running tasks
            futures = {
                pool.submit(devices.with_my_settings(task), point, cancel): key
                for key, point in points.items()
            }
        else:
            futures = dict(zip(submit(executor, task, points.values()), points, strict=True))
        bar = stack.enter_context(tqdm(total=len(futures), unit=" points", leave=False, disable=not progress))
        try:
            for future in as_completed(executor, list(futures)):
                on_done(futures.pop(future), future.result())
                bar.update()
        finally:
            for future in futures:
                future.cancel()

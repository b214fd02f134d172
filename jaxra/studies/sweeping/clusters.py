"""Other processes and machines: getting a user's code to them, and noticing when they stall or vanish."""

import concurrent.futures
import contextlib
import inspect
import pickle
import queue
import site
import sys
import sysconfig
import time
import typing
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from typing import TypeGuard

import cloudpickle

from jaxra.backend import devices
from jaxra.errors import warn
from jaxra.io.writing import JsonObject

if typing.TYPE_CHECKING:
    from distributed import Client

PATIENCE_SECONDS = 30
_LEAST_MEMORY = 1.5e9
_LOST = "lost the Dask scheduler; finished points are kept in `out`, and the same sweep resumes there"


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

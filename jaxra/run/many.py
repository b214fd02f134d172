"""Running many settings. Sweeps and searches get all their runs from here."""

import concurrent.futures
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TypeVar

from tqdm import tqdm

from jaxra.backend import compiling, devices
from jaxra.backend.tracing import TraceCache
from jaxra.errors import InputError
from jaxra.run.point import Point, Run, Running

Key = TypeVar("Key")
_LEAST_AT_ONCE = 3
"""However large the points are, one can then run while the others compile or add up."""


def run_each(
    points: Mapping[Key, Point],
    on_done: Callable[[Key, Run | InputError], object],
    *,
    traces: TraceCache | None = None,
    cancel: threading.Event | None = None,
    progress: bool = False,
) -> None:
    """Run the points, and call `on_done` in this thread with each one's run, or with why it has none.

    Points with one program share its dry run and its compiling. No point's numbers depend on the others.

    Args:
        traces: those of the earlier runs of the same search.
        cancel: once it is set, the runs stop with a CancelledError.
    """
    with tqdm(total=len(points), unit=" points", leave=False, disable=not progress) as bar:

        def count(key: Key, outcome: Run | InputError) -> None:
            on_done(key, outcome)
            bar.update()

        _run_each(points, count, traces=traces or TraceCache(), stop=devices.EventWithin(cancel))


def _run_each(
    points: Mapping[Key, Point],
    on_done: Callable[[Key, Run | InputError], object],
    *,
    traces: TraceCache,
    stop: threading.Event,
) -> None:
    def checked() -> Iterator[tuple[Key, Running]]:
        for key, point in points.items():
            try:
                running = Running(point, traces=traces, cancel=stop)
            except InputError as error:
                on_done(key, error)
            else:
                yield key, running

    if compiling.debugging():  # JAX's aids hold for this thread alone
        for key, running in checked():
            on_done(key, _finished(running))
        return

    # The cores are kept busy by this many batches, which also limits the memory.
    room = devices.num_threads()
    batches: dict[concurrent.futures.Future[Run | InputError], tuple[Key, int]] = {}

    def hand_over(timeout: float) -> None:
        done, _ = concurrent.futures.wait(batches, timeout, concurrent.futures.FIRST_COMPLETED)
        for future in done:
            on_done(batches.pop(future)[0], future.result())

    with concurrent.futures.ThreadPoolExecutor(max(room, _LEAST_AT_ONCE), "jaxra") as pool:
        try:
            for key, running in checked():
                future = pool.submit(devices.with_my_settings(_finished), running)
                batches[future] = key, running.trials.job.plan.num_batches
                hand_over(0)
                while len(batches) >= _LEAST_AT_ONCE and sum(count for _, count in batches.values()) >= room:
                    hand_over(devices.POLL_SECONDS)
            while batches:
                hand_over(devices.POLL_SECONDS)
        finally:
            stop.set()


def run_all(
    points: Sequence[Point],
    *,
    traces: TraceCache | None = None,
    cancel: threading.Event | None = None,
    progress: bool = False,
) -> list[Run]:
    """The runs of `run_each` in the order of the points, for a caller that needs every one of them."""
    runs: dict[int, Run] = {}

    def keep(index: int, outcome: Run | InputError) -> None:
        if isinstance(outcome, InputError):
            raise outcome
        runs[index] = outcome

    run_each(dict(enumerate(points)), keep, traces=traces, cancel=cancel, progress=progress)
    return [runs[index] for index in range(len(points))]


def _finished(running: Running) -> Run | InputError:
    try:
        return running.finish()
    except InputError as error:
        return error

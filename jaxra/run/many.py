"""Running many settings. Sweeps and searches get all their runs from here."""

import concurrent.futures
import contextlib
import itertools
import math
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from typing import Generic, NamedTuple, TypeVar

import jax
from tqdm import tqdm

from jaxra.backend import compiling, devices
from jaxra.backend.tracing import TraceCache
from jaxra.errors import InputError
from jaxra.run import cohort
from jaxra.run.job import CommonUEs
from jaxra.run.point import Point, Run, Running

Key = TypeVar("Key")
LEAST_AT_ONCE = 3
"""The fewest points in progress, so that one can run while the others compile or add up."""
_COHORTS_AT_ONCE = 2
"""The most cohorts in progress. One runs while the host measures the members of the other."""
_MOST_OPEN_GROUPS = 16
"""The most cohorts that wait for more members at once, so that memory stays bounded."""


def run_each(
    points: Mapping[Key, Point],
    on_done: Callable[[Key, Run | InputError], object],
    *,
    traces: TraceCache | None = None,
    cancel: threading.Event | None = None,
    progress: bool = False,
) -> None:
    """Run the points, and call `on_done` in this thread with each one's run, or with why it has none.

    Points with one program share its dry run and its compiling, and on an accelerator small ones are one
    batch. No point's numbers depend on the others.

    Args:
        traces: those of the earlier runs of the same search.
        cancel: once it is set, the runs stop with a CancelledError.
    """
    with tqdm(total=len(points), unit=" points", leave=False, disable=not progress) as bar:

        def count(key: Key, outcome: Run | InputError) -> None:
            on_done(key, outcome)
            bar.update()

        _run_each(points, count, traces=traces or TraceCache(), stop=devices.EventWithin(cancel))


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


def _run_each(
    points: Mapping[Key, Point],
    on_done: Callable[[Key, Run | InputError], object],
    *,
    traces: TraceCache,
    stop: threading.Event,
) -> None:
    def checked() -> Iterator[tuple[Key, Running]]:
        for key, point, common_ues in _with_common_ues(points):
            try:
                running = Running(point, traces=traces, common_ues=common_ues, cancel=stop)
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
    alone: dict[Future[Run | InputError], tuple[Key, int]] = {}
    cohorts: dict[Future[None], list[_Waiting[Key]]] = {}

    def run_alone(key: Key, running: Running) -> None:
        future = pool.submit(devices.with_my_settings(_finished), running)
        alone[future] = key, running.trials.job.plan.num_batches

    def hand_over(timeout: float) -> None:
        pending: list[Future] = [*alone, *cohorts]
        for future in concurrent.futures.wait(pending, timeout, concurrent.futures.FIRST_COMPLETED).done:
            if future in alone:
                on_done(alone.pop(future)[0], future.result())
                continue
            future.result()
            for key, running, _ in cohorts.pop(future):
                if running.has_trials_to_run:
                    run_alone(key, running)
                else:  # measuring is all Python, so more threads would only wait for the interpreter's lock
                    on_done(key, _finished(running))

    def is_full() -> bool:
        has_many_alone = len(alone) >= LEAST_AT_ONCE and sum(count for _, count in alone.values()) >= room
        return has_many_alone or len(cohorts) >= _COHORTS_AT_ONCE

    with concurrent.futures.ThreadPoolExecutor(max(room, LEAST_AT_ONCE), "jaxra") as pool:
        try:
            for group in _grouped(checked()):
                if len(group) >= cohort.LEAST_MEMBERS:
                    cohorts[pool.submit(devices.with_my_settings(_begin_together), group, stop)] = group
                else:
                    for key, running, _ in group:
                        run_alone(key, running)
                hand_over(0)
                while is_full():
                    hand_over(devices.POLL_SECONDS)
            while alone or cohorts:
                hand_over(devices.POLL_SECONDS)
        finally:
            stop.set()


def _with_common_ues(points: Mapping[Key, Point]) -> Iterator[tuple[Key, Point, CommonUEs | None]]:
    """Each point, with the UEs that it shares with the points next to it."""

    def origin_of_ues(key: Key) -> Hashable:
        return points[key].scenario, points[key].settings.seed, points[key].x64

    for _, alike in itertools.groupby(points, origin_of_ues):
        keys = list(alike)
        common_ues = CommonUEs() if len(keys) > 1 else None
        yield from ((key, points[key], common_ues) for key in keys)


class _Waiting(NamedTuple, Generic[Key]):
    """A point that has been checked, and waits for its turn."""

    key: Key
    running: Running
    member: cohort.Member | None
    """The point's batch, if that can be one of a cohort."""


def _grouped(checked: Iterable[tuple[Key, Running]]) -> Iterator[list[_Waiting[Key]]]:
    """The points in groups that the devices can take as one batch each."""
    groups: dict[Hashable, list[_Waiting[Key]]] = {}
    for key, running in checked:
        trials = running.trials
        if (most := cohort.most_members(trials.job)) == 1:
            yield [_Waiting(key, running, None)]
            continue
        with jax.enable_x64(running.point.x64):
            member = cohort.Member(trials.job, trials.schedule)
            kind = member.kind
        groups.setdefault(kind, []).append(_Waiting(key, running, member))
        if len(groups[kind]) >= most * jax.local_device_count():
            yield groups.pop(kind)
        elif len(groups) > _MOST_OPEN_GROUPS:
            yield groups.pop(next(iter(groups)))
    yield from groups.values()


def _begin_together(group: Sequence[_Waiting[Key]], stop: threading.Event) -> None:
    """Run the first trials of a group, as one cohort on each device."""
    members = [each.member for each in group if each.member is not None]
    size = max(math.ceil(len(members) / jax.local_device_count()), cohort.LEAST_MEMBERS)
    shares = [members[first : first + size] for first in range(0, len(members), size)]
    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(group[0].running.point.x64))
        for each in group:
            stack.enter_context(each.running.stopwatch.timing(share=1 / len(group)))
        trials = {each.member: each.running.trials for each in group}
        for finished in devices.spread(cohort.run_together, shares, stop):
            for member, batch in finished.items():
                trials[member].adopt(batch)


def _finished(running: Running) -> Run | InputError:
    try:
        return running.finish()
    except InputError as error:
        return error

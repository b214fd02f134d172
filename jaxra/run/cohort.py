"""Small runs with one program, as one batch on an accelerator, which pays for launches and not for size.

Each member keeps its own seed and sizes, so its numbers are those that it would have alone.
"""

import functools
import math
from collections.abc import Hashable, Iterator, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxra.arrays import Count, Values
from jaxra.backend import compiling
from jaxra.backend.members import stack
from jaxra.engine import state
from jaxra.engine.table import UETable
from jaxra.errors import InputError
from jaxra.run import levelling, scans
from jaxra.run.batch import Batch, BatchSchedule, Stretch
from jaxra.run.job import Job
from jaxra.run.sizing import Shape

Tree = TypeVar("Tree")
LEAST_MEMBERS = 4
"""The fewest runs that form a cohort. Fewer would not repay the compiling of its own program."""
_NEARLY_FREE_SHARE = 1 / 3
"""The share of a full batch up to which a block takes less than twice the time of its launches alone."""


def most_members(job: Job, shape: Shape | None = None) -> int:
    """How many runs like this one a device takes together. It is a power of 2, and 1 if it must run alone."""
    plan = job.plan
    if plan.budget.cohort == 1 or plan.num_batches > 1 or levelling.needs_search(job):
        return 1
    constant_bytes = sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves((job.protocol, job.cell)))
    fit = min(plan.budget.cohort, plan.batches_that_fit(shape or plan.shape, further_bytes=constant_bytes))
    return 2 ** int(math.log2(fit)) if fit >= LEAST_MEMBERS else 1


class Member(Batch):
    """A run's only batch, which goes through its schedule in a cohort, and can then go on alone."""

    def __init__(self, job: Job, schedule: BatchSchedule, shape: Shape | None = None) -> None:
        super().__init__(job, 0, job.plan.num_trials)
        self._shape = shape or self._shape
        self.schedule = schedule
        self.constants = self._constants()
        self.opening = self._opening(compiling.Caller())
        self.is_void = False
        """Whether it overflowed a buffer or met a fault, so that its run must begin again."""
        self.overflow: dict[str, int] = {}
        """The room that it needed, for each size that was too small."""
        self._place: tuple[scans.Carried, Count] | None = None

    @property
    def shape(self) -> Shape:
        return self._shape

    @property
    def kind(self) -> Hashable:
        """All that decides the batch's program. Members of one kind can be in one cohort."""
        arguments = self.constants, self.opening, self.job.table_shapes
        return (
            compiling.signature(arguments),
            self._form(Stretch(0, 0)),
            levelling.is_found_in_loop(self.job),
            self.job.scenario.traffic.never_ends,
        )

    def stages(self) -> list[Iterator[Stretch]]:
        """The scans of each stage of the schedule. Within a stage, all scans have one form."""
        schedule = self.schedule
        return [
            self._warming_up(schedule.jam_blocks, jammed=True),
            self._warming_up(schedule.warmup_blocks),
            self._measuring(schedule.num_blocks),
            self._finishing(schedule.drain_blocks),
        ]

    def request(self, blocks: Stretch) -> tuple[scans.Form, scans.Order]:
        return self._form(blocks), self._order(blocks, scan=self._scans)

    def receive(self, blocks: Stretch, for_host: scans.ForHost) -> None:
        needed = self._room_needed(for_host).items()
        self.overflow = {size: count for size, count in needed if count > getattr(self._shape, size)}
        self.is_void = bool(self.overflow) or self._fault(for_host.found) is not None
        if not self.is_void:
            self._enter(blocks, for_host.found)

    def leave(self, of_cohort: scans.Carried, place: int) -> None:
        """Note where its cells are. Most runs end here, so they are only copied out if they are needed."""
        self._device = jax.default_device.value
        self._place = of_cohort, np.int32(place)

    def _left_on_device(self) -> scans.Carried | None:
        if self._place is not None:
            with jax.default_device(self._device):
                self._carried = compiling.call(_of_member, *self._place)
            self._place = None
        return self._carried


def run_together(members: Sequence[Member]) -> dict[Member, Member]:
    """Take members of one kind through their schedules, on this thread's device.

    Those that overflow begin again with more room, if they still make a cohort.

    Returns:
        For each member that need not begin again alone, the batch that holds its trials.
    """
    _run(members)
    finished = {member: member for member in members if not member.is_void}
    cramped = [member for member in members if member.overflow]
    if len(cramped) < LEAST_MEMBERS:
        return finished
    job = cramped[0].job
    shape = cramped[0].shape
    try:
        for member in cramped:
            shape = job.plan.grown(shape, member.overflow)
    except InputError:  # alone, the run that is too large says so
        return finished
    if len(cramped) > most_members(job, shape):
        return finished
    originals = {Member(member.job, member.schedule, shape): member for member in cramped}
    return finished | {originals[again]: batch for again, batch in run_together(list(originals)).items()}


def _run(members: Sequence[Member]) -> None:
    first = members[0]
    filled = [*members, *[first] * (_places_for(members) - len(members))]
    constants = jax.device_put(stack([member.constants for member in filled]))
    carried = compiling.call(
        _start_each,
        constants,
        stack([member.opening for member in filled]),
        first.job.table_shapes.emptied(1, np.full),
        sizes=first.request(Stretch(0, 0))[0].sizes,
        finds_level=levelling.is_found_in_loop(first.job),
    )
    for stage in zip(*(member.stages() for member in members), strict=True):
        while due := _next_scans(members, stage):
            requests = {member: member.request(blocks) for member, blocks in due.items()}
            form, any_order = next(iter(requests.values()))
            orders = stack([requests[member][1] if member in due else any_order for member in filled])
            is_due = np.array([member in due for member in filled])
            carried, for_host = compiling.call(_scan_each, constants, carried, orders, is_due, form=form)
            for_host = jax.device_get(for_host)
            for place, member in enumerate(members):
                if member in due:
                    member.receive(due[member], _of_member(for_host, place))
    for place, member in enumerate(members):
        member.leave(carried, place)


def _places_for(members: Sequence[Member]) -> int:
    """The places in a cohort. Copies fill the spare ones, so that cohorts of near sizes share a program."""
    job = members[0].job
    shape = members[0].shape
    nearly_free = max(_NEARLY_FREE_SHARE * job.plan.budget.senders / shape.senders, 1)
    least = min(2 ** math.floor(math.log2(nearly_free)), most_members(job, shape))
    return max(2 ** math.ceil(math.log2(len(members))), least)


def _next_scans(members: Sequence[Member], stage: Sequence[Iterator[Stretch]]) -> dict[Member, Stretch]:
    """The next scan of each member that has one left in this stage."""
    return {
        member: blocks
        for member, own in zip(members, stage, strict=True)
        if not member.is_void and (blocks := next(own, None)) is not None
    }


def _start_each(
    constants: scans.Constants,
    openings: scans.Opening,
    columns: UETable,
    *,
    sizes: state.Sizes,
    finds_level: bool,
) -> scans.Carried:
    start = functools.partial(
        scans.start, columns=columns, sizes=sizes, finds_level=finds_level, call=compiling.InThisTrace()
    )
    return jax.vmap(start)(constants, openings)


def _scan_each(
    constants: scans.Constants,
    before: scans.Carried,
    orders: scans.Order,
    is_due: Values,
    *,
    form: scans.Form,
) -> tuple[scans.Carried, scans.ForHost]:
    """One scan of each member. One that is not due keeps its cells as they were."""

    def scan(
        constants: scans.Constants, before: scans.Carried, order: scans.Order, is_due: Values
    ) -> tuple[scans.Carried, scans.ForHost]:
        scanned = scans.scan(constants, before, order, form=form, call=compiling.InThisTrace())
        return jax.tree.map(functools.partial(jnp.where, is_due), scanned.carried, before), scanned.for_host

    return jax.vmap(scan)(constants, before, orders, is_due)


def _of_member(stacked: Tree, place: Count) -> Tree:
    return jax.tree.map(lambda leaf: leaf[place], stacked)

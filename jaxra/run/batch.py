"""One batch of trials from start to end: the host's loop around the compiled scan."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.backend import compiling, draws
from jaxra.engine import block, retries
from jaxra.engine.tally import Tally, tally
from jaxra.errors import InputError
from jaxra.model import traffic
from jaxra.model.cell import PAGE, Cell, draw_page
from jaxra.model.rules import Protocol
from jaxra.model.scenario import Scenario
from jaxra.model.ues import UEs
from jaxra.results.group_sums import accumulate
from jaxra.run import sizing

_ARRIVALS, _UES, _BLOCKS = range(3)


@dataclasses.dataclass(frozen=True)
class Job:
    """What all batches of a run share."""

    protocol: Protocol
    scenario: Scenario
    cell: Cell
    engine: str
    seed: int
    plan: sizing.Plan
    warmup_blocks: int
    num_blocks: int


class Summary(NamedTuple):
    """What the host reads after a scan."""

    tally: Tally
    outcomes: Array
    """3 · contenders + min(repeaters, 2), [blocks, trials, pilots]."""
    downlink_bits: Array | None
    reports: dict[str, Array]
    needed: Array
    sound: Array


def advance(
    seed: draws.Seed,
    protocol: Protocol,
    cell: Cell,
    carried: tuple[retries.Table, Any],
    pages: tuple[UEs, ...],
    arrivals: Array,
    origins: Array,
    num_blocks: Array,
    *,
    shape: sizing.Shape,
) -> tuple[tuple[retries.Table, Any], Summary]:
    """One scan and its tally: the program that the time goes into."""
    fresh = jax.tree.map(lambda *parts: jnp.concatenate(parts)[: shape.fresh], *pages)
    scanned = retries.scan_blocks(
        seed, protocol, cell, *carried, fresh, arrivals, origins, num_blocks, shape.capacity
    )
    record = scanned.record
    return (scanned.backlog, scanned.state), Summary(
        tally(scanned.table, cell, shape.length, shape.trials, shape.attempt_bins),
        3 * record.contenders + jnp.minimum(record.repeaters, 2),
        record.downlink_bits,
        record.reports,
        scanned.needed,
        scanned.sound,
    )


def run_batch(job: Job, index: int, count: int, on_blocks: Callable[[int], None]) -> dict[str, np.ndarray]:
    """Simulate batch number `index`, of `count` trials, and return its sums, [count, ...]."""
    shape, cell = job.plan.shape, jax.device_put(job.cell)
    rng = np.random.default_rng(np.random.SeedSequence(job.seed, spawn_key=(index, _ARRIVALS)))
    source, ledger = traffic.Arrivals(job.scenario, count, rng), _Ledger(job, count)
    backlog, state = retries.empty_table(0), block.initial_state(job.protocol, cell, shape.trials)

    for number, blocks in enumerate(_scans(job)):
        arrivals = np.zeros((shape.length, shape.trials), np.int32)
        arrivals[: len(blocks), :count] = source.draw(blocks)
        total = int(arrivals.sum())
        shape = sizing.hold_arrivals(shape, total)
        pages = tuple(
            draw_page(draws.from_integers(job.seed, index, _UES, number, first), cell.source, total - first)
            for first in range(0, shape.fresh, PAGE)
        )
        origins = np.arange(arrivals.size + 1, dtype=np.int32).repeat(
            np.append(arrivals, shape.fresh - total)
        )
        seed = draws.from_integers(job.seed, index, _BLOCKS, number)
        while True:
            carried = (_padded(backlog, shape.capacity.senders + shape.capacity.waiting), state)
            arguments = (seed, job.protocol, cell, carried, pages, arrivals, origins, np.int32(len(blocks)))
            carried, summary = compiling.call(advance, *arguments, shape=shape)
            summary = jax.device_get(summary)
            grown = sizing.grow(shape.capacity, summary.needed.tolist(), job.plan.worst_case)
            if grown == shape.capacity:
                break
            # The same random numbers in larger buffers: overflow changes no result.
            sizing.check_memory(job.scenario, job.engine, shape := shape._replace(capacity=grown))
        if not summary.sound:
            raise unsound(job.protocol)
        backlog, state = carried
        ledger.enter(blocks, arrivals, summary)
        on_blocks(len(blocks) * count)
    return ledger.close(jax.device_get(backlog))


def unsound(protocol: Protocol) -> InputError:
    return InputError(f"protocol {protocol.name}: its rules gave NaN, or its power rule a negative power")


def _scans(job: Job) -> Iterator[np.ndarray]:
    """The block numbers of each scan. The warm-up's are negative, and no scan spans its end."""
    length = job.plan.shape.length
    for first, end in ((-job.warmup_blocks, 0), (0, job.num_blocks)):
        for start in range(first, end, length):
            yield np.arange(start, min(start + length, end))


def _padded(table: retries.Table, size: int) -> retries.Table:
    if table.due.size == size:
        return table
    return jax.tree.map(
        lambda *parts: np.concatenate(parts), table, retries.empty_table(size - table.due.size)
    )


class _Ledger:
    """Adds up a batch's scans, trial by trial."""

    def __init__(self, job: Job, count: int) -> None:
        self._job, self._count = job, count
        self._sums: dict[str, np.ndarray] = {}
        self._backlog = np.zeros(count)

    def enter(self, blocks: np.ndarray, arrivals: np.ndarray, summary: Any) -> None:
        """Add a scan, whose Summary is on the host."""
        job, count, used = self._job, self._count, np.s_[: len(blocks), : self._count]
        failed, admitted = np.moveaxis(summary.tally.by_block[used], -1, 0)
        backlog = self._backlog + np.cumsum(arrivals[used] - admitted - failed, axis=0)
        self._backlog = backlog[-1]
        flows = {"arrivals": arrivals[used], "admissions": admitted, "failures": failed}
        for name, values in flows.items():
            self._add(f"all/{name}", values.sum(axis=0))
        if blocks[0] < 0:
            return

        self._add("blocks", np.full(count, len(blocks)))
        self._add("by_place", summary.tally.by_place[:count])
        self._add("by_attempts", summary.tally.by_attempts[:count, : job.scenario.max_attempts])
        self._add("by_contenders", _histogram(summary.outcomes[used]))
        self._add(
            "downlink_bits", np.zeros(count) if (bits := summary.downlink_bits) is None else bits[used].sum(0)
        )
        third = job.num_blocks // 3
        self._add("early_backlog", backlog[blocks < third].sum(axis=0))
        self._add("late_backlog", backlog[blocks >= job.num_blocks - third].sum(axis=0))

        reports = {name: values[used].astype(float) for name, values in summary.reports.items()}
        if "num_ues_estimate" in reports:
            error = reports["num_ues_estimate"] - traffic.num_ues_at(job.scenario, blocks)[:, None]
            reports["num_ues_absolute_error"] = np.abs(error)
        for name, values in reports.items():
            self._add(f"report/{name}", values.sum(axis=0))
        if not job.scenario.is_steady:
            for name, values in (flows | {"backlog": backlog} | reports).items():
                self._sums.setdefault(f"series/{name}", np.zeros((count, job.num_blocks)))[:, blocks] = (
                    values.T
                )

    def close(self, backlog: retries.Table) -> dict[str, np.ndarray]:
        self._add(
            "all/waiting", np.bincount(backlog.trial[backlog.fate == retries.WAITING], minlength=self._count)
        )
        return self._sums

    def _add(self, name: str, values: np.ndarray) -> None:
        accumulate(self._sums, name, values)


def _histogram(outcomes: np.ndarray) -> np.ndarray:
    """Pilots by trial, by contenders, and by whether none, one or several repeated: [trials, n, 3]."""
    count, width = outcomes.shape[1], 3 * (outcomes.max() // 3 + 1)
    codes = outcomes + width * np.arange(count)[:, None]
    return np.bincount(codes.ravel(), minlength=count * width).reshape(count, -1, 3)

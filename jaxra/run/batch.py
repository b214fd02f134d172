"""One batch of trials: the host's loop around the compiled scans. It calls, grows and adds."""

import enum
import functools
import itertools
import math
import threading
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxra.arrays import UserTree
from jaxra.backend import compiling, devices, draws
from jaxra.engine import state, summary, tally
from jaxra.engine.scan import CellStates
from jaxra.engine.table import NEVER_USED, Fate
from jaxra.errors import InputError
from jaxra.model.access.backoff import MAX_WAIT_BLOCKS
from jaxra.model.scenario import Setting
from jaxra.results.devices import with_device_sums
from jaxra.results.sums import HostBatchSums, HostRunSums
from jaxra.rules.protocol import Protocol
from jaxra.run import levelling, scans
from jaxra.run.job import Job

_SHORTEST_DRAIN_SCAN = 16
_DRAWS_AT_ONCE = 2**22
"""The UEs of a burst whose blocks are drawn together, on a device that has no chunk size of its own."""
_HISTOGRAMS = {"crowd": "by_contenders", "attempts": "by_attempts", "delays": "by_delay"}
"""Each size that counts a histogram's bins, with that histogram."""
_setting_up = threading.Lock()
_FAULTS = {
    Fate.BAD_POWER: "its power rule gave NaN or a negative power",
    Fate.BAD_REPEAT: "its repeat rule gave NaN",
    Fate.BAD_PILOT: "its choose_pilot rule gave NaN or a pilot outside 0 to num_pilots − 1",
    Fate.BAD_WAIT: (
        "its choose_wait or hold_back rule gave NaN, "
        f"or a wait outside 1 (0 for hold_back) to {MAX_WAIT_BLOCKS} blocks"
    ),
}


def unsound(protocol: Protocol, fate: int) -> InputError:
    fault = _FAULTS[Fate(fate)]
    return InputError(f"protocol {protocol.name}: {fault}; under jax.debug_nans, JAX shows the line")


class _Stream(enum.IntEnum):
    """The branches of a batch's seed."""

    ARRIVALS = 0
    UES = 1
    TURNS = 2
    WHOLE_LOAD = 3


class Stretch(NamedTuple):
    """The blocks of one scan, and how they count."""

    start: int
    """The number of its first block. Measured blocks count from 0, and a warm-up's count up to 0."""
    number: int
    measured: bool = True
    measures_background: bool = True
    jammed: bool = False
    draining: bool = False
    """Whether the arrivals have been stopped."""


class BatchSchedule(NamedTuple):
    """The blocks of a new batch, stage by stage."""

    jam_blocks: int
    """Blocks in which the BS admits nobody, for a start from overload."""
    warmup_blocks: int
    num_blocks: int
    drain_blocks: int
    """The most blocks for the last UEs of a load that ends."""


class Batch:
    """Trials that run together on one device, and can be advanced again and again."""

    def __init__(self, job: Job, index: int, count: int) -> None:
        self.job = job
        self.count = count
        self._cells_per_trial = job.plan.footprint.cells
        self.sums = HostBatchSums(
            count, cells_per_trial=self._cells_per_trial, window=job.window, series_step=job.series_step
        )
        self._index = index
        self._scans = 0
        self._shape = job.plan.shape._replace(senders=job.plan.first_senders)
        self._device = jax.default_device.value
        self._carried: scans.Carried | None = None

    @property
    def neighbours_scale(self) -> float:
        """The scale of the neighbours' level: the one that its loop has found, or else its job's."""
        carried = self._left_on_device()
        found = None if carried is None else carried.cells.stations.neighbours
        return float(self.job.cell.neighbours.scale if found is None else jax.device_get(found).scale)

    def run(self, schedule: BatchSchedule) -> None:
        self.warm_up(schedule.jam_blocks, jammed=True)
        self.warm_up(schedule.warmup_blocks)
        self.measure(schedule.num_blocks)
        self.finish(schedule.drain_blocks)

    def warm_up(self, num_blocks: int, *, jammed: bool = False) -> None:
        """Run blocks that are not measured, and forget those that were."""
        self.sums.forget()
        if (carried := self._left_on_device()) is not None and carried.device_sums is not None:
            no_sums = scans.no_device_sums(self._shape.rows, compiling.Caller())
            self._carried = carried._replace(device_sums=no_sums)
        self._scan_all(self._warming_up(num_blocks, jammed=jammed))

    def measure(self, num_blocks: int) -> None:
        self._scan_all(self._measuring(num_blocks))

    def finish(self, most_blocks: int) -> None:
        """Follow the UEs of a load that ends, until the last has finished."""
        for blocks in self._finishing(most_blocks):
            self._scan(blocks)

    def add_to(self, run_sums: HostRunSums) -> None:
        scenario = self.job.scenario
        own = self.sums.by_name(Setting(self.job.protocol, scenario).with_attempts(max).max_attempts)
        if scenario.persistent and (carried := self._left_on_device()) is not None:
            assert carried.device_sums is not None
            with jax.default_device(self._device):
                own = with_device_sums(
                    own,
                    carried.device_sums,
                    scans.without_protocol(carried.cells),
                    binning=self._constants_on_device().binning,
                    scenario=scenario,
                    count=self.count,
                    num_blocks=self.sums.num_blocks,
                )
        run_sums.add_trials(own, self.count, self.sums.series_step or 1)

    def precompile(self, call: compiling.Caller) -> scans.ForHost:
        """Hand every program of the next scan to a caller that runs none. Returns what the host will read."""
        return self._queue(call, Stretch(0, self._shape.length)).for_host

    def take_notes(self, notes: UserTree, *, start: int, number: int) -> None:
        """Receive what a subclass's own recorder noted in `number` measured blocks."""

    def _warming_up(self, num_blocks: int, *, jammed: bool = False) -> Iterator[Stretch]:
        for start in range(-num_blocks, 0, self._shape.length):
            yield Stretch(start, min(self._shape.length, -start), measured=False, jammed=jammed)

    def _measuring(self, num_blocks: int) -> Iterator[Stretch]:
        end = self.sums.num_blocks + num_blocks
        for start in range(self.sums.num_blocks, end, self._shape.length):
            yield Stretch(start, min(self._shape.length, end - start))

    def _finishing(self, most_blocks: int) -> Iterator[Stretch]:
        """The scans after the measured ones. Each follows from the sums of the scan before it."""
        never_ends = self.job.scenario.traffic.never_ends
        return self._outlasting_burst(most_blocks) if never_ends else self._draining(most_blocks)

    def _outlasting_burst(self, most_blocks: int) -> Iterator[Stretch]:
        """The scans until a burst has cleared. The background runs on, and only the burst's UEs count."""
        first = self.sums.num_blocks
        for start in range(first, first + most_blocks, self._shape.length):
            if not self.sums.to_clear:
                return
            yield Stretch(start, self._shape.length, measures_background=False)

    def _draining(self, most_blocks: int) -> Iterator[Stretch]:
        """The scans with no more arrivals, until the last UE has finished. They are measured."""
        demand = self.job.demand
        access = self.job.scenario.access
        end = self.sums.num_blocks + most_blocks
        while self.sums.waiting and self.sums.num_blocks < end:
            step = demand.stay
            if access.is_controlled:
                step += self.sums.waiting / self._num_cells / access.modest_service_rate
            elif demand.has_long_waits:  # a scan then costs more than its blocks
                step = self._shape.length
            number = math.ceil(min(self._shape.length, max(_SHORTEST_DRAIN_SCAN, step)))
            yield Stretch(self.sums.num_blocks, number, draining=True)

    def _scan_all(self, stretches: Iterable[Stretch]) -> None:
        """Run scans that are known beforehand. An accelerator gets each before the last is read."""
        looks_ahead = compiling.keeps_arguments() and not compiling.debugging()
        queued = None
        for blocks, following in itertools.pairwise(itertools.chain(stretches, [None])):
            assert blocks is not None
            queued = self._scan(blocks, queued=queued, following=following if looks_ahead else None)

    def _scan(
        self, blocks: Stretch, *, queued: scans.Scanned | None = None, following: Stretch | None = None
    ) -> scans.Scanned | None:
        """Run a scan, or finish it if it is `queued` already. Returns the following one, if that is given."""
        with jax.default_device(self._device):
            while True:
                queued = queued or self._queue(self._caller(), blocks)
                ahead = None if following is None else self._queue(self._caller(), following, after=queued)
                for_host = jax.device_get(queued.for_host)
                # After growing, the same random numbers run again, so no UE is lost.
                if not self._grow(for_host):
                    break
                self._rewind(queued.ran.seated)
                queued = None
            if (error := self._fault(for_host.found)) is not None:
                if jax.debug_nans.value and not compiling.jit_disabled():
                    self._rewind(queued.ran.seated)
                    with jax.disable_jit():  # one operation at a time, so that JAX stops at the guilty one
                        self._queue(self._caller(), blocks)
                raise error
        if blocks.measured:
            self.take_notes(queued.ran.notes, start=blocks.start, number=blocks.number)
        self._carried = queued.carried
        self._enter(blocks, for_host.found)
        return ahead

    def _fault(self, found: summary.Summary) -> InputError | None:
        """The error for a rule or a score that gave nonsense in a scan, if one did."""
        if found.fault != summary.NO_FAULT:
            return unsound(self.job.protocol, int(found.fault))
        for place, name in enumerate(self.job.scenario._scores.functions):
            if not np.isfinite(found.sums["scores"][:, place]).all():
                return InputError(
                    f"score {name}: its function gave NaN or an infinity for a packet that finished; "
                    "under jax.debug_nans, JAX shows the line"
                )
        return None

    def _enter(self, blocks: Stretch, found: summary.Summary) -> None:
        fading = math.exp(-blocks.number / self.job.memory_blocks)
        in_window = blocks.measured and blocks.measures_background
        self.sums.enter(found, num_blocks=blocks.number, measured=in_window, fading=fading)
        if not blocks.measures_background:
            self.sums.enter_stragglers(found, num_blocks=blocks.number)
        self._scans += 1
        self.job.on_blocks(blocks.number * self.count)

    def _grow(self, for_host: scans.ForHost) -> bool:
        """Make room for what a scan needed, and say whether that changed anything."""
        shape = self._shape
        self._shape = self.job.plan.grown(shape, self._room_needed(for_host))
        return self._shape != shape

    def _room_needed(self, for_host: scans.ForHost) -> dict[str, int]:
        counts = {name: int(count) for name, count in for_host.needed.items()}
        for size, histogram in _HISTOGRAMS.items():
            counts[size] = 4 * getattr(self._shape, size) * bool(for_host.found.sums[histogram][:, -1].any())
        return counts

    def _rewind(self, seated: CellStates) -> None:
        """Go back to the start of a scan, from the cells with its new UEs, which took their memory."""
        if (carried := self._left_on_device()) is not None:
            cells = jax.device_get(seated)
            table = cells.table.rewound(cells.now, size=self._shape.rows)
            used = np.max(np.flatnonzero(table.due != NEVER_USED), initial=-1) + 1
            self._carried = carried._replace(cells=cells._replace(table=table, used=used.astype(np.int32)))

    def _left_on_device(self) -> scans.Carried | None:
        """What the last scan left; None before the first."""
        return self._carried

    def _caller(self) -> compiling.Caller:
        key = self._device, self._shape, self.job.demand.shortcut, levelling.is_found_in_loop(self.job)
        if key not in self.job.callers and not compiling.debugging():
            self.precompile(compiling.Precompiler(awaited=True))
        return self.job.callers.setdefault(key, compiling.Caller())

    def _queue(
        self, call: compiling.Caller, blocks: Stretch, *, after: scans.Scanned | None = None
    ) -> scans.Scanned:
        """Start the next scan, or the one that comes `after` a scan that the host has yet to read."""
        constants = self._constants_on_device()
        form = self._form(blocks)
        before = self._left_on_device() if after is None else after.carried
        if before is None:
            before = scans.start(
                constants,
                self._opening(call),
                columns=self.job.table_shapes,
                sizes=form.sizes,
                finds_level=levelling.is_found_in_loop(self.job),
                call=call,
            )
        scan = self._scans + (after is not None)
        recall = None
        if (common := self.job.common_ues) is not None and not isinstance(call, compiling.Precompiler):
            which = self._device, self._index, self.count, scan, blocks, form.sizes
            recall = functools.partial(common.recall, which)
        order = self._order(blocks, scan=scan)
        return scans.scan(constants, before, order, form=form, call=call, recall=recall)

    def _constants(self) -> scans.Constants:
        job = self.job
        return scans.Constants(
            protocol=job.protocol,
            cell=job.cell,
            binning=tally.Binning.of(job.cell, block_ms=job.scenario.block_ms),
            age_limit_blocks=np.int32(job.scenario.age_limit_blocks),
        )

    def _constants_on_device(self) -> scans.Constants:
        with _setting_up, jax.default_device(self._device):
            if self._device not in self.job.on_device:
                upload = self.job.traces.once(devices.Uploads)
                self.job.on_device[self._device] = upload(self._constants())
        return self.job.on_device[self._device]

    def _opening(self, call: compiling.Caller) -> scans.Opening:
        traffic = self.job.scenario.traffic
        slots = self._shape.trials * self._cells_per_trial
        chunk = max(1, (self.job.plan.budget.chunk or _DRAWS_AT_ONCE) // slots)
        return scans.Opening(
            source=traffic.source(
                self._seed(_Stream.WHOLE_LOAD, 0), num_trials=slots, chunk=chunk, call=call
            ),
            seeds=self._seeds(0),
            num_cells=np.int32(self._num_cells),
            to_clear=np.full(slots, traffic.foreground_ues or 0, np.int32),
        )

    def _form(self, blocks: Stretch) -> scans.Form:
        shape = self._shape
        return scans.Form(
            sizes=self.job.sizes(shape),
            recorder=self.job.recorder(shape.crowd),
            bins=tally.Bins(
                shape.trials, self._cells_per_trial, attempts=shape.attempts, delays=shape.delays
            ),
            has_arrivals=not blocks.draining,
            adds_device_sums=self.job.scenario.persistent and blocks.measured,
        )

    def _order(self, blocks: Stretch, *, scan: int) -> scans.Order:
        job = self.job
        traffic = job.scenario.traffic
        window = summary.Window(
            num_blocks=np.int32(blocks.number),
            loaded_blocks=np.int32(0 if blocks.draining or traffic.ues_to_clear else blocks.number),
            num_cells=np.int32(self._num_cells),
            measured=np.bool_(blocks.measured),
            measures_background=np.bool_(blocks.measures_background),
            memory_blocks=np.array(job.memory_blocks, np.float32),
            true_num_ues=job.rates_from(blocks.start, self._shape.length) / max(traffic.packet_chance, 1e-12),
        )
        return scans.Order(self._seeds(scan), np.int32(blocks.start), np.bool_(blocks.jammed), window)

    @property
    def _num_cells(self) -> int:
        return self.count * self._cells_per_trial

    def _seed(self, stream: _Stream, scan: int) -> draws.Seed:
        return draws.from_integers(self.job.seed, self._index, stream, scan)

    def _seeds(self, scan: int) -> state.Seeds:
        return state.Seeds(
            *(self._seed(each, scan) for each in (_Stream.ARRIVALS, _Stream.UES, _Stream.TURNS))
        )

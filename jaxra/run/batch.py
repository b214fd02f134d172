"""One batch of trials: the host's loop around the compiled scans. It calls, grows and adds."""

import enum
import math
import threading
from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxra.access.backoff import MAX_WAIT_BLOCKS
from jaxra.arrays import UserTree, Values
from jaxra.backend import compiling, draws
from jaxra.channel.neighbours import BatchScale
from jaxra.engine import state, summary, tally
from jaxra.engine.device_sums import DEVICE_SUMS
from jaxra.engine.scan import Cells
from jaxra.engine.station import NO_STATIONS
from jaxra.engine.table import NEVER_USED, Fate
from jaxra.errors import InputError
from jaxra.results.run_sums import HostRunSums
from jaxra.rules.protocol import Protocol
from jaxra.run import levelling
from jaxra.run.batch_sums import HostBatchSums
from jaxra.run.device_sums import with_device_sums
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


class _Stretch(NamedTuple):
    """The blocks of one scan, and how they count."""

    start: int
    """Measured blocks count from 0, and those of a warm-up up to it."""
    number: int
    measured: bool = True
    measures_background: bool = True
    jammed: bool = False
    draining: bool = False
    """Whether the arrivals have been stopped."""


class _Carried(NamedTuple):
    """What one scan leaves on the device for the next."""

    state: state.RunState
    to_clear: Values
    device_sums: Mapping[str, Values] | None


class _Queued(NamedTuple):
    """A scan whose programs have been started."""

    ran: state.Ran
    found: summary.Summary
    carried: _Carried

    @property
    def for_host(self) -> tuple[summary.Summary, dict[str, jax.Array]]:
        """All that leaves the device after a scan."""
        return self.found, self.ran.needed


class Batch:
    """Some trials, which can be advanced again and again. All that they hold stays on one device."""

    def __init__(self, job: Job, index: int, count: int) -> None:
        self.count = count
        self._cells_per_trial = job.plan.footprint.cells
        self.sums = HostBatchSums(
            count, cells_per_trial=self._cells_per_trial, window=job.window, series_step=job.series_step
        )
        self._index = index
        self._scans = 0
        self._shape = job.plan.shape._replace(senders=job.plan.first_senders)
        self._device = jax.default_device.value
        self._carried: _Carried | None = None
        self.job = job
        with _setting_up:
            if self._device not in job.on_device:
                job.on_device[self._device] = jax.device_put((job.protocol, job.cell))
        self._protocol, self._cell = job.on_device[self._device]

    def precompile(self, call: compiling.Caller) -> UserTree:
        """Hand every program of the next scan to a caller that runs none. Returns what the host will read."""
        return self._queue(call, _Stretch(0, self._shape.length)).for_host

    def warm_up(self, num_blocks: int, *, jammed: bool = False) -> None:
        """Run blocks that are not measured, and forget those that were."""
        self.sums.forget()
        if self._carried is not None:
            self._carried = self._carried._replace(device_sums=self._no_device_sums(compiling.Caller()))
        for start in range(-num_blocks, 0, self._shape.length):
            self._scan(_Stretch(start, min(self._shape.length, -start), measured=False, jammed=jammed))

    def measure(self, num_blocks: int) -> None:
        end = self.sums.num_blocks + num_blocks
        for start in range(self.sums.num_blocks, end, self._shape.length):
            self._scan(_Stretch(start, min(self._shape.length, end - start)))

    def finish(self, most_blocks: int) -> None:
        """Follow the UEs of a load that ends, until the last has finished."""
        if self.job.scenario.traffic.never_ends:
            self._outlast_burst(most_blocks)
        else:
            self._drain(most_blocks)

    def add_to(self, run_sums: HostRunSums) -> None:
        scenario = self.job.scenario
        own = self.sums.by_name(scenario.max_attempts)
        if (carried := self._carried) is not None and carried.device_sums is not None:
            with jax.default_device(self._device):
                own = with_device_sums(
                    own,
                    carried.device_sums,
                    _without_protocol(carried.state.cells),
                    binning=self._binning(),
                    scenario=scenario,
                    count=self.count,
                    num_blocks=self.sums.num_blocks,
                )
        run_sums.add_trials(own, self.count, self.sums.series_step or 1)

    def take_notes(self, notes: UserTree, *, start: int, number: int) -> None:
        """For a subclass whose job has another recorder: the notes of `number` measured blocks."""

    def _outlast_burst(self, most_blocks: int) -> None:
        """Run the background on, and measure only the burst's UEs. Its own window must not depend on luck."""
        first = self.sums.num_blocks
        for start in range(first, first + most_blocks, self._shape.length):
            if not self.sums.to_clear:
                return
            self._scan(_Stretch(start, self._shape.length, measures_background=False))

    def _drain(self, most_blocks: int) -> None:
        """Measure on, with no more arrivals, until the last UE has finished."""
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
            self._scan(_Stretch(self.sums.num_blocks, number, draining=True))

    def _scan(self, blocks: _Stretch) -> None:
        job = self.job
        with jax.default_device(self._device):
            while True:
                queued = self._queue(self._caller(), blocks)
                found, needed = jax.device_get(queued.for_host)
                # After growing, the same random numbers run again, so no UE is lost.
                if not self._grow(found, needed):
                    break
                self._rewind(queued.ran.seated)
            if found.fault != summary.NO_FAULT:
                if jax.debug_nans.value and not compiling.jit_disabled():
                    self._rewind(queued.ran.seated)
                    with jax.disable_jit():  # one operation at a time, so that JAX stops at the guilty one
                        self._queue(self._caller(), blocks)
                raise unsound(job.protocol, int(found.fault))
        fading = math.exp(-blocks.number / job.memory_blocks)
        in_window = blocks.measured and blocks.measures_background
        self.sums.enter(found, num_blocks=blocks.number, measured=in_window, fading=fading)
        if not blocks.measures_background:
            self.sums.enter_stragglers(found, num_blocks=blocks.number)
        if blocks.measured:
            self.take_notes(queued.ran.notes, start=blocks.start, number=blocks.number)
        self._carried = queued.carried
        self._scans += 1
        job.on_blocks(blocks.number * self.count)

    def _grow(self, found: summary.Summary, needed: Mapping[str, Values]) -> bool:
        """Make room for what a scan needed, and say whether that changed anything."""
        shape = self._shape
        counts = {name: int(count) for name, count in needed.items()}
        for size, histogram in _HISTOGRAMS.items():
            counts[size] = 4 * getattr(shape, size) * bool(found.sums[histogram][:, -1].any())
        self._shape = self.job.plan.grown(shape, counts)
        return self._shape != shape

    def _rewind(self, seated: Cells) -> None:
        """Go back to the start of a scan, from the cells with its new UEs, which took their memory."""
        if (carried := self._carried) is not None:
            cells = jax.device_get(seated)
            table = cells.table.rewound(cells.now, size=self._shape.rows)
            used = np.max(np.flatnonzero(table.due != NEVER_USED), initial=-1) + 1
            cells = cells._replace(table=table, used=used.astype(np.int32))
            self._carried = carried._replace(state=carried.state._replace(cells=cells))

    def _caller(self) -> compiling.Caller:
        key = (self._device, self._shape)
        if key not in self.job.callers and not compiling.debugging():
            self.precompile(compiling.Precompiler(awaited=True))
        return self.job.callers.setdefault(key, compiling.Caller())

    def _queue(self, call: compiling.Caller, blocks: _Stretch) -> _Queued:
        """Start one scan's programs. They feed each other on the device, and nothing here waits for them."""
        job = self.job
        shape = self._shape
        before, to_clear, device_sums = self._carried or self._start(call)
        window = self._window(blocks)
        ran = state.run(
            before._replace(protocol=self._protocol, cell=self._cell),
            state.Blocks(
                self._seeds(),
                number=window.num_blocks,
                in_load=np.int32(blocks.start),
                num_cells=window.num_cells,
                jammed=np.bool_(blocks.jammed),
                has_arrivals=not blocks.draining,
            ),
            sizes=job.sizes(shape),
            recorder=job.recorder(shape.crowd),
            call=call,
        )
        cells = _without_protocol(ran.state.cells)
        recorded = summary.Recorded(cells, ran.books, ran.log, ran.totals, ran.notes["senders"])
        bins = tally.Bins(shape.trials, self._cells_per_trial, attempts=shape.attempts, delays=shape.delays)
        found = call(summary.summarise, recorded, to_clear, window, self._binning(), bins=bins)
        if device_sums is not None and blocks.measured:
            device_sums = call(
                summary.add_device_sums,
                device_sums,
                recorded,
                self._cell.devices,
                ran.seated.table.device,
                window,
                np.int32(job.scenario.age_limit_blocks),
            )
        return _Queued(ran, found, _Carried(ran.state, found.to_clear, device_sums))

    @property
    def _num_cells(self) -> int:
        return self.count * self._cells_per_trial

    def _binning(self) -> tally.Binning:
        return tally.Binning.of(self._cell, block_ms=self.job.scenario.block_ms)

    def _seed(self, stream: _Stream) -> draws.Seed:
        return draws.from_integers(self.job.seed, self._index, stream, self._scans)

    def _seeds(self) -> state.Seeds:
        return state.Seeds(*map(self._seed, (_Stream.ARRIVALS, _Stream.UES, _Stream.TURNS)))

    def _start(self, call: compiling.Caller) -> _Carried:
        job = self.job
        traffic = job.scenario.traffic
        sizes = job.sizes(self._shape)
        chunk = max(1, (job.plan.budget.chunk or _DRAWS_AT_ONCE) // sizes.cells)
        source = traffic.source(
            self._seed(_Stream.WHOLE_LOAD), num_trials=sizes.cells, chunk=chunk, call=call
        )
        empty = state.start(
            self._protocol,
            self._cell,
            source,
            columns=job.table_shapes,
            sizes=sizes,
            seeds=self._seeds(),
            num_cells=self._num_cells,
            call=call,
        )
        if levelling.is_found_in_loop(job):
            nothing = call.full((), 0, np.dtype(float))
            stations = empty.cells.stations._replace(neighbours=BatchScale(nothing, nothing))
            empty = empty._replace(cells=empty.cells._replace(stations=stations))
        to_clear = np.full(sizes.cells, traffic.foreground_ues or 0, np.int32)
        return _Carried(empty, to_clear, self._no_device_sums(call))

    def _no_device_sums(self, call: compiling.Caller) -> dict[str, Values] | None:
        if not self.job.scenario.persistent:
            return None
        return dict.fromkeys(DEVICE_SUMS, call.full((self._shape.rows,), 0, np.dtype(float)))

    def _window(self, blocks: _Stretch) -> summary.Window:
        job = self.job
        traffic = job.scenario.traffic
        return summary.Window(
            num_blocks=np.int32(blocks.number),
            loaded_blocks=np.int32(0 if blocks.draining or traffic.ues_to_clear else blocks.number),
            num_cells=np.int32(self._num_cells),
            measured=np.bool_(blocks.measured),
            measures_background=np.bool_(blocks.measures_background),
            memory_blocks=np.array(job.memory_blocks, np.float32),
            true_num_ues=job.rates_from(blocks.start, self._shape.length) / max(traffic.packet_chance, 1e-12),
        )


def _without_protocol(cells: Cells) -> Cells:
    """The cells without what a protocol keeps in them, so that all protocols share the programs on them."""
    return cells._replace(table=cells.table._replace(memory=None), stations=NO_STATIONS)

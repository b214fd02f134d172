"""One batch of trials: the host's loop around the compiled scans."""

import copy
import dataclasses
import enum
import math
import threading
from typing import NamedTuple, cast

import jax
import numpy as np

from jaxra.access.backoff import MAX_WAIT_BLOCKS
from jaxra.arrays import Values
from jaxra.backend import compiling, draws
from jaxra.channel import ues
from jaxra.engine import loop, tally
from jaxra.engine import summary as scans
from jaxra.engine.station import StationMemory
from jaxra.engine.table import NEVER_USED, Fate
from jaxra.errors import InputError
from jaxra.results.run_sums import HostRunSums
from jaxra.rules.protocol import Protocol, overrides
from jaxra.run import sizing
from jaxra.run.batch_sums import HostBatchSums
from jaxra.run.device_sums import DeviceSums
from jaxra.run.job import Job
from jaxra.traffic import arrivals, sources

_SHORTEST_DRAIN_SCAN = 16
_DRAWS_AT_ONCE = 2**22
"""Of a load that is drawn beforehand, on a device that has no page size of its own."""
_NO_STATIONS = StationMemory(state=None, belief=None)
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


class _Use(enum.IntEnum):
    """Of the branches of a batch's seed."""

    ARRIVALS = 0
    UES = 1
    BLOCKS = 2
    WHOLE_LOAD = 3


class _Blocks(NamedTuple):
    """Those of one scan."""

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

    cells: loop.Cells
    source: sources.ArrivalSource
    to_clear: Values


class Batch:
    """Some trials, which can be advanced again and again. All that they hold stays on one device."""

    def __init__(self, job: Job, index: int, count: int) -> None:
        self.count = count
        self._cells_per_trial = job.plan.footprint.cells
        self.sums = HostBatchSums(
            count, cells_per_trial=self._cells_per_trial, window=job.window, series_step=job.series_step
        )
        self._devices = DeviceSums(job.scenario, count) if job.scenario.persistent else None
        self._index = index
        self._scans = 0
        self._shape = job.plan.shape._replace(senders=job.plan.first_senders)
        self._device = jax.default_device.value
        self._carried: _Carried | None = None
        self.follow(job)

    def __copy__(self) -> "Batch":
        """One that goes on apart from this, with the same random numbers."""
        twin = object.__new__(Batch)
        vars(twin).update(vars(self))
        twin.sums, twin._devices, twin._carried = copy.deepcopy((self.sums, self._devices, self._carried))
        return twin

    def follow(self, job: Job) -> None:
        """Go on with this job's numbers, which may hold another level of the neighbours."""
        self.job = job
        with _setting_up:
            if self._device not in job.on_device:
                job.on_device[self._device] = jax.device_put((job.protocol, job.cell))
        self._protocol, self._cell = job.on_device[self._device]

    def precompile(self, call: compiling.Caller) -> None:
        """Hand every program of the next scan to a caller that runs none."""
        self._queue(call, _Blocks(0, self._shape.length))

    def warm_up(self, num_blocks: int, *, jammed: bool = False) -> None:
        """Run blocks that are not measured, and forget those that were."""
        self.sums.forget()
        if self._devices is not None:
            self._devices.forget()
        for start in range(-num_blocks, 0, self._shape.length):
            self._scan(_Blocks(start, min(self._shape.length, -start), measured=False, jammed=jammed))

    def measure(self, num_blocks: int) -> None:
        end = self.sums.num_blocks + num_blocks
        for start in range(self.sums.num_blocks, end, self._shape.length):
            self._scan(_Blocks(start, min(self._shape.length, end - start)))

    def finish(self, most_blocks: int) -> None:
        """Follow the UEs of a load that ends, until the last has finished."""
        if self.job.scenario.traffic.never_ends:
            self._outlast_burst(most_blocks)
        else:
            self._drain(most_blocks)

    def _outlast_burst(self, most_blocks: int) -> None:
        """Run the background on, and measure only the burst's UEs. Its own window must not depend on luck."""
        first = self.sums.num_blocks
        for start in range(first, first + most_blocks, self._shape.length):
            if not self.sums.to_clear:
                return
            self._scan(_Blocks(start, self._shape.length, measures_background=False))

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
            self._scan(_Blocks(self.sums.num_blocks, number, draining=True))

    def add_to(self, run_sums: HostRunSums) -> None:
        own = self.sums.by_name(self.job.scenario.max_attempts)
        if self._devices is not None:
            own = self._devices.added_to(own)
        run_sums.add_trials(own, self.count, self.sums.series_step or 1)

    def _scan(self, blocks: _Blocks) -> None:
        job = self.job
        with jax.default_device(self._device):
            while True:
                seated, carried, on_device = self._queue(self._caller(), blocks)
                summary, needed, arrived, drawn = jax.device_get(on_device)
                if arrived > drawn:
                    needed["arrivals"] = max(arrived, self._shape.arrivals + 1)
                # After growing, the same random numbers run again, so no UE is lost.
                if not self._grow(summary, needed):
                    break
                self._rewind(seated)
            if summary.fault:
                if jax.debug_nans.value and not compiling.jit_disabled():
                    self._rewind(seated)
                    with jax.disable_jit():  # one operation at a time, so that JAX stops at the guilty one
                        self._queue(self._caller(), blocks)
                raise unsound(job.protocol, int(summary.fault))
        fading = math.exp(-blocks.number / job.memory_blocks)
        in_window = blocks.measured and blocks.measures_background
        self.sums.enter(summary, num_blocks=blocks.number, measured=in_window, fading=fading)
        if not blocks.measures_background:
            self.sums.enter_stragglers(summary, num_blocks=blocks.number)
        if self._devices is not None and summary.devices is not None:
            self._devices.enter(summary.devices, num_blocks=blocks.number, measured=blocks.measured)
        self._carried = carried
        self._scans += 1
        job.on_blocks(blocks.number * self.count)

    def _grow(self, summary: scans.Summary, needed: dict[str, Values]) -> bool:
        """Make room for what a scan needed, and say whether that changed anything."""
        shape = self._shape
        counts = {name: int(count) for name, count in needed.items()}
        for size, name in (("attempts", "by_attempts"), ("delays", "by_delay")):
            counts[size] = 4 * getattr(shape, size) * bool(summary.sums[name][:, -1].any())
        self._shape = self.job.plan.grown(shape, counts)
        return self._shape != shape

    def _rewind(self, seated: loop.Cells) -> None:
        """Back to the start of a scan, from the cells with its new UEs, which took their place in memory."""
        if self._carried is not None:
            cells = jax.device_get(seated)
            table = cells.table.rewound(cells.now, size=self._shape.rows)
            used = np.max(np.flatnonzero(table.due != NEVER_USED), initial=-1) + 1
            self._carried = self._carried._replace(
                cells=cells._replace(table=table, used=used.astype(np.int32))
            )

    def _caller(self) -> compiling.Caller:
        key = (self._device, self._shape)
        if key not in self.job.callers and not compiling.debugging():
            self.precompile(compiling.Precompiler(awaited=True))
        return self.job.callers.setdefault(key, compiling.Caller())

    def _queue(self, call: compiling.Caller, blocks: _Blocks) -> tuple[loop.Cells, _Carried, tuple]:
        """Start one scan's programs. They feed each other on the device, and nothing here waits for them.

        Returns:
            The cells with the new UEs, all that the next scan starts from, and what the host must read.
        """
        job = self.job
        shape = self._shape
        cells, source, to_clear = self._carried or self._start(call)
        window = self._window(blocks)
        load = source.window(np.int32(blocks.start), shape.length)
        seated, new, drawn = self._arrive(call, cells, load, blocks, window)
        pool = job.scenario.traffic.finite_pool_of(load)
        assert new.luck is not None
        options = loop.Options(
            widths=job.plan.widths(shape),
            depth=shape.depth,
            shortcut=job.demand.shortcut,
            binomial_width=0 if pool is None else job.binomial_width,
        )
        ran = call.with_rules(
            scans.advance,
            self._seed(_Use.BLOCKS),
            self._protocol,
            self._cell,
            seated,
            loop.Blocks(
                new.counts,
                window.num_blocks,
                np.bool_(blocks.jammed),
                pool and loop.FinitePool(pool, new.luck),
            ),
            options=options,
            crowd=shape.crowd,
            packets=shape.arrivals if job.scenario.persistent else 0,
        )
        cells = ran.cells._replace(table=seated.table._replace(**ran.cells.table))  # type: ignore[arg-type]
        # Without what it does not read, all protocols share the summary's program.
        plain = cells._replace(table=cells.table._replace(memory=None), stations=_NO_STATIONS)
        summary = call(
            scans.summarise,
            ran._replace(cells=plain, needed={}),
            to_clear,
            window,
            tally.Binning.of(self._cell, block_ms=job.scenario.block_ms),
            bins=tally.Bins(
                shape.trials, self._cells_per_trial, attempts=shape.attempts, delays=shape.delays
            ),
        )
        return seated, _Carried(cells, source, summary.to_clear), (summary, ran.needed, new.total, drawn)

    def _arrive(
        self,
        call: compiling.Caller,
        cells: loop.Cells,
        load: arrivals.ScanLoad,
        blocks: _Blocks,
        window: scans.Window,
    ) -> tuple[loop.Cells, arrivals.Arrivals, int]:
        """The cells with the new UEs, their counts, and how many UEs were drawn for them."""
        job = self.job
        shape = self._shape
        if blocks.draining or job.scenario.persistent:
            counts = np.zeros((shape.length, self._cell_slots), np.int32)
            luck = np.full(counts.shape, 0.5)
            return cells, arrivals.Arrivals(counts, counts[:0, 0], total=counts[0, 0], luck=luck), 0  # type: ignore[arg-type]
        drawn = shape.arrivals
        if drawn == job.plan.shape.arrivals:  # else the guess has failed before
            expected = self._num_cells * job.rates_from(blocks.start, blocks.number).sum()
            drawn = min(drawn, math.ceil(sizing.with_margin(expected)))
        return *self._seat(
            call, cells, load, window, length=shape.length, slots=shape.arrivals, drawn=drawn
        ), drawn

    def _seat(
        self,
        call: compiling.Caller,
        cells: loop.Cells,
        load: arrivals.ScanLoad,
        window: scans.Window,
        *,
        length: int,
        slots: int,
        drawn: int,
    ) -> tuple[loop.Cells, arrivals.Arrivals]:
        job = self.job
        size = job.plan.page or slots
        pages = tuple(
            call(
                ues.draw_page,
                self._seed(_Use.UES),
                self._cell.source,
                np.int32(drawn),
                np.int32(page),
                size=size,
            )
            for page in range(math.ceil(slots / size))
        )
        # Without a protocol and what depends on it, all protocols that keep no memory share this program.
        remembers = overrides(job.protocol, "initial_memory")
        after, new = call.with_rules(
            scans.arrive,
            cells._replace(stations=_NO_STATIONS),
            (self._seed(_Use.ARRIVALS), self._seed(_Use.BLOCKS)),
            self._protocol if remembers else None,
            self._cell if remembers else dataclasses.replace(self._cell, tables=None, rules=None),
            load,
            pages,
            window,
            shape=(length, self._cell_slots),
            size=slots,
            binomial_width=job.binomial_width,
            shortcut=job.demand.shortcut,
        )
        return after._replace(stations=cells.stations), new

    @property
    def _num_cells(self) -> int:
        return self.count * self._cells_per_trial

    @property
    def _cell_slots(self) -> int:
        return self._shape.trials * self._cells_per_trial

    def _seed(self, use: _Use) -> draws.Seed:
        return draws.from_integers(self.job.seed, self._index, use, self._scans)

    def _start(self, call: compiling.Caller) -> _Carried:
        """Empty cells. They are made on the host, which needs no program."""
        job = self.job
        traffic = job.scenario.traffic
        slots = self._cell_slots
        stations = _NO_STATIONS
        if (
            overrides(job.protocol, "initial_state")
            or job.scenario.barring == "dynamic"
            or job.cell.simulates_neighbours
        ):
            stations = call.with_rules(StationMemory.empty, self._protocol, self._cell, num_trials=slots)
        zero = cast(jax.Array, np.zeros((), np.int32))
        table = job.table_shapes.emptied(self._shape.rows, call.full)
        page = max(1, (job.plan.budget.page or _DRAWS_AT_ONCE) // slots)
        cells = loop.Cells(table, used=zero, stations=stations, now=zero)
        source = traffic.source(self._seed(_Use.WHOLE_LOAD), num_trials=slots, page=page, call=call)
        if count := self._num_cells * traffic.num_devices:  # they all come now, and for good
            load = source.window(np.int32(0), 1)
            cells, _ = self._seat(
                call, cells, load, self._window(_Blocks(0, 1)), length=1, slots=table.size, drawn=count
            )
        return _Carried(cells, source, to_clear=np.full(slots, traffic.foreground_ues or 0, np.int32))

    def _window(self, blocks: _Blocks) -> scans.Window:
        job = self.job
        traffic = job.scenario.traffic
        return scans.Window(
            num_blocks=np.int32(blocks.number),
            loaded_blocks=np.int32(0 if blocks.draining or traffic.ues_to_clear else blocks.number),
            num_cells=np.int32(self._num_cells),
            measured=np.bool_(blocks.measured),
            measures_background=np.bool_(blocks.measures_background),
            age_limit=np.int32(job.scenario.age_limit_blocks),
            memory_blocks=np.array(job.memory_blocks, np.float32),
            true_num_ues=job.rates_from(blocks.start, self._shape.length)
            / max(job.scenario.activation_probability, 1e-12),
        )

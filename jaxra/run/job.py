"""A protocol, a scenario and the settings of a run, turned once into all that its batches need."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import numpy as np

from jaxra.backend import compiling, draws, forms
from jaxra.backend.compiling import Caller
from jaxra.backend.tracing import TraceCache
from jaxra.engine import arriving, loop
from jaxra.engine.checks import prepare
from jaxra.engine.state import NewUEs, Sizes
from jaxra.engine.summary import PilotCounter
from jaxra.engine.table import UETable
from jaxra.errors import InputError
from jaxra.model.access.rules import Shortcut
from jaxra.model.cell import Cell
from jaxra.model.receivers.base import admits_one_per_pilot
from jaxra.model.scenario import Scenario, Setting
from jaxra.parameters import check_fields, parameter
from jaxra.results import sums
from jaxra.rules.protocol import Protocol
from jaxra.run import scans, sizing
from jaxra.run.demand import Demand

_COMMON_UES_BYTES = 160 * 2**20
"""The memory for shared UEs. It holds those of a default run in the paper's cell."""
MAX_TRIALS = 10_000_000
MAX_SEED = 2**53 - 1
"""The largest seed. JSON and MATLAB hold whole numbers exactly up to it."""
_SHORT_RUN_STDERR = 0.00025
"""The target above which a run counts as short, since it then takes less time than its compiling."""
_MEMORY_STAYS = 5
_COPIES_OF_A_COLUMN = 4


class CommonUEs:
    """The new UEs of each scan, as the first run to reach that scan drew them."""

    def __init__(self) -> None:
        self._drawn: dict[Hashable, NewUEs] = {}
        self._bytes = 0

    def recall(self, scan: Hashable, draw: Callable[[], NewUEs]) -> NewUEs:
        """The UEs of a scan. `scan` holds all else that they depend on, such as its place and its sizes."""
        if scan in self._drawn:
            return self._drawn[scan]
        new = draw()
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(new))
        if scan not in self._drawn and self._bytes + size <= _COMMON_UES_BYTES:
            self._drawn[scan] = new
            self._bytes += size
        return new


class UESizes(NamedTuple):
    """What a protocol adds to the room that each UE takes."""

    copies: int = 1
    """The most pilots of one attempt."""
    memory_bytes: int = 0

    @classmethod
    def of(cls, cell: Cell, table_shapes: UETable) -> "UESizes":
        memory_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(table_shapes.memory))
        return cls(cell.rules.most_copies if cell.rules else 1, memory_bytes)


_PLAIN_UES = UESizes()


@dataclasses.dataclass(frozen=True)
class RunOptions:
    """The seed, the engine and the length of a run. None leaves the choice to jaxra."""

    seed: int = parameter(0, "The same seed gives the same numbers.", low=0, high=MAX_SEED)
    engine: str | None = parameter(
        None, "Fading engine (default: reduced wherever it is exact).", choices=("reduced", "antenna")
    )
    num_trials: int | None = parameter(
        None, "Independent trials (default: from the load).", low=2, high=MAX_TRIALS
    )
    num_blocks: int | None = parameter(None, "Measured blocks in each trial.", low=1, high=10**9)
    warmup_blocks: int | None = parameter(None, "Blocks before the measured ones.", low=0, high=10**9)
    target_stderr: float | None = parameter(
        None, "Run on until the failure probability has this standard error.", low=1e-6, high=1
    )
    start: str = parameter("empty", "The cell's state before the warm-up.", choices=("empty", "overload"))
    target_relative_stderr: float | None = parameter(
        None, "Run on until that standard error is this share of the failure probability.", low=1e-4, high=1
    )

    def __post_init__(self) -> None:
        check_fields(self)

    @property
    def has_target(self) -> bool:
        return self.target_stderr is not None or self.target_relative_stderr is not None

    def stderr_allowed(self, failure: float) -> float:
        """The tighter of the two targets."""
        relative = self.target_relative_stderr
        return min(self.target_stderr or math.inf, math.inf if relative is None else relative * failure)

    def plan(
        self,
        protocol: Protocol,
        scenario: Scenario,
        *,
        num_runs: int = 1,
        ue_sizes: UESizes = _PLAIN_UES,
        shortcut: Shortcut | None = None,
    ) -> tuple[Demand, sizing.Plan]:
        """The sizes of a run. This makes every check that needs no compiling.

        Args:
            ue_sizes: what the protocol's dry run has found, if there has been one.
        """
        network = scenario.network
        traffic = scenario.traffic
        network.check_protocol(protocol)
        footprint = network.footprint(network.choose_engine(self.engine))
        if scenario.persistent:
            footprint = footprint._replace(
                bytes_per_row=footprint.bytes_per_row + _COPIES_OF_A_COLUMN * 4 * scenario.queue_length
            )
        footprint = footprint._replace(
            bytes_per_sender=ue_sizes.copies * footprint.bytes_per_sender,
            bytes_per_row=footprint.bytes_per_row + _COPIES_OF_A_COLUMN * ue_sizes.memory_bytes,
        )
        if self.start == "overload" and not traffic.has_pool:
            raise InputError(
                "start=overload needs a pool of UEs: a burst or a trace has no arrivals before it"
            )
        if queue_grows_for_ever(protocol, scenario):
            raise InputError(
                f"barring={scenario.barring} would hold back ever more UEs at this load; set deadline_ms"
            )
        if self.warmup_blocks is None or self.num_blocks is None:
            scenario.access.check_device_waits()
        demand = Demand.of(scenario, protocol, shortcut=shortcut)
        short = self.has_target and self.stderr_allowed(1) > _SHORT_RUN_STDERR
        warmup_blocks = demand.warmup_blocks if self.warmup_blocks is None else self.warmup_blocks
        num_blocks = warmup_blocks + (self.num_blocks or demand.window)
        return demand, sizing.plan(
            demand, footprint, self.num_trials, num_blocks=num_blocks, short=short, num_runs=num_runs
        )


def queue_grows_for_ever(protocol: Protocol, scenario: Scenario) -> bool:
    """Whether a steady load needs more attempts than its barring controller lets through."""
    if (rate := scenario.traffic.known_rate) is None:
        return False
    fewest_attempts = Setting(protocol, scenario).with_attempts(min)
    one_per_pilot = admits_one_per_pilot(protocol, scenario.network.receiver(protocol))
    return fewest_attempts.access.would_overflow(rate, one_per_pilot=one_per_pilot)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Job:
    """One run, checked and sized: all that its batches share."""

    protocol: Protocol
    scenario: Scenario
    cell: Cell
    demand: Demand
    seed: int
    plan: sizing.Plan
    warmup_blocks: int
    """The first warm-up, which is lengthened if need be."""
    window: int
    """The measured blocks, unless a target precision or a drain adds more."""
    series_step: int
    """Blocks in one point of a series, unless the run outlasts its estimate; 0 for no series."""
    table_shapes: UETable
    """The shapes and types of the table's columns."""
    traces: TraceCache
    callers: dict[Hashable, Caller]
    """The compiled programs for each device and shape, so that they are looked up only once."""
    common_ues: CommonUEs | None = None
    """The UEs that this run shares with others of the same scenario and seed."""
    on_blocks: Callable[[int], None] = lambda blocks: None
    """A function that is told of the trials × blocks of each scan. It may raise to stop the run."""
    on_device: dict[Hashable, scans.Constants] = dataclasses.field(default_factory=dict, init=False)
    """The constants on each device. They are sent once, because sending holds the interpreter's lock."""
    recorder: Callable[[int], loop.Recorder] = PilotCounter
    """A function that makes a scan's recorder, given the number of bins for a pilot's contenders."""

    def sizes(self, shape: sizing.Shape) -> Sizes:
        return Sizes(
            cells=shape.trials * self.plan.footprint.cells,
            length=shape.length,
            rows=shape.rows,
            arrivals=shape.arrivals,
            widths=self.plan.widths(shape),
            binomial_width=self.binomial_width,
            depth=shape.depth,
            shortcut=self.demand.shortcut,
            chunk=self.plan.chunk,
            packets=shape.arrivals if self.scenario.persistent else 0,
        )

    @functools.cached_property
    def rates(self) -> np.ndarray:
        return self.scenario.traffic.rates()

    def rates_from(self, start: int, length: int) -> np.ndarray:
        """A cell's mean arrivals in these blocks. Those of a warm-up are at most the first block's."""
        block = start + np.arange(length)
        return np.take(self.rates, block, mode="clip") * (
            (block < self.rates.size) | self.scenario.traffic.never_ends
        )

    @property
    def binomial_width(self) -> int:
        """The counts considered for a block's arrivals. It cannot grow, so no lighter run may set it."""
        return max(self.plan.binomial_width, draws.binomial_width(self.demand.peak_rate))

    @property
    def memory_blocks(self) -> float:
        """The blocks over which a trial's recent attempts are averaged, to tell its regime."""
        return _MEMORY_STAYS * self.demand.stay


def _columns(scenario: Scenario, cell: Cell) -> arriving.OptionalColumns:
    """The columns that a run's table needs for its metrics and its traffic."""
    return arriving.OptionalColumns(
        costs=True,
        copies=cell.may_send_copies,
        rank=scenario.traffic.has_finite_pool,
        in_background=scenario.background_ues is not None,
        num_scores=len(scenario._scores.functions),
    )


def _shared(
    protocol: Protocol, cell: Cell, *, columns: arriving.OptionalColumns
) -> tuple[UETable, dict[Hashable, Caller]]:
    """What jobs of one signature share: the shapes of the table's columns, and a place for their programs."""
    return arriving.table_shapes(protocol, cell, columns), {}


def job_of(
    protocol: Protocol,
    scenario: Scenario,
    settings: RunOptions,
    *,
    similar_plan: sizing.Plan | None = None,
    traces: TraceCache | None = None,
    num_runs: int = 1,
    shortcut: Shortcut | None = None,
) -> Job:
    """Check a run, and size it.

    Args:
        similar_plan: that of another run, whose sizes and so whose programs this one takes if it can.
        traces: those of earlier runs in the same sweep or search.
        num_runs: about how many runs will be like this one.
        shortcut: the way past barring, if that is not to be the quickest.
    """
    demand, plan = settings.plan(protocol, scenario, num_runs=num_runs, shortcut=shortcut)
    traces = traces or TraceCache()
    protocol, cell = prepare(protocol, scenario, settings.engine, traces=traces)
    with compiling.host_settings(), forms.use(forms.for_this_machine()):
        table_shapes, callers = traces.once(_shared, protocol, cell, columns=_columns(scenario, cell))
    if (ue_sizes := UESizes.of(cell, table_shapes)) != _PLAIN_UES:
        demand, plan = settings.plan(
            protocol, scenario, num_runs=num_runs, ue_sizes=ue_sizes, shortcut=shortcut
        )
    window = settings.num_blocks or demand.window
    series_step = 0
    if not scenario.traffic.is_steady:
        expected_blocks = settings.num_blocks or window + 2 * demand.usual_stay
        series_step = math.ceil(expected_blocks / sums.MAX_SERIES_POINTS)
    elif settings.num_blocks is None and settings.has_target:
        window //= 2  # it is lengthened as needed
    return Job(
        protocol=protocol,
        scenario=scenario,
        cell=cell,
        demand=demand,
        seed=settings.seed,
        plan=similar_plan if similar_plan and plan.may_borrow(similar_plan) else plan,
        warmup_blocks=demand.warmup_blocks if settings.warmup_blocks is None else settings.warmup_blocks,
        window=window,
        series_step=series_step,
        table_shapes=table_shapes,
        traces=traces,
        callers=callers if scenario.traffic.is_steady else {},  # other loads come in arrays of any length
    )

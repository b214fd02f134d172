"""The sizes of every run. `step` and `run_blocks` get fixed ones, and `simulate` follows this plan:

1. A scan lasts a few times as long as a UE stays.
2. A batch takes as many trials as fit in the device's budget.
3. Its buffers hold UEs that use all their attempts, rounded up so that similar runs share their programs.
4. A buffer that overflows is doubled, and the scan is run again. No size affects a random number.
5. A long run also gets narrower forms of the block, for the blocks in which few UEs are due.
"""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

from jaxra.backend import draws
from jaxra.backend.agenda import MAX_ROWS, USUAL_DEPTH
from jaxra.backend.budget import MAX_BATCH_BYTES, Budget, of_this_machine
from jaxra.backend.indexing import WORD
from jaxra.engine.state import Sizes
from jaxra.errors import InputError
from jaxra.model.access.rules import Shortcut
from jaxra.model.network.base import Footprint
from jaxra.model.scenario import Scenario, Setting
from jaxra.parameters import check_number
from jaxra.rules.protocol import Protocol, overrides
from jaxra.run.demand import USUAL_ATTEMPTS, Demand

_FINE = 2**0.25
"""The ratio of neighbouring sizes where an idle slot is dear. Elsewhere it is 2."""
_SHORTEST_SCAN = 4
_LINKED_SCAN = 64
"""The longest scan with many links, where a block holds a Gamma draw for every pilot at every array."""
_MOST_CELLS_FOR_A_CHUNK = 32
"""The most BSs for drawing UEs in chunks. With more, the gains outgrow the memory that is reused."""
_LEAST_TRIALS = 16
"""The fewest trials by default. Fewer leave the standard error itself uncertain by more than a fifth."""
_LEAST_LONG_TRIALS = 8
_PILOTS_WORTH_SHARING = 160
"""The most pilots in a batch for which idle cells cost less than a program for each number of cells.

A short run takes twice as many, because its number of cells follows its load.
"""
_SHARE_STEP = 0.1
_NARROWING = 3
"""The ratio of one width to the next."""
_SLOTS_WORTH_WIDTHS = {"steady": 2**27, "varying": 2**23}
"""The size of a run, in senders' slots, from which narrower forms of the block repay their compiling."""
_SLOTS_WORTH_SPLITTING = 2**20
"""The size of a run, in senders' slots, from which a second batch repays its set-up."""
_SMALL_BATCHES = 2
"""A batch counts as small if this many of it would fit in one."""
_MATRIX_SLOT_COST = 32
_FIRST_CROWD = 80
_FIRST_ATTEMPT_BINS = 16
_DELAY_BINS = (256, 2048)
"""The bins of a histogram of delays: for stays of up to a tenth of the first number, and for longer ones."""
_ROUNDING_ALLOWANCE = 1.5
"""The factor by which the rounding of its sizes may take a batch past the limit on memory."""
MOST_STEP_SLOTS = 2**22
_MOST_GIVEN_SENDERS = 2**20
_GIVEN_SCAN = 128
"""The table of `run_blocks` holds the UEs of this many blocks, so that it does not grow with the run."""
_ROWS_PER_CAPACITY = 2
"""The table's rows for each unit of `capacity`: one for a UE that is due, and one for a UE that waits."""
_WELL_BARRED = 2
"""The most senders on each pilot that a good controller lets through."""
_CANDIDATE_SCAN = 40
"""The blocks in a scan of a gradient's candidate: twice the stay of a UE that fails in the papers."""
_CANDIDATE_SENDERS = 2400
"""The UEs due in a block of a gradient's candidate. It is the same on any device, and so is the gradient."""
_MOST_CANDIDATE_CELLS = 64
_COSTLY_CANDIDATE_TRIALS = 8
"""A candidate's most trials where the simulator follows each antenna, or works on whole matrices."""

# Bytes, from XLA's own account of the compiled programs.
_ROW_BYTES = 200
_PILOT_BYTES = 48
_PILOT_ANTENNA_BYTES = 16
_PILOT_LINK_BYTES = 16
_SENDER_LINK_BYTES = 24
_AGENDA_SLOT_BYTES = 10


class Shape(NamedTuple):
    """The static sizes of a batch. Runs that share them share their compiled programs."""

    trials: int
    """Room for this many trials. Those that are not used get no arrivals."""
    length: int
    """Blocks in one scan."""
    rows: int
    arrivals: int
    """Room for the new UEs of one scan."""
    senders: int
    """UEs due in one block."""
    depth: int
    """The places in a bucket of the agenda."""
    crowd: int
    """The bins in the histogram of a pilot's contenders. The next two count those of attempts and delays."""
    attempts: int
    delays: int


class Plan(NamedTuple):
    """How a run's trials are split into batches, and the sizes of each batch."""

    num_trials: int
    trials_per_batch: int
    shape: Shape
    """The sizes for UEs that use all their attempts."""
    first_senders: int
    """The senders' slots that a full batch starts with, fewer by the attempts that admissions save."""
    num_widths: int
    binomial_width: int
    demand: Demand
    footprint: Footprint
    budget: Budget

    @property
    def chunk(self) -> int | None:
        """The UEs drawn at once. With many APs or BSs, a whole chunk would cost more than the scan itself."""
        has_long_rows = self.footprint.links > 1 or self.footprint.cells > _MOST_CELLS_FOR_A_CHUNK
        return None if has_long_rows else self.budget.chunk

    @property
    def num_batches(self) -> int:
        return math.ceil(self.num_trials / self.trials_per_batch)

    def may_borrow(self, other: "Plan") -> bool:
        """Whether the sizes of a similar run can serve this one, so that both share their programs."""
        devices = self.demand.devices
        seats_them = 0 < devices <= other.demand.devices or devices == other.demand.devices
        return self.footprint == other.footprint and seats_them

    def widths(self, shape: Shape) -> tuple[int, ...]:
        return tuple(sorted({whole_words(shape.senders / _NARROWING**k) for k in range(self.num_widths)}))

    def grown(self, shape: Shape, needed: Mapping[str, int]) -> Shape:
        """The shape with each size that was too small doubled until it is not."""
        sizes = {
            name: int(round_up(count, first=getattr(self.shape, name), ratio=2))
            for name, count in needed.items()
            if count > getattr(shape, name)
        }
        shape = shape._replace(**sizes)
        self.check_memory(shape)
        return shape

    def batches_that_fit(self, shape: Shape, *, further_bytes: int) -> int:
        """How many such batches would make one that fills the device, if each takes so much more memory."""
        each = self._bytes_of(shape, self.footprint) + further_bytes
        return int(min(self.budget.senders / shape.senders, self.budget.memory_bytes / each))

    def _bytes_of(self, shape: Shape, footprint: Footprint) -> float:
        return _bytes(
            footprint,
            self.budget,
            cells=shape.trials * footprint.cells,
            length=shape.length,
            senders=shape.senders,
            rows=shape.rows,
        )

    def check_memory(self, shape: Shape) -> None:
        """Refuse a batch above the limit, which also keeps its rows below 2²⁴."""
        size_with = functools.partial(self._bytes_of, shape)
        total = size_with(self.footprint)
        limit = MAX_BATCH_BYTES * (1 if self.trials_per_batch == 1 else _ROUNDING_ALLOWANCE)
        if total <= limit and shape.rows < MAX_ROWS:
            return
        cause = f"{self.demand.cause} (or max_attempts, or the wait between them)"
        if total > 2 * size_with(self.footprint._replace(antennas=0, bytes_per_sender=0, bytes_per_trial=0)):
            cause = "num_pilots × num_antennas"
        elif total > 2 * size_with(self.footprint._replace(bytes_per_row=0)):
            cause = f"{self.demand.cause} × the size of a UE's memory"
        elif self.footprint.links > 1:
            cause = f"num_aps × {cause}"
        raise InputError(
            f"{cause} is too large: a batch of trials needs about {total / 2**30:,.1f} GiB of memory, "
            f"and the limit is {MAX_BATCH_BYTES / 2**30:g} GiB"
        )


def plan(
    demand: Demand,
    footprint: Footprint,
    num_trials: int | None,
    *,
    num_blocks: int,
    short: bool = False,
    num_runs: int = 1,
) -> Plan:
    """Plan a run's batches. Given the number of trials, they ignore the cores, so results do too.

    Args:
        num_blocks: about how many each trial will run.
        short: default to a small number of trials, as the first round toward a coarse target.
        num_runs: that share the plan. Several run side by side, so that none needs a batch for each core.
    """
    budget = of_this_machine()
    length = _scan_length(demand, footprint, budget, least=budget.scan_blocks[0])
    fit = _trials_that_fit(demand, footprint, budget, length=length, short=short)
    num_trials = num_trials or _default_trials(demand, footprint, budget, fit=fit, short=short)
    slot_cost = max(
        footprint.links, _MATRIX_SLOT_COST if footprint.antennas or footprint.bytes_per_sender else 1
    )
    own_slots = num_trials * footprint.cells * num_blocks * demand.senders * slot_cost
    is_worth_splitting = num_runs == 1 and own_slots > _SLOTS_WORTH_SPLITTING
    least_batches = min(budget.min_batches, num_trials) if is_worth_splitting else 1
    per_batch = math.ceil(num_trials / max(math.ceil(num_trials / fit), least_batches))

    room = _trials_that_fit(demand, footprint, budget, length=budget.small_batch_scan, short=False)
    if _SMALL_BATCHES * per_batch <= room and not demand.blocks_are_costly:
        length = _scan_length(demand, footprint, budget, least=budget.small_batch_scan)

    kind = "steady" if demand.load_blocks is None else "varying"
    of_short_runs = budget.short_run_senders if num_runs == 1 else budget.search_senders
    shape = _shape(
        demand,
        footprint,
        budget,
        trials=per_batch,
        length=length,
        short=short,
        least_shared_senders=of_short_runs if short else budget.least_senders,
    )
    share = (
        math.ceil(demand.likely_share / _SHARE_STEP) * _SHARE_STEP if shape.senders > budget.senders else 1
    )
    num_widths = 1
    can_narrow = shape.senders > budget.launch_bound_senders
    if can_narrow and num_runs * own_slots > _SLOTS_WORTH_WIDTHS[kind]:
        num_widths = 5 if demand.has_long_tail else 3
    found = Plan(
        num_trials=num_trials,
        trials_per_batch=per_batch,
        shape=shape,
        first_senders=whole_words(share * shape.senders),
        num_widths=num_widths,
        binomial_width=draws.binomial_width(demand.peak_rate),
        demand=demand,
        footprint=footprint,
        budget=budget,
    )
    found.check_memory(found.shape)
    return found


def _scan_length(demand: Demand, footprint: Footprint, budget: Budget, *, least: int) -> int:
    """The blocks in a scan. Each passes once over the whole table, so it must outlast the UEs in that."""
    most = budget.scan_blocks[1]
    length = min(int(round_up(budget.stays_in_scan * demand.time_in_system, first=least, ratio=2)), most)
    rows = max(budget.rows / (3 * footprint.cells), 2 * demand.backlog)
    while length > _SHORTEST_SCAN and demand.arriving(length) > rows:
        length //= 2
    is_heavy = footprint.links > 1 or demand.blocks_are_costly
    return min(length, _LINKED_SCAN) if is_heavy and not demand.has_long_waits else length


def _trials_that_fit(
    demand: Demand, footprint: Footprint, budget: Budget, *, length: int, short: bool
) -> int:
    rows = demand.rows(length)
    sharing = 2 if demand.has_long_tail or demand.devices else 1  # more cells then share each thin block
    limits = (
        sharing * (budget.short_run_senders if short else budget.senders) / demand.senders,
        budget.cells / 2 if short else budget.cells,
        sharing * budget.pilots / footprint.pilots,
        sharing * budget.rows / rows,
        budget.links / (demand.senders * footprint.links),
        budget.memory_bytes
        / _bytes(footprint, budget, cells=1, length=length, senders=demand.senders, rows=rows),
        budget.matrix_bytes / max(footprint.bytes_per_sender * demand.senders + footprint.bytes_per_trial, 1),
    )
    return max(1, int(min(limits) / footprint.cells + 1e-6))


def _default_trials(demand: Demand, footprint: Footprint, budget: Budget, *, fit: int, short: bool) -> int:
    """The default number of trials: enough batches for all cores, or the fewest where a trial is slow."""
    loops_over_antennas = footprint.antennas and not budget.bytes_per_antenna
    if demand.blocks_are_costly and not budget.bytes_per_antenna:
        return _LEAST_TRIALS
    if short or loops_over_antennas:
        return max(_LEAST_TRIALS, min(budget.min_batches * fit, budget.cells))
    if demand.has_long_warmup or demand.has_long_tail:
        return max(_LEAST_LONG_TRIALS, budget.min_batches * fit)
    return max(_LEAST_TRIALS, budget.default_batches * fit)


def _shape(
    demand: Demand,
    footprint: Footprint,
    budget: Budget,
    *,
    trials: int,
    length: int,
    short: bool,
    least_shared_senders: int,
) -> Shape:
    cells: float = trials * footprint.cells
    antennas_take_memory = footprint.antennas and budget.bytes_per_antenna
    if (
        demand.has_long_waits
        or demand.devices
        or antennas_take_memory
        or footprint.links > 1
        or footprint.bytes_per_trial
    ):
        senders = round_up(cells * demand.senders, first=budget.least_senders, ratio=_FINE)
    else:  # idle slots are cheap, so all loads get the sizes of the heaviest in their class, and one program
        ratio = 2 if cells * demand.senders <= budget.senders + 1 else _FINE
        senders = round_up(cells * demand.senders, first=least_shared_senders, ratio=ratio)
        cells = cells if demand.load_blocks else senders / demand.senders
        least_trials = max((1 + short) * _PILOTS_WORTH_SHARING // (footprint.pilots * footprint.cells), 1)
        most_trials = max(min(budget.cells, budget.pilots // footprint.pilots) // footprint.cells, trials)
        trials = min(int(round_up(trials, first=least_trials, ratio=2)), most_trials)

    def slots(count: float) -> int:
        return whole_words(with_margin(round_up(count, first=senders / USUAL_ATTEMPTS, ratio=_FINE)))

    few_delays, many_delays = _DELAY_BINS
    return Shape(
        trials=trials,
        length=length,
        rows=whole_words(trials * footprint.cells * demand.devices)
        if demand.devices
        else slots(cells * demand.rows(length)),
        arrivals=slots(cells * demand.arriving(length)),
        senders=whole_words(with_margin(senders)),
        depth=USUAL_DEPTH,
        crowd=int(round_up(with_margin(demand.senders / footprint.pilots), first=_FIRST_CROWD, ratio=4)),
        attempts=_FIRST_ATTEMPT_BINS,
        delays=few_delays if demand.time_in_system < few_delays / 10 else many_delays,
    )


def for_candidates(usual: Plan) -> Plan:
    """The plan for a gradient's candidates, from that of a whole run: a few trials, and short scans."""
    demand = usual.demand
    budget = dataclasses.replace(usual.budget, chunk=None)
    cells_per_trial = usual.footprint.cells
    wanted = min(_CANDIDATE_SENDERS / demand.senders, _MOST_CANDIDATE_CELLS)
    trials = max(round(wanted / cells_per_trial), 1)
    if usual.footprint.antennas or usual.footprint.bytes_per_sender or usual.footprint.bytes_per_trial:
        trials = min(trials, _COSTLY_CANDIDATE_TRIALS)
    cells = trials * cells_per_trial
    shape = usual.shape._replace(
        trials=trials,
        length=_CANDIDATE_SCAN,
        rows=whole_words(with_margin(cells * demand.rows(_CANDIDATE_SCAN))),
        arrivals=whole_words(with_margin(cells * demand.arriving(_CANDIDATE_SCAN))),
        senders=whole_words(with_margin(cells * demand.senders)),
    )
    return usual._replace(
        num_trials=trials,
        trials_per_batch=trials,
        shape=shape,
        first_senders=shape.senders,
        num_widths=1,
        budget=budget,
    )


def for_steps(protocol: Protocol, scenario: Scenario, *, num_cells: int, capacity: int | None) -> Sizes:
    """The sizes of `step`, which runs one block at a time, and cannot grow a buffer."""
    scenario = Setting(protocol, scenario).with_attempts(max)
    demand = Demand.of(scenario)
    traffic = scenario.traffic
    shortcut = scenario.access.shortcut(holds_back=overrides(protocol, "hold_back"), is_steered=True)
    senders = [demand.senders]
    if traffic.num_devices:
        if capacity is not None:
            raise InputError("capacity cannot be set for persistent devices, each of which has its own row")
        devices = check_number("num_cells × num_ues", num_cells * traffic.num_devices, 1, MOST_STEP_SLOTS)
        rows = whole_words(devices)
        senders = [demand.senders + traffic.typical_rate()]
    else:
        capacity = usual_capacity(scenario) if capacity is None else capacity
        capacity = check_number("capacity", capacity, 1, MOST_STEP_SLOTS // num_cells, whole=True)
        rows = _ROWS_PER_CAPACITY * whole_words(num_cells * capacity)
    if traffic.ues_to_clear:
        rows = min(rows, whole_words(num_cells * demand.total_arrivals))
    if shortcut is Shortcut.COMMON_DRAW and _WELL_BARRED * scenario.num_pilots < demand.senders:
        senders.insert(0, _WELL_BARRED * scenario.num_pilots)
    widths = [whole_words(with_margin(num_cells * each)) for each in senders]
    new = num_cells * demand.peak_rate
    return Sizes(
        cells=num_cells,
        length=1,
        rows=rows,
        arrivals=whole_words(new + 7 * math.sqrt(new) + 12),  # it cannot grow, so 7 deviations
        widths=(*(width for width in widths if 2 * width <= rows), rows),
        binomial_width=draws.binomial_width(demand.peak_rate),
        shortcut=shortcut,
    )


def usual_capacity(scenario: Scenario) -> int:
    """Room in one cell for a whole burst, for the UEs that arrive within a deadline, or for four backlogs."""
    demand = Demand.of(scenario)
    until_deadline = demand.peak_rate * ((scenario.deadline_ms or 0) / scenario.block_ms + 2)
    return math.ceil(min(max(4 * demand.backlog, 1.2 * until_deadline) + WORD, demand.total_arrivals))


def for_given_arrivals(capacity: int, *, num_blocks: int, num_cells: int) -> Sizes:
    """The sizes of `run_blocks`, which knows no load, and so takes them from its `capacity`."""
    senders = whole_words(check_number("capacity", capacity, 1, _MOST_GIVEN_SENDERS, whole=True))
    length = min(num_blocks, _GIVEN_SCAN)
    arrivals = senders * (1 + length // USUAL_ATTEMPTS) + WORD
    rows = arrivals + _ROWS_PER_CAPACITY * senders
    return Sizes(cells=num_cells, length=length, rows=rows, arrivals=arrivals, widths=(senders,))


def round_up(value: float, *, first: float, ratio: float) -> float:
    """The least first · ratio^n, n ≥ 0, that reaches `value`. Near sizes then share a program."""
    return first if value <= first else first * ratio ** math.ceil(math.log(value / first, ratio) - 1e-9)


def with_margin(mean: float) -> float:
    """The room for a Poisson count with this mean, which exceeds it about once in 10⁹ draws."""
    return mean + 6 * math.sqrt(mean) + 8


def whole_words(size: float) -> int:
    return WORD * max(1, math.ceil(size / WORD))


def _bytes(
    footprint: Footprint, budget: Budget, *, cells: int, length: int, senders: float, rows: float
) -> float:
    pilots = cells * footprint.pilots
    total = (_ROW_BYTES + footprint.bytes_per_row) * rows
    total += length * (_PILOT_BYTES * pilots + _AGENDA_SLOT_BYTES * senders)
    total += footprint.antennas * (_PILOT_ANTENNA_BYTES * pilots + budget.bytes_per_antenna * senders)
    total += footprint.bytes_per_sender * senders + footprint.bytes_per_trial * cells
    if footprint.links > 1:
        total += footprint.links * (_PILOT_LINK_BYTES * pilots * length + _SENDER_LINK_BYTES * senders)
    return total

"""What `simulate` records of each turn, and the summary of a scan that the host reads."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxra.arrays import Count, Flag, TrialInts, UserTree, Values
from jaxra.backend import loops
from jaxra.backend.indexing import add, hand_out, running_sums, sum_by
from jaxra.engine import tally, traffic
from jaxra.engine.device_sums import device_sums
from jaxra.engine.loop import Log
from jaxra.engine.packets import Ledger
from jaxra.engine.scan import CellStates
from jaxra.engine.table import Fate
from jaxra.engine.turn import Turn
from jaxra.model.cell import Cell
from jaxra.model.channel import sites
from jaxra.model.traffic.devices import Device, DeviceRules

FLOWS = ("arrivals", "admissions", "failures", "backlog")
NO_FAULT = len(Fate)
_REPEAT_COUNTS = 3
"""None, one or several of a pilot's UEs repeat it."""


@dataclasses.dataclass(frozen=True)
class PilotCounter:
    """A recorder whose notes are each block's `senders`, [cells].

    Its totals are the UEs on pilots of each kind, [cells × crowd × 3]: by the pilot's contenders, and by
    whether none, one or several of those repeated.
    """

    crowd: int
    """The bins of contenders. The last takes all beyond it."""

    def start(self, num_cells: int) -> Array:
        return jnp.zeros(num_cells * self.crowd * _REPEAT_COUNTS, jnp.int32)

    def after(self, totals: Array, cell: Cell, played: Turn) -> tuple[Array, dict[str, UserTree]]:
        """Count a block's UEs, by going through the pilots, or through the UEs if those are fewer."""
        contenders = played.outcome.contenders
        senders = played.senders
        first_bin = jnp.arange(len(contenders), dtype=jnp.int32)[:, None] * self.crowd
        row = first_bin + jnp.minimum(contenders, self.crowd - 1)
        kind = (_REPEAT_COUNTS * row + jnp.minimum(played.outcome.repeaters, _REPEAT_COUNTS - 1)).reshape(-1)
        if contenders.size <= senders.active.size or cell.may_send_copies:
            return add(totals, kind, contenders.reshape(-1)), {"senders": contenders.sum(1, jnp.int32)}
        heard = (senders.active & cell.is_heard(senders.ues)).astype(jnp.int32)
        by_cell = sum_by(senders.trial, heard, len(contenders))
        return add(totals, hand_out(kind, senders.pilot), heard), {"senders": by_cell}


class Window(NamedTuple):
    """Which part of a scan counts, and for what."""

    num_blocks: Count
    loaded_blocks: Count
    """The blocks that count toward the metrics per block even if the cell is empty."""
    num_cells: Count
    measured: Flag
    measures_background: Flag
    memory_blocks: Values
    """How far back a trial's recent state reaches."""
    true_num_ues: Values
    """K0 in each block, [blocks]."""


class Recorded(NamedTuple):
    """What a summary reads of a scan. It holds nothing of the protocol, so all protocols share a program."""

    cells: CellStates
    books: UserTree
    log: Log
    on_pilots: Array
    """The totals of a PilotCounter."""
    senders: Array
    """The UEs that were heard, [blocks, cells]."""


class Summary(NamedTuple):
    """What the host reads after a scan."""

    flows: Array
    """FLOWS, the cells that count, and those whose burst has yet to clear, [6, blocks, groups]."""
    reports: dict[str, Array]
    """The BSs' reports, [groups, blocks] each."""
    sums: dict[str, Array]
    """The sums over the scan, [groups, ...]."""
    recent: Array
    """Senders and arrivals, with weights that fade into the past, [trials, 2]."""
    to_clear: TrialInts
    """The UEs of each cell's burst that have yet to finish."""
    fault: Array
    """The first Fate that marks a faulty rule, which may have caused the others; or NO_FAULT."""


def summarise(
    recorded: Recorded, to_clear: TrialInts, window: Window, binning: tally.Binning, *, bins: tally.Bins
) -> Summary:
    table, used, _, end = recorded.cells
    log = recorded.log
    arrived = log.arrivals
    assert arrived is not None and log.neighbour_level is not None
    length, slots = arrived.shape
    first = end - window.num_blocks
    occupants = traffic.occupants_of(table)
    ledger = occupants.finished(table, recorded.books, first=first, end=end, used=used)
    ends = _FinishedByBlock.of(ledger, first=first, shape=arrived.shape)

    # The packets that wait are counted in the table, so that a lost one would show in the books.
    backlog = jnp.broadcast_to(occupants.backlog(table, now=end, num_cells=slots), arrived.shape)
    growth = jnp.zeros_like(arrived)
    if table.device is None:  # the births among devices have no block on record
        growth = arrived - ends.admissions - ends.failures
        backlog += running_sums(growth) - growth.sum(axis=0)
    block = jnp.arange(length)[:, None]
    in_use = (block < window.num_blocks) & (jnp.arange(slots) < window.num_cells)
    uncleared, to_clear = _clearing(
        to_clear, ends.of_burst, together=bins.cells_per_trial if sites.has_own_cell(table.ues) else 1
    )
    uncleared &= in_use
    live = uncleared | (in_use & ((block < window.loaded_blocks) | (backlog > growth)))

    def grouped(values: Array) -> Array:
        return tally.by_group(values, bins.cells_per_trial)

    def over_live_blocks(values: Array) -> Array:
        return grouped(jnp.where(live, values, 0).sum(axis=0))

    senders = recorded.senders
    reports = _with_errors(log.reports, num_ues=window.true_num_ues[:, None], backlog=backlog)
    sums = tally.tally(
        ledger,
        measured=window.measured,
        with_background=window.measures_background,
        binning=binning,
        bins=bins,
    )
    sums |= {f"report/{name}": over_live_blocks(values) for name, values in reports.items()}
    on_pilots = recorded.on_pilots.reshape(slots, -1, _REPEAT_COUNTS)
    sums["by_contenders"] = grouped(_pilots(on_pilots, live.sum(axis=0) * binning.num_pilots))
    # The level is a mean over the attempts that met it.
    met = (senders * log.neighbour_level, senders)
    sums["neighbour_level"] = jnp.stack([over_live_blocks(each) for each in met], axis=1)
    if log.downlink_bits is not None:
        sums["downlink_bits"] = over_live_blocks(log.downlink_bits)

    age = window.num_blocks - 1 - block
    weights = jnp.where(age >= 0, jnp.exp(-jnp.maximum(age, 0) / window.memory_blocks), 0)
    recent = jnp.stack([(weights * counts).sum(axis=0) for counts in (senders, arrived)], axis=1)
    flows = jnp.stack([arrived, ends.admissions, ends.failures, backlog, live, uncleared], dtype=jnp.int32)
    return Summary(
        flows=jnp.moveaxis(grouped(jnp.moveaxis(flows, -1, 0)), 0, -1),
        reports={name: grouped(jnp.where(in_use, values, 0).T) for name, values in reports.items()},
        sums=sums,
        recent=recent.reshape(bins.trials, -1, 2).sum(axis=1),
        to_clear=to_clear,
        fault=ends.fault,
    )


def add_device_sums(
    totals: dict[str, Array],
    recorded: Recorded,
    devices: DeviceRules,
    before: Device,
    window: Window,
    age_limit: Count,
) -> dict[str, Array]:
    """Each device's sums so far, with those of a measured scan, [rows] each. The host reads none of them."""
    end = recorded.cells.now
    sums = device_sums(
        recorded.cells.table,
        recorded.books,
        devices=devices,
        before=before,
        first=end - window.num_blocks,
        end=end,
        age_limit=age_limit,
    )
    return {name: total + sums[name] for name, total in totals.items()}


class _FinishedByBlock(NamedTuple):
    """The packets that finished in each block, [blocks, cells]."""

    failures: Array
    admissions: Array
    of_burst: Array
    """Failures and admissions together, leaving out those of a background."""
    fault: Array

    @classmethod
    def of(cls, ledger: Ledger, *, first: Array, shape: tuple[int, ...]) -> "_FinishedByBlock":
        length, slots = shape
        origins = 1 if ledger.table.in_background is None else 2

        def enter(found: tuple[Array, Array], place: Array, _: Array, counted: Array) -> tuple[Array, Array]:
            counts, fault = found
            packets = ledger.at(place)
            history = packets.history
            kind = history.admitted + (0 if packets.in_background is None else 2 * packets.in_background)
            index = (kind * length + packets.ended - first) * slots + packets.bs
            earliest = jnp.where(counted & history.unsound, history.fate, NO_FAULT).min()
            counts = add(counts, jnp.where(counted, index, counts.size), jnp.ones_like(index))
            return counts, jnp.minimum(fault, earliest)

        start = jnp.zeros(origins * 2 * length * slots, jnp.int32), jnp.int32(NO_FAULT)
        counts, fault = loops.fold_rows(enter, start, rows=ledger.places, count=ledger.number)
        counts = counts.reshape(origins, 2, length, slots)
        failures, admissions = counts.sum(axis=0)
        return cls(failures=failures, admissions=admissions, of_burst=counts[0].sum(axis=0), fault=fault)


def _clearing(to_clear: TrialInts, finished: Array, *, together: int) -> tuple[Array, TrialInts]:
    """Whether each cell's burst has yet to clear in each block, [blocks, cells]; and the UEs left after them.

    Args:
        together: cells that clear as one, since only their joint count is known. The first holds that count.
    """
    left = to_clear.reshape(-1, together).sum(axis=1, dtype=jnp.int32)
    finished = finished.reshape(len(finished), -1, together).sum(axis=2, dtype=jnp.int32)
    uncleared = jnp.repeat(running_sums(finished) - finished < left, together, axis=1)
    left = jnp.maximum(left - finished.sum(axis=0, dtype=jnp.int32), 0)
    return uncleared, jnp.pad(left[:, None], ((0, 0), (0, together - 1))).reshape(-1)


def _pilots(ues: Array, all_pilots: TrialInts) -> Array:
    """From the UEs on pilots of each kind to the pilots themselves, idle ones too."""
    busy = ues // jnp.maximum(jnp.arange(ues.shape[1], dtype=jnp.int32), 1)[:, None]
    return busy.at[:, 0, 0].set((all_pilots - busy.sum(axis=(1, 2))).astype(jnp.int32))


def _with_errors(reports: dict[str, Array], **truths: Values) -> dict[str, Array]:
    """The reports as floats, and the absolute error of each that estimates one of the truths."""
    floats = {name: values.astype(float) for name, values in reports.items()}
    return floats | {
        f"{name}_absolute_error": jnp.abs(floats[f"{name}_estimate"] - truth)
        for name, truth in truths.items()
        if f"{name}_estimate" in floats
    }

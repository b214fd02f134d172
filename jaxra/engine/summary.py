"""The three programs behind each scan of `simulate`. Most protocols share the first and the last."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxra.access.rules import Shortcut
from jaxra.arrays import Count, Flag, TrialInts, Values
from jaxra.backend import compiling, draws, loops
from jaxra.backend.indexing import add, hand_out, places_between, running_sums, sum_by
from jaxra.cell import Cell
from jaxra.channel.ues import UEs
from jaxra.engine import arriving, loop, tally
from jaxra.engine.packets import Packets, device_sums
from jaxra.engine.table import UETable
from jaxra.engine.turn import Turn
from jaxra.rules.protocol import Protocol
from jaxra.traffic import arrivals

FLOWS = ("arrivals", "admissions", "failures", "backlog")
_SUMMED_OVER_A_SCAN = ("packed_history", "energies", "copies", "births")
_REPEAT_COUNTS = 3
"""None, one or several of a pilot's UEs repeat it."""


class Window(NamedTuple):
    """Which part of a scan counts, and for what."""

    num_blocks: Count
    loaded_blocks: Count
    """Those that count toward the metrics per block even if the cell is empty."""
    num_cells: Count
    measured: Flag
    measures_background: Flag
    memory_blocks: Values
    true_num_ues: Values
    """K0 in each block, [blocks]."""
    age_limit: Count


@compiling.consumes_first_argument
def arrive(
    cells: loop.Cells,
    seeds: tuple[draws.Seed, draws.Seed],
    protocol: Protocol | None,
    cell: Cell,
    load: arrivals.ScanLoad,
    pages: tuple[UEs, ...],
    window: Window,
    *,
    shape: tuple[int, int],
    size: int,
    binomial_width: int,
    shortcut: Shortcut,
) -> tuple[loop.Cells, arrivals.Arrivals]:
    """Count the arrivals of `shape`, [blocks, cells], and give each a row and a UE from the pages."""
    new = arrivals.arrive(
        seeds[0], load, window.num_blocks, window.num_cells, shape=shape, size=size, width=binomial_width
    )
    ues = jax.tree.map(lambda *parts: jnp.concatenate(parts), *pages)
    cells = arriving.arrive(seeds[1], protocol, cell, cells, arrivals=new, ues=ues, shortcut=shortcut)
    return cells, new._replace(origins=new.origins[:0])


class Totals(NamedTuple):
    on_pilots: Array
    """The UEs on pilots of each kind, [cells, crowd, 3]: by the pilot's contenders, of which the last bin
    takes all beyond it, and by whether none, one or several of those repeated.
    """
    packets: Packets | None


def advance(
    seed: draws.Seed,
    protocol: Protocol,
    cell: Cell,
    cells: loop.Cells,
    blocks: loop.Blocks,
    *,
    options: loop.Options,
    crowd: int,
    packets: int,
) -> loop.Advanced[Totals, Array]:
    """The program that the time goes into. Its notes are each block's contenders, [blocks, cells].

    Of the table it returns the columns that change, so that the others are not copied.

    Args:
        packets: room for those that devices finish.
    """
    num_cells = blocks.arrivals.shape[1]

    def count_pilots(totals: Array, played: Turn) -> tuple[Array, TrialInts]:
        """It visits the pilots, or the UEs if those are fewer."""
        contenders = played.outcome.contenders
        senders = played.senders
        row = jnp.arange(num_cells, dtype=jnp.int32)[:, None] * crowd + jnp.minimum(contenders, crowd - 1)
        kind = (_REPEAT_COUNTS * row + jnp.minimum(played.outcome.repeaters, _REPEAT_COUNTS - 1)).reshape(-1)
        if contenders.size <= senders.active.size or cell.may_send_copies:
            return add(totals, kind, contenders.reshape(-1)), contenders.sum(axis=1, dtype=jnp.int32)
        heard = (senders.active & cell.is_heard(senders.ues)).astype(jnp.int32)
        return add(totals, hand_out(kind, senders.pilot), heard), sum_by(senders.trial, heard, num_cells)

    def record(totals: Totals, played: Turn) -> tuple[Totals, TrialInts]:
        on_pilots, contenders = count_pilots(totals.on_pilots, played)
        return Totals(on_pilots, totals.packets and totals.packets.after(played)), contenders

    finished = None
    if (table := cells.table).device is not None:
        finished = Packets.empty(packets, timed=table.handshake_ms is not None)
        anew = {name: jax.tree.map(jnp.zeros_like, getattr(table, name)) for name in _SUMMED_OVER_A_SCAN}
        cells = cells._replace(table=table._replace(**anew))
    ran = loop.advance(
        seed,
        protocol,
        cell,
        cells,
        blocks,
        options=options,
        record=record,
        totals=Totals(jnp.zeros(num_cells * crowd * _REPEAT_COUNTS, jnp.int32), finished),
    )
    totals = ran.totals._replace(on_pilots=ran.totals.on_pilots.reshape(num_cells, crowd, _REPEAT_COUNTS))
    needed = {"crowd": (crowd + 1) * totals.on_pilots[:, -1].any()}
    if totals.packets is not None:
        needed["arrivals"] = totals.packets.number
    cells = ran.cells._replace(table=ran.cells.table.changing())  # type: ignore[arg-type]
    return ran._replace(cells=cells, totals=totals, needed=ran.needed | needed)


class Summary(NamedTuple):
    """What the host reads after a scan."""

    flows: Array
    """FLOWS, the cells that count, and those whose burst has yet to clear, [6, blocks, groups]."""
    reports: dict[str, Array]
    """[groups, blocks]."""
    sums: dict[str, Array]
    """Over the scan, [groups, ...]."""
    recent: Array
    """Senders and arrivals, with weights that fade into the past, [trials, 2]."""
    to_clear: TrialInts
    """The UEs of each cell's burst that have yet to finish."""
    fault: Array
    """The Fate that marks a faulty rule, or 0."""
    devices: dict[str, Array] | None
    """Each device's DEVICE_SUMS, its bins, and its age after the scan, [rows]."""


def summarise(
    ran: loop.Advanced[Totals, Array],
    to_clear: TrialInts,
    window: Window,
    binning: tally.Binning,
    *,
    bins: tally.Bins,
) -> Summary:
    table = ran.cells.table
    arrived = ran.log.arrivals
    assert arrived is not None and ran.log.neighbour_level is not None
    length, slots = arrived.shape
    end = ran.cells.now
    first = end - window.num_blocks
    devices = None
    if (packets := ran.totals.packets) is None:
        waiting = sum_by(table.bs, table.due >= end, slots)
        places, count = places_between(table.due, first, end, size=table.size, upto=ran.cells.used)
    else:
        assert table.device is not None
        waiting = sum_by(table.bs, table.device.queued, slots)
        devices = device_sums(table, packets, first=first, end=end, age_limit=window.age_limit)
        devices |= {name: kind for name, (kind, _) in binning.kinds(table).items()}
        devices["last_age"] = end - table.device.freshest
        table = packets.as_table(table)
        places, count = jnp.arange(table.size, dtype=jnp.int32), packets.number
    ends = _Endings.of(table, places=places, count=count, first=first, shape=arrived.shape)

    # The UEs that wait are counted in the table, so that a lost one would show in the books.
    growth = (arrived - ends.admissions - ends.failures) * (devices is None)
    backlog = waiting - growth.sum(axis=0) + running_sums(growth)
    block = jnp.arange(length)[:, None]
    in_use = (block < window.num_blocks) & (jnp.arange(slots) < window.num_cells)
    uncleared = in_use & (running_sums(ends.of_burst) - ends.of_burst < to_clear)
    live = uncleared | (in_use & ((block < window.loaded_blocks) | (backlog > growth)))

    def grouped(values: Array) -> Array:
        return tally.by_group(values, bins.cells_per_trial)

    def over_live_blocks(values: Array) -> Array:
        return grouped(jnp.where(live, values, 0).sum(axis=0))

    senders = ran.notes
    reports = _with_errors(ran.log.reports, num_ues=window.true_num_ues[:, None], backlog=backlog)
    sums = tally.tally(
        table,
        places=places,
        count=count * window.measured,
        with_background=window.measures_background,
        binning=binning,
        bins=bins,
    )
    sums |= {f"report/{name}": over_live_blocks(values) for name, values in reports.items()}
    sums["by_contenders"] = grouped(_pilots(ran.totals.on_pilots, live.sum(axis=0) * binning.num_pilots))
    # The level is a mean over the attempts that met it.
    met = (senders * ran.log.neighbour_level, senders)
    sums["neighbour_level"] = jnp.stack([over_live_blocks(each) for each in met], axis=1)
    if ran.log.downlink_bits is not None:
        sums["downlink_bits"] = over_live_blocks(ran.log.downlink_bits)

    age = window.num_blocks - 1 - block
    weights = jnp.where(age >= 0, jnp.exp(-jnp.maximum(age, 0) / window.memory_blocks), 0)
    recent = jnp.stack([(weights * counts).sum(axis=0) for counts in (senders, arrived)], axis=1)
    flows = jnp.stack([arrived, ends.admissions, ends.failures, backlog, live, uncleared], dtype=jnp.int32)
    return Summary(
        flows=jnp.moveaxis(grouped(jnp.moveaxis(flows, -1, 0)), 0, -1),
        reports={name: grouped(jnp.where(in_use, values, 0).T) for name, values in reports.items()},
        sums=sums,
        recent=recent.reshape(bins.trials, -1, 2).sum(axis=1),
        to_clear=jnp.maximum(to_clear - ends.of_burst.sum(axis=0, dtype=jnp.int32), 0),
        fault=ends.fault,
        devices=devices,
    )


class _Endings(NamedTuple):
    """The UEs that finished in each block, [blocks, cells]."""

    failures: Array
    admissions: Array
    of_burst: Array
    """Either way, leaving out those of a background."""
    fault: Array

    @classmethod
    def of(
        cls, table: UETable, *, places: Array, count: Array, first: Array, shape: tuple[int, ...]
    ) -> "_Endings":
        length, slots = shape
        origins = 1 if table.in_background is None else 2

        def enter(found: tuple[Array, Array], row: Array, _: Array, counted: Array) -> tuple[Array, Array]:
            counts, fault = found
            rows = table.at(row)
            history = rows.history
            kind = history.admitted + (0 if rows.in_background is None else 2 * rows.in_background)
            index = jnp.where(counted, (kind * length + rows.due - first) * slots + rows.bs, counts.size)
            worst = jnp.where(counted & history.unsound, history.fate, 0).max()
            return add(counts, index, jnp.ones_like(index)), jnp.maximum(fault, worst)

        start = jnp.zeros(origins * 2 * length * slots, jnp.int32), jnp.int32(0)
        counts, fault = loops.fold_rows(enter, start, rows=places, count=count)
        counts = counts.reshape(origins, 2, length, slots)
        failures, admissions = counts.sum(axis=0)
        return cls(failures=failures, admissions=admissions, of_burst=counts[0].sum(axis=0), fault=fault)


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

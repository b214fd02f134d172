"""New UEs take the free rows of the table, before the blocks in which they arrive are run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxra.backend import compiling, draws, loops, packing
from jaxra.backend.indexing import ranks_in_bins, sum_by
from jaxra.engine import barring
from jaxra.engine.randomness import Label
from jaxra.engine.scan import CellStates
from jaxra.engine.senders import Newcomers
from jaxra.engine.table import UETable
from jaxra.engine.traffic import next_visit
from jaxra.model.access.rules import Shortcut
from jaxra.model.cell import Cell
from jaxra.model.channel import sites
from jaxra.model.channel.ues import UEs
from jaxra.model.traffic.arrivals import Arrivals
from jaxra.rules.protocol import Protocol


class OptionalColumns(NamedTuple):
    """Which of the table's optional columns a run needs."""

    costs: bool = False
    """Whether the table holds each UE's energy, and the time that its handshake took."""
    copies: bool = False
    rank: bool = False
    in_background: bool = False
    num_scores: int = 0


@compiling.consumes_first_argument
def seat(
    cells: CellStates,
    seed: draws.Seed,
    protocol: Protocol | None,
    cell: Cell,
    arrivals: Arrivals,
    chunks: tuple[UEs, ...],
    *,
    shortcut: Shortcut,
) -> CellStates:
    """The cells with a row for each UE of the blocks ahead.

    Args:
        protocol: only its rules for a UE's memory and side are read, so None will do if it has none.
        chunks: at least one UE for each slot of the arrivals; none if nothing reads a gain.
    """
    table = cells.table
    size = arrivals.origins.size
    free, used = table.free_rows(size, count=arrivals.total, now=cells.now, used=cells.used)
    columns = OptionalColumns(
        costs=table.energies is not None,
        copies=table.copies is not None,
        num_scores=0 if table.scores is None else table.scores.shape[1],
    )
    ues = jax.tree.map(lambda *parts: jnp.concatenate(parts), *chunks) if chunks else None
    everyone = _Arriving(
        row=free,
        origin=arrivals.origins,
        ues=None if ues is None else cell.without_unread_angles(ues),
        rank=None if table.rank is None else arrivals.rank(),
        number=None if cell.devices is None or table.side is None else _numbers_in_cell(arrivals, ues),
        in_background=None if table.in_background is None else arrivals.in_background(),
    )

    def enter(table: UETable, some: _Arriving, slot: Array, counted: Array) -> UETable:
        block, bs = jnp.divmod(some.origin, arrivals.counts.shape[1])
        ues, bs = sites.served(some.ues, bs)
        born = cells.now + block
        new = new_rows(
            seed, protocol, cell, ues, slot=slot, bs=bs, born=born, columns=columns, number=some.number
        )
        new = new._replace(
            due=barring.WAYS[shortcut].first_due(seed, cell, new, owners=slot),
            rank=some.rank,
            in_background=some.in_background,
            energies=jax.tree.map(jnp.zeros_like, table.at(slot).energies),  # a pair in the table's own form
        )
        return table.with_rows(jnp.where(counted, some.row, table.size), new)

    return cells._replace(table=loops.fold_rows(enter, table, rows=everyone, count=arrivals.total), used=used)


def counts_as_served(arrivals: Arrivals, chunks: tuple[UEs, ...]) -> Array:
    """The arrivals of each block by the cell that serves them, where a UE's place decides that."""
    counts = arrivals.counts
    place = _served_at(arrivals, jax.tree.map(lambda *parts: jnp.concatenate(parts), *chunks))
    return sum_by(place, lax.iota(jnp.int32, place.size) < arrivals.total, counts.size).reshape(counts.shape)


def _numbers_in_cell(arrivals: Arrivals, ues: UEs | None) -> Array:
    """Each new UE's number, from 0, among those of its block that the same cell serves."""
    if not sites.has_own_cell(ues):
        return arrivals.rank()
    place = _served_at(arrivals, ues)
    unused = arrivals.counts.size
    place = jnp.where(lax.iota(jnp.int32, place.size) < arrivals.total, place, unused)
    return ranks_in_bins(place, unused + 1)


def _served_at(arrivals: Arrivals, ues: UEs | None) -> Array:
    """For each new UE, block × cells + the cell that serves it. A block holds whole networks."""
    seated = jax.tree.map(lambda column: column[: arrivals.origins.size], ues)
    return sites.served(seated, arrivals.origins)[1]


class _Arriving(NamedTuple):
    row: Array
    origin: Array
    ues: UEs | None
    rank: Array | None
    number: Array | None
    in_background: Array | None


def new_rows(
    seed: draws.Seed,
    protocol: Protocol | None,
    cell: Cell,
    ues: UEs | None,
    *,
    slot: Array,
    bs: Array,
    born: Array,
    columns: OptionalColumns,
    number: Array | None = None,
) -> UETable:
    """The rows of new UEs.

    Args:
        slot: each UE's place among the new ones, which owns its random numbers.
        number: each device's number within its cell, by which a mix picks its sides.
    """
    zeros = jnp.zeros(slot.size)
    new = Newcomers.of(
        protocol,
        cell,
        gain=zeros + 1 if ues is None else ues.gain_estimate,
        luck=draws.uniform(seed, Label.NEW_MEMORY.value, slot),
        class_luck=draws.uniform(seed, Label.CLASS.value, slot),
        side_luck=draws.uniform(seed, Label.SIDE.value, slot),
        number=number,
        ues=ues,
    )
    device = None
    due = born
    if cell.devices is not None:
        device = cell.devices.new(seed, slot, now=born)
        due = next_visit(cell, device, earliest=born)
    return UETable(
        ues=ues,
        bs=bs,
        born=born,
        due=due,
        packed_history=jnp.zeros_like(slot),
        memory=new.memory,
        access_class=new.access_class,
        side=new.side,
        rank=jnp.zeros_like(slot) if columns.rank else None,
        in_background=jnp.zeros_like(slot) if columns.in_background else None,
        energies=packing.pair(zeros, zeros) if columns.costs else None,
        copies=zeros if columns.copies else None,
        handshake_ms=zeros if columns.costs and cell.access.handshake.duration_ms is not None else None,
        fading_tag=None
        if cell.coherence_blocks is None
        else draws.words(seed, Label.FADING_TAG.value, slot)[0],
        device=device,
        scores=jnp.zeros((slot.size, columns.num_scores)) if columns.num_scores else None,
        packet_costs=jnp.zeros((slot.size, 2)) if columns.num_scores else None,
    )


def table_shapes(
    protocol: Protocol, cell: Cell, columns: OptionalColumns, *, with_gains: bool = True
) -> UETable:
    """The shapes and types of a run's columns, for a table of one row."""

    def one_row(protocol: Protocol, cell: Cell) -> UETable:
        ues = cell.without_unread_angles(cell.source.layout.filler(1)) if with_gains else None
        zero = lax.iota(jnp.int32, 1)
        return new_rows(
            draws.from_integers(0), protocol, cell, ues, slot=zero, bs=zero, born=zero, columns=columns
        )

    return jax.eval_shape(one_row, protocol, cell)

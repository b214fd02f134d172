"""New UEs take the free rows of the table, before the blocks in which they arrive are run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxra.access.rules import Shortcut
from jaxra.backend import draws, loops, packing
from jaxra.cell import Cell
from jaxra.channel.ues import UEs
from jaxra.engine import barring as barred
from jaxra.engine.loop import Cells
from jaxra.engine.randomness import Label
from jaxra.engine.senders import Newcomers
from jaxra.engine.station import StationMemory
from jaxra.engine.table import UETable
from jaxra.rules.protocol import Protocol
from jaxra.traffic.arrivals import Arrivals


class OptionalColumns(NamedTuple):
    """Which of the table's optional columns a run needs."""

    costs: bool = False
    """Each UE's energy, and the time that its handshake took."""
    copies: bool = False
    rank: bool = False
    in_background: bool = False


def arrive(
    seed: draws.Seed,
    protocol: Protocol | None,
    cell: Cell,
    cells: Cells,
    *,
    arrivals: Arrivals,
    ues: UEs | None,
    shortcut: Shortcut = Shortcut.NONE,
) -> Cells:
    """The cells with the UEs of the blocks ahead.

    Args:
        protocol: only its rules for a UE's memory are read, so None will do if it has none.
        ues: at least one for each slot of the arrivals; None if nothing reads a gain.
    """
    table = cells.table
    size = arrivals.origins.size
    free, used = table.free_rows(size, count=arrivals.total, now=cells.now, used=cells.used)
    columns = OptionalColumns(costs=table.energies is not None, copies=table.copies is not None)
    everyone = _Arriving(
        row=free,
        origin=arrivals.origins,
        ues=None if ues is None else cell.without_unread_angles(ues),
        rank=None if table.rank is None else arrivals.rank(),
        in_background=None if table.in_background is None else arrivals.in_background(),
    )

    def enter(table: UETable, some: _Arriving, slot: Array, counted: Array) -> UETable:
        block, bs = jnp.divmod(some.origin, arrivals.counts.shape[1])
        new = new_rows(
            seed, protocol, cell, some.ues, slot=slot, bs=bs, born=cells.now + block, columns=columns
        )
        if shortcut is Shortcut.DRAWN_AHEAD:
            assert cell.access.barring is not None
            wait = barred.blocks_until_passing(
                seed, cell.access.barring, owners=slot, access_class=new.access_class
            )
            new = new._replace(due=cell.access.due_in_time(new.due + wait, born=new.born))
        blank = jax.tree.map(jnp.zeros_like, table.at(slot))  # with its pairs in the table's own form
        new = new._replace(
            rank=some.rank, in_background=some.in_background, energies=blank.energies, births=blank.births
        )
        return table.with_rows(jnp.where(counted, some.row, table.size), new)

    return cells._replace(table=loops.fold_rows(enter, table, rows=everyone, count=arrivals.total), used=used)


class _Arriving(NamedTuple):
    row: Array
    origin: Array
    ues: UEs | None
    rank: Array | None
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
) -> UETable:
    """Args: slot: each UE's place among the new ones, which owns its random numbers."""
    zeros = jnp.zeros(slot.size)
    new = Newcomers.of(
        protocol,
        cell,
        gain=zeros + 1 if ues is None else ues.gain_estimate,
        luck=draws.uniform(seed, Label.NEW_MEMORY.value, slot),
        class_luck=draws.uniform(seed, Label.CLASS.value, slot),
    )
    device = None
    due = born
    if cell.devices is not None:
        device = cell.devices.new(seed, slot, now=born)
        due = cell.devices.next_look(device, earliest=born)
    return UETable(
        ues=ues,
        bs=bs,
        born=born,
        due=due,
        packed_history=jnp.zeros_like(slot),
        memory=new.memory,
        access_class=new.access_class,
        rank=jnp.zeros_like(slot) if columns.rank else None,
        in_background=jnp.zeros_like(slot) if columns.in_background else None,
        energies=packing.pair(zeros, zeros) if columns.costs else None,
        copies=zeros if columns.copies else None,
        handshake_ms=zeros if columns.costs and cell.access.handshake.duration_ms is not None else None,
        device=device,
        births=packing.pair(zeros, zeros) if columns.costs and device else None,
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


def empty_cells(
    protocol: Protocol, cell: Cell, *, num_cells: int, rows: int, with_gains: bool = True
) -> Cells:
    """With none of the optional columns."""
    return Cells(
        table=table_shapes(protocol, cell, OptionalColumns(), with_gains=with_gains).emptied(rows, jnp.full),
        used=jnp.int32(0),
        stations=StationMemory.empty(protocol, cell, num_cells),
        now=jnp.int32(0),
    )

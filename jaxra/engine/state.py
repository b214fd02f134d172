"""The one state of a run, and the one function that runs it for some blocks.

`simulate`, `events`, `step`, `run_blocks` and the environments are its clients. They differ in their sizes,
in what they record, and in their `call`, which either compiles each stage or traces it where it stands.

The state is a pytree. To run a copy on under other parameters, replace its protocol or its cell: their
numbers are traced, so nothing compiles again.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.arrays import Count, Flag, UserTree
from jaxra.backend import agenda, compiling, draws
from jaxra.backend.packing import both_once
from jaxra.engine import arriving, loop
from jaxra.engine.scan import CellStates, Inputs
from jaxra.engine.station import NO_STATIONS, StationMemory
from jaxra.engine.table import UETable
from jaxra.model.access.rules import Shortcut
from jaxra.model.cell import Cell
from jaxra.model.channel import sites, ues
from jaxra.model.traffic import arrivals
from jaxra.model.traffic.arrivals import ArrivalSource
from jaxra.rules.protocol import Protocol, overrides


class RunState(NamedTuple):
    """All that a batch of cells needs in order to go on."""

    protocol: Protocol
    cell: Cell
    source: ArrivalSource
    cells: CellStates


class Sizes(NamedTuple):
    """The static sizes of a scan. `run/sizing.py` chooses them."""

    cells: int
    length: int
    """The most blocks that the scan can run."""
    rows: int
    arrivals: int
    """Room for the scan's new UEs."""
    widths: tuple[int, ...]
    """Rising numbers of slots for the UEs that are due in a block."""
    binomial_width: int = 0
    """The counts that are considered for a block's arrivals from a pool."""
    depth: int = agenda.USUAL_DEPTH
    shortcut: Shortcut = Shortcut.NONE
    chunk: int | None = None
    """New UEs are drawn in chunks of this size; None for one chunk."""
    packets: int = 0
    """Room for the packets that devices finish; 0 to list none."""


class Seeds(NamedTuple):
    """The seeds of one scan."""

    arrivals: draws.Seed
    ues: draws.Seed
    turns: draws.Seed


class Blocks(NamedTuple):
    """The blocks that one scan runs."""

    seeds: Seeds
    number: Count
    in_load: Count
    """The first block's place in the load. A warm-up counts up to 0."""
    num_cells: Count
    """The cells that get arrivals. Any others stay empty."""
    jammed: Flag = False
    has_arrivals: bool = True


class NewUEs(NamedTuple):
    """What a scan draws before its blocks. It follows from the scenario and the seeds alone."""

    counts: arrivals.Arrivals
    chunks: tuple[ues.UEs, ...]


Recall = Callable[[Callable[[], NewUEs]], NewUEs]
"""Given how to draw a scan's new UEs, it returns them, perhaps from another run that has drawn them."""


class Ran(NamedTuple):
    """A scan's results."""

    state: RunState
    seated: CellStates
    """The cells as the scan began, with its new UEs."""
    books: UserTree
    """What the traffic has carried through the scan, from which the finished packets are read."""
    log: loop.Log
    totals: UserTree
    notes: UserTree
    """The recorder's notes, [blocks, ...]."""
    needed: dict[str, Array]
    """The largest counts met, by the name of their size. If one exceeds it, all the rest is void."""

    def fits(self, sizes: Sizes) -> Array:
        room = {"rows": sizes.rows, "arrivals": sizes.arrivals, "senders": sizes.widths[-1]}
        room["depth"] = sizes.depth
        return jnp.stack([count <= room[name] for name, count in self.needed.items()]).all()


def start(
    protocol: Protocol,
    cell: Cell,
    source: ArrivalSource,
    *,
    columns: UETable,
    sizes: Sizes,
    seeds: Seeds,
    num_cells: Count,
    call: compiling.Caller,
) -> RunState:
    """Empty cells, or cells with their devices, which all arrive now.

    Args:
        columns: the shapes of the table's columns, from `arriving.table_shapes`.
    """
    stations = NO_STATIONS
    if StationMemory.is_kept(protocol, cell):
        stations = call.with_rules(StationMemory.empty, protocol, cell, num_trials=sizes.cells)
    zero = cast(Array, call.full((), 0, np.dtype(np.int32)))
    cells = CellStates(columns.emptied(sizes.rows, call.full), used=zero, stations=stations, now=zero)
    state = RunState(protocol, cell, source, cells)
    if cell.devices is None:
        return state
    seating = state
    sizes = sizes._replace(length=1, arrivals=sizes.rows)
    if cell.devices.each_row_once:
        seating = state._replace(cell=dataclasses.replace(cell, source=cell.source.in_order()))
        sizes = sizes._replace(chunk=None)
    blocks = Blocks(seeds, number=np.int32(1), in_load=np.int32(0), num_cells=num_cells)
    load = source.load_of(blocks.in_load, sizes.length)
    return state._replace(cells=_with_arrivals(seating, load, blocks, sizes=sizes, call=call)[0])


def run(
    state: RunState,
    blocks: Blocks,
    *,
    sizes: Sizes,
    recorder: loop.Recorder,
    call: compiling.Caller,
    recall: Recall | None = None,
) -> Ran:
    """Seat the UEs that arrive in these blocks, and run the blocks. A compiling `call` uses up `state`."""
    load = state.source.load_of(blocks.in_load, sizes.length)
    if blocks.has_arrivals and state.cell.devices is None:
        seated, new = _with_arrivals(state, load, blocks, sizes=sizes, call=call, recall=recall)
    else:
        seated, new = state.cells, arrivals.Arrivals.none((sizes.length, sizes.cells))
    has_pool = seated.table.rank is not None
    inputs = Inputs(
        seed=blocks.seeds.turns,
        number=blocks.number,
        jammed=blocks.jammed,
        arrivals=new.counts,
        arrival_luck=new.luck if has_pool else None,
        pool=cast(arrivals.Pool, load) if has_pool else None,
    )
    loop_sizes = loop.LoopSizes(
        widths=sizes.widths,
        depth=sizes.depth,
        shortcut=sizes.shortcut,
        binomial_width=sizes.binomial_width if has_pool else 0,
        packets=sizes.packets,
    )
    advanced = call.with_rules(
        loop.advance, state.protocol, state.cell, seated, inputs, sizes=loop_sizes, recorder=recorder
    )
    cells = CellStates(
        seated.table._replace(**advanced.columns), seated.used, advanced.stations, advanced.now
    )
    return Ran(
        state=state._replace(cells=cells),
        seated=seated,
        books=advanced.books,
        log=advanced.log,
        totals=advanced.totals,
        notes=advanced.notes,
        needed={"arrivals": new.total} | advanced.needed,
    )


def _with_arrivals(
    state: RunState,
    load: arrivals.ScanLoad,
    blocks: Blocks,
    *,
    sizes: Sizes,
    call: compiling.Caller,
    recall: Recall | None = None,
) -> tuple[CellStates, arrivals.Arrivals]:
    """The cells with a row for each new UE, and the counts of those."""
    protocol, cell, _, cells = state

    def draw() -> NewUEs:
        new = call(
            arrivals.arrive,
            blocks.seeds.arrivals,
            load,
            blocks.number,
            blocks.num_cells,
            shape=(sizes.length, sizes.cells),
            size=sizes.arrivals,
            width=sizes.binomial_width,
        )
        chunk_size = sizes.chunk or sizes.arrivals
        num_chunks = 0 if cells.table.ues is None else math.ceil(sizes.arrivals / chunk_size)
        chunks = tuple(
            call(ues.draw_chunk, blocks.seeds.ues, cell.source, new.total, np.int32(chunk), size=chunk_size)
            for chunk in range(num_chunks)
        )
        return NewUEs(new, chunks)

    new, chunks = draw() if recall is None else recall(draw)
    # Without a protocol and what depends on it, all protocols that keep no memory share this stage.
    remembers = overrides(protocol, "initial_memory") or protocol._has_sides
    seated = call.with_rules(
        arriving.seat,
        cells._replace(stations=NO_STATIONS),
        blocks.seeds.turns,
        protocol if remembers else None,
        cell if remembers else dataclasses.replace(cell, tables=None, rules=None, scoring=None),
        new,
        chunks,
        shortcut=sizes.shortcut,
    )
    if sites.has_own_cell(cells.table.ues):
        new = new._replace(counts=call(arriving.counts_as_served, new, chunks))
    return seated._replace(stations=cells.stations), new


def seeds_from(seed: draws.Seed, index: Array) -> Seeds:
    """The seeds of the scan with this index. Their users branch them, so they are scrambled."""
    words = jnp.stack(both_once(*draws.words(seed, index, len(Seeds._fields))), axis=1)
    return Seeds(*(draws.Seed(*pair) for pair in words))

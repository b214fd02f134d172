"""What happened to passing UEs within some blocks, whether or not they finished in them.

Sums over the finished UEs alone would lag, and would reward a rule that merely keeps its failures waiting.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxra.arrays import Count, Flag, Number, UserTree, Values
from jaxra.backend import compiling, draws, loops, packing
from jaxra.backend.indexing import sum_by
from jaxra.engine import state
from jaxra.engine.scan import CellStates
from jaxra.engine.summary import NO_FAULT
from jaxra.engine.tally import Binning
from jaxra.engine.turn import Turn
from jaxra.model.cell import Cell
from jaxra.model.channel.ues import Layout
from jaxra.model.traffic.arrivals import ArrivalSource
from jaxra.rules.protocol import Protocol


class Flows(NamedTuple):
    """Sums over the UEs, [..., rings, deciles] each."""

    arrived: Values
    admitted: Values
    attempts: Values
    copies: Values
    energy: Values
    """Σ ρ over the pilots of step 1."""
    step3_energy: Values
    delay_blocks: Values
    """This and the next are summed over the admitted."""
    handshake_ms: Values


class Past(NamedTuple):
    """All that a candidate's cells remember."""

    cells: CellStates
    neighbours_scale: Number


class Candidate(NamedTuple):
    """A setting to try, and the cells and the random numbers to try it with."""

    past: Past
    protocol: Protocol
    cell: Cell | None
    """None if it is that of the start."""
    source: ArrivalSource
    seed: draws.Seed


class Start(NamedTuple):
    """What all the candidates of a step share."""

    cell: Cell
    layout: Layout | None
    """Where the new UEs come from, if not from each candidate's own layout."""
    follows_mean: Flag
    """Whether the neighbours' scale is to follow the mean power of the scan before."""
    settling_scans: Count
    measured_scans: Count


class Tried(NamedTuple):
    """A candidate's results. If a count in `needed` exceeds its size, all the rest is void."""

    flows: Array
    """The fields of Flows, along the first axis."""
    neighbours_scale: Array
    backlog: Array
    needed: dict[str, Array]
    fault: Array


class _NoRecorder(NamedTuple):
    def start(self, num_cells: int) -> None:
        return None

    def after(self, totals: None, cell: Cell, played: Turn) -> tuple[UserTree, UserTree]:
        return None, None


def try_candidate(start: Start, candidate: Candidate, *, sizes: state.Sizes) -> tuple[CellStates, Tried]:
    """Run a candidate's cells on: some scans to settle, and some that are measured."""
    past, protocol, own_cell, source, seed = candidate
    cell = start.cell if own_cell is None else own_cell
    if start.layout is not None:
        cell = cell.with_layout(start.layout)
    binning = Binning.of(cell, block_ms=1.0)

    def one_scan(index: Array, carry: tuple[CellStates, Tried]) -> tuple[CellStates, Tried]:
        cells, so_far = carry
        levelled = cell.with_neighbours_at(so_far.neighbours_scale)
        blocks = state.Blocks(
            state.seeds_from(seed, index),
            number=jnp.int32(sizes.length),
            in_load=jnp.int32(0),
            num_cells=jnp.int32(sizes.cells),
        )
        ran = state.run(
            state.RunState(protocol, levelled, source, cells),
            blocks,
            sizes=sizes,
            recorder=_NoRecorder(),
            call=compiling.InThisTrace(),
        )
        cells = ran.state.cells
        flows = _between(ran.seated, cells, binning)
        assert ran.log.neighbour_level is not None
        as_neighbours = flows.attempts.sum() * ran.log.neighbour_level.mean()
        is_known = start.follows_mean & (flows.energy.sum() * as_neighbours > 0)
        history = cells.table.history
        is_measured = index >= start.settling_scans
        return cells, Tried(
            neighbours_scale=so_far.neighbours_scale
            * jnp.where(is_known, flows.energy.sum() / jnp.where(is_known, as_neighbours, 1), 1),
            flows=so_far.flows + is_measured * jnp.stack(flows),
            backlog=(cells.table.due >= cells.now).sum(dtype=jnp.int32),
            needed={
                name: jnp.maximum(most, ran.needed[name]).astype(jnp.int32)
                for name, most in so_far.needed.items()
            },
            fault=jnp.minimum(so_far.fault, jnp.where(history.unsound, history.fate, NO_FAULT).min()),
        )

    zero = jnp.int32(0)
    _, places = binning.kinds(past.cells.table)["by_place"]
    first = Tried(
        neighbours_scale=jnp.zeros(()) + past.neighbours_scale,
        flows=jnp.zeros((len(Flows._fields), *places)),
        backlog=zero,
        needed=dict.fromkeys(("arrivals", "rows", "senders", "depth"), zero),
        fault=jnp.int32(NO_FAULT),
    )
    return loops.counted(one_scan, (past.cells, first), start.settling_scans + start.measured_scans)


def _between(seated: CellStates, ended: CellStates, binning: Binning) -> Flows:
    """The flows of a scan, from its table before and after. No row changes hands within a scan."""
    before = seated.table
    after = ended.table
    assert before.energies is not None and after.energies is not None
    admitted = after.history.admitted & ~before.history.admitted
    attempts = after.history.attempts - before.history.attempts
    energy, step3_energy = packing.unpair(after.energies - before.energies)
    of_rows = Flows(
        arrived=(after.born >= seated.now) & (after.due >= seated.now),
        admitted=admitted,
        attempts=attempts,
        copies=attempts if after.copies is None or before.copies is None else after.copies - before.copies,
        energy=energy,
        step3_energy=step3_energy,
        delay_blocks=admitted * (after.due - after.born),
        handshake_ms=admitted * (0 if after.handshake_ms is None else after.handshake_ms),
    )
    place, (rings, deciles) = binning.kinds(after)["by_place"]
    sums = sum_by(place, jnp.stack(of_rows, axis=1, dtype=float), rings * deciles)
    return Flows(*sums.T.reshape(-1, rings, deciles))

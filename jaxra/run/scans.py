"""A batch's work on its device, as pure functions: its empty cells, and one scan with its summary."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from jaxra.arrays import Count, Flag, Values
from jaxra.backend import compiling
from jaxra.engine import loop, state, summary, tally
from jaxra.engine.device_sums import DEVICE_SUMS
from jaxra.engine.scan import CellStates
from jaxra.engine.station import NO_STATIONS
from jaxra.engine.table import UETable
from jaxra.model.cell import Cell
from jaxra.model.channel.radio import BatchScale
from jaxra.model.traffic.arrivals import ArrivalSource
from jaxra.rules.protocol import Protocol


class Constants(NamedTuple):
    """The numbers that all scans of a batch share."""

    protocol: Protocol
    cell: Cell
    binning: tally.Binning
    age_limit_blocks: Count


class Opening(NamedTuple):
    """The arrivals and the seeds that a batch starts from."""

    source: ArrivalSource
    seeds: state.Seeds
    num_cells: Count
    to_clear: Values
    """The UEs of each cell's burst, [cells]."""


class Carried(NamedTuple):
    """The state that one scan leaves on the device for the next."""

    source: ArrivalSource
    cells: CellStates
    to_clear: Values
    device_sums: Mapping[str, Values] | None


class Order(NamedTuple):
    """The numbers that differ from scan to scan."""

    seeds: state.Seeds
    in_load: Count
    """The first block's place in the load. A warm-up counts up to 0."""
    jammed: Flag
    window: summary.Window


class Form(NamedTuple):
    """The static choices of a scan. Batches that share them share their programs."""

    sizes: state.Sizes
    recorder: loop.Recorder
    bins: tally.Bins
    has_arrivals: bool
    adds_device_sums: bool


class ForHost(NamedTuple):
    """The summary of a scan, which is all that leaves the device."""

    found: summary.Summary
    needed: dict[str, jax.Array]
    """The largest counts met, by the name of their size."""


class Scanned(NamedTuple):
    """A scan that has been started: its outputs, its summary, and the state after it."""

    ran: state.Ran
    for_host: ForHost
    carried: Carried


def start(
    constants: Constants,
    opening: Opening,
    *,
    columns: UETable,
    sizes: state.Sizes,
    finds_level: bool,
    call: compiling.Caller,
) -> Carried:
    """The cells before their first block.

    Args:
        columns: the shapes of the table's columns.
        finds_level: whether the loop is to find the neighbours' level.
    """
    cells = state.start(
        constants.protocol,
        constants.cell,
        opening.source,
        columns=columns,
        sizes=sizes,
        seeds=opening.seeds,
        num_cells=opening.num_cells,
        call=call,
    ).cells
    if finds_level:
        neighbours = BatchScale(call.full((2,), 0, np.dtype(float)))
        cells = cells._replace(stations=cells.stations._replace(neighbours=neighbours))
    device_sums = None if constants.cell.devices is None else no_device_sums(sizes.rows, call)
    return Carried(opening.source, cells, opening.to_clear, device_sums)


def scan(
    constants: Constants,
    before: Carried,
    order: Order,
    *,
    form: Form,
    call: compiling.Caller,
    recall: state.Recall | None = None,
) -> Scanned:
    """Start one scan's programs. They feed each other on the device, and nothing here waits for them."""
    window = order.window
    ran = state.run(
        state.RunState(constants.protocol, constants.cell, before.source, before.cells),
        state.Blocks(
            order.seeds,
            number=window.num_blocks,
            in_load=order.in_load,
            num_cells=window.num_cells,
            jammed=order.jammed,
            has_arrivals=form.has_arrivals,
        ),
        sizes=form.sizes,
        recorder=form.recorder,
        call=call,
        recall=recall,
    )
    cells = ran.state.cells
    recorded = summary.Recorded(without_protocol(cells), ran.books, ran.log, ran.totals, ran.notes["senders"])
    found = call(summary.summarise, recorded, before.to_clear, window, constants.binning, bins=form.bins)
    device_sums = before.device_sums
    if form.adds_device_sums:
        device_sums = call(
            summary.add_device_sums,
            device_sums,
            recorded,
            constants.cell.devices,
            ran.seated.table.device,
            window,
            constants.age_limit_blocks,
        )
    return Scanned(
        ran, ForHost(found, ran.needed), Carried(before.source, cells, found.to_clear, device_sums)
    )


def no_device_sums(rows: int, call: compiling.Caller) -> dict[str, Values]:
    return dict.fromkeys(DEVICE_SUMS, call.full((rows,), 0, np.dtype(float)))


def without_protocol(cells: CellStates) -> CellStates:
    """The cells without what a protocol keeps in them, so that all protocols share the programs on them."""
    return cells._replace(table=cells.table._replace(memory=None), stations=NO_STATIONS)

"""What the step shares with the traffic and the barring around it. A scan is a stretch of blocks."""

import dataclasses
from typing import NamedTuple

from jax import Array

from jaxra.arrays import BlockTrialInts, Count, Flag, SenderFlags, SenderInts, UserTree
from jaxra.backend import draws
from jaxra.engine.station import StationMemory
from jaxra.engine.table import History, UETable
from jaxra.model.cell import Cell
from jaxra.model.traffic.arrivals import Pool


class CellStates(NamedTuple):
    """A batch of cells between two blocks."""

    table: UETable
    used: Array
    """The rows from this one on have never held a UE."""
    stations: StationMemory
    now: Array
    """The number of the next block."""


class Inputs(NamedTuple):
    """What a scan runs, besides its cells and its rules."""

    seed: draws.Seed
    number: Count
    """The blocks to run, which may be fewer than the scan's length."""
    jammed: Flag
    """Whether the BSs admit nobody, which is how a run starts from overload."""
    arrivals: BlockTrialInts
    """The new UEs that have been seated for each block. Its shape is the scan's length and its cells."""
    arrival_luck: Array | None
    """Under a finite pool, the uniform numbers behind each block's count of arrivals, [blocks, cells]."""
    pool: Pool | None
    """The finite pool; None without one."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scan:
    """What stays the same over the blocks of a scan."""

    cell: Cell
    inputs: Inputs
    first: Array
    """The number of the scan's first block."""
    used: Array
    """The rows from this one on have never held a UE."""
    width: int
    """The most UEs that may be due in one block."""
    binomial_width: int
    packets: int
    """Room for the packets that devices finish; 0 to list none."""

    @property
    def length(self) -> int:
        return self.inputs.arrivals.shape[0]

    @property
    def num_cells(self) -> int:
        return self.inputs.arrivals.shape[1]

    @property
    def end(self) -> Array:
        """The number of the block after the scan's last."""
        return self.first + self.inputs.number


class Visit(NamedTuple):
    """The rows of the table that are due in one block, [senders] each."""

    place: Array
    """The block's place in the scan, from 0."""
    now: Array
    """The block's number."""
    seed: draws.Seed
    row: SenderInts
    filled: SenderFlags
    """False in the slots that hold no row."""
    num_filled: Array
    """The number of filled slots, which come first."""
    rows: UETable


class AfterTurn(NamedTuple):
    """What becomes of each visited row after its turn, [senders] each."""

    due: SenderInts
    stays: SenderFlags
    """Whether the row is still in use, and so is visited again in block `due`."""
    history: History
    """What to add to the row's history."""
    device: UserTree = None
    """The new state of a device."""

"""Sums over the packets that finished in a scan. The host adds them up in float64, by group of trials.

A scan holds fewer than 2²⁴ rows, so no float32 count rounds.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.arrays import Count, Flag, Number, Values
from jaxra.backend import loops, packing
from jaxra.backend.indexing import add, add_pair, bin_of, flat_index
from jaxra.engine.packets import Finished, Ledger
from jaxra.engine.table import Fate, UETable
from jaxra.model.cell import Cell
from jaxra.model.channel import sites
from jaxra.model.channel.radio import NUM_DECILES, Gauges

NUM_GROUPS = 64
"""Trials are added up in this many groups: trial i of a batch belongs to group i mod 64."""
COLUMNS = ("finished", "attempts", "collisions", "delay", "energy", "step3_energy", "handshake_ms", "copies")
FATES = (Fate.FAILED, Fate.ADMITTED_ALONE, Fate.WON_COLLISION)
_BREAKDOWNS = ("by_place", "by_class", "by_origin", "by_cell", "by_side", "by_location")
OF_FINISHED_UES = (
    *_BREAKDOWNS,
    *(f"scores_{name}" for name in _BREAKDOWNS),
    "by_attempts",
    "by_delay",
    "by_tile",
)
_EXACT_DELAYS = 256
_BINS_PER_OCTAVE = 128


class Binning(NamedTuple):
    """What the sums are split by. It is all that they need of a cell, so that protocols share a program."""

    ring_edges_m: Values
    decile_edges: Values
    class_edges: Values | None
    num_pilots: Count
    block_ms: Number
    resolution_ms: Number
    gauges: Gauges
    sites: Values
    """The numbers of a network's BSs."""

    @classmethod
    def of(cls, cell: Cell, *, block_ms: float) -> "Binning":
        return cls(
            ring_edges_m=cell.ring_edges_m,
            decile_edges=cell.decile_edges,
            class_edges=cell.access.class_edges,
            num_pilots=np.int32(cell.num_pilots),
            block_ms=block_ms,
            resolution_ms=cell.access.handshake.resolution_ms,
            gauges=cell.gauges,
            sites=np.arange(cell.cells_per_trial),
        )

    def kinds(self, rows: UETable | Finished) -> dict[str, tuple[Array, tuple[int, ...]]]:
        """For each way to split the UEs: each row's bin, and the shape that the bins have."""
        assert rows.ues is not None
        ring = bin_of(rows.ues.distance_m, self.ring_edges_m)
        place = ring * NUM_DECILES + bin_of(rows.ues.gain, self.decile_edges)
        kinds: dict[str, tuple[Array, tuple[int, ...]]]
        kinds = {"by_place": (place, (self.ring_edges_m.size + 1, NUM_DECILES))}
        if rows.access_class is not None and self.class_edges is not None:
            kinds["by_class"] = rows.access_class, (self.class_edges.size + 1,)
        if rows.in_background is not None:
            kinds["by_origin"] = rows.in_background, (2,)
        if rows.side is not None:
            kinds["by_side"] = rows.side, (2,)
        if (indoors := sites.indoors(rows.ues)) is not None:
            kinds["by_location"] = indoors, (2,)
        if self.sites.size > 1:
            kinds["by_cell"] = rows.bs % self.sites.size, (self.sites.size,)
        return kinds


class Bins(NamedTuple):
    """Static sizes of the sums."""

    trials: int
    cells_per_trial: int
    attempts: int
    delays: int


def tally(
    ledger: Ledger, *, measured: Flag, with_background: Flag, binning: Binning, bins: Bins
) -> dict[str, Array]:
    """The sums over a ledger's packets, [groups, ...]; zeros unless they are `measured`.

    The breakdowns of `Binning.kinds` hold COLUMNS, [groups, ..., FATES, columns]. `by_attempts` counts
    from 0, `by_delay` has the bins of `delay_edges`, and `by_tile` counts the failed and the admitted. The
    last bin of a histogram takes all beyond it: if that is not empty, the sums are void.

    With scores, each breakdown has a twin such as `scores_by_place`, [groups, ..., scores], and `scores` has
    their totals.
    """
    groups = min(bins.trials, NUM_GROUPS)

    def histograms(rows: Finished) -> dict[str, tuple[Array, tuple[int, ...], Array]]:
        """Each row's bin, the shape of the bins, and whether the row counts."""
        history = rows.history
        everyone = jnp.ones(rows.bs.size, bool)
        delay = jnp.minimum(_delay_bin(rows, binning), bins.delays - 1)
        found: dict[str, tuple[Array, tuple[int, ...], Array]] = {
            "by_attempts": (jnp.minimum(history.attempts, bins.attempts - 1), (bins.attempts,), everyone),
            "by_delay": (delay, (bins.delays,), history.admitted),
        }
        if rows.ues is not None and (tiling := binning.gauges.tile_of(rows.ues)) is not None:
            tile, side = tiling
            found["by_tile"] = 2 * tile + history.admitted, (side, side, 2), everyone
        return found

    def enter(sums: dict, row: Array, _: Array, counted: Array) -> dict:
        rows = ledger.at(row)
        if rows.in_background is not None:
            counted &= with_background | (rows.in_background == 0)
        trial = rows.bs // bins.cells_per_trial
        fate = jnp.minimum(rows.history.fate, Fate.WON_COLLISION.value) - Fate.FAILED.value
        after: dict[str, Array | list[Array]] = {}
        # By trial first, so that an accelerator's threads seldom meet in one bin.
        for name, (kind, shape) in binning.kinds(rows).items():
            place = jnp.where(counted, trial, bins.trials) * int(np.prod(shape)) + kind
            index = flat_index(place, jnp.where(counted, fate, 0), len(FATES))
            after[name] = [
                add_pair(old, index, *new) for old, new in zip(sums[name], _pairs(rows), strict=True)
            ]
            if rows.scores is not None:
                after[f"scores_{name}"] = add(sums[f"scores_{name}"], place, rows.scores)
        for name, (kind, shape, counts) in histograms(rows).items():
            index = jnp.where(counted & counts, trial % groups * int(np.prod(shape)) + kind, sums[name].size)
            after[name] = add(sums[name], index, jnp.ones_like(index))
        return after

    some = ledger.at(ledger.places[:1])
    kinds = {name: (bins.trials, *shape, len(FATES)) for name, (_, shape) in binning.kinds(some).items()}
    counts = {name: (groups, *shape) for name, (_, shape, _) in histograms(some).items()}
    start: dict = {name: jnp.zeros(np.prod(shape), jnp.int32) for name, shape in counts.items()}
    for name, shape in kinds.items():
        zeros = jnp.zeros(np.prod(shape))
        start[name] = [packing.pair(zeros, zeros) for _ in _pairs(some)]
    scored = {} if some.scores is None else {f"scores_{x}": (*kinds[x][:-1], some.scores.size) for x in kinds}
    start |= {name: jnp.zeros(shape).reshape(-1, shape[-1]) for name, shape in scored.items()}
    sums = loops.fold_rows(enter, start, rows=ledger.places, count=ledger.number * measured)
    found = {name: sums[name].reshape(shape) for name, shape in counts.items()}
    found |= {x: by_group(_stacked(sums[x]).reshape(*shape, len(COLUMNS))) for x, shape in kinds.items()}
    found |= {name: by_group(sums[name].reshape(shape)) for name, shape in scored.items()}
    return found | ({"scores": found["scores_by_place"].sum(axis=(1, 2))} if scored else {})


def _pairs(rows: Finished) -> list[tuple[Array, Array]]:
    """Each packet's values of COLUMNS, two by two. The last two are left out where the table has neither."""
    assert rows.energies is not None
    history = rows.history
    ones = jnp.ones(rows.bs.size)
    pairs = [
        (ones, history.attempts * ones),
        (history.collisions * ones, (rows.ended - rows.born) * ones),
        packing.unpair(rows.energies),
    ]
    if rows.handshake_ms is None and rows.copies is None:
        return pairs
    handshake_ms = 0 * ones if rows.handshake_ms is None else rows.handshake_ms
    return [*pairs, (handshake_ms, history.attempts * ones if rows.copies is None else rows.copies)]


def _stacked(pairs: list[Array]) -> Array:
    columns = [column for pair in pairs for column in packing.unpair(pair)]
    if len(columns) < len(COLUMNS):
        attempts = columns[COLUMNS.index("attempts")]
        columns += [0 * attempts, attempts]
    return jnp.stack(columns, axis=-1)


def by_group(values: Array, cells_per_trial: int = 1) -> Array:
    """Values summed over the cells of each group of trials, from [cells, ...] to [groups, ...]."""
    if cells_per_trial > 1:
        values = values.reshape(-1, cells_per_trial, *values.shape[1:]).sum(axis=1, dtype=values.dtype)
    if len(values) <= NUM_GROUPS:
        return values
    padded = jnp.pad(values, [(0, -len(values) % NUM_GROUPS)] + [(0, 0)] * (values.ndim - 1))
    return padded.reshape(-1, NUM_GROUPS, *values.shape[1:]).sum(axis=0)


def delay_edges(count: int) -> np.ndarray:
    """The least whole delay in each of `count` bins, and in the next. Past 256, bins are 0.4 to 0.8% wide."""
    octave, step = np.divmod(np.arange(count + 1) - _EXACT_DELAYS, _BINS_PER_OCTAVE)
    return np.where(
        octave < 0, np.arange(count + 1), _EXACT_DELAYS * 2.0**octave * (1 + step / _BINS_PER_OCTAVE)
    )


def _delay_bin(rows: Finished, binning: Binning) -> Array:
    """The bin of each packet's delay in steps, which are blocks unless the handshake takes time."""
    delay = (rows.ended - rows.born).astype(float)
    if rows.handshake_ms is not None:
        delay = jnp.floor((delay * binning.block_ms + rows.handshake_ms) / binning.resolution_ms + 0.5)
    fraction, exponent = jnp.frexp(delay / _EXACT_DELAYS)
    coarse = _EXACT_DELAYS + _BINS_PER_OCTAVE * (exponent - 2 + 2 * fraction)
    return jnp.where(delay < _EXACT_DELAYS, delay, coarse).astype(jnp.int32)

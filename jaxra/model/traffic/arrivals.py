"""A batch's arrivals over its whole run, and the new UEs of one scan, counted on the device."""

from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxra.arrays import BlockTrialInts, Count, Flag, Number, TrialInts, Values
from jaxra.backend import draws, indexing


class Pool(NamedTuple):
    """A pool of K0 UEs, each of which arrives in a block with the chance Pa."""

    num_ues: Values
    """K0 in each block of the scan, [blocks], or [1] for all."""
    chance: Number

    def counts(self, luck: Array, width: int) -> BlockTrialInts:
        return draws.binomial(luck, self.num_ues[:, None], self.chance, width)

    def counts_without(self, waiting: TrialInts, *, now: Array, luck: Array, width: int) -> TrialInts:
        """One block's arrivals if the UEs that wait cannot arrive. The same luck never gives more."""
        idle = jnp.maximum(self.num_ues[now % self.num_ues.size] - waiting, 0)
        return draws.binomial(luck, idle, self.chance, width)


class Schedule(NamedTuple):
    """Counts of arrivals that are known beforehand."""

    by_block: Values
    """The arrivals in each block, [any number of blocks, cells or 1]."""
    first_block: Count
    """The index in `by_block` of the scan's first block. Blocks outside it have no arrivals."""

    def counts(self, luck: Array, width: int) -> Array:
        index = self.first_block + lax.iota(jnp.int32, len(luck))
        return (
            jnp.asarray(self.by_block).at[index].get(mode="fill", fill_value=0, wrap_negative_indices=False)
        )


class Overlay(NamedTuple):
    """Two loads at once."""

    background: Pool
    foreground: Schedule

    def counts(self, luck: Array, width: int) -> Array:
        return self.background.counts(luck, width) + self.foreground.counts(luck, width)


ScanLoad = Pool | Schedule | Overlay
"""What the arrivals of one scan are counted from."""


class Arrivals(NamedTuple):
    """The new UEs of one scan."""

    counts: BlockTrialInts
    """The arrivals, [blocks, cells]. From a finite pool only the first few of each count really arrive."""
    origins: Array
    """For each new UE, its flat index in `counts`, rising; `counts.size` for the slots left over."""
    total: Array
    luck: Array
    """The uniform numbers behind the counts, [blocks, cells]."""
    of_foreground: BlockTrialInts | None = None
    """The part of each count that a burst or a trace adds to a background."""

    @classmethod
    def none(cls, shape: tuple[int, int]) -> "Arrivals":
        """No arrivals in [blocks, cells]. They are made on the host, which needs no program."""
        counts = cast(Array, np.zeros(shape, np.int32))
        return cls(counts, origins=counts[:0, 0], total=counts[0, 0], luck=cast(Array, np.full(shape, 0.5)))

    def rank(self) -> Array:
        """Each UE's place, from 0, among those of its block and its cell."""
        counts = self.counts.reshape(-1)
        return lax.iota(jnp.int32, self.origins.size) - self._of_each(indexing.running_sum(counts) - counts)

    def in_background(self) -> Array | None:
        if self.of_foreground is None:
            return None
        return (self.rank() >= self._of_each(self.of_foreground.reshape(-1))).astype(jnp.int32)

    def _of_each(self, values: Array) -> Array:
        return indexing.hand_out(values, jnp.minimum(self.origins, values.size - 1))


def arrive(
    seed: draws.Seed,
    load: ScanLoad,
    num_blocks: Count,
    num_trials: Count,
    *,
    shape: tuple[int, int],
    size: int,
    width: int,
) -> Arrivals:
    """Arrivals in the first `num_blocks` blocks and `num_trials` cells of `shape`, for `size` slots."""
    length, slots = shape
    luck = draws.to_fine_uniform(draws.words(seed, 0, length * slots)[0]).reshape(shape)
    in_use = (lax.iota(jnp.int32, length)[:, None] < num_blocks) & (jnp.arange(slots) < num_trials)
    counts = jnp.where(in_use, load.counts(luck, width), 0).astype(jnp.int32)
    of_foreground = None
    if isinstance(load, Overlay):
        of_foreground = jnp.broadcast_to(load.foreground.counts(luck, width), shape)
    return Arrivals(
        counts=counts,
        origins=indexing.owners(counts.reshape(-1), size),
        total=counts.sum(dtype=jnp.int32),
        luck=luck,
        of_foreground=of_foreground,
    )


def draw_burst(
    seed: draws.Seed, edges: Array, num_ues: Count, *, num_trials: int, chunk: int
) -> BlockTrialInts:
    """Give each of `num_ues` UEs in each cell a block, `chunk` UEs at a time."""
    ue, trial = jnp.divmod(lax.iota(jnp.int32, chunk * num_trials), num_trials)

    def add_chunk(number: Array, counts: Array) -> Array:
        block = draws.weighted_index(seed, number, ue.size, jnp.asarray(edges))
        exists = ue < num_ues - number * chunk
        return indexing.add(counts, block * num_trials + trial, exists.astype(jnp.int32))

    counts = jnp.zeros((edges.size + 1) * num_trials, jnp.int32)
    return lax.fori_loop(0, -(-num_ues // chunk), add_chunk, counts).reshape(-1, num_trials)


class SteadySource(NamedTuple):
    pool: Pool

    def load_of(self, first_block: Count, length: int) -> Pool:
        return self.pool


class ChangingPool(NamedTuple):
    """A pool whose K0 follows a list, and is 0 after the list's last value."""

    num_ues: Values
    chance: Number
    holds_first: Flag = True
    """Whether a warm-up has the list's first K0, and not 0."""

    def load_of(self, first_block: Count, length: int) -> Pool:
        return Pool(cut(self.num_ues, first_block, length, holds_first=self.holds_first), self.chance)


class Listed(NamedTuple):
    """The same counts in every cell. A list may be long, so only a scan's part goes to the device."""

    counts: Values

    def load_of(self, first_block: Count, length: int) -> Schedule:
        return Schedule(cut(self.counts, first_block, length)[:, None], np.int32(0))


class Drawn(NamedTuple):
    """Each cell's own counts, which stay on the device, [blocks, cells]."""

    counts: Values

    def load_of(self, first_block: Count, length: int) -> Schedule:
        return Schedule(self.counts, first_block)


class Overlaid(NamedTuple):
    background: SteadySource
    foreground: Listed | Drawn

    def load_of(self, first_block: Count, length: int) -> Overlay:
        return Overlay(
            self.background.load_of(first_block, length), self.foreground.load_of(first_block, length)
        )


ArrivalSource = SteadySource | ChangingPool | Listed | Drawn | Overlaid


def cut(values: Values, first_block: Count, length: int, *, holds_first: Flag = False) -> Values:
    """`length` values from `first_block` on, and 0 outside them. It stays on the host unless that is traced.

    Args:
        holds_first: blocks before the first get its value.
    """
    numpy = jnp if isinstance(first_block, jax.Array) or isinstance(values, jax.Array) else np
    blocks = first_block + numpy.arange(length)
    inside = (blocks < values.size) & ((blocks >= 0) | holds_first)
    return numpy.take(values, blocks, mode="clip") * inside


def with_chance(source: ArrivalSource, chance: Number) -> ArrivalSource:
    """The source with another Pa for its pool."""
    if isinstance(source, SteadySource):
        return SteadySource(source.pool._replace(chance=chance))
    if isinstance(source, Overlaid):
        return source._replace(background=SteadySource(source.background.pool._replace(chance=chance)))
    return source._replace(chance=chance) if isinstance(source, ChangingPool) else source

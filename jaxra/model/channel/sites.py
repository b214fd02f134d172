"""UEs among several BSs, each of which is disturbed by what the other cells' UEs really send.

The cells of all networks are numbered through: cell c is BS c mod B of network c // B.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.arrays import Count, SenderFloats, SenderInts, TrialFloats, Values
from jaxra.backend.indexing import pick, sum_by, sum_rows_by, take
from jaxra.model.channel.ues import UEs

SIXTH_TURN = {7: 3, 19: 8}
"""On a torus of so many hexagons, the factor by which a turn of 60° multiplies each site's number."""


class SiteUEs(NamedTuple):
    """What stays fixed over the attempts of a UE among B BSs. It begins with the fields of `UEs`."""

    gain: Array
    gain_estimate: Array
    neighbour_gain: Array
    distance_m: Array
    direction: Array
    cross_gains: Array | None
    """β toward each BS, with 0 for its own, [UEs, B]. None where only one cell is simulated."""
    home: Array | None = None
    """The BS that serves it. None where all cells are alike: a UE drawn for BS 0 then serves for any."""
    x_m: Array | None = None
    y_m: Array | None = None
    indoors: Array | None = None
    """1 for a UE in a building, where there are buildings."""


class PilotReuse(NamedTuple):
    """Under a reuse factor f, BS j and its UEs use only the pilots whose number equals j modulo f."""

    factor: Count
    first: Values
    """Each BS's lowest pilot, [B]."""
    num_own: Values
    """The number of its pilots, [B]."""

    @classmethod
    def of(cls, bs_numbers: np.ndarray, *, factor: int, num_pilots: int) -> "PilotReuse":
        first = (bs_numbers % factor).astype(np.int32)
        return cls(np.int32(factor), first, num_own=-((first - num_pilots) // factor))

    def pilot(self, cell: SenderInts, luck: SenderFloats) -> SenderInts:
        """One of their own cell's pilots for each sender, from a uniform number."""
        bs = cell % self.first.size
        count = take(self.num_own, bs)
        return take(self.first, bs) + self.factor * jnp.minimum((luck * count).astype(jnp.int32), count - 1)

    def unused(self, *, num_cells: int, num_pilots: int) -> Array:
        """The number of pilots that belong to other cells, [cells]."""
        return jnp.tile(num_pilots - jnp.asarray(self.num_own), num_cells // self.num_own.size)


def has_own_cell(ues: UEs | None) -> bool:
    """Whether each UE's place decides its cell, so that the cells' loads differ."""
    return isinstance(ues, SiteUEs) and ues.home is not None


def served(ues: UEs | None, cell: SenderInts) -> tuple[UEs | None, SenderInts]:
    """New UEs that were counted for these cells, and the cells of the same networks that serve them."""
    if not isinstance(ues, SiteUEs) or ues.cross_gains is None:
        return ues, cell
    site = cell % ues.cross_gains.shape[1]
    if ues.home is not None:
        return ues, cell - site + ues.home
    return ues._replace(cross_gains=moved_to(ues.cross_gains, site)), cell


def seen_from(gains: Array, bs: SenderInts) -> Array:
    """Each row of gains on a torus, [UEs, B], as if that torus were moved so that this BS became BS 0."""
    return pick(gains, take(_moves(gains.shape[1]), bs))


def moved_to(gains: Array, bs: SenderInts) -> Array:
    """The reverse of `seen_from`: the gains of UEs of BS 0, as those of UEs of these BSs."""
    return pick(gains, take(np.argsort(_moves(gains.shape[1])).astype(np.int32), bs))


def _moves(num_cells: int) -> np.ndarray:
    """For each BS of a torus, where each BS goes under the motion that takes BS 0 to it, [B, B].

    BS 3 n + k is sector k of site n. A step along the torus adds the same to every site's number. A third
    of a turn multiplies it by a constant, and takes each sector to the next.
    """
    num_sites = next(size for size in SIXTH_TURN if num_cells % size == 0)
    num_sectors = num_cells // num_sites
    site, sector = np.divmod(np.arange(num_cells), num_sectors)
    turned = SIXTH_TURN[num_sites] ** (2 * sector[:, None]) * site
    moved = num_sectors * ((turned + site[:, None]) % num_sites) + (sector + sector[:, None]) % num_sectors
    return moved.astype(np.int32)


def cross_gains(ues: UEs) -> Array:
    gains = cast(SiteUEs, ues).cross_gains
    assert gains is not None
    return gains


def indoors(ues: UEs | None) -> Array | None:
    return ues.indoors if isinstance(ues, SiteUEs) else None


def interference(
    ues: UEs, power: SenderFloats, *, bs: SenderInts, num_cells: int, row: SenderInts | None = None
) -> TrialFloats:
    """ω_j = Σ ρ_k β_kj over the UEs of the network's other cells.

    Args:
        row: each sender's place among the `ues`; None if those are the senders themselves.
    """
    gains = cross_gains(ues)
    num_sites = gains.shape[1]
    if row is None:
        from_each_cell = sum_by(bs, power[:, None] * gains, num_cells)
    else:
        from_each_cell = sum_rows_by(bs, power, table=gains, rows=row, size=num_cells)
    return from_each_cell.reshape(-1, num_sites, num_sites).sum(axis=1).reshape(-1)


def shared_pilot(pilot: Array, *, num_sites: int, num_pilots: int) -> Array:
    """From pilots that are numbered through all cells to those of a whole network: network · τp + t."""
    return pilot // (num_sites * num_pilots) * num_pilots + pilot % num_pilots


def by_cell(values: Array, *, num_pilots: int) -> Array:
    """From values at each BS on each of a network's pilots, [networks × τp, B], to [cells × τp]."""
    return values.reshape(-1, num_pilots, values.shape[1]).swapaxes(1, 2).reshape(-1)

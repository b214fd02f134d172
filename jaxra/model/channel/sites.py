"""UEs among several BSs, each of which is disturbed by what the other cells' UEs really send.

The cells of all networks are numbered through: cell c is BS c mod B of network c // B.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from jaxra.arrays import SenderFloats, SenderInts, TrialFloats
from jaxra.backend.indexing import pick, sum_by
from jaxra.model.channel.ues import UEs


class SiteUEs(NamedTuple):
    """What stays fixed over the attempts of a UE among B BSs. It begins with the fields of `UEs`."""

    gain: Array
    gain_estimate: Array
    neighbour_gain: Array
    distance_m: Array
    direction: Array
    cross_gains: Array
    """β toward each BS, with 0 for its own, [UEs, B]."""
    home: Array | None = None
    """The BS that serves it. None where all cells are alike: a UE drawn for BS 0 then serves for any."""
    x_m: Array | None = None
    y_m: Array | None = None

    @classmethod
    def of(cls, ues: UEs, cross_gains: Array) -> UEs:
        """They go wherever UEs do."""
        return cast(UEs, cls(*ues, cross_gains))


def has_own_cell(ues: UEs | None) -> bool:
    """Whether each UE's place decides its cell, so that the cells' loads differ."""
    return isinstance(ues, SiteUEs) and ues.home is not None


def served(ues: UEs | None, cell: SenderInts) -> tuple[UEs | None, SenderInts]:
    """New UEs that were counted for these cells, and the cells of the same networks that serve them."""
    if not isinstance(ues, SiteUEs):
        return ues, cell
    site = cell % ues.cross_gains.shape[1]
    if ues.home is not None:
        return ues, cell - site + ues.home
    return ues._replace(cross_gains=shifted(ues.cross_gains, site)), cell


def shifted(gains: Array, steps: SenderInts) -> Array:
    """Each row of gains, [UEs, B], with that to BS j moved to BS (j + steps) mod B, for 0 ≤ steps < B."""
    num_sites = gains.shape[1]
    source = lax.iota(jnp.int32, num_sites) - steps[:, None]
    return pick(gains, jnp.where(source < 0, source + num_sites, source))


def cross_gains(ues: UEs) -> Array:
    return cast(SiteUEs, ues).cross_gains


def interference(ues: UEs, power: SenderFloats, *, bs: SenderInts, num_cells: int) -> TrialFloats:
    """ω_j = Σ ρ_k β_kj over the UEs of the network's other cells."""
    gains = cross_gains(ues)
    num_sites = gains.shape[1]
    from_each_cell = sum_by(bs, power[:, None] * gains, num_cells)
    return from_each_cell.reshape(-1, num_sites, num_sites).sum(axis=1).reshape(-1)


def shared_pilot(pilot: Array, *, num_sites: int, num_pilots: int) -> Array:
    """From pilots that are numbered through all cells to those of a whole network: network · τp + t."""
    return pilot // (num_sites * num_pilots) * num_pilots + pilot % num_pilots


def by_cell(values: Array, *, num_pilots: int) -> Array:
    """From values at each BS on each of a network's pilots, [networks × τp, B], to [cells × τp]."""
    return values.reshape(-1, num_pilots, values.shape[1]).swapaxes(1, 2).reshape(-1)

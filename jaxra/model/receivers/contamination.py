"""What the other cells' UEs add to step 3 where all cells share their pilots.

A BS never cancels them, so they enter all its rounds of decoding through a few sums on each pilot.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxra.arrays import PilotFloats
from jaxra.backend import draws
from jaxra.backend.indexing import stored, sums_by
from jaxra.backend.planar import Complex
from jaxra.model.channel import arrays, sites
from jaxra.model.channel.shared_pilots import own_links
from jaxra.model.receivers.base import Air, SeedUse
from jaxra.model.receivers.mean_sinr import PilotSums

_SITE_SHIFT = 24
"""A table has fewer than 2²⁴ rows, so the bits above those can number a sender's links."""


class Foreign(NamedTuple):
    """Sums over the other cells' senders on each pilot of each cell, with p = ρ β and w ~ CN(0, 1)."""

    sums: PilotSums
    mixture: Complex
    """Σ √p w."""
    weighted: Complex
    """Σ p √p w."""
    energy: PilotFloats
    """Σ p |w|²."""

    @classmethod
    def of(cls, air: Air, *, sends: Array, pilot: Array) -> "Foreign | None":
        """None if the cells scramble their pilots. `sends` and `pilot` are [copies, senders]."""
        radio, sent, _ = air
        if not radio.shares_pilots:
            return None
        num_sites = radio.cells_per_trial
        size = sent.floor.size // num_sites * radio.num_pilots
        power = stored(_at_other_sites(air, sends).reshape(-1, num_sites))
        pilot = stored(
            sites.shared_pilot(pilot, num_sites=num_sites, num_pilots=radio.num_pilots).reshape(-1)
        )
        owners = air.owners(len(sends))
        labels = jnp.tile(jnp.arange(num_sites), owners.size)
        w = draws.complex_normal(air.seed(SeedUse.FOREIGN), labels, jnp.repeat(owners, num_sites))
        faded = jnp.sqrt(power) * jax.tree.map(lambda part: part.reshape(power.shape), w)
        found = cls(
            PilotSums.of(power, pilot=pilot, size=size),
            *sums_by(pilot, (faded, power * faded, faded.squared_abs()), size),
        )
        return jax.tree.map(lambda values: sites.by_cell(values, num_pilots=radio.num_pilots), found)

    def signal(self, shared: Complex) -> PilotFloats:
        """Σ A_j, for A_j = |√p w + p · shared|²."""
        overlap = (shared.conj() * self.weighted).real
        return jnp.maximum(self.energy + 2 * overlap + shared.squared_abs() * self.sums.squares, 0)


class Links(NamedTuple):
    """Each sender once for each BS of its network, as if it were that cell's, for explicit channels."""

    air: Air
    sends: Array
    pilot: Array
    foreign_power: Array
    """ρ β at the other BSs, and 0 at its own, [copies, senders, B]."""
    is_own: Array

    @classmethod
    def of(cls, air: Air, *, sends: Array, pilot: Array) -> "Links":
        sent = air.sent
        is_own = own_links(sent)
        num_sites = is_own.shape[1]
        site = jnp.tile(jnp.arange(num_sites, dtype=jnp.int32), len(is_own))

        def for_each_link(values: Array) -> Array:
            return jnp.repeat(values, num_sites, axis=-1)

        directions = arrays.directions(sent.ues.direction, is_own=is_own)
        linked = sent._replace(
            ues=sent.ues._replace(direction=jax.tree.map(jnp.ravel, directions)),
            trial=for_each_link(sent.trial - sent.trial % num_sites) + site,
            owners=for_each_link(air.owners(1)) + (site.astype(jnp.uint32) << _SITE_SHIFT),
            lasting=sent.lasting and draws.sibling(jax.tree.map(for_each_link, sent.lasting), site),
        )
        power = _at_other_sites(air, sends)
        return cls(air._replace(sent=linked), for_each_link(sends), for_each_link(pilot), power, is_own)

    def powers(self, own: Array) -> Array:
        """From each copy's power at its own BS, flat, to that of every link, flat."""
        return jnp.where(self.is_own, own.reshape(-1, len(self.is_own), 1), self.foreign_power).reshape(-1)

    def at_own_bs(self, sinr_of_links: Callable[[Array], Array], own: Array) -> Array:
        sinr = sinr_of_links(self.powers(own)).reshape(self.foreign_power.shape)
        return jnp.where(self.is_own, sinr, 0).sum(axis=-1).reshape(-1)


def _at_other_sites(air: Air, sends: Array) -> Array:
    return jnp.where(sends, air.sent.power, 0)[..., None] * sites.cross_gains(air.sent.ues)

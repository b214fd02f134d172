"""A cell whose UEs are the rows of a population."""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.arrays import Count
from jaxra.backend import draws
from jaxra.backend.indexing import take
from jaxra.io.population import Population, plain_population
from jaxra.model.channel.ues import NO_PATH, Layout, UEs, ues_like
from jaxra.model.declarations import CITY, HEXAGON, Parameters, names_in
from jaxra.model.network.base import PATH_GAIN, Network
from jaxra.parameters import Reasons, specs
from jaxra.rules.protocol import Protocol

_DEAD_DB = -40
"""The gain below which a finite number more likely marks a missing path than a real one."""
_LIKE_THE_HEXAGON = (0.1, 2)
"""The reach of a population over the hexagon's radius, within which the hexagon's neighbours may suit it."""


class PopulationRows(NamedTuple):
    """The layout in which each arrival is one of a population's rows, drawn with replacement."""

    ues: UEs
    """The rows as UEs. A direction of 0 is unknown, and is drawn anew each time."""
    weight_edges: Array | None

    def in_order(self) -> "PopulationRows":
        return _RowsInOrder(*self)

    def row_numbers(self, seed: draws.Seed, size: int) -> Array:
        if self.weight_edges is None:
            return draws.index_below(seed, 0, size, self.ues.gain.size)
        return draws.weighted_index(seed, 0, size, self.weight_edges)

    def draw(self, seed: draws.Seed, count: Count, size: int) -> UEs:
        row = self.row_numbers(seed, size)
        ues = jax.tree.map(lambda column: take(column, row), self.ues)
        any_direction = jnp.exp(2j * jnp.pi * draws.uniform(seed, 1, size))
        return ues._replace(direction=jnp.where(ues.direction == 0, any_direction, ues.direction))

    def filler(self, size: int) -> UEs:
        return ues_like(self.ues, size)


class _RowsInOrder(PopulationRows):
    def row_numbers(self, seed: draws.Seed, size: int) -> Array:
        return jnp.arange(size, dtype=jnp.int32) % self.ues.gain.size


class MeasuredCell(Network):
    """A cell whose UEs come from a population. The defaults of its neighbours' gains ignore the channel."""

    @property
    def population(self) -> Population:
        assert self.given.population is not None
        return self.given.population

    def read_inputs(self) -> dict[str, object]:
        source: object = self.given.population
        population = source if isinstance(source, Population) else plain_population(source)
        return super().read_inputs() | {"population": population}

    def idle_settings(self, protocol: Protocol) -> Reasons:
        yield ["propagation", "carrier_ghz", *names_in(CITY)], "on a population's gains"
        yield from super().idle_settings(protocol)
        has_constant = self.given.uplink_interference_db is not None
        if has_constant or not self.given.interference:
            reason = "with a population, unless the interference comes from the hexagons"
            yield (*names_in(HEXAGON), *PATH_GAIN), reason
        if has_constant and "downlink_interference_db" not in self.population.columns:
            yield ["neighbour_load"], "on a population with a constant interference"
        if self.distances_m() is None:
            yield ["num_rings"], "on a population without distances"

    def warnings(self, *, interference_matters: bool) -> Iterator[str]:
        given = self.given
        gains_db = self.population.columns["gain_db"]
        dead_share = self.population.share(np.isfinite(gains_db) & (gains_db < _DEAD_DB))
        if dead_share and not self.decoding.receiver().heeds_powers:
            yield (
                f"{100 * dead_share:.3g}% of the UEs are below {_DEAD_DB} dB, and seem to have no path, yet "
                "step 3 decodes them; set min_sinr_db, or give them a gain of -inf"
            )
        if self.population.bs_gain_db is not None and given.neighbours != "cells":
            yield "the population's bs_gain_db gives only each UE's strongest gain, unless neighbours=cells"
        for column in (each for each in self.population.headings if each in specs(Parameters)):
            yield f"the population's column {column} is ignored, as that parameter is the same for all UEs"
        if "downlink_interference_db" in self.population.columns and (self.shares_pilots or self.ap_count):
            why = "among APs" if self.ap_count else "with pilot_reuse=shared"
            yield f"the population's downlink_interference_db is ignored {why}: only its own stations answer"
        distances_m = self.population.distance_m
        if interference_matters and given.uplink_interference_db is None and distances_m is not None:
            reach_m = np.quantile(distances_m, 0.9, method="higher")
            if not _LIKE_THE_HEXAGON[0] < reach_m / given.cell_radius_m < _LIKE_THE_HEXAGON[1]:
                yield (
                    f"the UEs reach {reach_m:.0f} m, but the uplink interference is borrowed from hexagons "
                    f"of {given.cell_radius_m:g} m; set uplink_interference_db, or turn interference off"
                )

    def layout(self) -> Layout:
        return self.rows(self.plain_ues())

    def distances_m(self) -> np.ndarray | None:
        return self.population.distance_m

    def ring_edges_m(self) -> np.ndarray | None:
        if (distances_m := self.distances_m()) is None:
            return None
        return np.linspace(distances_m.min(), distances_m.max(), self.given.num_rings + 1)

    @property
    def outage_share(self) -> float:
        return self.population.share(np.isneginf(self.population.columns["gain_db"]))

    def smallest_ring_share(self) -> float:
        if (edges_m := self.ring_edges_m()) is None:
            return 1.0
        counts = np.bincount(np.searchsorted(edges_m[1:-1], self.reference_ues().distance_m))
        return float(counts[counts > 0].min() / counts.sum())

    def _column(self, name: str, otherwise: float = 0.0) -> np.ndarray:
        return self.population.columns.get(name, np.full(len(self.population), otherwise))

    def plain_ues(self) -> UEs:
        gain = np.maximum(10 ** (self._column("gain_db") / 10), NO_PATH)
        distances_m = self.distances_m()
        return UEs(
            gain=jax.device_put(gain),
            gain_estimate=jax.device_put(gain),
            neighbour_gain=jax.device_put(10 ** (self._column("downlink_interference_db", -np.inf) / 10)),
            distance_m=jax.device_put(np.zeros(gain.size) if distances_m is None else distances_m),
            direction=jax.device_put(np.sign(self._column("x_m") + 1j * self._column("y_m"))),
        )

    def rows(self, ues: UEs) -> PopulationRows:
        weights = self.population.columns.get("weight")
        return PopulationRows(ues, None if weights is None else jax.device_put(draws.weight_edges(weights)))

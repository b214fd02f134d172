"""Networks of cells that all run the whole protocol: hexagons, or the BSs of a population's table."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import cast

import jax
import numpy as np

from jaxra.backend import compiling
from jaxra.channel.link import Responder
from jaxra.channel.radio import Gauges
from jaxra.channel.shared_pilots import SharedPilots
from jaxra.channel.sites import SiteUEs
from jaxra.channel.ues import Layout, UEs
from jaxra.declarations import HEXAGON, MAX_SITES, names_in
from jaxra.errors import InputError
from jaxra.io.population import Population
from jaxra.network import interference, torus
from jaxra.network.area import AreaGauges
from jaxra.network.base import PATH_GAIN, Footprint, Network
from jaxra.network.measured_cell import MeasuredCell, Rows
from jaxra.network.model_cell import ModelCell
from jaxra.parameters import Reasons
from jaxra.rules.protocol import Protocol

_BYTES_PER_GAIN = 16
"""Of a UE's gain to one BS, with the copies that a scan holds."""


class _AmongCells(Network):
    """A trial is a whole network, whose other cells' UEs really send."""

    @property
    def shares_pilots(self) -> bool:
        return self.given.pilot_reuse == "shared"

    def check(self) -> None:
        super().check()
        if self.shares_pilots and self.decoding.is_grant_free:
            raise InputError("pilot_reuse=shared cannot take a pilot_length below num_pilots")

    def idle_settings(self, protocol: Protocol) -> Reasons:
        yield ["neighbour_power", "uplink_interference_db"], "with neighbours=cells, whose UEs really send"
        if self.shares_pilots:
            yield ["neighbour_load"], "with pilot_reuse=shared, under which the other BSs really answer"
        yield from super().idle_settings(protocol)

    def surrogate_obstacle(self, protocol: Protocol) -> str | None:
        return "neighbours=cells"

    def footprint(self, engine: str) -> Footprint:
        usual = super().footprint(engine)
        listeners = self.cells_per_trial if self.shares_pilots else 1
        return usual._replace(
            antennas=listeners * usual.antennas,
            bytes_per_sender=listeners * usual.bytes_per_sender,
            bytes_per_row=_BYTES_PER_GAIN * self.cells_per_trial,
        )

    def responder(self, protocol: Protocol, rate: float) -> Responder:
        return SharedPilots() if self.shares_pilots else super().responder(protocol, rate)


class HexagonalCells(_AmongCells, ModelCell):
    @property
    def num_sites(self) -> int:
        return self.given.num_sites

    @property
    def cells_per_trial(self) -> int:
        return self.num_sites

    def layout(self) -> Layout:
        return self._torus(keeps_cross_gains=True)

    def reference_ues(self) -> UEs:
        """A lone hexagon has one ring of neighbours too, so with that the two share their deciles."""
        if self.num_sites > min(torus.SIZES):
            return super().reference_ues()
        return ModelCell(dataclasses.replace(self.as_cache_key().given, neighbours="paper")).reference_ues()

    def uplink_law(self) -> interference.Law:
        """That of the paper's neighbours, which a protocol's `prepare` may take as a guess."""
        return ModelCell(self.given).uplink_law()


class MeasuredCells(_AmongCells, MeasuredCell):
    """UEs are the rows of a population, which holds each one's gain to every BS. The strongest serves it."""

    @property
    def cells_per_trial(self) -> int:
        assert self.population.bs_gain_db is not None
        return self.population.bs_gain_db.shape[1]

    def read_inputs(self) -> dict[str, object]:
        source: object = self.given.population
        if isinstance(source, np.ndarray | jax.Array) and source.ndim == 2:
            return Network.read_inputs(self) | {"population": Population(bs_gain_db=source)}
        return super().read_inputs()

    def check(self) -> None:
        if self.population.bs_gain_db is None:
            raise InputError(
                "neighbours=cells needs each UE's gain to every BS, which this population lacks; give it the "
                "columns bs_gain_db_0, bs_gain_db_1 and so on"
            )
        if not 2 <= self.cells_per_trial <= MAX_SITES:
            raise InputError(
                f"population has gains to {self.cells_per_trial} BSs; neighbours=cells takes 2 to {MAX_SITES}"
            )
        for name in ("finite_pool", "each_row_once"):
            if getattr(self.given, name):
                raise InputError(f"{name} cannot be used with a table of bs_gain_db")
        super().check()

    def idle_settings(self, protocol: Protocol) -> Reasons:
        yield (*names_in(HEXAGON), *PATH_GAIN, "num_sites"), "on a population's gains to each BS"
        yield from super().idle_settings(protocol)

    def warnings(self, *, interference_matters: bool) -> Iterator[str]:
        weights = self.population.columns.get("weight", 1.0) * np.isfinite(self.population.columns["gain_db"])
        loads = np.bincount(_homes(self.population), weights, self.cells_per_trial)
        if idle := np.flatnonzero(loads == 0).tolist():
            yield (
                f"BS {', '.join(map(str, idle))} of the population serves nobody, as another is stronger at "
                "every place; it still counts among the cells over which num_ues is the mean"
            )
        yield from super().warnings(interference_matters=False)

    def layout(self) -> Rows:
        return _table_of(self.as_cache_key(), compiling.mode())

    def gauges(self) -> Gauges:
        return AreaGauges.around(self.population, ue_power_mw=None)


@functools.lru_cache(maxsize=2)
def _homes(population: Population) -> np.ndarray:
    """The strongest BS at each place. Places with no path at all are dealt out to the cells in turn."""
    gains_db = population.bs_gain_db
    assert gains_db is not None
    in_turn = np.arange(len(gains_db)) % gains_db.shape[1]
    return np.where(np.isneginf(gains_db.max(axis=1)), in_turn, gains_db.argmax(axis=1)).astype(np.int32)


@functools.lru_cache(maxsize=2)
def _table_of(network: MeasuredCells, mode: compiling.Mode) -> Rows:
    """The places on the device. A million of them take seconds to convert, so runs share them."""
    population = network.population
    assert population.bs_gain_db is not None
    homes = _homes(population)
    gains = population.bs_gain_db.astype(jax.dtypes.canonicalize_dtype(float))
    np.power(10, np.divide(gains, 10, out=gains), out=gains)
    gains[np.arange(len(gains)), homes] = 0
    gains *= network.given.interference
    plain = network.plain_ues()
    with jax.ensure_compile_time_eval():
        ues = SiteUEs(
            *plain._replace(
                neighbour_gain=jax.device_put(np.asarray(plain.neighbour_gain) + gains.sum(axis=1)),
                direction=jax.device_put(np.zeros(len(gains), complex)),  # the BSs' own places are unknown
            ),
            jax.device_put(gains),
            home=jax.device_put(homes),
            x_m=jax.device_put(population.columns.get("x_m")),
            y_m=jax.device_put(population.columns.get("y_m")),
        )
        return network.rows(cast(UEs, ues))

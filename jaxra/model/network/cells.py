"""Networks of cells that all run the whole protocol: hexagons, or the BSs of a population's table."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.arrays import Count
from jaxra.backend import compiling, draws
from jaxra.backend.indexing import pick, take
from jaxra.errors import InputError
from jaxra.io.population import Population
from jaxra.model.channel.link import Responder
from jaxra.model.channel.radio import Gauges
from jaxra.model.channel.sites import PilotReuse, SiteUEs
from jaxra.model.channel.station import SharedPilots
from jaxra.model.channel.ues import Layout, UEs
from jaxra.model.declarations import HEXAGON, MAX_SITES, names_in
from jaxra.model.network import hexagon, interference
from jaxra.model.network.base import PATH_GAIN, Footprint, Network
from jaxra.model.network.measured_cell import MeasuredCell, PopulationRows
from jaxra.model.network.model_cell import ModelCell
from jaxra.parameters import Reasons
from jaxra.rules.protocol import Protocol, overrides

_BYTES_PER_GAIN = 16
"""The memory for a UE's gain to one BS, with the copies that a scan holds."""
_TIE_LABEL = 3
"""The first of a seed's labels that neither `PopulationRows` nor the error in a UE's gain draws from."""


class _AmongCells(Network):
    """A network of cells, all of which are simulated in each trial."""

    @property
    def shares_pilots(self) -> bool:
        return self.given.pilot_reuse == "shared" and self.cells_per_trial > 1

    def reuse(self) -> PilotReuse | None:
        given = self.given
        if not self.shares_pilots or given.reuse_factor == 1:
            return None
        return PilotReuse.of(self.bs_numbers(), factor=given.reuse_factor, num_pilots=given.num_pilots)

    def check(self) -> None:
        super().check()
        if self.shares_pilots and self.decoding.is_grant_free:
            raise InputError("pilot_reuse=shared cannot take a pilot_length below num_pilots")
        if self.reuse() is not None and self.given.barring != "static":
            raise InputError(
                f"barring={self.given.barring} aims at all the pilots, so it takes no reuse_factor"
            )

    def check_protocol(self, protocol: Protocol) -> None:
        super().check_protocol(protocol)
        for rule in ("choose_pilot", "admit") if self.reuse() is not None else ():
            if overrides(protocol, rule):
                raise InputError(
                    f"protocol {protocol.name} has its own {rule}, which may pick another cell's pilots, "
                    "so it takes no reuse_factor"
                )

    def idle_settings(self, protocol: Protocol) -> Reasons:
        yield ["neighbour_power", "uplink_interference_db"], "with neighbours=cells, whose UEs really send"
        if self.shares_pilots:
            yield ["neighbour_load"], "with pilot_reuse=shared, under which the other BSs really answer"
        else:
            yield ["reuse_factor"], "unless pilot_reuse=shared"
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
    """7 or 19 hexagons on a torus, each with one cell or with three sectors."""

    @property
    def num_sites(self) -> int:
        return self.given.num_sites

    @property
    def cells_per_trial(self) -> int:
        return self.num_sites * self.given.sectors

    def layout(self) -> Layout:
        return self._torus(keeps_cross_gains=True)

    def reference_ues(self) -> UEs:
        """The sample of UEs. Seven cells take that of a lone hexagon, so that the two share their deciles."""
        if self.num_sites > min(hexagon.SIZES):
            return super().reference_ues()
        return ModelCell(dataclasses.replace(self.as_cache_key().given, neighbours="paper")).reference_ues()

    def uplink_law(self) -> interference.Law:
        """The law of ω under the paper's neighbours, which a protocol's `prepare` may take as a guess."""
        return ModelCell(self.given).uplink_law()


class MeasuredCells(_AmongCells, MeasuredCell):
    """Cells whose UEs are the rows of a population, with a gain to every BS. The strongest serves each."""

    @property
    def cells_per_trial(self) -> int:
        return self.bs_numbers().size

    def bs_numbers(self) -> np.ndarray:
        """The BSs that serve some UEs. The others would only multiply their load, and are not simulated."""
        return _serving(self.population)

    def bs_ids(self) -> np.ndarray:
        assert self.population.bs_gain_db is not None
        ids = self.population.bs_ids
        num_bss = self.population.bs_gain_db.shape[1]
        return np.arange(num_bss, dtype=np.int32) if ids is None else np.array(ids)

    @property
    def has_idle_bs(self) -> bool:
        return self.cells_per_trial < self.bs_ids().size

    @property
    def has_ties(self) -> bool:
        """Whether several BSs are the strongest at some place."""
        return bool(_is_strongest(self.population).sum() > len(self.population))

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
        if self.bs_ids().size < 2:
            raise InputError("population has gains to one BS, and neighbours=cells takes two or more")
        if self.cells_per_trial > MAX_SITES:
            raise InputError(
                f"{self.cells_per_trial} BSs of the population serve UEs, and the limit is {MAX_SITES}"
            )
        for name in ("finite_pool", "each_row_once"):
            if getattr(self.given, name):
                raise InputError(f"{name} cannot be used with a table of bs_gain_db")
        super().check()

    def idle_settings(self, protocol: Protocol) -> Reasons:
        yield (*names_in(HEXAGON), *PATH_GAIN, "num_sites"), "on a population's gains to each BS"
        yield from super().idle_settings(protocol)

    def warnings(self, *, interference_matters: bool) -> Iterator[str]:
        if self.cells_per_trial == 1:
            yield "one BS of the population serves all its UEs, so no other cell's UEs interfere"
        yield from super().warnings(interference_matters=False)

    def layout(self) -> Layout:
        return _table_of(self.as_cache_key(), compiling.mode())

    def uplink_law(self) -> interference.Law:
        return super().uplink_law() if self.cells_per_trial > 1 else interference.constant_law(0.0)

    def gauges(self) -> Gauges:
        return Gauges.around(self.population, ue_power_mw=None)


class TiedRows(NamedTuple):
    """A table in which several BSs are the strongest at some places. Each UE there takes one at random."""

    rows: PopulationRows
    is_strongest: Array
    """Whether no other BS is stronger, [places, B]."""

    def draw(self, seed: draws.Seed, count: Count, size: int) -> UEs:
        ues = cast(SiteUEs, self.rows.draw(seed, count, size))
        assert ues.home is not None and ues.cross_gains is not None
        tied_so_far = jnp.cumsum(take(self.is_strongest, self.rows.row_numbers(seed, size)), axis=1)
        chosen = draws.uniform(seed, _TIE_LABEL, size) * tied_so_far[:, -1]
        home = (tied_so_far < chosen[:, None]).sum(axis=1, dtype=jnp.int32)
        # The table's own choice of a home trades places with this one.
        site = jnp.arange(tied_so_far.shape[1])
        gains = jnp.where(site == ues.home[:, None], pick(ues.cross_gains, home[:, None]), ues.cross_gains)
        return cast(UEs, ues._replace(home=home, cross_gains=jnp.where(site == home[:, None], 0, gains)))

    def filler(self, size: int) -> UEs:
        return self.rows.filler(size)


@functools.lru_cache(maxsize=2)
def _is_strongest(population: Population) -> np.ndarray:
    """Whether no BS is stronger, [places, B]. At a place with no path at all, that holds for every BS."""
    assert population.bs_gain_db is not None
    return population.bs_gain_db == population.columns["gain_db"][:, None]


@functools.lru_cache(maxsize=8)
def _serving(population: Population) -> np.ndarray:
    """The BSs that are the strongest at some place where UEs arrive; all, if no place has a path."""
    columns = population.columns
    arrives = (columns.get("weight", 1.0) > 0) & np.isfinite(columns["gain_db"])
    return np.flatnonzero(_is_strongest(population)[arrives].any(axis=0) | ~arrives.any())


@functools.lru_cache(maxsize=2)
def _table_of(network: MeasuredCells, mode: compiling.Mode) -> Layout:
    """The places on the device. A million of them take seconds to convert, so runs share them."""
    population = network.population
    assert population.bs_gain_db is not None
    serving = network.bs_numbers() if network.has_idle_bs else slice(None)  # a slice copies nothing
    is_strongest = _is_strongest(population)[:, serving]
    homes = is_strongest.argmax(axis=1).astype(np.int32)
    gains = population.bs_gain_db.astype(jax.dtypes.canonicalize_dtype(float))
    np.power(10, np.divide(gains, 10, out=gains), out=gains)
    gains[np.arange(len(gains)), network.bs_numbers()[homes]] = 0
    gains *= network.given.interference
    plain = network.plain_ues()
    with jax.ensure_compile_time_eval():
        ues = SiteUEs(
            *plain._replace(
                neighbour_gain=jax.device_put(np.asarray(plain.neighbour_gain) + gains.sum(axis=1)),
                direction=jax.device_put(np.zeros(len(gains), complex)),  # the BSs' own places are unknown
            ),
            jax.device_put(gains[:, serving]),
            home=jax.device_put(homes),
            x_m=jax.device_put(population.columns.get("x_m")),
            y_m=jax.device_put(population.columns.get("y_m")),
        )
        rows = network.rows(cast(UEs, ues))
        return TiedRows(rows, jax.device_put(is_strongest)) if network.has_ties else rows

"""The papers' cell: a hexagon, with path loss and shadowing. 3GPP's laws may take the place of theirs."""

import functools

import numpy as np

from jaxra.backend import compiling, draws
from jaxra.backend.budget import CHUNK
from jaxra.errors import InputError
from jaxra.io.population import MAX_GAIN_DB
from jaxra.model.channel import sites, ues
from jaxra.model.channel.ues import Layout
from jaxra.model.declarations import Parameters
from jaxra.model.network import hexagon, interference, urban
from jaxra.model.network.base import PATH_GAIN, SCATTERED, Network
from jaxra.model.network.hexagon import Hexagon, Torus
from jaxra.model.network.urban import Buildings, Column, UrbanLaw
from jaxra.parameters import Reasons
from jaxra.rules.protocol import Protocol

_LINE_OF_SIGHT = {"path_loss_exponent": 2.6, "shadowing_db": 4.0, "edge_snr_db": 33.0}


class ModelCell(Network):
    """One hexagonal cell, with its six neighbours."""

    @property
    def num_sites(self) -> int:
        """The BSs that a UE has gains to."""
        return min(hexagon.SIZES)

    @property
    def reads_link_budget(self) -> bool:
        return self.given.propagation != "power_law"

    def path_gain_defaults(self) -> dict[str, float]:
        return _LINE_OF_SIGHT if self.given.channel == "los" else SCATTERED

    def check(self) -> None:
        super().check()
        given = self.given
        if given.sectors not in (1, len(urban.BORESIGHTS_DEG)):
            raise InputError(f"sectors must be 1 or {len(urban.BORESIGHTS_DEG)}, got {given.sectors}")
        if not self.reads_link_budget:
            for name in ("sectors", "column_elements", "indoor_share"):
                if getattr(given, name) != getattr(Parameters, name):
                    raise InputError(f"{name} needs the heights of propagation=uma or umi")
            return
        holds = f"propagation={given.propagation} holds from {urban.NEAREST_M} m to {urban.FARTHEST_M} m"
        if given.min_distance_m < urban.NEAREST_M:
            raise InputError(
                f"{holds}, so min_distance_m must be at least that, got {given.min_distance_m:g}"
            )
        if given.cell_radius_m > (most_m := urban.FARTHEST_M / hexagon.longest_link(self.num_sites)):
            raise InputError(
                f"{holds}, so among {self.num_sites} sites cell_radius_m must be at most {int(most_m)}, "
                f"got {given.cell_radius_m:g}"
            )
        if UrbanLaw.of(given).budget_db > MAX_GAIN_DB:
            raise InputError(f"ue_power_mw and noise_dbm give gains above the limit of {MAX_GAIN_DB} dB")

    def idle_settings(self, protocol: Protocol) -> Reasons:
        if self.reads_link_budget:
            yield PATH_GAIN, f"with propagation={self.given.propagation}"
        if self.given.column_elements == 1:
            yield ["tilt_deg"], "with column_elements=1"
        if not self.given.indoor_share:
            yield ["high_loss_share"], "without an indoor_share"
        yield from super().idle_settings(protocol)

    def layout(self) -> Layout:
        return self._torus(keeps_cross_gains=False) if self.reads_link_budget else Hexagon.of(self.given)

    @property
    def num_neighbours(self) -> int:
        return min(hexagon.SIZES) * self.given.sectors - 1

    def one_interferer(self) -> interference.Interferer:
        if not self.reads_link_budget:
            return super().one_interferer()
        return _sampled_interferer(self._torus(keeps_cross_gains=True), compiling.mode())

    def ring_edges_m(self) -> np.ndarray:
        """The rings' edges. Under 3GPP's laws, the UEs beyond the hexagon get one more ring."""
        given = self.given
        edges_m = np.linspace(given.min_distance_m, given.cell_radius_m, given.num_rings + 1)
        if not self.reads_link_budget:
            return edges_m
        return np.append(edges_m, given.cell_radius_m * hexagon.longest_link(self.num_sites))

    def _torus(self, *, keeps_cross_gains: bool) -> Torus:
        law = UrbanLaw.of(self.given) if self.reads_link_budget else None
        return Torus(
            hexagon=Hexagon.of(self.given),
            law=law,
            buildings=Buildings.of(self.given),
            column=Column.of(self.given),
            num_sites=self.num_sites,
            num_sectors=self.given.sectors,
            keeps_cross_gains=keeps_cross_gains,
        )


@functools.lru_cache(maxsize=64)
def _sampled_interferer(layout: Torus, mode: compiling.Mode) -> interference.Interferer:
    """The law of one neighbour's gain to this BS. By symmetry it is that of this cell's UEs to theirs."""
    source = ues.Source(layout, gain_error_std=0.0, neighbours_active=1.0)
    sample = ues.draw_now(draws.from_integers(0), source, CHUNK)
    return interference.Interferer.of_sample(np.asarray(sites.cross_gains(sample), float)[:, 1:])

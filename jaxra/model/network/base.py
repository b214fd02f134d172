"""What every kind of network owes the rest of jaxra. The defaults are those of one BS with neighbours."""

import abc
import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple, Self

import jax
import numpy as np

from jaxra.backend import compiling, draws
from jaxra.backend.budget import CHUNK
from jaxra.errors import InputError
from jaxra.io.lists import check_error_rates
from jaxra.io.population import MAX_GAIN_DB
from jaxra.model.channel import ues
from jaxra.model.channel.link import Responder
from jaxra.model.channel.radio import NUM_DECILES, Gauges, Neighbours, Radio, gamma_ratio
from jaxra.model.channel.sites import PilotReuse
from jaxra.model.channel.station import BaseStation
from jaxra.model.declarations import APS, CELLS, GROUPS, NEIGHBOURS, Parameters, names_in
from jaxra.model.network import hexagon, interference
from jaxra.model.network.hexagon import HALF_WIDTH, Hexagon
from jaxra.model.receivers.base import Receiver
from jaxra.model.receivers.choice import Decoding
from jaxra.parameters import Reasons
from jaxra.rules.protocol import Protocol

ENGINES = ("reduced", "antenna")
SCATTERED = {"path_loss_exponent": 3.8, "shadowing_db": 8.0, "edge_snr_db": 0.0}
PATH_GAIN = tuple(SCATTERED)
"""The parameters whose defaults follow the network and its channel."""
DECIDING_PATH_GAIN = frozenset({"channel", "num_aps", "population", "ap_positions_m"})
"""The parameters that decide those defaults."""
SHADOWING_REACH = 5
"""The standard deviations of shadowing that a gain must have room for."""
_GAIN_QUANTILES = 512


class Footprint(NamedTuple):
    """What the network adds to the size of a batch."""

    pilots: int
    antennas: int
    """The antennas of all arrays together; 0 under the reduced engine."""
    links: int = 1
    """The gains that each sender has."""
    bytes_per_sender: int = 0
    bytes_per_trial: int = 0
    """The memory of a receiver that works on whole matrices. So is `bytes_per_sender`."""
    bytes_per_row: int = 0
    """The size of a UE's memory, and of what else it has beyond the usual."""
    cells: int = 1
    """The cells in one trial."""


@dataclasses.dataclass(frozen=True)
class Network(abc.ABC):
    """The owner of the parameters on places, gains and fading."""

    given: Parameters

    @property
    def cells_per_trial(self) -> int:
        return 1

    @property
    def shares_pilots(self) -> bool:
        return False

    def reuse(self) -> PilotReuse | None:
        """How the cells split their shared pilots, if they do."""
        return None

    @property
    def pilots_of_a_cell(self) -> float:
        """The pilots that a cell's UEs choose from, as the mean over the cells."""
        return self.given.num_pilots if (reuse := self.reuse()) is None else float(np.mean(reuse.num_own))

    def bs_numbers(self) -> np.ndarray:
        """Each simulated cell's place among all the BSs, [cells]."""
        return np.arange(self.cells_per_trial)

    def bs_ids(self) -> np.ndarray:
        """What the user calls each of the BSs, simulated or not. Files of events hold numbers as int32."""
        return self.bs_numbers().astype(np.int32)

    @property
    def reads_link_budget(self) -> bool:
        """Whether a UE's power in mW and the noise in dBm set the gains of a cell."""
        return False

    @property
    def decoding(self) -> Decoding:
        return Decoding(self.given)

    # The parameters.

    def read_inputs(self) -> dict[str, object]:
        """The network's parameters that come as text or as a file, checked and in their own types."""
        rates = self.given.error_rates
        return {} if rates is None else {"error_rates": check_error_rates(rates)}

    def path_gain_defaults(self) -> dict[str, float]:
        return SCATTERED

    def check(self) -> None:
        """Refuse hexagons that cannot be drawn. At least the neighbours lie in those."""
        given = self.given
        if given.num_sites not in hexagon.SIZES:
            raise InputError(
                f"num_sites must be {' or '.join(map(str, hexagon.SIZES))}, got {given.num_sites}"
            )
        if given.reuse_factor > given.num_pilots:
            raise InputError(
                f"reuse_factor={given.reuse_factor} would leave some cells with none of the "
                f"num_pilots={given.num_pilots} pilots"
            )
        side_m = given.cell_radius_m * HALF_WIDTH
        if given.min_distance_m >= side_m:
            raise InputError(
                f"min_distance_m must be below {side_m:.4g}, the distance to the side of a cell with "
                f"cell_radius_m={given.cell_radius_m:g}, got {given.min_distance_m:g}"
            )
        path_gain_db = 10 * given.path_loss_exponent * np.log10(given.cell_radius_m / given.min_distance_m)
        if given.edge_snr_db + path_gain_db + SHADOWING_REACH * given.shadowing_db > MAX_GAIN_DB:
            raise InputError(
                f"edge_snr_db, path_loss_exponent, min_distance_m and shadowing_db give gains above the "
                f"limit of {MAX_GAIN_DB} dB"
            )

    def check_single(self, function: str) -> None:
        """Refuse a network of cells, for a function that plays one block of fresh UEs."""
        if self.cells_per_trial > 1:
            raise InputError(
                f"{function} cannot take neighbours=cells, whose interference comes from whole runs"
            )

    def check_protocol(self, protocol: Protocol) -> None:
        if protocol._needs_aps:
            raise InputError(
                f"protocol {protocol.name} needs APs: use --preset=cellfree, num_aps or a population's "
                "ap_gain_db"
            )

    def choose_engine(self, engine: str | None) -> str:
        """The engine asked for, or the fastest one that is exact for the channel."""
        channel = self.given.channel
        if engine is not None and engine not in ENGINES:
            raise InputError(f"engine must be one of {', '.join(ENGINES)}, got {engine!r}")
        if engine == "reduced" and channel != "rayleigh":
            raise InputError(f"engine=reduced is exact for channel=rayleigh only; {channel} needs antenna")
        lasts = self.given.coherence_blocks is not None
        if engine == "reduced" and lasts:
            raise InputError("engine=reduced draws new fading in every block; coherence_blocks needs antenna")
        return engine or ("reduced" if channel == "rayleigh" and not lasts else "antenna")

    def idle_settings(self, protocol: Protocol) -> Reasons:
        yield from self.decoding.idle_settings()
        if not self.ap_count:
            of_budget = ["ue_power_mw", "noise_dbm"]
            yield set(names_in(APS)).difference(of_budget), "without num_aps"
            if not self.reads_link_budget:
                yield of_budget[self.given.persistent :], "without num_aps, or a propagation of uma or umi"
                yield ["carrier_ghz"], "with propagation=power_law"
        if self.cells_per_trial == 1:
            yield ["num_sites", *names_in(CELLS)], "unless neighbours=cells, with interference on"
        if self.given.channel != "rician":
            yield ["rician_k_db"], "unless channel=rician"
        if self.given.channel != "correlated":
            yield ["correlation"], "unless channel=correlated"
        if not self.given.interference:
            acting = {"interference", "neighbours"} if self.cells_per_trial > 1 else {"interference"}
            yield set(names_in(NEIGHBOURS, CELLS)) - acting, "with interference off"

    def surrogate_obstacle(self, protocol: Protocol) -> str | None:
        """What the surrogate cannot follow here, if anything."""
        if self.given.channel != "rayleigh":
            return f"channel={self.given.channel}"
        if self.given.estimator == "ml":
            return "estimator=ml"
        return "UEs in outage" if self.has_outage else self.decoding.surrogate_obstacle()

    def warnings(self, *, interference_matters: bool) -> Iterator[str]:
        """The warnings where the other parameters do not suit this network."""
        yield from ()

    # The places.

    @abc.abstractmethod
    def layout(self) -> ues.Layout: ...

    @abc.abstractmethod
    def ring_edges_m(self) -> np.ndarray | None:
        """The rings' edges from the nearest UE to the farthest, [rings + 1]; None without distances."""

    @property
    def ap_count(self) -> int:
        return 0

    @property
    def outage_share(self) -> float:
        """The share of the arriving UEs that have no path to any station."""
        return 0.0

    @property
    def has_outage(self) -> bool:
        return self.outage_share > 0

    @property
    def station_power(self) -> float:
        """The downlink power q of a BS or an AP, over a UE's full power."""
        return 10 ** (self.given.bs_power_db / 10)

    def ap_positions_m(self) -> np.ndarray | None:
        return None

    def smallest_ring_share(self) -> float:
        """The share of the UEs in the smallest ring; 1 where the gains change smoothly."""
        return 1.0

    def reference_ues(self) -> ues.UEs:
        """A fixed sample of the UEs on the host, weakest first.

        It stands for what the network knows about its cell. No simulated UE comes from it.
        """
        return _reference_ues(self.as_cache_key(), compiling.mode())

    def as_cache_key(self) -> Self:
        """This network, with all that does not shape its UEs at the default."""
        names = names_in(*(group for group in GROUPS if group.shapes_the_ues))
        return type(self)(Parameters(**{name: getattr(self.given, name) for name in names}))

    # The pytrees.

    def footprint(self, engine: str) -> Footprint:
        arrays = max(self.ap_count, 1)
        antennas = arrays * self.given.num_antennas if engine == "antenna" else 0
        return Footprint(
            pilots=self.given.num_pilots,
            antennas=antennas,
            links=arrays,
            cells=self.cells_per_trial,
            bytes_per_sender=self.decoding.bytes_per_sender(),
            bytes_per_trial=self.decoding.bytes_per_trial(),
        )

    def source(self) -> ues.Source:
        load = self.given.neighbour_load if self.given.interference else 0.0
        return ues.Source(self.layout(), gain_error_std=self.given.gain_error_std, neighbours_active=load)

    @property
    def num_neighbours(self) -> int:
        """The cells whose UEs make the paper's interference."""
        return min(hexagon.SIZES) - 1

    def one_interferer(self) -> interference.Interferer:
        return interference.in_hexagon(Hexagon.of(self.given))

    def uplink_law(self) -> interference.Law:
        return interference.uplink_law(self.given, self.one_interferer, num_neighbours=self.num_neighbours)

    def gauges(self) -> Gauges:
        return Gauges()

    def responder(self, protocol: Protocol, rate: float) -> Responder:
        """The model of step 2. Some networks size it by the `rate`, the usual arrivals in a block."""
        return BaseStation()

    def receiver(self, protocol: Protocol) -> Receiver:
        return self.decoding.receiver()

    def radio(self, engine: str | None) -> Radio:
        given = self.given
        law = self.uplink_law()
        gains = np.asarray(self.reference_ues().gain)
        ring_edges_m = self.ring_edges_m()
        return Radio(
            num_pilots=given.num_pilots,
            channel=given.channel,
            estimator=given.estimator,
            antenna_axis=given.num_antennas if self.choose_engine(engine) == "antenna" else None,
            has_outage=self.has_outage,
            num_antennas=float(given.num_antennas),
            gamma_ratio=gamma_ratio(given.num_antennas),
            correlation=given.correlation,
            log_backoff=given.power_backoff_db * ues.NEPER_PER_DB or None,
            bs_power=self.station_power,
            source=self.source(),
            uplink_levels=law.values,
            uplink_cdf=np.cumsum(law.chances)[:-1],
            mean_uplink=float(law.values @ law.chances),
            neighbours=Neighbours.of(given),
            gain_quantiles=_gain_quantiles(self.as_cache_key(), compiling.mode()),
            decile_edges=gains[np.arange(1, NUM_DECILES) * gains.size // NUM_DECILES],
            ring_edges_m=np.zeros(0) if ring_edges_m is None else ring_edges_m[1:-1],
            gauges=self.gauges(),
            cells_per_trial=self.cells_per_trial,
            shares_pilots=self.shares_pilots,
            reuse=self.reuse(),
            interference_memory_blocks=given.interference_memory_blocks,
            line_of_sight_share=1 / (1 + 10 ** (-given.rician_k_db / 10)),
            coherence_blocks=None if given.coherence_blocks is None else np.int32(given.coherence_blocks),
        )


@functools.lru_cache(maxsize=64)
def _gain_quantiles(network: Network, mode: compiling.Mode) -> np.ndarray:
    gains = np.sort(network.reference_ues().gain_estimate)
    return gains[((np.arange(_GAIN_QUANTILES) + 0.5) / _GAIN_QUANTILES * gains.size).astype(int)]


@functools.lru_cache(maxsize=8)
def _reference_ues(network: Network, mode: compiling.Mode) -> ues.UEs:
    sample = jax.device_get(ues.draw_now(draws.from_integers(0), network.source(), CHUNK))
    order = np.argsort(sample.gain)
    return jax.tree.map(lambda column: column[order], sample)

"""The owners of a cell-free network's parameters: APs in a square, or a population's gains to each AP."""

import math
from collections.abc import Iterator

import jax
import numpy as np

from jaxra.backend import compiling
from jaxra.errors import InputError
from jaxra.io.lists import check_positions
from jaxra.model.channel.link import Responder
from jaxra.model.channel.radio import Gauges
from jaxra.model.channel.ues import NO_PATH, Source
from jaxra.model.declarations import CITY, HEXAGON, MAX_APS, NEIGHBOURS, Parameters, names_in
from jaxra.model.network import interference
from jaxra.model.network.base import SCATTERED, SHADOWING_REACH, Network
from jaxra.model.network.cellfree import square
from jaxra.model.network.cellfree.access_points import (
    AllAPs,
    CellFreeProtocol,
    ServingAPs,
    SpatialProtocol,
    SpatialReceiver,
)
from jaxra.model.network.measured_cell import MeasuredCell
from jaxra.model.receivers.base import Receiver
from jaxra.model.receivers.decoders import decodes_packets
from jaxra.parameters import Reasons
from jaxra.rules.protocol import Protocol, overrides

_AMONG_APS = {"path_loss_exponent": 3.67, "shadowing_db": 0.0, "edge_snr_db": 0.0}
_TOTAL_AP_POWER_MW = 200
_MAX_AP_GAIN_DB = 180
"""The largest gain to an AP. Beyond it, the square of a sum of gains leaves float32's range."""
_SLOT_STEP = 8
"""Counts of serving APs are rounded up to this, so that near ones share a program."""
_GRID_POINTS = 129


def has_aps(given: Parameters) -> bool:
    by_population = getattr(given.population, "ap_gain_db", None) is not None
    return given.num_aps is not None or given.ap_positions_m is not None or by_population


class _AmongAPs(Network):
    """A cell-free network, which has no neighbouring cells."""

    def read_inputs(self) -> dict[str, object]:
        if self.given.ap_positions_m is None:
            return super().read_inputs()
        return super().read_inputs() | {"ap_positions_m": check_positions(self.given.ap_positions_m, MAX_APS)}

    def path_gain_defaults(self) -> dict[str, float]:
        # They are idle where only a population tells of the APs, and stored studies have the cell's there.
        return SCATTERED if self.given.num_aps is None and self.given.ap_positions_m is None else _AMONG_APS

    def check(self) -> None:
        given = self.given
        counts = self._ap_counts()
        if len(set(counts.values())) > 1:
            listed = ", ".join(f"{count} by {name}" for name, count in counts.items())
            raise InputError(f"the number of APs differs: {listed}")
        if self.ap_count > 1 and given.channel != "rayleigh":
            raise InputError(f"channel={given.channel} needs one BS; among APs the fading is rayleigh")
        if self.ap_count > 1 and self.decoding.by_sinr:
            raise InputError(
                f"receiver={given.receiver} needs one BS, and this network has {self.ap_count} APs"
            )
        if self.ap_count > 1 and self.decoding.is_grant_free:
            raise InputError(
                f"pilot_length below num_pilots needs one BS, and this network has {self.ap_count} APs"
            )
        distances_m = np.array([given.ap_height_m, 2 * given.area_side_m])
        snr_db = square.snr_at_1m_db(given) - 10 * given.path_loss_exponent * np.log10(distances_m)
        if np.abs(snr_db).max() + SHADOWING_REACH * given.shadowing_db > _MAX_AP_GAIN_DB:
            raise InputError(
                "ue_power_mw, noise_dbm, path_loss_exponent, ap_height_m, area_side_m and shadowing_db give "
                f"gains beyond the limit of ±{_MAX_AP_GAIN_DB} dB"
            )

    def check_protocol(self, protocol: Protocol) -> None:
        if not isinstance(protocol, SpatialProtocol):
            if self.ap_count > 1:
                raise InputError(
                    f"protocol {protocol.name} is for one BS, and this network has {self.ap_count} APs; "
                    "use bcf, cf_sucre or a subclass of CellFreeProtocol"
                )
        elif decodes_packets(self.given):
            raise InputError(
                f"packet_bits and error_rates cannot decode the cell-free protocol {protocol.name}"
            )
        elif self.decoding.by_sinr:
            raise InputError(
                f"receiver={self.given.receiver} cannot decode the cell-free protocol {protocol.name}"
            )
        elif self.decoding.is_grant_free:
            raise InputError(
                f"protocol {protocol.name} needs step 2, which a pilot_length below num_pilots leaves out"
            )
        elif overrides(protocol, "admit"):
            raise InputError(
                f"protocol {protocol.name}: among APs step 3 is the separate rule, and not admit"
            )
        elif isinstance(protocol, CellFreeProtocol) and (protocol.serving_aps or 1) > self.ap_count:
            raise InputError(
                f"serving_aps must be at most the {self.ap_count} APs, got {protocol.serving_aps}"
            )

    def idle_settings(self, protocol: Protocol) -> Reasons:
        yield (*names_in(HEXAGON, CITY, NEIGHBOURS), "bs_power_db"), "in a square with APs"
        if isinstance(protocol, SpatialProtocol):
            yield ["estimator"], "on a cell-free protocol, which has cf_estimator"
        if isinstance(protocol, CellFreeProtocol) and protocol.cf_estimator != 3:
            yield ["compensation"], "unless cf_estimator=3"
        yield from super().idle_settings(protocol)

    def surrogate_obstacle(self, protocol: Protocol) -> str | None:
        if isinstance(protocol, SpatialProtocol):
            return "cell-free protocols"
        return super().surrogate_obstacle(protocol)

    @property
    def ap_count(self) -> int:
        return max(self._ap_counts().values())

    @property
    def station_power(self) -> float:
        return (self.given.ap_power_mw or _TOTAL_AP_POWER_MW / self.ap_count) / self.given.ue_power_mw

    def ap_positions_m(self) -> np.ndarray | None:
        """The APs' places, [APs, 2], if they are known."""
        return None if self.given.ap_positions_m is None else np.array(self.given.ap_positions_m)

    def source(self) -> Source:
        return super().source()._replace(neighbours_active=0.0)

    def uplink_law(self) -> interference.Law:
        return interference.constant_law(0.0)

    def responder(self, protocol: Protocol, rate: float) -> Responder:
        if not isinstance(protocol, SpatialProtocol):
            return super().responder(protocol, rate)
        if not isinstance(protocol, CellFreeProtocol):
            return AllAPs(self.ap_count)
        from jaxra.model.network.cellfree import serving  # it brings in scipy.stats, which is slow to import

        count = protocol.serving_aps or serving.serving_count(self, rate)
        compensation = protocol.compensation
        if compensation is None:
            compensation = serving.compensation(self, rate, count) if protocol.cf_estimator == 3 else 1.0
        return ServingAPs(
            num_arrays=self.ap_count,
            slots=min(_SLOT_STEP * math.ceil(count / _SLOT_STEP), self.ap_count),
            estimator=protocol.cf_estimator,
            flexible=protocol.nearby_rule == "flexible",
            count=count,
            compensation=compensation,
        )

    def receiver(self, protocol: Protocol) -> Receiver:
        if isinstance(protocol, SpatialProtocol):
            return SpatialReceiver.of(self.given)
        return super().receiver(protocol)

    def _ap_counts(self) -> dict[str, int]:
        """The number of APs, by each parameter that tells it."""
        counts = {"num_aps": self.given.num_aps, "ap_positions_m": len(self.given.ap_positions_m or ())}
        return {name: count for name, count in counts.items() if count}


class SquareNetwork(_AmongAPs):
    """APs in a square, on which the UEs are uniform. Their gains follow from their distances."""

    def ap_positions_m(self) -> np.ndarray:
        given = super().ap_positions_m()
        return self.given.area_side_m * square.grid(self.ap_count) if given is None else given

    def warnings(self, *, interference_matters: bool) -> Iterator[str]:
        side_m = self.given.area_side_m
        positions_m = self.ap_positions_m()
        if outside := int(((positions_m < 0) | (positions_m > side_m)).any(axis=1).sum()):
            yield (
                f"{outside} of the {len(positions_m)} APs lie outside the UEs' square, which runs from 0 to "
                f"area_side_m={side_m:g} in x and y; shift ap_positions_m if their origin is the centre"
            )

    def layout(self) -> square.Square:
        return square.Square.of(self.given, self.ap_positions_m(), ap_power=self.station_power)

    def ring_edges_m(self) -> np.ndarray:
        x_m, y_m = np.meshgrid(*[np.linspace(0, self.given.area_side_m, _GRID_POINTS)] * 2)
        farthest_m = square.nearest_ap_m(self.ap_positions_m(), x_m, y_m).max()
        return np.linspace(0, farthest_m, self.given.num_rings + 1)

    def gauges(self) -> Gauges:
        side_m = self.given.area_side_m
        return Gauges(self.given.ue_power_mw, area_m=np.array([0, 0, side_m, side_m]))


class MeasuredNetwork(_AmongAPs, MeasuredCell):
    """APs whose UEs are the rows of a population, which holds each one's gain to every AP."""

    def check(self) -> None:
        if self.ap_count > MAX_APS:
            raise InputError(f"population has gains to {self.ap_count} APs, and the limit is {MAX_APS}")
        super().check()
        if self.ap_count > 1 and self.population.ap_gain_db is None:
            raise InputError(
                f"population has one gain for each UE; for {self.ap_count} APs it needs ap_gain_db"
            )

    def idle_settings(self, protocol: Protocol) -> Reasons:
        of_path = (
            "area_side_m",
            "ap_height_m",
            "loss_at_1m_db",
            "noise_dbm",
            "path_loss_exponent",
            "shadowing_db",
        )
        yield of_path, "on a population's gains"
        yield from super().idle_settings(protocol)

    def layout(self) -> square.RowsAmongAPs:
        plain = self.plain_ues()
        gains_db = self.population.ap_gain_db
        gains = np.asarray(plain.gain)[:, None] if gains_db is None else 10 ** (gains_db / 10)
        ap_gains = jax.device_put(np.maximum(gains, NO_PATH / self.ap_count))
        sums = compiling.call(square.natural_sums, ap_gains, self.station_power)
        ues = square.SquareUEs.of(
            sums,
            neighbour_gain=plain.neighbour_gain,
            distance_m=plain.distance_m,
            direction=plain.direction,
            x_m=jax.device_put(self._column("x_m")),
            y_m=jax.device_put(self._column("y_m")),
            tag=jax.device_put(np.arange(len(self.population), dtype=np.uint32)),
        )
        return square.RowsAmongAPs(self.rows(ues), ap_gains)

    def distances_m(self) -> np.ndarray | None:
        """Each row's distance from the nearest AP."""
        columns = self.population.columns
        positions_m = self.ap_positions_m()
        if positions_m is not None and "x_m" in columns and "distance_m" not in columns:
            return square.nearest_ap_m(positions_m, columns["x_m"], columns["y_m"])
        return super().distances_m()

    def gauges(self) -> Gauges:
        return Gauges.around(self.population, ue_power_mw=self.given.ue_power_mw)

    def _ap_counts(self) -> dict[str, int]:
        gains_db = self.population.ap_gain_db
        return super()._ap_counts() | ({} if gains_db is None else {"population": gains_db.shape[1]})

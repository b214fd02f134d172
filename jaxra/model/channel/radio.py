"""A network's numbers, as a pytree."""

import dataclasses
import typing

import jax
import numpy as np
from jax import Array
from scipy import special

from jaxra.arrays import Count, Number, PerSenderOrShared, PilotFloats, TrialPilotInts, Values
from jaxra.backend.indexing import bin_of, take
from jaxra.model.channel.neighbours import Neighbours
from jaxra.model.channel.ues import NO_PATH, Source, UEs

NUM_DECILES = 10


class Gauges(typing.Protocol):
    """What a network measures beyond the usual metrics. It is a pytree."""

    def reports(self, downlink_power: PilotFloats, contenders: TrialPilotInts) -> dict[str, Array]:
        """Named values of one block, [trials] each."""

    def tile_of(self, ues: UEs) -> tuple[Array, int] | None:
        """For a map of failure: each UE's tile, numbered row by row, and the tiles along one side."""

    def tile_edges_m(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Of that map, in x and in y."""


class NoGauges(typing.NamedTuple):
    def reports(self, downlink_power: PilotFloats, contenders: TrialPilotInts) -> dict[str, Array]:
        return {}

    def tile_of(self, ues: UEs) -> None:
        return None

    def tile_edges_m(self) -> None:
        return None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Radio:
    """Shapes and code paths are static. Physical numbers are leaves, so changing them compiles nothing."""

    num_pilots: int = dataclasses.field(metadata={"static": True})
    channel: str = dataclasses.field(metadata={"static": True})
    estimator: str = dataclasses.field(metadata={"static": True})
    antenna_axis: int | None = dataclasses.field(metadata={"static": True})
    """M under the antenna engine, and None under the reduced one."""
    has_outage: bool = dataclasses.field(metadata={"static": True})

    num_antennas: Number
    gamma_ratio: Number
    """(Γ(M + ½) / Γ(M))²."""
    correlation: Number
    log_backoff: Number | None
    bs_power: Number
    """q."""
    source: Source
    uplink_levels: Values
    uplink_cdf: Values
    mean_uplink: Number
    """ω̄ at full power."""
    neighbours: Neighbours
    gain_quantiles: Values
    """Values of β' that are equally likely, for the mean transmit power."""
    decile_edges: Values
    ring_edges_m: Values
    gauges: Gauges
    cells_per_trial: int = dataclasses.field(default=1, metadata={"static": True})
    shares_pilots: bool = dataclasses.field(metadata={"static": True})
    interference_memory_blocks: Number
    line_of_sight_share: Number
    """K / (K + 1), under Rician fading."""
    coherence_blocks: Count | None
    """None if every step has new fading."""

    @property
    def simulates_neighbours(self) -> bool:
        return self.cells_per_trial > 1

    def is_heard(self, senders: UEs) -> PerSenderOrShared:
        """False for a UE in outage, which spends attempts and energy, but is not heard and hears nothing."""
        return senders.gain > 2 * NO_PATH if self.has_outage else True

    def without_unread_angles(self, ues: UEs) -> UEs:
        """Rayleigh fading reads no angle, so UEs need not carry one."""
        return ues._replace(direction=None) if self.channel == "rayleigh" else ues  # type: ignore[arg-type]

    def uplink_at(self, quantile: Array) -> Array:
        """ω at full power, at quantiles in (0, 1)."""
        return take(self.uplink_levels, bin_of(quantile, jax.numpy.asarray(self.uplink_cdf)))


def gamma_ratio(num_antennas: int) -> float:
    """(Γ(M + ½) / Γ(M))², in float64: float32 loses the difference of the logarithms at large M."""
    return float(special.poch(num_antennas, 0.5) ** 2)

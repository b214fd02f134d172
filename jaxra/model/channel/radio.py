"""A network's numbers as a pytree, with the power at which the neighbouring cells' UEs send."""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxra.arrays import Count, Flag, Number, PerSenderOrShared, PilotFloats, TrialPilotInts, Values
from jaxra.backend.indexing import bin_of, take
from jaxra.io.population import Population
from jaxra.model.channel.sites import PilotReuse, SiteUEs
from jaxra.model.channel.ues import NO_PATH, Source, UEs
from jaxra.model.declarations import Parameters

LEAST_POWER = 1e-9
"""The floor on the power of first attempts, which keeps a ratio to it finite where they are silent."""
_MEMORY_ATTEMPTS = 10_000
"""A running mean over this many attempts has an error of about 2%, even under a power lottery."""
_PRIOR_ATTEMPTS = 10
"""An empty cell starts as if this many UEs had sent at the power of first attempts."""
_PAST_SHARE = 1 / 8
"""A batch remembers this share of its past blocks: it soon forgets its start, and its noise still falls."""
_MOST_BATCH_BLOCKS = 4096
"""A batch's longest memory. Beyond it, one block would be lost in the rounding of the sums."""
_LEAST_BATCH_ATTEMPTS = 1000
"""A batch's shortest memory, which holds at a light load, where the start leaves little to forget."""
NUM_DECILES = 10
_TILES = 32
"""The tiles along each side of a map of failure."""
_LEAST_SIDE_M = 1e-3
"""The shortest side of that map. UEs along one line would leave it none to divide by."""


class Neighbours(NamedTuple):
    """The neighbours' level: `scale` if it is fixed, else `scale` × the mean power of first attempts.

    The second form follows a BS that changes the power rule from block to block.
    """

    is_fixed: Flag
    scale: Number

    @classmethod
    def of(cls, given: Parameters) -> "Neighbours":
        """Under `neighbour_power=mean`, a scale of 1 is the first guess at the fixed point."""
        if isinstance(given.neighbour_power, str):
            return cls(is_fixed=False, scale=1.0)
        return cls(is_fixed=True, scale=given.neighbour_power)

    def level(self, first_attempt_power: Array, *, most: float) -> Array:
        """What one of their UEs spends in an attempt, in pilots at full power, and at `most`."""
        unit = jnp.where(self.is_fixed, 1.0, jnp.maximum(first_attempt_power, LEAST_POWER))
        return jnp.minimum(self.scale * unit, most)

    def scaled(self, scale: Number) -> "Neighbours":
        return self._replace(scale=scale)


class RunningScale(NamedTuple):
    """The scale for cells that run block by block, and so can know only their past, [trials] each."""

    spent: Array
    """Σ ρ over recent attempts."""
    as_first_attempts: Array
    """The same sum, had each of them been a first attempt."""

    @classmethod
    def start(cls, first_attempt_power: Array, num_trials: int) -> "RunningScale":
        prior = jnp.full(num_trials, _PRIOR_ATTEMPTS * jnp.maximum(first_attempt_power, LEAST_POWER), float)
        return cls(prior, prior)

    @property
    def scale(self) -> Array:
        return self.spent / self.as_first_attempts

    def after(self, *, attempts: Array, spent: Array, first_attempt_power: Array) -> "RunningScale":
        """The scale after one more block's attempts, given the sum of their powers."""
        kept = jnp.exp(-attempts / _MEMORY_ATTEMPTS)
        as_first_attempts = attempts * jnp.maximum(first_attempt_power, LEAST_POWER)
        return RunningScale(kept * self.spent + spent, kept * self.as_first_attempts + as_first_attempts)


class BatchScale(NamedTuple):
    """The scale for a batch of cells under a steady load, which follows the attempts of them all.

    Its memory grows with the run, as in Robbins and Monro's method, so it comes to rest at the fixed point.
    """

    sums: Values
    """Σ ρ over recent attempts, and the same sum had each of them been a first attempt, [2]."""

    @property
    def scale(self) -> Array:
        spent, as_first_attempts = self.sums
        is_known = as_first_attempts > 0
        return jnp.where(is_known, spent / jnp.where(is_known, as_first_attempts, 1), 1)

    def after(self, block: Count, *, sent: Array, spent: Array, first_attempt_power: Array) -> "BatchScale":
        """The scale after one more block's senders, [senders] each."""
        of_senders = jnp.stack(jnp.broadcast_arrays(spent, first_attempt_power, 1.0))
        totals = jnp.where(sent, of_senders, 0).sum(axis=1)  # one sum, since a GPU pays for each
        memory_blocks = jnp.minimum(1 + _PAST_SHARE * block, _MOST_BATCH_BLOCKS)
        kept = jnp.maximum(1 - 1 / memory_blocks, jnp.exp(-totals[2] / _LEAST_BATCH_ATTEMPTS))
        return BatchScale(kept * self.sums + totals[:2])


class Gauges(NamedTuple):
    """What some networks measure too: the tile of each UE on a map, and among APs the downlink power."""

    ue_power_mw: Number | None = None
    """A UE's full power, if the downlink power is to be reported; else None."""
    area_m: Values | None = None
    """The corner and the sides of the map: x, y, width and height. None if the UEs' places are unknown."""

    @classmethod
    def around(cls, population: Population, *, ue_power_mw: float | None) -> "Gauges":
        if "x_m" not in population.columns:
            return cls(ue_power_mw, area_m=None)
        places_m = np.array([population.columns["x_m"], population.columns["y_m"]])
        sides_m = np.maximum(np.ptp(places_m, axis=1), _LEAST_SIDE_M)
        return cls(ue_power_mw, area_m=np.append(places_m.min(axis=1), sides_m))

    def reports(self, downlink_power: PilotFloats, contenders: TrialPilotInts) -> dict[str, Array]:
        """Named values of one block, [trials] each."""
        if self.ue_power_mw is None:
            return {}
        answered = jnp.where(contenders > 0, downlink_power.reshape(contenders.shape), 0)
        return {"downlink_power_mw": self.ue_power_mw * answered.sum(axis=1)}

    def tile_of(self, ues: UEs) -> tuple[Array, int] | None:
        """Each UE's tile, numbered row by row, and the number of tiles along one side."""
        if self.area_m is None:
            return None
        placed = cast(SiteUEs, ues)  # those among APs have the same two fields
        assert placed.x_m is not None and placed.y_m is not None
        left_m, bottom_m, width_m, height_m = self.area_m
        column = _tile_along((placed.x_m - left_m) / width_m)
        row = _tile_along((placed.y_m - bottom_m) / height_m)
        return row * _TILES + column, _TILES

    def tile_edges_m(self) -> tuple[np.ndarray, np.ndarray] | None:
        """The edges of the tiles, in x and in y."""
        if self.area_m is None:
            return None
        left_m, bottom_m, width_m, height_m = np.asarray(self.area_m)
        return left_m + np.linspace(0, width_m, _TILES + 1), bottom_m + np.linspace(0, height_m, _TILES + 1)


def _tile_along(share: Array) -> Array:
    return jnp.clip(share * _TILES, 0, _TILES - 1).astype(jnp.int32)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Radio:
    """A network's numbers. Shapes and code paths are static, so only changing those compiles anything."""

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
    reuse: PilotReuse | None
    """How the cells split the pilots; None if every cell has them all."""
    interference_memory_blocks: Number
    line_of_sight_share: Number
    """K / (K + 1), under Rician fading."""
    coherence_blocks: Count | None
    """The blocks for which a UE keeps its channel; None if every step has new fading."""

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

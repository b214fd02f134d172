"""What a network with an area measures: a map of failure, and among APs their downlink power in mW."""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.arrays import Number, PilotFloats, TrialPilotInts, Values
from jaxra.io.population import Population
from jaxra.model.channel.sites import SiteUEs
from jaxra.model.channel.ues import UEs

_TILES = 32
"""Along each side of the map."""
_LEAST_SIDE_M = 1e-3


class AreaGauges(NamedTuple):
    ue_power_mw: Number | None
    """None unless the downlink power is wanted."""
    area_m: Values | None
    """The corner and the sides of the map: x, y, width and height. None if the UEs' places are unknown."""

    @classmethod
    def around(cls, population: Population, *, ue_power_mw: float | None) -> "AreaGauges":
        if "x_m" not in population.columns:
            return cls(ue_power_mw, area_m=None)
        places_m = np.array([population.columns["x_m"], population.columns["y_m"]])
        sides_m = np.maximum(np.ptp(places_m, axis=1), _LEAST_SIDE_M)
        return cls(ue_power_mw, area_m=np.append(places_m.min(axis=1), sides_m))

    def reports(self, downlink_power: PilotFloats, contenders: TrialPilotInts) -> dict[str, Array]:
        if self.ue_power_mw is None:
            return {}
        answered = jnp.where(contenders > 0, downlink_power.reshape(contenders.shape), 0)
        return {"downlink_power_mw": self.ue_power_mw * answered.sum(axis=1)}

    def tile_of(self, ues: UEs) -> tuple[Array, int] | None:
        if self.area_m is None:
            return None
        placed = cast(SiteUEs, ues)  # those among APs have the same two fields
        assert placed.x_m is not None and placed.y_m is not None
        left_m, bottom_m, width_m, height_m = self.area_m
        column = _tile_along((placed.x_m - left_m) / width_m)
        row = _tile_along((placed.y_m - bottom_m) / height_m)
        return row * _TILES + column, _TILES

    def tile_edges_m(self) -> tuple[np.ndarray, np.ndarray] | None:
        if self.area_m is None:
            return None
        left_m, bottom_m, width_m, height_m = np.asarray(self.area_m)
        return left_m + np.linspace(0, width_m, _TILES + 1), bottom_m + np.linspace(0, height_m, _TILES + 1)


def _tile_along(share: Array) -> Array:
    return jnp.clip(share * _TILES, 0, _TILES - 1).astype(jnp.int32)

"""The urban macro and street canyon laws of 3GPP TR 38.901, tables 7.4.1-1 and 7.4.2-1, for UEs outdoors."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxra.backend import draws
from jaxra.model.channel.ues import NEPER_PER_DB
from jaxra.model.declarations import Parameters

NEAREST_M = 10
FARTHEST_M = 5000
"""The ground distances between which both laws hold."""
_UE_HEIGHT_M = 1.5
_STREET_HEIGHT_M = 1.0
"""The height of the surroundings, from which the breakpoint counts both antennas' heights."""
_LIGHT_M_PER_NS = 0.3
_SURE_LOS_M = 18


class UrbanLaw(NamedTuple):
    """The loss in dB is base + slope · log10(d) + a term of the carrier, for the distance d in space.

    With a line of sight it rises by 40 dB in a decade beyond a breakpoint. Without one it is never lower.
    """

    bs_height_m: float
    los_base_db: float
    los_slope_db: float
    breakpoint_db: float
    nlos_base_db: float
    nlos_slope_db: float
    nlos_carrier_db: float
    los_shadowing_db: float
    nlos_shadowing_db: float
    los_range_m: float
    carrier_ghz: float = math.nan
    budget_db: float = math.nan
    """A UE's full power over the noise."""

    @classmethod
    def of(cls, given: Parameters) -> "UrbanLaw":
        budget_db = 10 * math.log10(given.ue_power_mw) - given.noise_dbm
        return _LAWS[given.propagation]._replace(carrier_ghz=given.carrier_ghz, budget_db=budget_db)

    def losses_db(self, ground_m: Array) -> tuple[Array, Array]:
        """The path loss with a line of sight, and without."""
        rise_m = self.bs_height_m - _UE_HEIGHT_M
        log_distance = jnp.log10(ground_m**2 + rise_m**2) / 2
        log_carrier = jnp.log10(self.carrier_ghz)
        heights = (self.bs_height_m - _STREET_HEIGHT_M) * (_UE_HEIGHT_M - _STREET_HEIGHT_M)
        breakpoint_m = 4 * heights * self.carrier_ghz / _LIGHT_M_PER_NS
        near = self.los_slope_db * log_distance
        far = 40 * log_distance - self.breakpoint_db * jnp.log10(breakpoint_m**2 + rise_m**2)
        los = self.los_base_db + 20 * log_carrier + jnp.where(ground_m <= breakpoint_m, near, far)
        nlos = self.nlos_base_db + self.nlos_slope_db * log_distance + self.nlos_carrier_db * log_carrier
        return los, jnp.maximum(los, nlos)

    def draw_gains(self, seed: draws.Seed, ground_m: Array) -> Array:
        """β for links of these lengths, each with its own line of sight and shadowing."""
        near = jnp.minimum(_SURE_LOS_M / ground_m, 1)
        luck = draws.uniform(seed, 0, ground_m.size).reshape(ground_m.shape)
        is_los = luck < near + jnp.exp(-ground_m / self.los_range_m) * (1 - near)
        shadow = draws.normal_rows(draws.sibling(seed), *ground_m.shape)
        los_db, nlos_db = self.losses_db(ground_m)
        loss_db = jnp.where(
            is_los, los_db + self.los_shadowing_db * shadow, nlos_db + self.nlos_shadowing_db * shadow
        )
        return jnp.exp((self.budget_db - loss_db) * NEPER_PER_DB)


_LAWS = {
    "uma": UrbanLaw(
        bs_height_m=25.0,
        los_base_db=28.0,
        los_slope_db=22.0,
        breakpoint_db=9.0,
        nlos_base_db=13.54,
        nlos_slope_db=39.08,
        nlos_carrier_db=20.0,
        los_shadowing_db=4.0,
        nlos_shadowing_db=6.0,
        los_range_m=63.0,
    ),
    "umi": UrbanLaw(
        bs_height_m=10.0,
        los_base_db=32.4,
        los_slope_db=21.0,
        breakpoint_db=9.5,
        nlos_base_db=22.4,
        nlos_slope_db=35.3,
        nlos_carrier_db=21.3,
        los_shadowing_db=4.0,
        nlos_shadowing_db=7.82,
        los_range_m=36.0,
    ),
}

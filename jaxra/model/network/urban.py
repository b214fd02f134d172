"""The urban macro and street canyon laws of 3GPP TR 38.901, tables 7.4.1-1 and 7.4.2-1.

Its buildings and its antennas are here too.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.arrays import Flag, Number
from jaxra.backend import draws
from jaxra.backend.elementary import squared_sine
from jaxra.backend.indexing import stored
from jaxra.model.channel.ues import NEPER_PER_DB
from jaxra.model.declarations import Parameters

NEAREST_M = 10
FARTHEST_M = 5000
"""The ground distances between which both laws hold."""
UE_HEIGHT_M = 1.5
_STREET_HEIGHT_M = 1.0
"""The height of the surroundings, from which the breakpoint counts both antennas' heights."""
_LIGHT_M_PER_NS = 0.3
_SURE_LOS_M = 18
_ROOFS_M = 13
"""The height above which a UE's line of sight becomes likelier, under `uma`."""
_FLOORS = (4, 8)
_STOREY_M = 3
_DEEPEST_M = 25
_INSIDE_DB_PER_M = 0.5
_LOW_WALL_SPREAD_DB = 4.4
_HIGH_WALL_SPREAD_DB = 6.5
_INDOOR_SHADOWING_DB = 7
BORESIGHTS_DEG = (30.0, 150.0, -90.0)
"""Where the three sectors point, which is at the corners of their hexagon."""
_ELEMENT_DBI = 8
_BEAM_WIDTH_DEG = 65
_FRONT_TO_BACK_DB = 30
_LEAST_PHASE = 1e-5
"""The phase that stands for 0, at which the column's gain is 0 over 0."""
_DEEPEST_NULL = 1e-9
"""The floor on a column's gain, so that rules may take its logarithm."""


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
    nlos_height_db: float
    """What each metre of a UE's height takes off the loss without a line of sight."""
    los_from_height: float
    carrier_ghz: float = math.nan
    budget_db: float = math.nan
    """A UE's full power over the noise."""

    @classmethod
    def of(cls, given: Parameters) -> "UrbanLaw":
        budget_db = 10 * math.log10(given.ue_power_mw) - given.noise_dbm
        return _LAWS[given.propagation]._replace(carrier_ghz=given.carrier_ghz, budget_db=budget_db)

    def losses_db(self, ground_m: Array, ue_height_m: Number = UE_HEIGHT_M) -> tuple[Array, Array]:
        """The path loss with a line of sight, and without."""
        rise_m = self.bs_height_m - ue_height_m
        log_distance = jnp.log10(ground_m**2 + rise_m**2) / 2
        log_carrier = jnp.log10(self.carrier_ghz)
        heights = (self.bs_height_m - _STREET_HEIGHT_M) * (ue_height_m - _STREET_HEIGHT_M)
        breakpoint_m = 4 * heights * self.carrier_ghz / _LIGHT_M_PER_NS
        near = self.los_slope_db * log_distance
        far = 40 * log_distance - self.breakpoint_db * jnp.log10(breakpoint_m**2 + rise_m**2)
        los = self.los_base_db + 20 * log_carrier + jnp.where(ground_m <= breakpoint_m, near, far)
        nlos = self.nlos_base_db + self.nlos_slope_db * log_distance + self.nlos_carrier_db * log_carrier
        return los, jnp.maximum(los, nlos - self.nlos_height_db * (ue_height_m - UE_HEIGHT_M))

    def los_chance(self, outside_m: Array, ue_height_m: Number) -> Array:
        """The chance of a line of sight over the part of a link that is outdoors."""
        near = jnp.minimum(_SURE_LOS_M / outside_m, 1)
        chance = near + jnp.exp(-outside_m / self.los_range_m) * (1 - near)
        if jnp.ndim(ue_height_m) == 0:
            return chance
        tallness = jnp.maximum(ue_height_m - _ROOFS_M, 0) / 10
        over_the_roofs = tallness * jnp.sqrt(tallness) * (outside_m / 100) ** 3 * jnp.exp(-outside_m / 150)
        return chance * (1 + self.los_from_height * over_the_roofs)

    def draw_gains(self, seed: draws.Seed, ground_m: Array, rooms: "Rooms | None", *, ue: Array) -> Array:
        """β for links of these lengths, [sites, UEs], each with its own line of sight and shadowing.

        Args:
            ue: the UEs' numbers, which own their random numbers.
        """
        num_sites = len(ground_m)
        luck = draws.uniform(seed, 0, ue * num_sites + jnp.arange(num_sites)[:, None])
        shadow = draws.normal_columns(draws.sibling(seed), ue, num_sites)
        rooms = rooms or Rooms.outdoors()
        is_los = luck < self.los_chance(jnp.maximum(ground_m - rooms.depth_m, 1), rooms.height_m)
        los_db, nlos_db = self.losses_db(ground_m, rooms.height_m)
        los_shadowing_db, nlos_shadowing_db = (
            jnp.where(rooms.indoors, _INDOOR_SHADOWING_DB, outdoors)
            for outdoors in (self.los_shadowing_db, self.nlos_shadowing_db)
        )
        loss_db = jnp.where(is_los, los_db + los_shadowing_db * shadow, nlos_db + nlos_shadowing_db * shadow)
        return jnp.exp((self.budget_db - rooms.loss_db - loss_db) * NEPER_PER_DB)


class Rooms(NamedTuple):
    """Where UEs are in their buildings, [UEs] each. It is the same toward every site."""

    indoors: Flag
    height_m: Number
    depth_m: Number
    loss_db: Number
    """The loss in the wall and the depth together."""

    @classmethod
    def outdoors(cls) -> "Rooms":
        return cls(indoors=False, height_m=UE_HEIGHT_M, depth_m=0.0, loss_db=0.0)


class Buildings(NamedTuple):
    """The law of the UEs' rooms, by section 7.4.3 of that report."""

    indoor_share: float
    high_loss_share: float
    low_wall_db: float
    high_wall_db: float

    @classmethod
    def of(cls, given: Parameters) -> "Buildings | None":
        """The scenario's buildings; None if all UEs are outdoors."""
        ghz = given.carrier_ghz

        def wall_db(*, glass_share: float, glass_db: float) -> float:
            concrete_db = 5 + 4 * ghz
            through = glass_share * 10 ** (-glass_db / 10) + (1 - glass_share) * 10 ** (-concrete_db / 10)
            return 5 - 10 * math.log10(through)

        buildings = cls(
            indoor_share=given.indoor_share,
            high_loss_share=given.high_loss_share,
            low_wall_db=wall_db(glass_share=0.3, glass_db=2 + 0.2 * ghz),
            high_wall_db=wall_db(glass_share=0.7, glass_db=23 + 0.3 * ghz),
        )
        return buildings if given.indoor_share else None

    def draw(self, seed: draws.Seed, ue: Array) -> Rooms:
        """The rooms of the UEs with these numbers."""
        place, kind = draws.two_uniforms(seed, 0, ue)
        building, floor = draws.two_uniforms(seed, 1, ue)
        indoors = place < self.indoor_share
        fewest, most = _FLOORS
        num_floors = fewest + jnp.floor(building * (most + 1 - fewest))
        depth_m = _DEEPEST_M * jnp.minimum(*draws.two_uniforms(seed, 2, ue))
        spread = math.sqrt(2) * draws.complex_normal(seed, 3, ue).real
        wall_db = jnp.where(
            kind < self.high_loss_share,
            self.high_wall_db + _HIGH_WALL_SPREAD_DB * spread,
            self.low_wall_db + _LOW_WALL_SPREAD_DB * spread,
        )
        rooms = Rooms(
            indoors=indoors,
            height_m=UE_HEIGHT_M + indoors * _STOREY_M * jnp.floor(floor * num_floors),
            depth_m=indoors * depth_m,
            loss_db=indoors * (wall_db + _INSIDE_DB_PER_M * depth_m),
        )
        return Rooms(*(stored(jnp.asarray(each)) for each in rooms))


class Column(NamedTuple):
    """The elements behind one antenna, half a wavelength above each other and steered to a tilt."""

    num_elements: float
    tilt_sine: float

    @classmethod
    def of(cls, given: Parameters) -> "Column | None":
        """The scenario's column; None for a single element."""
        column = cls(float(given.column_elements), math.sin(math.radians(given.tilt_deg)))
        return column if given.column_elements > 1 else None

    def gain(self, dip_sine: Array) -> Array:
        """|Σ exp(j n φ)|² / N, with φ = π (sin dip − sin tilt), toward a UE at a dip below the horizon."""
        half_phase = jnp.pi / 2 * (dip_sine - self.tilt_sine)
        half_phase = jnp.where(jnp.abs(half_phase) < _LEAST_PHASE, _LEAST_PHASE, half_phase)
        ratio = squared_sine(self.num_elements * half_phase) / squared_sine(half_phase)
        return jnp.maximum(ratio / self.num_elements, _DEEPEST_NULL)


def element_gains(azimuth_deg: Array, dip_deg: Array) -> Array:
    """The gain of 3GPP's element in each sector, [sites, sectors, UEs], toward directions [sites, UEs]."""
    off_axis_deg = jnp.abs(azimuth_deg[:, None] - np.array(BORESIGHTS_DEG)[:, None])
    off_axis_deg = jnp.minimum(off_axis_deg, jnp.abs(360 - off_axis_deg))
    fall_db = 12 * (off_axis_deg**2 + dip_deg[:, None] ** 2) / _BEAM_WIDTH_DEG**2
    return jnp.exp((_ELEMENT_DBI - jnp.minimum(fall_db, _FRONT_TO_BACK_DB)) * NEPER_PER_DB)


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
        nlos_height_db=0.6,
        los_from_height=1.25,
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
        nlos_height_db=0.3,
        los_from_height=0.0,
    ),
}

"""The scenario: cell, channel and traffic, with the ACBPC paper's values as defaults."""

import dataclasses
import math
from typing import Any

from jaxra.errors import InputError
from jaxra.model.population import MAX_GAIN_DB, Population
from jaxra.parameters import check_fields, check_names, check_number, explain_keywords, parameter, specs

MAX_ATTEMPTS = 10_000
MAX_PROFILE_BLOCKS = 50_000
_MAX_UES = 10**12
_BY_CHANNEL: Any = None
_SCATTERED = {"path_loss_exponent": 3.8, "shadowing_db": 8.0, "edge_snr_db": 0.0}
_LINE_OF_SIGHT = {"path_loss_exponent": 2.6, "shadowing_db": 4.0, "edge_snr_db": 33.0}


@dataclasses.dataclass(frozen=True, kw_only=True)
class Scenario:
    """Everything about a run except the protocol. docs/model.md gives the equations.

    Powers are relative to the noise, and a UE's full power is 1.
    """

    num_ues: int = parameter(
        15_000, "Inactive UEs K0; in a burst, the UEs that arrive.", low=1, high=_MAX_UES
    )
    activation_probability: float = parameter(0.001, "Chance Pa that a UE arrives in a block.", low=0, high=1)
    num_pilots: int = parameter(10, "RA pilots τp.", low=1, high=65_536)
    num_antennas: int = parameter(100, "BS antennas M.", low=1, high=65_536)

    cell_radius_m: float = parameter(250.0, "Hexagon radius to a corner, in m.", low=1e-3)
    min_distance_m: float = parameter(25.0, "Distance of the nearest UE, in m.", low=1e-6)
    path_loss_exponent: float = parameter(_BY_CHANNEL, "Exponent κ (default 3.8; los 2.6).", low=0, high=10)
    shadowing_db: float = parameter(_BY_CHANNEL, "Shadowing, in dB (default 8; los 4).", low=0, high=30)
    edge_snr_db: float = parameter(
        _BY_CHANNEL, "Median full-power SNR at a corner, in dB (default 0; los 33).", low=-100, high=100
    )
    population: Population | None = parameter(None, "CSV file of UEs to use in place of the hexagon.")
    interference: bool = parameter(True, "Whether the six neighbour cells are active.")
    uplink_interference_db: float | None = parameter(
        None,
        "Constant ω at full power, in dB over noise, in place of the neighbours' UEs.",
        low=-100,
        high=100,
    )
    gain_error_std: float = parameter(
        0.0, "Relative error σβ of a UE's estimate of its gain.", low=0, high=10
    )

    channel: str = parameter("rayleigh", "Small-scale fading.", choices=("rayleigh", "correlated", "los"))
    correlation: float = parameter(0.7, "Correlation r of adjacent antennas, if correlated.", low=0, high=1)
    power_backoff_db: float = parameter(0.0, "Largest random power back-off, in dB.", low=0, high=100)
    estimator: str = parameter("gamma", "The UEs' estimator of α.", choices=("gamma", "simple", "ml"))
    min_sinr_db: float | None = parameter(None, "SINR that step 3 needs, in dB.", low=-100, high=100)

    max_attempts: int = parameter(10, "Attempts before a UE gives up.", low=1, high=MAX_ATTEMPTS)
    retry_probability: float = parameter(0.5, "Chance that a waiting UE tries in a block.", low=1e-4, high=1)
    backoff_window: int | None = parameter(
        None, "Wait a uniform 1 to this many blocks, in place of retry_probability.", low=1, high=100_000
    )
    burst_blocks: int | None = parameter(
        None, "All UEs arrive once, Beta(3, 4) over this many blocks.", low=1, high=MAX_PROFILE_BLOCKS
    )
    num_ues_per_block: tuple[int, ...] | None = parameter(
        None, "K0 in each block, in place of num_ues. 5000x300,20000x300 holds each for 300 blocks."
    )
    num_rings: int = parameter(9, "Distance rings of equal width in the results.", low=1, high=100)

    # The very objects that stand for the channel's defaults. `dataclasses.replace` hands them back, and
    # they are then told from a user's equal numbers by identity.
    _channel_defaults: Any = dataclasses.field(
        default=None, repr=False, compare=False, metadata={"internal": True}
    )

    def __post_init__(self) -> None:
        # A population's gains do not follow the channel, so its neighbours' gains must not either.
        defaults = _LINE_OF_SIGHT if self.channel == "los" and self.population is None else _SCATTERED
        before = self._channel_defaults or {}
        left = [name for name in defaults if any(getattr(self, name) is x for x in (None, before.get(name)))]
        self.__dict__["_channel_defaults"] = {name: float(repr(defaults[name])) for name in left}
        self.__dict__.update(self._channel_defaults)
        check_fields(self)
        if self.num_ues_per_block is not None:
            object.__setattr__(self, "num_ues_per_block", _check_profile(self.num_ues_per_block))
            if self.burst_blocks is not None:
                raise InputError("give burst_blocks or num_ues_per_block, not both")
        if self.population is not None and not isinstance(self.population, Population):
            object.__setattr__(self, "population", Population.from_csv(self.population))
        self._check_geometry()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state | state["_channel_defaults"])  # pickle does not keep a float's identity

    @property
    def left_to_channel(self) -> tuple[str, ...]:
        """The parameters that were not given, and so follow the channel."""
        return tuple(self._channel_defaults)

    def _check_geometry(self) -> None:
        side = self.cell_radius_m * math.sqrt(3) / 2
        if self.min_distance_m >= side:
            raise InputError(
                f"min_distance_m must be below {side:.4g}, the distance to the side of a cell with "
                f"cell_radius_m={self.cell_radius_m:g}, got {self.min_distance_m:g}"
            )
        path_gain_db = 10 * self.path_loss_exponent * math.log10(self.cell_radius_m / self.min_distance_m)
        if self.edge_snr_db + path_gain_db + 5 * self.shadowing_db > MAX_GAIN_DB:
            raise InputError(
                f"edge_snr_db, path_loss_exponent, min_distance_m and shadowing_db give gains above the "
                f"limit of {MAX_GAIN_DB} dB"
            )

    @property
    def is_steady(self) -> bool:
        """Whether the load is the same in every block."""
        return self.burst_blocks is None and self.num_ues_per_block is None

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some parameters changed. Those left to the channel's defaults follow the channel."""
        check_names(changes, specs(self), "Scenario")
        kept = {name: value for name, value in self._channel_defaults.items() if name not in changes}
        return dataclasses.replace(self, **changes, _channel_defaults=kept)

    def given(self) -> set[str]:
        """The parameters that differ from their defaults."""
        plain = Scenario(channel=self.channel) if self.population is None else Scenario()
        names = {name for name in specs(self) if getattr(self, name) != getattr(plain, name)}
        return names if self.channel == "rayleigh" else names | {"channel"}

    def reset(self, name: str) -> "Scenario":
        """A copy with one parameter back at its default."""
        return self.replace(**{name: self.__dataclass_fields__[name].default})

    def to_dict(self) -> dict[str, Any]:
        """The parameters as JSON values. A population appears as its size and digest."""
        values = {name: getattr(self, name) for name in specs(self)}
        if self.population is not None:
            values["population"] = self.population.fingerprint
        if self.num_ues_per_block is not None:
            values["num_ues_per_block"] = list(self.num_ues_per_block)
        return values


explain_keywords(Scenario, "Scenario")


def _check_profile(profile: Any) -> tuple[int, ...]:
    name, loads = "num_ues_per_block", list[int]()
    if not hasattr(profile, "__iter__"):
        raise InputError(f"{name} must be a list with K0 for each block, got {profile!r}")
    for item in profile.split(",") if isinstance(profile, str) else profile:
        load, times, blocks = item.partition("x") if isinstance(item, str) else (item, "", "")
        count = check_number(f"a repeat in {name}", blocks, 1, MAX_PROFILE_BLOCKS, whole=True) if times else 1
        loads += [check_number(name, load, 0, _MAX_UES, whole=True)] * count
        if len(loads) > MAX_PROFILE_BLOCKS:
            raise InputError(f"{name} may cover at most {MAX_PROFILE_BLOCKS} blocks")
    if not loads:
        raise InputError(f"{name} is empty")
    return tuple(loads)

"""What `simulate` returns."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxra.docstrings import explained
from jaxra.io.display import Tabular, TextTable
from jaxra.io.writing import JsonObject
from jaxra.model.scenario import Scenario
from jaxra.parameters import unclaimed
from jaxra.results import provenance, summary
from jaxra.results.estimates import Estimate
from jaxra.rules.protocol import Protocol

ENERGY_UNIT = "ρmax × symbols"
METRICS = {
    "loss_probability": ("Share of packets lost", ""),
    "failure_probability": ("Failure probability", ""),
    "outage_share": ("Share of UEs in outage", ""),
    "mean_attempts": ("Mean attempts", ""),
    "mean_delay_blocks": ("Mean delay of admitted UEs", "blocks"),
    "mean_attempts_admitted": ("Mean attempts of admitted UEs", ""),
    "mean_delay_ms": ("Mean delay of admitted UEs", "ms"),
    "delay_p10_ms": ("Delay, 10th percentile", "ms"),
    "delay_p50_ms": ("Delay, median", "ms"),
    "delay_p90_ms": ("Delay, 90th percentile", "ms"),
    "delay_p99_ms": ("Delay, 99th percentile", "ms"),
    "delay_p999_ms": ("Delay, 99.9th percentile", "ms"),
    "clearing_blocks": ("Time to clear the burst", "blocks"),
    "clearing_time_ms": ("Time to clear the burst", "ms"),
    "collision_probability": ("Collision probability per pilot", ""),
    "collision_probability_per_attempt": ("Collision probability per attempt", ""),
    "admissions_per_block": ("Admissions", "UEs per block"),
    "contenders_per_pilot": ("Contenders per pilot", ""),
    "win_probability": ("Chance of winning a collision", ""),
    "mean_power": ("Power per attempt", "ρmax"),
    "neighbour_level": ("Power of the neighbours' UEs", "ρmax"),
    "energy": ("Energy per UE", ENERGY_UNIT),
    "energy_with_step3": ("Energy per UE, with step 3", ENERGY_UNIT),
    "energy_with_data": ("Energy per UE, with its data", ENERGY_UNIT),
    "mean_interference": ("Mean interference ω", "noise power"),
    "downlink_bits_per_block": ("Extra downlink", "bits per block"),
    "downlink_power_mw": ("Downlink power", "mW"),
    "worst_ring_loss": ("Loss in the worst ring", ""),
    "worst_decile_loss": ("Loss in the worst decile of β", ""),
    "other_loss": ("Loss under the other protocol", ""),
    "worst_ring_failure": ("Failure in the worst ring", ""),
    "worst_decile_failure": ("Failure in the worst decile of β", ""),
    "other_failure": ("Failure under the other protocol", ""),
    "jain_index": ("Jain's index", ""),
    "mean_age_blocks": ("Mean age", "blocks"),
    "peak_age_blocks": ("Peak age", "blocks"),
    "too_old_probability": ("Chance of an age above the limit", ""),
    "drop_probability": ("Share of packets dropped", ""),
    "starved_share": ("Share of devices that starve", ""),
    "device_jain_index": ("Jain's index over the devices", ""),
    "packet_energy_j": ("Energy per packet, median device", "J"),
    "worst_decile_packet_energy_j": ("Energy per packet, worst decile", "J"),
    "battery_life_days": ("Battery life, median device", "days"),
    "worst_decile_battery_life_days": ("Battery life, worst decile", "days"),
}
"""The scalar metrics of a Result, with their labels and units."""
SHORT_NAMES = {
    "failure": "failure_probability",
    "attempts": "mean_attempts",
    "worst_ring": "worst_ring_failure",
    "worst_decile": "worst_decile_failure",
    "energy": "energy",
    "delay": "mean_delay_ms",
    "age": "mean_age_blocks",
    "loss": "loss_probability",
}
LOSSES = {
    "failure_probability": "loss_probability",
    "worst_ring_failure": "worst_ring_loss",
    "worst_decile_failure": "worst_decile_loss",
    "other_failure": "other_loss",
}
"""For each metric of failure, its twin among devices, which also counts the packets that queues drop."""
DELAY_PERCENTILES = {
    "delay_p10_ms": 0.1,
    "delay_p50_ms": 0.5,
    "delay_p90_ms": 0.9,
    "delay_p99_ms": 0.99,
    "delay_p999_ms": 0.999,
}
"""The share of the admitted UEs that each stands for."""
BETTER_WHEN_HIGH = (
    "admissions_per_block", "win_probability", "jain_index", "device_jain_index", "battery_life_days",
    "worst_decile_battery_life_days",
)  # fmt: skip
_UNSET: Any = None
"""The default of fields that came after the first release, and so are optional in a constructor."""


def counting_drops(metric: str, scenario: Scenario) -> str:
    """The metric to judge by. Among devices a failure becomes its loss, or dropping packets would win."""
    return LOSSES.get(metric, metric) if scenario.persistent else metric


def is_failure_or_loss(metric: str) -> bool:
    return metric in LOSSES or metric in LOSSES.values()


def metric_labels(*, in_burst: bool) -> dict[str, tuple[str, str]]:
    """METRICS, with a burst's `collision_probability` called what it is."""
    quotient = ("Collided pilots (may exceed 1)", "per pilot of the burst")
    return METRICS | ({"collision_probability": quotient} if in_burst else {})


@dataclasses.dataclass(frozen=True, repr=False)
class PerUE:
    """Means over the UEs that finished, by admission or by giving up, in the measured blocks."""

    failure_probability: Estimate
    """The share of UEs that gave up. Among devices, `loss_probability` also counts dropped packets."""
    mean_attempts: Estimate
    """Over all UEs. One that gave up counts with all its attempts."""
    mean_delay_blocks: Estimate
    """Blocks from arrival to admission, for admitted UEs; 0 for success at the first attempt."""
    win_probability: Estimate
    """The share of the attempts made in a collision that ended in admission."""
    mean_power: Estimate
    """The transmit power of an attempt, as a share of full power."""
    energy: Estimate
    """Σ ρ τp over a UE's step-1 pilots. Times 0.1 W, it is the ACBPC paper's energy × bandwidth."""
    energy_with_step3: Estimate
    """The same over its pilots in steps 1 and 3."""
    mean_attempts_admitted: Estimate = dataclasses.field(default=_UNSET, kw_only=True)
    """The mean attempts of the UEs that were admitted."""
    mean_delay_ms: Estimate = dataclasses.field(default=_UNSET, kw_only=True)
    """The time from the block in which an admitted UE arrived to the end of its handshake."""
    energy_with_data: Estimate | None = dataclasses.field(default=_UNSET, kw_only=True)
    """With a packet, Σ ρ over all the symbols that a UE sent: its pilots and its data. Else None."""
    mean_age_blocks: Estimate | None = dataclasses.field(default=_UNSET, kw_only=True)
    """With `persistent`, the age of a device's freshest delivered packet, over all devices and blocks."""
    peak_age_blocks: Estimate | None = dataclasses.field(default=_UNSET, kw_only=True)
    """The mean of the last age before a delivery."""
    too_old_probability: Estimate | None = dataclasses.field(default=_UNSET, kw_only=True)
    """The share of devices and blocks with an age above `age_limit_blocks`."""
    drop_probability: Estimate | None = dataclasses.field(default=_UNSET, kw_only=True)
    """The share of all packets that a full queue dropped."""
    loss_probability: Estimate | None = dataclasses.field(default=_UNSET, kw_only=True)
    """With `persistent`, the share of all packets that were not delivered: given up, or dropped."""


def shown_failure(metrics: PerUE) -> tuple[str, str]:
    """The metric that counts all that was not delivered, and its heading."""
    is_loss = metrics.loss_probability is not None
    return ("loss_probability", "Lost") if is_loss else ("failure_probability", "Failure")


def shown_energy(metrics: PerUE) -> tuple[str, str]:
    """The energy for a table's one column, and its heading. With a packet, the data counts."""
    return (
        ("energy", "Energy") if metrics.energy_with_data is None else ("energy_with_data", "Energy with data")
    )


@dataclasses.dataclass(frozen=True, repr=False)
class _Binned(PerUE, Tabular):
    share: Estimate
    """Of all finished UEs, [bins]."""

    def numbers(self) -> TextTable:
        columns: dict[str, Any] = {
            name: each for name, each in vars(self).items() if isinstance(each, Estimate)
        }
        for name, edges in vars(self).items():
            if name.startswith("edges"):
                columns = {
                    name.replace("edges", "from"): edges[:-1],
                    name.replace("edges", "to"): edges[1:],
                } | columns
        return TextTable(
            list(columns), [[each[i] for each in columns.values()] for i in range(len(self.share.value))]
        )

    def _table(self, title: str, labels: list[str]) -> TextTable:
        energy, energy_heading = shown_energy(self)
        names = ["share", "failure_probability", "mean_attempts", "win_probability", "mean_power", energy]
        header = ["Share", "Failure", "Attempts", "Collisions won", "Power", energy_heading]
        if self.mean_age_blocks is not None:
            failure, failure_heading = shown_failure(self)
            names = [failure, "drop_probability", "mean_age_blocks", "too_old_probability"]
            header = [failure_heading, "Dropped", "Mean age", "Too old"]
        rows = [
            [label, *(getattr(self, name)[index] for name in names)] for index, label in enumerate(labels)
        ]
        return TextTable([title, *header], rows)

    def _delays_table(self, title: str, labels: Sequence[object]) -> TextTable:
        energy, energy_heading = shown_energy(self)
        failure, failure_heading = shown_failure(self)
        names = ("share", failure, "mean_attempts_admitted", "mean_delay_ms", energy)
        rows = [[label, *(getattr(self, n)[index] for n in names)] for index, label in enumerate(labels)]
        return TextTable(
            [title, "Share", failure_heading, "Attempts if admitted", "Delay (ms)", energy_heading], rows
        )


@explained
@dataclasses.dataclass(frozen=True, repr=False)
class ByDistance(_Binned):
    """The per-UE metrics in each ring, [rings]."""

    edges_m: np.ndarray
    """The distances between which the rings lie, [rings + 1]."""

    @property
    def centres_m(self) -> np.ndarray:
        return (self.edges_m[:-1] + self.edges_m[1:]) / 2

    def table(self) -> TextTable:
        return self._table("Distance (m)", _ranges(self.edges_m))


@explained
@dataclasses.dataclass(frozen=True, repr=False)
class ByGain(_Binned):
    """The per-UE metrics in each decile of β, weakest first, [10]."""

    edges_db: np.ndarray
    """The gains between which the deciles lie, [11]."""

    def table(self) -> TextTable:
        return self._table("Gain (dB)", _ranges(self.edges_db))


@explained
@dataclasses.dataclass(frozen=True, repr=False)
class ByClass(_Binned):
    """The per-UE metrics in each class, [classes]."""

    def table(self) -> TextTable:
        return self._delays_table("Class", list(range(len(self.share.value))))


@dataclasses.dataclass(frozen=True, repr=False)
class ByCell(_Binned):
    """The per-UE metrics of the UEs that each BS serves, [BSs]."""

    def table(self) -> TextTable:
        return self._table("Cell", [str(number) for number in range(len(self.share.value))])


@dataclasses.dataclass(frozen=True, repr=False)
class BySide(_Binned):
    """The per-UE metrics of the UEs that follow a mix's first protocol, and then its other, [2]."""

    def table(self) -> TextTable:
        return self._delays_table("Side", ["first", "other"])


@dataclasses.dataclass(frozen=True, repr=False)
class ByOrigin(_Binned):
    """The per-UE metrics of a burst or a trace, and then of the background beneath it, [2]."""

    def table(self) -> TextTable:
        return self._delays_table("Origin", ["burst", "background"])


@dataclasses.dataclass(frozen=True, repr=False)
class DelayDistribution(Tabular):
    """The delay of admitted UEs. Only the delays that occurred are listed."""

    delay_ms: np.ndarray
    """Exact up to 256 steps, and beyond them the ends of bins under 1% wide.

    A step is a block or, if a handshake takes time, 1 ms or the fraction of it that the given times need.
    """
    cdf: Estimate
    """The share of admitted UEs with at most that delay."""
    percentiles_ms: Estimate
    """The 1st to the 99th, with Woodruff's intervals, [99]."""

    def table(self) -> TextTable:
        rows = [[delay, self.cdf[index]] for index, delay in enumerate(self.delay_ms)]
        return TextTable(["delay_ms", "cdf"], rows)


@dataclasses.dataclass(frozen=True, repr=False)
class FailureMap(Tabular):
    """Failure in each tile of the area, [y, x]."""

    x_edges_m: np.ndarray
    y_edges_m: np.ndarray
    failure_probability: Estimate

    def table(self) -> TextTable:
        x, y = ((edges[:-1] + edges[1:]) / 2 for edges in (self.x_edges_m, self.y_edges_m))
        rows = [[x[i], y[j], self.failure_probability[j, i]] for j, i in np.ndindex(y.size, x.size)]
        return TextTable(["x_m", "y_m", "failure_probability"], rows)


def _ranges(edges: np.ndarray) -> list[str]:
    return [f"{low:.4g} to {high:.4g}" for low, high in itertools.pairwise(edges)]


@explained
@dataclasses.dataclass(frozen=True, repr=False)
class ByContenders(Tabular):
    """What became of the pilots that n UEs chose, for each n in `contenders`."""

    contenders: np.ndarray
    """The numbers n of UEs on one pilot."""
    num_samples: np.ndarray
    """How many such pilots were seen, for each n."""
    resolved: Estimate
    """The chance that exactly one UE repeated the pilot."""
    nobody_repeated: Estimate
    """The chance that none did."""
    several_repeated: Estimate
    """The chance that two or more did."""

    def table(self) -> TextTable:
        numbers = self.numbers()
        return TextTable([str(name).replace("_", " ").capitalize() for name in numbers.header], numbers.rows)

    def numbers(self) -> TextTable:
        names = ("contenders", "resolved", "nobody_repeated", "several_repeated")
        return TextTable(
            names, [[getattr(self, name)[i] for name in names] for i in range(len(self.contenders))]
        )


@explained
@dataclasses.dataclass(frozen=True)
class Counts:
    """UEs in all trials, warm-up included: arrivals = admitted + failed + dropped + waiting at the end."""

    arrivals: int
    """Those that came."""
    admitted: int
    """Those that got through."""
    failed: int
    """Those that gave up."""
    waiting: int
    """Those that were still in the system at the end."""
    dropped: int = 0
    """By the queues of persistent devices, whose packets these then count."""


@explained
@dataclasses.dataclass(frozen=True, repr=False)
class Result(PerUE, Tabular):
    """The metrics of one protocol in one scenario. Standard errors come from independent trials."""

    admissions_per_block: Estimate
    """The mean number of UEs that one block admits."""
    contenders_per_pilot: Estimate
    """The mean number of UEs that choose one pilot in a block."""
    downlink_bits_per_block: Estimate
    """What the BS broadcasts beyond its answer in step 2."""
    worst_ring_failure: Estimate
    """The highest failure of a ring. Where rings are equal, noise lifts it by about one error."""
    jain_index: Estimate
    """(Σ s)² / (n Σ s²) over the rings' chances of admission s; over the deciles if distances are unknown."""
    attempts_histogram: Estimate
    """The share of UEs that made 1, 2, … attempts, [max_attempts]. A deadline can leave some with none."""
    by_distance: ByDistance | None
    """The per-UE metrics and the `share` of UEs in each ring between `edges_m`; None without distances."""
    by_gain: ByGain
    """The same in each decile of β between `edges_db`, weakest first."""
    by_contenders: ByContenders
    """Pilots that one, no or several UEs repeated, by how many chose them, as in `Collisions`."""
    reports: dict[str, Estimate]
    """Means of what the BS or the receiver reports, such as `num_ues_estimate`."""
    series: dict[str, Estimate]
    """If the load varies: `arrivals`, `admissions`, `failures`, `backlog` and the reports, [blocks]."""
    counts: Counts
    """The `arrivals` in all trials, and how many of them were `admitted`, `failed` or are still `waiting`."""

    protocol: Protocol
    """The protocol that was run."""
    scenario: Scenario
    """The scenario that it was run in."""
    seed: int
    """The seed of all random numbers."""
    engine: str
    """`reduced` or `antenna`."""
    num_trials: int
    """Independent repetitions, each of one cell or of one network of cells."""
    num_blocks: int
    """Measured blocks in each trial."""
    warmup_blocks: int
    """Blocks before those, which are not measured."""
    blocks_simulated: int
    """Blocks in all cells, warm-up included."""
    compile_seconds: float = dataclasses.field(compare=False)
    """Time spent waiting for the compiler."""
    run_seconds: float = dataclasses.field(compare=False)
    """The rest of the time."""

    start: str = dataclasses.field(default="empty", kw_only=True)
    """`empty` or `overload`, the state from which the trials began."""
    delay_p10_ms: Estimate = dataclasses.field(default=_UNSET, kw_only=True)
    """The delay within which 10% of the admitted UEs were connected."""
    delay_p50_ms: Estimate = dataclasses.field(default=_UNSET, kw_only=True)
    """The median of that delay."""
    delay_p90_ms: Estimate = dataclasses.field(default=_UNSET, kw_only=True)
    """Its 90th percentile."""
    delay_p99_ms: Estimate = dataclasses.field(default=_UNSET, kw_only=True)
    """Its 99th percentile."""
    delay_p999_ms: Estimate = dataclasses.field(default=_UNSET, kw_only=True)
    """Its 99.9th percentile."""
    delay_distribution: DelayDistribution = dataclasses.field(default=_UNSET, kw_only=True)
    """Its `cdf` at each of `delay_ms`, and its `percentiles_ms` from the 1st to the 99th."""
    collision_probability: Estimate = dataclasses.field(default=_UNSET, kw_only=True)
    """Pilots that several UEs chose, over all pilots.

    In a burst it is the quotient of 3GPP TR 37.868: all collided pilots over the pilots of the `burst_blocks`
    alone. That exceeds 1 if the collisions go on for long after the arrivals.
    """
    collision_probability_per_attempt: Estimate = dataclasses.field(default=_UNSET, kw_only=True)
    """The share of attempts that met another UE on their pilot."""
    worst_decile_failure: Estimate = dataclasses.field(default=_UNSET, kw_only=True)
    """The highest failure of a decile of β."""
    clearing_blocks: Estimate | None = dataclasses.field(default=_UNSET, kw_only=True)
    """From the start of a burst to the end of the block in which its last UE finished; else None."""
    clearing_time_ms: Estimate | None = dataclasses.field(default=_UNSET, kw_only=True)
    """The same as a time."""
    by_class: ByClass | None = dataclasses.field(default=_UNSET, kw_only=True)
    """The per-UE metrics in each class of `class_shares`; None without classes."""
    by_origin: ByOrigin | None = dataclasses.field(default=_UNSET, kw_only=True)
    """With `background_ues`, the per-UE metrics of the burst and then of the background; else None."""
    by_cell: ByCell | None = dataclasses.field(default=_UNSET, kw_only=True)
    """With `neighbours=cells`, the per-UE metrics and the `share` of UEs in each cell; else None."""
    by_side: BySide | None = dataclasses.field(default=_UNSET, kw_only=True)
    """Under a `mix`, the same for the UEs of its first protocol and of its other; else None."""
    other_failure: Estimate | None = dataclasses.field(default=_UNSET, kw_only=True)
    """The failure of that other side alone, as an objective for a cheat; else None."""
    downlink_power_mw: Estimate | None = dataclasses.field(default=_UNSET, kw_only=True)
    """In a square with APs, the power that answers the used pilots of a block; else None."""
    failure_map: FailureMap | None = dataclasses.field(default=_UNSET, kw_only=True)
    """Among APs or a table's BSs, the `failure_probability` in the tiles of `x_edges_m` and `y_edges_m`."""
    neighbour_level: Estimate | None = dataclasses.field(default=_UNSET, kw_only=True)
    """The power of the neighbours' UEs, as a share of full power; None unless they are the paper's."""
    mean_interference: Estimate = dataclasses.field(default=_UNSET, kw_only=True)
    """The mean of the other cells' interference ω in step 1, over the noise."""
    starved_share: Estimate | None = dataclasses.field(default=_UNSET, kw_only=True)
    """With `persistent`, the share of devices that made packets in the measured blocks and delivered none."""
    worst_ring_loss: Estimate | None = dataclasses.field(default=_UNSET, kw_only=True)
    """With `persistent`, the highest `loss_probability` of a ring."""
    worst_decile_loss: Estimate | None = dataclasses.field(default=_UNSET, kw_only=True)
    """The same over the deciles of β."""
    other_loss: Estimate | None = dataclasses.field(default=_UNSET, kw_only=True)
    """With `persistent` under a `mix`, the `loss_probability` of its other side."""
    device_jain_index: Estimate | None = dataclasses.field(default=_UNSET, kw_only=True)
    """(Σ d)² / (n Σ d²) over the deliveries d of a trial's n devices."""
    packet_energy_j: Estimate | None = dataclasses.field(default=_UNSET, kw_only=True)
    """All that the median device spends, over the packets that it delivers. NaN if half deliver none."""
    worst_decile_packet_energy_j: Estimate | None = dataclasses.field(default=_UNSET, kw_only=True)
    """The same for the device that only a tenth of the others exceed."""
    battery_life_days: Estimate | None = dataclasses.field(default=_UNSET, kw_only=True)
    """How long `battery_wh` lasts the median device."""
    worst_decile_battery_life_days: Estimate | None = dataclasses.field(default=_UNSET, kw_only=True)
    """The life that only a tenth of the devices fall short of."""
    outage_share: Estimate | None = dataclasses.field(default=_UNSET, kw_only=True)
    """The exact share of a population's arrivals that have no path, and so fail; None if there are none."""
    series_step: int = dataclasses.field(default=1, kw_only=True)
    """Blocks in one point of `series`, which holds their mean. It exceeds 1 in runs past 100000 blocks."""
    deviations: dict[str, list[float]] = dataclasses.field(default_factory=dict, kw_only=True, compare=False)
    """For `difference`: what each group of trials adds to a metric's error."""
    run_settings: dict[str, Any] = dataclasses.field(default_factory=dict, kw_only=True, compare=False)
    """For `repeat`: the arguments of `simulate` that give this result."""

    def table(self) -> TextTable:
        return summary.metrics_table(self)

    def numbers(self) -> TextTable:
        found = {name: getattr(self, name) for name in METRICS}
        found |= {unclaimed(name, ["protocol", *METRICS]): value for name, value in self.reports.items()}
        known = {name: value for name, value in found.items() if value is not None}
        return TextTable(["protocol", *known], [[self.protocol.name, *known.values()]])

    def to_dict(self) -> JsonObject:
        """Everything, as strict JSON values."""
        measured = {name: value for name, value in vars(self).items() if name not in ("protocol", "scenario")}
        return provenance.to_json(provenance.origin(self.protocol, self.scenario) | measured)

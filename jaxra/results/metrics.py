"""How a metric is declared, the metrics of a UE, and their breakdowns by ring, decile and the like."""

import dataclasses
import enum
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxra.docstrings import explained
from jaxra.io.display import Tabular, TextTable
from jaxra.model.scenario import Setting
from jaxra.results.estimates import Estimate

POWER_UNIT = "share of full power"
_ENERGY_UNIT = "full-power symbols"


class Section(enum.Enum):
    """The parts of a printed result, in their order."""

    ACCESS = "Access"
    AGE = "Age of information"
    FAIRNESS = "Fairness"
    DELAY = "Delay of admitted UEs"
    POWER = "Power and energy"
    BATTERIES = "Batteries"
    COLLISIONS = "Collisions"
    SCORES = "Scores"

    def metric(self, label: str, unit: str = "", **traits: Any) -> Any:
        """Declare a field as a scalar metric of this section. It is None in a run that cannot have it."""
        metadata = {"metric": Metric(self, label, unit, **traits)}
        return dataclasses.field(default=None, kw_only=True, metadata=metadata)


class Need(NamedTuple):
    """Something without which a run does not have a metric."""

    words: str
    """The end of the sentence "… needs"."""
    is_met: Callable[[Setting], bool]


DEVICES = Need("persistent devices: set persistent", lambda setting: setting.scenario.persistent)
BURST = Need("a burst: set burst_blocks", lambda setting: setting.scenario.burst_blocks is not None)
PACKET = Need(
    "a packet: set packet_bits and data_symbols", lambda setting: setting.scenario.data_symbols is not None
)
APS = Need("a network of APs", lambda setting: setting.scenario.network.ap_count > 0)
OUTAGE = Need("a population with UEs in outage", lambda setting: setting.scenario.network.has_outage)
DISTANCES = Need(
    "a population with distances", lambda setting: setting.scenario.network.ring_edges_m() is not None
)
MIX = Need("a mix of two protocols", lambda setting: setting.protocol._has_sides)


class Metric(NamedTuple):
    """What tables, plots, objectives and limits know about one scalar metric."""

    section: Section
    label: str
    unit: str = ""
    heading: str = ""
    """A shorter form of the label and the unit, for a table's column."""
    short_name: str = ""
    """What an objective or a column may call it."""
    better_when_high: bool = False
    needs: Sequence[Need] = ()
    follows: str = ""
    """The metric after which it is listed, if that is not the one declared before it."""
    loss: str = ""
    """Of a failure, its twin among devices, which also counts the packets that queues drop."""
    worst_of: tuple[str, str] | None = None
    """The breakdown, and the metric in it, of which this is the highest value."""
    quantile: float | None = None
    """Of a percentile of the delay, the share of the admitted UEs that it stands for."""

    @property
    def with_unit(self) -> str:
        return f"{self.label} ({self.unit})" if self.unit else self.label

    @property
    def column(self) -> str:
        return self.heading or self.with_unit


def declared_in(owner: Any) -> dict[str, Metric]:
    """The metrics among a dataclass's fields, section by section."""
    found = {each.name: each.metadata["metric"] for each in dataclasses.fields(owner) if each.metadata}
    declared = list(found)
    in_order = sorted(found, key=lambda name: declared.index(found[name].follows or name))
    return {name: found[name] for part in Section for name in in_order if found[name].section is part}


@dataclasses.dataclass(frozen=True, repr=False)
class PerUE:
    """Means over the UEs that finished, by admission or by giving up, in the measured blocks."""

    loss_probability: Estimate | None = Section.ACCESS.metric(
        "Share of packets lost", heading="Lost", short_name="loss", needs=[DEVICES]
    )
    """With `persistent`, the share of all packets that were not delivered: given up, or dropped."""
    drop_probability: Estimate | None = Section.ACCESS.metric(
        "Share of packets dropped", heading="Dropped", needs=[DEVICES]
    )
    """The share of all packets that a full queue dropped."""
    failure_probability: Estimate = Section.ACCESS.metric(
        "Failure probability", heading="Failure", short_name="failure", loss="loss_probability"
    )
    """The share of UEs that gave up. Among devices, `loss_probability` also counts dropped packets."""
    mean_attempts: Estimate = Section.ACCESS.metric("Mean attempts", short_name="attempts")
    """The mean attempts of all UEs. One that gave up counts with all its attempts."""
    mean_attempts_admitted: Estimate = Section.ACCESS.metric(
        "Mean attempts of admitted UEs", heading="Attempts if admitted"
    )
    """The mean attempts of the UEs that were admitted."""
    mean_age_blocks: Estimate | None = Section.AGE.metric(
        "Mean age", "blocks", short_name="age", needs=[DEVICES]
    )
    """With `persistent`, the age of a device's freshest delivered packet, over all devices and blocks."""
    peak_age_blocks: Estimate | None = Section.AGE.metric("Peak age", "blocks", needs=[DEVICES])
    """The mean of the last age before a delivery."""
    too_old_probability: Estimate | None = Section.AGE.metric(
        "Chance of an age above the limit", heading="Too old", needs=[DEVICES]
    )
    """The share of devices and blocks with an age above `age_limit_blocks`."""
    mean_delay_ms: Estimate = Section.DELAY.metric(
        "Mean delay", "ms", heading="Delay (ms)", short_name="delay"
    )
    """The time from the block in which an admitted UE arrived to the end of its handshake."""
    mean_delay_blocks: Estimate = Section.DELAY.metric("Mean delay", "blocks")
    """Blocks from arrival to admission, for admitted UEs; 0 for success at the first attempt."""
    energy: Estimate = Section.POWER.metric(
        "Energy per UE", _ENERGY_UNIT, heading="Energy", short_name="energy"
    )
    """Σ ρ τp over a UE's step-1 pilots. Times 0.1 W, it is the ACBPC paper's energy × bandwidth."""
    energy_with_step3: Estimate = Section.POWER.metric("Energy per UE, with step 3", _ENERGY_UNIT)
    """The same over its pilots in steps 1 and 3."""
    energy_with_data: Estimate | None = Section.POWER.metric(
        "Energy per UE, with its data", _ENERGY_UNIT, heading="Energy with data", needs=[PACKET]
    )
    """With a packet, Σ ρ over all the symbols that a UE sent: its pilots and its data. Else None."""
    mean_power: Estimate = Section.POWER.metric("Power per attempt", POWER_UNIT, heading="Power")
    """The transmit power of an attempt, as a share of full power."""
    win_probability: Estimate = Section.COLLISIONS.metric(
        "Chance of winning a collision", heading="Collisions won", better_when_high=True
    )
    """The share of the attempts made in a collision that ended in admission."""
    scores: dict[str, Estimate] = dataclasses.field(default_factory=dict, kw_only=True)
    """The mean of each of your `scores` over the packets that finished."""


PER_UE = declared_in(PerUE)


class Breakdown(NamedTuple):
    """One way in which a result splits its per-UE metrics."""

    field: str
    """The field of a Result that holds it."""
    parts: tuple[str, ...] = ()
    """The names of its parts, unless those are numbered."""


BREAKDOWNS = {
    "ring": Breakdown("by_distance"),
    "decile": Breakdown("by_gain"),
    "access_class": Breakdown("by_class"),
    "origin": Breakdown("by_origin", parts=("burst", "background")),
    "cell": Breakdown("by_cell"),
    "side": Breakdown("by_side", parts=("first", "other")),
    "location": Breakdown("by_location", parts=("outdoors", "indoors")),
}
"""The breakdowns, by their axes in a study."""


def shown_failure(metrics: PerUE | Mapping[Any, object]) -> str:
    """The metric that counts all that was not delivered: the failure, or among devices the loss."""
    loss = metrics.loss_probability if isinstance(metrics, PerUE) else metrics.get("loss_probability")
    return "failure_probability" if loss is None else "loss_probability"


def shown_energy(metrics: PerUE) -> str:
    """The metric of energy for a table that has room for one. With a packet, the data counts."""
    return "energy" if metrics.energy_with_data is None else "energy_with_data"


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class _Binned(PerUE, Tabular):
    share: Estimate
    """Each bin's share of all finished UEs, [bins]."""

    def numbers(self) -> TextTable:
        columns: dict[str, Any] = {
            name: each for name, each in vars(self).items() if isinstance(each, Estimate)
        } | self.scores
        for name, edges in vars(self).items():
            if name.startswith("edges"):
                columns = {
                    name.replace("edges", "from"): edges[:-1],
                    name.replace("edges", "to"): edges[1:],
                } | columns
        return TextTable(
            list(columns), [[each[i] for each in columns.values()] for i in range(len(self.share.value))]
        )

    def _table(self, title: str, labels: Sequence[object], names: Sequence[str]) -> TextTable:
        columns = [*(getattr(self, name) for name in names), *self.scores.values()]
        rows = [[label, *(each[index] for each in columns)] for index, label in enumerate(labels)]
        return TextTable(
            [title, *("Share" if n == "share" else PER_UE[n].column for n in names), *self.scores],
            rows,
            has_like_columns=True,
        )

    def _places_table(self, title: str, labels: Sequence[object]) -> TextTable:
        failure = shown_failure(self)
        names = ["share", failure, "mean_attempts", "win_probability", "mean_power", shown_energy(self)]
        if self.mean_age_blocks is not None:
            names = [failure, "drop_probability", "mean_age_blocks", "too_old_probability"]
        return self._table(title, labels, names)

    def _delays_table(self, title: str, labels: Sequence[object]) -> TextTable:
        names = ["share", shown_failure(self), "mean_attempts_admitted", "mean_delay_ms", shown_energy(self)]
        return self._table(title, labels, names)


@explained
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class ByDistance(_Binned):
    """The per-UE metrics in each ring, [rings]."""

    edges_m: np.ndarray
    """The distances between which the rings lie, [rings + 1]."""

    @property
    def centres_m(self) -> np.ndarray:
        return (self.edges_m[:-1] + self.edges_m[1:]) / 2

    def table(self) -> TextTable:
        return self._places_table("Distance (m)", _ranges(self.edges_m))


@explained
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class ByGain(_Binned):
    """The per-UE metrics in each decile of β, weakest first, [10]."""

    edges_db: np.ndarray
    """The gains between which the deciles lie, [11]."""

    def table(self) -> TextTable:
        return self._places_table("Gain (dB)", _ranges(self.edges_db))


@explained
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class ByClass(_Binned):
    """The per-UE metrics in each class, [classes]."""

    def table(self) -> TextTable:
        return self._delays_table("Class", list(range(len(self.share.value))))


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class ByCell(_Binned):
    """The per-UE metrics of the UEs that each BS serves, [BSs]."""

    ids: np.ndarray | None = None
    """What each BS is called: its id in the population, or else its number."""

    def table(self) -> TextTable:
        table = self._places_table("Cell", self._ids)
        serving = [row for row, share in zip(table.rows, self.share.value, strict=True) if share]
        num_idle = len(table.rows) - len(serving)
        return dataclasses.replace(
            table, rows=serving, note=f"Cells that served nobody: {num_idle}." * bool(num_idle)
        )

    def numbers(self) -> TextTable:
        table = super().numbers()
        rows = [[each, *row] for each, row in zip(self._ids, table.rows, strict=True)]
        return TextTable(["cell", *table.header], rows)

    @property
    def _ids(self) -> list[object]:
        return list(range(len(self.share.value)) if self.ids is None else np.asarray(self.ids).tolist())


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class BySide(_Binned):
    """The per-UE metrics of the UEs that follow a mix's first protocol, and then its other, [2]."""

    def table(self) -> TextTable:
        return self._delays_table("Side", BREAKDOWNS["side"].parts)


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class ByLocation(_Binned):
    """The per-UE metrics of the UEs outdoors, and then of those indoors, [2]."""

    def table(self) -> TextTable:
        return self._places_table("Location", BREAKDOWNS["location"].parts)


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class ByOrigin(_Binned):
    """The per-UE metrics of a burst or a trace, and then of the background beneath it, [2]."""

    def table(self) -> TextTable:
        return self._delays_table("Origin", BREAKDOWNS["origin"].parts)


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
    """The UEs that came."""
    admitted: int
    """The UEs that got through."""
    failed: int
    """The UEs that gave up."""
    waiting: int
    """The UEs that were still in the system at the end."""
    dropped: int = 0
    """The packets that the queues of persistent devices dropped. The other counts are then of packets too."""

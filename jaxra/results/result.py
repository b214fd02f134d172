"""What `simulate` returns."""

import dataclasses
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from jaxra.docstrings import explained
from jaxra.errors import InputError
from jaxra.io.display import GroupName, Tabular, TextTable
from jaxra.io.writing import JsonObject
from jaxra.model.scenario import Scenario, Setting
from jaxra.parameters import unclaimed
from jaxra.results import provenance, summary
from jaxra.results.estimates import Estimate
from jaxra.results.metrics import (
    APS,
    BURST,
    DEVICES,
    DISTANCES,
    MIX,
    OUTAGE,
    POWER_UNIT,
    ByCell,
    ByClass,
    ByContenders,
    ByDistance,
    ByGain,
    ByLocation,
    ByOrigin,
    BySide,
    Counts,
    DelayDistribution,
    FailureMap,
    Metric,
    PerUE,
    Section,
    declared_in,
)
from jaxra.rules.protocol import Protocol

_REPORTS = {
    "barring_factor": "Barring factor",
    "num_ues_estimate": "Estimate of K0",
    "num_ues_absolute_error": "Absolute error of that estimate",
    "acbpc_share": "Share of blocks under ACBPC",
    "serving_aps": "Serving APs",
    "compensation": "Compensation",
    "false_alarm_probability": "False-alarm probability",
    "false_alarms_per_block": "False alarms per block",
    "missed_pilots_per_block": "Missed pilots per block",
    "detector_rounds": "Rounds of the detector",
    "unconverged_share": "Share of blocks not converged",
    "imprecise_share": "Share of blocks short of precision",
}
"""The labels of jaxra's own reports. A user's keep their names."""


@explained
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Result(PerUE, Tabular):
    """The metrics of one protocol in one scenario. Standard errors come from independent trials."""

    outage_share: Estimate | None = Section.ACCESS.metric(
        "Share of UEs in outage", heading="In outage", follows="failure_probability", needs=[OUTAGE]
    )
    """The exact share of a population's arrivals that have no path, and so fail; None if there are none."""
    admissions_per_block: Estimate = Section.ACCESS.metric(
        "Admissions", "UEs per block", better_when_high=True
    )
    """The mean number of UEs that one block admits."""
    clearing_time_ms: Estimate | None = Section.ACCESS.metric("Time to clear the burst", "ms", needs=[BURST])
    """From the start of a burst to the end of the block in which its last UE finished; else None."""
    clearing_blocks: Estimate | None = Section.ACCESS.metric(
        "Time to clear the burst", "blocks", needs=[BURST]
    )
    """The same in blocks."""
    worst_ring_loss: Estimate | None = Section.FAIRNESS.metric(
        "Loss in the worst ring",
        heading="Lost, worst ring",
        worst_of=("by_distance", "loss_probability"),
        needs=[DEVICES, DISTANCES],
    )
    """With `persistent`, the highest `loss_probability` of a ring."""
    worst_decile_loss: Estimate | None = Section.FAIRNESS.metric(
        "Loss in the worst decile of gain",
        heading="Lost, worst decile",
        worst_of=("by_gain", "loss_probability"),
        needs=[DEVICES],
    )
    """The same over the deciles of β."""
    first_loss: Estimate | None = Section.FAIRNESS.metric(
        "Loss under the first protocol", heading="Lost, first side", needs=[MIX, DEVICES]
    )
    """With `persistent` under a `mix`, the `loss_probability` of its first side."""
    other_loss: Estimate | None = Section.FAIRNESS.metric(
        "Loss under the other protocol", heading="Lost, other side", needs=[MIX, DEVICES]
    )
    """The same for its other side."""
    starved_share: Estimate | None = Section.FAIRNESS.metric(
        "Share of devices that starve", heading="Starved", needs=[DEVICES]
    )
    """With `persistent`, the share of devices that made packets in the measured blocks and delivered none."""
    device_jain_index: Estimate | None = Section.FAIRNESS.metric(
        "Jain's index over the devices", better_when_high=True, needs=[DEVICES]
    )
    """(Σ d)² / (n Σ d²) over the deliveries d of a trial's n devices."""
    worst_ring_failure: Estimate = Section.FAIRNESS.metric(
        "Failure in the worst ring",
        heading="Worst ring",
        short_name="worst_ring",
        loss="worst_ring_loss",
        worst_of=("by_distance", "failure_probability"),
        needs=[DISTANCES],
    )
    """The highest failure of a ring. Where rings are equal, noise lifts it by about one error."""
    worst_decile_failure: Estimate = Section.FAIRNESS.metric(
        "Failure in the worst decile of gain",
        heading="Worst decile",
        short_name="worst_decile",
        loss="worst_decile_loss",
        worst_of=("by_gain", "failure_probability"),
    )
    """The highest failure of a decile of β."""
    first_failure: Estimate | None = Section.FAIRNESS.metric(
        "Failure under the first protocol", heading="Failure, first side", loss="first_loss", needs=[MIX]
    )
    """Under a `mix`, the failure of its first side alone; else None."""
    other_failure: Estimate | None = Section.FAIRNESS.metric(
        "Failure under the other protocol", heading="Failure, other side", loss="other_loss", needs=[MIX]
    )
    """The same for its other side."""
    jain_index: Estimate = Section.FAIRNESS.metric("Jain's index", better_when_high=True)
    """(Σ s)² / (n Σ s²) over the rings' chances of admission s; over the deciles if distances are unknown."""
    delay_p10_ms: Estimate = Section.DELAY.metric("Delay, 10th percentile", "ms", quantile=0.1)
    """The delay within which 10% of the admitted UEs were connected."""
    delay_p50_ms: Estimate = Section.DELAY.metric("Delay, median", "ms", quantile=0.5)
    """The median of that delay."""
    delay_p90_ms: Estimate = Section.DELAY.metric("Delay, 90th percentile", "ms", quantile=0.9)
    """Its 90th percentile."""
    delay_p99_ms: Estimate = Section.DELAY.metric("Delay, 99th percentile", "ms", quantile=0.99)
    """Its 99th percentile."""
    delay_p999_ms: Estimate = Section.DELAY.metric("Delay, 99.9th percentile", "ms", quantile=0.999)
    """Its 99.9th percentile."""
    neighbour_level: Estimate | None = Section.POWER.metric("Power of the neighbours' UEs", POWER_UNIT)
    """The power of the neighbours' UEs, as a share of full power; None unless they are the paper's."""
    mean_interference: Estimate = Section.POWER.metric("Mean interference ω", "times the noise")
    """The mean of the other cells' interference ω in step 1, over the noise."""
    downlink_power_mw: Estimate | None = Section.POWER.metric("Downlink power", "mW", needs=[APS])
    """In a square with APs, the power that answers the used pilots of a block; else None."""
    downlink_bits_per_block: Estimate = Section.POWER.metric("Extra downlink", "bits per block")
    """What the BS broadcasts beyond its answer in step 2."""
    packet_energy_j: Estimate | None = Section.BATTERIES.metric(
        "Energy per packet, median device", "J", needs=[DEVICES]
    )
    """All that the median device spends, over the packets that it delivers. NaN if half deliver none."""
    worst_decile_packet_energy_j: Estimate | None = Section.BATTERIES.metric(
        "Energy per packet, worst decile", "J", needs=[DEVICES]
    )
    """The same for the device that only a tenth of the others exceed."""
    battery_life_days: Estimate | None = Section.BATTERIES.metric(
        "Battery life, median device", "days", better_when_high=True, needs=[DEVICES]
    )
    """How long `battery_wh` lasts the median device."""
    worst_decile_battery_life_days: Estimate | None = Section.BATTERIES.metric(
        "Battery life, worst decile", "days", better_when_high=True, needs=[DEVICES]
    )
    """The life that only a tenth of the devices fall short of."""
    contenders_per_pilot: Estimate = Section.COLLISIONS.metric("Contenders per pilot")
    """The mean number of UEs that choose one pilot in a block."""
    collision_probability: Estimate = Section.COLLISIONS.metric("Collision probability per pilot")
    """Pilots that several UEs chose, over all pilots.

    In a burst it is the quotient of 3GPP TR 37.868: all collided pilots over the pilots of the `burst_blocks`
    alone. That exceeds 1 if the collisions go on for long after the arrivals.
    """
    collision_probability_per_attempt: Estimate = Section.COLLISIONS.metric(
        "Collision probability per attempt"
    )
    """The share of attempts that met another UE on their pilot."""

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

    start: str = "empty"
    """`empty` or `overload`, the state from which the trials began."""
    delay_distribution: DelayDistribution
    """Its `cdf` at each of `delay_ms`, and its `percentiles_ms` from the 1st to the 99th."""
    by_class: ByClass | None = None
    """The per-UE metrics in each class of `class_shares`; None without classes."""
    by_origin: ByOrigin | None = None
    """With `background_ues`, the per-UE metrics of the burst and then of the background; else None."""
    by_cell: ByCell | None = None
    """With `neighbours=cells`, the per-UE metrics and the `share` of UEs in each cell; else None."""
    by_side: BySide | None = None
    """Under a `mix`, the same for the UEs of its first protocol and of its other; else None."""
    by_location: ByLocation | None = None
    """With an `indoor_share`, the same for the UEs outdoors and then indoors; else None."""
    failure_map: FailureMap | None = None
    """Among APs or a table's BSs, the `failure_probability` in the tiles of `x_edges_m` and `y_edges_m`."""
    series_step: int = 1
    """Blocks in one point of `series`, which holds their mean. It exceeds 1 in runs past 100000 blocks."""
    deviations: dict[str, list[float]] = dataclasses.field(default_factory=dict, compare=False)
    """For `difference`: what each group of trials adds to a metric's error."""
    run_settings: dict[str, Any] = dataclasses.field(default_factory=dict, compare=False)
    """For `repeat`: the arguments of `simulate` that give this result."""
    scores_per_block: dict[str, Estimate] = dataclasses.field(default_factory=dict)
    """Each score's sum in a block. For a score `rate`, tables and objectives call it `rate_per_block`."""
    score_functions: dict[str, str] = dataclasses.field(default_factory=dict, compare=False)
    """For `repeat`: where each score's function is defined."""

    @property
    def score_metrics(self) -> dict[str, Estimate]:
        """The scores' means and sums, by the names that tables, objectives and studies give them."""
        estimates = [*self.scores.values(), *self.scores_per_block.values()]
        return dict(zip(metrics_of_scores(self.scores), estimates, strict=True))

    @property
    def scalar_metrics(self) -> dict[str, Estimate]:
        """All the scalar metrics that this run has, the scores' too."""
        return {name: x for name in METRICS if (x := getattr(self, name)) is not None} | self.score_metrics

    def table(self) -> TextTable:
        metrics = metrics_of(in_burst=self.scenario.traffic.ues_to_clear is not None)
        hidden = set(self._inapplicable())
        shown = {name: metric for name, metric in metrics.items() if name not in hidden}
        rows: list[list[object]] = []
        for section, own in itertools.groupby(shown.items(), lambda pair: pair[1].section):
            rows.append([GroupName(section.value), "", ""])
            rows += [[metric.label, getattr(self, name), metric.unit] for name, metric in own]
        if self.scores:
            rows.append([GroupName(Section.SCORES.value), "", ""])
            rows += [[described(name).label, value, ""] for name, value in self.score_metrics.items()]
        if self.reports:
            rows.append([GroupName("At the BS"), "", ""])
            rows += [[_REPORTS.get(name, name), value, ""] for name, value in self.reports.items()]
        return TextTable(["Metric", "Value ± standard error", "Unit"], rows, title=heading_of_runs([self]))

    def _inapplicable(self) -> Iterator[str]:
        """The metrics that would say nothing here. The failure stays, to show a run that nobody finished."""
        scenario = self.scenario
        values = {name: metric_of(self, name).value for name in METRICS if name != "failure_probability"}
        yield from (name for name, value in values.items() if math.isnan(value))
        yield from ("mean_delay_blocks", "clearing_blocks")  # each has a twin in ms
        if self.attempts_histogram.value.size == 1:
            yield from ("mean_attempts", "mean_attempts_admitted")
            if not self.mean_delay_ms.value:
                yield from (name for name, metric in METRICS.items() if metric.section is Section.DELAY)
        if scenario.network.decoding.is_grant_free:
            yield "energy_with_step3"
        if scenario.neighbours == "paper":  # it follows from the neighbours' power
            yield "mean_interference"
        yield from (name for name in ("downlink_bits_per_block", "win_probability") if not values[name])

    def numbers(self) -> TextTable:
        known = self.scalar_metrics
        known |= {unclaimed(name, ["protocol", *METRICS, *known]): x for name, x in self.reports.items()}
        return TextTable(["protocol", *known], [[self.protocol.name, *known.values()]])

    def to_dict(self) -> JsonObject:
        """Everything, as strict JSON values."""
        return provenance.to_json(contents_of(self))


def contents_of(result: Result) -> JsonObject:
    """What a result's JSON holds, before `to_json`."""
    measured = {name: value for name, value in vars(result).items() if name not in ("protocol", "scenario")}
    return provenance.origin(result.protocol, result.scenario) | measured


METRICS = declared_in(Result)
SHORT_NAMES = {metric.short_name: name for name, metric in METRICS.items() if metric.short_name}
FAILURES = {each for name, metric in METRICS.items() if metric.loss for each in (name, metric.loss)}
"""The metrics that count what was not delivered: each failure, and its twin among devices."""
PER_BLOCK = "_per_block"
OF_SIDES = tuple(name for name, metric in METRICS.items() if metric.loss and MIX in metric.needs)
"""The failure of each side of a mix."""


def metrics_of_scores(scores: Iterable[str]) -> list[str]:
    """The names of some scores' means, and then those of their sums in a block."""
    names = list(scores)
    return names + [name + PER_BLOCK for name in names]


def described(name: str) -> Metric:
    """What is known about a metric. Any name that is not built in is a score's."""
    return METRICS.get(name) or Metric(Section.SCORES, name.replace(PER_BLOCK, " per block"))


def metrics_of(*, in_burst: bool) -> dict[str, Metric]:
    """METRICS, with a burst's `collision_probability` called what it is."""
    quotient = Metric(Section.COLLISIONS, "Collided pilots (may exceed 1)", "per pilot of the burst")
    return METRICS | ({"collision_probability": quotient} if in_burst else {})


def metric_named(argument: str, name: str, scenario: Scenario, *, also: Sequence[str] = ()) -> str:
    """The metric that a user's name stands for. Among devices a failure is its loss, or drops would win.

    Args:
        also: the other names that the caller takes, for the message.
    """
    if not isinstance(name, str) or (metric := SHORT_NAMES.get(name, name)) not in METRICS:
        raise InputError(
            f"{argument} must name {', '.join([*SHORT_NAMES, *also])} or a metric of a Result, got {name!r}"
        )
    return (METRICS[metric].loss or metric) if scenario.persistent else metric


def check_measured(metrics: Iterable[str], scenario: Scenario, protocol: Protocol) -> None:
    """Refuse a metric that a run of this protocol in this scenario would not have."""
    for name in metrics:
        for need in described(name).needs:
            if not need.is_met(Setting(protocol, scenario)):
                raise InputError(f"{name} needs {need.words}")


def failures_of_sides(results: Iterable[Result]) -> list[str]:
    """The metrics of what each side of a mix does not deliver, if any of the results is of one."""
    mixes = [each.scenario for each in results if each.by_side is not None]
    return [metric_named("columns", name, each) for each in mixes[:1] for name in OF_SIDES]


def metric_of(result: Result, name: str) -> Estimate:
    """A result's scalar metric by its name; NaN where the result has none."""
    found = getattr(result, name) if name in METRICS else result.score_metrics.get(name)
    return Estimate(*[math.nan] * 4) if found is None else found


def heading_of_runs(results: Sequence[Result]) -> str:
    """What was run, as the lines above a table of runs that share one scenario."""
    first = results[0]
    lengths = {(each.num_trials, each.num_blocks, each.warmup_blocks) for each in results}
    sizes = " or ".join(map(str, sorted({each.num_trials for each in results}))) + " trials"
    if len(lengths) == 1:
        sizes += f" of {first.num_blocks} blocks"
        sizes += f" after a warm-up of {first.warmup_blocks}" if first.warmup_blocks else ""
    start = ", from overload" if first.start == "overload" else ""
    traffic = first.scenario.traffic
    load = (
        f"K0 = {first.scenario.num_ues} UEs"
        if traffic.reads_num_ues
        else f"The load of {traffic.chosen_by or 'a trace'}"
    )
    lines = summary.subjects([Setting(each.protocol, each.scenario) for each in results])
    return f"{lines}\n{load}; {sizes}{start}; seed {first.seed}"

"""A result for people: what was run, and then its metrics in groups."""

import math
import typing
from collections.abc import Iterator, Sequence

from jaxra.io.display import GroupName, TextTable, printable
from jaxra.model.scenario import Scenario
from jaxra.parameters import specs
from jaxra.results.estimates import Estimate
from jaxra.rules import fields
from jaxra.rules.protocol import Protocol

ENERGY_UNIT = "full-power symbols"
_GROUPS = {
    "Access": {
        "loss_probability": ("Share of packets lost", ""),
        "drop_probability": ("Share of packets dropped", ""),
        "failure_probability": ("Failure probability", ""),
        "outage_share": ("Share of UEs in outage", ""),
        "mean_attempts": ("Mean attempts", ""),
        "mean_attempts_admitted": ("Mean attempts of admitted UEs", ""),
        "admissions_per_block": ("Admissions", "UEs per block"),
        "clearing_time_ms": ("Time to clear the burst", "ms"),
    },
    "Age of information": {
        "mean_age_blocks": ("Mean age", "blocks"),
        "peak_age_blocks": ("Peak age", "blocks"),
        "too_old_probability": ("Chance of an age above the limit", ""),
    },
    "Fairness": {
        "worst_ring_loss": ("Loss in the worst ring", ""),
        "worst_decile_loss": ("Loss in the worst decile of gain", ""),
        "other_loss": ("Loss under the other protocol", ""),
        "starved_share": ("Share of devices that starve", ""),
        "device_jain_index": ("Jain's index over the devices", ""),
        "worst_ring_failure": ("Failure in the worst ring", ""),
        "worst_decile_failure": ("Failure in the worst decile of gain", ""),
        "other_failure": ("Failure under the other protocol", ""),
        "jain_index": ("Jain's index", ""),
    },
    "Delay of admitted UEs": {
        "mean_delay_ms": ("Mean delay", "ms"),
        "delay_p10_ms": ("10th percentile", "ms"),
        "delay_p50_ms": ("Median", "ms"),
        "delay_p90_ms": ("90th percentile", "ms"),
        "delay_p99_ms": ("99th percentile", "ms"),
        "delay_p999_ms": ("99.9th percentile", "ms"),
    },
    "Power and energy": {
        "energy": ("Energy per UE", ENERGY_UNIT),
        "energy_with_step3": ("Energy per UE, with step 3", ENERGY_UNIT),
        "energy_with_data": ("Energy per UE, with its data", ENERGY_UNIT),
        "mean_power": ("Power per attempt", "of full power"),
        "neighbour_level": ("Power of the neighbours' UEs", "of full power"),
        "mean_interference": ("Mean interference ω", "times the noise"),
        "downlink_power_mw": ("Downlink power", "mW"),
        "downlink_bits_per_block": ("Extra downlink", "bits per block"),
    },
    "Batteries": {
        "packet_energy_j": ("Energy per packet, median device", "J"),
        "worst_decile_packet_energy_j": ("Energy per packet, worst decile", "J"),
        "battery_life_days": ("Battery life, median device", "days"),
        "worst_decile_battery_life_days": ("Battery life, worst decile", "days"),
    },
    "Collisions": {
        "contenders_per_pilot": ("Contenders per pilot", ""),
        "collision_probability": ("Collision probability per pilot", ""),
        "collision_probability_per_attempt": ("Collision probability per attempt", ""),
        "win_probability": ("Chance of winning a collision", ""),
    },
}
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
_LONGEST_VALUE = 40


class Summarised(typing.Protocol):
    """What a summary reads of a Result, beside its metrics."""

    @property
    def protocol(self) -> Protocol: ...
    @property
    def scenario(self) -> Scenario: ...
    @property
    def reports(self) -> dict[str, Estimate]: ...
    @property
    def num_trials(self) -> int: ...
    @property
    def num_blocks(self) -> int: ...
    @property
    def warmup_blocks(self) -> int: ...
    @property
    def start(self) -> str: ...
    @property
    def seed(self) -> int: ...


def metrics_table(result: Summarised) -> TextTable:
    hidden = set(_inapplicable(result))
    rows: list[list[object]] = []
    for group, metrics in _GROUPS.items():
        shown = [
            [label, value, unit]
            for name, (label, unit) in (metrics | _burst_labels(result, metrics)).items()
            if name not in hidden and _is_measured(value := getattr(result, name), name)
        ]
        rows += [[GroupName(group), "", ""], *shown] if shown else []
    if result.reports:
        rows.append([GroupName("At the BS"), "", ""])
        rows += [[_REPORTS.get(name, name), value, ""] for name, value in result.reports.items()]
    return TextTable(["Metric", "Value ± standard error", "Unit"], rows, title=heading_of_runs([result]))


def _is_measured(value: Estimate | None, name: str) -> bool:
    """The failure always has a row, so that a run in which nobody finished shows that."""
    return value is not None and (name == "failure_probability" or not math.isnan(value.value))


def _burst_labels(result: Summarised, metrics: dict[str, tuple[str, str]]) -> dict[str, tuple[str, str]]:
    if "collision_probability" in metrics and result.scenario.traffic.ues_to_clear is not None:
        return {"collision_probability": ("Collided pilots (may exceed 1)", "per pilot of the burst")}
    return {}


def _inapplicable(result: Summarised) -> Iterator[str]:
    scenario = result.scenario
    if scenario.max_attempts == 1:
        yield from ("mean_attempts", "mean_attempts_admitted")
        if _is_zero(result, "mean_delay_ms"):
            yield from _GROUPS["Delay of admitted UEs"]
    if scenario.network.decoding.is_grant_free:
        yield "energy_with_step3"
    if scenario.neighbours == "paper":  # it follows from the neighbours' power
        yield "mean_interference"
    yield from (name for name in ("downlink_bits_per_block", "win_probability") if _is_zero(result, name))


def _is_zero(result: Summarised, metric: str) -> bool:
    found: Estimate | None = getattr(result, metric)
    return found is None or not found.value


def heading_of_runs(results: Sequence[Summarised]) -> str:
    """For runs of one scenario."""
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
    lines = subjects([each.protocol for each in results], first.scenario)
    return f"{lines}\n{load}; {sizes}{start}; seed {first.seed}"


def subjects(protocols: Sequence[Protocol], scenario: Scenario) -> str:
    """Two lines: the protocols and the scenario, each with the settings that differ from the defaults."""
    names = printable(", ".join(map(_described, protocols)))
    return f"Protocol{'s' if len(protocols) > 1 else ''}: {names}\n{setting(scenario)}"


def setting(scenario: Scenario) -> str:
    usual = Scenario()
    values = scenario.to_dict()
    changed = {
        name: getattr(getattr(scenario, name), "file", None) or values[name]
        for name in specs(scenario)
        if name not in ("num_ues", *scenario.left_to_channel)
        and getattr(scenario, name) != getattr(usual, name)
    }
    text = "Scenario: the ACBPC paper's" + (f", with {printable(listed(changed))}" if changed else "")
    if not scenario.network.has_outage:
        return text
    return f"{text}\n{100 * scenario.network.outage_share:.3g}% of the UEs are in outage, and always fail"


def _described(protocol: Protocol) -> str:
    defaults = fields.defaults(protocol)
    changed = {
        name: getattr(protocol, name)
        for name in specs(protocol)
        if name not in defaults or fields.content(getattr(protocol, name)) != fields.content(defaults[name])
    }
    return f"{protocol.name} ({listed(changed)})" if changed else protocol.name


def listed(settings: dict[str, object]) -> str:
    def brief(value: object) -> str:
        text = f"{value:g}" if isinstance(value, float) else " ".join(str(value).split())
        return text if len(text) <= _LONGEST_VALUE else text[: _LONGEST_VALUE - 3] + "..."

    return ", ".join(f"{name}={brief(value)}" for name, value in settings.items())

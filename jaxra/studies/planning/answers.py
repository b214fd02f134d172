"""What `capacity` and `sensitivity` return, and their pictures."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from jaxra.arrays import UserTree
from jaxra.docstrings import explained
from jaxra.errors import InputError
from jaxra.io.display import Tabular, TextTable
from jaxra.io.writing import JsonObject
from jaxra.model.scenario import Scenario, Setting
from jaxra.parameters import check_kind
from jaxra.plots import charts
from jaxra.plots.charts import Chart, Curve, Panel
from jaxra.plots.styles import Condition, axis_label, condition, literal
from jaxra.results import provenance, summary, tables
from jaxra.results.estimates import Estimate, stack
from jaxra.results.result import METRICS, Result, heading_of_runs
from jaxra.rules.protocol import Protocol
from jaxra.studies.planning.loads import Limit

CAPACITY_COLUMNS = ("num_ues", "interval", "binding_limit", "from_overload", "params")
_INCHES_PER_BAR = 0.26


@explained
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Capacity(Tabular):
    """The largest load at which one protocol meets the limits."""

    num_ues: Estimate
    """The largest load, with its 95% interval. It is 0 if no load will do, and has no upper end if all do."""
    binding_limit: str | None
    """The metric whose limit is missed first; None if every load up to `max_ues` meets them."""
    num_ues_from_overload: Estimate | None
    """In a cell with two regimes, the smaller load from which it also recovers after an overload."""
    limits: dict[str, float]
    """Each limited metric, with its limit."""
    protocol: Protocol
    """The protocol, with its tuned parameters if there are any."""
    scenario: Scenario
    """The scenario at that load, with its tuned parameters if there are any."""
    label: str
    """The protocol's name in tables."""
    point: dict[str, UserTree]
    """The value of each parameter that `over` sweeps."""
    params: dict[str, UserTree]
    """The tuned values, by name."""
    result: Result
    """The run that lay nearest to the answer."""
    seed: int
    """The seed of the search."""
    warnings: tuple[str, ...]
    """The warnings about this answer."""

    def table(self, columns: tables.Columns | None = None) -> TextTable:
        return Capacities([self]).table(columns)

    def numbers(self) -> TextTable:
        return Capacities([self]).numbers()

    def to_dict(self) -> JsonObject:
        """The answer without its run, as strict JSON values. A missing upper end is null."""
        left_out = ("protocol", "scenario", "result")
        own = {name: value for name, value in vars(self).items() if name not in left_out}
        found: JsonObject = provenance.to_json(provenance.origin(self.protocol, self.scenario) | own)
        ends = [None if end is None else int(end) for end in found["num_ues_interval"]]
        return found | {"num_ues": int(self.num_ues.value), "num_ues_interval": ends}


@dataclasses.dataclass(frozen=True, repr=False)
class Capacities(Tabular):
    """A `Capacity` for each protocol and each point of a sweep, in that order. Index it like a list."""

    each: Sequence[Capacity]

    def __getitem__(self, index: int) -> Capacity:
        return self.each[index]

    def __len__(self) -> int:
        return len(self.each)

    def __iter__(self) -> Iterator[Capacity]:
        return iter(self.each)

    def to_dicts(self) -> list[JsonObject]:
        return [each.to_dict() for each in self]

    def table(self, columns: tables.Columns | None = None) -> TextTable:
        """The table, whose columns may be CAPACITY_COLUMNS, swept parameters and metrics."""
        first = self[0]
        recovering = [each.num_ues_from_overload for each in self]
        own: dict[str, tables.Column] = {
            name: (name, [each.point[name] for each in self]) for name in first.point
        }
        own["num_ues"] = "UEs", [_count(each.num_ues) for each in self]
        own["interval"] = "95% interval", [_interval(each.num_ues) for each in self]
        own["binding_limit"] = "Limit that binds", [each.binding_limit or "none" for each in self]
        own["from_overload"] = (
            "From overload",
            [f"{_count(x)} ({_interval(x)})" if x else "the same" for x in recovering],
        )
        own["params"] = "Tuned", [summary.listed(each.params) for each in self]
        is_empty = {"from_overload": not any(recovering), "params": not any(each.params for each in self)}
        if columns is None:
            columns = [name for name in own if not is_empty.get(name)]
        limits = ", ".join(str(Limit(*each)) for each in first.limits.items())
        varied = {*first.point, *(name for each in self for name in each.params)}
        starts = [Setting(each.protocol, each.scenario) for each in self if each.point == first.point]
        subjects = summary.subjects(starts, without=["num_ues", *varied])
        title = f"{subjects}\nThe largest K0 with {limits}; seed {first.seed}"
        offered = tables.metric_columns([each.result for each in self]) | own
        return tables.table_of(
            ("Protocol", [each.label for each in self]), offered, columns, title=title, note=""
        )

    def numbers(self) -> TextTable:
        rows = [
            [
                x.label,
                *x.point.values(),
                x.num_ues,
                x.binding_limit or "",
                x.num_ues_from_overload or x.num_ues,
            ]
            for x in self
        ]
        return TextTable(
            ["protocol", *self[0].point, "num_ues", "binding_limit", "num_ues_from_overload"], rows
        )


def _count(load: Estimate) -> str:
    return f"{load.value:.0f}" if math.isfinite(load.high) else f"at least {load.low:.0f}"


def _interval(load: Estimate) -> str:
    return f"{load.low:.0f} to {load.high:.0f}" if math.isfinite(load.high) else ""


class Effect(NamedTuple):
    """What a small change in one parameter does."""

    parameter: str
    value: float
    step: float
    change: Estimate
    """The change in the metric as the parameter rises by `step`."""


@explained
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Sensitivity(Tabular):
    """How one metric follows each numeric parameter."""

    metric: str
    """The metric's name."""
    result: Result
    """The run with no parameter changed."""
    effects: Sequence[Effect]
    """Each `parameter`, its `value`, its `step` and the metric's `change`, the largest change first."""
    idle: Sequence[str]
    """The parameters that cannot move this metric in this scenario."""

    def table(self) -> TextTable:
        value = getattr(self.result, self.metric)
        title = f"{heading_of_runs([self.result])}\n{METRICS[self.metric].label}: {value}"
        note = "The change is for a rise by one step, and ± is one standard error."
        return TextTable(["Parameter", "Value", "Step", "Change"], self.effects, note, title)

    def numbers(self) -> TextTable:
        return TextTable(Effect._fields, self.effects)

    def to_dict(self) -> JsonObject:
        """The changes, as strict JSON values."""
        own = {"metric": self.metric, "value": getattr(self.result, self.metric), "seed": self.result.seed}
        lists = {"effects": [effect._asdict() for effect in self.effects], "idle": self.idle}
        return provenance.to_json(provenance.origin(self.result.protocol, self.result.scenario) | own | lists)


def plot_capacity(capacities: Capacities) -> Figure:
    """Each protocol's capacity against the first parameter that `over` swept."""
    return capacity_chart(capacities).show()


def plot_sensitivity(found: Sensitivity) -> Figure:
    """A bar for each parameter, with its 95% interval."""
    check_kind("found", found, Sensitivity, "what sensitivity returns")
    return draw_sensitivity(charts.shown(), found)


def capacity_chart(capacities: Capacities) -> Chart:
    if not isinstance(capacities, Capacities) or not capacities[0].point:
        raise InputError("a curve of capacities needs a parameter to run along; give over")
    name, *others = capacities[0].point
    lines: dict[tuple[str, tuple[Condition, ...]], list[Capacity]] = {}
    for each in capacities:
        conditions = tuple(condition(other, each.point[other]) for other in others)
        lines.setdefault((each.label, conditions), []).append(each)
    all_conditions = list(dict.fromkeys(conditions for _, conditions in lines))
    curves = []
    for (label, conditions), line in lines.items():
        style = line[0].protocol.name
        curve = Curve(
            [each.point[name] for each in line],
            stack([_bounded(each.num_ues) for each in line]),
            style,
            variant=2 * all_conditions.index(conditions),
            name=None if label == style else label,
            conditions=conditions,
        )
        curves.append(curve)
        if any(each.num_ues_from_overload for each in line):
            y = stack([_bounded(each.num_ues_from_overload or each.num_ues) for each in line])
            curves.append(dataclasses.replace(curve, y=y, note="from overload", variant=curve.variant + 1))
    limits = ", ".join(str(Limit(*each)) for each in capacities[0].limits.items())
    return Chart("Capacity", [Panel(axis_label(name), "Largest K0", curves, limits)])


def _bounded(load: Estimate) -> Estimate:
    """The capacity to draw: NaN if it has no upper end, which only tells where the search stopped."""
    return load if math.isfinite(load.high) else Estimate(*[math.nan] * 4)


def draw_sensitivity(figure: charts.PageFigure, found: Sensitivity) -> Figure:
    if not found.effects:
        raise InputError(f"no parameter moves {found.metric}, so there is nothing to draw")
    changes = stack([effect.change for effect in found.effects])
    labels = [literal(f"{x.parameter}: {x.value:g} + {x.step:g}") for x in found.effects]
    with figure.styled():
        figure.set_layout_engine("constrained")
        figure.set_size_inches(6.5, 1 + _INCHES_PER_BAR * len(labels))
        axes = figure.add_subplot()
        colours = np.where(changes.value > 0, "#D55E00", "#0072B2").tolist()
        reach = [changes.value - changes.low, changes.high - changes.value]
        axes.barh(labels, changes.value, xerr=reach, color=colours, error_kw={"linewidth": 0.8})
        axes.axvline(0, color="black", linewidth=0.8)
        axes.invert_yaxis()
        axes.set_xlabel(f"{METRICS[found.metric].with_unit}: change for one step up")
        axes.set_title(literal(found.result.protocol.name), loc="left")
        axes.grid(axis="x", alpha=0.3)
    return figure

"""Pictures of capacities and sensitivities."""

import math

import numpy as np
from matplotlib.figure import Figure

from jaxra.errors import InputError
from jaxra.parameters import check_kind
from jaxra.plots import figures
from jaxra.plots.charts import Chart, Curve, Panel, metric_label
from jaxra.plots.labels import axis_label, setting_label
from jaxra.plots.styles import literal
from jaxra.results.estimates import Estimate, stack
from jaxra.studies.planning.answers import Capacities, Capacity, Sensitivity
from jaxra.studies.planning.limits import Limit

_INCHES_PER_BAR = 0.26


def plot_capacity(capacities: Capacities) -> Figure:
    """Each protocol's capacity against the first parameter that `over` swept."""
    return capacity_chart(capacities).show()


def plot_sensitivity(found: Sensitivity) -> Figure:
    """A bar for each parameter, with its 95% interval."""
    check_kind("found", found, Sensitivity, "what sensitivity returns")
    return draw_sensitivity(figures.shown(), found)


def capacity_chart(capacities: Capacities) -> Chart:
    if not isinstance(capacities, Capacities) or not capacities[0].point:
        raise InputError("a curve of capacities needs a parameter to run along; give over")
    name, *others = capacities[0].point
    lines: dict[tuple[str, str], list[Capacity]] = {}
    for each in capacities:
        note = ", ".join(setting_label(other, each.point[other]) for other in others)
        lines.setdefault((each.label, note), []).append(each)
    notes = list(dict.fromkeys(note for _, note in lines))
    curves = []
    for (label, note), line in lines.items():
        x = [each.point[name] for each in line]
        shown = None if label == line[0].protocol.name else label
        variant = 2 * notes.index(note)
        style = line[0].protocol.name
        y = stack([_bounded(each.num_ues) for each in line])
        curves.append(Curve(x, y, style, note=note, variant=variant, name=shown))
        if any(each.num_ues_from_overload for each in line):
            y = stack([_bounded(each.num_ues_from_overload or each.num_ues) for each in line])
            note = ", ".join(filter(None, (note, "from overload")))
            curves.append(Curve(x, y, style, note=note, variant=variant + 1, name=shown))
    limits = ", ".join(str(Limit(*each)) for each in capacities[0].limits.items())
    return Chart("Capacity", [Panel(axis_label(name), "Largest K0", curves, limits)])


def _bounded(load: Estimate) -> Estimate:
    """A capacity with no upper end is left out, since it only tells where the search stopped."""
    return load if math.isfinite(load.high) else Estimate(*[math.nan] * 4)


def draw_sensitivity(figure: figures.PageFigure, found: Sensitivity) -> Figure:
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
        axes.set_xlabel(f"{metric_label(found.metric)}: change for one step up")
        axes.set_title(literal(found.result.protocol.name), loc="left")
        axes.grid(axis="x", alpha=0.3)
    return figure

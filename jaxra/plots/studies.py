"""Plots of a study."""

import dataclasses
import itertools
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from jaxra.errors import InputError, warn
from jaxra.io.display import PARTS
from jaxra.parameters import check_kind, check_names, listed_names
from jaxra.plots.charts import Chart, Curve, Panel, exact, kind_of
from jaxra.plots.styles import Condition, axis_label, condition, literal
from jaxra.results import migrations
from jaxra.results.estimates import Estimate
from jaxra.results.metrics import BREAKDOWNS, shown_failure
from jaxra.results.result import SHORT_NAMES

MODEL_NAMES = {
    "given": "",
    "paper": "the paper's neighbours",
    "scrambled": "cells with scrambled pilots",
    "shared": "cells with shared pilots",
    "overload": "from overload",
}
"""The models of a comparison, in words."""
_USUAL_METRICS = ("failure_probability", "mean_attempts")
_MOST_CURVES = 24
_MOST_PANELS = 24
_CDF = "delay_cdf"
_ADMITTED = "admitted_by_delay_step"
_PERCENTILES = "delay_ms_by_percentile"
_NAMED_PARTS = {axis: breakdown.parts for axis, breakdown in BREAKDOWNS.items() if breakdown.parts}
_WITHIN_A_RUN = (*BREAKDOWNS, "percentile", "block", "delay_step")
"""The axes along which one run has several values."""
_PLACES = {"ring": "ring_centre_m", "delay_step": "delay_step_ms"}
"""The breakdowns whose places on the x axis may differ from run to run, and the variables that hold them."""


def study_chart(
    study: xr.Dataset,
    metrics: str | Sequence[str] | None = None,
    *,
    x: str | None = None,
    at: Mapping[str, object] | None = None,
    log: bool | Sequence[str] = False,
    style: str = "page",
    math: bool = False,
) -> Chart:
    """The chart that `plot` shows."""
    check_kind("at", at, Mapping | None, "a mapping from axes to their values")
    if "protocol" not in study.dims:
        study = study.expand_dims("protocol")
    study = _cut(_with_named_parts(study), at or {})
    known = [str(name) for name in study.data_vars if f"{name}_stderr" in study or _is_tuned(study, name)]
    known += [_CDF] * (_PERCENTILES in known)
    given = _usual_metrics(study, known) if metrics is None else listed_names("metrics", metrics)
    names = [variable_named("metrics", name, known) for name in given or [""]]
    logarithmic = (
        names if log is True else [variable_named("log", n, known) for n in listed_names("log", log or ())]
    )
    check_names(logarithmic, names, "log: this plot")

    panels = []
    hidden = 0
    for name in names:
        if name in logarithmic and name in study and (study[name] < 0).any():
            raise InputError(f"log: {name} has values below 0, which a logarithmic axis cannot show")
        for panel, left_out in _cdf_panels(study) if name == _CDF else _panels(study, name, x):
            panel.options.update({"yscale": "log"} if name in logarithmic else {})
            panels.append(panel)
            hidden = max(hidden, left_out)
    more = f"; {hidden} more curves are not drawn" if hidden else ""
    if more and kind_of(style).is_for_print:
        warn(f"the figure is full{more}")
    return Chart(f"Bands are 95% intervals{more}", panels, style, math)


def variable_named(argument: str, name: str, known: Sequence[str]) -> str:
    """The variable that a user's name stands for: its own, a metric's short name, or a tuned parameter's."""
    metric, by, breakdown = name.partition("_by_")
    for candidate in (name, SHORT_NAMES.get(metric, metric) + by + breakdown, f"tuned_{name}"):
        if candidate in known:
            return candidate
    raise InputError(f"{argument} must be among {', '.join(known)}; got {name!r}")


def _is_comparison(study: xr.Dataset) -> bool:
    return {"objective", "model"} <= set(study.coords)


def _is_tuned(study: xr.Dataset, name: object) -> bool:
    return _is_comparison(study) and str(name).startswith("tuned_")


def _usual_metrics(study: xr.Dataset, known: Sequence[str]) -> list[str]:
    """What a comparison was tuned for, or else failure, attempts and the scores; then both sides of a mix."""
    lost = shown_failure(study)
    usual = study.attrs.get("tuned_for", "").split() or [
        lost,
        *_USUAL_METRICS,
        *study.attrs.get("scores", "").split(),
    ]
    return [name for name in dict.fromkeys([*usual, f"{lost}_by_side"]) if name in known] or list(known[:1])


def _with_named_parts(study: xr.Dataset) -> xr.Dataset:
    """The study with a name or a number for each part of its breakdowns. Deciles count from 1."""
    bare = [axis for axis in _WITHIN_A_RUN if axis in study.dims and axis not in study.coords]
    numbers = {axis: np.arange(study.sizes[axis]) + (axis == "decile") for axis in bare}
    return study.assign_coords({axis: list(_NAMED_PARTS.get(axis, numbers[axis])) for axis in bare})


def _cut(study: xr.Dataset, at: Mapping[str, object]) -> xr.Dataset:
    """The study at these values of its axes, which may come as text from a flag."""
    axes = [str(axis) for axis in study.dims if axis in study.coords and axis != "delay_step"]
    for axis, wanted in at.items():
        if axis not in axes:
            raise InputError(f"at must name axes among {', '.join(axes)}; got {axis!r}")
        values = study[axis].values.tolist()
        places = []
        for each in wanted if isinstance(wanted, Iterable) and not isinstance(wanted, str) else [wanted]:
            if _as_key(each) not in map(_as_key, values):
                raise InputError(f"at: {axis} has the values {', '.join(map(str, values))}; got {each!r}")
            places.append(list(map(_as_key, values)).index(_as_key(each)))
        study = study.isel({axis: places})
    return study


def _as_key(value: object) -> str:
    """A value as text, in which 1e4 equals 10000, `worst_decile` its words, and None is NaN."""
    try:
        return f"{float('nan' if value is None else str(value)):.12g}"
    except ValueError:
        return str(value).replace("_", " ")


class _Filled(NamedTuple):
    """A panel, and the number of its curves that found no room."""

    panel: Panel
    hidden: int


def _panels(study: xr.Dataset, metric: str, x: str | None) -> Iterator[_Filled]:
    """One panel, or for a comparison one for each of the cases that the x axis does not tell apart."""
    values = study[metric]
    axes = [str(axis) for axis in values.dims if axis != "protocol"]
    if x is not None and x not in axes:
        raise InputError(
            f"x must be one of the axes of {metric}: {', '.join(axes) or 'it has none'}; got {x!r}"
        )
    x = x or _usual_x(values, axes, is_comparison=_is_comparison(study))
    others = [axis for axis in axes if axis != x]
    of_cases = [axis for axis in others if _is_comparison(study) and axis not in _WITHIN_A_RUN]
    cases = _places_on(values, of_cases)
    if len(cases) > _MOST_PANELS:
        raise InputError(
            f"{metric} would fill {len(cases)} panels; choose among {', '.join(of_cases)} with at"
        )
    for place in cases:
        case = study.isel(place)
        filled = _panel(case, metric, x, others=[axis for axis in others if axis not in of_cases])
        title = ", ".join(_case_label(case, axis) for axis in of_cases if values.sizes[axis] > 1)
        yield filled._replace(panel=dataclasses.replace(filled.panel, title=title[:1].upper() + title[1:]))


def _usual_x(values: xr.DataArray, axes: Sequence[str], *, is_comparison: bool) -> str | None:
    """A breakdown such as the rings, or else the longest axis. None sets the protocols side by side."""
    inner = [axis for axis in axes if axis in _WITHIN_A_RUN and axis not in _NAMED_PARTS]
    outer = [axis for axis in axes if axis not in _WITHIN_A_RUN and values.sizes[axis] > 1]
    if is_comparison:
        outer = ["num_ues"] if "num_ues" in outer else [axis for axis in outer if axis == "model"]
    named = [axis for axis in axes if axis in _NAMED_PARTS]
    last_resort = [] if is_comparison else axes
    return max(inner or outer or named or last_resort, key=values.sizes.__getitem__, default=None)


def _places_on(values: xr.DataArray, axes: Sequence[str]) -> list[dict[str, int]]:
    indices = itertools.product(*(range(values.sizes[axis]) for axis in axes))
    return [dict(zip(axes, each, strict=True)) for each in indices]


def _case_label(case: xr.Dataset, axis: str) -> str:
    value = case[axis].item()
    words = {"objective": f"tuned for {value}", "model": MODEL_NAMES.get(value) or "as given"}
    return words.get(axis, f"K0 = {value}")


def _panel(study: xr.Dataset, metric: str, x: str | None, *, others: Sequence[str]) -> _Filled:
    values = study[metric]
    places = _places_on(values, others)
    shown = places[: max(1, _MOST_CURVES // values.sizes["protocol"])]
    curves = []
    for index, blank in enumerate(_blank_curves(study)):
        for variant, place in enumerate(shown, start=blank.variant * len(shown)):
            line = study.isel({"protocol": index, **place})
            positions = _positions(line, x, blank)
            order = np.argsort(positions) if positions.dtype.kind in "if" else np.arange(positions.size)
            parts = [np.atleast_1d(line[metric + end])[order] for end in PARTS if metric + end in line]
            curve = dataclasses.replace(
                blank,
                x=positions[order],
                y=exact(*parts) if _is_tuned(study, metric) else Estimate(*parts),
                variant=variant,
                conditions=[*blank.conditions, *(_condition(line, axis) for axis in others)],
                points_only=positions.dtype.kind not in "if" or positions.size == 1,
            )
            curves += [curve] if np.isfinite(curve.y.value).any() else []
    x_label = "" if x is None else _label(study[_PLACES.get(x, x)])
    hidden = (len(places) - len(shown)) * values.sizes["protocol"]
    return _Filled(Panel(x_label, _label(values), curves), hidden)


def _blank_curves(study: xr.Dataset) -> Iterator[Curve]:
    """For each protocol, a curve with its look and its words. Unlabelled namesakes show where they differ."""
    stored = json.loads(study.attrs.get("parameters", "{}")).get("protocols", {})
    labels = list(map(str, study["protocol"].values))
    names = {label: stored.get(label, {}).get("name", label) for label in stored or labels}
    for label in labels:
        name = names.get(label, label)
        twins = [each for each in names if names[each] == name] or [label]
        blank = Curve([], exact([]), name, variant=twins.index(label) if label in twins else 0)
        own, *theirs = (stored.get(each, {}).get("parameters", {}) for each in (label, *twins))
        differing = [key for key in own if any(each.get(key) != own[key] for each in theirs)]
        lists_its_parameters = re.fullmatch(r"[\w.<>+]+ ?\(\w+=.*\)", label, re.DOTALL)
        if lists_its_parameters and differing and not any(isinstance(own[n], list | dict) for n in differing):
            yield dataclasses.replace(blank, conditions=[condition(key, own[key]) for key in differing])
        else:
            yield dataclasses.replace(blank, name=None if label == name else label)


def _condition(line: xr.Dataset, axis: str) -> Condition:
    if axis == "ring" and np.ptp(centres_m := line["ring_centre_m"].values) == 0:
        return condition("distance_m", round(float(centres_m.mean()), 1))
    return condition(axis, line[axis].item())


def _cdf_panels(study: xr.Dataset) -> Iterator[_Filled]:
    """The share of all UEs that are admitted within each delay, as steps that run to the longest delay."""
    for panel, hidden in _panels(migrations.with_delay_steps(study), _ADMITTED, "delay_step"):
        end_ms = max((np.nanmax(curve.x) for curve in panel.curves), default=0)
        curves = [_as_steps(curve, end_ms=end_ms) for curve in panel.curves]
        yield _Filled(dataclasses.replace(panel, curves=curves), hidden)


def _as_steps(curve: Curve, *, end_ms: float) -> Curve:
    """The curve with both corners of each step, from 0 to a flat end."""
    seen = np.isfinite(curve.y.value)
    x = np.append(np.repeat(np.asarray(curve.x)[seen], 2), end_ms)
    y = Estimate(*(np.append(0, np.repeat(part[seen], 2)) for part in vars(curve.y).values()))
    return dataclasses.replace(curve, x=x, y=y, points_only=False)


def _positions(line: xr.Dataset, x: str | None, curve: Curve) -> np.ndarray:
    if x is None:
        return np.array([literal(curve.label)])
    values = line[_PLACES.get(x, x)].values
    if values.dtype.kind in "if" and (x in _PLACES or not np.isnan(values).any()):
        return values
    return np.array([literal("off" if str(value) == "nan" else str(value)) for value in values])


def _label(values: xr.DataArray) -> str:
    if "long_name" not in values.attrs:
        return axis_label(str(values.name))
    name = values.attrs["long_name"]
    unit = values.attrs.get("units", "1")
    return str(name) if unit == "1" else f"{name} ({unit})"

"""Plots of a study."""

import dataclasses
import itertools
import json
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.mathtext import MathTextParser

from jaxra.errors import InputError, warn
from jaxra.parameters import Spec, check_names, listed_names
from jaxra.plots import charts
from jaxra.plots.charts import Chart, Curve, Panel
from jaxra.plots.styles import axis_label, literal, setting_label
from jaxra.results.estimates import Z_95, Estimate

DEFAULT_METRICS = ("failure_probability", "mean_attempts")
_MOST_CURVES = 24
_CDF = "delay_cdf"
_PERCENTILES = "delay_ms_by_percentile"
_BREAKDOWNS = ("ring", "decile", "access_class", "origin", "cell", "side", "percentile", "block")
_NAMED_PARTS = {"side": ("first", "other"), "origin": ("burst", "background")}


def plot(
    study: xr.Dataset,
    metrics: str | Sequence[str] = DEFAULT_METRICS,
    *,
    x: str | None = None,
    log: bool | Sequence[str] = False,
    style: str = "page",
    math: bool = False,
) -> Figure:
    """Plot a study: a panel for each metric, and a curve for each protocol and value of the other axes.

    Args:
        metrics: names of the study's variables. One that ends in `_by_ring` is drawn against distance.
            "delay_cdf" draws the distribution function of the delay, from its percentiles.
        x: the axis to draw against; by default the longest.
        log: a logarithmic y axis, for all metrics or the named ones. ▽ marks the upper bound of a 0.
        style: "page", or "ieee" for one column of an IEEE paper. Neither embeds Type 3 fonts.
        math: read $…$ in the protocols' labels as mathematics.
    """
    return study_chart(study, metrics, x, log=log, style=style, math=math).show()


def study_chart(
    study: xr.Dataset,
    metrics: str | Sequence[str] = DEFAULT_METRICS,
    x: str | None = None,
    *,
    log: bool | Sequence[str] = False,
    style: str = "page",
    math: bool = False,
) -> Chart:
    if not isinstance(study, xr.Dataset):
        raise InputError(
            f"study must be what sweep or load returns, got {type(study).__name__}; a comparison, a "
            "capacity and a tuning have plot_comparison, plot_capacity and plot_path"
        )
    style = Spec(kind=str, choices=tuple(charts.KINDS)).check("style", style)
    if "protocol" not in study.dims:
        study = study.expand_dims("protocol")
    known = [str(name) for name in study.data_vars if f"{name}_stderr" in study]
    known += [_CDF] * (_PERCENTILES in known)
    if metrics is DEFAULT_METRICS:
        metrics = [metric for metric in metrics if metric in known] or known[:1]
        if "loss_probability" in known and "failure_probability" in metrics:
            metrics = ["loss_probability", *metrics]
    metrics = listed_names("metrics", metrics)
    for metric in metrics or [""]:
        if metric not in known:
            raise InputError(f"metrics must be among {', '.join(known)}; got {metric!r}")
    panels, hidden = zip(
        *(_cdf_panel(study) if metric == _CDF else _panel(study, metric, x) for metric in metrics),
        strict=True,
    )
    logarithmic = metrics if log is True else listed_names("log", log or ())
    check_names(logarithmic, metrics, "log: this plot")
    for metric in logarithmic:
        if metric in study and (study[metric] < 0).any():
            raise InputError(f"log: {metric} has values below 0, which a logarithmic axis cannot show")
        panels[metrics.index(metric)].options["yscale"] = "log"
    for label in study["protocol"].values if math else ():
        try:
            MathTextParser("path").parse(str(label))
        except ValueError:
            raise InputError(f"math: Matplotlib cannot set the label {label}") from None
    more = f"; {max(hidden)} more curves are not drawn" if any(hidden) else ""
    if more and style != "page":
        warn(f"the figure is full{more}")
    return Chart(f"Bands are 95% intervals{more}", panels, style, math)


def _panel(study: xr.Dataset, metric: str, x: str | None) -> tuple[Panel, int]:
    study = _with_named_parts(study)
    values = study[metric]
    axes = [str(axis) for axis in values.dims if axis != "protocol"]
    if x is not None and x not in axes:
        raise InputError(
            f"x must be one of the axes of {metric}: {', '.join(axes) or 'it has none'}; got {x!r}"
        )
    inner = [axis for axis in axes if axis in _BREAKDOWNS]
    x = x or max(inner or axes, key=values.sizes.__getitem__, default=None)
    others = [axis for axis in axes if axis != x]
    choices = list(itertools.product(*(range(values.sizes[axis]) for axis in others)))
    shown = choices[: max(1, _MOST_CURVES // values.sizes["protocol"])]
    names = json.loads(study.attrs.get("parameters", "{}")).get("protocols", {})

    curves: list[Curve] = []
    for index, label in enumerate(map(str, study["protocol"].values)):
        name = names.get(label, {}).get("name", label)
        twins = sum(curve.style == name for curve in curves)
        for variant, choice in enumerate(shown, start=twins):
            line = study.isel({"protocol": index, **dict(zip(others, choice, strict=True))})
            positions = _positions(line, x, label)
            order = np.argsort(positions) if positions.dtype.kind in "if" else np.arange(positions.size)
            y = Estimate(
                *(np.atleast_1d(line[metric + end])[order] for end in ("", "_stderr", "_low", "_high"))
            )
            note = ", ".join(_part_label(line, axis) for axis in others)
            curves.append(Curve(positions[order], y, name, note, variant, None if label == name else label))
    x_label = "Protocol" if x is None else _label(study["ring_centre_m" if x == "ring" else x])
    return Panel(x_label, _label(values), curves), (len(choices) - len(shown)) * values.sizes["protocol"]


def _with_named_parts(study: xr.Dataset) -> xr.Dataset:
    """The study with a name or a number for each part of its breakdowns. Deciles count from 1."""
    bare = [axis for axis in _BREAKDOWNS if axis in study.dims and axis not in study.coords]
    numbers = {axis: np.arange(study.sizes[axis]) + (axis == "decile") for axis in bare}
    return study.assign_coords({axis: list(_NAMED_PARTS.get(axis, numbers[axis])) for axis in bare})


def _part_label(line: xr.Dataset, axis: str) -> str:
    if axis == "ring" and np.ptp(centres_m := line["ring_centre_m"].values) == 0:
        return setting_label("distance_m", round(float(centres_m.mean()), 1))
    return setting_label(axis, line[axis].item())


def _cdf_panel(study: xr.Dataset) -> tuple[Panel, int]:
    """The percentiles turned over: the share of the admitted UEs whose delay is at most each, to 0.01."""
    panel, hidden = _panel(study, _PERCENTILES, "percentile")
    curves = []
    for curve in panel.curves:
        delays = curve.y
        # Each step has both of its corners.
        x = np.repeat(np.unique(delays.value[np.isfinite(delays.value)]), 2)
        is_after = np.arange(x.size)[:, None] % 2 == 1
        value, low, high = (
            np.where(is_after, each <= x[:, None], each < x[:, None]).sum(axis=1) / 100
            for each in (delays.value, delays.high, delays.low)
        )
        curves.append(
            dataclasses.replace(curve, x=x, y=Estimate(value, (high - low) / (2 * Z_95), low, high))
        )
    return Panel("Delay (ms)", "Share of admitted UEs within it", curves), hidden


def _positions(line: xr.Dataset, x: str | None, label: str) -> np.ndarray:
    if x is None:
        return np.array([label.replace("$", r"\$")])
    values = line["ring_centre_m" if x == "ring" else x].values
    numeric = values.dtype.kind in "if" and not (x != "ring" and np.isnan(values).any())
    words = [literal("off" if str(value) == "nan" else str(value)) for value in values]
    return values if numeric else np.array(words)


def _label(values: xr.DataArray) -> str:
    if "long_name" not in values.attrs:
        return axis_label(str(values.name))
    name = values.attrs["long_name"]
    unit = values.attrs.get("units", "1")
    return str(name) if unit == "1" else f"{name} ({unit})"

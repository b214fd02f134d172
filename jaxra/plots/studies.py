"""Plots of a study."""

import itertools
import json
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxra.errors import InputError
from jaxra.plots.charts import Chart, Curve, Panel
from jaxra.results.estimates import Estimate

DEFAULT_METRICS = ("failure_probability", "mean_attempts")
_MOST_CURVES = 24


def plot(
    study: xr.Dataset, metrics: str | Sequence[str] = DEFAULT_METRICS, *, x: str | None = None
) -> Figure:
    """Plot a study: a panel for each metric, and a curve for each protocol and value of the other axes.

    Args:
        metrics: names of the study's variables. One that ends in `_by_ring` is drawn against distance.
        x: the axis to draw against; by default the longest.
    """
    return study_chart(study, metrics, x).show()


def study_chart(
    study: xr.Dataset, metrics: str | Sequence[str] = DEFAULT_METRICS, x: str | None = None
) -> Chart:
    if "protocol" not in study.dims:
        study = study.expand_dims("protocol")
    known = [str(name) for name in study.data_vars if f"{name}_stderr" in study]
    metrics = [metrics] if isinstance(metrics, str) else list(metrics)
    for metric in metrics or [""]:
        if metric not in known:
            raise InputError(f"metrics must be among {', '.join(known)}; got {metric!r}")
    panels, hidden = zip(*(_panel(study, metric, x) for metric in metrics), strict=True)
    more = f"; {max(hidden)} more curves are not drawn" if any(hidden) else ""
    return Chart(f"Bands are 95% intervals{more}", panels)


def _panel(study: xr.Dataset, metric: str, x: str | None) -> tuple[Panel, int]:
    values = study[metric]
    axes = [str(axis) for axis in values.dims if axis != "protocol"]
    if x is not None and x not in axes:
        raise InputError(
            f"x must be one of the axes of {metric}: {', '.join(axes) or 'it has none'}; got {x!r}"
        )
    inner = [axis for axis in axes if axis in ("ring", "decile", "access_class", "percentile", "block")]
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
            note = ", ".join(f"{axis}={line[axis].item()}" for axis in others)
            curves.append(Curve(positions[order], y, name, note, variant, None if label == name else label))
    x_label = "Protocol" if x is None else _label(study["ring_centre_m" if x == "ring" else x])
    return Panel(x_label, _label(values), curves), (len(choices) - len(shown)) * values.sizes["protocol"]


def _positions(line: xr.Dataset, x: str | None, label: str) -> np.ndarray:
    if x is None:
        return np.array([label.replace("$", r"\$")])
    values = line["ring_centre_m" if x == "ring" else x].values
    numeric = values.dtype.kind in "if" and not (x != "ring" and np.isnan(values).any())
    return values + (x == "decile") if numeric else np.array([str(v).replace("nan", "off") for v in values])


def _label(values: xr.DataArray) -> str:
    name, unit = values.attrs.get("long_name", values.name), values.attrs.get("units", "1")
    return str(name) if unit == "1" else f"{name} ({unit})"

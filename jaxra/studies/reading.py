"""What users do with any study, be it a sweep or a comparison, in memory or in its folder."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TypeAlias, overload

import numpy as np
import pandas
import xarray as xr
from matplotlib.figure import Figure

from jaxra.errors import InputError
from jaxra.io.display import PARTS
from jaxra.io.writing import FilePath
from jaxra.parameters import check_kind
from jaxra.plots.studies import study_chart, variable_named
from jaxra.results import tables
from jaxra.results.estimates import Estimate
from jaxra.results.result import SHORT_NAMES, Result
from jaxra.studies.comparison import folder
from jaxra.studies.comparison.answer import Comparison, as_study, for_programs
from jaxra.studies.sweeping import dataset

Study: TypeAlias = xr.Dataset | Comparison | FilePath
_STUDIES = xr.Dataset | Comparison | str | os.PathLike


def load(path: Study, *, tuned: bool = True) -> xr.Dataset:
    """Read a study from its folder or its netCDF file, or a comparison as a study. It simulates nothing.

    A comparison has the axes `protocol`, `objective`, `model` and `num_ues`, and each tuned number is a
    variable such as `tuned_bias`.

    Args:
        path: the folder or the file, or what `compare` returned.
        tuned: false for a comparison's protocols as they were given.

    Warns:
        JaxraWarning: if a sweep is unfinished. The missing points are NaN.
    """
    check_kind("study", path, _STUDIES, "what sweep, compare or load returns, or its folder")
    if isinstance(path, Comparison):
        return path.to_dataset(tuned=tuned)
    if isinstance(path, str | os.PathLike) and (place := folder.at(path)) is not None:
        return as_study(folder.rows_with_runs(place), tuned=tuned)
    if not tuned:
        raise InputError("tuned=False needs a comparison, or its folder")
    return path if isinstance(path, xr.Dataset) else dataset.read(Path(path).expanduser())


def plot(
    study: Study,
    metrics: str | Sequence[str] | None = None,
    *,
    x: str | None = None,
    at: Mapping[str, object] | None = None,
    log: bool | Sequence[str] = False,
    style: str = "page",
    math: bool = False,
) -> Figure:
    """Plot a study or a comparison: a panel for each metric, and a curve for each protocol.

    A sweep's other axes give further curves, and a comparison's give further panels.

    Args:
        study: what `sweep`, `compare` or `load` returned, or its folder.
        metrics: names of metrics, which may end in `_by_ring` or `_by_decile`, or of tuned parameters.
            "delay_cdf" is the share of all UEs that are admitted within each delay.
        x: the axis to draw against; by default the longest.
        at: the value, or the values, at which to cut each of some axes.
        log: a logarithmic y axis, for all metrics or the named ones. ▽ marks the upper bound of a 0.
        style: "page", or "ieee" and "ieee_wide" for one and two columns of an IEEE paper.
        math: read $…$ in the protocols' labels as mathematics.
    """
    return study_chart(load(study), metrics, x=x, at=at, log=log, style=style, math=math).show()


@overload
def difference(first: Result, second: Result, metric: str = ...) -> Estimate: ...
@overload
def difference(first: Study, second: Study, metric: str = ...) -> xr.Dataset: ...
def difference(
    first: Result | Study, second: Result | Study, metric: str = "failure_probability"
) -> Estimate | xr.Dataset:
    """first − second in one metric, with its own standard error and 95% interval.

    Runs with one seed share their arrivals and UEs, so their trials are compared in pairs. That is also right
    for runs with different seeds. Where the pairs are not on record, as for a worst ring or a percentile, the
    error is the sum of the two, which holds whatever their correlation.

    Args:
        first: a Result; a study, a comparison or its folder; or a part such as `study.sel(protocol="acbpc")`.
        second: one of the same kind.

    Returns:
        For two results an Estimate. For studies a Dataset over their axes, which `plot` can draw.

    Examples:
        >>> sucre = jaxra.simulate(jaxra.SUCRe())
        >>> acbpc = jaxra.simulate(jaxra.ACBPC())
        >>> print(f"{jaxra.difference(sucre, acbpc).value:.2f}")
        0.06
    """
    check_kind("metric", metric, str, "a metric's name")
    if isinstance(first, Result) and isinstance(second, Result):
        return tables.gap_between(first, second, SHORT_NAMES.get(metric, metric))
    if isinstance(first, Result) or isinstance(second, Result):
        raise InputError("difference takes two results, or two parts of a study or of a comparison")
    return _between_studies(load(first), load(second), metric)


def _between_studies(first: xr.Dataset, second: xr.Dataset, metric: str) -> xr.Dataset:
    shared = [str(name) for name in first.data_vars if all(f"{name}_stderr" in x for x in (first, second))]
    metric = variable_named("metric", metric, shared)
    try:
        first, second = xr.align(first, second, join="exact", exclude=["group", "delay_step"])
    except ValueError:
        raise InputError("difference needs two parts of a study over the same axes") from None
    if "delay_step" in first[metric].dims:
        raise InputError(f"{metric} has other delays in each run; take delay_ms_by_percentile")
    template = first[metric] - second[metric]

    def with_groups(study: xr.Dataset) -> tuple[Estimate, np.ndarray]:
        parts = (study[metric + end].broadcast_like(template).transpose(*template.dims) for end in PARTS)
        groups = study.get(f"{metric}_deviations", xr.DataArray([np.nan], dims="group"))
        return (
            Estimate(*(part.values for part in parts)),
            groups.broadcast_like(template).transpose(*template.dims, "group").values,
        )

    found = tables.paired(*with_groups(first), *with_groups(second))
    attributes = first[metric].attrs
    attributes = attributes | {"long_name": f"{attributes.get('long_name', metric)}, difference"}
    study = xr.Dataset(
        {
            metric + end: template.copy(data=getattr(found, part)).assign_attrs(attributes)
            for end, part in PARTS.items()
        }
    )
    if "ring" in study.dims:
        study["ring_centre_m"] = first["ring_centre_m"].drop_vars("protocol", errors="ignore")
    if "protocol" not in study.dims:
        labels = [
            str(each["protocol"].item()) if "protocol" in each.coords else "?" for each in (first, second)
        ]
        study = study.assign_coords(protocol=" − ".join(labels))
    return study


def to_pandas(value: object) -> pandas.DataFrame:
    """A study or a comparison, or its folder, as a row for each run; anything else as its `to_pandas()`."""
    if isinstance(value, str | os.PathLike) and (place := folder.at(value)) is not None:
        return pandas.DataFrame(for_programs(folder.read_table(place)).columns())
    if isinstance(value, xr.Dataset | str | os.PathLike):
        return pandas.DataFrame(dataset.by_point(load(value)))
    if isinstance(value, list | tuple):
        return pandas.concat([to_pandas(each) for each in value], ignore_index=True)
    if not hasattr(value, "to_pandas"):
        raise InputError(f"to_pandas takes a study, a result or a list of them, got {type(value).__name__}")
    return value.to_pandas()

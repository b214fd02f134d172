"""The difference between two results, with an error that allows for the seed that they share."""

from typing import Any

import numpy as np
from scipy import special

from jaxra.errors import InputError
from jaxra.io.display import PARTS
from jaxra.parameters import check_kind
from jaxra.results.estimates import Estimate
from jaxra.results.result import METRICS, Result


def difference(first: Any, second: Any, metric: str = "failure_probability") -> Any:
    """first − second in one metric, with its own standard error and 95% interval.

    Runs with one seed share their arrivals and UEs, so their trials are compared in pairs. That is also right
    for runs with different seeds. Where the pairs are not on record, as for a worst ring or a percentile, the
    error is the sum of the two, which holds whatever their correlation.

    Args:
        first: a Result, or part of a study such as `study.sel(protocol="acbpc")`.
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
        if metric not in METRICS or getattr(first, metric) is None or getattr(second, metric) is None:
            raise InputError(f"metric must be one that both results have, got {metric!r}")
        pair = [
            (getattr(each, metric), np.array(each.deviations.get(metric, [np.nan])))
            for each in (first, second)
        ]
        return _paired(*pair[0], *pair[1])
    if not all(hasattr(each, "data_vars") for each in (first, second)):
        raise InputError("difference takes two results, or two parts of a study")
    if not all(f"{metric}_stderr" in each for each in (first, second)):
        raise InputError(f"metric must be one that both studies have, got {metric!r}")
    return _of_studies(first, second, metric)


def _paired(a: Estimate, a_groups: np.ndarray, b: Estimate, b_groups: np.ndarray) -> Estimate:
    """The groups are along the last axis, with NaN where there is none."""
    width = max(a_groups.shape[-1], b_groups.shape[-1])
    counts = np.minimum(*(np.isfinite(groups).sum(axis=-1) for groups in (a_groups, b_groups)))
    ours, theirs = (
        np.pad(np.nan_to_num(groups), [(0, 0)] * (groups.ndim - 1) + [(0, width - groups.shape[-1])])
        for groups in (a_groups, b_groups)
    )
    variance = np.square(ours - theirs).sum(axis=-1)
    for estimate, groups in ((a, ours), (b, theirs)):  # a rare event has more error than its groups show
        variance = variance + np.maximum(estimate.stderr**2 - np.square(groups).sum(axis=-1), 0)
    value = a.value - b.value
    stderr = np.where(counts > 1, np.sqrt(variance), a.stderr + b.stderr)
    half_width = special.stdtrit(np.maximum(counts - 1, 1), 0.975) * stderr
    low, high = np.where(
        counts > 1, [value - half_width, value + half_width], [a.low - b.high, a.high - b.low]
    )
    return Estimate(value, stderr, low, high)


def _of_studies(first: Any, second: Any, metric: str) -> Any:
    import xarray as xr

    try:
        first, second = xr.align(first, second, join="exact", exclude=["group"])
    except ValueError:
        raise InputError("difference needs two parts of a study over the same axes") from None
    template = first[metric] - second[metric]
    pair: list[Any] = []
    for study in (first, second):
        parts = (study[metric + end].broadcast_like(template).transpose(*template.dims) for end in PARTS)
        groups = study.get(f"{metric}_deviations", xr.DataArray([np.nan], dims="group"))
        pair += [
            Estimate(*(part.values for part in parts)),
            groups.broadcast_like(template).transpose(*template.dims, "group").values,
        ]
    found = _paired(*pair)
    attributes = first[metric].attrs
    attributes = attributes | {"long_name": f"{attributes.get('long_name', metric)}, difference"}
    study = xr.Dataset(
        {
            metric + end: template.copy(data=getattr(found, part)).assign_attrs(attributes)
            for end, part in PARTS.items()
        }
    )
    if "protocol" not in study.dims:
        labels = [
            str(each["protocol"].item()) if "protocol" in each.coords else "?" for each in (first, second)
        ]
        study = study.assign_coords(protocol=" − ".join(labels))
    return study

"""The points of a study as an xarray.Dataset, and that as CSV, netCDF and MATLAB files."""

import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.io
import xarray as xr
from numpy.typing import ArrayLike

from jaxra.errors import InputError, warn
from jaxra.io import writing
from jaxra.io.text import encodable
from jaxra.io.writing import JsonObject
from jaxra.parameters import unclaimed
from jaxra.plots.styles import words_and_unit
from jaxra.results import scores, storing
from jaxra.results.metrics import BREAKDOWNS, PER_UE, Section, shown_failure
from jaxra.results.migrations import FIRST_METRICS
from jaxra.results.provenance import to_json
from jaxra.results.result import described, metrics_of, metrics_of_scores
from jaxra.studies.sweeping import folder
from jaxra.studies.sweeping.folder import FORMAT_VERSION

_SIZES = {"num_trials": "Trials", "num_blocks": "Measured blocks", "warmup_blocks": "Warm-up blocks"}
_FIRST_NAMES = {"protocol", "warnings", "ring_centre_m", "metadata", "dimensions", "ring", "decile", *_SIZES}


def check_axes(axes: Iterable[str], *, scores: Iterable[str]) -> None:
    if taken := {*_FIRST_NAMES, *FIRST_METRICS, *metrics_of_scores(scores)} & set(axes):
        raise InputError(f"{taken.pop()} cannot be an axis: the results use that name; rename the parameter")


def assemble(
    manifest: JsonObject, records: Mapping[str, JsonObject], errors: Mapping[str, str] | None = None
) -> xr.Dataset:
    """Dimensions are `protocol` and the axes, then those of a breakdown. Points not yet finished are NaN.

    Args:
        errors: for each point that could not run, the reason.
    """
    axes = {"protocol": list(manifest["protocols"])} | manifest["axes"]
    points = [records.get(key, {}) for key in manifest["points"]]
    builder = _Builder(axes)
    in_burst = "burst_blocks" in axes or manifest["scenario"].get("burst_blocks") is not None
    _add_scalars(builder, points, in_burst=in_burst)
    _add_breakdowns(builder, points)
    _add_delays(builder, points)
    _add_series(builder, points)
    edges = [(point.get("by_distance") or {}).get("edges_m") for point in points]
    centres = [None if each is None else np.convolve(each, [0.5, 0.5], "valid") for each in edges]
    builder.add(_Variable("ring_centre_m", "Distance", unit="m", inner=("ring",)), centres)
    for name, label in _SIZES.items():
        builder.add(_Variable(name, label), [point.get(name) for point in points])

    study = xr.Dataset(builder.variables, builder.coordinates)
    notes = [
        "; ".join(point.get("warnings", [(errors or {}).get(key, "not finished")]))
        for key, point in zip(manifest["points"], points, strict=True)
    ]
    study["warnings"] = (tuple(axes), np.array(notes, object).reshape(builder.shape))
    made_with = {json.dumps(point["versions"] | {"device": point["device"]}) for point in points if point}
    if len(made_with) > 1:
        warn(f"the points were made with different versions or devices: {' and '.join(sorted(made_with))}")
    study.attrs = {
        "format_version": FORMAT_VERSION,
        "seed": manifest["settings"]["seed"],
        "parameters": json.dumps({name: manifest[name] for name in ("protocols", "scenario", "settings")}),
        "versions": f"[{', '.join(sorted(made_with))}]",
    }
    if names := _estimates_in([point.get("scores", {}) for point in points]):
        study.attrs["scores"] = " ".join(names)
    return study


class _Variable(NamedTuple):
    """A variable of a study, without its values."""

    name: str
    label: str
    unit: str = ""
    inner: tuple[str, ...] = ()
    """Its axes within one point, such as the rings."""

    def part(self, ending: str, meaning: str) -> "_Variable":
        return self._replace(name=self.name + ending, label=f"{self.label}: {meaning}")


class _Builder:
    """A dataset that takes its variables as lists with an entry for each point."""

    def __init__(self, axes: JsonObject) -> None:
        self._axes = list(axes)
        self.shape = tuple(map(len, axes.values()))
        self.coordinates = {name: _coordinate(name, values) for name, values in axes.items()}
        self.variables: dict[str, xr.Variable] = {}

    def add(self, variable: _Variable, values: Sequence[ArrayLike | None]) -> None:
        self._store(variable, _stacked(values))

    def _store(self, variable: _Variable, array: np.ndarray | None) -> None:
        name, label, unit, inner = variable
        if array is None and name.startswith((*FIRST_METRICS, *_SIZES)) and not inner:  # every study has it
            array = np.full(math.prod(self.shape), np.nan)
        if array is None or {name, *inner} & set(self._axes):
            return  # a protocol's parameter keeps a name that it had before the metric
        attributes = {"long_name": label, "units": unit or "1"}
        array = array.reshape(self.shape + array.shape[1:])
        self.variables[name] = xr.Variable((*self._axes, *inner), array, attributes)

    def add_estimate(self, variable: _Variable, sources: list[JsonObject], *, key: str) -> None:
        self.add(variable, [source.get(key) for source in sources])
        stderrs = [source.get(f"{key}_stderr") for source in sources]
        self.add(variable.part("_stderr", "standard error"), stderrs)
        intervals = _stacked([source.get(f"{key}_interval") for source in sources])
        for side, end in enumerate(("low", "high")):
            ends = None if intervals is None else intervals[..., side]
            self._store(variable.part(f"_{end}", f"{end} end of the 95% interval"), ends)


def _stacked(values: Sequence[ArrayLike | None]) -> np.ndarray | None:
    """The points' values along a first axis, filled up with NaN; None if no point has any."""
    arrays = {index: np.array(value, float) for index, value in enumerate(values) if value is not None}
    if not arrays:
        return None
    stacked = np.full((len(values), *max(array.shape for array in arrays.values())), np.nan)
    for index, array in arrays.items():
        stacked[index : index + 1, *map(slice, array.shape)] = array
    return stacked


def _add_scalars(builder: _Builder, points: list[JsonObject], *, in_burst: bool) -> None:
    of_scores = [to_json(scores.estimates_in(point)) for point in points]
    metrics = metrics_of(in_burst=in_burst) | {name: described(name) for name in _estimates_in(of_scores)}
    for metric, (section, label, unit, *_) in metrics.items():
        sources = of_scores if section is Section.SCORES else points
        variable = _Variable(metric, label, unit)
        builder.add_estimate(variable, sources, key=metric)
        groups = [point.get("deviations", {}).get(metric) for point in points]
        deviations = variable.part("_deviations", "each group's part of the error")
        builder.add(deviations._replace(inner=("group",)), groups)
    reports = [point.get("reports", {}) for point in points]
    for name in _estimates_in(reports):
        builder.add_estimate(_Variable(unclaimed(name, metrics, prefix="report_"), name), reports, key=name)


def _add_breakdowns(builder: _Builder, points: list[JsonObject]) -> None:
    for inner, breakdown in BREAKDOWNS.items():
        sources = [point.get(breakdown.field) or {} for point in points]
        for metric, (_, label, unit, *_) in PER_UE.items():
            variable = _Variable(f"{metric}_by_{inner}", label, unit=unit, inner=(inner,))
            builder.add_estimate(variable, sources, key=metric)
        of_scores = [source.get("scores", {}) for source in sources]
        for name in _estimates_in(of_scores):
            builder.add_estimate(_Variable(f"{name}_by_{inner}", name, inner=(inner,)), of_scores, key=name)
    ids = [tuple(point["by_cell"].get("ids") or ()) for point in points if point.get("by_cell")]
    if len(set(ids)) == 1 and ids[0] and "cell" not in builder.coordinates:
        builder.coordinates["cell"] = _coordinate("cell", list(ids[0]))


def _add_delays(builder: _Builder, points: list[JsonObject]) -> None:
    """The delay's percentiles among the admitted UEs, and the share of all UEs admitted within each delay."""
    delays = [point.get("delay_distribution") or {} for point in points]
    steps = [_delay_steps(each) if each else None for each in delays]
    builder.add(_Variable("delay_step_ms", "Delay", unit="ms", inner=("delay_step",)), steps)
    builder.add_estimate(
        _Variable("admitted_by_delay_step", "Share of all UEs admitted", inner=("delay_step",)),
        [_admitted_within(point) if each else {} for point, each in zip(points, delays, strict=True)],
        key="admitted",
    )
    percentiles = _Variable("delay_ms_by_percentile", "Delay", unit="ms", inner=("percentile",))
    builder.add_estimate(percentiles, delays, key="percentiles_ms")
    if percentiles.name in builder.variables:
        attributes = {"long_name": "Percentile", "units": "%"}
        builder.coordinates["percentile"] = ("percentile", np.arange(1, 100), attributes)


def _delay_steps(delays: JsonObject) -> ArrayLike:
    """The delays that occurred. Where nobody was admitted, one step at 0 stands for them."""
    return delays["delay_ms"] if len(delays["delay_ms"]) else [0]


def _admitted_within(point: JsonObject) -> JsonObject:
    """The delay's distribution function, times the share that is delivered."""
    lost = storing.estimate_in(point, shown_failure(point))
    delays = point["delay_distribution"]
    cdf = storing.estimate_in(delays, "cdf") if len(delays["delay_ms"]) else np.ones(1)
    return to_json({"admitted": cdf * (1 - lost)}, keep_arrays=True)


def _add_series(builder: _Builder, points: list[JsonObject]) -> None:
    step = max(point.get("series_step", 1) for point in points)
    series = [_resampled(point, step) for point in points]
    for name in _estimates_in(series):
        label = name.replace("_", " ").capitalize()
        builder.add_estimate(_Variable(f"{name}_by_block", label, inner=("block",)), series, key=name)
    if "arrivals_by_block" in builder.variables:
        blocks = step * np.arange(builder.variables["arrivals_by_block"].sizes["block"])
        builder.coordinates["block"] = ("block", blocks, {"long_name": "Block"})


def _estimates_in(sources: list[JsonObject]) -> list[str]:
    return sorted({name for source in sources for name in source if f"{name}_stderr" in source})


def _resampled(point: JsonObject, step: int) -> JsonObject:
    """A point's series, read every `step` blocks. Those of a very long run are coarser than others."""
    own = point.get("series_step", 1)
    return {
        name: [values[block // own] for block in range(0, own * len(values), step)]
        for name, values in point.get("series", {}).items()
    }


def _coordinate(name: str, values: list[Any]) -> tuple[str, np.ndarray, dict[str, str]]:
    """A value of None, which turns a feature off, is NaN on the axis."""
    if any(isinstance(value, str) for value in values):
        return name, np.array(list(map(str, values)), object), {}
    _, unit = words_and_unit(name)
    units = {"units": unit} if unit else {}
    # netCDF's classic format has no 64-bit integers.
    return name, np.array(values, float if None in values or max(map(abs, values)) >= 2**31 else None), units


def write_all(study: xr.Dataset, out: Path) -> None:
    count = study["warnings"].size
    origin = {"seed": [study.attrs["seed"]] * count, "format_version": [FORMAT_VERSION] * count}
    writing.write_csv(out / "results.csv", by_point(study) | origin)
    plain = _with_plain_names(study)
    with writing.atomic(out / "results.nc") as partial:
        # As text, the seed keeps all its digits in a format without 64-bit integers.
        partial.write_bytes(plain.assign_attrs(seed=str(study.attrs["seed"])).to_netcdf(engine="scipy"))
    _write_mat(plain, out / "results.mat")


def _with_plain_names(study: xr.Dataset) -> xr.Dataset:
    """netCDF and MATLAB take ASCII identifiers only. The attribute `renamed` leads back to the true names."""
    names = [str(name) for name in study.variables]
    renamed: dict[str, str] = {}
    for name in names:
        if not re.fullmatch(r"[A-Za-z]\w{0,62}", name, re.ASCII):
            plain = re.sub(r"\W", "_", encodable(name, "ascii"))[:56]
            plain = plain if plain[0].isalpha() else f"x{plain}"
            while plain in (*names, *renamed):
                plain += "_"
            renamed[plain] = name
    if not renamed:
        return study
    return study.rename({name: plain for plain, name in renamed.items()}).assign_attrs(
        renamed=json.dumps(renamed)
    )


def by_point(study: xr.Dataset) -> dict[str, list[Any]]:
    axes = min((values.dims for values in study.data_vars.values()), key=len)
    places = np.meshgrid(*(study[axis].values for axis in axes), indexing="ij")
    scalars = {name: values.values for name, values in study.data_vars.items() if values.dims == axes}
    columns = dict(zip(axes, places, strict=True)) | scalars
    return {str(name): values.ravel().tolist() for name, values in columns.items()}


def _write_mat(study: xr.Dataset, path: Path) -> None:
    """Each variable and axis under its own name. Numbers are doubles, and text is in cell arrays."""
    arrays = {
        str(name): variable.values if variable.dtype == object else variable.values.astype(float)
        for name, variable in study.variables.items()
    }
    units = {
        name: variable.attrs["units"]
        for name, variable in study.variables.items()
        if "units" in variable.attrs
    }
    extras = {
        "dimensions": np.array(study["warnings"].dims, object),
        "format_version": float(folder.FORMAT_VERSION),
        "metadata": json.dumps(study.attrs | {"units": units}),
    }
    with writing.atomic(path) as partial, open(partial, "wb") as file:
        scipy.io.savemat(file, arrays | extras, oned_as="column")


def read(path: Path) -> xr.Dataset:
    """A sweep's study, from its folder or from its netCDF file alone."""
    if (path / folder.MANIFEST).is_file():
        manifest = folder.read_manifest(path)
        records = folder.read_points(path, manifest["points"])
        if missing := sum(key not in records for key in manifest["points"]):
            warn(f"{missing} of the {len(manifest['points'])} points in {path} are not finished, and are NaN")
        return assemble(manifest, records)
    file = path / "results.nc" if path.is_dir() else path
    if not file.is_file():
        raise InputError(f"there is no jaxra study or comparison at {path}")
    try:
        study = xr.load_dataset(file, engine="scipy", decode_timedelta=False)
        version = int(study.attrs["format_version"])
        seed = int(study.attrs["seed"])
    except (ValueError, TypeError, KeyError, IndexError, OSError):
        raise InputError(f"{file} is not a jaxra study's netCDF file; give the study's folder") from None
    storing.check_version(version, file, newest=FORMAT_VERSION)
    study = study.rename(json.loads(study.attrs.pop("renamed", "{}")))
    return study.assign_attrs(seed=seed, format_version=version)

"""A study as CSV, netCDF and MATLAB files, and back."""

import json
import os
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas
import scipy.io
import xarray as xr

from jaxra.errors import InputError, warn
from jaxra.io import display, writing
from jaxra.studies.sweeping import folder
from jaxra.studies.sweeping.dataset import assemble


def write_all(study: xr.Dataset, out: Path) -> None:
    _write_csv(study, out / "results.csv")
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
            plain = re.sub(r"\W", "_", display.encodable(name, "ascii"))[:56]
            plain = plain if plain[0].isalpha() else f"x{plain}"
            while plain in (*names, *renamed):
                plain += "_"
            renamed[plain] = name
    if not renamed:
        return study
    return study.rename({name: plain for plain, name in renamed.items()}).assign_attrs(
        renamed=json.dumps(renamed)
    )


def _write_csv(study: xr.Dataset, path: Path) -> None:
    """One row for each point, with the scalar metrics."""
    columns = _by_point(study)
    rows = ((*row, study.attrs["seed"], folder.FORMAT_VERSION) for row in zip(*columns.values(), strict=True))
    writing.write_csv(path, [*columns, "seed", "format_version"], rows)


def _by_point(study: xr.Dataset) -> dict[str, list[Any]]:
    axes = min((values.dims for values in study.data_vars.values()), key=len)
    places = np.meshgrid(*(study[axis].values for axis in axes), indexing="ij")
    scalars = {name: values.values for name, values in study.data_vars.items() if values.dims == axes}
    columns = dict(zip(axes, places, strict=True)) | scalars
    return {str(name): values.ravel().tolist() for name, values in columns.items()}


def to_pandas(value: Any) -> "pandas.DataFrame":
    """A study as a row for each point, or any result, table, estimate or population as its `to_pandas()`."""
    if isinstance(value, xr.Dataset):
        return pandas.DataFrame(_by_point(value))
    if isinstance(value, list | tuple):
        return pandas.concat([to_pandas(each) for each in value], ignore_index=True)
    if not hasattr(value, "to_pandas"):
        raise InputError(f"to_pandas takes a study, a result or a list of them, got {type(value).__name__}")
    return value.to_pandas()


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


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a study back from its folder, or from its netCDF file alone.

    Warns:
        JaxraWarning: if the sweep is unfinished. The missing points are NaN.
    """
    path = Path(path).expanduser()
    if (path / folder.MANIFEST).is_file():
        manifest = folder.read_manifest(path)
        records = folder.read_points(path, manifest["points"])
        if missing := sum(key not in records for key in manifest["points"]):
            warn(f"{missing} of the {len(manifest['points'])} points in {path} are not finished, and are NaN")
        return assemble(manifest, records)
    file = path / "results.nc" if path.is_dir() else path
    if not file.is_file():
        raise InputError(f"there is no jaxra study at {path}")
    try:
        study = xr.load_dataset(file, engine="scipy", decode_timedelta=False)
        version = int(study.attrs["format_version"])
        seed = int(study.attrs["seed"])
    except (ValueError, TypeError, KeyError, IndexError, OSError):
        raise InputError(f"{file} is not a jaxra study's netCDF file; give the study's folder") from None
    folder.check_version(version, file)
    study = study.rename(json.loads(study.attrs.pop("renamed", "{}")))
    return study.assign_attrs(seed=seed, format_version=version)

"""Files that hold named arrays: NumPy's, MATLAB's, HDF5, netCDF, Parquet and JSON. None is unpickled."""

import importlib
import json
import re
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from jaxra.errors import InputError
from jaxra.io.text import open_text

if TYPE_CHECKING:
    import h5py

_OF_NETCDF = {"DIMENSION_LIST", "scale_factor", "add_offset", "_FillValue", "missing_value", "valid_range"}
_NOT_BLANK = re.compile(r"[^\s\x1a]")
JSON_START = re.compile(r'\s*(//.*\s*[\[{]|\{|\[\s*([\[{]|[-"\d][^\]]*(\]\s*)?$))')
"""An object, a list of values, or a comment above one. A heading such as [dB] is none of these."""


def library(module: str, name: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(f"{name} needs {module}: install jaxra with its files extra") from None


def npy(path: Path, name: str) -> object:
    return np.load(path, mmap_mode="r", allow_pickle=False)


def npz(path: Path, name: str) -> object:
    with np.load(path, allow_pickle=False) as arrays:
        return arrays["arr_0"] if arrays.files == ["arr_0"] else dict(arrays)


def parquet(path: Path, name: str) -> object:
    with open(path, "rb") as file:
        return library("pyarrow.parquet", name).read_table(file)


def netcdf(path: Path, name: str) -> object:
    """The library unpacks the values, and masks fill values and those outside a valid range."""
    import netCDF4
    import xarray as xr

    def labelled(variable: netCDF4.Variable) -> xr.Variable:
        return xr.Variable(variable.dimensions, variable[...], {"units": getattr(variable, "units", "")})

    def members(group: netCDF4.Dataset) -> dict[str, object]:
        variables = {key: labelled(each) for key, each in group.variables.items()}
        return variables | {key: members(each) for key, each in group.groups.items()}

    with netCDF4.Dataset(path, auto_complex=True) as file:
        return members(file)


def json_table(path: Path, name: str) -> object:
    """Records, in a list or one on a line; or columns. A nested field goes by its path or its own name."""
    import pandas

    whole = _json_value(path, name)
    if isinstance(whole, dict):
        if {"columns", "data"} <= whole.keys():  # as pandas splits a frame
            return pandas.DataFrame(whole["data"], columns=whole["columns"])
        lists = [key for key, each in whole.items() if isinstance(each, list) and each]
        is_wrapper = len(lists) == 1 and isinstance(whole[lists[0]][0], dict)
        return {key: _json_member(whole[key]) for key in (lists if is_wrapper else whole)}
    if not all(isinstance(each, dict) for each in whole):
        return pandas.DataFrame(whole).rename(columns=lambda index: index + 1)
    return _json_records(whole)


def _json_member(value: object) -> object:
    """A list of records becomes a struct of columns, which `variable` can pick."""
    import pandas

    if isinstance(value, list) and value and all(isinstance(each, dict) for each in value):
        return _json_records(value)
    return pandas.Series(value) if isinstance(value, dict) and "0" in value else value


def _json_records(records: list[dict]) -> dict[str, object]:
    import pandas

    frame = pandas.json_normalize([_without_lists(each) for each in records])
    own = pandas.Index([column.rpartition(".")[2] for column in frame.columns])
    return dict(frame) | dict(frame.set_axis(own, axis=1).loc[:, ~own.duplicated(keep=False)])


def _json_value(path: Path, name: str) -> list | dict:
    """The file's one value, or a list of its several."""
    with open_text(path) as file:
        text = file.read()
    decoder = json.JSONDecoder()
    values = []
    end = 0
    try:
        while start := _NOT_BLANK.search(text, end):
            value, end = decoder.raw_decode(text, start.start())
            values.append(value)
    except json.JSONDecodeError as error:
        raise InputError(f"{name}, line {error.lineno}: it is not valid JSON: {error.msg}") from None
    return values[0] if len(values) == 1 else values


def _without_lists(value: object) -> object:
    """Each list becomes a mapping from its indices, which pandas flattens like any other."""
    if isinstance(value, list):
        value = dict(enumerate(value))
    if isinstance(value, dict):
        return {str(key): _without_lists(each) for key, each in value.items()}
    return value


def matlab(path: Path, name: str) -> object:
    import scipy.io

    variables = scipy.io.loadmat(path, simplify_cells=True)
    if any(isinstance(value, scipy.io.matlab.MatlabOpaque) for value in variables.values()):
        raise _matlab_object(name)
    return {variable: value for variable, value in variables.items() if not variable.startswith("__")}


def hdf5(path: Path, name: str) -> object:
    """MATLAB's v7.3 and netCDF-4 are HDF5 too. A group becomes a struct."""
    with library("h5py", name).File(path) as file:
        if not file.visititems(lambda _, item: not _OF_NETCDF.isdisjoint(item.attrs) or None):
            return _hdf5_value(file, name)
    return netcdf(path, name)


def _hdf5_value(item: "h5py.Group | h5py.Dataset", name: str) -> object:
    attributes = item.attrs
    if "MATLAB_object_decode" in attributes or "MATLAB_sparse" in attributes:
        raise _matlab_object(name)
    if hasattr(item, "items"):
        members = {key: each for key, each in item.items() if key[0] != "#" and each is not None}
        return {key: _hdf5_value(each, name) for key, each in members.items()}
    if attributes.get("MATLAB_empty") or not hasattr(item, "shape"):  # what it stores is its size
        return np.zeros(0)
    values = np.asarray(item[()])
    if attributes.get("MATLAB_class") == b"char":
        return "".join(map(chr, values.T.ravel()))
    if values.dtype.metadata and "ref" in values.dtype.metadata:  # a struct array's field, or a cell array
        cells = [np.squeeze(np.asarray(_hdf5_value(item.file[each], name))) for each in values.T.ravel()]
        return [np.nan if cell.size == 0 else cell for cell in cells]
    if values.dtype.names == ("real", "imag"):
        values = values["real"] + 1j * values["imag"]
    return values.T if "MATLAB_class" in attributes else values


def _matlab_object(name: str) -> InputError:
    return InputError(
        f"{name} holds a MATLAB table, object or sparse matrix; save plain arrays, or use writetable"
    )

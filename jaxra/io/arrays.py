"""Tables that come as arrays: NumPy's and MATLAB's files, DataFrames and mappings."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxra.errors import InputError
from jaxra.io.tables import Numbers, Ranges, Table, plain

MATRIX = "ap_gain_db"
"""The one name whose matrix has a column for each AP. Any other is a grid, whose cells are the rows."""


@dataclasses.dataclass
class ArrayTable(Table):
    name: str
    arrays: list[tuple[str, Any]]

    def __post_init__(self) -> None:
        self.headings = [heading for heading, _ in self.arrays]

    @classmethod
    def of(cls, name: str, source: Any) -> "ArrayTable":
        return cls(name, list(_columns(source)))

    def _read(self, ranges: Ranges, max_rows: int) -> Numbers:
        given = {column: self.arrays[self.columns.index(column)][1] for column in ranges}
        shapes = {column: tuple(n for n in np.shape(values) if n != 1) for column, values in given.items()}
        if max(np.prod(shape) for shape in shapes.values()) > max_rows:
            raise self._too_long(max_rows)
        if len(set(shapes.values())) > 1:
            raise InputError(f"{self.name}: the columns differ in shape: {shapes}")
        columns = {
            column: as_floats(f"{self.name}: {column}", values).ravel() for column, values in given.items()
        }
        found = Numbers(columns, np.arange(len(next(iter(columns.values())))), f"{self.name}, index")
        for column, values in reversed(columns.items()):
            if np.isnan(values).any():
                found.first_missing = f"{found.where(int(np.isnan(values).argmax()))}: {column} is missing"
        return found


def as_floats(name: str, values: Any) -> np.ndarray:
    """A copy, with NaN for what is masked or missing."""
    try:
        if np.iscomplexobj(values):
            raise TypeError("they are complex; give powers, such as abs(h)**2")
        if hasattr(values, "isna"):  # pandas, whose columns of text may hold "-" for a missing number
            values = values.mask(values.isin(["-", "", "N/A"])).to_numpy(float, na_value=np.nan)
        return np.array(np.ma.filled(np.ma.asarray(values, float), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold real numbers: {error}") from None


def _columns(source: Any) -> Iterator[tuple[str, Any]]:
    if hasattr(source, "isna") and not hasattr(source, "columns"):
        yield "1" if source.name is None else str(source.name), source
    elif hasattr(source, "items"):
        for name, values in source.items():
            if isinstance(values, Mapping) or getattr(getattr(values, "dtype", None), "names", None):
                yield from _columns(values)
            elif plain(name) == MATRIX and np.ndim(values) == 2:
                yield from ((f"{MATRIX}_{n}", column) for n, column in enumerate(np.asanyarray(values).T))
            else:
                yield str(name), values
    elif (array := np.asanyarray(source)).dtype.names:
        yield from _columns({name: array[name] for name in array.dtype.names or ()})
    elif array.ndim == 2 and min(array.shape) > 1:
        yield from ((str(number), column) for number, column in enumerate(array.T, start=1))
    elif array.ndim and array.squeeze().ndim <= 1:
        yield "1", array
    else:
        raise InputError(
            f"a table must be a file, a DataFrame, a mapping or a list, got the shape {array.shape}"
        )

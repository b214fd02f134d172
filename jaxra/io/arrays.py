"""Tables that come as arrays: files of arrays, data frames and mappings."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxra.errors import InputError, warn
from jaxra.io import quantities
from jaxra.io.quantities import MOMENT, first_entry
from jaxra.io.tables import Numbers, Table, Wanted, plain

MATRICES = {"ap_gain_db": "APs", "bs_gain_db": "BSs"}
"""The names whose matrix has a column for each of these. Any other is a grid, whose cells are the rows."""
_MOST_TABLE_COLUMNS = 32
"""A lone grid that is narrower than this, and twice as long, more likely has a row for each UE."""
_MISSING_TEXTS = ["-", "", "N/A"]


class _NamedArray(NamedTuple):
    heading: str
    values: Any
    owner: str = ""
    """The struct or the group that holds it."""


@dataclasses.dataclass
class ArrayTable(Table):
    name: str
    arrays: list[_NamedArray]

    def __post_init__(self) -> None:
        self.headings = [column.heading for column in self.arrays]

    @classmethod
    def of(cls, name: str, source: object, *, wanted: str = "", variable: str | None = None) -> "ArrayTable":
        """The table in a source of arrays.

        Args:
            wanted: a column that will be read. A number picks the source's only matrix.
            variable: the struct or the matrix to read, out of several.
        """
        columns = list(_columns(source))
        matrices = [column for column in columns if _is_matrix(column.values)]
        if variable is not None:
            chosen = [column for column in columns if column.owner == variable]
            chosen = chosen or [part for c in columns if c.heading == variable for part in _columns(c.values)]
            if not chosen:
                known = dict.fromkeys(column.owner or column.heading for column in columns)
                raise InputError(f"{name} has no variable {variable}; it has {', '.join(known) or 'none'}")
            return cls(name, chosen)
        if wanted.isdigit() and len(matrices) > 1:
            choices = " or ".join(f"--variable={column.heading}" for column in matrices)
            raise InputError(f"{name} holds several matrices; choose one with {choices}")
        return cls(name, list(_columns(matrices[0].values)) if wanted.isdigit() and matrices else columns)

    def _read(self, wanted: Mapping[str, Wanted], max_rows: int) -> Numbers:
        given = {column: self._values(column) for column in wanted}
        dims = [getattr(values, "dims", ()) for values in given.values()]
        if all(dims) and all(set(each) <= set(max(dims, key=len)) for each in dims):
            grid = max(given.values(), key=np.ndim)  # each of its cells gets its coordinates
            given = {column: values.set_dims(grid.sizes) for column, values in given.items()}
        for column, values in given.items():
            if isinstance(values, str):
                raise InputError(f"{self.name}: {column} holds text, and no numbers: {values[:40]!r}")
        try:
            shapes = {column: tuple(n for n in np.shape(each) if n != 1) for column, each in given.items()}
        except ValueError:
            raise InputError(f"{self.name}: {' or '.join(given)} holds lists of unequal length") from None
        if max(np.prod(shape) for shape in shapes.values()) > max_rows:
            raise self._too_long(max_rows)
        if len(set(shapes.values())) > 1:
            raise InputError(f"{self.name}: the columns differ in shape: {shapes}")
        if len(shapes) == 1:
            self._doubt_grid(*shapes.popitem())
        columns = {
            column: as_floats(f"{self.name}: {column}", values).ravel() for column, values in given.items()
        }
        found = Numbers(columns, np.arange(len(next(iter(columns.values())))), f"{self.name}, index")
        for column, values in reversed(columns.items()):
            if np.isnan(values).any():
                found.first_missing = f"{found.where(int(np.isnan(values).argmax()))}: {column} is missing"
        return found

    def holds_moments(self, column: str) -> bool:
        values = np.ravel(_plain_column(self._values(column)))
        return values.dtype.kind in "Mm" or bool(MOMENT.search(first_entry(values)))

    def cells(self, column: str, max_rows: int) -> tuple[Sequence[object], Numbers]:
        values = np.ravel(_plain_column(self._values(column)))
        if len(values) > max_rows:
            raise self._too_long(max_rows)
        return values, Numbers({}, np.arange(len(values)), f"{self.name}, index")  # type: ignore[return-value]

    def _values(self, column: str) -> Any:
        return self.arrays[self.columns.index(column)].values

    def _unit_below(self, column: str) -> str | None:
        stated = str(getattr(self._values(column), "attrs", {}).get("units", ""))
        name = stated.partition(" since ")[0].strip()
        unit = quantities.unit_in(quantities.NETCDF_SPELLINGS.get(name.lower(), name))
        if unit is None and stated not in ("", "1", "count"):
            warn(f"{self.name}: the unit of {column}, {stated!r}, is unknown to jaxra, and is ignored")
        return unit

    def _doubt_grid(self, column: str, shape: tuple[int, ...]) -> None:
        if len(shape) == 2 and min(shape) < _MOST_TABLE_COLUMNS and max(shape) >= 2 * min(shape):
            warn(
                f"{self.name}: {column} is a {shape[0]} × {shape[1]} matrix, and each of its cells becomes a "
                f"row; if it is a table, pick a column by its number: --variable={column} --gain_column=N"
            )

    def _twice(self, column: str) -> InputError:
        owners = [each.owner for each in self.arrays if plain(each.heading) == column and each.owner]
        if not owners:
            return super()._twice(column)
        choices = " or ".join(f"--variable={owner}" for owner in owners)
        return InputError(f"{super()._twice(column)}; choose one, with jaxra population {choices}")


def as_floats(name: str, values: Any) -> np.ndarray:
    """A copy, with NaN for what is masked or missing."""
    try:
        values = _plain_column(values)
        if getattr(getattr(values, "dtype", None), "kind", "") in ("M", "m"):
            raise TypeError("they are dates or durations")
        if np.iscomplexobj(values if not hasattr(values, "isna") else np.asarray(values)):
            raise TypeError("they are complex; give powers, such as abs(h)**2")
        if hasattr(values, "isna"):  # pandas
            if getattr(values, "dtype", np.dtype(object)).kind not in "biuf":
                values = values.astype(object).mask(values.astype(object).isin(_MISSING_TEXTS))
            values = values.to_numpy(float, na_value=np.nan)
        return np.array(np.ma.filled(np.ma.asarray(values, float), np.nan))
    except (TypeError, ValueError) as error:
        is_nested = "with a sequence" in str(error)  # NumPy has no type of error for it
        cause = "its cells hold matrices or lists; give each number a row of its own" if is_nested else error
        raise InputError(f"{name} must hold real numbers: {cause}") from None


def _library_of(source: object) -> str:
    return type(source).__module__.partition(".")[0]


def _plain_column(values: Any) -> Any:
    """A column of Arrow or Polars as one of pandas, in which a null is missing whatever the type."""
    if _library_of(values) == "polars" and np.ndim(values) == 1:
        import pandas

        return pandas.Series(np.asarray(values))
    return values.to_pandas() if _library_of(values) == "pyarrow" else values


def _is_matrix(values: Any) -> bool:
    return (
        (isinstance(values, np.ndarray) or hasattr(values, "dims"))
        and values.ndim == 2
        and min(values.shape) > 1
    )


def _is_struct_array(values: object) -> bool:
    return isinstance(values, list) and bool(values) and all(isinstance(each, Mapping) for each in values)


def _columns(source: Any, owner: str = "") -> Iterator[_NamedArray]:
    if hasattr(source, "column_names"):  # Arrow
        yield from (_NamedArray(name, source.column(index)) for index, name in enumerate(source.column_names))
    elif hasattr(source, "get_columns"):  # Polars
        yield from (_NamedArray(column.name, column) for column in source.get_columns())
    elif _library_of(source) in ("pandas", "polars") and hasattr(source, "dtype"):
        yield _NamedArray("1" if getattr(source, "name", None) in (None, "") else str(source.name), source)
    elif hasattr(source, "items"):
        for name, values in (source.variables if _library_of(source) == "xarray" else source).items():
            yield from _named_columns(str(name), values, owner)
    elif _is_struct_array(source):
        for name in dict.fromkeys(name for record in source for name in record):
            cells = [record.get(name) for record in source]
            yield from _named_columns(
                str(name), [np.nan if np.size(cell) == 0 else cell for cell in cells], owner
            )
    elif (array := np.asanyarray(source)).dtype.names:
        yield from _columns({name: array[name] for name in array.dtype.names or ()}, owner)
    elif _is_matrix(array):
        yield from (_NamedArray(str(number), column) for number, column in enumerate(array.T, start=1))
    elif array.ndim and array.squeeze().ndim <= 1:
        yield _NamedArray("1", array)
    else:
        raise InputError(
            f"a table must be a file, a data frame, a mapping or a list, got the shape {array.shape}"
        )


def _named_columns(name: str, values: Any, owner: str) -> Iterator[_NamedArray]:
    has_fields = getattr(getattr(values, "dtype", None), "names", None)
    if isinstance(values, Mapping) or _is_struct_array(values) or has_fields:
        yield from _columns(values, f"{owner}.{name}" if owner else name)
    elif plain(name) in MATRICES and np.ndim(values) == 2:
        columns = enumerate(np.asanyarray(values).T)
        yield from (_NamedArray(f"{plain(name)}_{number}", column, owner) for number, column in columns)
    else:
        yield _NamedArray(name, values, owner)

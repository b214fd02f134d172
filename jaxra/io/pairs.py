"""Lists of pairs, from a flag's text, a file or an array: the APs' places, and a decoder's error rates."""

import os
import re

import numpy as np

from jaxra.errors import InputError
from jaxra.io.arrays import as_floats
from jaxra.io.opening import open_table
from jaxra.io.tables import Table, Wanted

Pairs = tuple[tuple[float, float], ...]
_PLACE = Wanted(-1e9, 1e9, "m")
_MOST_ERROR_RATES = 1000
_OTHER_NAMES = {"sinr_db": "sinr|snr|snr_db|es_?n[0o](_db)?", "error_rate": "bler|fer|per"}
"""What link simulators call these columns."""


def check_positions(given: object, most: int) -> Pairs:
    hint = "x and y, as in 0,0;50,120"
    return _pairs("ap_positions_m", given, {"x_m": _PLACE, "y_m": _PLACE}, most=most, hint=hint)


def check_error_rates(given: object) -> Pairs:
    """By rising SINR."""
    columns = {"sinr_db": Wanted(-100, 100, "db"), "error_rate": Wanted(0, 1, "")}
    hint = "an SINR in dB and a rate from 0 to 1, as in -2,1;0,0.1;2,0"
    pairs = sorted(_pairs("error_rates", given, columns, most=_MOST_ERROR_RATES, hint=hint))
    if len(dict(pairs)) < max(len(pairs), 2) or pairs[0][1] < pairs[-1][1]:
        raise InputError("error_rates needs two or more SINRs, each once, and a rate that falls as they rise")
    return tuple(pairs)


def _pairs(name: str, given: object, columns: dict[str, Wanted], *, most: int, hint: str) -> Pairs:
    if isinstance(given, str) and re.fullmatch(r"[-+\d.eE,; ]+", given):
        given = [pair.split(",") for pair in given.strip("; ").split(";")]
    elif isinstance(given, str | os.PathLike):
        table = open_table(given, _names_of(next(iter(columns))), name)
        names = ["1", "2"] if table.columns == ["1", "2"] else [_column(table, each) for each in columns]
        if not set(names) <= set(table.columns):
            raise InputError(
                f"{name}: {table.name} needs the columns {' and '.join(columns)}; it has {table.listing()}"
            )
        found = table.read_whole(dict(zip(names, columns.values(), strict=True)), most)
        given = np.transpose([found.columns[each] for each in names])
    pairs = as_floats(name, given)
    low, high = np.transpose([wanted[:2] for wanted in columns.values()])
    if pairs.shape[1:] != (2,) or not 1 <= len(pairs) <= most or not ((low <= pairs) & (pairs <= high)).all():
        raise InputError(f"{name} must be 1 to {most} pairs of {hint}")
    return tuple((first, second) for first, second in pairs.tolist())


def _names_of(column: str) -> str:
    return f"{column}|{_OTHER_NAMES.get(column, column)}"


def _column(table: Table, column: str) -> str:
    """The table's name for a column: jaxra's own, unless the table has just one of the others."""
    named = [each for each in table.columns if re.fullmatch(_names_of(column), each)]
    return named[0] if len(named) == 1 else column

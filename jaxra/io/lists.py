"""Small inputs from a flag's text, a file or an array: the APs' places, error rates, pilots and degrees."""

import contextlib
import os
import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxra.errors import InputError
from jaxra.io.arrays import as_floats
from jaxra.io.opening import open_table, read_arrays
from jaxra.io.tables import Table, Wanted
from jaxra.io.text import open_text
from jaxra.parameters import check_number

Pairs = tuple[tuple[float, float], ...]
_PLACE = Wanted(-1e9, 1e9, "m")
_MOST_ERROR_RATES = 1000
_OTHER_NAMES = {"sinr_db": "sinr|snr|snr_db|es_?n[0o](_db)?", "error_rate": "bler|fer|per"}
"""What link simulators call these columns."""
_MOST_TEXT_BYTES = 2**28
_NO_DATA = re.compile(r"^sep=|\x1a|(?:^|(?<=\s))(?:%|#(?!N/A|[A-Z/0]+[!?]|##+\s*[,;\t]))")
"""Where a comment starts. A spreadsheet's error, such as #REF!, is none."""
_AS_PYTHON_SPELLS = str.maketrans({",": ".", "i": "j", "−": "-"})
MAX_DEGREE = 32
_ROUNDING = 1e-3
"""How far shares may miss a sum of 1. Published ones have only three or four digits."""


def check_positions(given: object, most: int) -> Pairs:
    hint = "x and y, as in 0,0;50,120"
    return _pairs("ap_positions_m", given, {"x_m": _PLACE, "y_m": _PLACE}, most=most, hint=hint)


def check_error_rates(given: object) -> Pairs:
    """A decoder's pairs of an SINR in dB and an error rate, by rising SINR."""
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


def read_pilots(source: object) -> np.ndarray:
    """A complex matrix with a column for each pilot, [L, N], scaled so that ‖a_n‖² is L on average."""
    name = "pilots"
    if isinstance(source, str | os.PathLike):
        name = f"pilots: {os.fspath(source)}"
        found = read_arrays(Path(source).expanduser(), os.fspath(source))
        source = _from_text(Path(source).expanduser(), name) if found is None else _only_matrix(found, name)
    try:
        pilots = np.array(source, complex)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a matrix of numbers") from None
    if pilots.ndim != 2 or not 0 < pilots.shape[0] <= pilots.shape[1]:
        raise InputError(
            f"{name} must have a row for each symbol and a column for each pilot, with no more rows than "
            f"columns; got the shape {pilots.shape}"
        )
    sound = np.isfinite(pilots).all(axis=0) & pilots.any(axis=0)
    if not sound.all():
        raise InputError(f"{name}: column {np.argmin(sound) + 1} is all 0, or not finite")
    pilots /= np.abs(pilots).max()
    return pilots / np.sqrt(np.mean(np.abs(pilots) ** 2))


def _only_matrix(found: object, name: str) -> object:
    if not isinstance(found, dict):
        return found
    matrices = {key: each for key, each in found.items() if getattr(each, "ndim", 0) == 2 and each.size > 1}
    if "pilots" not in matrices and len(matrices) != 1:
        raise InputError(
            f"{name} must hold one matrix, or one named pilots; it has {', '.join(found) or 'none'}"
        )
    return matrices.get("pilots", next(iter(matrices.values())))


def _from_text(path: Path, name: str) -> list[list[complex]]:
    """A line for each symbol, with numbers such as 1, 0.7-0.7i or (0.7+0.7j)."""
    if path.stat().st_size > _MOST_TEXT_BYTES:
        raise InputError(f"{name} is larger than the limit of {_MOST_TEXT_BYTES // 2**20} MiB")
    rows: list[list[complex]] = []
    with open_text(path) as file:
        for number, line in enumerate(file, start=1):
            line = _NO_DATA.split(line.replace('"', ""))[0].strip()
            if not line.strip(",; \t"):
                continue
            mark = next((mark for mark in ";\t," if mark in line), None)
            cells = line.removesuffix(mark or "").split(mark)
            rows.append([_complex_number(cell, where=f"{name}, line {number}") for cell in cells])
            if len(rows[-1]) != len(rows[0]):
                raise InputError(
                    f"{name}, line {number}: it has {len(rows[-1])} entries, and the first has {len(rows[0])}"
                )
    return rows


def _complex_number(cell: str, *, where: str) -> complex:
    text = re.sub(r"\s", "", cell).lower().translate(_AS_PYTHON_SPELLS)
    # NumPy puts brackets round a complex number, but a spreadsheet round a negative one.
    if not text.startswith("(") or "j" in text:
        with contextlib.suppress(ValueError):
            return complex(text)
    raise InputError(f"{where}: {cell[:40]!r} is not a number such as -1 or 0.7-0.7i")


def read_degrees(given: str | Mapping[int, float]) -> dict[int, float]:
    """Each degree's share, by rising degree, from text such as 2:0.5,3:0.5 or from a mapping."""
    pairs = (
        list(given.items())
        if isinstance(given, Mapping)
        else [item.split(":") for item in str(given).split(",")]
    )
    if any(len(pair) != 2 for pair in pairs):
        raise InputError(f"degrees must be written DEGREE:SHARE, as in 2:0.5,3:0.5, got {given!r}")
    shares = {
        check_number("a degree in degrees", degree, 1, MAX_DEGREE, whole=True): check_number(
            "a share in degrees", share, 0, 1
        )
        for degree, share in pairs
    }
    total = sum(shares.values())
    if len(shares) < len(pairs) or abs(total - 1) > _ROUNDING:
        raise InputError(f"degrees must list each degree once, with shares that sum to 1, got {given!r}")
    return {degree: share / total for degree, share in sorted(shares.items()) if share}

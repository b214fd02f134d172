"""Quantities as people write them: with a decimal comma, with marks between the thousands, and with a unit.

A table may state a unit in a heading, in a row of its own, or in each cell.
"""

import re
from collections.abc import Iterable

_LENGTHS = {"m": 1.0, "km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "mi": 1609.344}
_TIMES = {"ms": 1.0, "s": 1e3, "us": 1e-3, "ns": 1e-6, "min": 6e4, "h": 3.6e6, "days": 8.64e7}
_SPELLINGS = {
    "m": "met(er|re)s?", "km": "kilomet(er|re)s?", "ft": "feet", "mi": "miles", "s": "sec|seconds?",
    "ms": "msec|milliseconds?", "us": "µs|μs|microseconds?", "ns": "nanoseconds?", "min": "minutes?",
    "h": "hours?", "deg": "°|degrees?(_?(north|east|n|e))?", "db": "decibels?",
}  # fmt: skip
NETCDF_SPELLINGS = {
    "d": "days", "day": "days", "hr": "h", "hrs": "h", "mins": "min", "secs": "s", "msecs": "ms",
    "millisec": "ms", "millisecs": "ms", "microsec": "us", "microsecs": "us",
}  # fmt: skip
"""Spellings for a `units` attribute alone. In a table's text, "day" is more likely a heading."""
_OTHERS = ("db", "dbm", "dbw", "dbi", "w", "mw", "deg", "hz", "khz", "mhz", "ghz", "%")
_SUFFIX = re.compile(r"(.*?[\d.])\s*([^\W\d_]+|[°%])")
_NAME_WITH_UNIT = re.compile(r"(?:.+_|(?:distance|dist|range|time|d|x|y)(?:2d|3d)?)([a-z]+)")
LENGTH_UNITS = tuple(_LENGTHS)
TIME_UNITS = tuple(_TIMES)
MISSING = {"", "-", "--", "–", "—", "?", "na", "n/a", "#n/a", "nan", "null", "none"}
DATE = re.compile(r"(?<![\d.])\d+([-/.])\w{1,3}\1\d+(?![\d.])")
MOMENT = re.compile(r"\d:\d\d|\d+([-/.])\w{1,3}\1\d+|\dT\d")
"""Part of a date or of a clock's time."""
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.' ’\u00a0\u202f\u2009])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def unit_in(text: str) -> str | None:
    """The unit that a cell such as "km" or "[dB]" names, in lower case."""
    word = text.strip().strip("[]()").strip().lower()
    word = next((unit for unit, names in _SPELLINGS.items() if re.fullmatch(names, word)), word)
    return word if word in (*_LENGTHS, *_TIMES, *_OTHERS) else None


def split_unit(cell: str) -> tuple[str, str | None]:
    """The number and the unit of "310 m"."""
    found = _SUFFIX.fullmatch(cell.strip())
    unit = found and unit_in(found[2])
    return (found[1], unit) if found and unit else (cell, None)


def unit_of_heading(column: str, like: str) -> str | None:
    """The length or the time that a plain name ends in, if it is of the same kind as `like`."""
    found = _NAME_WITH_UNIT.fullmatch(column)
    unit = found and unit_in(found[1])
    return unit if unit and any({unit, like} <= kind.keys() for kind in (_LENGTHS, _TIMES)) else None


def factor(unit: str, wanted: str) -> float | None:
    """What turns a number in `unit` into one in `wanted`; None if nothing does."""
    for kind in (_LENGTHS, _TIMES):
        if unit in kind and wanted in kind:
            return kind[unit] / kind[wanted]
    # Loggers often label a power in dBm as dB. The reverse would be a power where a ratio belongs.
    return 1.0 if unit == wanted or (unit, wanted) == ("db", "dbm") else None


def text_of(cell: object) -> str:
    return "" if cell is None else str(cell).strip()


def first_entry(cells: Iterable[object]) -> str:
    """The text of the first cell that begins with a letter or a digit."""
    return next((text for text in map(text_of, cells) if text[:1].isalnum()), "")


def plain_number(cell: object) -> float | None:
    """The number in a cell, with a decimal point or comma; None if it holds none."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float) and not isinstance(cell, bool) else None
    try:  # float() would read 1_2 as 12
        return None if "_" in cell else float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None


def quantity(cell: object) -> tuple[float | None, str | None]:
    """A number in any form that can be read in one way only, and its unit if it has one."""
    if (number := plain_number(cell)) is not None or not isinstance(cell, str):
        return number, None
    digits, unit = split_unit(cell.strip().replace("−", "-"))
    if (number := plain_number(digits)) is None and (grouped := _GROUPED.fullmatch(digits)):
        number = plain_number(digits.replace(grouped[1], ""))
    return number, unit


class DecimalMarks:
    """Whether 1,240 or 1.240 is a decimal, judged by the cells that can be read in one way only."""

    def __init__(self) -> None:
        self._decimal: set[str] = set()
        self._unclear: dict[str, tuple[int, str, str]] = {}

    def note(self, cell: str, *, thousandfold_fits: bool, line: int, column: str) -> None:
        if "," not in cell and "." not in cell:
            return
        digits = cell.strip() if cell[-1].isdigit() else split_unit(cell)[0].strip()
        mark = max(",.", key=digits.rfind)
        if thousandfold_fits and _AMBIGUOUS.fullmatch(digits.replace("−", "-")):
            self._unclear.setdefault(mark, (line, column, digits))
        elif digits.count(mark) == 1:
            self._decimal.add(mark)
        else:  # it stands between the thousands
            self._decimal.add("," if mark == "." else ".")

    def doubt(self, usual_mark: str) -> str:
        for mark, (line, column, cell) in self._unclear.items():
            if mark not in (self._decimal or {usual_mark}):
                whole = cell.replace(mark, "")
                return f"{line}: {column} is ambiguous: {cell!r}; write {whole}, or {cell}0 for the fraction"
        return ""

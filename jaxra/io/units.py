"""The units that tables state in their headings, in a row of their own, or in their cells."""

import re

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
"""For a `units` attribute alone. In a table's text, a word such as "day" is more likely a heading."""
_OTHERS = ("db", "dbm", "dbw", "dbi", "w", "mw", "deg", "hz", "khz", "mhz", "ghz", "%")
_SUFFIX = re.compile(r"(.*?[\d.])\s*([^\W\d_]+|[°%])")
_NAME_WITH_UNIT = re.compile(r"(?:.+_|(?:distance|dist|range|time|d|x|y)(?:2d|3d)?)([a-z]+)")
LENGTH_UNITS = tuple(_LENGTHS)
TIME_UNITS = tuple(_TIMES)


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

"""Dates and clock times, as ms from the earliest of them. pandas reads them, once nothing is ambiguous."""

import re
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from jaxra.errors import InputError, warn

_HOUR_MS = 3_600_000
_CLOCK = r"\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([AaPp][Mm]|Z|[-+]\d\d:?\d\d)?"
_WEEKDAY = r"(?i)\b(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\b[.,]? *"
_MONTH_NAME = r"(?i)(?<![a-z])(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_YEAR_FIRST = r"\d{4}[-/. ] ?\d\d?[-/. ] ?\d|^\d{8}"
_WITHOUT_YEAR = (
    r"[A-Za-z]+\.?[-/ ]+\d\d?,? +\d\d?:\d\d(?!.* \d{4}\b)|\d\d?\.?[-/ ]+[A-Za-z]+\.?,? +\d\d?:\d\d"
)
_HALF_A_YEAR_MS = 183 * 24 * _HOUR_MS
_YEAR_LAST = r"(?<![\d/.:+-])(\d{1,2})[-/.] ?(\d{1,2})[-/.] ?(\d{4}|\d\d)\b,?"
_ZONE = r":\d\d(?:\.\d+)? ?(?:Z|UTC|GMT|[-+]\d\d(?::?\d\d)?)"
_ZONE_NAME = r":\d\d(?:\.\d+)?(?: [AP]M)? (?!UTC|GMT)[A-Z]{3,5}\b"
Where = Callable[[int], str]


def times_ms(cells: Sequence[object], where: Where, *, date_order: str | None) -> np.ndarray:
    given = pd.Series(cells)
    texts = given.astype(object).map(str).str.strip().str.replace(r"(:\d\d),(\d)", r"\1.\2", regex=True)
    # pandas would take the sign of UTC+01:00 the other way round, as POSIX does.
    texts = texts.str.replace(r"\(?(?:UTC|GMT) ?([-+]\d\d?(?::?\d\d)?)\)?( \(.*\))?", _offset, regex=True)
    texts = texts.str.replace(_WEEKDAY, "", regex=True)

    def refuse(rows: pd.Series, problem: str) -> None:
        if rows.any():
            raise InputError(f"{where(int(rows.argmax()))}: {texts[rows].iloc[0][:40]!r} {problem}")

    refuse(given.isna() | (texts == ""), "is no time")
    if given.dtype.kind in "Mm":
        return np.asarray((given - given.min()) / pd.Timedelta(1, "ms"))
    has_zone = texts.str.contains(_ZONE)
    refuse(has_zone != has_zone[0], "and the first time cannot be compared: only one has a time zone")
    is_clock = texts.str.fullmatch(_CLOCK)
    refuse(is_clock != is_clock[0], "and the first time cannot be compared: only one has a date")
    dated = "2000-01-01 " + texts if is_clock[0] else _year_first(texts, date_order, refuse)
    has_order = dated.str.contains(_YEAR_FIRST) | dated.str.contains(_MONTH_NAME)
    refuse(~has_order, "is no date and no time; write it as in 2025-03-04 08:00:00+01:00")
    lacks_year = dated.str.match(_WITHOUT_YEAR)
    refuse(lacks_year != lacks_year[0], "and the first time cannot be compared: only one has a year")
    dated += " 2000" * bool(lacks_year[0])
    refuse(texts.str.contains(_ZONE_NAME), "names its time zone, which is ambiguous; write it as in +01:00")
    moments = pd.to_datetime(dated, format="ISO8601", utc=True, errors="coerce")
    if moments.isna().any():
        moments = pd.to_datetime(dated, format="mixed", utc=True, errors="coerce")
    refuse(moments.isna(), "is no date and no time; write it as in 2025-03-04 08:00:00+01:00")
    found = np.asarray((moments - moments.min()) / pd.Timedelta(1, "ms"))
    if lacks_year[0]:  # the gap is certain unless a new year or a leap day may lie in it
        is_spring = moments.dt.month > 2
        is_far = np.abs(found - found[0]) > _HALF_A_YEAR_MS
        refuse(
            (is_spring != is_spring[0]) | is_far, "has no year, on which its gap to the first time depends"
        )
    return _past_midnight(found, where) if is_clock[0] else found


def _offset(found: re.Match[str]) -> str:
    """+1 and +530 as +01 and +0530."""
    sign, digits = found[1][0], found[1][1:].replace(":", "")
    return sign + digits.zfill(len(digits) + len(digits) % 2)


def _year_first(texts: pd.Series, order: str | None, refuse: Callable[[pd.Series, str], None]) -> pd.Series:
    first, second, year = (column for _, column in texts.str.extract(_YEAR_LAST).astype(float).items())
    if order is None:
        is_told = (year > 99) & ((first > 12).any() or (second > 12).any() or (first == second))
        refuse(
            year.notna() & ~is_told,
            "could be read either way round; give date_order=day_first or month_first",
        )
        order = "day_first" if (first > 12).any() else "month_first"
    day, month = (1, 2) if order == "day_first" else (2, 1)
    refuse((second if day == 1 else first) > 12, f"has no such month, with the dates read as {order}")
    return texts.str.replace(
        _YEAR_LAST, lambda at: f"{('20' + at[3])[-4:]}-{at[month]}-{at[day]}", n=1, regex=True
    )


def _past_midnight(clock_ms: np.ndarray, where: Where) -> np.ndarray:
    """A step back by over half a day is a new day. So is the reverse in a log with its newest line first."""
    direction = -1 if np.sign(np.diff(clock_ms)).sum() < -1 else 1
    hours = direction * np.diff(clock_ms, prepend=clock_ms[0]) / _HOUR_MS
    if (unclear := (hours < -1) & (hours >= -12)).any():
        warn(f"{where(int(unclear.argmax()))}: the clock goes back, which is read as the same day; add dates")
    found = clock_ms + direction * 24 * _HOUR_MS * np.cumsum((hours < -12).astype(int) - (hours > 23))
    return found - found.min()

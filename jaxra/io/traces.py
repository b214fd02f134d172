"""Arrivals as a file or an array gives them: counts or means for each block, or a log of times."""

import functools
import hashlib
import re
from typing import NamedTuple

import numpy as np

from jaxra.errors import InputError, warn
from jaxra.io import quantities
from jaxra.io.opening import open_table, path_of
from jaxra.io.quantities import DATE, first_entry, text_of
from jaxra.io.tables import Numbers, Table, Wanted, plain

MAX_BLOCKS = 10_000_000
_MAX_ARRIVALS = 10**9
_BLOCK_COLUMN = r"(ra_?)?(block|slot|frame|subframe|rao)(_?(index|number|no|id))?"
_TIME_COLUMN = (
    r"(arrival_?)?(t|times?|timestamp|date_?time|unix_?time|epoch)(_?(s|sec|seconds|ms|us|ns|min|h|utc))?"
)
_TIMES_TO_TELL = 6
_CLOCK_TIME_MS = 3_600_000
"""A log that starts later than this holds the time of a clock, and so starts at its first entry."""
_LATEST_MS = 1e15
_SERIAL_DAYS = range(40_179, 51_136)
"""The years 2010 to 2039, as a spreadsheet counts its days."""
_UNIX_TIMES = {"s": 1e9, "ms": 1e12, "us": 1e15, "ns": 1e18}
"""The year 2001 in each unit. Four times as much is 2096."""


class Listing:
    """Numbers that stored results know by their digest."""

    file: str | None
    values: np.ndarray
    _entries = "blocks"

    def _keep(self, values: np.ndarray, source: object) -> None:
        self.values = values
        self.values.flags.writeable = False
        self.file = path_of(source)

    @functools.cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(self.values.astype(self.values.dtype.newbyteorder("<")).tobytes())
        return f"{self.values.size} {self._entries}, sha256 {digest.hexdigest()[:16]}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.fingerprint})"


class Trace(Listing):
    """The number of new UEs in each block, [blocks]. Every trial gets the same."""

    def __init__(self, source: object) -> None:
        counts = read_by_block(
            source, "arrivals", parameter="arrivals_per_block", most=_MAX_ARRIVALS, whole=True
        )
        self._keep(counts.astype(np.int32), source)

    @property
    def counts(self) -> np.ndarray:
        return self.values


class MeanTrace(Listing):
    """The mean number of new UEs in each block, [blocks]."""

    def __init__(self, source: object) -> None:
        parameter = "mean_arrivals_per_block"
        self._keep(
            read_by_block(source, "arrivals", parameter=parameter, most=_MAX_ARRIVALS, whole=False), source
        )


class LogFormat(NamedTuple):
    """The scenario's parameters that say how to read a log."""

    time_column: str | None = None
    time_unit: str | None = None
    date_order: str | None = None


class TimeLog(Listing):
    """The time at which each UE arrives, in ms from the start and in order, [UEs]."""

    _entries = "times"

    def __init__(self, source: object, form: LogFormat | None = None) -> None:
        self.source = source
        self.form = form or LogFormat()
        table = open_table(source, plain(self.form.time_column or "time_ms"), "arrival_times_ms", is_log=True)
        if not (self.form.time_column or _matching(table, _TIME_COLUMN)):  # a header may stand further down
            table = open_table(source, _TIME_COLUMN, "arrival_times_ms", is_log=True)
        column = _time_column(table, self.form.time_column)
        read = _dated_times_ms if table.holds_moments(column) else _numeric_times_ms
        times_ms, notes = read(table, column, self.form)
        warn(*notes)
        self._keep(np.sort(times_ms), source)

    def counts(self, block_ms: float) -> np.ndarray:
        """The arrivals in each block. A time on a border belongs to the block that starts there."""
        blocks = np.floor(self.values / block_ms + 1e-9)
        if blocks[-1] >= MAX_BLOCKS:
            raise InputError(
                f"arrival_times_ms may span at most {MAX_BLOCKS} blocks of block_ms={block_ms:g}"
            )
        return np.bincount(blocks.astype(int)).astype(np.int32)


def _time_column(table: Table, name: str | None) -> str:
    likely = ["1"] if table.is_bare else _matching(table, _TIME_COLUMN) or _matching(table, "date")
    if name is None and len(likely) != 1:
        raise InputError(
            f"{table.name} needs one column such as time_ms or time_s; it has {table.listing()}; "
            "choose one with time_column"
        )
    return table.column(name or likely[0])


def _dated_times_ms(table: Table, column: str, form: LogFormat) -> tuple[np.ndarray, list[str]]:
    from jaxra.io import dates  # pandas is slow to import

    cells, found = table.cells(column, MAX_BLOCKS)
    if re.match(r"\d\d?:", first_entry(cells)) and (dated := _date_column(table, column, found.notes)):
        days = (text_of(day).removesuffix(" 00:00:00") for day in table.cells(dated, MAX_BLOCKS)[0])
        cells = [f"{day} {text_of(cell)}" for day, cell in zip(days, cells, strict=True)]
    if form.time_unit:
        found.notes.append("time_unit has no effect on dates")
    return dates.times_ms(cells, found.where, date_order=form.date_order), found.notes


def _date_column(table: Table, clock: str, notes: list[str]) -> str | None:
    """The one that belongs to a column of clock times. Any other that may hold their days gets a note."""
    others = [name for name in table.columns if name != clock]
    if "date" in others:
        return table.column("date")
    dated = [name for name in others if DATE.search(first_entry(table.cells(name, MAX_BLOCKS)[0]))]
    if own := [name for name in dated if name == "day" or (clock.isdigit() and len(dated) == 1)]:
        return table.column(own[0])
    for name in dated + _matching(table, "day"):
        notes.append(f"{table.name}: the column {name} is ignored; only a column named date gives the days")
    return None


def _numeric_times_ms(table: Table, column: str, form: LogFormat) -> tuple[np.ndarray, list[str]]:
    found = table.read_whole({column: Wanted(0, _LATEST_MS, "ms")}, MAX_BLOCKS)
    values = found.columns[column]
    notes = ["date_order has no effect on times that are numbers"] if form.date_order else []
    unix = [unit for unit, then in _UNIX_TIMES.items() if then <= np.median(values) <= 4 * then]
    unit = None if found.with_units else form.time_unit or next(iter(unix), None)
    if found.with_units and form.time_unit:
        notes.append(f"time_unit has no effect, as {table.name} states the unit of {column} itself")
    elif not (unit or found.with_units) and np.isin(values // 1, _SERIAL_DAYS).all() and (values % 1).any():
        notes.append(f"{table.name}: {column} is read as ms; if it holds dates, give time_unit=days")
    elif not (unit or found.with_units or table.is_bare):
        notes.append(f"{table.name}: {column} states no unit, and is read as ms; give time_unit")
    values *= quantities.factor(unit or "ms", "ms")
    times_ms = _checked(found, column, most=_LATEST_MS, whole=False)
    times_ms -= times_ms.min() if times_ms.min() > _CLOCK_TIME_MS else 0
    # A float holds a Unix time to a quarter of a µs, and its rounding could put a UE into the block before.
    return times_ms.round(3) if unit not in (None, "ms") else times_ms, notes


def read_by_block(source: object, name: str, *, parameter: str, most: float, whole: bool) -> np.ndarray:
    """A value for each block: row by row, or where a `block` column says. Blocks that it skips get 0."""
    table = open_table(source, name, parameter)
    column = "1" if table.is_bare else name
    if column not in table.columns:
        advice = "; for a log of times use arrival_times_ms" if _matching(table, _TIME_COLUMN) else ""
        raise InputError(f"{table.name} has no {name} column; it has {table.listing()}{advice}")
    block_column = next(iter(_matching(table, _BLOCK_COLUMN)), None)
    wanted = {column: Wanted(0, most)} | ({block_column: Wanted(0, MAX_BLOCKS)} if block_column else {})
    found = table.read_whole(wanted, MAX_BLOCKS)
    advice = "; for mean arrivals use mean_arrivals_per_block"
    values = _checked(found, column, most=most, whole=whole, label=name, if_fraction=advice)
    if block_column is None:
        _doubt_row_order(table, found, values, is_file=path_of(source) is not None)
        return values

    blocks = _checked(found, block_column, most=MAX_BLOCKS - 1, whole=True).astype(int)
    _, firsts = np.unique(blocks, return_index=True)
    if (again := np.setdiff1d(np.arange(blocks.size), firsts)).size:
        warn(f"{found.where(again[0])}: block {blocks[again[0]]} is listed again, and its rows are added up")
    return np.bincount(blocks, values)


def _matching(table: Table, pattern: str) -> list[str]:
    return [column for column in table.columns if re.fullmatch(pattern, column)]


def _checked(
    found: Numbers, column: str, *, most: float, whole: bool, label: str = "", if_fraction: str = ""
) -> np.ndarray:
    values = found.columns[column]
    in_range = (values >= 0) & (values <= most)
    if (bad := np.flatnonzero(~in_range | (whole & (values != np.floor(values))))).size:
        row = bad[0]
        raise InputError(
            f"{found.where(row)}: {label or column} must be a {'whole number' if whole else 'number'} from 0 "
            f"to {most:.0f}, got {values[row]:g}{if_fraction if in_range[row] else ''}"
        )
    return values


def _doubt_row_order(table: Table, found: Numbers, values: np.ndarray, *, is_file: bool) -> None:
    """Warn where it seems wrong that each row is the next block."""
    gaps = np.flatnonzero(np.diff(found.places, prepend=0 if table.is_bare else found.places[0]) > 1)
    if gaps.size and len(table.columns) == 1 and not found.notes:
        warn(f"{found.where(gaps[0])} follows an empty line, which is no block; write 0 for none")
    steps = np.diff(values)
    rises_unevenly = (
        values.size >= _TIMES_TO_TELL and steps.min() >= 0 and np.median(steps) > 0 and np.ptp(steps) > 1
    )
    if is_file and table.is_bare and rises_unevenly:
        warn(
            f"the numbers in {table.name} only rise, and look like times; if they are, use arrival_times_ms, "
            "and if they are counts, give the column a header"
        )
    if times := _matching(table, _TIME_COLUMN):
        warn(
            f"{table.name}: the column {times[0]} is ignored: each row is the next block; add a block column"
        )

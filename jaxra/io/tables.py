"""What every reader of a user's table gives: named columns, some of which are then read as numbers."""

import abc
import dataclasses
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxra.errors import InputError, warn
from jaxra.io import quantities

UNAVAILABLE = (
    2**15 - 1,
    -(2**15),
    2**16 - 1,
    2**31 - 1,
    1 - 2**31,
    -(2**31),
    2**32 - 1,
    2**63 - 1,
    -(2**63),
)
"""The limits of the integer types, which Android and many loggers write where they have no reading."""
_LISTED_HEADINGS = 30


class Wanted(NamedTuple):
    """What a reader expects of a column."""

    low: float
    high: float
    """The plausible values. They settle what 1,240 means, and whether 32767 is a code."""
    unit: str = ""
    """The unit to convert the numbers to; empty for a plain number."""
    assumed_unit: str | None = None
    """The unit of the numbers if the table states none; by default `unit`."""
    may_be_empty: bool = False
    """Whether an empty cell is a value, as it is in a table of gains, and not a reading that is missing."""


def plain(name: object) -> str:
    """A column's name without its case and punctuation: "Gain (dB)" is gain_db."""
    return re.sub(r"[\W_]+", "_", str(name).lower()).strip("_")


@dataclasses.dataclass
class Numbers:
    """Columns of floats, with NaN for a missing cell."""

    columns: dict[str, np.ndarray]
    places: np.ndarray
    """Each row's line in the file, or its number."""
    origin: str
    """The file and the word for a row, as the start of a message."""
    first_missing: str = ""
    """The message for the first missing cell."""
    notes: list[str] = dataclasses.field(default_factory=list)
    """Rows that were left out, and why."""
    with_units: set[str] = dataclasses.field(default_factory=set)
    """The columns for which the table states a unit."""
    bs_ids: Sequence[str] | None = None
    """In a table of gains, what its BSs are called, if not by their numbers."""

    def where(self, row: int) -> str:
        return f"{self.origin} {self.places[row]}"


class Table(abc.ABC):
    name: str
    headings: Sequence[str]
    """The columns' names as the file has them. Columns without one are numbered from 1."""

    @property
    def columns(self) -> list[str]:
        return [plain(heading) for heading in self.headings]

    @property
    def is_bare(self) -> bool:
        """Whether it is a single column of numbers with no name."""
        return self.columns == ["1"]

    def listing(self) -> str:
        shown = ", ".join(
            re.sub("[\udc80-\udcff]+", "?", str(heading).strip()[:40])
            for heading in self.headings[:_LISTED_HEADINGS]
        )
        if len(self.headings) > _LISTED_HEADINGS:
            return f"{shown} and {len(self.headings) - _LISTED_HEADINGS} more"
        return shown or "none"

    def column(self, name: str) -> str:
        if plain(name) not in self.columns:
            raise InputError(f"{self.name} has no {name} column; it has {self.listing()}")
        if self.columns.count(plain(name)) > 1:
            raise self._twice(plain(name))
        return plain(name)

    def read(self, wanted: Mapping[str, Wanted], max_rows: int) -> Numbers:
        """The wanted columns, in the wanted units."""
        for column in wanted:
            self.column(column)
        stated = {column: self._stated_unit(column, want.unit) for column, want in wanted.items()}
        in_own_units = {
            column: want._replace(unit=stated[column] or want.assumed_unit or want.unit)
            for column, want in wanted.items()
        }
        numbers = self._read(in_own_units, max_rows)
        if not numbers.places.size:
            raise InputError(f"{self.name} is empty: it has no rows of numbers")
        for column, want in wanted.items():
            _mark_unavailable(numbers, column, want)
            numbers.columns[column] *= quantities.factor(in_own_units[column].unit, want.unit) or 1.0
        numbers.with_units |= {column for column, unit in stated.items() if unit}
        return numbers

    def read_whole(self, wanted: Mapping[str, Wanted], max_rows: int) -> Numbers:
        """`read`, which refuses a missing cell and warns of each row that it leaves out."""
        found = self.read(wanted, max_rows)
        if found.first_missing:
            raise InputError(found.first_missing)
        warn(*found.notes)
        return found

    @abc.abstractmethod
    def holds_moments(self, column: str) -> bool:
        """Whether it has dates, clock times or durations, as far as its type or its first entry tells."""

    @abc.abstractmethod
    def _read(self, wanted: Mapping[str, Wanted], max_rows: int) -> Numbers: ...

    @abc.abstractmethod
    def cells(self, column: str, max_rows: int) -> tuple[Sequence[object], Numbers]:
        """A column as it is, for what is no number; and where its rows are."""

    def _unit_below(self, column: str) -> str | None:
        """The unit that a row of units, or an attribute, gives this column."""
        return None

    def _stated_unit(self, column: str, wanted: str) -> str | None:
        by_heading = quantities.unit_of_heading(column, like=wanted)
        below = self._unit_below(column)
        if below is not None and by_heading not in (None, below):
            raise InputError(f"{self.name}: the column {column} is said to be in {below}; rename it")
        if below is not None and quantities.factor(below, wanted) is None:
            raise InputError(f"{self.name}: the column {column} is in {below}, but {self._need(wanted)}")
        return below or by_heading

    @staticmethod
    def _need(unit: str) -> str:
        return f"is read as {unit.replace('db', 'dB')}" if unit else "is read as a plain number"

    def _twice(self, column: str) -> InputError:
        return InputError(f"{self.name}: the column {column} appears twice")

    def _too_long(self, max_rows: int) -> InputError:
        return InputError(f"{self.name} has more than the limit of {max_rows} rows")


def _mark_unavailable(numbers: Numbers, column: str, want: Wanted) -> None:
    values = numbers.columns[column]
    codes = np.isin(values, np.array(UNAVAILABLE, float)) & ((values < want.low) | (values > want.high))
    if codes.any():
        row = int(codes.argmax())
        missing = f"{numbers.where(row)}: {column} is missing: {values[row]:.0f} is a code for unavailable"
        numbers.first_missing = numbers.first_missing or missing
        values[codes] = np.nan

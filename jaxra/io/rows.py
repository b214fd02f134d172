"""Tables that come as rows of cells: text files and workbooks."""

import array
import dataclasses
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Literal

import numpy as np

from jaxra.errors import InputError
from jaxra.io import units
from jaxra.io.cells import MISSING, MOMENT, DecimalMarks, first_entry, quantity, text_of
from jaxra.io.headers import Cells, Header
from jaxra.io.tables import Numbers, Table, Wanted

Row = tuple[int, Cells]
"""A row's number in its file, and its cells."""
_SUMMARY = re.compile(r"\W*(grand |sub)?(totals?|sum|mean|average|median|min|max|std)\W*", re.IGNORECASE)
_DASHES = re.compile("[-–—]+")


@dataclasses.dataclass
class RowTable(Table):
    name: str
    row_word: str
    header: Header
    rows: Callable[[], Iterator[Row]]
    exceeds: Callable[[int], bool]
    """Whether it has more rows than this, found without parsing them."""
    usual_mark: str = "."
    """The decimal mark to assume where the numbers do not show it."""
    cell_ends: Literal["delimiter", "spaces", "sheet"] = "sheet"
    """What sets the cells apart. A sheet's rows leave out their last cells if those are empty."""

    def __post_init__(self) -> None:
        self.headings = self.header.names

    def _unit_below(self, column: str) -> str | None:
        return dict(zip(self.columns, self.header.units, strict=False)).get(column)

    def _read(self, wanted: Mapping[str, Wanted], max_rows: int) -> Numbers:
        if self.exceeds(max_rows):
            raise self._too_long(max_rows)
        found = self._no_numbers()
        places = {column: self.columns.index(column) for column in wanted}
        columns = {column: array.array("d") for column in wanted}
        lines = array.array("q")
        marks = DecimalMarks()
        may_be_empty = [place for column, place in places.items() if wanted[column].may_be_empty]
        for line, row in self._whole_rows(found, may_be_empty):
            for column, place in places.items():
                cell = row[place] if place < len(row) else ""
                want = wanted[column]
                value = self._number(cell, found, line=line, column=column, unit=want.unit)
                if isinstance(cell, str) and not math.isnan(value):
                    marks.note(
                        cell,
                        thousandfold_fits=want.low <= 1000 * value <= want.high,
                        line=line,
                        column=column,
                    )
                columns[column].append(value)
            lines.append(line)
        if doubt := marks.doubt(self.usual_mark):
            raise InputError(f"{found.origin} {doubt}")
        found.columns = {column: np.array(values) for column, values in columns.items()}
        found.places = np.asarray(lines)
        return found

    def holds_moments(self, column: str) -> bool:
        cells = (cell for _, cell in self._cells_by_line(column, self._no_numbers()))
        return bool(MOMENT.search(first_entry(cells)))

    def cells(self, column: str, max_rows: int) -> tuple[Cells, Numbers]:
        if self.exceeds(max_rows):
            raise self._too_long(max_rows)
        found = self._no_numbers()
        cells = dict(self._cells_by_line(column, found))
        found.places = np.array(list(cells))
        return list(cells.values()), found

    def _no_numbers(self) -> Numbers:
        return Numbers({}, np.zeros(0), f"{self.name}, {self.row_word}")

    def _cells_by_line(self, column: str, found: Numbers) -> Iterator[tuple[int, object]]:
        place = self.columns.index(column)
        return ((line, row[place] if place < len(row) else "") for line, row in self._data_rows(found))

    def _whole_rows(self, found: Numbers, may_be_empty: list[int]) -> Iterator[Row]:
        """The rows of data. One is refused if a cell that it lacks could pass for a gap, or shift the others.

        Args:
            may_be_empty: the places of the columns in which an empty cell is a value.
        """
        least = 0
        if may_be_empty and self.cell_ends != "sheet":
            least = len(self.headings) if self.cell_ends == "spaces" else max(may_be_empty) + 1
        rows = self._data_rows(found, keep_empty=len(may_be_empty) == len(self.headings))
        first: Row | None = None
        empty_lines = []
        for line, row in rows:
            if first is None and may_be_empty and row and all(map(_DASHES.fullmatch, map(text_of, row))):
                raise InputError(
                    f"{found.origin} {line} has only dashes, and may be a row of units or a place with no "
                    "path; delete it, or write -inf in its cells"
                )
            first = first or (line, row)
            if self.cell_ends == "spaces":
                least = max(least, len(row), len(first[1]))
            for short_line, cells in (each for each in (first, (line, row)) if len(each[1]) < least):
                raise InputError(
                    f"{found.origin} {short_line}: it has {len(cells)} of {least} cells; if it was "
                    "not cut short, write nan in each empty cell"
                )
            empty_lines += [] if any(map(text_of, row)) else [line]
            yield line, row
        if empty_lines:
            found.notes.append(
                f"{found.origin} {empty_lines[0]} is empty, and counts as a place with no path "
                f"({len(empty_lines)} in all); delete such rows, or write -inf in them if that is meant"
            )

    def _data_rows(self, found: Numbers, *, keep_empty: bool = False) -> Iterator[Row]:
        """The rows below the header. With `keep_empty`, only a line with no cell at all is passed over."""
        width = len(self.headings)
        skipping = self.header.skips_a_line
        for line, row in self.rows():
            if not any(map(text_of, row)):
                if keep_empty and (self.cell_ends == "sheet" or len(row) >= width):
                    yield line, row
                continue
            if skipping:
                found.notes.append(
                    f"{found.origin} {line} is skipped, as it is shorter than the rows below it"
                )
                skipping = False
            elif (label := text_of(row[0]))[:1].isalpha() and _SUMMARY.fullmatch(label):
                found.notes.append(f"{found.origin} {line} is skipped, as it is a summary: {label}")
            elif len(row) > width and any(map(text_of, row[width:])):
                raise InputError(f"{found.origin} {line}: {len(row)} cells, but the header has {width}")
            else:
                yield line, row

    def _number(self, cell: object, found: Numbers, *, line: int, column: str, unit: str) -> float:
        """In `unit`; NaN if it is missing."""
        value, own_unit = quantity(cell)
        if value is not None and own_unit is None and not math.isnan(value):
            return value
        text = text_of(cell)
        subject = f"{found.origin} {line}: {f'column {column}' if column.isdigit() else column}"
        if value is not None and own_unit is not None:
            if (factor := units.factor(own_unit, unit)) is None:
                raise InputError(f"{subject} holds {text!r}, but {self._need(unit)}")
            found.with_units.add(column)
            return factor * value
        if text.startswith("="):
            raise InputError(
                f"{subject} is a formula that was never computed: {text}; open the file in a spreadsheet "
                "program and save it, or write the values"
            )
        problem = f"{subject} is not a number: {text!r}" if text else f"{subject} is empty"
        if text.lower() not in MISSING:
            raise InputError(problem)
        found.first_missing = found.first_missing or problem
        return math.nan

"""Tables that come as rows of cells, and finding the header among their first rows."""

import array
import dataclasses
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxra.errors import InputError
from jaxra.io import quantities
from jaxra.io.quantities import MISSING, MOMENT, DecimalMarks, first_entry, plain_number, quantity, text_of
from jaxra.io.tables import Numbers, Table, Wanted, plain

HEADER_WITHIN_ROWS = 50
_ROWS_THAT_MUST_AGREE = 5
_SEVERAL_CELLS = re.compile(r"[;\t|]|:\d\d[^,]*,(?!\d+ ?(Z|UTC|[-+][\d:]+)?$)(?! [A-Za-z])")
"""A delimiter, or a comma after a clock's time that is no decimal comma."""
Cells = Sequence[object]
Row = tuple[int, Cells]
"""A row's number in its file, and its cells."""
_SUMMARY = re.compile(r"\W*(grand |sub)?(totals?|sum|mean|average|median|min|max|std)\W*", re.IGNORECASE)
_DASHES = re.compile("[-–—]+")


class Merit(NamedTuple):
    """How likely one reading of a file is. The fields count in their order, and higher is likelier."""

    has_wanted_name: bool
    fits_its_rows: bool
    has_numbers: bool
    width: int


class Header(NamedTuple):
    names: list[str]
    first_row: int
    """The index of the first row of data."""
    merit: Merit
    units: Sequence[str | None] = ()
    """Each column's unit, from a row of units below the names."""
    skips_a_line: bool = False
    """Whether a line of numbers above the data is too short to be one of its rows."""


class _Line(NamedTuple):
    index_in_file: int
    cells: list[object]
    num_numbers: int


def find_header(rows: Sequence[Cells], wanted: str, *, is_log: bool) -> Header:
    """The first row that has the `wanted` name; or else the last row of words above the first numbers.

    Args:
        is_log: whether the table may hold nothing but dates and words.
    """
    lines = [
        _Line(index, cells, _count_numbers(cells)) for index, cells in enumerate(map(_trimmed, rows)) if cells
    ]
    if is_log and not any(line.num_numbers for line in lines):
        lines = [line._replace(num_numbers=sum(map(_is_one_moment, line.cells))) for line in lines]
    unit_rows = {}
    if (at := _row_of_units(lines)) is not None:
        unit_rows[at - 1] = lines.pop(at)
    named = [at for at, line in enumerate(lines) if _has_name(line.cells, wanted)]
    # A title may name the column too, but the header has the numbers right below it.
    above_numbers = [at for at in named if any(line.num_numbers for line in lines[at + 1 : at + 2])]
    at = (above_numbers or named or [_above_the_data(lines)])[0]
    if at < 0:
        return _no_header(lines)

    names = ["" if cell is None else str(cell) for cell in lines[at].cells]
    data = lines[at + 1 :]
    width = len(data[0].cells) if data else 0
    if width == len(names) + 1 > 2 and [str(line.cells[0]) for line in data[:2]] in (["0", "1"], ["1", "2"]):
        names.insert(0, "row")  # the rows are numbered
    fits = 0 < width <= len(names) <= max(len(rows[data[0].index_in_file]), width) and data[0].num_numbers > 0
    merit = Merit(bool(named), fits, any(line.num_numbers for line in data), len(names) if fits else 0)
    last = unit_rows.get(at, lines[at])
    stated = [quantities.unit_in(text_of(cell)) for cell in last.cells] if at in unit_rows else []
    return Header(names, first_row=last.index_in_file + 1, merit=merit, units=stated)


def _is_one_moment(cell: object) -> bool:
    return bool(MOMENT.search(str(cell))) and not _SEVERAL_CELLS.search(str(cell))


def _has_name(cells: Cells, pattern: str) -> bool:
    return not pattern.isdigit() and any(re.fullmatch(pattern, plain(cell)) for cell in cells)


def _count_numbers(cells: list[object]) -> int:
    # A whole line such as 12,105.5 is more likely two cells than one with a mark between the thousands.
    numbers = map(plain_number, cells) if len(cells) == 1 else (quantity(cell)[0] for cell in cells)
    return sum(number is not None for number in numbers)


def _row_of_units(lines: list[_Line]) -> int | None:
    """The place of a row of units, if there is one between a row of words and the first numbers."""
    for at in range(1, len(lines) - 1):
        above, line, below = lines[at - 1 : at + 2]
        words = [text_of(cell) for cell in line.cells if text_of(cell).lower() not in MISSING]
        num_units = sum(quantities.unit_in(word) is not None for word in words)
        is_between = not above.num_numbers and not line.num_numbers and below.num_numbers
        if is_between and len(line.cells) <= len(above.cells) and 2 * num_units >= len(words) > 0:
            return at
    return None


def _above_the_data(lines: list[_Line]) -> int:
    """−1 if the data starts at once."""
    with_numbers = [at for at, line in enumerate(lines) if line.num_numbers]
    mostly_numbers = [at for at in with_numbers if 2 * lines[at].num_numbers >= len(lines[at].cells)]
    first = (mostly_numbers or with_numbers or [len(lines)])[0]
    width = max((len(line.cells) for line in lines[first : first + 1]), default=0)
    at = first - 1
    while at > 0 and _is_faulty_data(lines[at].cells, lines[:at], width=width):
        at -= 1
    return at


def _no_header(lines: list[_Line]) -> Header:
    widths = [len(line.cells) for line in lines[:_ROWS_THAT_MUST_AGREE]]
    if skips := len(widths) > 2 and widths[0] < min(widths[1:]) == max(widths[1:]):
        lines = lines[1:]
    width = len(lines[0].cells) if lines else 0
    only_numbers = bool(lines) and lines[0].num_numbers == width
    alike = len({(len(line.cells), line.num_numbers) for line in lines[:_ROWS_THAT_MUST_AGREE]}) == 1
    merit = Merit(
        has_wanted_name=False, fits_its_rows=only_numbers or alike, has_numbers=only_numbers, width=0
    )
    return Header([str(number + 1) for number in range(width)], first_row=0, merit=merit, skips_a_line=skips)


def _is_faulty_data(cells: list[object], above: list[_Line], *, width: int) -> bool:
    """Whether a row with too few numbers to count as data is still no header of a table of this width."""
    if len(cells) < width <= max(len(line.cells) for line in above):
        return True
    texts = [text_of(cell).lower() for cell in cells if text_of(cell)]
    looks_like_data = any(text in MISSING or plain_number(text) is not None for text in texts)
    return max(len(line.cells) for line in above) >= max(len(cells), 2) and looks_like_data


def _trimmed(row: Cells) -> list[object]:
    cells = list(row)
    while cells and not text_of(cells[-1]):
        cells.pop()
    return cells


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
            if first is None and may_be_empty and _DASHES.fullmatch("".join(map(text_of, row))):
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
        """The cell's number in `unit`; NaN if it is missing."""
        value, own_unit = quantity(cell)
        if value is not None and own_unit is None and not math.isnan(value):
            return value
        text = text_of(cell)
        subject = f"{found.origin} {line}: {f'column {column}' if column.isdigit() else column}"
        if value is not None and own_unit is not None:
            if (factor := quantities.factor(own_unit, unit)) is None:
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

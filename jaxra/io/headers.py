"""Finding the header among the first rows of a table."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from jaxra.io import units
from jaxra.io.cells import MISSING, MOMENT, plain_number, quantity, text_of
from jaxra.io.tables import plain

HEADER_WITHIN_ROWS = 50
_ROWS_THAT_MUST_AGREE = 5
_SEVERAL_CELLS = re.compile(r"[;\t|]|:\d\d[^,]*,(?!\d+ ?(Z|UTC|[-+][\d:]+)?$)(?! [A-Za-z])")
"""A delimiter, or a comma after a clock's time that is no decimal comma."""
Cells = Sequence[object]


class Merit(NamedTuple):
    """Higher for a likelier reading of a file."""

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
    """From a row of units below the names."""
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
    stated = [units.unit_in(text_of(cell)) for cell in last.cells] if at in unit_rows else []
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
    """Its place, if there is one between a row of words and the first numbers."""
    for at in range(1, len(lines) - 1):
        above, line, below = lines[at - 1 : at + 2]
        words = [text_of(cell) for cell in line.cells if text_of(cell).lower() not in MISSING]
        num_units = sum(units.unit_in(word) is not None for word in words)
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

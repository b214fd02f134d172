"""Excel workbooks."""

import itertools
from collections.abc import Iterator
from pathlib import Path

from jaxra.errors import InputError
from jaxra.io.array_files import library
from jaxra.io.headers import HEADER_WITHIN_ROWS, Cells, find_header
from jaxra.io.rows import Row, RowTable

_MOST_SHEET_ROWS = 2**20


def sheet_table(path: Path, name: str, *, wanted: str, title: str | None, is_log: bool) -> RowTable:
    """The sheet with this title, or else the first that has the `wanted` column or looks like a table."""
    openpyxl = library("openpyxl", name)

    def sheets(*, computed: bool) -> Iterator[tuple[str, Iterator[Cells]]]:
        with open(path, "rb") as file:  # as a stream, whatever its suffix
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=computed).worksheets:
                sheet.reset_dimensions()  # some programs state a wrong size, which would cut rows off
                if sheet.sheet_state == "visible" or sheet.title == title:
                    yield sheet.title, sheet.values

    headers = {
        each: find_header(list(itertools.islice(cells, HEADER_WITHIN_ROWS + 1)), wanted, is_log=is_log)
        for each, cells in sheets(computed=True)
    }
    if title is not None and title not in headers:
        raise InputError(f"{name} has no sheet {title}; it has {', '.join(headers)}")
    chosen = title or max(headers, key=lambda each: headers[each].merit[:2])

    def cell_pairs() -> Iterator[list[tuple[object, object]]]:
        """Each cell's stored value, and what was written in it."""
        for (each, values), (_, written) in zip(sheets(computed=True), sheets(computed=False), strict=True):
            if each == chosen:
                yield from (list(zip(*row, strict=True)) for row in zip(values, written, strict=True))

    def rows() -> Iterator[Row]:
        # Libraries that write formulas store 0 or nothing for them, until a spreadsheet program has run.
        computed = any(value for row in cell_pairs() for value, written in row if value != written)
        for number, row in itertools.islice(
            enumerate(cell_pairs(), start=1), headers[chosen].first_row, None
        ):
            yield number, [value if computed else getattr(written, "text", written) for value, written in row]

    return RowTable(
        name=name if len(headers) == 1 else f"{name}, sheet {chosen}",
        row_word="row",
        header=headers[chosen],
        rows=rows,
        exceeds=lambda limit: limit < _MOST_SHEET_ROWS and sum(1 for _ in rows()) > limit,
    )

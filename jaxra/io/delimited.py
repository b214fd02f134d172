"""Reading text files as editors, spreadsheets and scripts save them."""

import csv
import itertools
import json
import os
import re
from collections.abc import Iterator, Sequence
from typing import TextIO

from jaxra.errors import InputError
from jaxra.io.rows import HEADER_WITHIN_ROWS, Row, RowTable, find_header
from jaxra.io.writing import FilePath

_DELIMITERS = ",;\t|"
_SPACES = " "
_CONTROL = re.compile(r"[\0-\x08\x0e-\x19\x1c-\x1f\x7f]")
_MOST_CONTROL_SHARE = 0.02
"""Random bytes have a tenth."""
_WORD = re.compile(r'<([^>]*)>|"([^"]*)"|(\S+(?: [(\[][^)\]]*[)\]])?)')


def first_bytes(path: FilePath, name: str, count: int) -> bytes:
    try:
        with open(path, "rb") as file:
            return file.read(count)
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from None


def open_text(path: FilePath, name: str = "") -> TextIO:
    """Open UTF-8, UTF-16 or UTF-32 text, with or without a byte-order mark. Line ends are kept.

    Bytes of a legacy code page pass through undecoded, as they do in file names.
    """
    name = name or os.fspath(path)
    start = first_bytes(path, name, 4096)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{name} is an archive, or an old workbook; save it as CSV or .xlsx")
    encoding = json.detect_encoding(start)  # it serves any text that begins with a Latin character
    text = start.decode(encoding, "replace").rstrip("\0")
    if len(_CONTROL.findall(text)) > _MOST_CONTROL_SHARE * len(text):
        raise InputError(f"{name} is not text, nor in a binary format that jaxra reads; save it as CSV")
    return open(
        path, encoding=encoding, errors="surrogateescape" if "8" in encoding else "replace", newline=""
    )


def text_table(path: FilePath, name: str, wanted: str, *, is_log: bool) -> RowTable:
    """A table whose header is the first line with the `wanted` name, or else the line above the numbers."""
    with open_text(path) as file:
        top = [line[: csv.field_size_limit() // 2] for line in itertools.islice(file, HEADER_WITHIN_ROWS + 1)]
    # In a file of one column a comma can only be a decimal comma, so semicolons win a tie.
    readings = {
        mark: find_header([_cells(line, mark) for line in top], wanted, is_log=is_log)
        for mark in f";\t|,{_SPACES}"
    }
    delimiter = max(readings, key=lambda mark: readings[mark].merit)
    header = readings[delimiter]

    def rows() -> Iterator[Row]:
        with open_text(path) as file:
            lines = (
                ""
                if line.lstrip().startswith(("# ", "%")) or line.strip() == "#"
                else line.replace("\x1a", "")
                for line in itertools.islice(file, header.first_row, None)
            )
            if delimiter == _SPACES:
                yield from enumerate(map(str.split, lines), header.first_row + 1)
                return
            reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
            try:
                yield from ((header.first_row + reader.line_num, cells) for cells in reader)
            except csv.Error as error:
                raise InputError(f"{name}, line {header.first_row + reader.line_num}: {error}") from None

    def exceeds(limit: int) -> bool:
        with open_text(path) as file:
            filled = (
                line
                for line in itertools.islice(file, header.first_row, None)
                if line.strip(_DELIMITERS + " \r\n")
            )
            return next(itertools.islice(filled, limit, None), None) is not None

    several = len(header.names) > 1
    return RowTable(
        name=name,
        row_word="line",
        header=header,
        rows=rows,
        exceeds=exceeds,
        usual_mark="," if delimiter == ";" and several else ".",
        cell_ends="spaces" if delimiter == _SPACES else "delimiter",
    )


def _cells(line: str, delimiter: str) -> Sequence[str]:
    line = line.strip("\r\n\x00").lstrip("#% \ufeff")
    if delimiter == _SPACES:
        return ["".join(groups) for groups in _WORD.findall(line)]
    return next(csv.reader([line.replace("\x00", "")], delimiter=delimiter, skipinitialspace=True), [])

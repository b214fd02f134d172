"""Reading text files as editors and spreadsheets save them."""

import array
import codecs
import csv
import itertools
import os
import re
from collections.abc import Iterator, Mapping
from typing import TextIO

import numpy as np

from jaxra.errors import InputError, warn

_HEADER_WITHIN_LINES = 50
_DELIMITERS = ",;\t|"
_THOUSANDS = re.compile(r"\s*[-−+]?[1-9]\d{0,2},\d{3}\s*")


def open_text(path: str | os.PathLike[str]) -> TextIO:
    """Open UTF-8, UTF-16 or UTF-32 text, with or without a byte-order mark. Line ends are kept.

    Bytes of a legacy code page pass through undecoded, as they do in file names.
    """
    try:
        with open(path, "rb") as file:
            start = file.read(256)
    except OSError as error:
        raise InputError(f"cannot read {os.fspath(path)}: {error.strerror}") from None
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{os.fspath(path)} is a workbook or an archive; save it as plain text or CSV")
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif start.count(0) > len(start) / 4:
        encoding = "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    else:
        return open(path, encoding="utf-8-sig", errors="surrogateescape", newline="")
    return open(path, encoding=encoding, errors="replace", newline="")


def read_columns(
    path: str | os.PathLike[str], ranges: Mapping[str, tuple[float, float]], *, required: str, max_rows: int
) -> dict[str, np.ndarray]:
    """Read the numeric columns named in `ranges`. The header is the first line with the `required` name."""
    name = os.fspath(path)
    with open_text(path) as file:
        header_line, header, delimiter = _find_header(file, required, name)
        filled = (line for line in file if line.strip(_DELIMITERS + " \r\n"))
        if next(itertools.islice(filled, max_rows, None), None) is not None:
            raise InputError(f"{name} has more than the limit of {max_rows} rows")
        file.seek(0)
        _find_header(file, required, name)
        places = _locate(header, ranges, f"{name}, line {header_line}")
        columns = {column: array.array("d") for column in places}
        reader = csv.reader(file, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            for row in reader:
                if not "".join(row).strip():
                    continue
                if any(cell.strip() for cell in row[len(header) :]):
                    raise ValueError(f"{len(row)} cells, but the header has {len(header)}")
                for column, place in places.items():
                    cell = row[place] if place < len(row) else ""
                    if delimiter == "," and "," in cell and _THOUSANDS.fullmatch(cell):
                        raise ValueError(f"{column} is ambiguous: {cell!r}; write it without a comma")
                    columns[column].append(_number(cell, column, ranges))
        except (ValueError, csv.Error) as error:
            raise InputError(f"{name}, line {header_line + reader.line_num}: {error}") from None
    if not columns[required]:
        raise InputError(f"{name} has no rows below its header on line {header_line}")
    return {column: np.asarray(values) for column, values in columns.items()}


def _find_header(lines: Iterator[str], required: str, name: str) -> tuple[int, list[str], str]:
    for number, line in enumerate(itertools.islice(lines, _HEADER_WITHIN_LINES), start=1):
        if required.split("_")[0] not in line.lower() or len(line) > csv.field_size_limit():
            continue
        # In a file of one column a comma can only be a decimal comma, so semicolons come first.
        for delimiter in _DELIMITERS if any(mark in line for mark in _DELIMITERS) else ";":
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            header = [re.sub(r"[\W_]+", "_", cell.lower()).strip("_") for cell in cells]
            if required in header and (len(header) > 1 or not any(mark in line for mark in _DELIMITERS)):
                return number, header, delimiter
    raise InputError(f"{name} has no {required} column in its first {_HEADER_WITHIN_LINES} lines")


def _locate(header: list[str], known: Mapping[str, object], where: str) -> dict[str, int]:
    for column in known:
        if header.count(column) > 1:
            raise InputError(f"{where}: the column {column} appears twice")
    stems = {column.split("_")[0]: column for column in known if column not in header}
    for column in header:
        if column not in known and (meant := stems.get(column.split("_")[0])):
            warn(f"{where}: the column {column} is ignored; name it {meant} to use it")
    return {column: header.index(column) for column in known if column in header}


def _number(cell: str, column: str, ranges: Mapping[str, tuple[float, float]]) -> float:
    try:
        if "_" in cell:  # float() would read 1_2 as 12
            raise ValueError
        value = float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        raise ValueError(
            f"{column} is not a number: {cell!r}" if cell.strip() else f"{column} is empty"
        ) from None
    low, high = ranges[column]
    if not low <= value <= high:
        raise ValueError(f"{column} must be between {low:g} and {high:g}, got {cell.strip()}")
    return value

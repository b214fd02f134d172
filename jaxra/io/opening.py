"""Opening a user's table, in whichever format it has. A file's content tells its format."""

import bz2
import contextlib
import csv
import gzip
import itertools
import lzma
import os
import re
import tempfile
import weakref
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO

from jaxra.errors import InputError, warn
from jaxra.io import array_files
from jaxra.io.array_files import library
from jaxra.io.arrays import ArrayTable
from jaxra.io.rows import HEADER_WITHIN_ROWS, Cells, Row, RowTable, find_header
from jaxra.io.tables import Table
from jaxra.io.text import first_bytes, open_text
from jaxra.io.writing import FilePath

_DELIMITERS = ",;\t|"
_SPACES = " "
_WORD = re.compile(r'<([^>]*)>|"([^"]*)"|(\S+(?: [(\[][^)\]]*[)\]])?)')
_MOST_SHEET_ROWS = 2**20
_HDF5 = b"\x89HDF"
_ARRAY_FILES = {
    b"\x93NUMPY": array_files.npy,
    b"MATLAB 7.3": array_files.hdf5,
    _HDF5: array_files.hdf5,
    b"MATLAB 5": array_files.matlab,
    b"PAR1\x15": array_files.parquet,
    **dict.fromkeys((b"CDF\x01", b"CDF\x02", b"CDF\x05"), array_files.netcdf),
}
_COMPRESSIONS: dict[bytes, Callable[[Path], IO[bytes] | gzip.GzipFile]] = {
    b"\x1f\x8b": gzip.GzipFile,
    **{b"BZh%d1AY" % level: bz2.BZ2File for level in range(1, 10)},
    b"\xfd7zXZ": lzma.LZMAFile,
}
_MAX_UNPACKED_GIB = 4
_CHUNK_BYTES = 2**20
_USER_BLOCKS = [2**power for power in range(9, 21)]
"""The sizes of what a user may put before an HDF5 file's mark, up to the largest that is looked for."""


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


def open_table(
    source: object, wanted: str, label: str, *, variable: str | None = None, is_log: bool = False
) -> Table:
    """The table at a path, or in a data frame, a mapping of arrays or an array.

    Args:
        wanted: a column's plain name, or a pattern of such, which marks the header and the sheet.
        label: what to call a source that is no file.
        variable: the struct, the matrix or the sheet to read, out of several.
        is_log: whether the table may hold nothing but dates and words.
    """
    if isinstance(source, str | os.PathLike):
        return _open_file(
            Path(source).expanduser(), os.fspath(source), wanted=wanted, variable=variable, is_log=is_log
        )
    try:
        return ArrayTable.of(label, source, wanted=wanted, variable=variable)
    except ValueError as error:
        raise InputError(f"{label}: {error}") from None


def read_arrays(path: Path, name: str) -> object:
    """The array or the named arrays in a file; None for a file of another kind."""
    start = first_bytes(path, name, max(_USER_BLOCKS) + len(_HDF5))
    reader = next((reader for mark, reader in _ARRAY_FILES.items() if start.startswith(mark)), None)
    if reader is None and any(start.startswith(_HDF5, size) for size in _USER_BLOCKS):
        reader = array_files.hdf5
    elif reader is None and path.suffix.lower() == ".mat" and b"\0\0" in start[:4]:  # version 4 has no mark
        reader = array_files.matlab
    with _library_errors(name):
        if all(member.endswith(".npy") for member in _members(path) or [""]):
            reader = array_files.npz
        return reader and reader(path, name)


@contextlib.contextmanager
def _library_errors(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        has_objects = "allow_pickle" in str(error) or "Python objects" in str(error)
        cause = "it holds Python objects, which jaxra never unpickles" if has_objects else error
        raise InputError(f"cannot read {name} as a workbook or as arrays: {cause}") from None


def _members(path: Path) -> list[str]:
    if first_bytes(path, path.name, 4) != b"PK\x03\x04":
        return []
    with zipfile.ZipFile(path) as archive:
        return archive.namelist()


def path_of(source: object) -> str | None:
    """The source's path as it was given, if it is a file."""
    return os.fspath(source) if isinstance(source, str | os.PathLike) else None


def _open_file(
    path: Path, name: str, *, wanted: str, variable: str | None, is_log: bool, unpacked: bool = False
) -> Table:
    start = first_bytes(path, name, 16)
    for mark, opener in _COMPRESSIONS.items():
        if start.startswith(mark) and not unpacked:
            folder = tempfile.TemporaryDirectory(prefix="jaxra-", ignore_cleanup_errors=True)
            copy = _unpack(opener(path), Path(folder.name) / path.stem, name)
            table = _open_file(copy, name, wanted=wanted, variable=variable, is_log=is_log, unpacked=True)
            weakref.finalize(table, folder.cleanup)  # a table reads its rows late
            return table
    with _library_errors(name):
        if "xl/workbook.xml" in _members(path):
            return sheet_table(path, name, wanted=wanted, title=variable, is_log=is_log)
        if (arrays := read_arrays(path, name)) is not None:
            return ArrayTable.of(name, arrays, wanted=wanted, variable=variable)
    if start[:1] == b"\x80" and start[1:2] < b"\x06":
        raise InputError(f"{name} is a pickle, which jaxra never opens; save it as CSV or with numpy.savez")
    if start.startswith((b"ARROW1", b"\x28\xb5\x2f\xfd", b"SQLite format")):
        raise InputError(f"{name} is Feather, Zstandard or SQLite; save it as CSV or Parquet")
    with open_text(path, name) as file, _library_errors(name):
        if array_files.JSON_START.match(file.read(_CHUNK_BYTES)):
            return ArrayTable.of(name, array_files.json_table(path, name), wanted=wanted, variable=variable)
    if variable is not None:
        warn(f"variable has no effect on {name}, which is text")
    return text_table(path, name, wanted, is_log=is_log)


def _unpack(packed: IO[bytes] | gzip.GzipFile, target: Path, name: str) -> Path:
    with packed, open(target, "wb") as file:
        while file.tell() <= _MAX_UNPACKED_GIB * 2**30:
            try:
                chunk = packed.read(_CHUNK_BYTES)
            except Exception as error:  # each compression has its own errors for a damaged file
                raise InputError(f"{name} is compressed, and damaged or cut short: {error}") from None
            if not file.write(chunk):
                return target
    raise InputError(f"{name} unpacks to more than the limit of {_MAX_UNPACKED_GIB} GiB")

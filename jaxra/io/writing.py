"""Writing files so that a crash leaves the old one or the new one, and a folder has one writer."""

import contextlib
import csv
import itertools
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import filelock

from jaxra.errors import InputError, warn
from jaxra.parameters import check_kind

if TYPE_CHECKING:
    import pandas

FilePath = os.PathLike[str] | str
JsonObject = dict[str, Any]
"""An object as JSON holds it. Its values have no type until a reader has checked them."""


def make_folder(path: FilePath) -> Path:
    """Create an output folder, or refuse it before any work is done."""
    check_kind("out", path, str | os.PathLike, "a folder's path")
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"out: cannot use {folder} as a folder: {error.strerror}") from None
    if not os.access(folder, os.W_OK):
        raise InputError(f"out: cannot write to {folder}")
    return folder


def set_aside(folder: Path, paths: Iterable[Path]) -> Path | None:
    """Move those of a folder's files that exist into a new `earlier-N` within it; None if none does."""
    if not (found := [path for path in paths if path.exists()]):
        return None
    earlier = next(path for n in itertools.count(1) if not (path := folder / f"earlier-{n}").exists())
    for path in found:
        target = earlier / path.relative_to(folder)
        target.parent.mkdir(parents=True, exist_ok=True)
        path.rename(target)
    return earlier


@contextlib.contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a path to write to, and move it to `path` once it is whole and on the disk.

    Windows cannot replace a file that Excel has open. The new one then gets a name beside it.
    """
    make_folder(path.parent)
    partial = path.with_name(f".partial-{path.name}")
    try:
        yield partial
        with open(partial, "rb+") as file:
            os.fsync(file.fileno())
        try:
            os.replace(partial, path)
        except PermissionError:
            beside = path.with_stem(f"{path.stem}-new")
            os.replace(partial, beside)
            warn(f"{path} is open in another program, or protected, and is out of date; see {beside.name}")
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_json(path: Path, value: Any) -> None:
    write_text(path, json.dumps(value, indent=1, allow_nan=False) + "\n")


def write_csv(path: Path, columns: Mapping[str, Iterable[object]]) -> None:
    """Write named columns as UTF-8. An undefined number is an empty cell."""
    with atomic(path) as partial, open(partial, "w", newline="", encoding="utf-8") as file:
        print_csv(file, columns)


def print_csv(file: TextIO, columns: Mapping[str, Iterable[object]], *, line_end: str = "\r\n") -> None:
    writer = csv.writer(file, lineterminator=line_end)
    writer.writerow(map(_cell, columns))
    writer.writerows(map(_cell, row) for row in zip(*columns.values(), strict=True))


def write_frame(path: Path, frame: "pandas.DataFrame") -> None:
    """`write_csv` for millions of rows, which pandas writes in half the time."""
    texts = frame.select_dtypes(exclude=["number", "bool", "category"])
    with atomic(path) as partial:
        frame.assign(**{str(name): texts[name].map(_cell) for name in texts}).to_csv(partial, index=False)


def _cell(value: Any) -> Any:
    if isinstance(value, str) and (
        value.lstrip().startswith(("=", "+", "-", "@")) or value[:1] in ("\t", "\r")
    ):
        return "'" + value  # or a spreadsheet would run it as a formula
    return "" if isinstance(value, float) and math.isnan(value) else value


@contextlib.contextmanager
def sole_writer(out: FilePath | None, job: str) -> Iterator[Path | None]:
    """Make an output folder and hold it, or refuse if another writer does. Without one, yield None."""
    if out is None:
        yield None
        return
    path = make_folder(out) / ".lock"
    try:
        lock = filelock.FileLock(path).acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"out: another {job} is writing to {out}; if it has died, delete {path}") from None
    with lock:
        yield path.parent

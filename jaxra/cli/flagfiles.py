"""The files that a command line names: flagfiles, and the inputs that no output may replace."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence, Set
from pathlib import Path
from typing import NamedTuple

from jaxra.errors import InputError
from jaxra.io.text import open_text

_QUOTE_OR_COMMENT = re.compile(r"""((?<=[=\s])(?:"[^"]*"|'[^']*'))|\s+(?:#|//\s).*""")
"""A quoted value, which is kept, or a comment after a space."""
_BETWEEN_PATHS = r"[=,;+]"
"""What may stand beside a path in an argument, as in --over=population=a.csv,b.csv."""


class Argument(NamedTuple):
    text: str
    where: str = ""
    """The file and line that it came from, as the start of an error message."""
    file: str = ""


def expand(arguments: Sequence[Argument], opened: tuple[Path, ...] = ()) -> Iterator[Argument]:
    """The arguments, with each flag file replaced by its flags."""
    remaining = iter(arguments)
    for argument in remaining:
        name, equals, path = argument.text.partition("=")
        if name not in ("--flagfile", "-flagfile"):
            yield argument
            continue
        path = path if equals else next(remaining, Argument("")).text
        if not path:
            raise InputError(f"{argument.where}--flagfile needs a file")
        file = Path(path).expanduser()
        if file.resolve() in opened:
            raise InputError(f"{argument.where}the flag file {path} includes itself")
        yield from expand(list(_read(file)), (*opened, file.resolve()))


def _read(path: Path) -> Iterator[Argument]:
    with open_text(path) as file:
        for number, line in enumerate(file, start=1):
            line = line.strip().strip("\ufeff\x1a")
            where = f"{path}, line {number}: "
            if not line or line.startswith(("#", "//")):
                continue
            line = _QUOTE_OR_COMMENT.sub(lambda found: found[1] or "", line)
            if not (match := re.fullmatch(r"(--?\w+)(?:(?:\s*=\s*|\s+)(.*))?", line)):
                raise InputError(f"{where}expected --name=value, got {line[:60]!r}")
            name, value = match.groups()
            yield Argument(name if value is None else f"{name}={_unquoted(value)}", where, str(path))


def _unquoted(value: str) -> str:
    return value[1:-1] if len(value) > 1 and value[0] == value[-1] and value[0] in "'\"" else value


def check_inputs_are_kept(
    given: Mapping[str, object], *, outputs: Set[str], flagfiles: Iterable[str], in_folder: Iterable[str]
) -> None:
    """Refuse an output that is one of the files that the other flags name.

    Args:
        outputs: the flags that name what is written.
        in_folder: patterns of the files that the command writes over, if its `out` is a folder.
    """
    inputs = [*flagfiles, *(text for name in given.keys() - outputs for text in _texts(given[name]))]
    files = [path for text in inputs if os.path.isfile(path := os.path.expanduser(text))]
    for name in sorted(outputs):
        out = Path(str(given[name])).expanduser()
        written = [out, *(path for pattern in in_folder for path in out.glob(pattern))]
        for file in files:
            if any(os.path.isfile(each) and each.samefile(file) for each in written):
                raise InputError(f"{name} would overwrite the input {file}; choose another name")


def _texts(value: object) -> Iterator[str]:
    """All in a flag's value that could be a path."""
    for text in map(str, value if isinstance(value, list) else [value]):
        yield text
        yield from re.split(_BETWEEN_PATHS, text)

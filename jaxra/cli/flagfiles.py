"""`--flagfile`, for files as any editor saves them. absl's reader trips on byte-order marks and UTF-16."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from jaxra.errors import InputError
from jaxra.io.delimited import open_text

_QUOTE_OR_COMMENT = re.compile(r"""((?<=[=\s])(?:"[^"]*"|'[^']*'))|\s+(?:#|//\s).*""")
"""A quoted value, which is kept, or a comment after a space."""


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

"""The check that a command writes over none of the files that it reads."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Set
from pathlib import Path

from jaxra.errors import InputError

_BETWEEN_PATHS = r"[=,;+]"
"""What may stand beside a path in an argument, as in --over=population=a.csv,b.csv."""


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

"""Text on its way in and out: files in any Unicode, and words that any terminal or typesetter can take."""

import codecs
import json
import os
import re
import sys
import unicodedata
from typing import TextIO

from jaxra.errors import InputError
from jaxra.io.writing import FilePath

_CONTROL = re.compile(r"[\0-\x08\x0e-\x19\x1c-\x1f\x7f]")
_MOST_CONTROL_SHARE = 0.02
"""The share of control characters above which a file is no text. Random bytes have a tenth."""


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


def printable(value: object) -> str:
    """Text on one line, with control characters spelled out."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(value))


def encodable(text: str, encoding: str | None = None) -> str:
    """Text that the encoding can hold, by default that of standard output: ρ becomes rho if it must."""
    encoding = encoding or getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELL_OUT).decode(encoding)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    return "".join(map(in_ascii, error.object[error.start : error.end])), error.end


def in_ascii(character: str) -> str:
    *kind, letter = unicodedata.name(character, "?").split()
    if kind[:1] == ["GREEK"]:
        letter = letter.replace("LAMDA", "LAMBDA")
        return letter.capitalize() if "CAPITAL" in kind else letter.lower()
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
    return _SYMBOLS.get(character, plain or character.encode("ascii", "backslashreplace").decode())


SPELL_OUT = "jaxra_spell_out"
"""The name of a codec error handler."""
_SYMBOLS = {
    "±": "+-", "×": "x", "−": "-", "√": "sqrt", "′": "'", "≤": "<=", "≥": ">=", "·": "*", "÷": "/",
    "\N{COMBINING MACRON}": "_bar", "\N{COMBINING CIRCUMFLEX ACCENT}": "_hat",
}  # fmt: skip
codecs.register_error(SPELL_OUT, _spell_out)

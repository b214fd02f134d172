"""Text that any terminal, file name or typesetter can take."""

import codecs
import sys
import unicodedata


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

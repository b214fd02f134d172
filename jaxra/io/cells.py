"""Numbers as people write them: with a decimal comma, with marks between the thousands, or with a unit."""

import re
from collections.abc import Iterable

from jaxra.io import units

MISSING = {"", "-", "--", "–", "—", "?", "na", "n/a", "#n/a", "nan", "null", "none"}
DATE = re.compile(r"(?<![\d.])\d+([-/.])\w{1,3}\1\d+(?![\d.])")
MOMENT = re.compile(r"\d:\d\d|\d+([-/.])\w{1,3}\1\d+|\dT\d")
"""Part of a date or of a clock's time."""
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([,.' ’\u00a0\u202f\u2009])\d{3}(?:\1\d{3})*(?:(?!\1)([.,])\d+)?")
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


def text_of(cell: object) -> str:
    return "" if cell is None else str(cell).strip()


def first_entry(cells: Iterable[object]) -> str:
    """The text of the first cell that begins with a letter or a digit."""
    return next((text for text in map(text_of, cells) if text[:1].isalnum()), "")


def plain_number(cell: object) -> float | None:
    """With a decimal point or comma; None if it is no number."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float) and not isinstance(cell, bool) else None
    try:  # float() would read 1_2 as 12
        return None if "_" in cell else float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return None


def quantity(cell: object) -> tuple[float | None, str | None]:
    """A number in any form that can be read in one way only, and its unit if it has one."""
    if (number := plain_number(cell)) is not None or not isinstance(cell, str):
        return number, None
    digits, unit = units.split_unit(cell.strip().replace("−", "-"))
    if (number := plain_number(digits)) is None and (grouped := _GROUPED.fullmatch(digits)):
        number = plain_number(digits.replace(grouped[1], ""))
    return number, unit


class DecimalMarks:
    """Whether 1,240 or 1.240 is a decimal, judged by the cells that can be read in one way only."""

    def __init__(self) -> None:
        self._decimal: set[str] = set()
        self._unclear: dict[str, tuple[int, str, str]] = {}

    def note(self, cell: str, *, thousandfold_fits: bool, line: int, column: str) -> None:
        if "," not in cell and "." not in cell:
            return
        digits = cell.strip() if cell[-1].isdigit() else units.split_unit(cell)[0].strip()
        mark = max(",.", key=digits.rfind)
        if thousandfold_fits and _AMBIGUOUS.fullmatch(digits.replace("−", "-")):
            self._unclear.setdefault(mark, (line, column, digits))
        elif digits.count(mark) == 1:
            self._decimal.add(mark)
        else:  # it stands between the thousands
            self._decimal.add("," if mark == "." else ".")

    def doubt(self, usual_mark: str) -> str:
        for mark, (line, column, cell) in self._unclear.items():
            if mark not in (self._decimal or {usual_mark}):
                whole = cell.replace(mark, "")
                return f"{line}: {column} is ambiguous: {cell!r}; write {whole}, or {cell}0 for the fraction"
        return ""

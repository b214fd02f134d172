"""A table as LaTeX that needs no package, and fits the narrowest place on a page that it can."""

import itertools
import math
import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from jaxra.errors import InputError
from jaxra.io.text import in_ascii, printable

_COLUMN_POINTS = 252
_PLACES_POINTS = {_COLUMN_POINTS: 0.91, 345: 1.0, 516: 0.91}
"""The widths of an IEEE paper's column, an article's text and both columns, and those of their letters."""
_SIZES = {r"\footnotesize": 1.0, r"\scriptsize": 0.94}
"""The sizes of type, and the widths of their letters. Computer Modern's hardly shrink."""
_GAP_POINTS = 8
_LETTER_POINTS = (("ijl.,:;'!|/ ", 2.6), ("frt()[]-I", 3.4), ("mw±−×=<>≤≥+%#&@", 7.1), ("MW", 8.8))
_OTHER_POINTS = {True: 6.6, False: 4.5}
"""The widths of a capital and of any other character, in Computer Modern at 8 points. Times is narrower."""
_BOLD_WIDTH = 1.15
_LONGEST_WORD = 20
"""Characters after which a word may be broken."""
_MOST_DECIMALS = 8
_COMMANDS = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": "$<$", ">": "$>$",
    "|": "$|$", "[": "{[}", "*": "{*}", "±": r"$\pm$", "×": r"$\times$", "−": "$-$", "≤": r"$\le$",
    "≥": r"$\ge$", "†": r"$\dagger$", "‡": r"$\ddagger$",
}  # fmt: skip
_SIGN = re.compile(r"(?:(?<![\w)-])|(?<=\de))-(?=\d)")
_MATHEMATICS = r"(\$[^$]+\$)"


class PrintedText(NamedTuple):
    """The text of a cell or of a note."""

    text: str
    is_number: bool = False
    bold: bool = False
    marks: str = ""
    """Raised letters or signs. They follow a cell, and lead the note that explains them."""
    math: bool = False
    """Whether $…$ in it is mathematics."""


class Rule(NamedTuple):
    """A line across the table, with a heading for the rows below it if it has one."""

    heading: str = ""


class Sheet(NamedTuple):
    """A table whose cells are ready for print."""

    header: Sequence[PrintedText]
    rows: Sequence[Sequence[PrintedText] | Rule]
    notes: Sequence[PrintedText]

    def with_math(self) -> "Sheet":
        """A copy whose headings and labels are mathematics between their dollars."""
        rows = [row if isinstance(row, Rule) else list(map(_as_math, row)) for row in self.rows]
        notes = [note._replace(math=note.text.count("$") % 2 == 0) for note in self.notes]
        return Sheet(list(map(_as_math, self.header)), rows, notes)

    def latex(self) -> str:
        columns = list(
            zip(self.header, *(row for row in self.rows if not isinstance(row, Rule)), strict=True)
        )
        place, size, widths = _layout(columns)
        sides = ["r" if any(each.is_number for each in column) else "l" for column in columns]
        kinds = "".join(f"p{{{width:.0f}pt}}" if width else x for width, x in zip(widths, sides, strict=True))
        ragged = {"l": r"\raggedright ", "r": r"\raggedleft "}
        starts = [ragged[side] if width else "" for width, side in zip(widths, sides, strict=True)]
        end = r" \tabularnewline" if widths[-1] else r" \\"

        def line(row: Sequence[PrintedText] | Rule) -> str:
            if not isinstance(row, Rule):
                return " & ".join(start + _cell(each) for start, each in zip(starts, row, strict=True)) + end
            heading = rf"\multicolumn{{{len(columns)}}}{{l}}{{\textbf{{{_escaped(row.heading)}}}}} \\"
            return "\n".join([r"\hline", *[heading] * bool(row.heading)])

        opening = [] if self.rows and isinstance(self.rows[0], Rule) else [Rule()]
        lines = [
            *["% This table is wider than one column of a journal, so put it in a table*."]
            * (place > _COLUMN_POINTS),
            r"\noindent\begin{minipage}{\linewidth}",
            rf"\centering{size}\setlength{{\tabcolsep}}{{{_GAP_POINTS // 2}pt}}",
            r"\renewcommand{\arraystretch}{1.15}",
            rf"\begin{{tabular}}{{{kinds}}}",
            *map(line, [Rule(), self.header, *opening, *self.rows, Rule()]),
            r"\end{tabular}\par\medskip\raggedright",
            *(_raised(note.marks) + _text(note) + r"\par" for note in self.notes),
            r"\end{minipage}",
        ]
        return "\n".join(lines)


def decimals_for(values: Iterable[float], stderrs: Iterable[float]) -> int:
    """The decimals for numbers that stand together: to the largest error's first digit, and none as 0."""
    sizes = [abs(value) for value in values if value and math.isfinite(value)]
    errors = [error for error in stderrs if error and math.isfinite(error)]
    finest = min([max(errors) if errors else max(sizes, default=100) / 100, *sizes])
    return int(np.clip(-math.floor(math.log10(finest)), 0, _MOST_DECIMALS))


def _as_math(entry: PrintedText) -> PrintedText:
    if entry.text.count("$") % 2:
        raise InputError(f"math: {entry.text} has a $ that nothing closes")
    return entry._replace(math=True)


def _layout(columns: Sequence[Sequence[PrintedText]]) -> tuple[int, str, list[float]]:
    """The place that a table needs, its size of type, and each column's width; 0 if it need not wrap."""
    for place, splits_numbers, size in itertools.product(_PLACES_POINTS, (False, True), _SIZES):
        natural = _PLACES_POINTS[place] * np.array([max(map(_points, column)) for column in columns])
        least = np.minimum(natural, [max(_least_points(x, splits_numbers) for x in each) for each in columns])
        room = (place - _GAP_POINTS * len(columns)) / _SIZES[size]
        if least.sum() <= room:
            break
    widths = least.copy()
    # The columns that lack little get all of that, and the others share the rest.
    for done, index in enumerate(np.argsort(natural - least)):
        share = (room - widths.sum()) / (len(columns) - done)
        widths[index] += np.clip(share, 0, natural[index] - least[index])
    return place, size, np.where(widths < natural - 1e-6, np.floor(widths * _SIZES[size]), 0).tolist()


def _points(entry: PrintedText) -> float:
    """About how wide an entry is on one line, and rather too wide."""
    text = re.sub(r"\\[A-Za-z]+", "m", re.sub(r"[$_^{}]", "", entry.text)) if entry.math else entry.text
    letters = "".join(each if each in _COMMANDS or "α" <= each <= "ω" else in_ascii(each) for each in text)
    widths = (
        next((points for kind, points in _LETTER_POINTS if each in kind), _OTHER_POINTS[each.isupper()])
        for each in letters
    )
    return sum(widths) * (_BOLD_WIDTH if entry.bold else 1)


def _least_points(entry: PrintedText, splits_numbers: bool) -> float:
    if entry.is_number:
        parts = re.split(" (?=±)", entry.text) if splits_numbers else [entry.text]
        return max(_points(entry._replace(text=part)) for part in parts)
    spaces = r" (?=(?:[^$]*\$[^$]*\$)*[^$]*$)" if entry.math else " "  # none within mathematics
    words = re.split(spaces, entry.text)
    return max(_points(entry._replace(text=word if entry.math else word[:_LONGEST_WORD])) for word in words)


def _cell(entry: PrintedText) -> str:
    text = _text(entry).replace(r"$\pm$ ", r"$\pm$~") if entry.is_number else _text(entry)
    text = rf"\textbf{{{text}}}" if entry.bold else text
    return text + (rf"\rlap{{{_raised(entry.marks)}}}" if entry.marks else "")  # so that the digits line up


def _raised(marks: str) -> str:
    return rf"\textsuperscript{{{_escaped(marks)}}}" if marks else ""


def _text(entry: PrintedText) -> str:
    parts = re.split(_MATHEMATICS, entry.text) if entry.math else [entry.text]
    return "".join(printable(part) if index % 2 else _escaped(part) for index, part in enumerate(parts))


def _escaped(text: str) -> str:
    """A hyphen that signs a number becomes a minus, and two in a row are kept from joining into a dash."""
    pieces = re.sub(rf"(\S{{{_LONGEST_WORD}}})(?=\S)", "\\1\0", _SIGN.sub("−", printable(text))).split("\0")
    return r"\allowbreak{}".join("".join(map(_in_latex, each)) for each in pieces).replace("--", "-{}-")


def _in_latex(character: str) -> str:
    if character in _COMMANDS:
        return _COMMANDS[character]
    if character in "&%$#_{}":
        return "\\" + character
    if "α" <= character <= "ω" and character not in "ος":
        return f"$\\{in_ascii(character)}$"
    is_plain = character.isascii() or ("À" <= character <= "ÿ" and character not in "ÐÞðþ÷")
    return character if is_plain else "".join(map(_in_latex, in_ascii(character)))

"""Tables for LaTeX."""

import re
from collections.abc import Sequence

from jaxra.io.spelling import in_ascii

_LINE_CHARACTERS = 58
"""So many fit the 345 pt of an article's text at 10 pt, even if most are digits or capitals."""
_SHARE_OF_LINE = 0.95
"""The rest is for the indent of a paragraph."""
_GAP_CHARACTERS = 2
_UNBROKEN_CHARACTERS = 20
"""A cell up to this long, such as a value with its error, should stay on one line."""
_SIZES = ((78, r"\footnotesize"), (92, r"\scriptsize"), (10**9, r"\tiny"))
"""The most characters in a line, for each size of type."""
_LATEX = {
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "<": "$<$", ">": "$>$",
    "|": "$|$", "[": "{[}", "*": "{*}", "±": r"$\pm$", "×": r"$\times$", "−": "$-$", "≤": r"$\le$",
    "≥": r"$\ge$",
}  # fmt: skip
_SIGN = re.compile(r"(?:(?<![\w)-])|(?<=\de))-(?=\d)")


def tabular(
    cells: Sequence[Sequence[str]], *, bold: Sequence[bool], title: Sequence[str], notes: Sequence[str]
) -> str:
    """The first row is the header. A table that would be too wide gets smaller type, and its text wraps."""
    columns = list(
        zip(*(row for row, is_group in zip(cells, bold, strict=True) if not is_group), strict=True)
    )
    natural = sum(max(map(len, column)) + _GAP_CHARACTERS for column in columns)
    if natural <= _LINE_CHARACTERS and not title:
        kinds = "l" * len(columns)
        style = ""
        end = r" \\"
    else:
        widths = [_width(column) for column in columns]
        kinds = "@{}" + "".join(_paragraph(width / sum(widths)) for width in widths)
        style = next(size for most, size in _SIZES if sum(widths) <= most) + r"\raggedright "
        end = r" \tabularnewline"
    is_narrow = not style and all(len(line) <= natural for line in notes)
    span = "l" if is_narrow else f"@{{}}{_paragraph(1)}"

    def across(text: str) -> str:
        return rf"\multicolumn{{{len(columns)}}}{{{span}}}{{{style}{text}}}{end}"

    header, *rows = (
        across(rf"\textbf{{{_escaped(row[0])}}}")
        if is_group
        else " & ".join(style + _escaped(x) for x in row) + end
        for row, is_group in zip(cells, bold, strict=True)
    )
    above, below = ([across(_escaped(line)) for line in lines] for lines in (title, notes))
    body = [*above, r"\hline", header, r"\hline", *rows, r"\hline", *below]
    return "\n".join([rf"\begin{{tabular}}{{{kinds}}}", *body, r"\end{tabular}"])


def _paragraph(share: float) -> str:
    return rf"p{{{_SHARE_OF_LINE * share:.3f}\linewidth}}@{{}}"


def _width(column: Sequence[str]) -> int:
    """In characters, with the gap to the next column."""
    longest_word = max((len(word) for cell in column for word in cell.split()), default=0)
    longest_cell = max(map(len, column[1:]), default=0)
    wrapped = max(_UNBROKEN_CHARACTERS, min(longest_cell, _LINE_CHARACTERS) * 3 // 5)
    return max(min(longest_word, 2 * _UNBROKEN_CHARACTERS), min(longest_cell, wrapped)) + _GAP_CHARACTERS


def _escaped(text: str) -> str:
    """A hyphen that signs a number becomes a minus, and two in a row are kept from joining into a dash."""
    return "".join(map(_in_latex, _SIGN.sub("−", text))).replace("--", "-{}-")


def _in_latex(character: str) -> str:
    if character in _LATEX:
        return _LATEX[character]
    if character in "&%$#_{}":
        return "\\" + character
    if "α" <= character <= "ω" and character not in "ος":
        return f"$\\{in_ascii(character)}$"
    return character if ord(character) < 256 else "".join(map(_in_latex, in_ascii(character)))

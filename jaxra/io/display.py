"""Small tables of text, for terminals, notebooks, Markdown, LaTeX and pandas."""

import dataclasses
import html
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxra.io.text import encodable, in_ascii, printable

if TYPE_CHECKING:
    import pandas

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
PARTS = {"": "value", "_stderr": "stderr", "_low": "low", "_high": "high"}
"""The endings of an estimate's four columns, with the attribute that each holds."""
PLUS_MINUS = "± is one standard error."
_LINE = 110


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


class GroupName(str):
    """A first cell that makes its row the heading of the rows below."""


@dataclasses.dataclass(frozen=True, repr=False)
class TextTable:
    """A header and rows. Every form escapes its cells, so that a user's text stays text."""

    header: Sequence[object]
    rows: Sequence[Sequence[object]]
    note: str = ""
    """Lines below the table."""
    title: str = ""
    """Lines above it."""

    @classmethod
    def of_records(cls, records: Sequence[Mapping[str, object]]) -> "TextTable":
        """A column for each name in any of the records, with NaN where one lacks it."""
        header = list(dict.fromkeys(name for record in records for name in record))
        return cls(header, [[record.get(name, math.nan) for name in header] for record in records])

    def records(self) -> list[dict[str, object]]:
        return [dict(zip(map(str, self.header), row, strict=True)) for row in self.rows]

    def _cells(self) -> list[list[str]]:
        rows = (self.header, *self.rows)
        return [
            [f"{cell:.5g}" if isinstance(cell, float) else printable(cell) for cell in row] for row in rows
        ]

    def _title_lines(self) -> list[str]:
        return [printable(line) for line in self.title.split("\n") if line]

    def _note_lines(self) -> list[str]:
        return [printable(line) for line in self.note.split("\n") if line]

    def _in_groups(self) -> list[bool]:
        """For the header and each row, whether it names a group."""
        return [False, *(bool(row) and isinstance(row[0], GroupName) for row in self.rows)]

    def __str__(self) -> str:
        cells = [[encodable(cell) for cell in row] for row in self._cells()]
        names_group = self._in_groups()
        for row, is_group in zip(cells[1:], names_group[1:], strict=True):
            row[0] = f"  {row[0]}" if any(names_group) and not is_group else row[0]
        # A group's name may run on over the empty cells beside it.
        measured = [row for row, is_group in zip(cells, names_group, strict=True) if not is_group]
        widths = [max(map(len, column)) for column in zip(*measured, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]
        title, note = (
            [textwrap.fill(encodable(line), _LINE, subsequent_indent="  ") for line in part]
            for part in (self._title_lines(), self._note_lines())
        )
        return "\n".join([*title, *([""] if title else []), *lines, *note])

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return self.html()

    def html(self) -> str:
        tags = ["th", *("th" if is_group else "td" for is_group in self._in_groups()[1:])]
        rows = (
            "".join(f'<{tag} style="text-align:left">{html.escape(cell)}</{tag}>' for cell in row)
            for tag, row in zip(tags, self._cells(), strict=True)
        )
        title = f"<p>{'<br>'.join(map(html.escape, self._title_lines()))}</p>" if self.title else ""
        return (
            f"{title}<table>"
            + "".join(f"<tr>{row}</tr>" for row in rows)
            + f"</table>{'<br>'.join(map(html.escape, self._note_lines()))}"
        )

    def markdown(self) -> str:
        def escaped(text: str) -> str:
            return re.sub(r"([\\|`*<\[$~&]|(?<![^\W_])_|_(?![^\W_]))", r"\\\1", text)

        header, *rows = (
            [f"**{escaped(cell)}**" if is_group and cell else escaped(cell) for cell in row]
            for row, is_group in zip(self._cells(), self._in_groups(), strict=True)
        )
        table = "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))
        return "\n\n".join([*map(escaped, self._title_lines()), table, *map(escaped, self._note_lines())])

    def latex(self) -> str:
        """A tabular that needs no package, and fits the text of an article's page."""
        cells = self._cells()
        notes = self._note_lines()
        if PLUS_MINUS[0] not in self.note and any(
            hasattr(cell, "stderr") for row in self.rows for cell in row
        ):
            notes.append(PLUS_MINUS)
        return tabular(cells, bold=self._in_groups(), title=self._title_lines(), notes=notes)

    def columns(self) -> dict[str, list[Any]]:
        """With nothing rounded. A column of estimates becomes four."""
        found = {}
        for index, name in enumerate(self.header):
            cells = [row[index] for row in self.rows]
            for ending, part in (
                PARTS.items() if any(hasattr(c, "stderr") for c in cells) else [("", "value")]
            ):
                found[f"{name}{ending}"] = [
                    getattr(cell, part, math.nan if ending else cell) for cell in cells
                ]
        return found


class Tabular:
    """Shows the object's `table()` when it is printed, or is the value of a notebook cell."""

    def table(self) -> TextTable:
        raise NotImplementedError

    def to_dicts(self) -> list[dict[str, Any]]:
        """As strict JSON values: its `to_dict()`, or an object for each of its rows or parts."""
        return [self.to_dict()]  # type: ignore[attr-defined]

    def to_pandas(self) -> "pandas.DataFrame":
        """Its table, with each estimate as its value, `_stderr`, `_low` and `_high`."""
        import pandas

        return pandas.DataFrame(self.numbers().columns())

    def numbers(self) -> TextTable:
        """The table for programs, where that differs from the one for people."""
        return self.table()

    def __repr__(self) -> str:
        return str(self.table())

    def _repr_html_(self) -> str:
        return self.table().html()

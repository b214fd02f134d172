"""Small tables of text, for terminals, notebooks, Markdown, LaTeX and pandas."""

import dataclasses
import html
import math
import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from jaxra.io import latex
from jaxra.io.spelling import encodable, printable

if TYPE_CHECKING:
    import pandas

PARTS = {"": "value", "_stderr": "stderr", "_low": "low", "_high": "high"}
"""The endings of an estimate's four columns, with the attribute that each holds."""


PLUS_MINUS = "± is one standard error."
_LINE = 110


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
        return latex.tabular(cells, bold=self._in_groups(), title=self._title_lines(), notes=notes)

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

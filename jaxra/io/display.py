"""Small tables of text, for terminals, notebooks, Markdown, LaTeX and pandas."""

import dataclasses
import html
import math
import re
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from jaxra.io.latex import PrintedText, Rule, Sheet, decimals_for
from jaxra.io.text import encodable, printable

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
    has_like_columns: bool = False
    """Whether each column holds one quantity, which in print has the same digits all the way down."""
    for_print: Sheet | None = None
    """Another form of the table, for `latex`."""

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

    def latex(self, *, math: bool = False) -> str:
        """The table with its notes beneath, as LaTeX that needs no package.

        Args:
            math: read $…$ in the headings and the labels as mathematics.
        """
        sheet = self.for_print or self._sheet()
        return (sheet.with_math() if math else sheet).latex()

    def _sheet(self) -> Sheet:
        header, *texts = self._cells()
        columns = [self._entries(index, [row[index] for row in texts]) for index in range(len(header))]
        rows = [
            Rule(row[0].text) if is_group else row
            for row, is_group in zip(zip(*columns, strict=True), self._in_groups()[1:], strict=True)
        ]
        has_errors = any(hasattr(cell, "stderr") for row in self.rows for cell in row)
        notes = [*self._note_lines(), *[PLUS_MINUS] * (has_errors and PLUS_MINUS[0] not in self.note)]
        return Sheet(
            header=list(map(PrintedText, header)),
            rows=rows,
            notes=list(map(PrintedText, [*notes, *self._title_lines()])),
        )

    def _entries(self, index: int, texts: Sequence[str]) -> list[PrintedText]:
        """One column for print, from the texts that it has on a terminal."""
        cells: list[Any] = [row[index] for row in self.rows]
        estimates = {at: cell for at, cell in enumerate(cells) if hasattr(cell, "stderr")}
        if self.has_like_columns:
            digits = decimals_for(
                (x.value for x in estimates.values()), (x.stderr for x in estimates.values())
            )
            texts = [
                f"{cell.value:.{digits}f} ± {max(cell.stderr, 10**-digits * bool(cell.stderr)):.{digits}f}"
                if at in estimates and math.isfinite(cell.value + cell.stderr)
                else texts[at]
                for at, cell in enumerate(cells)
            ]
        return [PrintedText(text, is_number=at in estimates) for at, text in enumerate(texts)]

    def columns(self) -> dict[str, list[Any]]:
        """The columns by their names, with nothing rounded. A column of estimates becomes four."""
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
        """The object as strict JSON values: its `to_dict()`, or an entry for each of its rows or parts."""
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

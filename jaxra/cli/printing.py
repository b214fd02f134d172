"""Results on standard output, in the format that was asked for."""

import dataclasses
import functools
import json
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import cast

from jaxra.cli.parsing import ParsedCall
from jaxra.errors import InputError, warn
from jaxra.io import writing
from jaxra.io.display import Tabular, TextTable
from jaxra.parameters import Spec
from jaxra.results import tables
from jaxra.results.result import METRICS, Result, metrics_of_scores
from jaxra.results.tables import Columns
from jaxra.rules.protocol import Protocol
from jaxra.run.collision import Collisions

FORMAT = {
    "format": (
        Spec("Output format.", choices=("table", "json", "csv", "markdown", "latex"), kind=str),
        "table",
    )
}
LOOKS = {
    "columns": (Spec("The table's metrics, with commas. NAME:Heading sets a heading."), None),
    "labels": (Spec("A label for each protocol, with commas, or with semicolons."), None),
    "math": (Spec("In LaTeX, read $…$ in those as mathematics.", kind=bool), False),
}


def columns_in(call: ParsedCall, *, own: Iterable[str]) -> dict[str, str] | None:
    """The chosen columns and their headings, checked before any run. `own` are those that are no metric."""
    if call.own["math"] and call.own["format"] != "latex":
        warn(f"math has no effect on format={call.own['format']}")
    if (text := call.own["columns"]) is None:
        return None
    if call.own["format"] in ("json", "csv"):
        warn(f"columns has no effect on format={call.own['format']}, which holds every metric")
    wanted = dict(item.partition(":")[::2] for item in _items(text))
    return tables.chosen(wanted, [*METRICS, *metrics_of_scores(call.keywords.get("scores", ())), *own])


def labelled(call: ParsedCall) -> dict[str, Protocol]:
    """The protocols by the user's labels, or by labels that tell them apart."""
    text = call.own.get("labels")
    labels = tables.labels_of(call.protocols) if text is None else _items(text)
    if len(labels) != len(call.protocols) or len(set(labels) - {""}) < len(labels):
        raise InputError(
            f"labels must give each of the {len(call.protocols)} protocols its own, got {text!r}"
        )
    return dict(zip(labels, call.protocols, strict=True))


def _items(text: str) -> list[str]:
    return [each.strip() for each in text.split(";" if ";" in text else ",")]


def show(
    call: ParsedCall, *answers: Tabular, labels: Sequence[str] = (), for_people: Sequence[TextTable] = ()
) -> None:
    """Print answers. JSON is one object or a list of them, and CSV is one table with nothing rounded.

    Args:
        labels: of the answers' protocols, if each has one.
        for_people: tables in the place of the answers' own, for the other formats.
    """
    format = call.own["format"]
    named = [{"protocol": label} for label in labels] or [{}] * len(answers)
    if format == "json":
        found = [each for answer in answers for each in answer.to_dicts()]
        for each, label in zip(found, labels, strict=False):
            each |= {} if label == each["protocol"] else {"label": label}
        print(json.dumps(found[0] if len(found) == 1 else found, allow_nan=False))
    elif format == "csv":
        pairs = zip(answers, named, strict=True)
        rows = [name | row | name for answer, name in pairs for row in answer.numbers().records()]
        writing.print_csv(sys.stdout, TextTable.of_records(rows).columns(), line_end="\n")
    else:
        shown = for_people or [answer.table() for answer in answers]
        forms: dict[str, Callable[[TextTable], str]] = {
            "table": str,
            "markdown": TextTable.markdown,
            "latex": functools.partial(TextTable.latex, math=call.own.get("math", False)),
        }
        print(*map(forms[format], shown), sep="\n\n")


def show_runs(
    call: ParsedCall,
    runs: Sequence[Result | Collisions],
    *,
    labels: Sequence[str] = (),
    columns: Columns | None = None,
) -> None:
    """Print results of one kind side by side. A lone result also gets its breakdowns."""
    first = runs[0]
    labels = labels or tables.labels_of(each.protocol for each in runs)
    as_one = call.own["format"] == "latex"
    by_label = dict(zip(labels, cast(Sequence[Result], runs), strict=True))
    if isinstance(first, Collisions):
        rows = [[label, *row] for label, each in by_label.items() for row in each.table().rows]
        title = first.heading([each.protocol for each in runs])
        shown = [TextTable(["Protocol", *first.table().header], rows, title=title)]
    elif len(runs) == 1 and columns is None and labels[0] == first.protocol.name:
        by_cell = first.by_cell if first.scenario.population is not None else None  # hexagons are all alike
        kinds = first.by_side, first.by_origin, first.by_class, first.by_location
        parts = *kinds, by_cell, first.by_distance or first.by_gain
        shown = [each.table() for each in (first, *(() if as_one else parts)) if each]
    elif as_one or columns is not None:
        shown = [tables.tabulate(by_label, columns)]
    else:
        narrow = [tables.tabulate(by_label, group) for group in tables.usual_columns(list(by_label.values()))]
        shown = [
            dataclasses.replace(
                each, title=each.title * (each is narrow[0]), note=each.note * (each is narrow[-1])
            )
            for each in narrow
        ]
    show(call, *runs, labels=labels, for_people=shown)

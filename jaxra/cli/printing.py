"""Results on standard output, in the format that was asked for."""

import dataclasses
import itertools
import json
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, cast

from jaxra.cli.parsing import Options
from jaxra.errors import InputError, warn
from jaxra.io import writing
from jaxra.io.display import Tabular, TextTable
from jaxra.parameters import Spec
from jaxra.results import tables
from jaxra.results.detection import Detection, DetectionCurve
from jaxra.results.result import METRICS, Result
from jaxra.rules.protocol import Protocol
from jaxra.run.collision import Collisions

if TYPE_CHECKING:  # the tuner is slow to import
    from jaxra.studies.tuning.tuned import Tuned

    Shown = Result | Collisions | Detection | DetectionCurve | Tuned

FORMAT = {
    "format": (
        Spec("Output format.", choices=("table", "json", "csv", "markdown", "latex"), kind=str),
        "table",
    )
}


LOOKS = {
    "columns": (Spec("The table's metrics, with commas. NAME:Heading sets a heading."), None),
    "labels": (Spec("A label for each protocol, with commas, or with semicolons."), None),
}


def columns_in(values: Mapping[str, str | None], *, own: Iterable[str]) -> dict[str, str] | None:
    """The chosen columns and their headings, checked before any run. `own` are those that are no metric."""
    if (text := values["columns"]) is None:
        return None
    if values["format"] in ("json", "csv"):
        warn(f"columns has no effect on format={values['format']}, which holds every metric")
    wanted = dict(item.strip().partition(":")[::2] for item in _items(text))
    return tables.chosen(wanted, [*METRICS, *own])


def labelled(options: Options) -> dict[str, Protocol]:
    """The protocols by the user's labels, or by labels that tell them apart."""
    text = options.values["labels"]
    labels = tables.labels_of(options.protocols) if text is None else [each.strip() for each in _items(text)]
    if len(labels) != len(options.protocols) or len(set(labels) - {""}) < len(labels):
        raise InputError(
            f"labels must give each of the {len(options.protocols)} protocols its own, got {text!r}"
        )
    return dict(zip(labels, options.protocols, strict=True))


def _items(text: str) -> list[str]:
    return text.split(";" if ";" in text else ",")


def show(
    results: "Sequence[Shown]",
    format: str,
    *,
    labels: Sequence[str] | None = None,
    columns: tables.Columns | None = None,
) -> None:
    """JSON is one object for one protocol, and a list for several. CSV is one table, with nothing rounded."""
    protocols = [each.protocol for each in results if hasattr(each, "protocol")]  # a detection has none
    labels = labels or tables.labels_of(protocols)
    if format == "json":
        found = [result.to_dict() for result in results if not isinstance(result, DetectionCurve)]
        for each, label, protocol in zip(found, labels, protocols, strict=False):
            each |= {} if label == protocol.name else {"label": label}
        _print_json(found)
    elif format == "csv":
        rows = [
            row for each, label in itertools.zip_longest(results, labels) for row in _records(each, label)
        ]
        header = list(dict.fromkeys(name for row in rows for name in row))
        writing.print_csv(
            sys.stdout, header, ([row.get(name, math.nan) for name in header] for row in rows), "\n"
        )
    else:
        found_tables = _tables(results, labels, columns, as_one=format == "latex")
        _print_tables(found_tables, format)


def show_table(
    found: Tabular, as_json: Sequence[writing.JsonObject], format: str, *, table: TextTable | None = None
) -> None:
    """The same for something that is one table already. `table` takes the place of its usual one."""
    if format == "json":
        _print_json(as_json)
    elif format == "csv":
        columns = found.numbers().columns()
        writing.print_csv(sys.stdout, list(columns), zip(*columns.values(), strict=True), "\n")
    else:
        _print_tables([table or found.table()], format)


def _print_json(values: Sequence[writing.JsonObject]) -> None:
    print(json.dumps(values[0] if len(values) == 1 else values, allow_nan=False))


def _print_tables(found: Sequence[TextTable], format: str) -> None:
    print(*(table if format == "table" else getattr(table, format)() for table in found), sep="\n\n")


def _records(result: "Shown", label: str | None) -> list[dict[str, object]]:
    columns = result.numbers().columns()
    named: dict[str, object] = {} if label is None else {"protocol": label}
    return [
        named | dict(zip(columns, row, strict=True)) | named for row in zip(*columns.values(), strict=True)
    ]


def _tables(
    results: "Sequence[Shown]", labels: Sequence[str], columns: tables.Columns | None, *, as_one: bool
) -> list[TextTable]:
    first = results[0]
    if isinstance(first, Collisions):
        found = cast(Sequence[Collisions], results)
        rows = [[label, *row] for label, each in zip(labels, found, strict=True) for row in each.table().rows]
        title = first.heading([each.protocol for each in found])
        return [TextTable(["Protocol", *first.table().header], rows, title=title)]
    if not isinstance(first, Result):
        return [first.table()]
    if len(results) == 1 and columns is None and labels[0] == first.protocol.name:
        by_cell = first.by_cell if first.scenario.population is not None else None  # hexagons are all alike
        parts = first.by_side, first.by_origin, first.by_class, by_cell, first.by_distance or first.by_gain
        return [each.table() for each in (first, *(() if as_one else parts)) if each]
    by_label = dict(zip(labels, cast(Sequence[Result], results), strict=True))
    if as_one or columns is not None:
        return [tables.tabulate(by_label, columns)]
    parts_of_one = [tables.tabulate(by_label, group) for group in tables.usual_columns(first)]
    return [
        dataclasses.replace(
            each, title=each.title * (at == 0), note=each.note * (at == len(parts_of_one) - 1)
        )
        for at, each in enumerate(parts_of_one)
    ]

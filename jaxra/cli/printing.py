"""Results on standard output, in the format that was asked for."""

import json
import math
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

from jaxra.io import writing
from jaxra.io.display import Tabular, TextTable
from jaxra.parameters import Spec
from jaxra.results import summary
from jaxra.results.comparing import difference
from jaxra.results.detection import Detection, DetectionCurve
from jaxra.results.result import Result, shown_energy
from jaxra.run.collision import Collisions

if TYPE_CHECKING:  # the tuner is slow to import
    from jaxra.tuning.tuned import Tuned

    Shown = Result | Collisions | Detection | DetectionCurve | Tuned

FORMAT = {
    "format": (
        Spec("Output format.", choices=("table", "json", "csv", "markdown", "latex"), kind=str),
        "table",
    )
}


def show(results: "Sequence[Shown]", format: str) -> None:
    """JSON is one object for one protocol, and a list for several. CSV is one table, with nothing rounded."""
    if format == "json":
        _print_json([result.to_dict() for result in results if not isinstance(result, DetectionCurve)])
    elif format == "csv":
        rows = [row for result in results for row in _records(result)]
        header = list(dict.fromkeys(name for row in rows for name in row))
        writing.print_csv(
            sys.stdout, header, ([row.get(name, math.nan) for name in header] for row in rows), "\n"
        )
    else:
        _print_tables(_tables(results), format)


def show_table(found: Tabular, as_json: Sequence[writing.JsonObject], format: str) -> None:
    """The same for something that is one table already."""
    if format == "json":
        _print_json(as_json)
    elif format == "csv":
        columns = found.numbers().columns()
        writing.print_csv(sys.stdout, list(columns), zip(*columns.values(), strict=True), "\n")
    else:
        _print_tables([found.table()], format)


def _print_json(values: Sequence[writing.JsonObject]) -> None:
    print(json.dumps(values[0] if len(values) == 1 else values, allow_nan=False))


def _print_tables(tables: Sequence[TextTable], format: str) -> None:
    print(*(table if format == "table" else getattr(table, format)() for table in tables), sep="\n\n")


def _records(result: "Shown") -> list[dict[str, object]]:
    columns = result.numbers().columns()
    protocol = getattr(result, "protocol", None)  # a detection has none
    label = {} if protocol is None else {"protocol": protocol.name}
    return [label | dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _tables(results: "Sequence[Shown]") -> list[TextTable]:
    first = results[0]
    if isinstance(first, Collisions):
        found = cast(Sequence[Collisions], results)
        rows = [[result.protocol.name, *row] for result in found for row in result.table().rows]
        return [
            TextTable(
                ["Protocol", *first.table().header],
                rows,
                title=first.heading([each.protocol for each in found]),
            )
        ]
    if not isinstance(first, Result):
        return [first.table()]
    if len(results) == 1:
        return [
            each.table()
            for each in (first, first.by_origin, first.by_class, first.by_distance or first.by_gain)
            if each
        ]
    return _side_by_side(cast(Sequence[Result], results))


def _side_by_side(results: Sequence[Result]) -> list[TextTable]:
    """Two tables, since one would be wider than a terminal's 80 columns."""
    first = results[0]
    has_rings = first.by_distance is not None
    failures = TextTable(
        header=[
            "Protocol",
            "Failure",
            "Worst ring" if has_rings else "Worst decile",
            f"Failure − {first.protocol.name}'s",
        ],
        rows=[
            [
                each.protocol.name,
                each.failure_probability,
                each.worst_ring_failure if has_rings else each.worst_decile_failure,
                "" if each is first else difference(each, first),
            ]
            for each in results
        ],
        title=summary.heading_of_runs(results),
    )
    energy, energy_heading = shown_energy(first)
    symbols = "pilot symbols" if energy == "energy" else "symbols"
    costs = TextTable(
        header=["Protocol", "Mean attempts", energy_heading],
        rows=[[each.protocol.name, each.mean_attempts, getattr(each, energy)] for each in results],
        note=f"± is one standard error. Energy is per UE, in {symbols} at full power.",
    )
    if not first.scenario.persistent:
        return [failures, costs]
    ages = TextTable(
        header=["Protocol", "Mean age (blocks)", "Too old", "Starved"],
        rows=[
            [each.protocol.name, each.mean_age_blocks, each.too_old_probability, each.starved_share]
            for each in results
        ],
    )
    return [failures, ages, costs]

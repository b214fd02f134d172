"""A comparison's folder: its table, picture and tuned protocols, and the entries from which it resumes."""

import itertools
import re
from collections.abc import Collection, Sequence
from pathlib import Path

from jaxra.errors import InputError, warn
from jaxra.io import writing
from jaxra.io.text import encodable
from jaxra.io.writing import FilePath, JsonObject
from jaxra.results import migrations, scores, storing
from jaxra.results.provenance import VERSION
from jaxra.results.result import METRICS
from jaxra.studies.comparison.answer import Comparison, comparison_chart
from jaxra.studies.tuning.folder import SUMMARY

TABLE = "comparison.json"
_ANSWER = (TABLE, "comparison.tex", "comparison.csv", "leads.png", "leads.pdf", "leads.csv")
_OF_EVERY_ROW = {"protocol", "tuned", "params", "bound", "objective", "model", "num_ues"}
_LONGEST_PART = 40
"""The most characters for a label or an objective in a file's name, so that a path fits Windows' 260."""


def at(path: FilePath) -> Path | None:
    """The folder of the comparison that a path names, if it names one: that folder, or its table."""
    place = Path(path).expanduser()
    folder = place.parent if place.name == TABLE else place
    if (folder / "entries").is_dir() and not (folder / TABLE).exists():
        raise InputError(f"the comparison in {folder} is not finished; the same call of compare resumes it")
    return folder if (folder / TABLE).is_file() else None


def read_table(folder: Path) -> list[JsonObject]:
    rows = storing.read_json(folder / TABLE)
    if not all(row.keys() >= _OF_EVERY_ROW for row in rows):
        raise InputError(f"{folder / TABLE} is not a comparison's table")
    return rows


def rows_with_runs(folder: Path) -> list[tuple[JsonObject, JsonObject]]:
    """Each row of the stored table, with the JSON of the run that has its numbers.

    The entries serve every comparison in a folder, so an `earlier-N` finds its own in the folder above.
    """
    paths = [*folder.glob("entries/*.json"), *folder.resolve().parent.glob("entries/*.json")]
    entries = (storing.read_json(path)[0] for path in paths)
    runs = [run for entry in entries for pair in entry.get("runs", {}).values() for run in pair]
    found = []
    for row in (row for row in read_table(folder) if not row["bound"]):
        if (run := next((each for each in runs if _has_numbers_of(each, row)), None)) is None:
            raise InputError(f"{folder} lacks the runs of {row['protocol']}; copy its folder `entries` too")
        found.append((row, run))
    return found


def _has_numbers_of(run: JsonObject, row: JsonObject) -> bool:
    values = run["parameters"]["scenario"] | run["parameters"]["protocol"]
    has_params = all(values.get(name) == value for name, value in row["params"].items())
    of_scores = {
        name: x for name, x in storing.estimates_in(row).items() if name not in (*METRICS, "difference")
    }
    has_scores = of_scores == scores.estimates_in(run)
    return (
        has_params and has_scores and all(run.get(name) == row[name] for name in row.keys() & METRICS.keys())
    )


def tuning_of(folder: Path, key: str) -> Path:
    return folder / "tunings" / key


def write_entry(folder: Path, key: str, record: JsonObject) -> None:
    writing.write_json(_entry_of(folder, key), record)


def read_entries(folder: Path, keys: Collection[str]) -> dict[str, JsonObject]:
    """The records of the finished entries. Rivals are tuned alike, so those of two releases never meet."""
    paths = {key: _entry_of(folder, key) for key in keys}
    records = {key: storing.read_json(path)[0] for key, path in paths.items() if path.exists()}
    made_by = {key: _release_of(folder, key, records.get(key)) for key in keys}
    if not (older := [key for key, release in made_by.items() if release not in (None, VERSION)]):
        return records
    release = made_by[older[0]]
    if len(records) == len(keys) and set(made_by.values()) == {release}:
        warn(f"{folder} was tuned by jaxra {release}, and is only loaded; to tune anew choose another folder")
        return records
    stale = [path for key in older for path in (paths[key], tuning_of(folder, key))]
    earlier = writing.set_aside(folder, [*_answer_in(folder), *stale])
    warn(f"{folder} held tunings by jaxra {release}, which are now in {earlier}; all are tuned alike anew")
    return {key: record for key, record in records.items() if key not in older}


def store(folder: Path, comparison: Comparison) -> None:
    """Write the table in three forms, its picture, and a protocol file for each tuned row.

    The files of another comparison move to a folder within this one.
    """
    rows = comparison.to_dicts()
    in_the_way = dict.fromkeys([*_protocol_files(folder, rows), *_answer_in(folder)])
    if not _holds(folder, rows) and (earlier := writing.set_aside(folder, in_the_way)):
        warn(f"{folder} held another comparison, which is now in {earlier}")
    writing.write_json(folder / TABLE, rows)
    writing.write_text(folder / "comparison.tex", comparison.table().latex() + "\n")
    writing.write_csv(folder / "comparison.csv", comparison.numbers().columns())
    comparison_chart(comparison).save(folder / "leads")
    tuned = (protocol for ranking in comparison.rankings for protocol in ranking.protocols.values())
    for path, protocol in zip(_protocol_files(folder, rows), tuned, strict=True):
        storing.save_protocol(protocol, path)


def _protocol_files(folder: Path, rows: Sequence[JsonObject]) -> list[Path]:
    """A path for each tuned row, such as `sucre_failure_shared_15000.json`. Any file system takes it."""
    stems: dict[str, str] = {}
    for row in (row for row in rows if row["tuned"]):
        model = "" if row["model"] == "given" else row["model"]
        parts = row["protocol"], row["objective"], model, str(row["num_ues"])
        plain = (re.sub(r"[^\w.]+", "-", encodable(part, "ascii")).strip("-.") for part in parts)
        stem = "_".join(part[:_LONGEST_PART] for part in plain if part)
        numbered = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
        stem = next(each for each in numbered if each.lower() not in stems)
        stems[stem.lower()] = stem
    return [folder / "protocols" / f"{stem}.json" for stem in stems.values()]


def _entry_of(folder: Path, key: str) -> Path:
    return folder / "entries" / f"{key}.json"


def _answer_in(folder: Path) -> list[Path]:
    """The files of the stored comparison."""
    protocols = [*migrations.numbered_protocols(folder), *_protocol_files(folder, _stored_rows(folder))]
    return [*protocols, *(folder / name for name in reversed(_ANSWER))]


def _stored_rows(folder: Path) -> list[JsonObject]:
    """The rows of the stored table; none if it is missing or is no comparison's."""
    try:
        return read_table(folder)
    except InputError:
        return []


def _holds(folder: Path, rows: list[JsonObject]) -> bool:
    """Whether the stored table is this one. An earlier release may have stored fewer columns."""
    stored = _stored_rows(folder)
    pairs = zip(stored, rows, strict=False)
    return len(stored) == len(rows) and all(old.items() <= new.items() for old, new in pairs)


def _release_of(folder: Path, key: str, record: JsonObject | None) -> str | None:
    """The release that finished an entry, or at least its tuning; None if neither is finished."""
    if record is not None:
        given, _ = next(iter(record["runs"].values()))
        return migrations.release_of(given)
    summary = tuning_of(folder, key) / SUMMARY
    return migrations.release_of(storing.read_json(summary)[0]) if summary.exists() else None

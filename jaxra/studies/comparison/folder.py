"""A comparison's folder: its table, picture and tuned protocols, and the entries from which it resumes."""

from collections.abc import Collection
from pathlib import Path

from jaxra.errors import InputError, warn
from jaxra.io import writing
from jaxra.io.writing import JsonObject
from jaxra.model.scenario import Setting
from jaxra.results import migrations, storing
from jaxra.results.provenance import VERSION
from jaxra.studies.comparison.answer import Comparison, comparison_chart
from jaxra.studies.tuning.folder import SUMMARY

_TABLE = "comparison.json"
_ANSWER = (_TABLE, "comparison.tex", "comparison.csv", "leads.png", "leads.pdf", "leads.csv")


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
    """Write the table in three forms, its picture, and a protocol file for each tuned row, by its number.

    The files of another comparison move to a folder within this one.
    """
    rows = comparison.to_dicts()
    if not _holds(folder, rows) and (earlier := writing.set_aside(folder, _answer_in(folder))):
        warn(f"{folder} held another comparison, which is now in {earlier}")
    writing.write_json(folder / _TABLE, rows)
    writing.write_text(folder / "comparison.tex", comparison.table().latex() + "\n")
    writing.write_csv(folder / "comparison.csv", comparison.numbers().columns())
    comparison_chart(comparison).save(folder / "leads")
    tuned = (row for ranking in comparison.rankings for row in ranking.rows if row.tuned)
    for number, row in enumerate(tuned, start=1):
        setting = Setting(row.result.protocol, row.result.scenario)
        path = folder / "protocols" / f"{number}.json"
        storing.write(setting.protocol, path, setting.of_scenario(row.params))


def _entry_of(folder: Path, key: str) -> Path:
    return folder / "entries" / f"{key}.json"


def _answer_in(folder: Path) -> list[Path]:
    numbered = (path for path in folder.glob("protocols/*.json") if path.stem.isdigit())
    return [*numbered, *(folder / name for name in reversed(_ANSWER))]


def _holds(folder: Path, rows: list[JsonObject]) -> bool:
    """Whether the stored table is this one. An earlier release may have stored fewer columns."""
    try:
        stored = storing.read_json(folder / _TABLE)
    except InputError:
        return False
    pairs = zip(stored, rows, strict=False)
    return len(stored) == len(rows) and all(old.items() <= new.items() for old, new in pairs)


def _release_of(folder: Path, key: str, record: JsonObject | None) -> str | None:
    """The release that finished an entry, or at least its tuning; None if neither is finished."""
    if record is not None:
        given, _ = next(iter(record["runs"].values()))
        return migrations.release_of(given)
    summary = tuning_of(folder, key) / SUMMARY
    return migrations.release_of(storing.read_json(summary)[0]) if summary.exists() else None

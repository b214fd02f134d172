"""A study's folder: its manifest, and one file for each finished point."""

import json
from pathlib import Path
from typing import Any

from jaxra.errors import InputError, warn
from jaxra.io import writing
from jaxra.io.writing import JsonObject
from jaxra.model.network.base import DECIDING_PATH_GAIN
from jaxra.model.scenario import Scenario
from jaxra.parameters import specs
from jaxra.results import migrations, storing
from jaxra.results.provenance import VERSION, to_json
from jaxra.run.job import RunOptions

FORMAT_VERSION = 1
MANIFEST = "study.json"
_OF_EVERY_MANIFEST = {"protocols", "all_protocols", "scenario", "settings", "axes", "points"}


def stored_manifest(folder: Path) -> JsonObject:
    """The manifest of the study in the folder; empty if the folder is free for a new one."""
    if (folder / MANIFEST).exists():
        return read_manifest(folder)
    if others := sorted(folder.glob("results.*")):
        raise InputError(f"out: {others[0]} is not part of a jaxra study and would be overwritten")
    return {}


def store_manifest(folder: Path, stored: JsonObject, manifest: JsonObject) -> None:
    """Replace the stored manifest, if the new one continues the same study."""
    if stored and (difference := _difference(stored, manifest)):
        raise InputError(f"out: {folder} holds a study with {difference}; choose another folder")
    unchecked = manifest["rules"].keys() - stored.get("rules", {}).keys()
    if count := sum((folder / "points" / f"{key}.json").exists() for key in unchecked):
        warn(
            f"{count} stored points identify their protocol by its source text alone; if a constant or a "
            "helper that it reads has changed since, they are stale, and you need another folder"
        )
    kept = {
        "format_version": FORMAT_VERSION,
        "release": VERSION,
        "all_protocols": stored.get("all_protocols", {}) | manifest["protocols"],
        "rules": stored.get("rules", {}) | manifest["rules"],
        "unverified": stored.get("unverified", []),
    }
    writing.write_json(folder / MANIFEST, manifest | kept)
    (folder / "points").mkdir(exist_ok=True)


def _difference(old: JsonObject, new: JsonObject) -> str | None:
    """What makes `new` another study. More values, protocols, or axes through the old values do not."""
    if dropped := [name for name in old["axes"] if name not in new["axes"]]:
        return f"an axis {dropped[0]}, which this sweep lacks"
    if dropped := [name for name in old.get("scores", ()) if name not in new["scores"]]:
        return f"a score {dropped[0]}, which this sweep lacks"
    # A parameter that is newer than the study stood at its former value.
    pairs = [
        (_newer_defaults(owner, new[part], old["axes"]) | old[part], new[part])
        for part, owner in (("scenario", Scenario), ("settings", RunOptions))
    ]
    for label, protocol in new["protocols"].items():
        if (before := old["all_protocols"].get(label)) is not None:
            if before["code"] != protocol["code"]:
                return f"other code for the protocol {label}"
            pairs.append((before["parameters"], protocol["parameters"]))
    for before, after in pairs:
        for name, value in before.items():
            allowed = [after[name]] if name in after else new["axes"].get(name, [None])
            if isinstance(value, list | dict) and name in new["axes"]:
                continue  # an array's axis holds labels, and the points' own keys tell the arrays apart
            follows_an_axis = allowed == [None] and not DECIDING_PATH_GAIN.isdisjoint(new["axes"])
            if value not in allowed and not follows_an_axis:
                return f"{name}={str(value)[:60]}, not {', '.join(map(str, allowed))[:60]}"
    return None


def _newer_defaults(owner: Any, now: JsonObject, axes: JsonObject) -> JsonObject:
    names = [name for name in specs(owner) if name in now and name not in axes]
    return {name: migrations.former_value(owner, name) for name in names}


def read_manifest(folder: Path) -> JsonObject:
    path = folder / MANIFEST
    manifest = storing.read_json(path)[0]
    storing.check_version(manifest["format_version"], path, newest=FORMAT_VERSION)
    if missing := _OF_EVERY_MANIFEST - manifest.keys():
        raise InputError(f"{path} is not a jaxra study's manifest: it lacks {min(missing)}")
    return migrations.manifest_of_today(manifest)


def write_point(folder: Path, key: str, record: JsonObject) -> None:
    writing.write_text(folder / "points" / f"{key}.json", json.dumps(to_json(record), allow_nan=False))


def read_points(folder: Path, keys: list[str]) -> dict[str, JsonObject]:
    """The records of those points that are finished."""
    records = {}
    for key in dict.fromkeys(keys):
        path = folder / "points" / f"{key}.json"
        if path.exists():
            try:
                record = json.loads(path.read_text(encoding="utf-8"))
                version = int(record["format_version"])
            except (ValueError, KeyError, TypeError):
                warn(f"{path} is damaged, and counts as not finished")
                continue
            storing.check_version(version, path, newest=FORMAT_VERSION)
            records[key] = record
    return records

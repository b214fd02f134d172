"""A study's folder: its manifest, its lock, and one file for each finished point."""

import contextlib
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock

from jaxra.errors import InputError, warn
from jaxra.io import writing

FORMAT_VERSION = 1
MANIFEST = "study.json"


@contextlib.contextmanager
def claim(folder: Path, manifest: dict[str, Any]) -> Iterator[None]:
    """Hold the folder for one writer, if it is new or holds the same study. A dead writer's lock lapses."""
    try:
        lock = filelock.FileLock(folder / ".lock").acquire(timeout=0)
    except filelock.Timeout:
        raise InputError(f"out: another sweep is writing to {folder}") from None
    with lock:
        known = {}
        if (folder / MANIFEST).exists():
            stored = read_manifest(folder)
            known = stored["all_protocols"]
            if difference := _difference(stored, manifest):
                raise InputError(f"out: {folder} holds a study with {difference}; choose another folder")
        elif others := sorted(folder.glob("results.*")):
            raise InputError(f"out: {others[0]} is not part of a jaxra study and would be overwritten")
        extras = {"format_version": FORMAT_VERSION, "all_protocols": known | manifest["protocols"]}
        writing.write_json(folder / MANIFEST, extras | manifest)
        (folder / "points").mkdir(exist_ok=True)
        yield


def _difference(old: dict[str, Any], new: dict[str, Any]) -> str | None:
    """What makes `new` another study. More values, protocols, or axes through the old values do not."""
    if dropped := [name for name in old["axes"] if name not in new["axes"]]:
        return f"an axis {dropped[0]}, which this sweep lacks"
    pairs = [(old["scenario"], new["scenario"]), (old["settings"], new["settings"])]
    for label, protocol in new["protocols"].items():
        if (before := old["all_protocols"].get(label)) is not None:
            if before["code"] != protocol["code"]:
                return f"other code for the protocol {label}"
            pairs.append((before["parameters"], protocol["parameters"]))
    for before, after in pairs:
        for name, value in before.items():
            allowed = new["axes"].get(name, [after.get(name)])
            if value not in allowed and not (allowed == [None] and "channel" in new["axes"]):
                return f"{name}={str(value)[:60]}, not {', '.join(map(str, allowed))[:60]}"
    return None


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    try:
        manifest = json.loads(path.read_text(encoding="utf-8"))
        check_version(manifest["format_version"], path)
        if missing := {"protocols", "all_protocols", "scenario", "settings", "axes", "points"} - set(
            manifest
        ):
            raise KeyError(missing.pop())
    except InputError:
        raise
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a jaxra study's manifest ({error!r})") from None
    return manifest


def check_version(version: int, path: Path) -> None:
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format version {version}, and needs a newer jaxra")


def write_point(folder: Path, key: str, record: dict[str, Any]) -> None:
    writing.write_text(folder / "points" / f"{key}.json", json.dumps(record, allow_nan=False))


def read_points(folder: Path, keys: list[str]) -> dict[str, dict[str, Any]]:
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
            check_version(version, path)
            records[key] = record
    return records

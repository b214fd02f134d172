"""A protocol as a small JSON file: the name of its class, and its parameters. It holds no code."""

import json
import os
from collections.abc import Mapping
from pathlib import Path

from jaxra.engine.checks import check_arguments
from jaxra.errors import InputError, warn
from jaxra.io import writing
from jaxra.io.delimited import open_text
from jaxra.io.writing import JsonObject
from jaxra.model.scenario import Scenario
from jaxra.parameters import check_names, specs
from jaxra.protocols import naming
from jaxra.results import migrations, provenance
from jaxra.rules import fields
from jaxra.rules.protocol import Protocol

FORMAT_VERSION = 1
FilePath = str | os.PathLike[str]


def save_protocol(protocol: Protocol, path: FilePath) -> None:
    """Write a protocol's parameters, arrays included, for `load_protocol` and `--protocol=FILE.json`."""
    check_arguments(protocol, None)
    write(protocol, path, {})


def load_protocol(path: FilePath, cls: type[Protocol] | None = None) -> Protocol:
    """Read a saved protocol, or the one in a tuning's or a result's JSON.

    Args:
        cls: its class. By default that is built in, already defined, or imported from the module it was in.

    Warns:
        JaxraWarning: if parameters of the scenario were tuned with it, which a protocol cannot carry.
    """
    protocol, changes = read(path, cls)
    if changes:
        listed = ", ".join(f"{name}={value:.4g}" for name, value in changes.items())
        warn(f"{os.fspath(path)} was tuned together with {listed}; set that in the scenario")
    return protocol


def write(protocol: Protocol, path: FilePath, scenario_changes: Mapping[str, float]) -> None:
    parameters = {"protocol": protocol.to_dict(), "scenario": dict(scenario_changes)}
    stored = {"format_version": FORMAT_VERSION, "protocol_class": naming.full_name(protocol)}
    stored |= provenance.to_json({"parameters": parameters})
    try:
        again = protocol_in(json.loads(json.dumps(stored)), type(protocol))
        lost = [n for n in specs(protocol) if not _same(getattr(again, n), getattr(protocol, n))]
    except (TypeError, InputError) as error:
        lost = [str(error)]
    if lost:
        raise InputError(f"protocol {protocol.name} has a parameter that JSON cannot hold: {lost[0]}")
    path = Path(path).expanduser()
    writing.write_json(writing.make_folder(path.parent) / path.name, stored)


def _same(first: object, second: object) -> bool:
    return fields.content(provenance.to_json(first)) == fields.content(provenance.to_json(second))


def read(path: FilePath, cls: type[Protocol] | None = None) -> tuple[Protocol, dict[str, float]]:
    """The protocol, and the scenario's parameters that were tuned with it."""
    stored, *others = read_json(path)
    if others:
        raise InputError(f"{os.fspath(path)} holds {1 + len(others)} protocols; give each a file of its own")
    try:
        protocol = protocol_in(stored, cls)
        tuned = stored.get("params", {} if "versions" in stored else stored["parameters"].get("scenario", {}))
        changes = {name: value for name, value in tuned.items() if name not in specs(protocol)}
        check_names(changes, specs(Scenario), "Scenario")
        return protocol, {name: specs(Scenario)[name].check(name, value) for name, value in changes.items()}
    except (InputError, AttributeError) as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def read_json(path: FilePath) -> list[JsonObject]:
    """The objects in one of jaxra's JSON files. That of a run of several protocols has one for each."""
    name = os.fspath(path)
    with open_text(Path(path).expanduser()) as file:
        try:
            stored = json.load(file)
        except (ValueError, RecursionError) as error:
            raise InputError(f"{name} is not valid JSON: {error}") from None
    objects = stored if isinstance(stored, list) and stored else [stored]
    for each in objects:
        if not isinstance(each, dict) or not isinstance(version := each.get("format_version"), int):
            raise InputError(f"{name} is not one of jaxra's files: it needs a whole number as format_version")
        if version > max(FORMAT_VERSION, provenance.JSON_FORMAT_VERSION):
            raise InputError(f"{name} has format version {version}, and needs a newer jaxra")
    return objects


def protocol_in(stored: JsonObject, cls: type[Protocol] | None = None) -> Protocol:
    """The protocol that a file's content describes; the tuned one, if it is a tuning's."""
    try:
        cls = cls or naming.stored_class(str(stored.get("protocol_class") or stored["protocol"]))
        values = dict(stored["parameters"]["protocol"])
        values |= {name: value for name, value in stored.get("params", {}).items() if name in values}
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"it describes no protocol ({type(error).__name__}: {error})") from None
    values = migrations.with_split_mix_names(cls, values)
    check_names(values, specs(cls), f"protocol {cls.name}")
    defaults = fields.defaults(cls)
    if missing := specs(cls).keys() - values.keys() - defaults.keys():
        raise InputError(f"protocol {cls.name} needs a value for {min(missing)}")
    return cls(**{name: fields.restored(name, value, defaults.get(name)) for name, value in values.items()})

"""Protocols and results as JSON files, and back. A protocol's file holds its class's name, and no code."""

import dataclasses
import json
import os
import typing
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from jaxra.engine.checks import check_arguments
from jaxra.errors import InputError
from jaxra.io import writing
from jaxra.io.text import open_text
from jaxra.io.writing import FilePath, JsonObject
from jaxra.model.scenario import Scenario
from jaxra.parameters import check_names, specs
from jaxra.protocols import naming
from jaxra.results import migrations, provenance
from jaxra.results.estimates import Estimate
from jaxra.results.result import Result
from jaxra.rules import fields
from jaxra.rules.protocol import Protocol, carrying

FORMAT_VERSION = 1


def save_protocol(protocol: Protocol, path: FilePath) -> None:
    """Write a protocol's parameters, arrays included, for `load_protocol` and `--protocol=FILE.json`."""
    check_arguments(protocol, None)
    parameters = {"protocol": protocol.to_dict(), "scenario": dict(protocol._tuned_with)}
    stored = {"format_version": FORMAT_VERSION, "protocol_class": naming.full_name(protocol)}
    stored |= provenance.to_json({"parameters": parameters})
    try:
        again = protocol_in(json.loads(json.dumps(stored)), type(protocol))
        lost = [n for n in specs(protocol) if not _same(getattr(again, n), getattr(protocol, n))]
    except (TypeError, InputError) as error:
        lost = [str(error)]
    if lost:
        raise InputError(f"protocol {protocol.name} has a parameter that JSON cannot hold: {lost[0]}")
    writing.write_json(Path(path).expanduser(), stored)


def _same(first: object, second: object) -> bool:
    return fields.content(provenance.to_json(first)) == fields.content(provenance.to_json(second))


def load_protocol(path: FilePath, cls: type[Protocol] | None = None) -> Protocol:
    """Read a saved protocol, or the one in a tuning's or a result's JSON.

    It brings along the scenario's parameters that were tuned with it, such as `max_attempts`. They act in any
    scenario in which you have not set them yourself.

    Args:
        cls: its class. By default that is built in, already defined, or imported from the module it was in.
    """
    stored, *others = read_json(path)
    if others:
        raise InputError(f"{os.fspath(path)} holds {1 + len(others)} protocols; give each a file of its own")
    try:
        protocol = protocol_in(stored, cls)
        changes = {name: value for name, value in _tuned_in(stored).items() if name not in specs(protocol)}
        check_names(changes, specs(Scenario), "Scenario")
        return carrying(protocol, {name: specs(Scenario)[name].check(name, x) for name, x in changes.items()})
    except (InputError, AttributeError) as error:
        raise InputError(f"{os.fspath(path)}: {error}") from None


def _tuned_in(stored: JsonObject) -> JsonObject:
    """The tuned values in a protocol's or a tuning's file. A result's holds its whole scenario, and none."""
    scenario = stored["parameters"].get("scenario", {})
    brought = {name: scenario[name] for name in stored.get("brought", ())}
    return brought | stored.get("params", {} if "versions" in stored else scenario)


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
        check_version(version, path, newest=max(FORMAT_VERSION, provenance.JSON_FORMAT_VERSION))
    return objects


def check_version(version: int, path: FilePath, *, newest: int) -> None:
    """Refuse a file whose format is later than the `newest` that this release writes."""
    if version > newest:
        raise InputError(f"{os.fspath(path)} has format version {version}, and needs a newer jaxra")


def protocol_in(stored: JsonObject, cls: type[Protocol] | None = None) -> Protocol:
    """The protocol that a file's content describes; the tuned one, if it is a tuning's."""
    try:
        cls = cls or naming.stored_class(str(stored.get("protocol_class") or stored["protocol"]))
        values = dict(stored["parameters"]["protocol"])
        values |= {name: value for name, value in stored.get("params", {}).items() if name in values}
        values = migrations.mix_of_today(cls, values, tuned=_tuned_in(stored))
    except (KeyError, TypeError, AttributeError) as error:
        raise InputError(f"it describes no protocol ({type(error).__name__}: {error})") from None
    check_names(values, specs(cls), f"protocol {cls.name}")
    defaults = fields.defaults(cls)
    if missing := specs(cls).keys() - values.keys() - defaults.keys():
        raise InputError(f"protocol {cls.name} needs a value for {min(missing)}")
    return cls(**{name: fields.restored(name, value, defaults.get(name)) for name, value in values.items()})


def scenario_in(stored: JsonObject, given: Mapping[str, object]) -> Scenario:
    """A stored scenario. `given` has its population and arrivals, or None for those that have not moved."""
    values = migrations.scenario_values(stored["parameters"]["scenario"], migrations.release_of(stored))
    digests = {name: values.pop(name, None) for name in provenance.FILES}
    for name in (name for name, digest in digests.items() if digest is not None):
        argument = name if name == "population" else "arrivals_per_block"
        values[name] = stored.get("files", {}).get(name) if given.get(argument) is None else given[argument]
        if values[name] is None:
            raise InputError(f"it holds only the digest of its {name}; give that again, as --{argument}=FILE")
    values["neighbour_power"] = migrations.neighbour_power_of(stored)
    scenario = Scenario(**values)
    if given.get("population") is not None and digests["population"] is None:
        raise InputError("its population was None, so it takes none")
    if given.get("arrivals_per_block") is not None and not any(
        digests[name] for name in provenance.FILES[1:]
    ):
        raise InputError("its arrivals_per_block was None, so it takes none")
    for name, digest in digests.items():
        if (found := scenario.to_dict()[name]) != digest:
            raise InputError(f"its {name} was {digest}, and this one is {found}")
    return scenario


def result_in(stored: JsonObject, protocol: Protocol, scenario: Scenario) -> Result:
    return Result(**_fields_in(stored, Result), protocol=protocol, scenario=scenario)


def estimate_in(stored: JsonObject, name: str) -> Estimate:
    value, stderr, interval = (np.array(stored[name + end], float) for end in ("", "_stderr", "_interval"))
    return Estimate(value, stderr, *np.moveaxis(interval.reshape(*value.shape, 2), -1, 0))


def estimates_in(stored: JsonObject) -> dict[str, Estimate]:
    return {name: estimate_in(stored, name) for name in stored if f"{name}_interval" in stored}


def _fields_in(stored: JsonObject, cls: type) -> JsonObject:
    found: JsonObject = {}
    for name, hint in typing.get_type_hints(cls).items():
        if name in ("protocol", "scenario") or name not in stored:
            continue
        value = stored[name]
        parts = [kind for kind in (hint, *typing.get_args(hint)) if dataclasses.is_dataclass(kind)]
        if f"{name}_interval" in stored:
            value = estimate_in(stored, name)
        elif hint == dict[str, Estimate]:
            value = estimates_in(value)
        elif hint is np.ndarray:
            value = np.array([-np.inf if each is None else each for each in value])  # the gain of an outage
        elif parts and value is not None:
            value = parts[0](**_fields_in(value, parts[0]))  # type: ignore[operator, arg-type]
        found[name] = value
    return found

"""From a result's JSON back to its scenario, and to the Result itself."""

import dataclasses
import typing
from collections.abc import Mapping

import numpy as np

from jaxra.errors import InputError
from jaxra.io.writing import JsonObject
from jaxra.model.scenario import Scenario
from jaxra.results import migrations, provenance
from jaxra.results.estimates import Estimate
from jaxra.results.result import Result
from jaxra.rules.protocol import Protocol


def scenario_in(stored: JsonObject, given: Mapping[str, object]) -> Scenario:
    """Args: given: the population and the arrivals, or None for those that are where the JSON says."""
    values = migrations.scenario_values(stored["parameters"]["scenario"], migrations.release_of(stored))
    digests = {name: values.pop(name, None) for name in provenance.FILES}
    for name in (name for name, digest in digests.items() if digest is not None):
        argument = name if name == "population" else "arrivals_per_block"
        values[name] = stored.get("files", {}).get(name) if given.get(argument) is None else given[argument]
        if values[name] is None:
            raise InputError(f"it holds only the digest of its {name}; give that again, as --{argument}=FILE")
    values.setdefault("neighbour_power", migrations.FORMER_NEIGHBOUR_POWER)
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

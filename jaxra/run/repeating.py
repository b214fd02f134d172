"""`repeat`: run again what a result's JSON describes."""

import os
from collections.abc import Mapping

from jaxra.errors import InputError, warn
from jaxra.io.writing import JsonObject
from jaxra.results import migrations, protocol_files, provenance, restoring
from jaxra.results.result import Result
from jaxra.rules.protocol import Protocol
from jaxra.run.collision import Collisions, collisions
from jaxra.run.simulation import simulate


def repeat(
    source: str | os.PathLike[str] | JsonObject,
    *,
    cls: type[Protocol] | None = None,
    population: object = None,
    arrivals_per_block: object = None,
) -> Result | Collisions | list[Result | Collisions]:
    """Repeat a `simulate` or a `collisions`. With the same versions on a CPU, it gives the same numbers.

    Args:
        source: a result's JSON file, or its `to_dict()`. A point of a study is such a file too.
        cls: the protocol's class, if that can no longer be found by its name.
        population: the one that the run used, if it is no longer at the path that the JSON names.
        arrivals_per_block: the same for its arrivals, whether they were counts, means or times.

    Returns:
        The result, or a list of them if the file holds several.
    """
    name = "the result" if isinstance(source, Mapping) else os.fspath(source)
    stored = [source] if isinstance(source, Mapping) else protocol_files.read_json(source)
    given = {"population": population, "arrivals_per_block": arrivals_per_block}
    try:
        calls = [_call_of(each, cls, given) for each in stored]
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except (KeyError, TypeError, AttributeError, IndexError) as error:
        raise InputError(f"{name} is not a result of simulate or collisions ({error!r})") from None
    if any(each.get("versions") != provenance.versions() for each in stored):
        warn(f"{name} was made with other versions, so its numbers repeat only within their errors")
    for each, (function, protocol, scenario, _) in zip(stored, calls, strict=True):
        if function is simulate and "neighbour_power" not in each["parameters"]["scenario"]:
            warn(f"{name} is from an earlier release, and is repeated with its neighbour_power=first_attempt")
        for correction in migrations.corrections(protocol, scenario, each) if function is simulate else ():
            warn(f"{name} is from before a correction: {correction}")
    results = [function(protocol, scenario, **settings) for function, protocol, scenario, settings in calls]
    return results[0] if len(results) == 1 else results


def _call_of(stored: JsonObject, cls: type[Protocol] | None, given: Mapping[str, object]) -> tuple:
    scenario = restoring.scenario_in(stored, given)
    protocol = protocol_files.protocol_in(stored, cls)
    settings = {n: stored[n] for n in ("seed", "engine")}
    if "contenders" in stored:
        settings |= {"contenders": stored["contenders"], "num_trials": stored["num_samples"][0]}
        return collisions, protocol, scenario, settings
    settings = stored.get("run_settings") or settings | migrations.sizes_of_first_release(stored, scenario)
    return simulate, protocol, scenario, settings

"""A finished tuning in its folder: `protocol.json`, `tuned.json`, and `runs.json` with all the rest."""

import os
from pathlib import Path

import numpy as np

from jaxra.errors import InputError
from jaxra.io import writing
from jaxra.io.writing import JsonObject
from jaxra.model.scenario import Scenario
from jaxra.parameters import specs
from jaxra.results import migrations, protocol_files, provenance, restoring
from jaxra.rules.protocol import Protocol
from jaxra.studies.tuning.model_gaps import gaps_in
from jaxra.studies.tuning.objectives import USUAL_METRICS, Score
from jaxra.studies.tuning.search.path import SearchPath
from jaxra.studies.tuning.tuned import Tuned

FORMAT_VERSION = 1
SUMMARY = "tuned.json"
_RUNS = "runs.json"
_PROTOCOL = "protocol.json"
_PLOTS = tuple(f"{stem}.{kind}" for stem in ("path", "surrogate") for kind in ("png", "pdf", "csv"))


def load_tuning(
    folder: str | os.PathLike[str],
    *,
    cls: type[Protocol] | None = None,
    population: object = None,
    arrivals_per_block: object = None,
) -> Tuned:
    """Read the tuning that `tune` left in a folder. One without `runs.json` has no `path` and no `results`.

    Args:
        cls: the protocol's class, if that can no longer be found by its name.
        population: the one that the tuning used, if it is no longer at the path that the folder names.
        arrivals_per_block: the same for its arrivals.
    """
    place = Path(folder).expanduser()
    if not (place / SUMMARY).is_file():
        raise InputError(f"{os.fspath(folder)} holds no finished tuning: it has no {SUMMARY}")
    stored = protocol_files.read_json(place / SUMMARY)[0]
    try:
        start = protocol_files.protocol_in(stored | {"params": {}}, cls)
        files = {"population": population, "arrivals_per_block": arrivals_per_block}
        return _tuned_in(place, start, restoring.scenario_in(stored, files))
    except InputError as error:
        raise InputError(f"{place / SUMMARY}: {error}") from None
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{place} holds a damaged tuning ({error!r})") from None


def finished(folder: Path, call: str, start: Protocol, scenario: Scenario) -> Tuned | None:
    """The folder's tuning, if it is whole and came from this call."""
    try:
        if protocol_files.read_json(folder / _RUNS)[0]["call"] == call:
            return _tuned_in(folder, start, scenario)
    except (InputError, OSError, KeyError, TypeError, ValueError):
        pass
    return None


def store(folder: Path, call: str, tuned: Tuned) -> Path | None:
    """Write a tuning. If the folder held another, that moves to a folder within it, which is returned."""
    earlier = writing.set_aside(folder, (folder / name for name in (_PROTOCOL, _RUNS, *_PLOTS, SUMMARY)))
    tuned.save(folder / _PROTOCOL)
    runs = {side: [each.to_dict() for each in getattr(tuned, side).results] for side in ("before", "after")}
    path = provenance.to_json(tuned.path._asdict())
    writing.write_json(folder / _RUNS, {"format_version": FORMAT_VERSION, "call": call, "path": path} | runs)
    writing.write_json(folder / SUMMARY, tuned.to_dict())
    return earlier


def _tuned_in(folder: Path, start: Protocol, scenario: Scenario) -> Tuned:
    stored = protocol_files.read_json(folder / SUMMARY)[0]
    runs = protocol_files.read_json(folder / _RUNS)[0] if (folder / _RUNS).exists() else {}
    restored = protocol_files.protocol_in(stored, type(start))
    names = list(stored["params"])
    own = {name: getattr(restored, name) for name in names if name in specs(start)}
    protocol = start.replace(**own)
    level = stored["parameters"]["scenario"].get("neighbour_power", migrations.FORMER_NEIGHBOUR_POWER)
    scenario = scenario.replace(neighbour_power=level)
    tuned_scenario = scenario.replace(**{name: stored["params"][name] for name in names if name not in own})

    def score(side: str, protocol: Protocol, scenario: Scenario) -> Score:
        results = [
            restoring.result_in(
                run, protocol, scenario.replace(num_ues=run["parameters"]["scenario"]["num_ues"])
            )
            for run in runs.get(side, ())
        ]
        return Score.of(results, stored["objective"]) if results else _score_in(stored[side])

    path = runs.get("path", {"values": np.empty((0, 0)), "objective": []})
    return Tuned(
        protocol=protocol,
        params={name: own.get(name, stored["params"][name]) for name in names},
        before=score("before", start, scenario),
        after=score("after", protocol, tuned_scenario),
        warnings=tuple(stored["warnings"]),
        start=start,
        scenario=tuned_scenario,
        path=SearchPath(**{name: np.array(values, float) for name, values in path.items()}),
        start_params={name: getattr(start if name in own else scenario, name) for name in names},
        doubt=stored.get("doubt", 0.0),
        idle=tuple(stored.get("idle", ())),
        model_gaps=gaps_in(stored),
        **{
            name: stored[name]
            for name in ("improved", "objective", "max_failure", "seed", "method", "reason", "caps")
        },
    )


def _score_in(summary: JsonObject) -> Score:
    means = restoring.estimates_in(summary)
    return Score(**{name: means[name] for name in ("objective", *USUAL_METRICS)}, results=(), stored=summary)

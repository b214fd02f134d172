"""A tuning's folder: the journal of an unfinished one, or `protocol.json`, `tuned.json` and `runs.json`."""

import os
from pathlib import Path

import numpy as np

from jaxra.backend import compiling
from jaxra.errors import InputError
from jaxra.io import writing
from jaxra.io.writing import FilePath, JsonObject
from jaxra.model.scenario import Scenario, Setting
from jaxra.protocols import naming
from jaxra.results import migrations, provenance, storing
from jaxra.rules.protocol import Protocol
from jaxra.studies.fingerprints import portable_rules, portable_scores
from jaxra.studies.tuning import journal
from jaxra.studies.tuning.objectives import USUAL_METRICS, Assessment
from jaxra.studies.tuning.problem import Evaluator
from jaxra.studies.tuning.review import gaps_in
from jaxra.studies.tuning.search.valleys import SearchPath
from jaxra.studies.tuning.tuned import Tuned

FORMAT_VERSION = 1
SUMMARY = "tuned.json"
_RUNS = "runs.json"
_PROTOCOL = "protocol.json"
_PLOTS = tuple(f"{stem}.{kind}" for stem in ("path", "surrogate") for kind in ("png", "pdf", "csv"))


def load_tuning(
    folder: FilePath,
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
    stored = storing.read_json(place / SUMMARY)[0]
    try:
        start = storing.protocol_in(stored | {"params": {}}, cls)
        files = {"population": population, "arrivals_per_block": arrivals_per_block}
        return _tuned_in(place, start, storing.scenario_in(stored, files))
    except InputError as error:
        raise InputError(f"{place / SUMMARY}: {error}") from None
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{place} holds a damaged tuning ({error!r})") from None


def finished(folder: Path, call: str, start: Protocol, scenario: Scenario) -> Tuned | None:
    """The folder's tuning, if it is whole and came from this call."""
    try:
        if storing.read_json(folder / _RUNS)[0]["call"] == call:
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
    stored = storing.read_json(folder / SUMMARY)[0]
    runs = storing.read_json(folder / _RUNS)[0] if (folder / _RUNS).exists() else {}
    restored = storing.protocol_in(stored, type(start))
    names = list(stored["params"])
    scenario = scenario.replace(neighbour_power=migrations.neighbour_power_of(stored))
    given = Setting(start, scenario)
    params = Setting(restored, scenario).values(names) | given.of_scenario(stored["params"])
    protocol, tuned_scenario = given.replace(**params)

    def assessed(side: str, protocol: Protocol, scenario: Scenario) -> Assessment:
        results = [
            storing.result_in(
                run, protocol, scenario.replace(num_ues=run["parameters"]["scenario"]["num_ues"])
            )
            for run in runs.get(side, ())
        ]
        return Assessment.of(results, stored["objective"]) if results else _assessment_in(stored[side])

    path = runs.get("path", {"values": np.empty((0, 0)), "objective": []})
    return Tuned(
        protocol=protocol,
        params=params,
        before=assessed("before", start, scenario),
        after=assessed("after", protocol, tuned_scenario),
        warnings=migrations.notes_in(stored),
        start=start,
        scenario=tuned_scenario,
        path=SearchPath(**{name: np.array(values, float) for name, values in path.items()}),
        start_params=given.values(names),
        doubt=stored.get("doubt", 0.0),
        idle=tuple(stored.get("idle", ())),
        floors=tuple(stored.get("floors", ())),
        brought=tuple(stored.get("brought", ())),
        model_gaps=gaps_in(stored),
        **{
            name: stored[name]
            for name in ("improved", "objective", "max_failure", "seed", "method", "reason", "caps")
        },
    )


def _assessment_in(summary: JsonObject) -> Assessment:
    means = storing.estimates_in(summary)
    return Assessment(
        **{name: means[name] for name in ("objective", *USUAL_METRICS)}, results=(), stored=summary
    )


def lasting_identity(evaluator: Evaluator) -> tuple[object, ...]:
    """The problem that a finished tuning answers. For a built-in protocol, an upgrade leaves it alone."""
    protocol = {
        "protocol": provenance.to_json(evaluator.protocol.to_dict()),
        "class": naming.full_name(evaluator.protocol),
    }
    subjects = []
    for scenario in evaluator.scenarios:
        given = scenario.given() | {"num_ues"}
        subjects.append(protocol | {name: x for name, x in scenario.to_dict().items() if name in given})
    first = evaluator.scenarios[0]
    rules = portable_rules(evaluator.protocol, first) if naming.is_users(evaluator.protocol) else None
    return (
        subjects,
        rules,
        evaluator.num_trials,
        compiling.x64_enabled(),
        evaluator.space.low,
        evaluator.space.high,
        list(evaluator.space.starts),
        *portable_scores(evaluator.protocol, first),
    )


def journal_of(evaluator: Evaluator, folder: Path) -> Path:
    """The file of this tuning's journal, named for all that its answers depend on beyond their questions."""
    subjects = [
        provenance.to_json(provenance.origin(evaluator.protocol, each)) for each in evaluator.scenarios
    ]
    space = evaluator.space
    sizes = evaluator.num_trials, compiling.x64_enabled(), space.low, space.high
    rules = portable_rules(evaluator.protocol, evaluator.scenarios[0])
    scores = portable_scores(evaluator.protocol, evaluator.scenarios[0])
    identity = subjects, rules, sizes, list(space.starts), evaluator.goal.metrics, *scores
    return journal.path_of(folder, identity)


def clear_the_way(own: Path) -> list[str]:
    """Set aside the journals that no tuning can follow any more, and tell of any other than `own`."""
    folder = own.parent
    if own.exists():
        return []
    outdated = filter(migrations.is_outdated_journal, sorted(folder.glob("unfinished-*.jsonl")))
    if earlier := writing.set_aside(folder, outdated):
        return [
            f"{folder} held the unfinished search of an earlier release, which is now in {earlier}; "
            "this one starts from the beginning"
        ]
    return [
        f"{other} belongs to a tuning with other settings or versions; it is kept, and this one "
        "starts from the beginning"
        for other in sorted(folder.glob("unfinished-*.jsonl"))[:1]
    ]

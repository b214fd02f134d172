"""`compare`: tune each protocol alike, and measure them all with new, shared seeds."""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from jaxra.engine.checks import check_arguments, entry_point
from jaxra.errors import Concern, InputError, warn
from jaxra.io.writing import FilePath, JsonObject, sole_writer
from jaxra.model.scenario import Scenario, Setting
from jaxra.parameters import check_kind, check_names, check_number, listed_names, specs
from jaxra.results import migrations, storing, tables
from jaxra.results.result import check_measured
from jaxra.results.scores import scored
from jaxra.rules import fields
from jaxra.rules.protocol import Protocol
from jaxra.rules.scores import Score
from jaxra.run import relevance
from jaxra.run.job import RunOptions
from jaxra.studies.comparison import entries, folder
from jaxra.studies.comparison.answer import Comparison
from jaxra.studies.comparison.entries import Entry
from jaxra.studies.comparison.ranking import Case, Ranking, Row, cases_of
from jaxra.studies.sweeping import execution, grid
from jaxra.studies.tuning import problem, review
from jaxra.studies.tuning.objectives import Objective
from jaxra.studies.tuning.space import usual_parameters


@entry_point
def compare(
    protocols: grid.Protocols,
    scenario: Scenario | None = None,
    *,
    objective: Objective | Sequence[Objective] | None = None,
    max_failure: float | None = None,
    caps: Mapping[str, float] | None = None,
    params: Sequence[str] = (),
    pin: Sequence[str] = (),
    loads: Iterable[int] | None = None,
    models: str | Sequence[str] | None = None,
    budget: int | None = None,
    num_trials: int | None = None,
    seed: int = 0,
    out: FilePath | None = None,
    executor: execution.Executor | None = None,
    progress: bool = False,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    scores: Mapping[str, Score] | None = None,
) -> Comparison:
    """Tune each protocol for one objective on one budget, and say which is better.

    Each protocol's floats and arrays are tuned, and so is `max_attempts`, anew in every case. The other
    side of a mix stays as it is, unless `params` names its parameters.

    Args:
        protocols: two or more, as a list or a mapping from labels to protocols.
        objective: as for `tune`, or a list of objectives, each of which gets its own ranking.
        max_failure: a cap on the failure probability. The objective then defaults to energy.
        caps: limits on metrics, as for `tune`.
        params: further parameters to tune. Each protocol takes those that it or the scenario has.
        pin: parameters to leave as they are given.
        loads: values of `num_ues`, each of which gets its own ranking.
        models: any of "paper", "scrambled", "shared", "overload" and "given", or "all" for the first four.
            They are the paper's neighbours, cells with either kind of pilots, and the scenario from overload.
        budget: blocks of one cell for each tuning; by default the largest of the protocols' default budgets.
        out: a folder for the table, its picture and the tunings. The same call resumes there, and another
            one moves the earlier table into `earlier-1`.
        executor: a Dask client, or a `concurrent.futures` executor, as for `sweep`.
        bounds: (low, high) for some tuned parameters, in each protocol that has them.
        num_trials: trials for each measurement that the table shows.
        scores: your own metrics, as for `simulate`, which the objective, the caps and the columns may name.
    """
    by_label = _labelled(protocols)
    scenario = check_arguments(next(iter(by_label.values())), scored(scenario, scores))
    params = listed_names("params", params)
    pin = listed_names("pin", pin)
    known = {name for protocol in (*by_label.values(), scenario) for name in specs(protocol)}
    check_names([*params, *pin], known, "this comparison")
    if both := set(params) & set(pin):
        raise InputError(f"{min(both)} is both in params and in pin")
    check_kind("bounds", bounds, Mapping | None, "a mapping from names to (low, high)")
    execution.check_executor(executor)
    settings = RunOptions(seed=seed, num_trials=num_trials)
    cases = cases_of(
        scenario, objectives=objective, max_failure=max_failure, caps=caps, loads=loads, models=models
    )
    planned = [
        [
            _entry(protocol, case, cases, params=params, pin=pin, bounds=bounds or {}, settings=settings)
            for protocol in by_label.values()
        ]
        for case in cases
    ]
    tuned_names = dict.fromkeys(name for of_case in planned for entry in of_case for name in entry.params)
    check_names(bounds or {}, tuned_names, "bounds: this comparison")
    planned, budget = _with_one_budget(planned, budget)
    keys = [[entry.key() for entry in of_case] for of_case in planned]
    by_key = {
        key: entry for pair in zip(keys, planned, strict=True) for key, entry in zip(*pair, strict=True)
    }

    with sole_writer(out, "comparison") as place:
        records = _records(by_key, place, executor=executor, progress=progress)
        rankings = []
        notes = []
        for case, of_case in zip(cases, keys, strict=True):
            rows = []
            for label, key in zip(by_label, of_case, strict=True):
                rows += _rows(label, by_key[key], records[key], start=case.start)
                where = f", {case.model}, K0 = {case.scenario.num_ues}" if len(cases) > 1 else ""
                notes += [f"{label}{where}: {note}" for note in _notes(by_key[key], records[key], case.start)]
            rankings.append(Ranking(case, rows))
        runs = [
            run for record in records.values() for of_start in record["runs"].values() for run in of_start
        ]
        notes += relevance.messages(relevance.Relevance(**run["settings"]) for run in runs)
        comparison = Comparison(
            rankings=rankings,
            scenario=scenario,
            budget=budget,
            seed=settings.seed,
            warnings=tuple(dict.fromkeys(notes)),
        )
        if place is not None:
            folder.store(place, comparison)
    warn(*comparison.warnings)
    return comparison


def _labelled(protocols: grid.Protocols) -> dict[str, Protocol]:
    if isinstance(protocols, Iterable) and not isinstance(protocols, Mapping):
        listed = list(protocols)
        for protocol in listed:
            check_arguments(protocol, None)
        protocols = dict(zip(tables.labels_of(listed), listed, strict=True))
    by_label = grid.labelled(protocols)
    if len(by_label) < 2:
        raise InputError("protocols must name two or more to compare; to improve one alone, use tune")
    return {label: protocol.replace() for label, protocol in by_label.items()}


def _entry(
    protocol: Protocol,
    case: Case,
    cases: Sequence[Case],
    *,
    params: Sequence[str],
    pin: Sequence[str],
    bounds: Mapping[str, tuple[float, float]],
    settings: RunOptions,
) -> Entry:
    """The entry of a protocol in a case, checked. Cases that differ only in their start share one."""
    protocol, scenario = Setting.of(protocol, case.scenario)
    check_measured(case.goal.metrics, scenario, protocol)
    twins = [each for each in cases if (each.objective, each.scenario) == (case.objective, case.scenario)]
    starts = tuple(dict.fromkeys(each.start for each in twins))
    for start in starts:
        dataclasses.replace(settings, start=start).plan(protocol, scenario)
    usual = [name for name in (*usual_parameters(protocol), "max_attempts") if name not in pin]
    added = [name for name in params if name in Setting(protocol, scenario).specs]
    protocol = problem.ready_to_tune(Setting(protocol, scenario), [*usual, *added]).protocol
    names = tuple(dict.fromkeys([*problem.acting(usual, protocol, scenario), *added]))
    return Entry(
        protocol=protocol,
        scenario=scenario,
        goal=case.goal,
        params=names,
        bounds={name: ends for name, ends in bounds.items() if name in names},
        starts=starts,
        budget=None,
        num_trials=settings.num_trials,
        seed=settings.seed,
    )


def _with_one_budget(planned: list[list[Entry]], budget: int | None) -> tuple[list[list[Entry]], int | None]:
    """The entries, with the budget that all share. One that is too small for any of them is refused."""
    costs = [[entry.cost() for entry in of_case] for of_case in planned]
    known = [cost for of_case in costs for cost in of_case if cost is not None]
    if budget is not None:
        budget = check_number("budget", budget, 1, whole=True)
    if not known:
        if budget is not None:
            warn("budget has no effect, as only whole numbers are tuned")
        return planned, None
    least = max(cost.least for cost in known)
    if budget is not None and budget < least:
        raise InputError(f"budget={budget} is too small to tune with; give at least {least} blocks")
    budget = budget or max(cost.usual for cost in known)
    return [
        [dataclasses.replace(entry, budget=cost and budget) for entry, cost in zip(*pair, strict=True)]
        for pair in zip(planned, costs, strict=True)
    ], budget


def _records(
    by_key: Mapping[str, Entry], place: Path | None, *, executor: execution.Executor | None, progress: bool
) -> dict[str, JsonObject]:
    """Each entry's record, from the folder if it is there. Workers share no disk, so they keep no journal."""
    records = {} if place is None else folder.read_entries(place, by_key)
    missing = {key: entry for key, entry in by_key.items() if key not in records}
    if executor is None:
        missing = {
            key: dataclasses.replace(entry, folder=place and folder.tuning_of(place, key), progress=progress)
            for key, entry in missing.items()
        }

    def keep(key: str, record: JsonObject) -> None:
        records[key] = record
        if place is not None:
            folder.write_entry(place, key, record)

    execution.run_tasks(missing, entries.record_of, keep, executor=executor, progress=progress)
    return records


def _notes(entry: Entry, record: JsonObject, start: str) -> Iterator[str]:
    """An entry's warnings, less those of its tuning that the table or its own runs give already."""
    left_out = (Concern.IDLE, Concern.NO_GAIN, Concern.UNSETTLED)
    yield from (note for note in migrations.notes_in(record) if note.concern not in left_out)
    runs = record["runs"][start]
    yield from (note for run in runs for note in run["warnings"])
    for correction in migrations.corrections(entry.protocol, entry.scenario, runs[0]):
        yield f"it is from before a correction: {correction}"


def _rows(label: str, entry: Entry, record: JsonObject, *, start: str) -> list[Row]:
    """An entry's two rows, as given and as tuned, from the runs that began in the state `start`."""
    setting = Setting(entry.protocol, entry.scenario)
    as_given = setting.values(record["params"])
    params = {name: fields.restored(name, record["params"][name], like) for name, like in as_given.items()}
    given, tuned = record["runs"][start]
    doubts = {"doubt": record.get("doubt", 0.0), "model_gaps": review.gaps_in(record)}
    return [
        Row(label, False, as_given, storing.result_in(given, *setting)),
        Row(label, True, params, storing.result_in(tuned, *setting.replace(**params)), **doubts),
    ]

"""What `compare` returns: its table, its picture, and its form as a study."""

import dataclasses
import itertools
import re
from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from jaxra.docstrings import explained
from jaxra.errors import InputError
from jaxra.io.display import GroupName, Tabular, TextTable
from jaxra.io.writing import JsonObject
from jaxra.model.scenario import Scenario
from jaxra.parameters import check_kind, check_names
from jaxra.plots.charts import Chart, Curve, Panel
from jaxra.plots.studies import MODEL_NAMES
from jaxra.plots.styles import axis_label, literal, words_and_unit
from jaxra.results import provenance, scores, storing, summary, tables
from jaxra.results.estimates import stack
from jaxra.results.result import METRICS, failures_of_sides
from jaxra.studies.comparison import printed
from jaxra.studies.comparison.ranking import (
    WHAT_TIES,
    Case,
    Ranking,
    name_in_objective,
    numbers_among,
    usual_metrics,
)
from jaxra.studies.sweeping import dataset

FORMAT_VERSION = 1
BOUND = "least possible"
_BOUNDED = ("failure_probability", "worst_decile_failure")
AXES = ("protocol", "objective", "model", "num_ues")


@explained
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Comparison(Tabular):
    """Protocols as given and as tuned, in one case or in several."""

    rankings: Sequence[Ranking]
    """One for each objective, model and load, with its `case`, its `rows`, its `winners` and its `verdict()`.

    Its `protocols` are the tuned ones by their labels, ready to run side by side.

    A row has the label `protocol`, whether it is `tuned`, the tuned `params`, its search's `doubt`, and its
    `result`.
    """
    scenario: Scenario
    """The scenario that was given."""
    budget: int | None
    """The blocks that each protocol was tuned for in each case; None if none has a float."""
    seed: int
    """The seed of all tunings and measurements."""
    warnings: tuple[str, ...]
    """The warnings about the tunings and the runs."""

    def leads(self) -> dict[str, list[tuple[str, str]]]:
        """For each objective, the pairs of which the first, tuned, beats the second in every case."""
        found = {}
        for objective, of_objective in itertools.groupby(self.rankings, lambda each: each.case.objective):
            in_each_case = [
                [
                    (a.protocol, b.protocol)
                    for a, b in itertools.permutations(each.order, 2)
                    if each.beats(a, b)
                ]
                for each in of_objective
            ]
            found[objective] = [
                pair for pair in in_each_case[0] if all(pair in each for each in in_each_case)
            ]
        return found

    def lasting_leads(self, objective: str) -> str:
        """The leads that hold in every case of an objective, as a sentence."""
        pairs = self.leads()[objective]
        by_winner = itertools.groupby(pairs, lambda pair: pair[0])
        leads = "; ".join(
            f"{winner} beats {', '.join(loser for _, loser in own)}" for winner, own in by_winner
        )
        return f"In every case, for {objective}: {leads or 'no lead holds'}."

    def place_of(self, case: Case) -> str:
        """The model and the load of a case in words, as far as they tell it from the others."""
        has_loads = len({each.case.scenario.num_ues for each in self.rankings}) > 1
        return ", ".join(filter(None, (MODEL_NAMES[case.model], f"K0 = {case.scenario.num_ues}" * has_loads)))

    def table(self, columns: tables.Columns | None = None) -> TextTable:
        """The table of all rows. Print it, or its `markdown()`.

        Its `latex()` is for a paper: the tuned protocols across, and a row for the objective in each case, or
        for each of the chosen columns.

        Args:
            columns: names of metrics, "params" and "difference", or a mapping from those to headings.
        """
        first = self.rankings[0].rows[0].result
        wanted = columns
        if columns is None:
            of_goals = (name for each in self.rankings for name in each.case.goal.metrics)
            failure, *usual = usual_metrics(first)
            outage = ["outage_share"] * (first.outage_share is not None)
            sides = failures_of_sides(row.result for row in self.rankings[0].rows)
            columns = [
                "params",
                *dict.fromkeys([failure, *outage, *sides, *usual, *of_goals, *first.scores]),
                "difference",
            ]
        parts = [self._table_of(ranking, columns) for ranking in self.rankings]
        rows: list[Sequence[object]] = []
        notes = []
        for ranking, part in zip(self.rankings, parts, strict=True):
            name = ", ".join(filter(None, (f"For {ranking.case.objective}", self.place_of(ranking.case))))
            rows += [[GroupName(name), *[""] * (len(part.header) - 1)]] * (len(parts) > 1) + list(part.rows)
            notes.append(f"{name}: {ranking.verdict()}" if len(parts) > 1 else ranking.verdict())
        if len(parts) > len(self.leads()):
            notes += map(self.lasting_leads, self.leads())
        notes.append(f"{tables.energy_note(first)} {WHAT_TIES}")
        for_print = printed.sheet_of(self.rankings, wanted, setting=self._heading().splitlines())
        return TextTable(parts[0].header, rows, "\n".join(notes), self._heading(), for_print=for_print)

    def _table_of(self, ranking: Ranking, columns: tables.Columns) -> TextTable:
        rows = ranking.rows
        labels = [f"{row.protocol}, tuned" if row.tuned else row.protocol for row in rows]
        offered = tables.metric_columns([row.result for row in rows])
        offered["params"] = "Tuned values", [row.tuned_values() if row.tuned else "" for row in rows]
        offered["difference"] = "− best rival", [ranking.gap(row, ranking.best_rival(row)) for row in rows]
        if (least := ranking.least_failure()) is not None:
            labels.append(BOUND)
            offered = {
                name: (heading, [*cells, f"{least:.3f}" if name in _BOUNDED else ""])
                for name, (heading, cells) in offered.items()
            }
        return tables.table_of(("Protocol", labels), offered, columns, title="", note="")

    def _heading(self) -> str:
        cases = [each.case for each in self.rankings]
        loads = ", ".join(dict.fromkeys(str(case.scenario.num_ues) for case in cases))
        load = f"K0 = {loads} UEs; " if self.scenario.traffic.reads_num_ues else ""
        objectives = " and for ".join(dict.fromkeys(case.objective for case in cases))
        goal = cases[0].goal
        caps = "".join(
            f", {name} {'≥' if name in goal.floors else '≤'} {x[0]:g}" for name, x in goal.caps.items()
        )
        budget = f", on {self.budget} blocks each" if self.budget else ""
        model = f"; {self.place_of(cases[0])}" if len(cases) == 1 and cases[0].model != "given" else ""
        how = f"{load}tuned for {objectives}{caps}{budget}; seed {self.seed}"
        return f"{summary.setting(self.scenario)}{model}\n{how}"

    def to_dataset(self, *, tuned: bool = True) -> xr.Dataset:
        """The comparison as a study, which is what `load` gives for it."""
        rows = [row for row in self.to_dicts() if not row["bound"]]
        runs = (row.result.to_dict() for ranking in self.rankings for row in ranking.rows)
        return as_study(list(zip(rows, runs, strict=True)), tuned=tuned)

    def sel(self, **values: object) -> xr.Dataset:
        """A part of that study, such as `sel(protocol="sucre")`, for `difference` and `plot`."""
        study = self.to_dataset()
        check_names(values, AXES, "this comparison", kind="axis")
        try:
            return study.sel(values)
        except KeyError:
            known = "; ".join(f"{axis} has {', '.join(map(str, study[axis].values))}" for axis in values)
            raise InputError(f"this comparison lacks {summary.listed(values)}: {known}") from None

    def numbers(self) -> TextTable:
        return for_programs(self.to_dicts())

    def to_dicts(self) -> list[JsonObject]:
        """One object for each row, as strict JSON values. A bound's row has `bound` true."""
        return [provenance.to_json({"format_version": FORMAT_VERSION} | each) for each in self._records()]

    def _records(self) -> list[JsonObject]:
        records = []
        for ranking in self.rankings:
            case = ranking.case
            where = {"objective": case.objective, "model": case.model, "num_ues": case.scenario.num_ues}
            for row in ranking.rows:
                rival = ranking.best_rival(row)
                wins = row.tuned and ranking.winners == [row.protocol]
                records.append(
                    {"protocol": row.protocol, "tuned": row.tuned, "params": row.params, "bound": False}
                    | where
                    | {"wins": wins, "best_rival": rival.protocol}
                    | {"difference": ranking.gap(row, rival)}
                    | row.result.scalar_metrics
                    | {"doubt": row.doubt, "caveat": ranking.caveat() if wins else ""}
                )
            if (least := ranking.least_failure()) is not None:
                named = {"protocol": BOUND, "tuned": False, "params": {}, "bound": True}
                records.append(named | where | dict.fromkeys(_BOUNDED, least))
        return records


def for_programs(rows: Sequence[JsonObject]) -> TextTable:
    """A comparison's stored rows as one table, with each estimate in one cell."""
    records = []
    for row in rows:
        estimates = storing.estimates_in(row)
        parts = {"format_version", *(name + end for name in estimates for end in ("_stderr", "_interval"))}
        own = {name: value for name, value in row.items() if name not in parts}
        records.append(own | estimates | {"params": summary.listed(numbers_among(row["params"]))})
    return TextTable.of_records(records)


def plot_comparison(
    comparison: Comparison, *, log: bool = False, style: str = "page", math: bool = False
) -> Figure:
    """Each protocol's objective, tuned and as given, over the loads or the models. `plot` draws the rest.

    The options are those of `plot`.
    """
    check_kind("comparison", comparison, Comparison, "what compare returns; plot takes its folder")
    return comparison_chart(comparison, log=log, style=style, math=math).show()


def comparison_chart(
    comparison: Comparison, *, log: bool = False, style: str = "page", math: bool = False
) -> Chart:
    cases = [each.case for each in comparison.rankings]
    has_loads = len({case.scenario.num_ues for case in cases}) > 1
    has_models = len({case.model for case in cases}) > 1
    panels = []
    for (objective, model), of_panel in itertools.groupby(
        comparison.rankings, lambda each: (each.case.objective, each.case.model if has_loads else "given")
    ):
        rankings = list(of_panel)
        curves = []
        for index, row in enumerate(rankings[0].rows):
            name = row.result.protocol.name
            curve = Curve(
                [each.case.scenario.num_ues if has_loads else each.case.model for each in rankings],
                stack([each.objective(each.rows[index]) for each in rankings]),
                name,
                note="tuned" if row.tuned else "as given",
                variant=int(not row.tuned),
                name=None if row.protocol == name else row.protocol,
                points_only=not has_loads,
            )
            curves.append(
                curve if len(rankings) > 1 else dataclasses.replace(curve, x=[literal(curve.subject)])
            )
        x_label = axis_label("num_ues") if has_loads else "Model" * has_models
        options = {"yscale": "log"} if log else {}
        panels.append(
            Panel(x_label, objective.capitalize(), curves, MODEL_NAMES[model].capitalize(), options)
        )
    leads = map(comparison.lasting_leads, comparison.leads())
    return Chart(
        comparison.rankings[0].verdict() if len(cases) == 1 else "\n".join(leads), panels, style, math
    )


def as_study(rows: Sequence[tuple[JsonObject, JsonObject]], *, tuned: bool) -> xr.Dataset:
    """A comparison's tuned rows, or those as given, as a study over AXES. Each comes with its run's JSON."""
    chosen = {tuple(row[axis] for axis in AXES): (row, run) for row, run in rows if row["tuned"] == tuned}
    axes = {axis: list(dict.fromkeys(place[index] for place in chosen)) for index, axis in enumerate(AXES)}
    in_order = [chosen[place] for place in itertools.product(*axes.values())]
    first = in_order[0][1]
    manifest = {
        "protocols": {row["protocol"]: {"name": run["protocol"]} for row, run in in_order},
        "axes": {axis: axes[axis] for axis in AXES[1:]},
        "points": list(map(str, range(len(in_order)))),
        "scenario": {
            name: x for name, x in first["parameters"]["scenario"].items() if _holds(name, in_order)
        },
        "settings": {"seed": first["seed"]},
    }
    records: JsonObject = {str(index): {"warnings": []} | run for index, (_, run) in enumerate(in_order)}
    study = dataset.assemble(manifest, records)
    shape = study["warnings"].shape
    params = [row["params"] for row, _ in in_order]
    for name in dict.fromkeys(name for each in params for name in numbers_among(each)):
        words, unit = words_and_unit(name)
        values = np.reshape([each.get(name, np.nan) for each in params], shape)
        study[f"tuned_{name}"] = AXES, values, {"long_name": words, "units": unit or "1"}
    study["caveat"] = AXES, np.array([row.get("caveat", "") for row, _ in in_order], object).reshape(shape)
    terms = [
        term.rpartition(" × ")[2] for each in axes["objective"] for term in re.split(r" ?[+−] ", each) if term
    ]
    metrics = {name_in_objective(name): name for name in (*METRICS, *scores.estimates_in(first))}
    return study.assign_attrs(tuned_for=" ".join(dict.fromkeys(metrics[term] for term in terms)))


def _holds(name: str, rows: Sequence[tuple[JsonObject, JsonObject]]) -> bool:
    """Whether a parameter of the scenario is the same in all the rows' runs."""
    first, *others = (run["parameters"]["scenario"][name] for _, run in rows)
    return all(each == first for each in others)

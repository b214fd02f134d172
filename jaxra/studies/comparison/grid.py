"""A comparison as a study: its runs over protocols × objectives × models × loads."""

import itertools
import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

from jaxra.io.writing import JsonObject
from jaxra.plots.styles import words_and_unit
from jaxra.results import scores
from jaxra.results.result import METRICS
from jaxra.studies.comparison.ranking import name_in_objective, numbers_among
from jaxra.studies.sweeping import dataset

AXES = ("protocol", "objective", "model", "num_ues")


def as_study(rows: Sequence[tuple[JsonObject, JsonObject]], *, tuned: bool) -> xr.Dataset:
    """The tuned rows, or those as given, from each row of the stored table with the JSON of its run."""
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

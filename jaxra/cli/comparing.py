"""The command `compare`."""

import sys

import jaxra
from jaxra.cli.parsing import Command, Options, flags_of
from jaxra.cli.printing import FORMAT, LOOKS, columns_in, labelled, show_table
from jaxra.cli.values import BOUNDS, SCHEDULER, bounds_in, cluster, listed, named, names_in
from jaxra.parameters import Spec
from jaxra.run.job import RunOptions


def _compare(options: Options) -> None:
    values = options.values
    columns = columns_in(values, own=("params", "difference"))
    with cluster(values["scheduler"]) as client:
        found = jaxra.compare(
            labelled(options),
            options.scenario,
            objective=list(values["objective"]),
            caps=named("caps", values["caps"], "energy=10"),  # type: ignore[arg-type]
            params=names_in(values["params"]) or (),
            pin=names_in(values["pin"]) or (),
            loads=None if values["loads"] is None else listed("loads", values["loads"]),  # type: ignore[arg-type]
            bounds=bounds_in(values["bounds"]),
            models=names_in(values["models"]),
            executor=client,
            progress=sys.stderr.isatty(),
            **{name: values[name] for name in ("max_failure", "budget", "num_trials", "seed", "out")},
        )
    show_table(found, found.to_dicts(), values["format"], table=found.table(columns))


COMMANDS = {
    "compare": Command(
        "Tune several protocols alike, and say which is better.",
        _compare,
        {
            **FORMAT,
            **LOOKS,
            "objective": (Spec("As for tune (default: failure). Repeat for a ranking by each."), ()),
            "max_failure": (
                Spec("Cap on the failure probability. The objective then defaults to energy."),
                None,
            ),
            "caps": (Spec("METRIC=limit. Repeat for more."), ()),
            "params": (
                Spec("Names to tune besides the protocols' floats and max_attempts, with commas."),
                None,
            ),
            "pin": (Spec("Names to leave as they are given, with commas."), None),
            "loads": (Spec("Values of num_ues to compare at: a list, or start:stop:step."), None),
            "models": (
                Spec("Any of paper, scrambled, shared, overload and given, or all."),
                None,
            ),
            **BOUNDS,
            "budget": (Spec("Blocks of one cell for each tuning."), None),
            "out": (Spec("A folder for the table and its picture. A comparison resumes there."), None),
            **SCHEDULER,
            **flags_of(RunOptions, "seed", "num_trials"),
        },
        protocols="baseline,sucre,acbpc",
        examples=(
            "--protocols=mine.py:Mine,baseline,sucre,acbpc",
            "--objective=worst_decile --models=all --min_sinr_db=0 --out=rivals",
            "--pin=max_attempts --loads=8000,15000 --columns=params,failure --format=latex",
        ),
        resumes=True,
        in_folder=("comparison.*", "leads.*"),
    )
}

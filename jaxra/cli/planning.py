"""The commands for a planner's questions: capacity, sensitivity and front."""

import sys
from pathlib import Path

import jaxra
from jaxra.cli.parsing import Command, Options, flags_of
from jaxra.cli.printing import FORMAT, LOOKS, columns_in, labelled, show_table
from jaxra.cli.values import axes_in, listed, named, names_in, picture_path
from jaxra.errors import InputError
from jaxra.io import writing
from jaxra.io.display import TextTable
from jaxra.parameters import Spec, check_number
from jaxra.results.metrics import shown_energy
from jaxra.results.result import METRICS
from jaxra.run.job import RunOptions

_PLOT = Spec("A picture to write, such as plot.png.")


def _capacity(options: Options) -> None:
    from jaxra.studies.planning.answers import CAPACITY_COLUMNS

    values = options.values
    picture = values["plot"] and picture_path("plot", Path(values["plot"]))
    over = axes_in(values["over"], options.given, "num_antennas=32,100")
    if picture and not over:
        raise InputError("plot needs a parameter to run along; give --over")
    columns = columns_in(values, own=[*CAPACITY_COLUMNS, *over])
    found = jaxra.capacity(
        labelled(options),
        options.scenario,
        limits=named("limits", values["limits"], "delay_p99_ms=100"),  # type: ignore[arg-type]
        params=names_in(values["params"]),
        over=over,
        progress=sys.stderr.isatty(),
        **{name: values[name] for name in ("max_failure", "precision", "max_ues", "seed", "engine")},
    )
    assert not isinstance(found, jaxra.Capacity)
    show_table(found, [each.to_dict() for each in found], values["format"], table=found.table(columns))
    if picture:
        from jaxra.studies.planning.answers import capacity_chart

        capacity_chart(found).save_picture(picture)


def _sensitivity(options: Options) -> None:
    values = options.values
    picture = values["plot"] and picture_path("plot", Path(values["plot"]))
    found = jaxra.sensitivity(
        options.only_protocol("sensitivity"),
        options.scenario,
        params=names_in(values["params"]),
        progress=sys.stderr.isatty(),
        **{name: values[name] for name in ("metric", "step", "num_trials", "seed")},
    )
    show_table(found, [found.to_dict()], values["format"])
    if picture:
        from jaxra.plots import charts
        from jaxra.studies.planning.answers import draw_sensitivity

        charts.save(draw_sensitivity(charts.PageFigure(), found), picture)


def _front(options: Options) -> None:
    from jaxra.results import summary
    from jaxra.studies.tuning.charts import front_chart

    values = options.values
    out = options.required("out")
    caps = None
    if values["max_failures"] is not None:
        caps = [check_number("max_failures", cap) for cap in listed("max_failures", values["max_failures"])]
    tunings = jaxra.front(
        options.only_protocol("front"),
        options.scenario,
        max_failures=caps,
        params=names_in(values["params"]),
        out=out,
        progress=sys.stderr.isatty(),
        **{name: values[name] for name in ("num_steps", "num_trials", "seed")},
    )
    front_chart(tunings).save(writing.make_folder(out) / "front")
    energies = {
        name: METRICS[name].column for name in ("energy", *map(shown_energy, tunings[0].after.results))
    }
    rows = [
        [each.after.undelivered, *map(each.after.mean, energies), summary.listed(each.params)]
        for each in tunings
    ]
    note = f"front.png, front.pdf and front.csv are in {out}."
    print(
        TextTable(
            [METRICS[tunings[0].after.undelivered_metric].column, *energies.values(), "Tuned"], rows, note
        )
    )


_PARAMS = Spec("Names, with commas (default: all that can act).")
COMMANDS = {
    "capacity": Command(
        "The largest number of UEs that meets some limits.",
        _capacity,
        {
            **FORMAT,
            **LOOKS,
            "max_failure": (Spec("Limit on the failure probability."), None),
            "limits": (Spec("METRIC=limit, a floor if high is better. Repeat for more."), ()),
            "precision": (Spec("Half-width of the 95% interval, as a share."), 0.02),
            "max_ues": (Spec("The largest load to try (default: 20 arrivals per pilot)."), None),
            "params": (Spec("Parameters to tune at each load, with commas."), None),
            "over": (Spec("NAME=1,2,5 or NAME=start:stop:step, for a curve. Repeat for more."), ()),
            "plot": (_PLOT, None),
            **flags_of(RunOptions, "seed", "engine"),
        },
        protocols="baseline,sucre,acbpc",
        examples=(
            "--max_failure=0.01",
            "--protocol=sucre --max_failure=0.1 --limits=delay_p99_ms=100 --params=bias",
            "--max_failure=0.01 --over=num_pilots=5,10,20 --plot=capacity.png",
        ),
    ),
    "sensitivity": Command(
        "The change in a metric for a small change in each parameter.",
        _sensitivity,
        {
            **FORMAT,
            "metric": (Spec("Any scalar metric of a result."), "failure_probability"),
            "params": (_PARAMS, None),
            "step": (Spec("As a share of each value; ten times that in dB."), 0.05),
            "plot": (_PLOT, None),
            **flags_of(RunOptions, "seed", "num_trials"),
        },
        protocols="sucre",
        examples=("--protocol=acbpc --plot=bars.png", "--metric=energy --params=num_ues,bias"),
    ),
    "front": Command(
        "Trace failure against energy by several tunings. The same command resumes.",
        _front,
        {
            "out": (Spec("The folder for the tunings and the picture (required)."), None),
            "max_failures": (Spec("Caps on failure, with commas (default: five weights)."), None),
            "params": (_PARAMS, None),
            "num_steps": (Spec("Gradient steps or generations in each tuning."), None),
            **flags_of(RunOptions, "seed", "num_trials"),
        },
        protocols="acbpc",
        examples=("--protocol=acbpc --min_sinr_db=0 --out=front",),
        resumes=True,
        in_folder=("front.*",),
    ),
}

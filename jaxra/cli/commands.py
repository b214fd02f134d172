"""The commands. Each imports what it needs when it runs, so that a first result does not wait for xarray."""

import inspect
import json
import sys
from pathlib import Path
from typing import Any

import jaxra
from jaxra.backend import devices
from jaxra.cli import comparing, events, planning
from jaxra.cli.parsing import Command, Options, flags_of
from jaxra.cli.printing import FORMAT, LOOKS, columns_in, labelled, show
from jaxra.cli.values import (
    BOUNDS,
    SCHEDULER,
    axes_in,
    bounds_in,
    cluster,
    listed,
    named,
    names_in,
    picture_path,
)
from jaxra.errors import InputError
from jaxra.io import writing
from jaxra.io.display import TextTable, printable
from jaxra.io.survey import Survey
from jaxra.parameters import Spec, specs
from jaxra.protocols import BUILT_IN
from jaxra.run.collision import DEFAULT_TRIALS, collide_each
from jaxra.run.detecting import DetectionOptions
from jaxra.run.job import RunOptions
from jaxra.run.simulation import simulate_each

_SETTINGS = flags_of(RunOptions)


def _simulate(options: Options) -> None:
    settings = RunOptions(**{name: options.values[name] for name in _SETTINGS})
    labels = list(labelled(options))
    columns = columns_in(options.values, own=["difference"])
    results = simulate_each(options.protocols, options.scenario, settings, sys.stderr.isatty())
    show(results, options.values["format"], labels=labels, columns=columns)


def _collisions(options: Options) -> None:
    settings = RunOptions(**{name: options.values[name] for name in ("num_trials", "seed", "engine")})
    contenders: Any = listed("contenders", options.values["contenders"])
    results = collide_each(options.protocols, options.scenario, contenders, settings)
    show(results, options.values["format"])


def _detect(options: Options) -> None:
    values = options.values
    protocol = options.only_protocol("detect")
    picture = values["plot"] and picture_path("plot", Path(values["plot"]))
    has_cell = "protocol" in options.given or bool(options.given - values.keys())
    found = jaxra.detect(
        *((protocol, options.scenario) if has_cell else ()),
        **{name: values[name] for name in options.given & values.keys() - {"format", "plot", "curve"}},
        progress=sys.stderr.isatty(),
    )
    show([found.curve if values["curve"] and values["format"] != "json" else found], values["format"])
    if picture:
        from jaxra.plots.detections import detection_chart

        detection_chart(found).save_picture(picture)


def _repeat(options: Options) -> None:
    files = {name: options.values[name] for name in ("population", "arrivals_per_block")}
    results = jaxra.repeat(options.required("result"), **files)
    show(results if isinstance(results, list) else [results], options.values["format"])


def _population(options: Options) -> None:
    values = options.values
    source = options.required("file")
    picture = values["plot"] and picture_path("plot", Path(values["plot"]))
    if (out := values["out"]) is not None and Path(out).suffix.lower() != ".csv":
        raise InputError(f"out must name a CSV file, such as ues.csv, got {out}")
    population = jaxra.read_population(source, **{name: values[name] for name in specs(Survey)})
    if out is not None:
        population.save(out)
        print(f"Wrote {printable(out)}, for --population.")
    if picture:
        from jaxra.plots import pictures
        from jaxra.plots.charts import PageFigure, save

        save(pictures.draw_population(PageFigure(), population), picture)


def _protocols(_: Options) -> None:
    rows = [[name, inspect.getmodule(cls).__doc__] for name, cls in BUILT_IN.items()]  # type: ignore[union-attr]
    print(TextTable(["Protocol", "What it is"], rows, "jaxra simulate --help lists their parameters."))


def _sweep(options: Options) -> None:
    values = options.values
    out = options.required("out")
    axes = axes_in(values["over"], options.given, "num_ues=1000:9000:1000")
    settings = {name: values[name] for name in _SETTINGS}
    with cluster(values["scheduler"]) as client:
        progress = sys.stderr.isatty()
        study = jaxra.sweep(
            options.protocols,
            options.scenario,
            over=axes,
            out=out,
            executor=client,
            progress=progress,
            **settings,
        )
    print(f"{study['warnings'].size} points in {out}: results.csv, results.nc, results.mat and results.png")


def _plot(options: Options) -> None:
    from jaxra.plots.studies import DEFAULT_METRICS, study_chart

    study = Path(options.required("study"))
    values = options.values
    out = picture_path("out", Path(values["out"] or (study if study.is_dir() else study.parent) / "plot.png"))
    looks = {name: values[name] for name in ("log", "style", "math")}
    study_chart(
        jaxra.load(study), names_in(values["metrics"]) or DEFAULT_METRICS, values["x"], **looks
    ).save_picture(out)
    print(out)


def _tune(options: Options) -> None:
    values = options.values
    caps: Any = {name: text.split(",") for name, text in named("caps", values["caps"], "energy=10").items()}
    loads: Any = None if values["loads"] is None else listed("loads", values["loads"])
    tuned = jaxra.tune(
        options.only_protocol("tune"),
        options.scenario,
        params=names_in(values["params"]),
        loads=loads,
        bounds=bounds_in(values["bounds"]),
        caps=caps,
        progress=sys.stderr.isatty(),
        **{
            name: values[name]
            for name in (
                "objective",
                "max_failure",
                "method",
                "num_steps",
                "budget",
                "num_trials",
                "seed",
                "out",
            )
        },
    )
    show([tuned], values["format"])
    if values["out"] is not None:
        from jaxra.studies.tuning import charts

        out = writing.make_folder(values["out"])
        charts.path_chart(tuned).save(out / "path")
        if charts.surrogate_parameters(tuned):
            charts.surrogate_chart(tuned).save(out / "surrogate")


def _reproduce(options: Options) -> None:
    out = options.required("out")
    values = options.values
    progress = sys.stderr.isatty()
    report = jaxra.reproduce(
        out, paper=values["paper"], quick=values["quick"], seed=values["seed"], progress=progress
    )
    print(report, f"\nFigures, their data, report.md and claims.json are in {out}", sep="\n")


def _check(options: Options) -> int:
    from jaxra.studies import checking

    values = options.values
    usual = checking.QUICK if values["quick"] else list(checking.FAMILIES)
    chosen = names_in(values["families"]) or usual
    for name in chosen:
        Spec(kind=str, choices=tuple(checking.FAMILIES)).check("families", name)
    checked = checking.check(chosen, seed=values["seed"], quick=values["quick"], progress=sys.stderr.isatty())
    devices.warn_of_unused_gpu()  # only now, as JAX takes most of a GPU's memory when it starts
    print(json.dumps(checked.to_dict(), allow_nan=False) if values["format"] == "json" else checked)
    return 0 if checked.passed else 1


COMMANDS = {
    "simulate": Command(
        "Simulate random access with retries, and compare protocols.",
        _simulate,
        {**FORMAT, **LOOKS, **_SETTINGS},
        protocols="baseline,sucre,acbpc",
        examples=(
            "--protocols=sucre,acbpc --num_ues=8000",
            "--protocol=baseline --receiver=zf --decoding_rounds=8 --format=json",
            "--preset=tr37868 --barring=dynamic",
        ),
    ),
    **events.COMMANDS,
    "collisions": Command(
        "The chance of resolving a collision of n freshly drawn UEs.",
        _collisions,
        {
            **FORMAT,
            "contenders": (Spec("UEs on the pilot: a list, or start:stop:step."), "1:10"),
            "num_trials": (Spec("Collisions for each number of contenders."), DEFAULT_TRIALS),
            **flags_of(RunOptions, "seed", "engine"),
        },
        protocols="sucre,acbpc",
        examples=("--contenders=2,10", "--protocol=sucre --channel=los --contenders=1:20"),
    ),
    "detect": Command(
        "Find which of many pilots were sent in one block. A protocol or a scenario sets their powers.",
        _detect,
        {
            **FORMAT,
            **flags_of(DetectionOptions),
            "snr_range_db": (Spec("Lowest and highest SNR, in dB, where no cell sets them."), "-15:0"),
            "pilots": (Spec("A file with your own pilots, as a matrix with a column for each."), None),
            "curve": (Spec("Print misses and false alarms at every threshold.", kind=bool), False),
            "plot": (Spec("A picture of that curve, such as curve.png."), None),
        },
        protocols="baseline",
        examples=(
            "--num_pilots=1000 --pilot_length=64 --num_active=50 --num_antennas=40",
            "--preset=grant_free --protocol=acbpc --threshold_db=-20 --plot=curve.png",
        ),
    ),
    "sweep": Command(
        "Simulate over a grid. The same command resumes it.",
        _sweep,
        {
            "over": (
                Spec("An axis: NAME=1,2,5 or NAME=start:stop:step, ends included. Repeat for more."),
                (),
            ),
            "out": (Spec("The study's folder (required)."), None),
            **SCHEDULER,
            **_SETTINGS,
        },
        protocols="sucre,acbpc",
        examples=(
            "--over=num_ues=1000:28000:1000 --out=study",
            "--over=receiver=collision,mr,zf --over=num_antennas=32,100 --out=receivers",
        ),
        resumes=True,
        in_folder=("results.*", "study.json"),
    ),
    "plot": Command(
        "Plot a stored study.",
        _plot,
        {
            "study": (Spec("The study's folder or netCDF file. It may stand alone, without the flag."), None),
            "metrics": (
                Spec("Variables or delay_cdf, with commas (default: any loss, failure and attempts)."),
                None,
            ),
            "x": (Spec("The axis to draw against (default: the longest)."), None),
            "out": (Spec("The picture (default: plot.png beside the study's results)."), None),
            "log": (Spec("A logarithmic y axis, on which ▽ marks an upper bound.", kind=bool), False),
            "style": (
                Spec("For a page, or for one column of an IEEE paper.", choices=("page", "ieee"), kind=str),
                "page",
            ),
            "math": (Spec("Read $…$ in the protocols' labels as mathematics.", kind=bool), False),
        },
        positional="study",
        examples=("study --metrics=energy", "study --log --style=ieee --out=figure.pdf"),
    ),
    "tune": Command(
        "Tune parameters, and confirm the result with new seeds.",
        _tune,
        {
            **FORMAT,
            "params": (
                Spec("Names, with commas (default: the protocol's floats and arrays). Flags set the start."),
                None,
            ),
            "objective": (
                Spec(
                    "failure, attempts, worst_ring, worst_decile, energy, delay, age, a metric, or a mix: "
                    "failure:1,energy:0.01."
                ),
                None,
            ),
            "max_failure": (
                Spec("Cap on the failure probability. The objective then defaults to energy."),
                None,
            ),
            "caps": (
                Spec("METRIC=limit, or one for each load with commas. Repeat for more."),
                (),
            ),
            "method": (
                Spec(
                    "How to search.",
                    choices=("auto", "gradient", "perturbation", "evolution"),
                    kind=str,
                ),
                "auto",
            ),
            "loads": (Spec("Values of num_ues to average over: a list, or start:stop:step."), None),
            **BOUNDS,
            "num_steps": (
                Spec("Steps in the best valley (default: from the number of parameters)."),
                None,
            ),
            "budget": (
                Spec("Blocks of one cell that the steps may simulate, in place of num_steps."),
                None,
            ),
            "out": (
                Spec("A folder for protocol.json, the result and its plots. A tuning resumes there."),
                None,
            ),
            **flags_of(RunOptions, "seed", "num_trials"),
        },
        protocols="sucre",
        examples=(
            "--protocol=sucre --params=bias",
            "--protocol=acbpc --max_failure=0.76 --min_sinr_db=0 --out=tuned",
            "--protocol=sucre --params=bias,max_attempts",
            "--protocol=neural --min_sinr_db=0 --out=trained",
        ),
        resumes=True,
        in_folder=("path.*", "surrogate.*"),
    ),
    **comparing.COMMANDS,
    **planning.COMMANDS,
    "reproduce": Command(
        "Make a paper's figures, and check each number that it states.",
        _reproduce,
        {
            "out": (Spec("The folder to write to."), "out"),
            "paper": (
                Spec(
                    "The paper, or the subject.",
                    choices=("acbpc", "sucre", "tr37868", "cellfree", "receivers", "detection"),
                    kind=str,
                ),
                "acbpc",
            ),
            "quick": (Spec("Fewer points and trials.", kind=bool), False),
            **flags_of(RunOptions, "seed"),
        },
        examples=("--out=out", "--paper=receivers --quick --out=receivers"),
    ),
    "repeat": Command(
        "Run again what a result's JSON describes.",
        _repeat,
        {
            "result": (Spec("The JSON file. It may stand alone, without the flag."), None),
            "population": (Spec("The run's population, if it has moved."), None),
            "arrivals_per_block": (Spec("The run's trace, if it has moved."), None),
            **FORMAT,
        },
        positional="result",
        examples=("run.json", "run.json --format=latex"),
    ),
    "population": Command(
        "Turn a measurement file or a ray tracer's output into a population.",
        _population,
        {
            "file": (
                Spec("Text, JSON, Parquet, netCDF, .mat, .npy, .npz or .xlsx. The flag may be left out."),
                None,
            ),
            "out": (Spec("The CSV file to write."), None),
            "plot": (Spec("A picture of the map and the gains, beside the paper's cell."), None),
            **flags_of(Survey),
        },
        positional="file",
        examples=("drive_test.csv --out=ues.csv", "drive_test.csv --plot=ues.png"),
    ),
    "protocols": Command("List the built-in protocols.", _protocols, {}),
    "check": Command(
        "Test every kind of run on this machine's device, and time it.",
        _check,
        {
            "format": (Spec("Output format.", choices=("table", "json"), kind=str), "table"),
            "quick": (Spec("Only the two engines, in one cell.", kind=bool), False),
            "families": (Spec("The kinds of run to test, with commas (default: all)."), None),
            **flags_of(RunOptions, "seed"),
        },
        examples=("--quick", "--families=packets,devices --format=json"),
    ),
}

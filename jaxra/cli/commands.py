"""The commands. Each imports what it needs when it runs, so that a first result does not wait for xarray."""

import inspect
import json
import sys
from pathlib import Path
from typing import Any

import jaxra
from jaxra.backend import devices
from jaxra.cli.options import Flags, cluster, flags_of, picture_path
from jaxra.cli.parsing import Command, ParsedCall
from jaxra.cli.printing import FORMAT, LOOKS, columns_in, labelled, show, show_runs
from jaxra.errors import InputError
from jaxra.io import array_files, writing
from jaxra.io.display import TextTable
from jaxra.io.survey import Survey
from jaxra.io.text import printable
from jaxra.parameters import Spec, specs
from jaxra.protocols import BUILT_IN
from jaxra.results import summary
from jaxra.results.metrics import shown_energy
from jaxra.results.result import METRICS
from jaxra.results.scores import scored
from jaxra.run.collision import USUAL_CONTENDERS, collide_each
from jaxra.run.job import RunOptions
from jaxra.run.simulation import simulate_each

EVENTS_FORMAT_VERSION = 1
_SCHEDULER = {"scheduler": (Spec("Address of a Dask scheduler to run on."), None)}


def _with_progress(call: ParsedCall) -> dict[str, Any]:
    return call.keywords | {"progress": sys.stderr.isatty()}


def _optional(name: str, help: str) -> Flags:
    return {name: (Spec(help), None)}


def _simulate(call: ParsedCall) -> None:
    labels = list(labelled(call))
    columns = columns_in(call, own=["difference"])
    scenario = scored(call.scenario, call.keywords.pop("scores", None))
    results = simulate_each(call.protocols, scenario, RunOptions(**call.keywords), sys.stderr.isatty())
    show_runs(call, results, labels=labels, columns=columns)


def _events(call: ParsedCall) -> None:
    out = Path(call.required("out")).expanduser()
    is_parquet = out.suffix.lower() == ".parquet"
    if not is_parquet and out.suffix.lower() != ".csv":
        raise InputError(f"out must name a CSV or a Parquet file, such as events.csv, got {out}")
    if is_parquet:
        array_files.library("pyarrow", "out")
    if call.own["colour"] and not call.own["plot"]:
        raise InputError("colour needs a picture; give --plot")
    writing.make_folder(out.parent)

    table = jaxra.events(call.protocol, call.scenario, **call.keywords)
    stored = table.assign(format_version=EVENTS_FORMAT_VERSION)
    if is_parquet:
        with writing.atomic(out) as partial:
            stored.to_parquet(partial, index=False)
    else:
        writing.write_frame(out, stored)
    print(f"Wrote {len(table)} events to {printable(out)}.")
    if picture := call.own["plot"]:
        from jaxra.plots import charts, pictures

        figure = pictures.draw_events(
            charts.PageFigure(), table, trial=0, cell=None, colour=call.own["colour"]
        )
        charts.save(figure, picture)


def _collisions(call: ParsedCall) -> None:
    contenders = call.keywords.pop("contenders", USUAL_CONTENDERS)
    show_runs(call, collide_each(call.protocols, call.scenario, contenders, RunOptions(**call.keywords)))


def _detect(call: ParsedCall) -> None:
    has_cell = bool(call.given - call.keywords.keys() - call.own.keys())
    found = jaxra.detect(*((call.protocol, call.scenario) if has_cell else ()), **_with_progress(call))
    show(call, found.curve if call.own["curve"] and call.own["format"] != "json" else found)
    if picture := call.own["plot"]:
        from jaxra.plots.pictures import detection_chart

        detection_chart(found).save_picture(picture)


def _sweep(call: ParsedCall) -> None:
    out = call.required("out")
    with cluster(call.own["scheduler"]) as client:
        study = jaxra.sweep(call.protocols, call.scenario, executor=client, **_with_progress(call))
    print(f"{study['warnings'].size} points in {out}: results.csv, results.nc, results.mat and results.png")


def _plot(call: ParsedCall) -> None:
    from jaxra.plots.studies import study_chart

    study = Path(call.required("study"))
    out = picture_path(
        "out", call.own["out"] or str((study if study.is_dir() else study.parent) / "plot.png")
    )
    study_chart(jaxra.load(study), **call.keywords).save_picture(out)
    print(out)


def _tune(call: ParsedCall) -> None:
    tuned = jaxra.tune(call.protocol, call.scenario, **_with_progress(call))
    show(call, tuned, labels=[tuned.protocol.name])
    if "out" in call.keywords:
        from jaxra.studies.tuning import charts

        out = writing.make_folder(call.keywords["out"])
        charts.path_chart(tuned).save(out / "path")
        if charts.surrogate_parameters(tuned):
            charts.surrogate_chart(tuned).save(out / "surrogate")


def _compare(call: ParsedCall) -> None:
    columns = columns_in(call, own=("params", "difference"))
    with cluster(call.own["scheduler"]) as client:
        found = jaxra.compare(
            labelled(call),
            call.scenario,
            objective=call.own["objective"],
            executor=client,
            **_with_progress(call),
        )
    show(call, found, for_people=[found.table(columns)])


def _capacity(call: ParsedCall) -> None:
    from jaxra.studies.planning.answers import CAPACITY_COLUMNS, Capacities, capacity_chart

    over = call.keywords.get("over", {})
    if (picture := call.own["plot"]) and not over:
        raise InputError("plot needs a parameter to run along; give --over")
    columns = columns_in(call, own=[*CAPACITY_COLUMNS, *over])
    found = jaxra.capacity(labelled(call), call.scenario, **_with_progress(call))
    assert isinstance(found, Capacities)
    show(call, found, for_people=[found.table(columns)])
    if picture:
        capacity_chart(found).save_picture(picture)


def _sensitivity(call: ParsedCall) -> None:
    from jaxra.plots import charts
    from jaxra.studies.planning.answers import draw_sensitivity

    found = jaxra.sensitivity(call.protocol, call.scenario, **_with_progress(call))
    show(call, found)
    if picture := call.own["plot"]:
        charts.save(draw_sensitivity(charts.PageFigure(), found), picture)


def _front(call: ParsedCall) -> None:
    from jaxra.studies.tuning.charts import front_chart

    out = call.required("out")
    tunings = jaxra.front(call.protocol, call.scenario, **_with_progress(call))
    front_chart(tunings).save(writing.make_folder(out) / "front")
    first = tunings[0].after
    names = list(dict.fromkeys([first.undelivered_metric, "energy", *map(shown_energy, first.results)]))
    rows = [[*map(each.after.mean, names), summary.listed(each.params)] for each in tunings]
    note = f"front.png, front.pdf and front.csv are in {out}."
    print(TextTable([*(METRICS[name].column for name in names), "Tuned"], rows, note))


def _reproduce(call: ParsedCall) -> None:
    out = call.required("out")
    report = jaxra.reproduce(out, **_with_progress(call))
    print(report, f"\nFigures, their data, report.md and claims.json are in {out}", sep="\n")


def _repeat(call: ParsedCall) -> None:
    results = jaxra.repeat(call.required("result"), **call.keywords)
    show_runs(call, results if isinstance(results, list) else [results])


def _population(call: ParsedCall) -> None:
    source = call.required("file")
    if (out := call.own["out"]) is not None and Path(out).suffix.lower() != ".csv":
        raise InputError(f"out must name a CSV file, such as ues.csv, got {out}")
    population = jaxra.read_population(source, **{name: call.own[name] for name in specs(Survey)})
    if out is not None:
        population.save(out)
        print(f"Wrote {printable(out)}, for --population.")
    if picture := call.own["plot"]:
        from jaxra.plots import charts, pictures

        charts.save(pictures.draw_population(charts.PageFigure(), population), picture)


def _protocols(_: ParsedCall) -> None:
    rows = [[name, inspect.getmodule(cls).__doc__] for name, cls in BUILT_IN.items()]  # type: ignore[union-attr]
    print(TextTable(["Protocol", "What it is"], rows, "jaxra simulate --helpfull lists their parameters."))


def _check(call: ParsedCall) -> int:
    from jaxra.studies import checking

    quick = call.own["quick"]
    chosen = call.own["families"] or (checking.QUICK if quick else list(checking.FAMILIES))
    for name in chosen:
        Spec(kind=str, choices=tuple(checking.FAMILIES)).check("families", name)
    checked = checking.check(chosen, seed=call.own["seed"], quick=quick, progress=sys.stderr.isatty())
    devices.warn_of_unused_gpu()  # only now, as JAX takes most of a GPU's memory when it starts
    print(json.dumps(checked.to_dict(), allow_nan=False) if call.own["format"] == "json" else checked)
    return 0 if checked.passed else 1


COMMANDS = {
    "simulate": Command(
        "Simulate random access with retries, and compare protocols.",
        _simulate,
        calls="simulate",
        flags={**FORMAT, **LOOKS},
        protocols="baseline,sucre,acbpc",
        examples=(
            "--protocols=sucre,acbpc --num_ues=8000",
            "--protocol=baseline --receiver=zf --decoding_rounds=8 --format=json",
            "--preset=tr37868 --barring=dynamic",
        ),
    ),
    "events": Command(
        "List each UE's attempts, bars and drops, to follow a rule.",
        _events,
        calls="events",
        flags={
            **_optional("out", "The CSV or Parquet file to write (required)."),
            **_optional("plot", "A picture of the first cell's pilots against blocks, such as events.png."),
            "colour": (Spec("What colours the UEs in it.", kind=str, choices=("power", "attempt")), None),
        },
        protocols="sucre",
        examples=("--out=events.csv", "--protocol=acbpc --num_blocks=12 --out=a.parquet --plot=a.png"),
    ),
    "collisions": Command(
        "The chance of resolving a collision of n freshly drawn UEs.",
        _collisions,
        calls="collisions",
        flags=FORMAT,
        protocols="sucre,acbpc",
        examples=("--contenders=2,10", "--protocol=sucre --channel=los --contenders=1:20"),
    ),
    "detect": Command(
        "Find which of many pilots were sent in one block. A protocol or a scenario sets their powers.",
        _detect,
        calls="detect",
        flags={
            **FORMAT,
            "curve": (Spec("Print misses and false alarms at every threshold.", kind=bool), False),
            **_optional("plot", "A picture of that curve, such as curve.png."),
        },
        protocols="baseline",
        examples=(
            "--num_pilots=1000 --pilot_length=64 --num_active=50 --num_antennas=40 --snr_range_db=-15:0",
            "--preset=grant_free --protocol=acbpc --threshold_db=-20 --plot=curve.png",
        ),
    ),
    "sweep": Command(
        "Simulate over a grid. The same command resumes it.",
        _sweep,
        calls="sweep",
        flags=_SCHEDULER,
        protocols="sucre,acbpc",
        examples=(
            "--over=num_ues=1000:28000:1000 --out=study",
            "--over=receiver=collision,mr,zf --over=num_antennas=32,100 --out=receivers",
        ),
        resumes=True,
        in_folder=("results.*", "study.json"),
    ),
    "plot": Command(
        "Plot a stored study or comparison.",
        _plot,
        calls="plot",
        flags={
            **_optional(
                "study", "The folder, or a study's netCDF file. It may stand alone, without the flag."
            ),
            **_optional("out", "The picture (default: plot.png beside the study's results)."),
        },
        positional="study",
        examples=(
            "study --metrics=energy",
            "rivals --metrics=failure_by_ring --at=num_ues=15000 --style=ieee --out=rings.pdf",
        ),
    ),
    "tune": Command(
        "Tune parameters, and confirm the result with new seeds. Their own flags set the start.",
        _tune,
        calls="tune",
        flags=FORMAT,
        protocols="sucre",
        examples=(
            "--protocol=sucre --params=bias,max_attempts",
            "--protocol=acbpc --max_failure=0.76 --min_sinr_db=0 --out=tuned",
            "--protocol=acbpc --objective=failure:1,energy:0.01",
            "--protocol=neural --min_sinr_db=0 --out=trained",
        ),
        resumes=True,
        in_folder=("path.*", "surrogate.*"),
    ),
    "compare": Command(
        "Tune several protocols alike, and say which is better.",
        _compare,
        calls="compare",
        flags={
            "objective": (Spec("As for tune (default: failure). Repeat for a ranking by each."), ()),
            **FORMAT,
            **LOOKS,
            **_SCHEDULER,
        },
        protocols="baseline,sucre,acbpc",
        examples=(
            "--protocols=mine.py:Mine,baseline,sucre,acbpc",
            "--objective=worst_decile --models=all --min_sinr_db=0 --out=rivals",
            "--pin=max_attempts --loads=8000,15000 --columns=params,failure --format=latex",
        ),
        resumes=True,
        in_folder=("comparison.*", "leads.*"),
    ),
    "capacity": Command(
        "The largest number of UEs that meets some limits.",
        _capacity,
        calls="capacity",
        flags={**FORMAT, **LOOKS, **_optional("plot", "A picture of the curve, such as capacity.png.")},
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
        calls="sensitivity",
        flags={**FORMAT, **_optional("plot", "A picture of the changes, such as bars.png.")},
        protocols="sucre",
        examples=("--protocol=acbpc --plot=bars.png", "--metric=energy --params=num_ues,bias"),
    ),
    "front": Command(
        "Trace failure against energy by several tunings. The same command resumes.",
        _front,
        calls="front",
        protocols="acbpc",
        examples=("--protocol=acbpc --min_sinr_db=0 --out=front",),
        resumes=True,
        in_folder=("front.*",),
    ),
    "reproduce": Command(
        "Make a paper's figures, and check each number that it states.",
        _reproduce,
        calls="reproduce",
        flags={"out": (Spec("The folder to write to."), "out")},
        examples=("--out=out", "--paper=receivers --quick --out=receivers"),
    ),
    "repeat": Command(
        "Run again what a result's JSON describes.",
        _repeat,
        calls="repeat",
        flags={**_optional("result", "The JSON file. It may stand alone, without the flag."), **FORMAT},
        positional="result",
        examples=("run.json", "run.json --format=latex"),
    ),
    "population": Command(
        "Turn a measurement file or a ray tracer's output into a population.",
        _population,
        flags={
            **_optional(
                "file", "Text, JSON, Parquet, netCDF, .mat, .npy, .npz or .xlsx. It may stand alone."
            ),
            **_optional("out", "The CSV file to write."),
            **_optional("plot", "A picture of the map and the gains, beside the paper's cell."),
            **flags_of(Survey),
        },
        positional="file",
        examples=("drive_test.csv --out=ues.csv", "drive_test.csv --plot=ues.png"),
    ),
    "protocols": Command("List the built-in protocols.", _protocols),
    "check": Command(
        "Test every kind of run on this machine's device, and time it.",
        _check,
        flags={
            "format": (Spec("Output format.", choices=("table", "json"), kind=str), "table"),
            "quick": (Spec("Only the two engines, in one cell.", kind=bool), False),
            **_optional("families", "The kinds of run to test, with commas (default: all)."),
            **flags_of(RunOptions, "seed"),
        },
        examples=("--quick", "--families=packets,devices --format=json"),
    ),
}

"""The commands. Each imports what it needs when it runs, so that a first result does not wait for xarray."""

import contextlib
import json
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jaxra
from jaxra.backend import devices
from jaxra.cli.parsing import Command, Options, flags_of
from jaxra.cli.values import listed, named
from jaxra.errors import InputError
from jaxra.io import writing
from jaxra.io.display import TextTable
from jaxra.parameters import Spec
from jaxra.run.collision import DEFAULT_TRIALS, collide_each
from jaxra.run.simulation import Settings, simulate_each

_SETTINGS = flags_of(Settings)
_FORMAT = {"format": (Spec("Output format.", choices=("table", "json"), kind=str), "table")}


def _simulate(options: Options) -> None:
    settings = Settings(**{name: options.values[name] for name in _SETTINGS})
    results = simulate_each(options.protocols, options.scenario, settings, sys.stderr.isatty())
    if options.values["format"] == "json":
        _print_json(results)
    elif len(results) == 1:
        extras = filter(None, (results[0].by_class, results[0].by_distance or results[0].by_gain))
        print(results[0], *extras, sep="\n\n")
    else:
        names = ("failure_probability", "worst_ring_failure", "mean_attempts", "energy")
        rows = [[result.protocol.name, *(getattr(result, name) for name in names)] for result in results]
        print(TextTable(["protocol", "failure", "worst ring", "mean attempts", "energy per UE"], rows))
        print("\n± is one standard error. Energy is in full-power pilot symbols.")


def _collisions(options: Options) -> None:
    settings = Settings(**{name: options.values[name] for name in ("num_trials", "seed", "engine")})
    contenders: Any = listed("contenders", options.values["contenders"])
    results = collide_each(options.protocols, options.scenario, contenders, settings)
    if options.values["format"] == "json":
        _print_json(results)
    else:
        print(*(f"{TextTable([result.protocol.name], [])}\n{result}" for result in results), sep="\n\n")


def _sweep(options: Options) -> None:
    values, out = options.values, _required(options, "out")
    axes = {
        name: listed(name, text)
        for name, text in named("over", values["over"], "num_ues=1000:9000:1000").items()
    }
    if twice := options.given & set(axes):
        raise InputError(f"{min(twice)} is both set by its flag and swept by --over")
    settings = {name: values[name] for name in _SETTINGS}
    with _cluster(values["scheduler"]) as client:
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


@contextlib.contextmanager
def _cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: install jaxra with its dask extra") from None
    try:
        client = distributed.Client(address, timeout=15)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot reach {address}: {error}") from None
    with client:
        yield client


def _plot(options: Options) -> None:
    from matplotlib.backend_bases import FigureCanvasBase

    from jaxra.plots.studies import study_chart

    study = Path(_required(options, "study"))
    out = Path(options.values["out"] or (study if study.is_dir() else study.parent) / "plot.png")
    if out.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"out must name a picture, such as plot.png or plot.pdf, got {out}")
    chart = study_chart(jaxra.load(study), options.values["metrics"].split(","), options.values["x"])
    chart.save_picture(writing.make_folder(out.parent) / out.name)
    print(out)


def _tune(options: Options) -> None:
    values = options.values
    if len(options.protocols) != 1:
        raise InputError("protocol: tune takes one protocol at a time")
    caps: Any = {name: text.split(",") for name, text in named("caps", values["caps"], "energy=10").items()}
    bounds: Any = {
        name: text.split(":") for name, text in named("bounds", values["bounds"], "bias=-50:0").items()
    }
    loads: Any = None if values["loads"] is None else listed("loads", values["loads"])
    tuned = jaxra.tune(
        options.protocols[0],
        options.scenario,
        params=None if values["params"] is None else [name.strip() for name in values["params"].split(",")],
        loads=loads,
        bounds=bounds,
        caps=caps,
        progress=sys.stderr.isatty(),
        **{
            name: values[name]
            for name in ("objective", "max_failure", "method", "num_steps", "num_trials", "seed", "out")
        },
    )
    _print_json([tuned]) if values["format"] == "json" else print(tuned)
    if values["out"] is not None:
        from jaxra.plots import tunings

        out = writing.make_folder(values["out"])
        tunings.path_chart(tuned).save(out / "path")
        if tunings.surrogate_parameters(tuned):
            tunings.surrogate_chart(tuned).save(out / "surrogate")


def _reproduce(options: Options) -> None:
    out, values = _required(options, "out"), options.values
    progress = sys.stderr.isatty()
    report = jaxra.reproduce(
        out, paper=values["paper"], quick=values["quick"], seed=values["seed"], progress=progress
    )
    print(report, f"\nFigures, their data, report.md and claims.json are in {out}", sep="\n")


def _check(options: Options) -> int:
    from jaxra.paper.device_check import check

    devices.warn_of_unused_gpu()
    print(checked := check(options.values["seed"]))
    return 0 if checked.passed else 1


def _required(options: Options, name: str) -> str:
    if not options.values[name]:
        raise InputError(f"--{name} is required")
    return str(options.values[name])


def _print_json(results: Sequence[Any]) -> None:
    """One object for one protocol, and a list of them for several."""
    values = [result.to_dict() for result in results]
    print(json.dumps(values[0] if len(values) == 1 else values, allow_nan=False))


COMMANDS = {
    "simulate": Command(
        "Simulate random access with retries, and compare protocols.",
        _simulate,
        {**_FORMAT, **_SETTINGS},
        protocols="baseline,sucre,acbpc",
    ),
    "collisions": Command(
        "The chance of resolving a collision of n freshly drawn UEs.",
        _collisions,
        {
            **_FORMAT,
            "contenders": (Spec("UEs on the pilot: a list, or start:stop:step."), "1:10"),
            "num_trials": (Spec("Collisions for each number of contenders."), DEFAULT_TRIALS),
            **flags_of(Settings, "seed", "engine"),
        },
        protocols="sucre,acbpc",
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
            "scheduler": (Spec("Address of a Dask scheduler to run the points on."), None),
            **_SETTINGS,
        },
        protocols="sucre,acbpc",
    ),
    "plot": Command(
        "Plot a stored study.",
        _plot,
        {
            "study": (Spec("The study's folder or netCDF file. It may stand alone, without the flag."), None),
            "metrics": (Spec("Variables to draw, with commas."), "failure_probability,mean_attempts"),
            "x": (Spec("The axis to draw against (default: the longest)."), None),
            "out": (Spec("The picture (default: plot.png beside the study's results)."), None),
        },
        positional="study",
    ),
    "tune": Command(
        "Tune by gradient or by evolution, and confirm on the hard simulator.",
        _tune,
        {
            **_FORMAT,
            "params": (
                Spec(
                    "Parameters to tune, with commas (default: all the protocol's). Their flags set the start."
                ),
                None,
            ),
            "objective": (
                Spec(
                    "failure, attempts, worst_ring, worst_decile, energy, delay, or a mix: "
                    "failure:1,energy:0.01."
                ),
                None,
            ),
            "max_failure": (
                Spec("Cap on the failure probability. The objective then defaults to energy."),
                None,
            ),
            "caps": (
                Spec("METRIC=limit, or one for each load with commas. Repeat for more.", newer=True),
                (),
            ),
            "method": (
                Spec("How to search.", choices=("auto", "gradient", "evolution"), kind=str, newer=True),
                "auto",
            ),
            "loads": (Spec("Values of num_ues to average over: a list, or start:stop:step."), None),
            "bounds": (Spec("NAME=low:high, in the parameter's unit. Repeat for more."), ()),
            "num_steps": (
                Spec("Gradient steps or generations (default: from the number of parameters)."),
                None,
            ),
            "out": (
                Spec("A folder for protocol.json, the result and its plots. A tuning resumes there."),
                None,
            ),
            **flags_of(Settings, "seed", "num_trials"),
        },
        protocols="sucre",
    ),
    "reproduce": Command(
        "Make a paper's figures, and check each number that it states.",
        _reproduce,
        {
            "out": (Spec("The folder to write to."), "out"),
            "paper": (Spec("The paper.", choices=("acbpc", "sucre", "tr37868"), kind=str), "acbpc"),
            "quick": (Spec("Fewer points and trials.", kind=bool), False),
            **flags_of(Settings, "seed"),
        },
    ),
    "check": Command(
        "Test both engines on this machine's device, and time them.", _check, flags_of(Settings, "seed")
    ),
}

"""Plots of a tuning. Only `plot_surrogate` runs the hard simulator for its points."""

import os
from collections.abc import Iterable, Sequence

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxra.errors import InputError
from jaxra.io.writing import FilePath
from jaxra.parameters import check_kind, check_names, specs
from jaxra.plots.charts import Chart, Curve, Panel, exact
from jaxra.plots.styles import axis_label
from jaxra.results.estimates import Estimate, ratio, stack
from jaxra.results.result import METRICS, described
from jaxra.run import many
from jaxra.run.job import RunOptions
from jaxra.run.point import Point
from jaxra.studies.tuning.objectives import in_words
from jaxra.studies.tuning.space import space_of
from jaxra.studies.tuning.surrogate import make_surrogate
from jaxra.studies.tuning.tuned import Tuned
from jaxra.studies.tuning.tuner import tunings_in

_SAMPLES = 4


def plot_path(tuned: Tuned) -> Figure:
    """The objective, and each parameter, against the optimiser's step."""
    check_kind("tuned", tuned, Tuned, "what tune returns")
    return path_chart(tuned).show()


def plot_surrogate(tuned: Tuned, param: str | None = None, values: Sequence[float] | None = None) -> Figure:
    """The surrogate's failure over the hard simulator's, along one parameter, with the others as tuned."""
    check_kind("tuned", tuned, Tuned, "what tune returns")
    return surrogate_chart(tuned, param, values).show()


def plot_front(tunings: "Tuned | FilePath | Sequence[Tuned | FilePath]") -> Figure:
    """Failure against energy on the hard simulator, for tunings, their folders, or that of a `front`."""
    given = list(tunings) if isinstance(tunings, Iterable) and not isinstance(tunings, str) else [tunings]
    for each in given:
        check_kind("tunings", each, Tuned | str | os.PathLike, "what tune returns, or its folder")
    return front_chart(
        [x for each in given for x in ([each] if isinstance(each, Tuned) else tunings_in(each))]
    ).show()


def path_chart(tuned: Tuned) -> Chart:
    steps = np.arange(len(tuned.path.objective))
    if not steps.size:
        raise InputError(
            "this tuning's folder did not keep its path; path.csv has it, if the command made one"
        )
    objective = Curve(steps, exact(tuned.path.objective), tuned.protocol.name, "objective")
    owners = space_of(tuned.protocol, tuned.scenario, list(tuned.params), {}).owners
    params = []
    for style, name in enumerate(tuned.params):
        columns = tuned.path.values[:, owners == name]
        moved = np.linalg.norm(columns - columns[0], axis=1)
        y, label = (columns[:, 0], name) if columns.shape[1] == 1 else (moved, f"{name}, distance moved")
        params.append(Curve(steps, exact(y), style, name=label))
    where = "the surrogate" if tuned.method == "gradient" else "the simulator"
    goal = in_words(tuned.objective, lambda name: described(name).with_unit)
    panels = [
        Panel("Step", f"Objective on {where}", [objective], goal),
        Panel("Step", "Parameter value", params),
    ]
    return Chart("The optimiser's path", panels)


def surrogate_parameters(tuned: Tuned) -> list[str]:
    """The tuned parameters that `plot_surrogate` can draw."""
    return [n for n in tuned.params if tuned.method == "gradient" and specs(tuned.protocol)[n].kind is float]


def surrogate_chart(tuned: Tuned, param: str | None = None, values: Sequence[float] | None = None) -> Chart:
    if not (floats := surrogate_parameters(tuned)):
        raise InputError("plot_surrogate needs a float parameter that was tuned by gradient")
    param = param or floats[0]
    check_names([param], floats, "this plot")
    scenario = tuned.after.results[0].scenario if tuned.after.results else tuned.scenario
    if values is None:
        space = space_of(tuned.protocol, scenario, [param], {})
        (low,) = space.low
        (high,) = space.high
        (scale,) = space.scale
        ends = (getattr(tuned.start, param), *(tuned.params[param] + side * scale for side in (-0.7, 0.7)))
        values = np.linspace(max(min(ends), low), min(max(ends), high), 13).tolist()
    protocols = [tuned.protocol.replace(**{param: value}) for value in values]
    surrogate = make_surrogate(tuned.protocol, scenario)
    soft = np.array(
        [[surrogate(p, jax.random.key(i)).failure_probability for p in protocols] for i in range(_SAMPLES)]
    )
    settings = RunOptions(seed=tuned.seed, target_stderr=0.003)
    runs = many.run_all([Point(protocol, scenario, settings) for protocol in protocols])
    hard = stack([run.result.failure_probability for run in runs])
    curves = [
        Curve(values, hard, tuned.protocol.name, "hard simulator"),
        Curve(values, ratio(soft, np.ones_like(soft)), "theory", name="Surrogate"),
    ]
    panel = Panel(
        axis_label(param),
        METRICS["failure_probability"].with_unit,
        curves,
        f"tuned: {tuned.params[param]:.4g}",
    )
    return Chart(f"Surrogate and simulator at K0 = {scenario.num_ues}", [panel])


def front_chart(tunings: Sequence[Tuned]) -> Chart:
    if not tunings:
        raise InputError("tunings is empty")
    curves = []
    for name in dict.fromkeys(tuned.protocol.name for tuned in tunings):
        own = [tuned for tuned in tunings if tuned.protocol.name == name]
        assessments = sorted((tuned.after for tuned in own), key=lambda assessment: assessment.energy.value)
        failures: Estimate = stack([assessment.undelivered for assessment in assessments])
        start = own[0].before
        curves.append(Curve([assessment.energy.value for assessment in assessments], failures, name, "tuned"))
        curves.append(Curve([start.energy.value], stack([start.undelivered]), name, "start", variant=1))
    panel = Panel(
        METRICS["energy"].with_unit,
        METRICS[tunings[0].after.undelivered_metric].with_unit,
        curves,
        options={"xscale": "log"},
    )
    return Chart("The front of failure against energy", [panel])

"""Plots of a tuning. The last two run the hard simulator for their points."""

from collections.abc import Sequence

import jax
import numpy as np
from matplotlib.figure import Figure

from jaxra.errors import InputError
from jaxra.parameters import check_names
from jaxra.plots.charts import Chart, Curve, Panel, exact, metric_label
from jaxra.results.estimates import Estimate, ratio, stack
from jaxra.run.simulation import Settings, run
from jaxra.tuning.descent import space_of
from jaxra.tuning.surrogate import make_surrogate
from jaxra.tuning.tuner import Tuned

_SAMPLES = 4


def plot_path(tuned: Tuned) -> Figure:
    """The objective on the surrogate, and each parameter, against the optimiser's step."""
    return path_chart(tuned).show()


def plot_surrogate(tuned: Tuned, param: str | None = None, values: Sequence[float] | None = None) -> Figure:
    """The surrogate's failure over the hard simulator's, along one parameter, with the others as tuned."""
    return surrogate_chart(tuned, param, values).show()


def plot_front(tunings: Sequence[Tuned]) -> Figure:
    """Failure against energy on the hard simulator, for tunings under several caps or weights."""
    return front_chart(tunings).show()


def path_chart(tuned: Tuned) -> Chart:
    steps = np.arange(len(tuned.path.objective))
    objective = Curve(steps, exact(tuned.path.objective), tuned.protocol.name, "objective")
    params = [
        Curve(steps, exact(tuned.path.values[:, i]), i, name=name) for i, name in enumerate(tuned.params)
    ]
    goal = " + ".join(
        name if weight == 1 else f"{weight:g} {name}" for name, weight in tuned.objective.items()
    )
    panels = [
        Panel("Step", "Objective on the surrogate", [objective], goal),
        Panel("Step", "Parameter value", params),
    ]
    return Chart("The optimiser's path", panels)


def surrogate_chart(tuned: Tuned, param: str | None = None, values: Sequence[float] | None = None) -> Chart:
    param = param or next(iter(tuned.params))
    check_names([param], tuned.params, "this tuning")
    scenario = tuned.after.results[0].scenario
    if values is None:
        _, (low,), (high,), (scale,) = space_of(tuned.protocol, [param], {})
        ends = (
            getattr(tuned.start, param),
            tuned.params[param] - 0.7 * scale,
            tuned.params[param] + 0.7 * scale,
        )
        values = np.linspace(max(min(ends), low), min(max(ends), high), 13).tolist()
    protocols = [tuned.protocol.replace(**{param: value}) for value in values]
    surrogate = make_surrogate(tuned.protocol, scenario)
    soft = np.array(
        [[surrogate(p, jax.random.key(i)).failure_probability for p in protocols] for i in range(_SAMPLES)]
    )
    settings = Settings(seed=tuned.seed, target_stderr=0.003)
    hard = stack([run(protocol, scenario, settings)[0].failure_probability for protocol in protocols])
    curves = [
        Curve(values, hard, tuned.protocol.name, "hard simulator"),
        Curve(values, ratio(soft, np.ones_like(soft)), "theory", name="Surrogate"),
    ]
    panel = Panel(param, metric_label("failure_probability"), curves, f"tuned: {tuned.params[param]:.4g}")
    return Chart(f"Surrogate and simulator at K0 = {scenario.num_ues}", [panel])


def front_chart(tunings: Sequence[Tuned]) -> Chart:
    if not tunings:
        raise InputError("tunings is empty")
    curves = []
    for name in dict.fromkeys(tuned.protocol.name for tuned in tunings):
        own = [tuned for tuned in tunings if tuned.protocol.name == name]
        scores = sorted((tuned.after for tuned in own), key=lambda score: score.energy.value)
        failures: Estimate = stack([score.failure_probability for score in scores])
        start = own[0].before
        curves.append(Curve([score.energy.value for score in scores], failures, name, "tuned"))
        curves.append(
            Curve([start.energy.value], stack([start.failure_probability]), name, "start", variant=1)
        )
    panel = Panel(
        metric_label("energy"), metric_label("failure_probability"), curves, options={"xscale": "log"}
    )
    return Chart("The front of failure against energy", [panel])

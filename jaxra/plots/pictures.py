"""Pictures that are no charts of curves: a table of events, a map of failure, and a population."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxra.errors import InputError
from jaxra.io.population import Population
from jaxra.model.scenario import Scenario
from jaxra.parameters import check_kind
from jaxra.plots import charts
from jaxra.plots.styles import literal, style_of
from jaxra.results.result import Result

if TYPE_CHECKING:
    import pandas

_NEEDED = ("trial", "cell", "block", "pilot", "gain_db", "repeated", "outcome")
_MOST_BLOCKS = 200
_SPAN = 0.8
"""The share of a block's width over which the UEs on one pilot are spread."""
_LOOKS = {
    "Sent, and withdrew": {"marker": "o", "color": "#999999", "fillstyle": "none", "markersize": 3.5},
    "Repeated, and lost": {"marker": "x", "color": "#D55E00", "markersize": 4},
    "Admitted": {"marker": "o", "color": "#0072B2", "markersize": 4.5},
}
_MOST_POINTS = 20_000
_OURS, _PAPERS = "#D55E00", "#0072B2"


def plot_events(events: "pandas.DataFrame", *, trial: int = 0, cell: int = 0) -> Figure:
    """One cell's attempts in a table from `events`. The UEs on a pilot stand side by side, weakest first."""
    return draw_events(charts.shown(), events, trial=trial, cell=cell)


def draw_events(figure: charts.PageFigure, events: "pandas.DataFrame", *, trial: int, cell: int) -> Figure:
    if not set(_NEEDED) <= set(getattr(events, "columns", ())):
        raise InputError(f"plot_events needs a table from events, with the columns {', '.join(_NEEDED)}")
    attempts = events[(events["trial"] == trial) & (events["cell"] == cell) & events["pilot"].notna()]
    if attempts.empty:
        raise InputError(f"events has no attempt in trial {trial} and cell {cell}")
    if attempts["block"].max() - attempts["block"].min() >= _MOST_BLOCKS:
        raise InputError(
            f"plot_events draws at most {_MOST_BLOCKS} blocks; lower num_blocks, or pick some, as in "
            "events[events.block < 30]"
        )
    on_pilot = attempts.groupby(["block", "pilot"])["gain_db"]
    place = (on_pilot.rank(method="first") - 0.5) / on_pilot.transform("size") - 0.5
    x = attempts["block"] + _SPAN * place
    admitted = attempts["outcome"] == "admitted"
    repeated = attempts["repeated"].astype(bool)
    kinds = (~repeated & ~admitted, repeated & ~admitted, admitted)
    with figure.styled():
        figure.set_layout_engine("constrained")
        figure.set_size_inches(7.5, 3.2)
        axes = figure.add_subplot()
        for (label, look), chosen in zip(_LOOKS.items(), kinds, strict=True):
            (marks,) = axes.plot(x[chosen], attempts["pilot"][chosen].astype(int), linestyle="", label=label)
            marks.set(**look)
        for border in range(attempts["block"].min(), attempts["block"].max()):
            axes.axvline(border + 0.5, color="#DDDDDD", linewidth=0.5, zorder=0)
        axes.set(xlabel="Block", ylabel="Pilot")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(integer=True))
        figure.legend(loc="outside upper center", ncols=len(_LOOKS), frameon=False)
    return figure


def plot_map(*results: Result) -> Figure:
    """The failure in each tile of a network's area, with any APs. Results share one scale."""
    return draw_map(charts.shown(), *results)


def draw_map(figure: charts.PageFigure, *results: Result) -> Figure:
    if not results or not all(getattr(result, "failure_map", None) for result in results):
        raise InputError(
            "plot_map needs results from a network of APs or a table of BSs, with the UEs' places"
        )
    columns = min(len(results), 2)
    rows = (len(results) + 1) // 2
    scale = Normalize(0, max(np.nan_to_num(_failures(result)).max() for result in results) or 1)
    with figure.styled():
        figure.set_layout_engine("constrained")
        figure.set_size_inches(3.25 * columns + 1, 3.2 * rows)
        for place, result in enumerate(results, start=1):
            axes = figure.add_subplot(rows, columns, place)
            tiles = result.failure_map
            scenario = result.scenario
            assert tiles is not None
            mesh = axes.pcolormesh(
                tiles.x_edges_m,
                tiles.y_edges_m,
                _failures(result),
                norm=scale,
                cmap="magma_r",
                rasterized=True,
            )
            if (positions_m := scenario.network.ap_positions_m()) is not None:
                axes.plot(*positions_m.T, "^", color="#0072B2", markersize=2.5)
            axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
            title = f"{style_of(result.protocol.name).label}, K0 = {scenario.num_ues}"
            axes.set_title(literal(title), fontsize="medium", loc="left")
        figure.colorbar(mesh, ax=figure.axes, label="Failure probability", shrink=0.85)
    return figure


def _failures(result: Result) -> np.ndarray:
    assert result.failure_map is not None
    return np.asarray(result.failure_map.failure_probability.value)


def plot_population(population: Population) -> Figure:
    """Where the UEs are, if that is known, and the distribution of their gains, beside the paper's cell."""
    check_kind("population", population, Population, "a jaxra.Population")
    return draw_population(charts.shown(), population)


def draw_population(figure: charts.PageFigure, population: Population) -> Figure:
    columns = population.columns
    paper = Scenario().network.reference_ues()
    distances = population.distance_m
    gains = columns["gain_db"]
    paper_gains = 10 * np.log10(paper.gain)
    some = np.random.default_rng(0).permutation(gains.size)[:_MOST_POINTS]
    heard = some[np.isfinite(gains[some])]
    lost = some[np.isneginf(gains[some])]
    size = float(np.clip(6000 / some.size, 2, 30))
    with figure.styled():
        figure.set_layout_engine("constrained")
        figure.set_size_inches(5 if distances is None else 7.5, 3.8)
        *places, law = figure.subplots(1, 1 if distances is None else 2, squeeze=False)[0]
        if "x_m" in columns:
            x = columns["x_m"]
            y = columns["y_m"]
            axes = places[0]
            dots = axes.scatter(x[heard], y[heard], size, gains[heard], linewidths=0, rasterized=True)
            if lost.size:
                axes.scatter(x[lost], y[lost], size, "#999999", marker="x", linewidths=0.6, label="No path")
            corners = Scenario().cell_radius_m * np.exp(1j * np.pi * (np.arange(7) / 3 + 1 / 6))
            axes.plot(corners.real, corners.imag, "--", color=_PAPERS, linewidth=1)
            axes.plot(0, 0, "k^", label="BS")
            axes.set(xlabel="East of the BS (m)", ylabel="North of the BS (m)")
            axes.set_aspect("equal", "datalim")
            figure.colorbar(dots, label="SNR at full power (dB)")
        elif distances is not None:
            places[0].scatter(paper.distance_m[::64], paper_gains[::64], 2, _PAPERS, alpha=0.3, linewidths=0)
            places[0].scatter(distances[heard], gains[heard], size, _OURS, linewidths=0, rasterized=True)
            places[0].set(xlabel="Distance (m)", ylabel="SNR at full power (dB)")

        order = np.argsort(gains)
        shares = np.cumsum(columns.get("weight", np.ones(gains.size))[order])
        drawn = np.unique(np.linspace(0, gains.size - 1, 2000).astype(int))
        steps = np.append(0, shares / shares[-1])[np.stack([drawn, drawn + 1], axis=1)].ravel()
        law.plot(np.repeat(gains[order][drawn], 2), steps, color=_OURS, label="This population")
        law.plot(
            paper_gains[::64],
            np.linspace(0, 1, paper_gains[::64].size),
            "--",
            color=_PAPERS,
            label="The paper's cell",
        )
        law.set(xlabel="SNR at full power (dB)", ylabel="Share of UEs below", ylim=(0, 1.02))
        law.grid(alpha=0.3)
        figure.legend(loc="outside lower center", ncols=4, frameon=False)
    return figure

"""A population's map and its gains, beside the ACBPC paper's cell."""

import numpy as np
from matplotlib.figure import Figure

from jaxra.io.population import Population
from jaxra.model.scenario import Scenario
from jaxra.parameters import check_kind
from jaxra.plots import figures

_MOST_POINTS = 20_000
_OURS, _PAPERS = "#D55E00", "#0072B2"


def plot_population(population: Population) -> Figure:
    """Where the UEs are, if that is known, and the distribution of their gains, beside the paper's cell."""
    check_kind("population", population, Population, "a jaxra.Population")
    return draw(figures.shown(), population)


def draw(figure: figures.PageFigure, population: Population) -> Figure:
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

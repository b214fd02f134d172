"""Failure over the area of a network."""

import numpy as np
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from jaxra.errors import InputError
from jaxra.plots import figures
from jaxra.plots.styles import literal, style_of
from jaxra.results.result import Result


def plot_map(*results: Result) -> Figure:
    """The failure in each tile of a network's area, with any APs. Results share one scale."""
    return draw(figures.shown(), *results)


def draw(figure: figures.PageFigure, *results: Result) -> Figure:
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

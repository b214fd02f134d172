"""The pictures of one run or one input: a table of events, a map of failure, a population, a detection."""

from typing import TYPE_CHECKING

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxra.errors import InputError
from jaxra.io.population import Population
from jaxra.model.scenario import Scenario
from jaxra.parameters import Spec, check_kind
from jaxra.plots import charts
from jaxra.plots.charts import Chart, Curve, Panel
from jaxra.plots.styles import lettered, literal, style_of, wrapped
from jaxra.results.detection import LABELS, Detection
from jaxra.results.result import Result

if TYPE_CHECKING:
    import pandas

_NEEDED = ("trial", "cell", "block", "pilot", "gain_db", "repeated", "outcome")
_MOST_BLOCKS = 200
_SPAN = 0.8
"""The share of a pilot's tile in a block over which its UEs are spread."""
_EVENTS_INCHES = (7.5, 3.6)
_AXES_POINTS = (440, 200)
"""About what the labels and a colour bar leave of that size."""
_PITCH_POINTS = (3.5, 6.0)
"""The distance between marks, from the least at which they can be told apart to the most that helps."""
_LOOKS = {
    "Sent, and withdrew": ("o", "#BBBBBB", 0.3),
    "Repeated, and lost": ("X", "#D55E00", 0.8),
    "Admitted": ("s", "#0072B2", 0.6),
}
"""Each outcome's marker, its colour, and its area over the square of the pitch."""
_SCALES = {"power": "Power (dB below full)", "attempt": "Attempt"}
_MAP_INCHES = 2.4
_MOST_NAMED_CELLS = 60
_MOST_POINTS = 20_000
_OURS, _PAPERS = "#D55E00", "#0072B2"


def plot_events(
    events: "pandas.DataFrame", *, trial: int = 0, cell: int | str | None = None, colour: str | None = None
) -> Figure:
    """One cell's attempts in a table from `events`. The UEs on a pilot stand together, weakest first.

    Where they are too many to tell apart, each pilot is a tile, shaded by its UEs and marked by its outcome.

    Args:
        cell: its id; by default the first.
        colour: "power" or "attempt", to colour each UE by that, or each tile by its mean.
    """
    return draw_events(charts.shown(), events, trial=trial, cell=cell, colour=colour)


def draw_events(
    figure: charts.PageFigure,
    events: "pandas.DataFrame",
    *,
    trial: int,
    cell: int | str | None,
    colour: str | None,
) -> Figure:
    colour = Spec(kind=str, choices=tuple(_SCALES), optional=True).check("colour", colour)
    needed = [*_NEEDED, *filter(None, [colour])]
    if not set(needed) <= set(getattr(events, "columns", ())):
        raise InputError(f"plot_events needs a table from events, with the columns {', '.join(needed)}")
    cell = events["cell"].min() if cell is None else cell
    attempts = events[(events["trial"] == trial) & (events["cell"] == cell) & events["pilot"].notna()]
    if attempts.empty:
        raise InputError(f"events has no attempt in trial {trial} and cell {cell}")
    first, last = attempts["block"].min(), attempts["block"].max()
    if last - first >= _MOST_BLOCKS:
        raise InputError(
            f"plot_events draws at most {_MOST_BLOCKS} blocks; lower num_blocks, or pick some, as in "
            "events[events.block < 30]"
        )
    admitted = attempts["outcome"] == "admitted"
    attempts = attempts.assign(
        pilot=attempts["pilot"].astype(int),
        look=np.where(admitted, 2, attempts["repeated"].astype(bool)),
        shade=_shades(attempts, colour),
    )
    tile_points = np.divide(_AXES_POINTS, [last - first + 1, attempts["pilot"].max() + 1])
    rows, pitch = _packing(_SPAN * tile_points, attempts.groupby(["block", "pilot"]).size().max())
    with figure.styled():
        figure.set_layout_engine("constrained")
        figure.set_size_inches(_EVENTS_INCHES)
        axes = figure.add_subplot()
        if pitch >= _PITCH_POINTS[0]:
            scale = _draw_ues(axes, attempts, rows=rows, pitch=pitch, tile_points=tile_points)
            label = colour and _SCALES[colour]
        else:
            scale = _draw_tiles(axes, attempts, pitch=min(*tile_points, _PITCH_POINTS[1]))
            label = f"{_SCALES[colour]}, mean" if colour else "UEs on the pilot"
        if label:
            figure.colorbar(scale, ax=axes, label=label, pad=0.02, ticks=MaxNLocator(integer=True))
        axes.set(xlabel="Block", xlim=(first - 0.5, last + 0.5))
        axes.set(ylabel="Pilot", ylim=(-0.5, attempts["pilot"].max() + 0.5))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        figure.legend(loc="outside upper center", ncols=len(_LOOKS), frameon=False, markerscale=1.5)
    return figure


def _shades(attempts: "pandas.DataFrame", colour: str | None) -> np.ndarray | float:
    """What colours each attempt; NaN for nothing, as for a UE that sends at no power."""
    if colour is None:
        return np.nan
    values = attempts[colour].to_numpy(float)
    return -10 * np.log10(np.where(values > 0, values, np.nan)) if colour == "power" else values


def _packing(room_points: np.ndarray, count: int) -> tuple[int, float]:
    """The fewest rows in which so many marks stand farthest apart in this room, and that distance."""
    rows = np.arange(1, count + 1)
    width, height = room_points
    pitches = np.minimum(np.minimum(width / np.ceil(count / rows), height / rows), _PITCH_POINTS[1])
    return int(rows[pitches.argmax()]), float(pitches.max())


def _draw_ues(
    axes: Axes, attempts: "pandas.DataFrame", *, rows: int, pitch: float, tile_points: np.ndarray
) -> ScalarMappable:
    """A mark for each attempt. Those on a pilot fill its tile column by column."""
    on_pilot = attempts.groupby(["block", "pilot"])["gain_db"]
    column, row = np.divmod(on_pilot.rank(method="first") - 1, rows)
    count = on_pilot.transform("size")
    x = attempts["block"] + (column - (np.ceil(count / rows) - 1) / 2) * pitch / tile_points[0]
    y = attempts["pilot"] + (row - (np.minimum(count, rows) - 1) / 2) * pitch / tile_points[1]
    scale = ScalarMappable(Normalize(attempts["shade"].min(), attempts["shade"].max()), "viridis")
    is_shaded = attempts["shade"].notna().any()
    for look, (label, (marker, own_colour, area)) in enumerate(_LOOKS.items()):
        chosen = attempts["look"] == look
        marks = axes.scatter([], [], area * pitch**2, "black" if is_shaded else own_colour, marker=marker)
        marks.set(label=label, linewidth=0)
        colours = scale.to_rgba(attempts["shade"][chosen].to_numpy()) if is_shaded else own_colour
        axes.scatter(x[chosen], y[chosen], area * pitch**2, colours, marker=marker, linewidths=0)
    for border in range(attempts["block"].min(), attempts["block"].max()):
        axes.axvline(border + 0.5, color="#DDDDDD", linewidth=0.5, zorder=0)
    for border in range(attempts["pilot"].max()):
        axes.axhline(border + 0.5, color="#DDDDDD", linewidth=0.5, zorder=0)
    return scale


def _draw_tiles(axes: Axes, attempts: "pandas.DataFrame", *, pitch: float) -> ScalarMappable:
    """A tile for each pilot in each block, with a mark for the best that befell any of its UEs."""
    tiles = attempts.groupby(["pilot", "block"]).agg(
        look=("look", "max"), count=("look", "size"), shade=("shade", "mean")
    )
    blocks = np.arange(attempts["block"].min(), attempts["block"].max() + 1)
    pilots = np.arange(attempts["pilot"].max() + 1)
    shades = tiles["shade" if tiles["shade"].notna().any() else "count"].unstack()
    pale = ListedColormap(matplotlib.colormaps["Greys"](np.linspace(0.08, 0.6)))
    mesh = axes.pcolormesh(blocks, pilots, shades.reindex(index=pilots, columns=blocks), cmap=pale)
    for look, (label, (marker, own_colour, area)) in list(enumerate(_LOOKS.items()))[1:]:
        chosen = tiles[tiles["look"] == look].reset_index()
        marks = axes.scatter(chosen["block"], chosen["pilot"], area * pitch**2, own_colour, marker=marker)
        marks.set(label=label, linewidth=0)
    return mesh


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
            _name_cells(axes, scenario.population)
            axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
            title = f"{style_of(result.protocol.name).label}, K0 = {scenario.num_ues}"
            title = lettered(title, place - 1) if len(results) > 1 else title
            axes.set_title(wrapped(title, _MAP_INCHES), fontsize="medium", loc="left")
        figure.colorbar(mesh, ax=figure.axes, label="Failure probability", shrink=0.85)
    return figure


def _name_cells(axes: Axes, population: Population | None) -> None:
    """Write the id of each of the busiest cells amid the places that it serves."""
    if population is None or population.bs_gain_db is None:
        return
    heard = np.isfinite(population.columns["gain_db"])
    homes = population.bs_gain_db.argmax(axis=1)[heard]
    numbers, counts = np.unique(homes, return_counts=True)
    for number in numbers[np.argsort(-counts)[:_MOST_NAMED_CELLS]]:
        x, y = (np.median(population.columns[name][heard][homes == number]) for name in ("x_m", "y_m"))
        name = literal(str(number if population.bs_ids is None else population.bs_ids[number]))
        backing = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}
        axes.text(x, y, name, fontsize="x-small", ha="center", va="center", bbox=backing, clip_on=True)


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
        has_places = distances is not None or "x_m" in columns
        figure.set_size_inches(7.5 if has_places else 5, 3.8)
        *places, law = figure.subplots(1, 1 + has_places, squeeze=False)[0]
        if "x_m" in columns:
            x = columns["x_m"]
            y = columns["y_m"]
            axes = places[0]
            dots = axes.scatter(x[heard], y[heard], size, gains[heard], linewidths=0, rasterized=True)
            if lost.size:
                axes.scatter(x[lost], y[lost], size, "#999999", marker="x", linewidths=0.6, label="No path")
            _name_cells(axes, population)
            axes.set(xlabel="x (m)", ylabel="y (m)")
            if population.bs_gain_db is None:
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


def detection_chart(detection: Detection) -> Chart:
    curve = detection.curve
    seen = curve.false_alarm_probability.value > 0
    errors = [
        Curve(curve.false_alarm_probability.value[seen], curve.miss_probability[seen], 0, name="Misses")
    ]
    by_threshold = [
        Curve(curve.threshold_db, curve.miss_probability, 0, name="Misses"),
        Curve(curve.threshold_db, curve.false_alarm_probability, 2, name="False alarms"),
    ]
    scales = {"xscale": "log", "yscale": "log"} if seen.any() else {}
    panels = [
        Panel(LABELS["false_alarm_probability"], LABELS["miss_probability"], errors, options=scales),
        Panel("Threshold (dB)", "Probability", by_threshold),
    ]
    return Chart(detection.heading().splitlines()[0], panels)


def plot_detection(detection: Detection) -> Figure:
    """Misses against false alarms, and both against the threshold, for the result of `detect`."""
    check_kind("detection", detection, Detection, "what jaxra.detect returns")
    return detection_chart(detection).show()

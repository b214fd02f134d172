"""Pilots against blocks, with who sent, who repeated and who won."""

from typing import TYPE_CHECKING

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from jaxra.errors import InputError
from jaxra.plots import figures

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


def plot_events(events: "pandas.DataFrame", *, trial: int = 0, cell: int = 0) -> Figure:
    """One cell's attempts in a table from `events`. The UEs on a pilot stand side by side, weakest first."""
    return draw(figures.shown(), events, trial=trial, cell=cell)


def draw(figure: figures.PageFigure, events: "pandas.DataFrame", *, trial: int, cell: int) -> Figure:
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

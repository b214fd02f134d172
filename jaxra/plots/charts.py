"""A chart is data: panels of curves, which become a picture and a CSV file alike."""

import dataclasses
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from jaxra.io import writing
from jaxra.io.display import TextTable
from jaxra.plots.styles import literal, plot_curve, style_of
from jaxra.results.estimates import Estimate

CSV_FORMAT_VERSION = 1


class PageFigure(Figure):
    """As wide as a page's text, with no Type 3 fonts."""

    look: ClassVar[Any] = {"pdf.fonttype": 42, "ps.fonttype": 42, "font.size": 9, "savefig.dpi": 150}
    panels_across = 2
    panel_inches = (3.75, 2.9)

    def styled(self) -> Any:
        return matplotlib.style.context(self.look)

    def draw(self, renderer: Any) -> None:
        with self.styled():
            super().draw(renderer)

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with self.styled():
            super().savefig(*arguments, **options)


class ColumnFigure(PageFigure):
    """One column of an IEEE paper."""

    look = "jaxra.ieee"
    panels_across = 1
    panel_inches = (3.5, 2.1)


KINDS = {"page": PageFigure, "ieee": ColumnFigure}


def shown(style: str = "page") -> Any:
    """A pyplot figure, which notebooks and `plt.show()` display."""
    import matplotlib.pyplot as plt  # only here: importing it picks a window system

    return plt.figure(FigureClass=KINDS[style])


def save(figure: Figure, *paths: Path) -> None:
    for path in paths:
        with writing.atomic(path) as partial:
            figure.savefig(partial)
        figure.set_layout_engine("none")  # the layout is half the cost, and holds for the other formats


@dataclasses.dataclass(frozen=True)
class Curve:
    x: ArrayLike
    y: Estimate
    style: str | int
    note: str = ""
    """What follows the style's name in the legend."""
    variant: int = 0
    name: str | None = None
    """In place of the style's name."""
    points_only: bool = False

    @property
    def label(self) -> str:
        return ", ".join(filter(None, (self.name or style_of(self.style).label, self.note)))


@dataclasses.dataclass(frozen=True)
class Panel:
    x_label: str
    y_label: str
    curves: Sequence[Curve]
    title: str = ""
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    """Passed to `Axes.set`."""

    @property
    def name(self) -> str:
        return ": ".join(filter(None, (self.title, self.y_label)))


@dataclasses.dataclass(frozen=True)
class Chart:
    title: str
    panels: Sequence[Panel]
    style: str = "page"
    math: bool = False
    """Whether $…$ in the curves' labels is mathematics."""

    def draw(self, figure: PageFigure) -> Figure:
        """A grid of panels with one legend: in the grid's spare place, or else below it."""
        count = len(self.panels)
        entries: dict[str, Any] = {}
        columns = min(count, figure.panels_across)
        rows = -(-count // columns)
        (width, height) = figure.panel_inches
        width, height = (1.6 * width, 1.25 * height) if columns < figure.panels_across else (width, height)
        with figure.styled():
            figure.set_layout_engine("constrained")
            for place, panel in enumerate(self.panels, start=1):
                axes = figure.add_subplot(rows, columns, place)
                self._draw_panel(axes, panel)
                entries |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
            longest = max(map(len, entries), default=0)
            below = 0.0
            options: Any = {"handlelength": 3.5, "fontsize": "small", "frameon": False}
            if count < rows * columns and len(entries) <= 14 and longest <= 48:
                figure.legend(
                    entries.values(), entries, loc="center", bbox_to_anchor=(0.77, 0.5 / rows), **options
                )
            elif entries:
                across = max(1, min(len(entries), int(width * columns / (0.7 + 0.06 * longest))))
                figure.legend(entries.values(), entries, loc="outside lower center", ncols=across, **options)
                below = 0.1 + 0.17 * np.ceil(len(entries) / across)
            if self.style == "page" and self.title:  # in a paper, the caption has this job
                figure.suptitle(literal(self.title), fontsize="large", wrap=True)
            figure.set_size_inches(width * columns, height * rows + below + 0.25 * (self.style == "page"))
        return figure

    def _draw_panel(self, axes: Axes, panel: Panel) -> None:
        axes.set(xlabel=literal(panel.x_label), ylabel=textwrap.fill(literal(panel.y_label), 38))
        axes.set(**{name: value for name, value in panel.options.items() if "scale" in name})
        for curve in panel.curves:
            plot_curve(
                axes, curve.x, curve.y, curve.style, label=curve.label, variant=curve.variant, math=self.math
            )
            if curve.points_only:
                axes.lines[-1].set(linestyle="", markersize=9, markerfacecolor="none", markeredgewidth=1.2)
        axes.set(**panel.options)
        axes.set_title("\n".join(map(literal, panel.title.split("\n"))), fontsize="medium", loc="left")
        axes.grid(alpha=0.3)
        if isinstance(locator := axes.xaxis.get_major_locator(), MaxNLocator):
            locator.set_params(nbins=6)  # or five-digit loads run into each other

    def show(self) -> Figure:
        return self.draw(shown(self.style))

    def save_picture(self, *paths: Path) -> None:
        save(self.draw(KINDS[self.style]()), *paths)

    def save(self, stem: Path) -> None:
        """Write the picture as PNG and PDF, and its numbers as CSV."""
        self.save_picture(stem.with_suffix(".png"), stem.with_suffix(".pdf"))
        records = [
            {"panel": number, "x_label": panel.x_label, "y_label": panel.y_label, "curve": curve.label}
            | dict(zip(("x", "y", "stderr", "low", "high"), point, strict=True))
            | {"format_version": CSV_FORMAT_VERSION, "panel_name": panel.name}
            for number, panel in enumerate(self.panels, start=1)
            for curve in panel.curves
            for point in zip(
                *(np.asarray(c).tolist() for c in (curve.x, *vars(curve.y).values())), strict=True
            )
        ]
        writing.write_csv(stem.with_suffix(".csv"), TextTable.of_records(records).columns())


def exact(values: ArrayLike) -> Estimate:
    """Numbers without sampling error, as a curve's y."""
    return Estimate(values, np.zeros(np.shape(values)), values, values)

"""A chart is data: panels of curves, which become a picture and a CSV file alike."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from jaxra.io import writing
from jaxra.plots.styles import literal, plot_curve, style_of
from jaxra.results.estimates import Estimate
from jaxra.results.result import METRICS

CSV_FORMAT_VERSION = 1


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


@dataclasses.dataclass(frozen=True)
class Chart:
    title: str
    panels: Sequence[Panel]

    def draw(self, figure: Figure) -> Figure:
        """One row of panels, with one legend below them."""
        entries, columns = dict[str, Any](), len(self.panels)
        figure.set_layout_engine("constrained")
        for axes, panel in zip(figure.subplots(1, columns, squeeze=False)[0], self.panels, strict=True):
            for curve in panel.curves:
                plot_curve(axes, curve.x, curve.y, curve.style, label=curve.label, variant=curve.variant)
            axes.set(xlabel=literal(panel.x_label), ylabel=literal(panel.y_label), **panel.options)
            axes.set_title(literal(panel.title), fontsize=10, loc="left")
            axes.grid(alpha=0.3)
            if isinstance(locator := axes.xaxis.get_major_locator(), MaxNLocator):
                locator.set_params(nbins=7)  # or five-digit loads run into each other
            entries |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
        across = max(
            1, min(len(entries), int(max(4.6 * columns, 6.4) / (0.8 + 0.07 * max(map(len, entries)))))
        )
        figure.set_size_inches(max(4.6 * columns, 6.4), 4 + 0.22 * np.ceil(len(entries) / across))
        figure.legend(
            entries.values(), entries, loc="outside lower center", ncols=across, handlelength=4, fontsize=9
        )
        figure.suptitle(literal(self.title), fontsize=11)
        return figure

    def show(self) -> Figure:
        """Draw on a pyplot figure, which notebooks and `plt.show()` display."""
        import matplotlib.pyplot as plt  # only here: importing it picks a window system

        return self.draw(plt.figure())

    def save_picture(self, *paths: Path) -> None:
        figure = self.draw(Figure())
        for path in paths:
            with writing.atomic(path) as partial:
                figure.savefig(partial, dpi=140)

    def save(self, stem: Path) -> None:
        """Write the picture as PNG and PDF, and its numbers as CSV."""
        self.save_picture(stem.with_suffix(".png"), stem.with_suffix(".pdf"))
        header = ("panel", "x_label", "y_label", "curve", "x", "y", "stderr", "low", "high", "format_version")
        rows = (
            (number, panel.x_label, panel.y_label, curve.label, *point, CSV_FORMAT_VERSION)
            for number, panel in enumerate(self.panels, start=1)
            for curve in panel.curves
            for point in zip(
                *(np.asarray(c).tolist() for c in (curve.x, *vars(curve.y).values())), strict=True
            )
        )
        writing.write_csv(stem.with_suffix(".csv"), header, rows)


def metric_label(metric: str) -> str:
    label, unit = METRICS[metric]
    return f"{label} ({unit})" if unit else label


def exact(values: ArrayLike) -> Estimate:
    """Numbers without sampling error, as a curve's y."""
    return Estimate(values, np.zeros(np.shape(values)), values, values)

"""A chart is data: panels of curves, which become a picture and a CSV file alike."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from jaxra.errors import InputError, warn
from jaxra.io import writing
from jaxra.io.display import TextTable
from jaxra.parameters import Spec
from jaxra.plots.styles import (
    Condition,
    folded,
    lettered,
    line_inches,
    literal,
    plot_curve,
    style_of,
    typeset,
    wrapped,
)
from jaxra.results.estimates import Estimate

CSV_FORMAT_VERSION = 1
_LARGE = 1.25
"""Matplotlib's "large" type over the usual, with a little to spare."""
_MARGIN_INCHES = 0.85
"""What a panel's y axis, or a legend's sample of a line, leaves unused of a width."""
_SHARE_FOR_A_LABEL = 0.75
"""The share of a panel's height that is left for the label of its y axis."""
_SHARE_OF_A_LONE_PANEL = 0.8
_HEIGHT_OF_A_LONE_PANEL = 1.25
_SHARE_FOR_THE_LEGEND = 0.98
_MOST_ENTRIES_ACROSS = 8
_TALLEST_INCHES = 8.4
"""An IEEE page's text is 9.6 inches tall, and a caption needs some of that."""
_MOST_SQUEEZE = 0.8
_POINT_SIZE = 2


class PageFigure(Figure):
    """A figure as wide as a page's text, with no Type 3 fonts."""

    look: ClassVar[Any] = {"pdf.fonttype": 42, "ps.fonttype": 42, "font.size": 9, "savefig.dpi": 150}
    is_for_print = False
    """Whether a caption takes the place of the title, and symbols are set as mathematics."""
    page_inches = 7.5
    panel_height_inches = 2.9

    @staticmethod
    def columns_for(num_panels: int) -> int:
        return min(num_panels, 2)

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
    is_for_print = True
    page_inches = 3.48  # IEEEtran's column is 252 TeX points, just short of 3.5 inches
    panel_height_inches = 2.0

    @staticmethod
    def columns_for(num_panels: int) -> int:
        return 1


class WideFigure(ColumnFigure):
    """Both columns of an IEEE paper."""

    page_inches = 7.13  # and its text is 516 of them

    @staticmethod
    def columns_for(num_panels: int) -> int:
        return min(num_panels, 2 if num_panels == 4 else 3)


KINDS = {"page": PageFigure, "ieee": ColumnFigure, "ieee_wide": WideFigure}


def kind_of(style: str) -> type[PageFigure]:
    return KINDS[Spec(kind=str, choices=tuple(KINDS)).check("style", style)]


def shown(style: str = "page") -> Any:
    """A pyplot figure, which notebooks and `plt.show()` display."""
    import matplotlib.pyplot as plt  # only here: importing it picks a window system

    return plt.figure(FigureClass=kind_of(style))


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
    """The curve's subject in the legend, in place of the style's name."""
    points_only: bool = False
    conditions: Sequence[Condition] = ()
    """What follows the note."""

    @property
    def subject(self) -> str:
        return self.name or style_of(self.style).label

    @property
    def label(self) -> str:
        return ", ".join(filter(None, (self.subject, self.note, *map(str, self.conditions))))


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

    def __post_init__(self) -> None:
        kind_of(self.style)
        for subject in {curve.subject for curve in self._curves} if self.math else ():
            try:
                MathTextParser("path").parse(subject)
            except ValueError:
                raise InputError(f"math: Matplotlib cannot set the label {subject}") from None

    @property
    def _curves(self) -> list[Curve]:
        return [curve for panel in self.panels for curve in panel.curves]

    def draw(self, figure: PageFigure) -> Figure:
        """A grid of lettered panels, with one legend below it."""
        count = len(self.panels)
        columns = figure.columns_for(count)
        rows = -(-count // columns)
        is_lone = count == 1 and figure.columns_for(2) > 1
        width = figure.page_inches * (_SHARE_OF_A_LONE_PANEL if is_lone and not figure.is_for_print else 1)
        height = rows * figure.panel_height_inches * (_HEIGHT_OF_A_LONE_PANEL if is_lone else 1)
        legend = Legend.of(self._curves)
        title_lines = [0] * rows
        with figure.styled():
            figure.set_layout_engine("constrained")
            for index, panel in enumerate(self.panels):
                axes = figure.add_subplot(rows, columns, index + 1)
                self._draw_panel(axes, panel, legend, height_inches=figure.panel_height_inches)
                title = lettered(panel.title, index) if count > 1 else panel.title
                beside = _MARGIN_INCHES + line_inches() * axes.get_ylabel().count("\n")
                lines = wrapped(title, width / columns - beside)
                heading = axes.set_title(lines, fontsize="medium", loc="left")
                title_lines[index // columns] = max(title_lines[index // columns], lines.count("\n"))
                for text in (heading, axes.xaxis.label, axes.yaxis.label) if figure.is_for_print else ():
                    text.set_text(typeset(text.get_text()))
            height += line_inches() * sum(title_lines) + self._draw_legend(figure, legend, width)
            if self.title and not figure.is_for_print:
                lines = wrapped(self.title, width / _LARGE)
                figure.suptitle(lines, fontsize="large")
                height += _LARGE * line_inches() * (1 + lines.count("\n"))
        if figure.is_for_print and height > _TALLEST_INCHES:
            if height * _MOST_SQUEEZE > _TALLEST_INCHES:
                warn(f"{count} panels are taller than a page; draw fewer, or use style=ieee_wide")
            height = max(_TALLEST_INCHES, height * _MOST_SQUEEZE)
        figure.set_size_inches(width, height)
        return figure

    def _draw_panel(self, axes: Axes, panel: Panel, legend: "Legend", *, height_inches: float) -> None:
        axes.set_xlabel(wrapped(panel.x_label, height_inches))
        y_label = wrapped(panel.y_label, _SHARE_FOR_A_LABEL * height_inches)
        if "\n" in y_label:  # its unit then gets a line of its own
            y_label = wrapped(panel.y_label.replace(" (", "\n("), _SHARE_FOR_A_LABEL * height_inches)
        axes.set_ylabel(y_label)
        axes.set(**{name: value for name, value in panel.options.items() if "scale" in name})
        for curve in panel.curves:
            lines_before = len(axes.lines)
            plot_curve(
                axes,
                curve.x,
                curve.y,
                curve.style,
                label=legend.entry(curve),
                variant=curve.variant,
                shade=self._shade(curve),
                math=self.math,
            )
            if curve.points_only:
                _as_points(axes, curve, axes.lines[lines_before])
        axes.set(**panel.options)
        axes.grid(alpha=0.3)
        if isinstance(locator := axes.xaxis.get_major_locator(), MaxNLocator):
            locator.set_params(nbins=7)  # or five-digit loads run into each other

    def _shade(self, curve: Curve) -> int:
        """A protocol keeps its colour. Shades tell namesakes apart, or the curves of a lone protocol."""
        subjects = list(dict.fromkeys((each.style, each.subject) for each in self._curves))
        if len(subjects) == 1:
            return curve.variant
        return [subject for style, subject in subjects if style == curve.style].index(curve.subject)

    def _draw_legend(self, figure: PageFigure, legend: "Legend", width: float) -> float:
        """Draw it in as many columns as fit, and return its height. Both lengths are in inches."""
        handles: dict[str, Artist] = {}
        for axes in figure.axes:
            handles |= dict(zip(*axes.get_legend_handles_labels()[::-1], strict=True))
        if not handles:
            return 0.0
        labels = [folded(label, width - _MARGIN_INCHES) for label in handles]
        title = folded(literal(legend.title, math=self.math), width - _MARGIN_INCHES)
        for across in range(min(len(labels), _MOST_ENTRIES_ACROSS), 0, -1):
            drawn = figure.legend(
                handles.values(),
                labels,
                title=(typeset(title) if figure.is_for_print else title) or None,
                loc="outside lower center",
                ncols=-(-len(labels) // -(-len(labels) // across)),  # rows of even lengths
                frameon=False,
                handlelength=2.5,
                handletextpad=0.4,
                columnspacing=1.0,
                borderpad=0.2,
            )
            box = drawn.get_window_extent()
            if box.width / figure.dpi < _SHARE_FOR_THE_LEGEND * width or across == 1:
                break
            drawn.remove()
        return float(box.height / figure.dpi)

    def show(self) -> Figure:
        return self.draw(shown(self.style))

    def save_picture(self, *paths: Path) -> None:
        save(self.draw(kind_of(self.style)()), *paths)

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


class Legend(NamedTuple):
    """The words of a legend. What all its curves share stands once, in its title."""

    title: str
    shared: frozenset[object]

    @classmethod
    def of(cls, curves: Sequence[Curve]) -> "Legend":
        parts = list(dict.fromkeys(map(_parts_of, curves)))
        if len(parts) < 2:
            return cls("", frozenset())
        shared = [part for part in parts[0] if all(part in each for each in parts)]
        varying = [[c.heading for c in curve.conditions if c not in shared] for curve in curves]
        headings = max(varying, key=len) if len({tuple(each) for each in varying if each}) == 1 else []
        return cls("; ".join([*map(str, shared), *headings]), frozenset([*shared, *headings]))

    def entry(self, curve: Curve) -> str:
        own = (part for part in _parts_of(curve) if part not in self.shared)
        words = (p.value if isinstance(p, Condition) and p.heading in self.shared else str(p) for p in own)
        return ", ".join(words) or curve.subject


def _parts_of(curve: Curve) -> tuple[str | Condition, ...]:
    return tuple(filter(None, (curve.subject, curve.note, *curve.conditions)))


def _as_points(axes: Axes, curve: Curve, line: Line2D) -> None:
    """Turn a curve just drawn into marks with error bars, since no line joins its places."""
    axes.collections[-1].remove()
    line.set(linestyle="", markersize=_POINT_SIZE * line.get_markersize(), markevery=None)
    axes.vlines(line.get_xdata(), curve.y.low, curve.y.high, color=line.get_color(), linewidth=0.8)
    axes.margins(x=0.15)


def exact(values: ArrayLike) -> Estimate:
    """Numbers without sampling error, as a curve's y."""
    return Estimate(values, np.zeros(np.shape(values)), values, values)

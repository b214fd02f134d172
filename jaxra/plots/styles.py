"""Each protocol's colour, dashes and marker. Any one of the three tells the protocols apart."""

import zlib
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxra.io.display import printable
from jaxra.results.estimates import Estimate


class Style(NamedTuple):
    label: str
    colour: str
    dashes: Any
    marker: str


# The colours are Okabe and Ito's, which colour-blind readers can tell apart, and two darker ones.
STYLES = {
    "baseline": Style("Baseline", "#777777", (0, (1, 1.5)), "x"),
    "sucre": Style("SUCRe", "#0072B2", (0, (5, 2)), "s"),
    "acbpc": Style("ACBPC", "#D55E00", "solid", "o"),
    "soft_sucre": Style("Soft SUCRe", "#009E73", (0, (5, 1.5, 1, 1.5)), "^"),
    "sucr_ipa": Style("SUCR-IPA", "#56B4E9", (0, (2.5, 1.5)), "v"),
    "sucr_gbpa": Style("SUCR-GBPA", "#332288", (0, (4, 1.5, 1, 1.5, 1, 1.5)), "<"),
    "hybrid": Style("Hybrid", "#E69F00", (0, (9, 3)), "D"),
    "lottery": Style("Lottery", "#CC79A7", (0, (9, 1.5, 2, 1.5)), "P"),
    "shaped_lottery": Style("Shaped lottery", "#661100", (0, (1, 0.7)), "*"),
    "learned": Style("Learned", "#000000", "solid", "X"),
    "theory": Style("Theory", "#000000", "solid", ""),
}
_SPARE = ("#000000", "#117733", "#882255", "#999933", "#44AA99", "#AA4499", "#6699CC")
_SPARE_DASHES = ((0, (3, 1)), (0, (7, 2, 1, 2)), (0, (1, 2)), "solid", (0, (3, 3)))


def style_of(name: str | int) -> Style:
    """A built-in protocol's style. Any other name, or a number, always gets the same spare style."""
    if name in STYLES:
        return STYLES[str(name)]
    index = name if isinstance(name, int) else zlib.crc32(name.encode())
    return Style(str(name), _SPARE[index % 7], _SPARE_DASHES[index % 5], "oXph>d"[index % 6])


def literal(text: str) -> str:
    """Text that Matplotlib shows as it is: no mathematics between dollars, and no hidden legend entry."""
    return (" " if text.startswith("_") else "") + printable(text).replace("$", r"\$")


def plot_curve(
    axes: Axes, x: ArrayLike, y: Estimate, protocol: str | int, *, label: str | None = None, variant: int = 0
) -> None:
    """Draw `y` with its 95% band in the style of the named protocol.

    Args:
        label: for the legend; by default the protocol's. An empty one leaves the curve out of it.
        variant: 1 and up give thinner lines with other markers, for the same protocol in other conditions.
    """
    style, x = style_of(protocol), np.asarray(x)
    axes.fill_between(x, y.low, y.high, color=style.colour, alpha=0.2, linewidth=0)
    axes.plot(
        x,
        y.value,
        label=literal(style.label if label is None else label),
        color=style.colour,
        linestyle=style.dashes,
        linewidth=0.8 if variant or protocol == "theory" else 1.6,
        marker=style.marker if variant < 2 else "1234+|_"[variant % 7],
        markersize=7 if variant else 4,
        markerfacecolor="none" if variant else style.colour,
        markeredgewidth=0.8,
        markevery=max(1, x.size // 14),
    )

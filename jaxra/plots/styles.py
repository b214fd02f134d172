"""How things look in a figure: the words and units of the parameters, and each protocol's style.

Any one of a protocol's colour, dashes and marker tells it from the others.
"""

import colorsys
import re
import string
import textwrap
import zlib
from typing import Any, NamedTuple

import matplotlib
import numpy as np
from matplotlib import cbook
from matplotlib.axes import Axes
from matplotlib.colors import to_hex, to_rgb
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path
from numpy.typing import ArrayLike

from jaxra.io.text import printable
from jaxra.results.estimates import Estimate

_WORDS = {
    "num_ues": "Inactive UEs K0",
    "activation_probability": "Activation probability Pa",
    "num_pilots": "RA pilots τp",
    "num_antennas": "Antennas M",
    "min_distance_m": "Nearest distance",
    "path_loss_exponent": "Path-loss exponent κ",
    "gain_error_std": "Error of the gain estimate σβ",
    "correlation": "Antenna correlation r",
    "min_sinr_db": "Decoding threshold",
    "max_attempts": "Most attempts",
    "burst_blocks": "Length of the burst",
    "max_grants": "Grants in a block",
    "rician_k_db": "Rician K-factor",
    "bias": "Bias δ",
    "target_snr_db": "Target SNR",
    "decile": "Decile of β, weakest first",
    "objective": "Tuned for",
    "other_max_attempts": "Most attempts of the other side",
}
_SYMBOLS = {"K0": "K_0", "Pa": "P_a", "M": "M", "τp": r"\tau_p", "σβ": r"\sigma_\beta", "β": r"\beta"}
_POINTS_PER_INCH = 72
_LINE_SPACING = 1.3
_WIDENING_ON_PIXELS = 1.06
"""Letters that are fitted to pixels take up to so much more room than their outlines."""
_UNITS = {
    "db": "dB",
    "dbm": "dBm",
    "m": "m",
    "ms": "ms",
    "mw": "mW",
    "wh": "Wh",
    "ghz": "GHz",
    "deg": "degrees",
    "blocks": "blocks",
}
"""The unit that each ending of a parameter's name stands for, in figures and on the axes of a study."""
_SPELLING = {
    "num": "number of",
    "snr": "SNR",
    "sinr": "SINR",
    "bs": "BS",
    "ap": "AP",
    "aps": "APs",
    "ue": "UE",
    "ues": "UEs",
    "cf": "cell-free",
}


def words_and_unit(name: str) -> tuple[str, str]:
    """A name that is not listed gives its own words, and the unit that it ends in."""
    parts = name.split("_")
    unit = "blocks" if name == "backoff_window" else ""
    if len(parts) > 1 and parts[-1] in _UNITS and parts[-2] != "per":
        unit = _UNITS[parts.pop()]
    words = " ".join(_SPELLING.get(part, part) for part in parts)
    return _WORDS.get(name, words[:1].upper() + words[1:] if words.isascii() else words), unit


def axis_label(name: str) -> str:
    words, unit = words_and_unit(name)
    return f"{words} ({unit})" if unit else words


class Condition(NamedTuple):
    """One setting under which a curve was measured, in words."""

    heading: str
    value: str

    def __str__(self) -> str:
        return f"{self.heading} = {self.value}"


def condition(name: str, value: object) -> Condition:
    words, unit = words_and_unit(name)
    text = f"{value:g}" if isinstance(value, float) else str(value)
    return Condition(words, "off" if text == "nan" else f"{text} {unit}".strip())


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
    "learned": Style("Learned", "#117733", (0, (12, 1.5)), "X"),
    "irsa": Style("IRSA", "#44AA99", (0, (3, 1, 1, 1)), ">"),
    "noma": Style("NOMA", "#AA4499", (0, (7, 1, 1, 1, 1, 1)), "d"),
    "learned_sic": Style("Learned SIC", "#222222", (0, (16, 1.5, 2, 1.5)), "H"),
    "learned_net": Style("Learned net", "#00A087", (0, (20, 1.5)), "8"),
    "neural": Style("Neural", "#B2182B", (0, (12, 1.5)), "3"),
    "q_aloha": Style("Q-ALOHA", "#6699CC", (0, (1, 1, 4, 1)), "1"),
    "stalest_first": Style("Stalest first", "#997700", (0, (8, 1, 1, 1)), "2"),
    "bcf": Style("BCF", "#999933", (0, (2, 1)), "h"),
    "cf_sucre": Style("Cell-free SUCRe", "#882255", (0, (6, 1, 3, 1)), "p"),
    "theory": Style("Theory", "#000000", "solid", ""),
}
_SPARE = ("#000000", "#117733", "#882255", "#999933", "#44AA99", "#AA4499", "#6699CC")
_SPARE_DASHES = ((0, (3, 1)), (0, (7, 2, 1, 2)), (0, (1, 2)), "solid", (0, (3, 3)))
_SPARE_MARKERS = "^vD<>*+"


def style_of(name: str | int) -> Style:
    """A built-in protocol's style. Any other name, or a number, always gets the same spare style."""
    if name in STYLES:
        return STYLES[str(name)]
    index = name if isinstance(name, int) else zlib.crc32(name.encode())
    return Style(str(name), _SPARE[index % 7], _SPARE_DASHES[index % 5], "oXph>d"[index % 6])


def varied(style: Style, variant: int) -> Style:
    """The style of a protocol's other conditions: its own colour, with other dashes and markers."""
    if not variant:
        return style
    dashes = [each for each in _SPARE_DASHES if each != style.dashes]
    markers = [each for each in _SPARE_MARKERS if each != style.marker]
    marker = style.marker if variant == 1 else markers[variant % len(markers)]
    return style._replace(dashes=dashes[(variant + 1) % len(dashes)], marker=marker)


def shaded(style: Style, shade: int) -> Style:
    """The style in a related colour, for a second setting of one protocol."""
    if not shade:
        return style
    hue, lightness, saturation = colorsys.rgb_to_hls(*to_rgb(style.colour))
    shades = [each for each in (0.62, 0.2, 0.48, 0.32) if abs(each - lightness) > 0.1]
    turn = 0.07 * (shade - 1) * (-1) ** shade
    colour = colorsys.hls_to_rgb(
        (hue + turn) % 1, shades[(shade - 1) % len(shades)], saturation if shade < 3 else 0.7
    )
    return style._replace(colour=to_hex(colour))


def literal(text: str, *, math: bool = False) -> str:
    """Text that Matplotlib shows as it is: no mathematics between dollars, and no hidden legend entry."""
    return (" " if text.startswith("_") else "") + printable(text).replace("$", "$" if math else r"\$")


def typeset(text: str) -> str:
    """A label of jaxra's own, with the papers' symbols as mathematics."""
    return re.sub(rf"\b({'|'.join(_SYMBOLS)})\b", lambda found: f"${_SYMBOLS[found[0]]}$", text)


def lettered(title: str, index: int) -> str:
    """A panel's title after its letter. One that brings a letter of its own keeps that."""
    if re.match(r"\([a-z]′?\)", title):
        return title
    rounds, letter = divmod(index, len(string.ascii_lowercase))
    return f"({string.ascii_lowercase[letter] * (1 + rounds)}) {title}".strip()


def line_inches() -> float:
    """The height of a line in the current font."""
    return _LINE_SPACING * matplotlib.rcParams["font.size"] / _POINTS_PER_INCH


def wrapped(text: str, inches: float) -> str:
    """Text that Matplotlib shows as it is, in lines that fit this width."""
    return "\n".join(folded(literal(line), inches) for line in text.split("\n"))


def folded(line: str, inches: float) -> str:
    """A line, broken so that it fits this width in the current font. One with mathematics stays whole."""
    if not line.strip() or cbook.is_math_text(line):
        return line

    def width_of(text: str) -> float:
        points, *_ = text_to_path.get_text_width_height_descent(text, FontProperties(), ismath=False)
        return _WIDENING_ON_PIXELS * points / _POINTS_PER_INCH

    lines = [line]
    while (longest := max(map(width_of, lines))) > inches:
        lines = textwrap.wrap(line, int(max(map(len, lines)) * inches / longest))
    return "\n".join(lines)


def plot_curve(
    axes: Axes,
    x: ArrayLike,
    y: Estimate,
    protocol: str | int,
    *,
    label: str | None = None,
    variant: int = 0,
    shade: int = 0,
    math: bool = False,
) -> None:
    """Draw `y` with its 95% band in the style of the named protocol.

    If the y axis is logarithmic already, a value of 0 is drawn as ▽ at the upper end of its interval.

    Args:
        label: for the legend; by default the protocol's. An empty one leaves the curve out of it.
        variant: 1 and up give other dashes and markers, for the same protocol in other conditions.
        shade: 1 and up give related colours.
        math: read $…$ in the label as mathematics.
    """
    style = shaded(varied(style_of(protocol), variant), shade)
    x = np.asarray(x)
    size = matplotlib.rcParams["lines.markersize"]
    thickness = 0.55 if protocol == "theory" else 0.8 if variant else 1
    bounded = (axes.get_yscale() == "log") & (np.atleast_1d(y.value) <= 0)
    value, low, high = (np.where(bounded, np.nan, part) for part in (y.value, y.low, y.high))
    axes.fill_between(x, low, high, color=style.colour, alpha=0.2, linewidth=0)
    axes.plot(
        x,
        value,
        label=literal(style.label if label is None else label, math=math),
        color=style.colour,
        linestyle=style.dashes,
        linewidth=matplotlib.rcParams["lines.linewidth"] * thickness,
        marker=style.marker,
        markersize=size * (0.9 if variant else 0.7),
        markerfacecolor="none" if variant else style.colour,
        markeredgewidth=0.8,
        markevery=max(1, x.size // 14),
    )
    if bounded.any():
        bounds = np.atleast_1d(y.high)[bounded]
        axes.plot(x[bounded], bounds, "v", color=style.colour, markerfacecolor="none", markersize=size * 1.1)
        axes.plot([], [], "v", color="black", markerfacecolor="none", label="None seen: 95% upper bound")

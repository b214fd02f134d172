"""Flag values that hold lists, pairs, paths and addresses."""

import contextlib
import decimal
from collections.abc import Iterable, Iterator, Set
from pathlib import Path
from typing import Any, cast

from jaxra.errors import InputError
from jaxra.parameters import Spec, check_number
from jaxra.results import provenance

SCHEDULER = {"scheduler": (Spec("Address of a Dask scheduler to run on."), None)}
BOUNDS = {"bounds": (Spec("NAME=low:high, in the parameter's unit. Repeat for more."), ())}
_MOST_VALUES = 100_000
_LISTS = ("class_shares", "class_barring_factors", "num_ues_per_block", "degrees")


def listed(name: str, text: str) -> list[str]:
    """ "1,2,5", "1000:28000:1000" (start:stop:step, both ends included) or a mix of the two."""
    values = []
    for item in map(str.strip, text.split(",")):
        if ":" not in item:
            values.append(item)
            continue
        ends = item.split(":")
        if len(ends) > 3:
            raise InputError(f"{name}: a range is start:stop:step, got {item!r}")
        # Decimal steps land on 0.3, where floats give 0.30000000000000004.
        start, stop, step = (decimal.Decimal(repr(check_number(name, end))) for end in [*ends, "1"][:3])
        if not step or not 0 <= (stop - start) / step < _MOST_VALUES:
            raise InputError(
                f"{name}: the range {item} (start:stop:step) must hold 1 to {_MOST_VALUES} values"
            )
        count = int((stop - start) / step) + 1
        if count == 1 and len(ends) == 3 and start != stop:
            raise InputError(f"{name}: the step of {item} passes its stop; the order is start:stop:step")
        values += [str(start + index * step) for index in range(count)]
    return values


def named(flag: str, items: Iterable[str], form: str) -> dict[str, str]:
    """The NAME=VALUE pairs of a repeated flag."""
    pairs = {}
    for item in items:
        name, _, value = item.partition("=")
        if not name or not value:
            raise InputError(f"--{flag} is written --{flag}={form}, got {item!r}")
        if name in pairs:
            raise InputError(f"--{flag} names {name} twice")
        pairs[name] = value
    return pairs


def bounds_in(items: Iterable[str]) -> dict[str, tuple[float, float]]:
    """The ranges of `--bounds`. They stay text until the tuner checks them against their parameters."""
    texts = named("bounds", items, "bias=-50:0")
    return {name: cast(tuple[float, float], tuple(text.split(":"))) for name, text in texts.items()}


def names_in(text: str | None) -> list[str] | None:
    return None if text is None else [name.strip() for name in text.split(",")]


def axes_in(over: Iterable[str], given: Set[str], form: str) -> dict[str, list[str]]:
    axes = {name: _axis_values(name, text) for name, text in named("over", over, form).items()}
    if twice := given & set(axes):
        raise InputError(f"{min(twice)} is both set by its flag and swept by --over")
    return axes


def _axis_values(name: str, text: str) -> list[str]:
    """Values that hold commas themselves are set apart by semicolons, and a file's name is no range."""
    if name in _LISTS:
        return text.split(";")
    is_file = name in (*provenance.FILES, "ap_positions_m", "error_rates")
    return text.split(",") if is_file else listed(name, text)


def picture_path(flag: str, path: Path) -> Path:
    from matplotlib.backend_bases import FigureCanvasBase

    if path.suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{flag} must name a picture, such as plot.png or plot.pdf, got {path}")
    return path


@contextlib.contextmanager
def cluster(address: str | None) -> Iterator[Any]:
    if address is None:
        yield None
        return
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: install jaxra with its dask extra") from None
    try:
        client = distributed.Client(address, timeout=15)
    except (OSError, ValueError) as error:
        raise InputError(f"scheduler: cannot reach {address}: {error}") from None
    with client:
        yield client

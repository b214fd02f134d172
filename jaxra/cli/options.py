"""A command's flags, from the signature and the docstring of its function, and the lists that they hold."""

import contextlib
import decimal
import inspect
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import docstring_parser

from jaxra.errors import InputError
from jaxra.parameters import Spec, check_number, specs, typed
from jaxra.results import provenance, scores
from jaxra.rules import fields
from jaxra.run.job import RunOptions

FlagSpec = tuple[Spec, object]
"""What a flag accepts, and its default. A default of () makes one that may be repeated."""
Flags = Mapping[str, FlagSpec]
_NO_FLAGS = ("protocol", "protocols", "scenario", "progress", "executor", "cls", "detector")
"""The arguments that a command fills in itself, or that only Python can give."""
_MOST_VALUES = 100_000
_LISTS = ("class_shares", "class_barring_factors", "num_ues_per_block", "degrees")


def flags_of(owner: Any, *names: str) -> Flags:
    """The flags for a dataclass's fields, or for some of them."""
    defaults = {name: None if fields.holds_arrays(x) else x for name, x in fields.defaults(owner).items()}
    return {
        name: (spec, defaults.get(name)) for name, spec in specs(owner).items() if not names or name in names
    }


def flags_of_function(function: Callable[..., object]) -> dict[str, FlagSpec]:
    """A flag for each argument that has a default. Its help is its line under the docstring's `Args`.

    An option of a run, such as `seed`, needs no such line.
    """
    meanings = {
        each.arg_name: each.description for each in docstring_parser.parse_from_object(function).params
    }
    found: dict[str, FlagSpec] = {}
    for name, argument in inspect.signature(function).parameters.items():
        if name in _NO_FLAGS or argument.default is argument.empty:
            continue
        syntax = SYNTAXES.get(name, _PLAIN)
        default = argument.default if isinstance(argument.default, str | int | float) else None
        meaning = " ".join((meanings.get(name) or "").split())
        if meaning or function.__doc__ is None:  # `python -OO` drops docstrings, and with them only the help
            how_often = ", once for each" if syntax.repeats else ""
            hint = f" Write --{name}={syntax.example}{how_often}." if syntax.example else ""
            spec = typed(Spec(meaning[:1].upper() + meaning[1:] + hint), argument.annotation)
        else:
            spec = specs(RunOptions)[name]
        found[name] = spec, () if syntax.repeats else default
    return found


def _listed(name: str, text: str) -> list[str]:
    """The values in a text such as "1,2,5" or "1000:28000:1000", whose range includes both of its ends."""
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


def _names(name: str, text: str) -> list[str]:
    return [each.strip() for each in text.split(",")]


def picture_path(name: str, text: str) -> Path:
    from matplotlib.backend_bases import FigureCanvasBase

    if Path(text).suffix[1:].lower() not in FigureCanvasBase.get_supported_filetypes():
        raise InputError(f"{name} must name a picture, such as plot.png or plot.pdf, got {text}")
    return Path(text)


def _axis_values(name: str, text: str) -> list[str]:
    """Values that hold commas themselves are set apart by semicolons, and a file's name is no range."""
    if name in _LISTS:
        return text.split(";")
    is_file = name in (*provenance.FILES, "ap_positions_m", "error_rates")
    return text.split(",") if is_file else _listed(name, text)


class Syntax(NamedTuple):
    """How a flag's text becomes its argument. The numbers stay text, which the function itself checks."""

    read: Callable[[str, str], object]
    """The argument for a flag's name and text. In one that repeats, an equals sign parts the two."""
    example: str = ""
    repeats: bool = False

    def argument(self, flag: str, given: Any) -> object:
        if not self.repeats:
            return self.read(flag, given)
        pairs = {}
        for item in given:
            name, _, text = item.partition("=")
            if not name or not text:
                raise InputError(f"--{flag} is written --{flag}={self.example}, got {item!r}")
            if name in pairs:
                raise InputError(f"--{flag} names {name} twice")
            pairs[name] = self.read(name, text)
        return pairs


_PLAIN = Syntax(lambda name, text: text)
SYNTAXES = {
    "params": Syntax(_names, "bias,max_attempts"),
    "pin": Syntax(_names, "max_attempts"),
    "models": Syntax(_names, "paper,shared"),
    "metrics": Syntax(_names, "energy,mean_attempts"),
    "families": Syntax(_names),
    "loads": Syntax(_listed, "5000,8000:20000:4000"),
    "contenders": Syntax(_listed, "1:10"),
    "max_failures": Syntax(_listed, "0.75,0.8"),
    "over": Syntax(_axis_values, "num_ues=1000:9000:1000", repeats=True),
    "at": Syntax(lambda name, text: text.split(";" if ";" in text else ","), "num_ues=15000", repeats=True),
    "bounds": Syntax(lambda name, text: tuple(text.split(":")), "bias=-50:0", repeats=True),
    "caps": Syntax(_names, "energy=10", repeats=True),
    "limits": Syntax(_PLAIN.read, "delay_p99_ms=100", repeats=True),
    "plot": Syntax(picture_path),
    "scores": Syntax(lambda name, text: scores.imported(text), "module.py:rate"),
}
"""The flags that hold more than one plain value."""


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

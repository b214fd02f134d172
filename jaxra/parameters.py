"""Dataclass fields that carry their help text and range, for validation, flags and tuning alike."""

import dataclasses
import difflib
import functools
import inspect
import math
import re
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from types import UnionType
from typing import Any, TypedDict, TypeVar, Unpack, cast

import jax
import numpy as np

from jaxra.errors import InputError

_KINDS = {"bool": bool, "int": int, "float": float, "str": str}
_TRUTH = {"true": True, "1": True, "on": True, "false": False, "0": False, "off": False}
_MOST_NAMES_LISTED = 8

Value = TypeVar("Value")


class SpecFields(TypedDict, total=False):
    """The fields of a Spec that a declaration may set."""

    low: float
    high: float
    scale: float
    tunable: bool
    search: tuple[float, float]
    choices: tuple[str, ...]
    words: tuple[str, ...]


Reasons = Iterator[tuple[Iterable[str], str]]
"""Settings that have no effect, each list with the end of the sentence "… has no effect"."""


@dataclasses.dataclass(frozen=True)
class Group:
    """Parameters of the scenario on one subject. What holds for a group holds for any that joins it."""

    title: str
    shapes_the_ues: bool = False
    """Whether they change the law of the UEs' gains, and so belong in the key of a cached sample."""
    in_surrogate: bool = False
    """Whether the surrogate follows them. If not, it refuses a scenario in which one of them acts."""
    in_one_block: bool = False
    """Whether they act within a block. If not, they are idle in `collisions`."""

    def add(self, default: Value, help: str, **limits: Unpack[SpecFields]) -> Value:
        """Declare a parameter of this group."""
        return _field(default, Spec(help, **limits, group=self))


@dataclasses.dataclass(frozen=True)
class Spec:
    """What one parameter accepts. `kind` is None for values that their owner checks itself."""

    help: str = ""
    low: float = -math.inf
    high: float = math.inf
    scale: float | None = None
    tunable: bool = True
    search: tuple[float, float] | None = None
    choices: tuple[str, ...] = ()
    kind: type | None = None
    optional: bool = False
    words: tuple[str, ...] = ()
    """Words that a numeric parameter takes in place of a number."""
    group: Group | None = None

    def check(self, name: str, value: object) -> Any:
        """Return `value`, which may be a flag's text, as this parameter's type, or raise InputError."""
        if self.kind is None or isinstance(value, jax.core.Tracer):
            return value
        if self.optional and (value is None or str(value).lower() == "none"):
            return None
        if isinstance(value, str) and self.words:
            if value in self.words:
                return value
            if value.isidentifier():
                raise InputError(f"{name} must be a number or one of {', '.join(self.words)}, got {value!r}")
        if self.kind is bool:
            if str(value).lower() not in _TRUTH:
                raise InputError(f"{name} must be true or false, got {value!r}")
            return _TRUTH[str(value).lower()]
        if self.kind is str:
            if self.choices and value not in self.choices:
                raise InputError(f"{name} must be one of {', '.join(self.choices)}, got {value!r}")
            return str(value)
        return check_number(name, value, self.low, self.high, whole=self.kind is int)


def parameter(
    default: Any,
    help: str = "",
    *,
    low: float = -math.inf,
    high: float = math.inf,
    scale: float | None = None,
    search: tuple[float, float] | None = None,
    tunable: bool = True,
    choices: tuple[str, ...] = (),
) -> Any:
    """Declare a parameter of a protocol.

    Args:
        default: its value when none is given.
        help: one line for `--help`, with the unit.
        low: the least allowed value.
        high: the greatest. Tuning stays between the two.
        scale: roughly how far the best value may lie from the default. The tuner looks closest there.
        search: the tuner's default bounds, if they are narrower than the allowed range.
        tunable: false keeps the tuner away from it.
        choices: the allowed values of a text parameter.
    """
    spec = Spec(help, low=low, high=high, scale=scale, tunable=tunable, search=search, choices=choices)
    return _field(default, spec)


def _field(default: Value, spec: Spec) -> Value:
    return dataclasses.field(default=default, metadata={"spec": spec})


def check_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, whole: bool = False
) -> Any:
    """Return `value` as a finite float, or an int if `whole`, within [low, high]. "1e4" is a count."""
    try:
        number = math.nan if isinstance(value, bool | np.bool_) else float(value)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number) or (whole and not number.is_integer()):
        hint = "; round it, as in np.logspace(3, 4, 10).round()" if math.isfinite(number) else ""
        shown = number if isinstance(value, np.floating) else value
        raise InputError(f"{name} must be a {'whole' if whole else 'finite'} number, got {shown!r}{hint}")
    if not low <= number <= high:
        allowed = f"at least {low:.16g}" if high == math.inf else f"between {low:.16g} and {high:.16g}"
        raise InputError(f"{name} must be {allowed}, got {value}")
    return int(number) if whole else number


def specs(owner: Any) -> dict[str, Spec]:
    """The Spec of each public field of a dataclass, with its type read from the annotation."""
    return _specs(owner if isinstance(owner, type) else type(owner), *owner.__dataclass_fields__.values())


@functools.lru_cache(maxsize=256)
def _specs(owner: Any, *declared: dataclasses.Field) -> dict[str, Spec]:
    """`declared` is only a part of the cache's key, because an unpickled class gets its fields late."""
    found = {}
    for field in dataclasses.fields(owner):
        if field.init and not field.metadata.get("internal"):
            found[field.name] = typed(field.metadata.get("spec", Spec()), field.type)
    return found


def typed(spec: Spec, annotation: object) -> Spec:
    """The Spec with the kind that an annotation begins with, as in `int | None`."""
    words = re.findall(r"\w+", annotation.__name__ if isinstance(annotation, type) else str(annotation))
    return dataclasses.replace(spec, kind=_KINDS.get(words[0]), optional="None" in words)


def unclaimed(name: str, taken: Container[str], *, prefix: str = "") -> str:
    """A user's name behind a prefix, with `own_` between the two if that is needed to keep it apart."""
    while prefix + name in taken:
        prefix += "own_"
    return prefix + name


def check_fields(instance: object, *, may_be_unset: Container[str] = ()) -> None:
    """Validate every field of a frozen dataclass, and store it as its own type."""
    for name, spec in specs(instance).items():
        value = getattr(instance, name)
        if value is not None or name not in may_be_unset:
            object.__setattr__(instance, name, spec.check(name, value))


def check_kind(argument: str, value: object, kind: type | UnionType, expected: str) -> None:
    """Refuse an argument of another type. `expected` ends the sentence "… must be"."""
    if not isinstance(value, kind):
        raise InputError(f"{argument} must be {expected}, got {type(value).__name__}")


def listed_names(argument: str, names: str | Iterable[str]) -> list[str]:
    """An argument that is one name or several, as a list that has each once."""
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    for name in listed:
        check_kind(argument, name, str, "a name or a list of names")
    return list(dict.fromkeys(cast(list[str], listed)))


def check_names(names: Iterable[str], known: Iterable[str], owner: str, *, kind: str = "parameter") -> None:
    """Refuse the first of `names` that `owner` lacks. The message has the nearest, or all of a few."""
    known = list(known)
    for name in map(str, names):
        if name not in known:
            if close := difflib.get_close_matches(name, known, n=1):
                hint = f"did you mean {close[0]}?"
            elif len(known) <= _MOST_NAMES_LISTED:
                hint = f"it has {', '.join(known) or 'none'}"
            else:
                hint = f"the nearest are {', '.join(difflib.get_close_matches(name, known, n=3, cutoff=0))}"
            raise InputError(f"{owner} has no {kind} {name!r}; {hint}")


def explain_keywords(cls: Any, owner: str) -> None:
    """Make a keyword-only dataclass answer a wrong call with what to write instead."""
    initialise = cls.__init__
    known = list(inspect.signature(initialise).parameters)[1:]

    @functools.wraps(initialise)
    def checked(self: Any, *positional: object, **keywords: object) -> None:
        if positional:
            raise InputError(f"{owner} takes its parameters by name, as in {next(iter(known), 'name')}=…")
        check_names(keywords, known, owner)
        initialise(self, **keywords)

    cls.__init__ = checked


def options_among(arguments: Mapping[str, object], kind: Callable[..., Value]) -> Value:
    """A function's options as the dataclass that carries them on, from its `locals()` on entry."""
    return kind(**{name: arguments[name] for name in specs(kind)})

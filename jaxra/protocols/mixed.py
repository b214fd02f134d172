"""Two protocols in one cell, each followed by some of the UEs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple, cast

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxra.access.backoff import Backoff
from jaxra.arrays import UserTree
from jaxra.backend import tracing
from jaxra.cell import Cell
from jaxra.engine import inspection
from jaxra.engine.checks import check_arguments
from jaxra.errors import InputError
from jaxra.network.cellfree.protocols import CellFreeProtocol, SpatialProtocol
from jaxra.parameters import parameter, specs
from jaxra.rules.memory import first_memory
from jaxra.rules.protocol import Protocol, overrides
from jaxra.rules.views import UE, Attempt, Contest, Heard, Observation, Setback, Verdict
from jaxra.scenario import Scenario

PREFIX = "other_"
_OPTIONAL_RULES = (
    "power", "admit", "initial_state", "hold_back", "choose_pilot", "choose_wait", "initial_memory",
    "remember", "after_attempt",
)  # fmt: skip
"""A mix has one of these only if a side does, since a rule that is left alone costs nothing."""


class _Tables(NamedTuple):
    sides: tuple[UserTree, UserTree]
    num_devices: int
    backoff: Backoff | None
    """The scenario's, for the side that chooses no waits while the other does."""


class Mixed(Protocol):
    """The first protocol's parameters keep their names, and those of the other begin with `other_`."""

    classes: ClassVar[tuple[type[Protocol], type[Protocol]]]
    _has_sides: ClassVar[bool] = True

    other_share: float = parameter(
        0.5, "Share of the UEs that run the other protocol.", low=0, high=1, tunable=False
    )
    other_devices: int | None = parameter(
        None, "Devices in each cell that run it, in place of a share.", low=0, tunable=False
    )

    def __post_init__(self) -> None:
        for side, cls in enumerate(self.classes):
            checked = cls(**self._values(side))
            for name in specs(cls):
                object.__setattr__(self, _name_in_mix(name, side, cls), getattr(checked, name))
        super().__post_init__()
        if self.other_devices is not None and self.other_share != Mixed.other_share:
            raise InputError("give other_share or other_devices, not both")

    def __reduce__(self) -> tuple[Callable[..., Protocol], tuple[object, ...]]:
        return _rebuilt, (*self.classes, {name: getattr(self, name) for name in specs(self)})

    @property
    def sides(self) -> list[Protocol]:
        """The two protocols. Their numbers may be traced, so they skip the checks."""
        found = [object.__new__(cls) for cls in self.classes]
        for side, protocol in enumerate(found):
            vars(protocol).update(self._values(side))
        return found

    def _values(self, side: int) -> dict[str, UserTree]:
        cls = self.classes[side]
        return {name: getattr(self, _name_in_mix(name, side, cls)) for name in specs(cls)}

    def _is_other(self, tables: _Tables, luck: Array, number: Array | None) -> Array:
        if self.other_devices is None:
            return luck < self.other_share
        if number is None:
            return luck < self.other_devices / tables.num_devices
        return number % tables.num_devices < self.other_devices

    def prepare(self, scenario: Scenario, cell: Cell) -> _Tables:
        if self.other_devices is not None and not (
            scenario.persistent and self.other_devices <= scenario.num_ues
        ):
            raise InputError(f"other_devices needs persistent, and at most num_ues={scenario.num_ues}")
        first, other = self.sides
        if not tracing.holds_tracers(self) and not inspection.admit_alike(first, other, cell.num_pilots):
            raise InputError(f"{first.name} and {other.name} cannot be mixed, as their steps 3 differ")
        needs_backoff = overrides(first, "choose_wait") != overrides(other, "choose_wait")
        return _Tables(
            sides=(first.prepare(scenario, cell), other.prepare(scenario, cell)),
            num_devices=scenario.num_ues,
            backoff=cell.access.backoff if needs_backoff else None,
        )

    def _each(self, ue: UE) -> list[tuple[Protocol, UE]]:
        """Each side's protocol, and the UE as that protocol knows it."""
        parts = ue.tables.sides, ue.broadcast or (None, None), ue.memory or (None, None)
        return [
            (protocol, dataclasses.replace(ue, tables=tables, broadcast=broadcast, memory=memory))
            for protocol, tables, broadcast, memory in zip(self.sides, *parts, strict=True)
        ]

    def _own(self, ue: UE, rule: Callable[[Protocol, UE], ArrayLike]) -> Array:
        """What the rule gives each UE under its own side's protocol."""
        first, other = (jnp.asarray(rule(*each), float) for each in self._each(ue))
        return jnp.where(ue._is_other, other, first)

    def power(self, ue: UE) -> Array:
        return self._own(ue, lambda protocol, ue: protocol.power(ue))

    def repeat(self, ue: UE, heard: Heard) -> Array:
        return self._own(ue, lambda protocol, ue: protocol.repeat(ue, heard))

    def hold_back(self, ue: UE) -> Array:
        return self._own(ue, lambda protocol, ue: protocol.hold_back(ue))

    def choose_pilot(self, ue: UE) -> Array:
        return self._own(ue, lambda protocol, ue: protocol.choose_pilot(ue))

    def choose_wait(self, ue: UE, setback: Setback) -> Array:
        backoff = ue.tables.backoff

        def wait(protocol: Protocol, ue: UE) -> ArrayLike:
            if overrides(protocol, "choose_wait"):
                return protocol.choose_wait(ue, setback)
            return backoff.wait_blocks(ue.luck) - backoff.dead_blocks

        return self._own(ue, wait)

    def admit(self, contest: Contest) -> Verdict:
        first, other = self.sides
        return (first if overrides(first, "admit") else other).admit(contest)

    def separate(self, contest: Contest, coverage: Array) -> Verdict:
        return cast(SpatialProtocol, self.sides[0]).separate(contest, coverage)

    def initial_memory(self, ue: UE) -> UserTree:
        return tuple(first_memory(protocol.initial_memory, ue) for protocol, ue in self._each(ue))

    def remember(self, ue: UE, setback: Setback) -> UserTree:
        return tuple(protocol.remember(ue, setback) for protocol, ue in self._each(ue))

    def after_attempt(self, ue: UE, attempt: Attempt) -> UserTree:
        return tuple(protocol.after_attempt(ue, attempt) for protocol, ue in self._each(ue))

    def initial_state(self, tables: _Tables) -> UserTree:
        return tuple(each.initial_state(own) for each, own in zip(self.sides, tables.sides, strict=True))

    def observe_block(self, state: UserTree, seen: Observation, tables: _Tables) -> UserTree:
        sides = zip(self.sides, state, tables.sides, strict=True)
        return tuple(protocol.observe_block(own, seen, own_tables) for protocol, own, own_tables in sides)

    def report(self, state: UserTree) -> dict[str, Array]:
        first, other = (each.report(own) for each, own in zip(self.sides, state or (None, None), strict=True))
        return first | {PREFIX + name: value for name, value in other.items()}


def mix(
    first: Protocol, other: Protocol, *, share: float | None = None, num_devices: int | None = None
) -> Protocol:
    """A protocol under which some UEs follow `other`, and the rest `first`. Results then have `by_side`.

    The first's parameters keep their names. Those of the other begin with `other_`, as do `other_share` and
    `other_devices`, so all of them can be swept. The BS keeps the state of both, and their step 3 must agree.

    Args:
        share: the chance that a UE follows `other`; by default a half.
        num_devices: with `persistent`, the number in each cell that do, in place of a share.

    Examples:
        >>> both = jaxra.mix(jaxra.SUCRe(), jaxra.SUCRe(bias=-500), share=0.1)
        >>> both.bias, both.other_bias
        (-1.0, -500.0)
    """
    values: dict[str, UserTree] = {}
    for side, protocol in enumerate((first, other)):
        check_arguments(protocol, None)
        for name in specs(protocol):
            key = _name_in_mix(name, side, type(protocol))
            if key in values and key == name and values[key] != getattr(protocol, name):
                raise InputError(f"both sides of a mix need the same {name}, which belongs to the network")
            values[key] = getattr(protocol, name)
    values |= {} if share is None else {"other_share": share}
    return mixed_class(type(first), type(other))(**values, other_devices=num_devices)


@functools.cache
def mixed_class(first: type[Protocol], other: type[Protocol]) -> type[Mixed]:
    """The class of their mix, with the parameters of both."""
    name = f"{first.name}+{other.name}"
    if issubclass(first, Mixed) or issubclass(other, Mixed):
        raise InputError(f"{name}: a mix has two sides, and neither can be a mix")
    base = _family(first)
    if _family(other) is not base or getattr(first, "separate", None) is not getattr(other, "separate", None):
        raise InputError(f"{first.name} and {other.name} cannot be mixed, as their steps 2 or 3 differ")
    annotations = {}
    members: dict[str, object] = {"name": name, "classes": (first, other), "__module__": "jaxra"}
    for side, cls in enumerate((first, other)):
        for field in (each for each in dataclasses.fields(cls) if each.name in specs(cls)):  # type: ignore[arg-type]
            key = _name_in_mix(field.name, side, cls)
            if not side and key.startswith(PREFIX):
                raise InputError(f"{name}: the parameter {key} has a name that a mix needs; rename it")
            annotations[key] = field.type
            members[key] = dataclasses.field(  # type: ignore[call-overload]
                default=field.default, default_factory=field.default_factory, metadata=field.metadata
            )
    for rule in _OPTIONAL_RULES:
        if all(getattr(cls, rule) is getattr(Protocol, rule) for cls in (first, other)):
            members[rule] = getattr(Protocol, rule)
    if "initial_state" in members:
        members["observe_block"] = Protocol.observe_block
    members["_needs_cancellation"] = first._needs_cancellation and other._needs_cancellation
    bases = (Mixed,) if base is Protocol else (Mixed, base)
    return type(f"{first.__name__}And{other.__name__}", bases, members | {"__annotations__": annotations})


def _family(cls: type[Protocol]) -> type[Protocol]:
    return next(base for base in (CellFreeProtocol, SpatialProtocol, Protocol) if issubclass(cls, base))


def _name_in_mix(name: str, side: int, cls: type[Protocol]) -> str:
    """Among APs, the parameters of the network's own answer belong to both sides."""
    is_shared = issubclass(cls, CellFreeProtocol) and name in specs(CellFreeProtocol)
    return name if is_shared or not side else PREFIX + name


def _rebuilt(first: type[Protocol], other: type[Protocol], values: dict[str, UserTree]) -> Protocol:
    return mixed_class(first, other)(**values)

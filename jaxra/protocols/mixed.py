"""Two protocols in one cell, each followed by some of the UEs."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple, cast

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxra.arrays import UserTree
from jaxra.backend import tracing
from jaxra.engine import inspection
from jaxra.engine.checks import check_arguments
from jaxra.errors import InputError
from jaxra.model.access.backoff import Backoff
from jaxra.model.cell import Cell
from jaxra.model.declarations import MAX_ATTEMPTS
from jaxra.model.network.cellfree.access_points import CellFreeProtocol, SpatialProtocol
from jaxra.model.scenario import Scenario
from jaxra.parameters import parameter, specs, unclaimed
from jaxra.rules.protocol import Protocol, carrying, overrides
from jaxra.rules.views import UE, Attempt, Contest, Heard, Observation, Setback, Verdict, first_memory

PREFIX = "other_"
_OPTIONAL_RULES = (
    "power", "admit", "initial_state", "hold_back", "choose_pilot", "choose_wait", "initial_memory",
    "remember", "after_attempt", "natural_set",
)  # fmt: skip
"""A mix has one of these only if a side does, since a rule that is left alone costs nothing."""
_Classes = tuple[type[Protocol], type[Protocol]]


class _MixTables(NamedTuple):
    sides: tuple[UserTree, UserTree]
    num_devices: int
    backoff: Backoff | None
    """The scenario's, for the side that chooses no waits while the other does."""


class Mixed(Protocol):
    """The first protocol's parameters keep their names, and those of the other begin with `other_`."""

    _classes: ClassVar[_Classes]
    _has_sides: ClassVar[bool] = True

    other_share: float = parameter(
        0.5, "Share of the UEs that run the other protocol.", low=0, high=1, tunable=False
    )
    other_devices: int | None = parameter(
        None, "Devices in each cell that run it, in place of a share.", low=0, tunable=False
    )
    other_max_attempts: int | None = parameter(
        None,
        "Attempts before one of its UEs gives up (default: max_attempts).",
        low=1,
        high=MAX_ATTEMPTS,
        search=specs(Scenario)["max_attempts"].search,
    )

    def __post_init__(self) -> None:
        for side, cls in enumerate(self._classes):
            checked = cls(**self._values(side))
            for name, in_mix in names_in_mix(self._classes)[side].items():
                object.__setattr__(self, in_mix, getattr(checked, name))
        super().__post_init__()
        if self.other_devices is not None and self.other_share != Mixed.other_share:
            raise InputError("give other_share or other_devices, not both")

    def __reduce__(self) -> tuple[Callable[..., Protocol], tuple[object, ...]]:
        return _rebuilt, (*self._classes, {name: getattr(self, name) for name in specs(self)})

    @property
    def _sides(self) -> list[Protocol]:
        """The two protocols. Their numbers may be traced, so they skip the checks."""
        found = [object.__new__(cls) for cls in self._classes]
        for side, protocol in enumerate(found):
            vars(protocol).update(self._values(side))
        return found

    def _values(self, side: int) -> dict[str, UserTree]:
        return {name: getattr(self, in_mix) for name, in_mix in names_in_mix(self._classes)[side].items()}

    def _is_other(self, tables: _MixTables, luck: Array, number: Array | None) -> Array:
        if self.other_devices is None:
            return luck < self.other_share
        if number is None:
            return luck < self.other_devices / tables.num_devices
        return number < self.other_devices

    @property
    def _other_attempts(self) -> int | None:
        return self.other_max_attempts

    def prepare(self, scenario: Scenario, cell: Cell) -> _MixTables:
        if self.other_devices is not None and not (
            scenario.persistent and self.other_devices <= scenario.num_ues
        ):
            raise InputError(f"other_devices needs persistent, and at most num_ues={scenario.num_ues}")
        first, other = self._sides
        if not tracing.holds_tracers(self) and not inspection.admit_alike(first, other, cell.num_pilots):
            raise InputError(
                f"{first.name} and {other.name} cannot be mixed, as their steps 3 differ; give both the same "
                "admit rule, with the same numbers in it"
            )
        needs_backoff = overrides(first, "choose_wait") != overrides(other, "choose_wait")
        return _MixTables(
            sides=(first.prepare(scenario, cell), other.prepare(scenario, cell)),
            num_devices=scenario.num_ues,
            backoff=cell.access.backoff if needs_backoff else None,
        )

    def _each(self, ue: UE) -> list[tuple[Protocol, UE]]:
        """Each side's protocol, and the UE as that protocol knows it."""
        parts = ue.tables.sides, ue.broadcast or (None, None), ue.memory or (None, None)
        return [
            (protocol, dataclasses.replace(ue, tables=tables, broadcast=broadcast, memory=memory))
            for protocol, tables, broadcast, memory in zip(self._sides, *parts, strict=True)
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
        """The sides' verdicts are the same, and the BS broadcasts as many bits as either needs."""
        first, other = (each.admit(contest) for each in self._sides)
        bits = [each.downlink_bits for each in (first, other) if each.downlink_bits is not None]
        return first._replace(downlink_bits=functools.reduce(jnp.maximum, bits) if bits else None)

    def separate(self, contest: Contest, coverage: Array) -> Verdict:
        return cast(SpatialProtocol, self._sides[0]).separate(contest, coverage)

    def natural_set(self, ue: UE) -> Array:
        first, other = (protocol.natural_set(own) for protocol, own in self._each(ue))
        return jnp.where(jnp.asarray(ue._is_other)[..., None], other, first)

    def initial_memory(self, ue: UE) -> UserTree:
        return tuple(first_memory(protocol.initial_memory, ue) for protocol, ue in self._each(ue))

    def remember(self, ue: UE, setback: Setback) -> UserTree:
        return tuple(protocol.remember(ue, setback) for protocol, ue in self._each(ue))

    def after_attempt(self, ue: UE, attempt: Attempt) -> UserTree:
        return tuple(protocol.after_attempt(ue, attempt) for protocol, ue in self._each(ue))

    def initial_state(self, tables: _MixTables) -> UserTree:
        return tuple(each.initial_state(own) for each, own in zip(self._sides, tables.sides, strict=True))

    def observe_block(self, state: UserTree, seen: Observation, tables: _MixTables) -> UserTree:
        sides = zip(self._sides, state, tables.sides, strict=True)
        return tuple(protocol.observe_block(own, seen, own_tables) for protocol, own, own_tables in sides)

    def report(self, state: UserTree) -> dict[str, Array]:
        first, other = (
            each.report(own) for each, own in zip(self._sides, state or (None, None), strict=True)
        )
        for name, value in other.items():
            first = first | {unclaimed(name, first, prefix=PREFIX): value}
        return first


def mix(
    first: Protocol,
    other: Protocol,
    *,
    share: float | None = None,
    num_devices: int | None = None,
    other_max_attempts: int | None = None,
) -> Protocol:
    """A protocol under which some UEs follow `other`, and the rest `first`. Results then have `by_side`.

    The first's parameters keep their names. Those of the other begin with `other_`, as do `other_share` and
    `other_devices`, so all of them can be swept. Where that name is taken it begins with `other_own_`, as in
    `other_own_share`. The BS keeps the state of both, and both must have the same `admit` rule.

    Args:
        share: the chance that a UE follows `other`; by default a half.
        num_devices: with `persistent`, the number in each cell that do, in place of a share.
        other_max_attempts: the attempts of those UEs; by default those that `other` was tuned with, or else
            the scenario's `max_attempts`.

    Examples:
        >>> both = jaxra.mix(jaxra.SUCRe(), jaxra.SUCRe(bias=-500), share=0.1)
        >>> both.bias, both.other_bias
        (-1.0, -500.0)
    """
    for protocol in (first, other):
        check_arguments(protocol, None)
    cls = mixed_class(type(first), type(other))
    values: dict[str, UserTree] = {}
    for protocol, names in zip((first, other), names_in_mix(cls._classes), strict=True):
        for name, in_mix in names.items():
            if in_mix in values and values[in_mix] != getattr(protocol, name):
                raise InputError(f"both sides of a mix need the same {name}, which belongs to the network")
            values[in_mix] = getattr(protocol, name)
    values |= {} if share is None else {"other_share": share}
    of_cell = dict(other._tuned_with)
    attempts = of_cell.pop("max_attempts", None)
    for name in of_cell.keys() & first._tuned_with.keys():
        if of_cell[name] != first._tuned_with[name]:
            raise InputError(f"the sides of this mix were tuned with different {name}, and a cell has one")
    values["other_max_attempts"] = attempts if other_max_attempts is None else other_max_attempts
    both = cls(**values, other_devices=num_devices)
    return carrying(both, {**of_cell, **first._tuned_with})


@functools.cache
def mixed_class(first: type[Protocol], other: type[Protocol]) -> type[Mixed]:
    """The class of their mix, with the parameters of both."""
    name = f"{first.name}+{other.name}"
    if issubclass(first, Mixed) or issubclass(other, Mixed):
        raise InputError(f"{name}: a mix has two sides, and neither can be a mix")
    base = _family(first)
    if _family(other) is not base or getattr(first, "separate", None) is not getattr(other, "separate", None):
        raise InputError(f"{first.name} and {other.name} cannot be mixed, as their steps 2 or 3 differ")
    if (first.natural_set is Protocol.natural_set) != (other.natural_set is Protocol.natural_set):
        raise InputError(f"{name}: one side has its own natural_set, so give the other side one too")
    annotations = {}
    members: dict[str, object] = {"name": name, "_classes": (first, other), "__module__": "jaxra"}
    for rule in _OPTIONAL_RULES:
        own_rules = [getattr(cls, rule) for cls in (first, other)]
        if not any(callable(each) and each is not getattr(Protocol, rule) for each in own_rules):
            members[rule] = getattr(Protocol, rule)
        elif not all(map(callable, own_rules)):
            raise InputError(f"{name}: {rule} is a rule on one side and a parameter on the other; rename it")
    has_state = "initial_state" not in members
    for cls, names in zip((first, other), names_in_mix((first, other)), strict=True):
        for field in (each for each in dataclasses.fields(cls) if each.name in names):  # type: ignore[arg-type]
            annotations[names[field.name]] = field.type
            members[names[field.name]] = dataclasses.field(  # type: ignore[call-overload]
                default=field.default, default_factory=field.default_factory, metadata=field.metadata
            )
    if not has_state:
        members["observe_block"] = Protocol.observe_block
    members["_needs_cancellation"] = first._needs_cancellation and other._needs_cancellation
    bases = (Mixed,) if base is Protocol else (Mixed, base)
    return type(f"{first.__name__}And{other.__name__}", bases, members | {"__annotations__": annotations})


def _family(cls: type[Protocol]) -> type[Protocol]:
    return next(base for base in (CellFreeProtocol, SpatialProtocol, Protocol) if issubclass(cls, base))


@functools.cache
def names_in_mix(classes: _Classes) -> tuple[dict[str, str], dict[str, str]]:
    """For each side, the name that each of its parameters has in the mix. No two mean different things.

    Among APs, the parameters of the network's own answer belong to both sides.
    """
    first, other = classes
    shared = specs(CellFreeProtocol) if issubclass(other, CellFreeProtocol) else {}
    taken = set(specs(Mixed))
    found: tuple[dict[str, str], dict[str, str]] = {}, {}
    for names, cls, prefix in zip(found, (first, other), ("", PREFIX), strict=True):
        for name in specs(cls):
            names[name] = name if name in shared else unclaimed(name, taken, prefix=prefix)
            taken.add(names[name])
    return found


def of_other_side(protocol: Protocol) -> set[str]:
    """The parameters that belong to a mix's other side alone. A protocol that is no mix has none."""
    if not isinstance(protocol, Mixed):
        return set()
    first, other = names_in_mix(protocol._classes)
    return set(other.values()) - set(first.values())


def _rebuilt(first: type[Protocol], other: type[Protocol], values: dict[str, UserTree]) -> Protocol:
    return mixed_class(first, other)(**values)

"""The base class of all protocols: the rules that one may override."""

import abc
import typing
from collections.abc import Mapping
from typing import ClassVar

from jax import Array
from jax.typing import ArrayLike

from jaxra.arrays import FromAbove, UserTree
from jaxra.io.writing import JsonObject
from jaxra.parameters import check_fields, check_names, specs
from jaxra.rules import fields
from jaxra.rules.views import UE, Attempt, Contest, Heard, Observation, Setback, Verdict

AnyProtocol = typing.TypeVar("AnyProtocol", bound="Protocol")


@typing.dataclass_transform(frozen_default=True, kw_only_default=True)
class Protocol(abc.ABC):
    """A random access protocol: a power rule and a repeat rule.

    A subclass becomes a frozen dataclass and a pytree by itself, with no decorator. Its floats, arrays and
    pytrees of arrays are leaves, which sweep without recompiling and can be tuned. Other fields are static.
    """

    name: ClassVar[str]
    """Its label in results. The default is the class's name."""
    _needs_aps: ClassVar[bool] = False
    _needs_cancellation: ClassVar[bool] = False
    _has_sides: ClassVar[bool] = False
    _tuned_with: ClassVar[Mapping[str, float]] = {}
    """The scenario's parameters that were tuned with it. `Setting.of` hands them to a scenario."""

    def __init_subclass__(cls) -> None:
        cls.name = cls.__dict__.get("name", cls.__name__)
        fields.register(cls)

    def __post_init__(self) -> None:
        check_fields(self)
        fields.check_arrays(self)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Protocol) and self._content() == other._content()

    def __hash__(self) -> int:
        return hash(self._content())

    def _content(self) -> tuple[object, ...]:
        return type(self), *(fields.content(getattr(self, name)) for name in specs(self))

    def power(self, ue: UE) -> ArrayLike:
        """The transmit power ρ as a share of full power. The block caps it at 1."""
        return 1.0

    @abc.abstractmethod
    def repeat(self, ue: UE, heard: Heard) -> ArrayLike:
        """The chance that the UE repeats its pilot in step 3. Compare with `heard.above` to stay tunable."""

    def admit(self, contest: Contest) -> Verdict:
        """Steps 3 and 4. By default the receiver decodes what it can of the UEs that repeat."""
        return Verdict(contest.repeats, contest.decode(contest.repeats))

    def prepare(self, scenario: FromAbove, cell: FromAbove) -> UserTree:
        """Arrays for the rules, made once from the Scenario and the Cell. They arrive as `ue.tables`."""
        return None

    def initial_state(self, tables: UserTree) -> UserTree:
        """The BS's state in an empty cell, as a pytree. UEs see it as `ue.broadcast`."""
        return None

    def observe(self, state: UserTree, energy: Array, tables: UserTree) -> UserTree:
        """The BS's next state, from the energy ‖y‖² / M that it received on each pilot, [pilots]."""
        return state

    def observe_block(self, state: UserTree, seen: Observation, tables: UserTree) -> UserTree:
        """The same from all that it saw, counts included. By default it calls `observe`."""
        return self.observe(state, seen.energy, tables)

    def hold_back(self, ue: UE) -> ArrayLike:
        """Blocks to wait before step 1, at no attempt or energy; 0 to send now. It is then asked again."""
        return 0

    def choose_pilot(self, ue: UE) -> ArrayLike:
        """The UE's pilot, from 0 to τp − 1. Fractions are rounded down."""
        return ue.luck * ue.num_pilots

    def choose_wait(self, ue: UE, setback: Setback) -> ArrayLike:
        """Blocks until the next attempt, at least 1 and rounded up, in place of the scenario's backoff."""
        raise NotImplementedError(
            "without a choose_wait of its own, a protocol leaves the wait to the scenario"
        )

    def natural_set(self, ue: UE) -> ArrayLike:
        """Among APs, whether each is in the UE's natural set, [UEs, APs], as in `ue.ap_gains > 0`.

        An empty set becomes the strongest AP. The other rules then get the sum over the set as `ue.gain`.
        """
        raise NotImplementedError("without a natural_set of its own, a UE takes the APs that it hears")

    def initial_memory(self, ue: UE) -> UserTree:
        """What a new UE remembers, as a pytree of numbers or tables. Its rules read it as `ue.memory`.

        There a table has the UEs along its first axis, so index it as `ue.memory[..., column]`.
        """
        return None

    def remember(self, ue: UE, setback: Setback) -> UserTree:
        """Its memory after a failed attempt."""
        return ue.memory

    def after_attempt(self, ue: UE, attempt: Attempt) -> UserTree:
        """Its memory after every attempt, a success too. After a failure it follows `remember`."""
        return ue.memory

    def report(self, state: UserTree) -> dict[str, Array]:
        """Named scalars of the BS's state. Their means appear in `Result.reports`.

        Wherever one stands beside a number of jaxra's that has its name, it gets `own_` in front.
        """
        return {}

    def _is_other(self, tables: UserTree, luck: Array, number: Array | None) -> Array | None:
        """In a mix, whether each new UE follows the other protocol. `number` counts a cell's devices."""
        return None

    @property
    def _other_attempts(self) -> int | None:
        """In a mix, the attempts of the other side's UEs, unless they have the scenario's."""
        return None

    def _further_rules(self, contest: Contest) -> dict[str, tuple[object, ...]]:
        """For the dry run: a subclass's own rules that return a Verdict, with made-up arguments."""
        return {}

    def replace(self, **changes: object) -> typing.Self:
        """A copy with some parameters changed."""
        check_names(changes, specs(self), f"protocol {self.name}")
        copy = type(self)(**{name: getattr(self, name) for name in specs(self)} | changes)
        return carrying(copy, self._tuned_with)

    def to_dict(self) -> JsonObject:
        """The parameters as plain Python values."""
        return {name: spec.check(name, getattr(self, name)) for name, spec in specs(self).items()}


def carrying(protocol: AnyProtocol, settings: Mapping[str, float]) -> AnyProtocol:
    """The protocol with these parameters of the scenario, in place of any that it was tuned with."""
    if settings == protocol._tuned_with:
        return protocol
    copy = object.__new__(type(protocol))
    vars(copy).update(vars(protocol), _tuned_with=dict(settings))
    return copy


def overrides(protocol: Protocol, rule: str) -> bool:
    """Whether the protocol has its own `rule`. A parameter that merely shares the name does not count."""
    found = getattr(type(protocol), rule)
    return callable(found) and found is not getattr(Protocol, rule)

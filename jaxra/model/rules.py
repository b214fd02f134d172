"""The base class of all protocols: the rules that one may override."""

import abc
import dataclasses
import functools
import typing
from typing import Any, ClassVar

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxra.model.cell import Cell
from jaxra.model.scenario import Scenario
from jaxra.model.views import UE, Contest, Heard, Verdict
from jaxra.parameters import check_fields, check_names, specs


@typing.dataclass_transform(frozen_default=True, kw_only_default=True)
class Protocol(abc.ABC):
    """A random access protocol: a power rule and a repeat rule.

    A subclass becomes a frozen dataclass and a pytree by itself, with no decorator. Its `float` fields are
    leaves, which sweep without recompiling and can be tuned. Its other fields are static.
    """

    name: ClassVar[str]
    """Its label in results. The default is the class's name."""

    def __init_subclass__(cls) -> None:
        cls.name = cls.__dict__.get("name", cls.__name__)
        dataclasses.dataclass(frozen=True, kw_only=True)(cls)
        jax.tree_util.register_pytree_with_keys(cls, _flatten, functools.partial(_unflatten, cls))

    def __post_init__(self) -> None:
        check_fields(self)

    def power(self, ue: UE) -> ArrayLike:
        """The transmit power ρ as a share of full power. The block caps it at 1."""
        return 1.0

    @abc.abstractmethod
    def repeat(self, ue: UE, heard: Heard) -> ArrayLike:
        """The chance that the UE repeats its pilot in step 3. Compare with `heard.above` to stay tunable."""

    def admit(self, contest: Contest) -> Verdict:
        """Steps 3 and 4. By default a pilot that exactly one UE repeats admits that UE."""
        return Verdict(contest.repeats, contest.repeats & (contest.repeaters == 1) & contest.decodable)

    def prepare(self, scenario: Scenario, cell: Cell) -> Any:
        """Arrays that the rules need, made once on the host. They arrive as `ue.tables`."""
        return None

    def initial_state(self, tables: Any) -> Any:
        """The BS's state in an empty cell, as a pytree of scalars. UEs see it as `ue.broadcast`."""
        return None

    def observe(self, state: Any, energy: Array, tables: Any) -> Any:
        """The BS's next state, from the energy ‖y‖² / M that it received on each pilot, [pilots]."""
        return state

    def report(self, state: Any) -> dict[str, Array]:
        """Named scalars of the BS's state. Their means appear in `Result.reports`."""
        return {}

    def replace(self, **changes: Any) -> typing.Self:
        """A copy with some parameters changed."""
        check_names(changes, specs(self), f"protocol {self.name}")
        return type(self)(**{name: getattr(self, name) for name in specs(self)} | changes)

    def to_dict(self) -> dict[str, Any]:
        """The parameters as plain Python values."""
        return {name: spec.check(name, getattr(self, name)) for name, spec in specs(self).items()}


@functools.cache
def _layout(cls: type[Protocol]) -> tuple[list[str], list[str]]:
    """The names of the leaves and of the rest. Read on first use: an unpickled class gets fields late."""
    leaves = [name for name, spec in specs(cls).items() if spec.kind is float]
    return leaves, [name for name in specs(cls) if name not in leaves]


def _flatten(protocol: Protocol) -> tuple[list[Any], tuple[Any, ...]]:
    leaves, static = _layout(type(protocol))
    keyed = [(jax.tree_util.GetAttrKey(name), getattr(protocol, name)) for name in leaves]
    return keyed, tuple(getattr(protocol, name) for name in static)


def _unflatten(cls: type[Protocol], fixed: tuple[Any, ...], values: Any) -> Protocol:
    """Gradients and optimiser states have a protocol's shape but not its ranges, so this skips the checks."""
    leaves, static = _layout(cls)
    protocol = object.__new__(cls)
    protocol.__dict__.update(zip([*static, *leaves], [*fixed, *values], strict=True))
    return protocol

"""The interface of a protocol, and what its rules get to see."""

import abc
import dataclasses
import functools
import typing
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxra.backend.indexing import sum_by, take
from jaxra.errors import InputError
from jaxra.model.cell import Cell
from jaxra.model.scenario import Scenario
from jaxra.parameters import check_fields, check_names, specs


@dataclasses.dataclass(frozen=True)
class UE:
    """What a UE knows before it sends. Arrays broadcast against each other, so write rules elementwise."""

    gain: Array
    """Its estimate β' of its SNR per antenna at full power."""
    luck: Array
    """Uniform on (0, 1), and new at each attempt."""
    num_pilots: int
    num_antennas: Array
    broadcast: Any
    """The BS's state, if the protocol keeps one."""
    tables: Any
    """What the protocol's `prepare` returned."""
    _attempt: Array | None

    @property
    def attempt(self) -> Array:
        """The number of this attempt, from 1."""
        if self._attempt is None:
            raise InputError(
                "a protocol that reads ue.attempt cannot be tuned: the surrogate has no such count"
            )
        return self._attempt


@dataclasses.dataclass(frozen=True)
class Heard:
    """What a UE has learned from the BS's response in step 2."""

    own: Array
    """Its own strength a² = ρ β' τp."""
    total: Array
    """Its estimate α̂ of the strength of everyone on its pilot, interference included."""
    interference: Array
    """The mean uplink interference ω̄."""
    _softness: float

    def above(self, a: ArrayLike, b: ArrayLike) -> Array:
        """a > b in the simulator, and a steep sigmoid of (a − b) / (|a| + |b|) in the tuner's surrogate."""
        if not self._softness:
            return jnp.greater(a, b)
        return jax.nn.sigmoid(jnp.subtract(a, b) / (self._softness * (jnp.abs(a) + jnp.abs(b)) + 1e-12))


class Contest(NamedTuple):
    """The state of a block as step 3 begins. The pilots of all trials are numbered through."""

    trial: Array
    """[senders]."""
    pilot: Array
    """trial · τp + the pilot of step 1, [senders]."""
    active: Array
    """False in the slots that hold no sender, [senders]."""
    repeats: Array
    """[senders]."""
    repeaters: Array
    """The number of UEs that repeat this UE's pilot, [senders]."""
    decodable: Array
    """Whether the BS would decode this UE alone on a pilot, [senders]."""
    luck: Array
    """Uniform on (0, 1), and independent of `UE.luck`, [senders]."""
    energy: Array
    """‖y‖² / M, [trials, pilots]."""
    interference: Array
    """ω̄, [trials]."""
    num_antennas: Array

    def alone(self, pilot: Array, sends: Array) -> Array:
        """Whether each UE is the only one that `sends` on its `pilot`."""
        return sends & (take(sum_by(pilot, sends, self.energy.size), pilot) == 1)


class Verdict(NamedTuple):
    """The end of step 3."""

    sent: Array
    """Who sent a pilot in step 3, [senders]."""
    admitted: Array
    """[senders]."""
    downlink_bits: Array | None = None
    """What the BS broadcast beyond the precoded response, [trials]."""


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

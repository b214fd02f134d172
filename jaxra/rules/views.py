"""What a protocol's rules get to see, and what they give back."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxra.arrays import (
    Number,
    PerSenderOrShared,
    SenderFlags,
    SenderFloats,
    SenderInts,
    TrialFloats,
    TrialPilotFloats,
    UserTree,
)
from jaxra.backend.compiling import usual_promotion
from jaxra.backend.indexing import sum_by, take
from jaxra.backend.peeling import peel
from jaxra.docstrings import explained
from jaxra.errors import InputError
from jaxra.parameters import check_number

MAX_UNIFORMS = 256
MAX_NUMBERS = 4096


@explained
@dataclasses.dataclass(frozen=True)
class UE:
    """What a UE knows before it sends. Arrays broadcast against each other, so write rules elementwise."""

    gain: Array
    """Its estimate β' of its SNR per antenna at full power."""
    luck: Array
    """Uniform on (0, 1), new at each attempt. `power` and `repeat` share one; other rules have their own."""
    num_pilots: int
    """The number of pilots, τp."""
    num_antennas: Number
    """The BS's antennas, M."""
    broadcast: UserTree
    """The BS's state, if the protocol keeps one."""
    tables: UserTree
    """What the protocol's `prepare` returned."""
    _attempt: Array | None
    memory: UserTree = None
    """What `initial_memory`, `remember` or `after_attempt` last returned for this UE."""
    access_class: Array | int = 0
    """Its index in the scenario's `class_shares`."""
    waited: Array | int = 0
    """Blocks since it arrived, or since its packet was born."""
    second_luck: Array | float = 0.5
    """Another uniform, for `hold_back`."""
    age: Array | int = 0
    """Blocks since the birth of a device's last packet that was delivered. A passing UE has `waited` here."""
    queued: Array | int = 1
    """The packets in a device's queue, this one included."""
    block: Array | int = 0
    """The number of this block, from 0 at the start of the warm-up."""
    _is_other: Array | bool = False
    _ap_gains: Callable[[], Array] | None = None

    @property
    def ap_gains(self) -> Array:
        """Its estimate of its SNR at each AP, [UEs, APs], with 0 for no path. A BS counts as one AP."""
        return self.gain[..., None] if self._ap_gains is None else self._ap_gains()

    @property
    def attempt(self) -> Array:
        """The number of this attempt, from 1."""
        if self._attempt is None:
            raise InputError("a rule reads ue.attempt, but this steady state was made for rules that do not")
        return self._attempt


@explained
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
        return smoothly_above(a, b, self._softness)


def smoothly_above(a: ArrayLike, b: ArrayLike, softness: float) -> Array:
    if not softness:
        return jnp.greater(a, b)
    return jax.nn.sigmoid(jnp.subtract(a, b) / (softness * (jnp.abs(a) + jnp.abs(b)) + 1e-12))


@explained
@dataclasses.dataclass(frozen=True)
class Setback:
    """How an attempt ended that did not admit the UE."""

    power: Array
    """The ρ that it sent with."""
    total: Array
    """Its estimate α̂ of the strength on its pilot."""
    repeated: Array
    """Whether it sent again in step 3."""
    collided: Array
    """Whether another UE chose its pilot. A real UE can only infer that."""


@explained
@dataclasses.dataclass(frozen=True)
class Attempt(Setback):
    """How any attempt ended."""

    pilot: Array
    """The pilot that it chose, from 0 to τp − 1."""
    admitted: Array
    """Whether it was admitted."""
    luck: Array | float = 0.5
    """The `ue.luck` that `power` and `repeat` read, from which a rule can tell what it chose."""
    pilot_luck: Array | float = 0.5
    """The `ue.luck` that `choose_pilot` read."""
    wait_blocks: Array | int = 0
    """The blocks until its next attempt, or 0 if the packet has finished."""


@explained
@dataclasses.dataclass(frozen=True)
class Observation:
    """What one BS knows at the end of a block. The counts are exact."""

    energy: Array
    """‖y‖² / M, [pilots]."""
    idle: Array
    """Pilots that nobody chose."""
    collided: Array
    """Pilots that several UEs chose."""
    admitted: Array
    """UEs that it admitted."""


jax.tree_util.register_dataclass(Observation)


@explained
class Contest(NamedTuple):
    """The state of a block as step 3 begins. The pilots of all trials are numbered through."""

    trial: SenderInts
    """The trial that each sender belongs to."""
    pilot: SenderInts
    """trial · τp + the pilot of step 1."""
    active: SenderFlags
    """False in the slots that hold no sender."""
    repeats: SenderFlags
    """Whether it repeats its pilot, by the protocol's `repeat`."""
    repeaters: SenderInts
    """The number of UEs that repeat this UE's pilot."""
    decodable: PerSenderOrShared
    """Whether the BS would decode this UE alone on a pilot."""
    luck: SenderFloats
    """Uniform on (0, 1), and independent of `UE.luck`."""
    energy: TrialPilotFloats
    """‖y‖² / M on each pilot, [trials, pilots]."""
    interference: TrialFloats
    """The mean uplink interference ω̄, [trials]."""
    num_antennas: Number
    """The BS's antennas, M."""
    received_power: SenderFloats
    """ρ β, the UE's true SNR at each antenna, and 0 in an empty slot."""
    draw: Callable[[int], Array]
    """What `uniforms` calls."""
    decoder: Callable[[Array, Array], Array] | None = None
    """What `decode` calls, if the receiver decodes by SINR. It is None under `receiver=collision`."""
    access_class: PerSenderOrShared = 0
    """Each sender's index in the scenario's `class_shares`."""
    measure: Callable[[Array, Array], Array] | None = None
    """What `sinr` calls. The receiver sets it before `admit` runs."""
    ap_gains: Array | None = None
    """For `separate`, each sender's true β at the APs that serve its pilot, in the shape of `coverage`."""

    @usual_promotion()
    def uniforms(self, count: int) -> Array:
        """More numbers like `luck`, [count, senders]. Every call gives the same ones, so make one call."""
        return self.draw(check_number("the count of contest.uniforms", count, 1, MAX_UNIFORMS, whole=True))

    @usual_promotion()
    def decode(self, sends: Array, pilot: Array | None = None) -> Array:
        """Who the scenario's receiver decodes if these UEs send in step 3, [senders].

        Args:
            sends: [senders], or [copies, senders] if a UE may send on several pilots, which must differ.
                Decoding one of its copies cancels them all.
            pilot: where they send, numbered like `Contest.pilot`, which is the default.
        """
        if self.decoder is None and sends is self.repeats and pilot is None:
            return self.repeats & (self.repeaters == 1) & self.decodable
        sends, pilot = jnp.broadcast_arrays(sends & self.active, self.pilot if pilot is None else pilot)
        if self.decoder is not None:
            return self.decoder(jnp.atleast_2d(sends), jnp.atleast_2d(pilot))
        if sends.ndim == 1:
            return self.alone(pilot, sends) & self.decodable
        return peel(pilot, sends, may_be_freed=self.active & self.decodable, num_slots=self.energy.size)

    @usual_promotion()
    def sinr(self, sends: Array | None = None, pilot: Array | None = None) -> Array:
        """The SINR that each would reach if these sent in step 3, before any cancellation, as a ratio.

        The arguments are those of `decode`, and by default the UEs that repeat. The result has their shape,
        and is 0 for whoever does not send. Under `receiver=collision` it is that of a UE alone on its pilot.
        """
        sends = self.repeats if sends is None else sends
        sends, pilot = jnp.broadcast_arrays(sends & self.active, self.pilot if pilot is None else pilot)
        assert self.measure is not None
        return jnp.where(
            sends, self.measure(jnp.atleast_2d(sends), jnp.atleast_2d(pilot)).reshape(sends.shape), 0
        )

    def alone(self, pilot: Array, sends: Array) -> Array:
        """Whether each UE is the only one that `sends` on its `pilot`."""
        return sends & (take(sum_by(pilot, sends, self.energy.size), pilot) == 1)


@explained
class Verdict(NamedTuple):
    """The end of step 3."""

    sent: Array
    """Who sent a pilot in step 3, [senders]. Whole numbers count a UE's copies, which all cost energy."""
    admitted: Array
    """Who is admitted, [senders]."""
    downlink_bits: Array | None = None
    """What the BS broadcast beyond the precoded response, [trials]."""
    pilots: Array | None = None
    """Where the copies went, [copies, senders], so that they count as contenders. The first `sent` exist."""


def first_memory(rule: Callable[[UE], UserTree], ue: UE) -> UserTree:
    """What `initial_memory` gives, for each UE. A number or a table that it gives once serves them all."""
    count = len(ue.gain)

    def with_one_more(values: Array) -> Array:
        return jnp.concatenate([values, values[:1]])

    def for_one_more() -> UserTree:
        per_ue: dict[str, UserTree] = {
            name: x for name, x in vars(ue).items() if isinstance(x, Array) and x.shape == (count,)
        }
        per_ue.pop("tables", None)
        longer = dataclasses.replace(ue, **jax.tree.map(with_one_more, per_ue))
        return rule(dataclasses.replace(longer, _ap_gains=lambda: with_one_more(ue.ap_gains)))

    def spread(leaf: Array, other: Array) -> Array:
        """A table may be as long as the UEs are many, so only another number of UEs tells the two apart."""
        own_shape = (
            jnp.shape(leaf)[1:] if jnp.shape(leaf) != other.shape or other.shape == (1,) else other.shape
        )
        return jnp.broadcast_to(jnp.asarray(leaf, jnp.result_type(leaf)), (count, *own_shape))

    memory = jax.tree.map(spread, rule(ue), jax.eval_shape(for_one_more))
    if (size := sum(leaf.size for leaf in jax.tree.leaves(memory)) // count) > MAX_NUMBERS:
        raise InputError(f"initial_memory gives each UE {size} numbers, and the limit is {MAX_NUMBERS}")
    return memory


def updated(memory: UserTree, new: UserTree, where: Array) -> UserTree:
    def choose(old: Array, new: Array) -> Array:
        return jnp.where(where.reshape(-1, *[1] * (old.ndim - 1)), new, old).astype(old.dtype)

    return jax.tree.map(choose, memory, new)

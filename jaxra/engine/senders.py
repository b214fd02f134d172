"""The UEs that are due in a block, what they know, and the power of those that have just arrived.

The senders of all cells share one flat axis. Their total varies far less than any one cell's count, so
a buffer of fixed size wastes little.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxra.arrays import PerSenderOrShared, SenderFlags, SenderInts, UserTree
from jaxra.backend import draws, tracing
from jaxra.backend.indexing import bin_of, hand_out
from jaxra.engine import station
from jaxra.engine.randomness import Label, Noise
from jaxra.model.cell import Cell
from jaxra.model.channel.ues import UEs
from jaxra.model.network.cellfree import square
from jaxra.model.network.cellfree.square import SquareUEs
from jaxra.rules.protocol import Protocol, overrides
from jaxra.rules.views import UE, Attempt, first_memory

_LUCK_POINTS = 64


class Senders(NamedTuple):
    ues: UEs
    trial: SenderInts
    pilot: SenderInts
    """Each sender's pilot, numbered through all cells: its cell · τp + its pilot there."""
    attempt: SenderInts | None
    active: SenderFlags
    """False in the slots that hold no sender."""
    memory: UserTree = None
    access_class: SenderInts | None = None
    waited: PerSenderOrShared = 0
    has_passed: SenderFlags | None = None
    """Whether each sender has passed this block's common barring factor already."""
    age: SenderInts | None = None
    """Each sender's age of information in blocks, where the senders are persistent devices."""
    queued: Array | int = 1
    block: Array | int = 0
    row: SenderInts | None = None
    """Each sender's row in the table of UEs."""
    everyone: UEs | None = None
    """The gains and places in all rows of that table."""
    lasting: draws.Seed | None = None
    """Each sender's seed for a channel that outlasts the block."""
    side: SenderInts | None = None
    """In a mix of protocols, 1 for each sender that follows the other."""

    def view(self, cell: Cell, state: UserTree, luck: Array, second_luck: Array | float = 0.5) -> UE:
        """What each sender knows, as a rule sees it. `state` is the protocol's at each BS, [cells]."""
        return UE(
            gain=self.ues.gain_estimate,
            luck=luck,
            num_pilots=cell.num_pilots,
            num_antennas=cell.num_antennas,
            broadcast=hand_out(state, self.trial),
            tables=cell.tables,
            _attempt=self.attempt,
            memory=self.memory,
            access_class=0 if self.access_class is None else self.access_class,
            waited=jnp.asarray(self.waited),
            second_luck=second_luck,
            age=jnp.asarray(self.waited) if self.age is None else self.age,
            queued=self.queued,
            block=self.block,
            _is_other=False if self.side is None else self.side > 0,
            _ap_gains=_ap_gains_of(cell, self.ues),
        )

    def with_natural_sets(self, protocol: Protocol, cell: Cell, state: UserTree, luck: Array) -> "Senders":
        """The senders with the natural sets that the protocol chooses, if it does and has not yet."""
        ues: object = self.ues
        if not (overrides(protocol, "natural_set") and isinstance(ues, SquareUEs) and ues.chosen_set is None):
            return self
        chosen = jnp.asarray(protocol.natural_set(self.view(cell, state, luck)), bool)
        return self._replace(ues=square.with_chosen_set(cell.source, self.ues, chosen))


def _ap_gains_of(cell: Cell, ues: UEs | None) -> Callable[[], Array] | None:
    """What `ue.ap_gains` calls. Without `ues` it is for the cell's quantiles, whose APs are unknown."""
    if (num_aps := cell.responder.num_arrays) == 1:
        return None
    if ues is None:
        return lambda: jnp.outer(cell.gain_quantiles, jnp.ones(num_aps) / num_aps)
    return functools.partial(square.known_ap_gains, cell.source, ues)


class Newcomers(NamedTuple):
    """What UEs have on arrival. A member is None where the run has no such thing."""

    memory: UserTree
    access_class: Array | None
    side: Array | None

    @classmethod
    def of(
        cls,
        protocol: Protocol | None,
        cell: Cell,
        *,
        gain: Array,
        luck: Array,
        class_luck: Array,
        side_luck: Array,
        number: Array | None = None,
        ues: UEs | None = None,
    ) -> "Newcomers":
        is_other = None if protocol is None else protocol._is_other(cell.tables, side_luck, number)
        edges = cell.access.class_edges
        blank = cls(
            memory=None,
            access_class=None if edges is None else bin_of(class_luck, edges),
            side=None if is_other is None else is_other.astype(jnp.int32),
        )
        if protocol is None or not overrides(protocol, "initial_memory"):
            return blank
        ue = blank.view(cell, gain=gain, luck=luck, ues=ues)

        def remembered(memory: UserTree) -> UserTree:
            broadcast = hand_out(station.initial_state(protocol, cell, 1), jnp.zeros(gain.shape, jnp.int32))
            knowing = dataclasses.replace(ue, memory=memory, broadcast=broadcast)
            flag = luck > 0
            whole = flag.astype(jnp.int32)
            attempt = Attempt(
                power=luck,
                total=gain,
                repeated=flag,
                collided=flag,
                pilot=whole,
                admitted=flag,
                luck=luck,
                pilot_luck=luck,
                wait_blocks=whole,
            )
            if overrides(protocol, "remember"):
                knowing = dataclasses.replace(knowing, memory=protocol.remember(knowing, attempt))
            return (
                protocol.after_attempt(knowing, attempt)
                if overrides(protocol, "after_attempt")
                else knowing.memory
            )

        return blank._replace(memory=tracing.widened(first_memory(protocol.initial_memory, ue), remembered))

    def view(
        self, cell: Cell, *, gain: Array, luck: Array, broadcast: UserTree = None, ues: UEs | None = None
    ) -> UE:
        return UE(
            gain=gain,
            luck=luck,
            num_pilots=cell.num_pilots,
            num_antennas=cell.num_antennas,
            broadcast=broadcast,
            tables=cell.tables,
            _attempt=jnp.int32(1),
            memory=self.memory,
            access_class=0 if self.access_class is None else self.access_class,
            _is_other=False if self.side is None else self.side > 0,
            _ap_gains=_ap_gains_of(cell, ues),
        )


def fresh_senders(protocol: Protocol, cell: Cell, ues: UEs, trial: SenderInts, noise: Noise) -> Senders:
    """UEs at their first attempt, all on their cell's first pilot."""
    luck = noise.uniform(Label.NEW_MEMORY)
    new = Newcomers.of(
        protocol,
        cell,
        gain=ues.gain_estimate,
        luck=luck,
        class_luck=noise.uniform(Label.CLASS),
        side_luck=noise.uniform(Label.SIDE),
        ues=ues,
    )
    return Senders(
        ues=ues,
        trial=trial,
        pilot=trial * cell.num_pilots,
        attempt=jnp.ones_like(trial),
        active=trial >= 0,
        memory=new.memory,
        access_class=new.access_class,
        side=new.side,
    )


def first_attempt_power(protocol: Protocol, cell: Cell, state: UserTree) -> Array:
    """E[ρ] over fresh UEs under each cell's BS state, [cells]; a scalar if the BS keeps no state.

    The mean is by the midpoint rule, in gain and in luck.
    """
    gain = jnp.asarray(cell.gain_quantiles)
    luck = (jnp.arange(_LUCK_POINTS)[:, None] + 0.5) / _LUCK_POINTS
    # Irrational steps spread these evenly, and unrelated to the gain and to each other.
    memory_luck, class_luck, side_luck = ((jnp.arange(gain.size) + 0.5) * n**0.5 % 1 for n in (2, 3, 7))
    new = Newcomers.of(
        protocol, cell, gain=gain, luck=memory_luck, class_luck=class_luck, side_luck=side_luck
    )
    if power_follows_state(
        protocol, cell, state
    ):  # this then runs in every block, so each gain gets one luck
        luck = (jnp.arange(gain.size) + 0.5) * (5**0.5 - 1) / 2 % 1
    backoff = 1 if cell.log_backoff is None else -jnp.expm1(-cell.log_backoff) / cell.log_backoff

    def under(state: UserTree) -> Array:
        ue = new.view(cell, gain=gain, luck=luck, broadcast=state)
        return jnp.mean(jnp.minimum(protocol.power(ue), 1.0)) * backoff

    return under(None) if state is None else jax.vmap(under)(state)


def neighbour_level(protocol: Protocol, cell: Cell, state: UserTree) -> Array:
    """The neighbours' power as a share of full power, [cells]; a scalar if it is the same for all."""
    if cell.simulates_neighbours:
        return jnp.zeros(())
    return cell.neighbours.level(first_attempt_power(protocol, cell, state), most=highest_level(cell))


def highest_level(cell: Cell) -> float:
    """An attempt spends at most one pilot at full power, unless it has copies."""
    return math.inf if cell.may_send_copies else 1.0


def power_follows_state(protocol: Protocol, cell: Cell, state: UserTree) -> bool:
    """Whether the power of first attempts may change with the BS's state."""
    if state is None or cell.simulates_neighbours:
        return False
    gain = jnp.asarray(cell.gain_quantiles)
    new = Newcomers.of(protocol, cell, gain=gain, luck=gain, class_luck=gain, side_luck=gain)

    def power(broadcast: UserTree) -> ArrayLike:
        return protocol.power(new.view(cell, gain=gain, luck=gain, broadcast=broadcast))

    return any(jax.tree.leaves(tracing.inputs_read(power, jax.tree.map(lambda leaf: leaf[0], state))))

"""Access class barring: who may send, how long the others wait, and how the BS sets the factor."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.arrays import (
    Flag,
    Number,
    PerSenderOrShared,
    PerTrialOrShared,
    SenderFlags,
    SenderFloats,
    SenderInts,
    Values,
)
from jaxra.backend.indexing import hand_out, sum_by, take
from jaxra.model.declarations import Parameters
from jaxra.rules.views import Observation

_TREND_GAIN = 0.05
"""The estimate of the inflow remembers about twenty blocks."""


class Belief(NamedTuple):
    """What the dynamic controller believes."""

    due: Array
    """ν, the UEs that will draw against the factor in the next block."""
    inflow: Array
    """By how many that number grows in a block, admissions aside."""


class WouldBeSenders(NamedTuple):
    """The UEs that would send now, but for barring."""

    trial: SenderInts
    wants_to_send: SenderFlags
    attempt: SenderInts
    access_class: SenderInts | None
    is_heard: PerSenderOrShared
    has_passed: SenderFlags | None = None
    """Whether it has passed the common factor already, and has only its class's left."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Barring:
    controller: str = dataclasses.field(metadata={"static": True})
    factor: Number
    """The chance of passing static barring: a scalar, or [trials]."""
    class_factors: Values | None
    time_blocks: Number | None
    """T; None for a wait of one block."""
    bars_retries: Flag
    target_senders: Number

    @classmethod
    def of(cls, given: Parameters) -> "Barring":
        return cls(
            controller=given.barring,
            factor=given.barring_factor,
            class_factors=None
            if given.class_barring_factors is None
            else np.array(given.class_barring_factors),
            time_blocks=None if given.barring_time_ms is None else given.barring_time_ms / given.block_ms,
            bars_retries=given.barring != "static" if given.bar_retries is None else given.bar_retries,
            target_senders=given.barring_load * given.num_pilots,
        )

    def bar(
        self, ues: WouldBeSenders, belief: Belief | None, *, luck: SenderFloats, num_trials: int
    ) -> tuple[SenderFlags, PerTrialOrShared]:
        """Who is barred in this block, and each trial's common factor."""
        draws = ues.wants_to_send & self.applies_to(ues.attempt)
        own_factor = self.class_factor(ues.access_class)
        if self.controller == "ideal":
            heard = ues.wants_to_send & ues.is_heard
            common: Number = self.ideal_factor(
                drawing=sum_by(ues.trial, jnp.where(heard & draws, own_factor, 0.0), num_trials),
                exempt=sum_by(ues.trial, heard & ~draws, num_trials),
            )
        else:
            common = self.common_factor(belief)
        ahead = hand_out(common, ues.trial)
        if ues.has_passed is not None:
            ahead = jnp.where(ues.has_passed, 1.0, ahead)
        return draws & ~(luck < ahead * own_factor), common

    def class_factor(self, access_class: Array | None) -> Number:
        if self.class_factors is None or access_class is None:
            return 1.0
        return take(self.class_factors, access_class)

    def applies_to(self, attempt: Array) -> Array:
        return self.bars_retries | (attempt == 1)

    def reports(self, common_factor: PerTrialOrShared) -> dict[str, Array]:
        """A factor that the BS sets is a result, and one that the user set is not."""
        return {} if self.controller == "static" else {"barring_factor": jnp.asarray(common_factor)}

    def common_factor(self, belief: Belief | None) -> Number:
        """The static factor, or p = min(1, target / ν) for the ν that the BS believes."""
        if belief is None:
            return self.factor
        return self.target_senders / jnp.maximum(belief.due, self.target_senders)

    def ideal_factor(self, *, drawing: Array, exempt: Array) -> Array:
        """The p at which the mean number of senders that reach the BS, p · drawing + exempt, is the target.

        Args:
            drawing: the UEs that draw against p, each counted with its class's factor, [trials].
            exempt: those that send whatever p is, [trials].
        """
        room = jnp.maximum(self.target_senders - exempt, 0)
        return jnp.where(drawing > room, room / drawing, 1.0)

    def wait_blocks(self, uniform: Array) -> Array:
        """A barred UE's wait, which lasts until the first block after (0.7 + 0.6 u) T."""
        if self.time_blocks is None:
            return jnp.int32(1)
        return jnp.maximum(jnp.ceil((0.7 + 0.6 * uniform) * self.time_blocks), 1).astype(jnp.int32)

    def initial_belief(self) -> Belief | None:
        if self.controller != "dynamic":
            return None
        return Belief(due=jnp.asarray(self.target_senders, float), inflow=jnp.zeros(()))

    def update(self, belief: Belief, seen: Observation) -> Belief:
        """A pseudo-Bayesian step from the idle pilots, with a running estimate of the inflow.

        Under a Poisson belief a pilot holds x = p ν / τp senders, and a busy one x / (1 − e^−x). The surprise
        is the senders that the busy pilots imply, less the p ν expected. Each sender stands for 1 / p UEs,
        but one block is weak evidence, so the belief moves by the geometric mean of the two scales.
        """
        num_pilots = seen.energy.size
        factor = self.common_factor(belief)
        load = factor * belief.due / num_pilots
        surprise = load * ((num_pilots - seen.idle) / -jnp.expm1(-load) - num_pilots) / jnp.sqrt(factor)
        inflow = jnp.maximum(belief.inflow + _TREND_GAIN * surprise, 0)
        return Belief(jnp.maximum(belief.due + surprise + inflow - seen.admitted, 1), inflow)

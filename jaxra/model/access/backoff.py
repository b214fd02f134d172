"""How long a UE waits after a failed attempt, and the deadline that ends its waiting. Times are in blocks."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.arrays import Count, Number, SenderFloats, SenderInts, Values
from jaxra.backend import draws
from jaxra.model.declarations import Parameters

WAITS = ("retry_probability", "backoff_window", "backoff_ms")
"""Three ways to set the wait, of which one acts."""
MAX_WAIT_BLOCKS = 1_000_000
_FLOAT_SLACK = 1e-6
"""A delay that equals the deadline meets it, however float32 rounds the sum."""


class Backoff(NamedTuple):
    """The wait after a failed attempt. A member is None where its way of waiting is not in use."""

    dead_blocks: Count
    """The blocks that a UE sits out before it knows that its attempt has failed."""
    log_wait_chance: Number
    """log(1 − retry_probability)."""
    window: Count | None
    timed: Values | None
    """The dead time and the longest backoff, where the backoff is given in ms."""

    @classmethod
    def of(cls, given: Parameters) -> "Backoff":
        chance = given.retry_probability
        timed = None
        if given.backoff_ms is not None:
            timed = np.array([given.dead_time_ms, given.backoff_ms]) / given.block_ms
        return cls(
            dead_blocks=np.int32(_dead_blocks(given)),
            log_wait_chance=math.log1p(-chance) if chance < 1 else -math.inf,
            window=None if given.backoff_window is None else np.int32(given.backoff_window),
            timed=timed,
        )

    def wait_blocks(self, uniform: SenderFloats) -> SenderInts:
        """The blocks until the next attempt, the dead time included."""
        if self.window is not None:
            extra = jnp.minimum((uniform * self.window).astype(jnp.int32), self.window - 1)
        elif self.timed is not None:
            dead, longest = self.timed
            return jnp.maximum(jnp.ceil(dead + uniform * longest), 1).astype(jnp.int32)
        else:
            extra = draws.geometric(uniform, self.log_wait_chance)
        return extra + (self.dead_blocks + 1)


def mean_wait(given: Parameters) -> float:
    if given.backoff_window is not None:
        return _dead_blocks(given) + (given.backoff_window + 1) / 2
    if given.backoff_ms is not None:
        return max((given.dead_time_ms + given.backoff_ms / 2) / given.block_ms + 0.5, 1)
    return _dead_blocks(given) + 1 / given.retry_probability


def _dead_blocks(given: Parameters) -> int:
    return max(math.ceil(given.dead_time_ms / given.block_ms - 1e-9) - 1, 0)


class Deadline(NamedTuple):
    blocks: Count
    ms: Number
    block_ms: Number

    @classmethod
    def of(cls, given: Parameters) -> "Deadline | None":
        if given.deadline_ms is None:
            return None
        blocks = np.int32(given.deadline_ms / given.block_ms + 1e-9)
        return cls(blocks=blocks, ms=given.deadline_ms, block_ms=given.block_ms)

    def has_passed(self, waited: SenderInts) -> Array:
        return waited > self.blocks

    def passes_during(self, handshake_ms: SenderFloats, waited: SenderInts) -> Array:
        return waited * self.block_ms + handshake_ms > self.ms * (1 + _FLOAT_SLACK)

    def shortened(self, due: Array, *, born: Array) -> Array:
        """A UE that would wait past its deadline is due in the block after it, to fail there."""
        return jnp.minimum(due, born + self.blocks + 1)

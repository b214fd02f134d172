"""The time after which a UE counts as failed."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.arrays import Count, Number, SenderFloats, SenderInts
from jaxra.model.declarations import Parameters

_FLOAT_SLACK = 1e-6
"""A delay that equals the deadline meets it, however float32 rounds the sum."""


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

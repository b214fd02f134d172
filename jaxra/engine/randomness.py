"""A block's random numbers. The compiler drops those that a run leaves unused."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxra.arrays import SenderFloats, SenderInts
from jaxra.backend import draws
from jaxra.backend.planar import Complex
from jaxra.model.cell import Cell


class Label(enum.IntEnum):
    """The uses of a block's seed. A complex normal takes two labels, and GAMMA all up to SIDE."""

    CHOICE = 1
    LUCK = 2
    BACKOFF = 3
    FADING = 4
    SECOND_LUCK = 6
    BARRING = 7
    HOLD = 8
    PILOT = 9
    GRANT = 10
    MESSAGES = 11
    WAIT = 12
    MEMORY = 13
    NEW_MEMORY = 14
    CLASS = 15
    UPLINK = 16
    W0 = 17
    GAMMA = 19
    SIDE = 2**15 - 2
    FADING_TAG = 2**15 - 1
    BARRED = 2**15
    SPARE = 2**15 + 1
    FREE = 2**16


class Noise(NamedTuple):
    """The random numbers that belong to each sender. Floats are uniform on (0, 1)."""

    pilot: SenderInts
    """The pilot that the sender picks at random, uniform over its cell's pilots."""
    wait: SenderFloats
    luck: SenderFloats
    backoff: SenderFloats
    fading: Complex
    """The fading w_k of the reduced engine, CN(0, 1)."""
    receiver: Complex
    """The noise in the sender's own receiver, CN(0, 1)."""
    decision: SenderFloats
    second_luck: SenderFloats
    seed: draws.Seed
    """The block's seed, for further draws."""
    owners: draws.Owners

    @classmethod
    def draw(cls, seed: draws.Seed, owners: draws.Owners, num_pilots: int) -> "Noise":
        pilot, wait, decision = draws.choice_and_two_uniforms(seed, Label.CHOICE.value, owners, num_pilots)
        fading, receiver = draws.two_complex_normals(seed, Label.FADING.value, owners)
        return cls(
            pilot=pilot,
            wait=wait,
            luck=draws.uniform(seed, Label.LUCK.value, owners),
            backoff=draws.uniform(seed, Label.BACKOFF.value, owners),
            fading=fading,
            receiver=receiver,
            decision=decision,
            second_luck=draws.uniform(seed, Label.SECOND_LUCK.value, owners),
            seed=seed,
            owners=owners,
        )

    def uniform(self, label: Label) -> Array:
        return draws.uniform(self.seed, label.value, self.owners)

    def spare_uniforms(self, count: int) -> Array:
        """Further uniform numbers for a protocol's own step 3, [count, senders]."""
        labels = range(Label.SPARE.value, Label.SPARE.value + (count + 1) // 2)
        return jnp.stack(
            [u for label in labels for u in draws.two_uniforms(self.seed, label, self.owners)][:count]
        )

    def two_uniforms(self, label: Label) -> tuple[Array, Array]:
        return draws.two_uniforms(self.seed, label.value, self.owners)


class Ambient(NamedTuple):
    """The random numbers that belong to no UE. A scan draws them for all its blocks at once."""

    uplink: Array
    """The uplink interference ω from neighbours at full power, [cells]."""
    w0: Complex
    """The reduced engine's draw w_0 for each pilot, CN(0, 1), [all pilots]."""
    gamma: Array
    """The draws behind ‖y‖², Gamma(M, 1), [all pilots × the responder's arrays]."""


def draw_ambient(seed: draws.Seed, cell: Cell, num_trials: int) -> Ambient:
    num_pilots = num_trials * cell.num_pilots
    num_gammas = num_pilots * cell.responder.num_arrays
    return Ambient(
        uplink=cell.uplink_at(draws.uniform(seed, Label.UPLINK.value, num_trials)),
        w0=draws.complex_normals_by_parts(seed, Label.W0.value, num_pilots),
        gamma=draws.gamma(seed, Label.GAMMA.value, cell.num_antennas, num_gammas),
    )

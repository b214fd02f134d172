"""Slotted ALOHA in which each device learns a slot of its own by Q-learning."""

import jax.numpy as jnp
from jax import Array

from jaxra.parameters import parameter
from jaxra.protocols.baseline import Baseline
from jaxra.rules.views import UE, Attempt, Setback


class QALOHA(Baseline):
    """A slot is a pilot in one block of a frame. A device sends in the slot whose value Q is the highest.

    After an attempt, Q of that slot moves by `learning_rate` toward 1 for a success and −1 for a failure. The
    table starts at 0, and ties are drawn by lot.
    """

    name = "q_aloha"

    frame_blocks: int = parameter(1, "Blocks in a frame of q_aloha.", low=1, high=4096)
    learning_rate: float = parameter(0.1, "Step of q_aloha's Q-learning.", low=0, high=1, scale=0.1)

    def initial_memory(self, ue: UE) -> dict[str, Array]:
        values = jnp.zeros((*ue.gain.shape, self.frame_blocks * ue.num_pilots))
        slots = values.shape[-1]
        return {"values": values, "slot": jnp.minimum(ue.luck * slots, slots - 1).astype(int)}

    def hold_back(self, ue: UE) -> Array:
        return (ue.memory["slot"] // ue.num_pilots - ue.block) % self.frame_blocks

    def choose_pilot(self, ue: UE) -> Array:
        return ue.memory["slot"] % ue.num_pilots

    def choose_wait(self, ue: UE, setback: Setback) -> int:
        return 1

    def after_attempt(self, ue: UE, attempt: Attempt) -> dict[str, Array]:
        values = ue.memory["values"]
        tried = jnp.arange(values.shape[-1])[None] == ue.memory["slot"][:, None]
        reward = jnp.where(attempt.admitted, 1.0, -1.0)[:, None]
        values = jnp.where(tried, values + self.learning_rate * (reward - values), values)
        return {"values": values, "slot": _best(values, ue.luck)}


def _best(values: Array, luck: Array) -> Array:
    ties_so_far = jnp.cumsum(values == values.max(axis=-1, keepdims=True), axis=-1, dtype=values.dtype)
    return jnp.argmax(ties_so_far >= luck[:, None] * ties_so_far[:, -1:], axis=-1)

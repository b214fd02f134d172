"""What each cell's BS carries from block to block."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxra.arrays import Count, UserTree
from jaxra.backend.tracing import widened
from jaxra.model.access.barring import Belief
from jaxra.model.cell import Cell
from jaxra.model.channel.radio import BatchScale
from jaxra.rules.protocol import Protocol, overrides
from jaxra.rules.views import Observation

_PAST_SHARE = 1 / 3
"""Until its memory is full, ω̄ remembers this share of the past blocks, so that it soon forgets its start."""


class StationMemory(NamedTuple):
    """What each BS remembers, [cells, ...]."""

    state: UserTree
    """The protocol's state at each BS."""
    belief: Belief | None
    mean_interference: Array | None = None
    """The running mean ω̄, where the neighbouring cells are simulated."""
    neighbours: BatchScale | None = None
    """The scale of the neighbours' level, where the loop is to find it. It is one for all the cells."""

    @staticmethod
    def is_kept(protocol: Protocol, cell: Cell) -> bool:
        """Whether the BSs remember anything."""
        controls_barring = cell.access.barring is not None and cell.access.barring.controller == "dynamic"
        return overrides(protocol, "initial_state") or controls_barring or cell.simulates_neighbours

    @classmethod
    def empty(cls, protocol: Protocol, cell: Cell, num_trials: int) -> "StationMemory":
        barring = cell.access.barring
        belief = None if barring is None else barring.initial_belief()
        return cls(
            state=initial_state(protocol, cell, num_trials),
            belief=for_each(belief, num_trials),
            mean_interference=jnp.zeros(num_trials) if cell.simulates_neighbours else None,
        )

    def after(
        self, seen: Observation, protocol: Protocol, cell: Cell, *, interference: Array | None, block: Count
    ) -> "StationMemory":
        barring = cell.access.barring
        mean = self.mean_interference
        if mean is not None and interference is not None:
            mean = mean + (interference - mean) / _interference_memory(cell, block)
        belief = (
            None if barring is None or self.belief is None else jax.vmap(barring.update)(self.belief, seen)
        )
        state = next_state(protocol, cell, self.state, seen)
        return self._replace(state=state, belief=belief, mean_interference=mean)


NO_STATIONS = StationMemory(state=None, belief=None)


def _interference_memory(cell: Cell, block: Count) -> Array:
    """The blocks that ω̄ remembers. Before a burst the cells were really empty, and that is remembered too."""
    memory = cell.interference_memory_blocks
    return jnp.where(cell.starts_mid_load, jnp.minimum(1 + _PAST_SHARE * block, memory), memory)


def initial_state(protocol: Protocol, cell: Cell, num_trials: int) -> UserTree:
    """The protocol's state in an empty cell, [cells, ...]."""
    count = jnp.int32(0)
    seen = Observation(jnp.ones(cell.num_pilots), idle=count, collided=count, admitted=count)
    state = jax.tree.map(jnp.asarray, protocol.initial_state(cell.tables))
    state = widened(state, lambda state: protocol.observe_block(state, seen, cell.tables))
    return for_each(state, num_trials)


def next_state(protocol: Protocol, cell: Cell, state: UserTree, seen: Observation) -> UserTree:
    """The protocol's state after each BS has seen a block, [cells, ...]."""
    if state is None:
        return None
    following = jax.vmap(lambda state, seen: protocol.observe_block(state, seen, cell.tables))(state, seen)
    return jax.tree.map(lambda new, old: new.astype(old.dtype), following, state)


def for_each(tree: UserTree, count: int) -> UserTree:
    """Each leaf repeated along a new first axis."""
    return jax.tree.map(lambda x: jnp.full((count, *jnp.shape(x)), x, jnp.result_type(x)), tree)

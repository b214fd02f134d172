"""Work whose rounds need buffers of very different widths."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxra.arrays import Count, Flag
from jaxra.backend import compiling, forms, loops
from jaxra.backend.indexing import WORD, places_between, put, take
from jaxra.backend.packing import once

Carry = TypeVar("Carry")
Output = TypeVar("Output")
Columns = TypeVar("Columns")
_NARROWING = 3
"""A crowded cell's repeat rule lets about one sender in three or four go on."""
_SLOTS_WORTH_NARROWING = 512
"""Below this, the kernels cost more to start than to run."""
_State = tuple[Array, Carry, Output]


def scan_in_widths(
    step: Callable[[int, Carry, Array, Flag], tuple[Carry, Output]],
    carry: Carry,
    *,
    need: Callable[[Carry, Array], Array],
    widths: tuple[int, ...],
    may_skip: Callable[[Output], bool],
    count: Count,
    length: int,
) -> tuple[Carry, Output]:
    """`loops.scan_up_to` of step(width, ...), in the narrowest width that holds need(carry, index).

    An accelerator pays for launches and not for lanes, so it always takes the widest.

    Args:
        widths: rising. With several, a round that needs nothing may be skipped.
        may_skip: from the shapes of a round's outputs, whether one that needs nothing changes nothing and
            gives zeros.
    """
    if len(widths) == 1 or not forms.on_cpu() or compiling.jit_disabled():
        return loops.scan_up_to(functools.partial(step, widths[-1]), carry, count, length)

    def traced_once(width: int) -> jax.stages.Wrapped:
        return jax.jit(lambda carry, index: step(width, carry, index, True), inline=True)

    bodies = {width: traced_once(width) for width in widths}
    shapes = jax.eval_shape(bodies[widths[-1]], carry, jnp.int32(0))[1]
    widths = (0, *widths) if may_skip(shapes) else widths

    def one_round(width: int, state: _State) -> _State:
        index, carry, outputs = state
        if width:
            carry, output = bodies[width](carry, index)
            outputs = loops.with_row(outputs, index, output)
        return index + 1, carry, outputs

    def suits(rung: int, state: _State) -> Array:
        index, carry, _ = state
        needed = need(carry, jnp.minimum(index, length - 1))
        return (index < count) & (sum(needed > width for width in widths[:-1]) == rung)

    # Loops within a loop, as XLA copies all buffers that pass through a branch.
    def each_width(state: _State) -> _State:
        for rung, width in enumerate(widths):
            state = lax.while_loop(functools.partial(suits, rung), functools.partial(one_round, width), state)
        return state

    start = jnp.int32(0), carry, loops.empty_rows(shapes, length)
    if length == 1:
        return each_width(start)[1:]
    return lax.while_loop(lambda state: state[0] < count, each_width, start)[1:]


def among_chosen(decide: Callable[[Columns, Array], Array], columns: Columns, chosen: Array) -> Array:
    """decide(columns, chosen): a flag for each slot, in which slots that are not chosen play no part.

    Where few are chosen, a CPU first moves them into a narrower buffer.

    Args:
        columns: a pytree of arrays whose first axis is that of `chosen`.
    """
    size = chosen.size
    if not forms.on_cpu() or size % WORD or size < _SLOTS_WORTH_NARROWING:
        return decide(columns, chosen)
    few = WORD * (size // (_NARROWING * WORD))
    places, count = places_between(chosen.astype(jnp.int32), 1, 2, size=few, upto=jnp.int32(size))

    def narrow() -> Array:
        filled = lax.iota(jnp.int32, few) < count
        # Empty slots that all copied one sender would meet on its pilot, where sums wait for each other.
        slot = once(jnp.where(filled, places[:few], lax.iota(jnp.int32, few)))
        some = jax.tree.map(lambda column: once(take(column, slot)), columns)
        return put(jnp.zeros(size, bool), jnp.where(filled, slot, size), decide(some, filled))

    return lax.cond(count <= few, narrow, lambda: decide(columns, chosen))

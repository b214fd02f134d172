"""Loops. On an accelerator, one of unknown length waits for the host in every round, so these avoid that."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxra.arrays import Count, Flag
from jaxra.backend import compiling, forms
from jaxra.backend.indexing import put, running_sum, stored
from jaxra.backend.packing import both_once, pair, unpair
from jaxra.backend.planar import Complex

_CPU_LANES = 1024
_CPU_ROWS = 6
"""A lane fills at least this many items, or all would wait for the slowest lane's single one."""
_VECTOR = 16
_CPU_DRAWS = 4096
_CPU_PART = 4096
_ACCELERATOR_ROWS = 16
Carry = TypeVar("Carry")
Output = TypeVar("Output")


def scan_up_to(
    step: Callable[[Carry, Array, Flag], tuple[Carry, Output]], carry: Carry, count: Count, length: int
) -> tuple[Carry, Output]:
    """`lax.scan` of step(carry, index, running) for `count` ≤ `length` rounds. Later outputs are void.

    An accelerator runs all `length` rounds, so a step must change nothing once `running` is false.
    """
    if compiling.jit_disabled():  # one operation at a time is slow, and the rules should see real blocks only
        carry, outputs = lax.scan(lambda carry, i: step(carry, i, True), carry, jnp.arange(max(count, 1)))
        return carry, jax.tree.map(lambda x: jnp.resize(x, (length, *x.shape[1:])), outputs)
    if not forms.on_cpu():
        return lax.scan(lambda carry, i: step(carry, i, i < count), carry, lax.iota(jnp.int32, length))

    # Traced once, although the outputs' shapes must be known before the loop.
    body = jax.jit(lambda carry, index: step(carry, index, True), inline=True)
    shapes = body.eval_shape(carry, jnp.int32(0))[1]

    def one_round(index: Array, state: tuple[Carry, Output]) -> tuple[Carry, Output]:
        carry, output = body(state[0], index)
        return carry, with_row(state[1], index, output)

    start = carry, empty_rows(shapes, length)
    return lax.fori_loop(jnp.int32(0), jnp.asarray(count, jnp.int32), one_round, start)


def fold_rows(
    enter: Callable[[Carry, Output, Array, Array], Carry], carry: Carry, *, rows: Output, count: Array
) -> Carry:
    """enter(carry, some rows, their indices, which of them count), over the first `count` of a pytree's rows.

    A CPU takes a few thousand at a time, in its cache, so that the work follows the count.
    """
    total = min(map(len, jax.tree.leaves(rows)))
    if not forms.on_cpu() or total <= _CPU_PART:
        rows = jax.tree.map(lambda column: column[:total], rows)
        return enter(carry, rows, lax.iota(jnp.int32, total), lax.iota(jnp.int32, total) < count)

    def some(number: Array, carry: Carry) -> Carry:
        start = jnp.minimum(number * _CPU_PART, total - _CPU_PART)  # the last part overlaps the one before
        index = start + lax.iota(jnp.int32, _CPU_PART)
        part = jax.tree.map(lambda column: lax.dynamic_slice_in_dim(column, start, _CPU_PART), rows)
        return enter(carry, part, index, (index >= number * _CPU_PART) & (index < count))

    return lax.fori_loop(jnp.int32(0), -(-jnp.minimum(count, total) // _CPU_PART), some, carry)


def map_rows(make: Callable[[Output, Array], Carry], filler: Carry, *, rows: Output, count: Array) -> Carry:
    """make(some rows, their indices) for the first `count` of a pytree's rows or more, and then `filler`."""

    def enter(made: Carry, some: Output, index: Array, _: Array) -> Carry:
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=index[0], axis=0)
        return jax.tree.map(write, made, make(some, index))

    return fold_rows(enter, filler, rows=rows, count=count)


def empty_rows(shapes: Output, length: int) -> Output:
    """Zeros for the outputs of `length` rounds."""
    return jax.tree.map(lambda one: jnp.zeros((length, *one.shape), one.dtype), shapes)


def with_row(outputs: Output, index: Array, output: Output) -> Output:
    return jax.tree.map(
        lambda rows, row: lax.dynamic_update_index_in_dim(rows, row, index, 0), outputs, output
    )


def map_members(function: Callable[..., Output], *batches: object) -> Output:
    """`vmap`. A lone member needs no batched loops, which would copy its buffers."""
    if len(jax.tree.leaves(batches)[0]) > 1:
        return jax.vmap(function)(*batches)
    alone = function(*jax.tree.map(lambda values: values[0], batches))
    return jax.tree.map(lambda values: values[None], alone)


def map_problems(function: Callable[..., Output], *batches: object) -> Output:
    """`vmap` of work on large matrices. A CPU takes one at a time, in its cache and for its own rounds."""
    if forms.on_cpu():
        return lax.map(lambda members: function(*members), batches)
    return jax.vmap(function)(*batches)


def only_if(needed: Flag, compute: Callable[[], Array], otherwise: Array) -> Array:
    """`compute()`, which equals `otherwise` unless `needed`. Only a CPU gains by the branch."""
    return lax.cond(needed, compute, lambda: otherwise) if forms.on_cpu() else compute()


def until_done(
    busy: Callable[[Carry], Array], step: Callable[[Carry], Carry], state: Carry, stride: int
) -> Carry:
    """`lax.while_loop`, for a step that is harmless once done. An accelerator asks every `stride` rounds."""
    stride = max(1, stride // 4) if forms.on_cpu() else stride
    with jax.named_scope(f"until_done_{step.__name__}"):
        return lax.while_loop(busy, lambda s: lax.fori_loop(0, stride, lambda _, s: step(s), s), state)


def counted(step: Callable[[Array, Carry], Carry], carry: Carry, count: Count) -> Carry:
    """`lax.fori_loop` for a few long rounds, between which an accelerator may wait for the host."""
    with jax.named_scope(f"until_done_{step.__name__}"):
        return lax.fori_loop(jnp.int32(0), jnp.asarray(count, jnp.int32), step, carry)


def grow_set(step: Callable[[Array], Array], size: int, *, most_rounds: int) -> Array:
    """Apply a step that only ever sets flags, [size], from none. A CPU stops once a round has set no more."""
    nobody = jnp.zeros(size, bool)
    if not forms.on_cpu():
        return lax.fori_loop(0, most_rounds, lambda _, flags: step(flags), nobody)

    def one_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rounds_left, count, flags = state
        flags = step(flags)
        new_count = flags.sum(dtype=jnp.int32)
        return jnp.where(new_count > count, rounds_left - 1, 0), new_count, flags

    return lax.while_loop(
        lambda state: state[0] > 0, one_round, (jnp.int32(most_rounds), jnp.int32(0), nobody)
    )[2]


def in_pieces(function: Callable[..., Output], columns: tuple[Array, ...], width: int) -> Output:
    """A rowwise `function(*columns)` that widens each row to `width` numbers, in memory that stays small."""
    size = columns[0].size
    piece = max((2**16 if forms.on_cpu() else 2**26) // width, 1)
    if size <= piece:
        return function(*columns)
    pieces = [jnp.pad(column, (0, -size % piece), "edge").reshape(-1, piece) for column in columns]
    return jax.tree.map(lambda x: x.reshape(-1)[:size], lax.map(lambda each: function(*each), pieces))


def without_zeros(draw: Callable[[Array, int], Array], size: int) -> Array:
    """[size] values from draw(round, an even count), which gives 0 for a refusal, and does so seldom."""
    if not forms.on_cpu():

        def redraw_all(state: tuple[Array, Array]) -> tuple[Array, Array]:
            return state[0] + 1, jnp.where(state[1] == 0, draw(state[0], size), state[1])

        start = jnp.uint32(1), draw(jnp.uint32(0), size)
        return until_done(lambda state: jnp.any(state[1] == 0), redraw_all, start, 2)[1]

    def draw_more(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, filled, values = state
        new = stored(draw(number, min(size + 32, _CPU_DRAWS)))
        ends = filled + running_sum(new != 0)
        return number + 1, ends[-1], put(values, jnp.where(new != 0, ends - 1, size), new)

    return lax.while_loop(
        lambda state: state[1] < size, draw_more, (jnp.uint32(0), jnp.int32(0), jnp.zeros(size))
    )[2]


def redraw_until_accepted(
    place: Callable[[Array, int], Complex],
    allowed: Callable[[Complex], Array],
    attempt: Callable[[Array, Complex], tuple[Array, list[Array]]],
    count: Array,
    size: int,
    *,
    num_values: int = 2,
) -> tuple[Complex, list[Array]]:
    """For each of `count` ≤ `size` items, draw an allowed place, and then values there until they pass.

    Each lane fills its column of the output one item after another, so that a place that needs many
    attempts delays its own lane only. Items past `count` hold ones.

    Args:
        place: (round, lanes) to places. The origin must not be allowed.
        attempt: (round, places) to whether it passes, and an even `num_values`, the first positive.
    """
    lanes = -(-size // _ACCELERATOR_ROWS)
    if forms.on_cpu():
        lanes = min(_CPU_LANES, size, _VECTOR * -(-size // (_VECTOR * _CPU_ROWS)))
    lane = lax.iota(jnp.int32, lanes)
    rows_wanted = (jnp.minimum(count, size) + lanes - 1) // lanes

    def try_once(state: tuple) -> tuple:
        number, row, places, found = state
        here = Complex(*unpair(places))
        passes, (first, second, *more) = attempt(number, here)
        first, second = both_once(jnp.where(passes, first, -1), second)
        accepted = allowed(here) & (first >= 0)
        # A refused try is written too, and then overwritten: that is faster than a branch.
        slot = jnp.where(row < rows_wanted, row * lanes + lane, size)
        pairs = (places, pair(first, second), *map(pair, more[::2], more[1::2]))
        found = [put(column, slot, new) for column, new in zip(found, pairs, strict=True)]
        moves = accepted | ~allowed(here)
        there = place(number, lanes)
        places = pair(jnp.where(moves, there.real, here.real), jnp.where(moves, there.imag, here.imag))
        return number + 1, row + accepted, places, found

    filler = pair(jnp.ones(size), jnp.ones(size))
    origin = pair(jnp.zeros(lanes), jnp.zeros(lanes))
    start = (jnp.uint32(0), jnp.zeros(lanes, jnp.int32), origin, [filler] * (1 + num_values // 2))
    places, *values = until_done(lambda state: state[1].min() < rows_wanted, try_once, start, 16)[-1]
    return Complex(*unpair(places)), [each for two in values for each in unpair(two)]


def sum_along_recursion(
    factor: Complex | None,
    innovation: Callable[[Array], Complex],
    term: Callable[[Array, Complex], Output],
    n: int,
) -> Output:
    """Σ term(m, h_m) over m < n, for h_m = factor · h_{m−1} + innovation(m) and h_0 = innovation(0).

    A CPU holds one h_m at a time, in its cache. An accelerator forms them all at once, by doubling.
    """
    index = jnp.arange(n, dtype=jnp.uint32)
    if forms.on_cpu():

        def one(state: tuple[Complex, Output], m: Array) -> tuple[tuple[Complex, Output], None]:
            h, total = state
            following = innovation(m + 1) if factor is None else factor * h + innovation(m + 1)
            return (following, jax.tree.map(jnp.add, total, term(m, h))), None

        first = innovation(index[0])
        zeros = jax.tree.map(jnp.zeros_like, jax.eval_shape(term, index[0], first))
        return lax.scan(one, (first, zeros), index)[0][1]

    h = jax.vmap(innovation, out_axes=1)(index)
    span = 1
    while factor is not None and span < n:
        earlier = jax.tree.map(lambda x, span=span: jnp.pad(x[:, :-span], ((0, 0), (span, 0))), h)
        h = h + jax.tree.map(lambda x: x[:, None], factor) * earlier
        factor = factor * factor
        span = 2 * span
    terms = jax.vmap(term, in_axes=(0, 1), out_axes=1)(index, h)
    return jax.tree.map(lambda x: x.sum(axis=1), terms)


def best_of(moves: Carry, propose: Callable[[Array, Carry], tuple[Array, Array]], like: Array) -> Array:
    """Elementwise search: each move proposes a point and its value from the best point so far, first 0."""

    def try_move(best: Array, move: Carry) -> tuple[Array, None]:
        point, value = unpair(best)
        new_point, new_value = propose(point, move)
        better = new_value > value
        return pair(jnp.where(better, new_point, point), jnp.where(better, new_value, value)), None

    # One trial point at a time keeps this elementwise, and XLA vectorises that but not an argmax.
    start = pair(jnp.zeros_like(like), jnp.full_like(like, -jnp.inf))
    return unpair(lax.scan(try_move, start, moves)[0])[0]

"""Work that goes one element after another, for a CPU.

XLA compiles a loop whose body touches under a kilobyte into one native kernel, at about a nanosecond for each
element. That beats its own running sum, and compiles sooner. Under `vmap` the body would grow past that
limit, so these functions then run once for each member of the batch.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap

STRIDE = 4
"""Elements in each round. A round pays for keeping its counter in memory."""
_COUNT_BITS = 16
_COUNT_MASK = 2**_COUNT_BITS - 1
MAX_PEELED = 2 ** (_COUNT_BITS - 1)


@sequential_vmap
def running_sum(values: Array) -> Array:
    """`cumsum` of a vector."""
    padded = jnp.pad(values, (0, -values.size % STRIDE))
    start = jnp.zeros((), values.dtype)
    return lax.scan(lambda total, x: (total + x,) * 2, start, padded, unroll=STRIDE)[1][: values.size]


@sequential_vmap
def add_rows(sums: Array, index: Array, weights: Array, table: Array, rows: Array) -> Array:
    """sums[index] += weights · table[rows]."""

    def one(number: Array, sums: Array) -> Array:
        own, weight, row = (_read(column, number) for column in (index, weights, rows))
        return _write(sums, own, _read(sums, own) + weight * _read(table, row))

    return lax.fori_loop(jnp.int32(0), jnp.int32(rows.size), one, sums)


@sequential_vmap
def append(lists: Array, which: Array, values: Array, count: Array) -> Array:
    """Write each value at lists[lists[which]], and advance that end. A write past the last slot lands in it.

    The lists' ends share their array, because XLA would otherwise copy the ends for every value.

    Args:
        count: the values that matter, rounded up to STRIDE, which divides their length.
    """

    def some(number: Array, lists: Array) -> Array:
        for offset in range(STRIDE):
            own, value = (_read(column, STRIDE * number + offset) for column in (which, values))
            lists = _write(lists, _read(lists, own), value)
            lists = _write(lists, own, _read(lists, own) + 1)  # in the other order XLA copies the array
        return lists

    return lax.fori_loop(jnp.int32(0), _rounds(count, values), some, lists)


@sequential_vmap
def link(chains: Array, which: Array, items: Array, count: Array) -> Array:
    """Put each item at the head of the chain at chains[which], and count it in the slot after that.

    An item is the index of its own slot, which then names the next item.
    """

    def some(number: Array, chains: Array) -> Array:
        for offset in range(STRIDE):
            head, item = (_read(column, STRIDE * number + offset) for column in (which, items))
            chains = _write(chains, item, _read(chains, head))
            chains = _write(chains, head, item)
            chains = _write(chains, head + 1, _read(chains, head + 1) + 1)
        return chains

    return lax.fori_loop(jnp.int32(0), _rounds(count, items), some, chains)


@sequential_vmap
def follow(items: Array, chains: Array, head: Array, count: Array) -> Array:
    """`items` with the first `count` of the chain at chains[head], rounded up to STRIDE."""

    def some(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        items, item = state
        for offset in range(STRIDE):
            item = _read(chains, item)
            items = _write(items, STRIDE * number + offset, item)
        return items, item

    return lax.fori_loop(jnp.int32(0), _rounds(count, items), some, (items, head))[0]


@sequential_vmap
def find(places: Array, values: Array, low: Array, high: Array, upto: Array) -> tuple[Array, Array]:
    """`places` with the indices at which low ≤ value < high, and their number. Later places are void.

    Args:
        upto: the entries that matter, rounded up to STRIDE, which divides their number.
    """

    def some(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        places, count = state
        for offset in range(STRIDE):
            index = STRIDE * number + offset
            places = _write(places, count, index)  # a miss is written too, and then overwritten
            value = _read(values, index)
            count = count + ((low <= value) & (value < high))
        return places, count

    return lax.fori_loop(jnp.int32(0), _rounds(upto, values), some, (places, jnp.int32(0)))


def peel(slot: Array, may_be_freed: Array, *, num_slots: int) -> Array:
    """`peeling.peel`, in work that follows the copies. A copy that does not exist has the slot `num_slots`.

    A slot's word holds the number of its UEs and the sum of their indices, which names the last one left.
    """
    num_copies, num_ues = slot.shape
    # A UE that must stay counts twice, so that it is never alone.
    words = (lax.iota(jnp.int32, num_ues) << _COUNT_BITS) + jnp.where(may_be_freed, 1, 2).astype(jnp.int32)
    words = jnp.broadcast_to(words, slot.shape).reshape(-1)
    slots = jnp.zeros(num_slots + 1, jnp.int32).at[slot.reshape(-1)].add(words, mode="promise_in_bounds")
    exists = slot < num_slots
    last_copy = jnp.max(exists * lax.iota(jnp.int32, num_copies)[:, None], axis=0)
    left = _peeled(slots.at[num_slots].set(0), slot.reshape(-1), last_copy)
    return (exists & (left.at[slot].get(mode="promise_in_bounds") == 0)).any(axis=0)


@sequential_vmap
def _peeled(slots: Array, slot: Array, last_copy: Array) -> Array:
    """The slots' words in the end. The last slot stands for none, and stays empty."""
    nowhere = slots.size - 1

    def holds_one(word: Array) -> Array:
        return word & _COUNT_MASK == 1

    counts = jnp.pad(slots & _COUNT_MASK, (0, -slots.size % STRIDE))
    queue, count = find(jnp.zeros(slots.size + STRIDE, jnp.int32), counts, *jnp.int32([1, 2, counts.size]))

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        """Take one copy of a freed UE from its slot, or else look at the next slot in the queue."""
        memory, place, end, ue, copy = state
        is_busy = copy <= _read(last_copy, ue)
        here = jnp.where(is_busy, _read(slot, copy * last_copy.size + ue), nowhere)
        memory = _write(memory, here, _read(memory, here) - (here < nowhere) * ((ue << _COUNT_BITS) + 1))
        memory = _write(memory, end, here)
        end += holds_one(_read(memory, here))
        word = _read(memory, _read(memory, place))
        frees = ~is_busy & holds_one(word)  # it may be empty by now
        ue = jnp.where(frees, (word >> _COUNT_BITS) & _COUNT_MASK, ue)
        return memory, place + ~is_busy, end, ue, jnp.where(frees, 0, copy + 1)

    # The slots and the queue share one array, which XLA then updates in place.
    first = jnp.int32(slots.size)
    memory = jnp.concatenate([slots, queue])
    start: tuple[Array, ...] = memory, first, first + count, jnp.int32(0), last_copy[0] + 1
    return lax.while_loop(lambda state: state[1] <= state[2], advance, start)[0][: slots.size]


def _rounds(count: Array, values: Array) -> Array:
    return lax.div(jnp.minimum(count, values.size).astype(jnp.int32) + STRIDE - 1, jnp.int32(STRIDE))


def _read(values: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(values, index, keepdims=False, allow_negative_indices=False)


def _write(values: Array, index: Array, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(values, value, index, 0, allow_negative_indices=False)

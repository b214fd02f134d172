"""Running one function for many members, such as the candidates of a tuning's step."""

import functools
import math
import operator
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

import jax
import numpy as np

from jaxra.backend import compiling, devices, forms

Shared = TypeVar("Shared")
Member = TypeVar("Member")
State = TypeVar("State")
Output = TypeVar("Output")


def run_members(
    function: Callable[..., tuple[State, Output]],
    shared: Shared,
    members: Sequence[Member],
    **static: Hashable,
) -> tuple[list[State], Output]:
    """state, output = function(shared, member, **static) for each member.

    A CPU's cores take one member at a time, which stays in their cache. Accelerators pay for launches, so
    each takes its share of the members as one batch.

    Returns:
        On the host, each member's state, and all the outputs along a new first axis.
    """
    shared = jax.device_put(shared)
    stop = threading.Event()
    if compiling.debugging() or (forms.for_this_machine() == forms.CPU and jax.local_device_count() == 1):
        call = compiling.Caller()

        def alone(member: Member) -> tuple[State, Output]:
            return jax.device_get(call.with_rules(function, shared, member, **static))

        states, outputs = zip(*devices.spread(alone, members, stop), strict=True)
        return list(states), stack(outputs)

    def as_batch(share: Sequence[Member]) -> tuple[State, Output]:
        return jax.device_get(compiling.call(together, shared, stack(share), each=function, **static))

    size = math.ceil(len(members) / jax.local_device_count())
    shares = [members[first : first + size] for first in range(0, len(members), size)]
    all_states, all_outputs = _joined(np.concatenate, list(devices.spread(as_batch, shares, stop)))
    return [
        jax.tree.map(operator.itemgetter(index), all_states) for index in range(len(members))
    ], all_outputs


def together(
    shared: Shared, stacked: Member, *, each: Callable[..., tuple[State, Output]], **static: Hashable
) -> tuple[State, Output]:
    """An accelerator's program for a batch of members, whose leaves have a new first axis."""
    return jax.vmap(functools.partial(each, shared, **static))(stacked)


def stack(trees: Sequence[Output]) -> Output:
    """Pytrees of one structure as one on the host, whose leaves have a new first axis."""
    return _joined(np.stack, trees)


def _joined(join: Callable[..., np.ndarray], trees: Sequence[Output]) -> Output:
    return jax.tree.map(lambda *leaves: join(leaves), *trees)

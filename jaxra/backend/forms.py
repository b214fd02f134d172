"""Choosing between the CPU's form of an operation and the accelerator's.

Both forms give the same law, and either runs anywhere. They differ in speed alone.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import jax
from jax import lax

CPU, ACCELERATOR = "cpu", "accelerator"
Value = TypeVar("Value")
_chosen = jax.make_user_context(default_value=None)


def use(form: str | None) -> AbstractContextManager:
    """Trace and size everything in this thread in one form, whatever the device."""
    return _chosen(form)


def for_this_machine() -> str:
    return _chosen.value or (CPU if jax.default_backend() == "cpu" else ACCELERATOR)


def choose(*operands: Any, cpu: Callable[..., Value], accelerator: Callable[..., Value]) -> Value:
    """The form in use, applied to the operands. Under a user's own `jit`, the choice waits for lowering."""
    if _chosen.value == ACCELERATOR or jax.debug_nans.value:  # the CPU's packed bits can look like NaN
        return accelerator(*operands)
    if _chosen.value == CPU:
        return cpu(*operands)
    return lax.platform_dependent(*operands, cpu=cpu, default=accelerator)

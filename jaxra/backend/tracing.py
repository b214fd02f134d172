"""What a function reads, found by tracing it."""

from collections.abc import Callable
from typing import Any

import jax

from jaxra.backend import compiling


def inputs_read(function: Callable[..., Any], *arguments: Any) -> Any:
    """The arguments' pytree, with True for each leaf that the result may depend on."""
    if compiling.jit_disabled():
        return jax.tree.map(lambda _: True, arguments)
    # A new function each time, or JAX would answer from its cache of traces.
    graph = jax.make_jaxpr(lambda *given: function(*given))(*arguments).jaxpr
    used = {id(variable) for variable in graph.outvars}
    for step in reversed(graph.eqns):
        if step.effects or any(id(variable) in used for variable in step.outvars):
            used.update(map(id, step.invars))
    return jax.tree.unflatten(jax.tree.structure(arguments), (id(each) in used for each in graph.invars))


def compares(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether the function itself applies <, ≤, > or ≥ to anything that follows from its arguments."""
    graph = jax.make_jaxpr(lambda *given: function(*given))(*arguments).jaxpr
    following = {id(variable) for variable in graph.invars}
    for step in graph.eqns:
        if any(id(variable) in following for variable in step.invars):
            if step.primitive.name in ("lt", "le", "gt", "ge"):
                return True
            following.update(map(id, step.outvars))
    return False

"""What a function reads, found by tracing it."""

import gc
import hashlib
import itertools
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import TypeVar, cast

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxprs_in_params

from jaxra.arrays import UserTree
from jaxra.backend import compiling

Tree = TypeVar("Tree")
_CONSTANT_AS_ARGUMENT = "jax.const = true"
"""The mark of a large constant, whose values JAX 0.12 leaves out of a program's text."""
_DIGEST_DIGITS = 16
"""The hexadecimal digits kept of a digest. The keys of stored studies and tunings depend on this number."""
_ALONG_AN_AXIS = ("sort", "cumsum", "cumprod", "cummax", "cummin")
_NUMBER_KINDS = ("b", "iu", "fV", "c")
"""NumPy's kinds from the narrowest: truth values, whole numbers, reals (bfloat16 is "V"), complex numbers."""


class TraceCache:
    """What tracing has found, by the signature of the arguments, so that settings with one program share it.

    A user's rule may read a global that is edited later, so a cache lasts for one sweep or search only.
    """

    def __init__(self) -> None:
        self._found: dict[Hashable, object] = {}

    def once(self, function: Callable[..., Tree], *arguments: object, **static: Hashable) -> Tree:
        """The result of a function that only traces its positional arguments."""
        key = function, compiling.signature(arguments), *static.items()
        if key not in self._found:
            self._found[key] = function(*arguments, **static)
        return cast(Tree, self._found[key])


def inputs_read(function: Callable[..., object], *arguments: object) -> UserTree:
    """The arguments' pytree, with True for each leaf that the result may depend on."""
    if compiling.jit_disabled():
        return jax.tree.map(lambda _: True, arguments)
    # A new function each time, or JAX would answer from its cache of traces.
    return inputs_read_by(jax.make_jaxpr(lambda *given: function(*given))(*arguments), *arguments)


def inputs_read_by(traced: ClosedJaxpr, *arguments: object) -> UserTree:
    """`inputs_read`, for a function that has been traced with these arguments."""
    graph = traced.jaxpr
    used = {id(variable) for variable in graph.outvars}
    for step in reversed(graph.eqns):
        if step.effects or any(id(variable) in used for variable in step.outvars):
            used.update(map(id, step.invars))
    return jax.tree.unflatten(jax.tree.structure(arguments), (id(each) in used for each in graph.invars))


def traced_with_current_arrays(function: Callable[..., object], *arguments: object) -> jax.stages.Traced:
    """The function's trace, with today's values of any NumPy array that it reads.

    JAX reuses its 32-bit copy of a 64-bit array for as long as any earlier trace holds that copy. So where
    the function has such constants, the earlier traces are released, and it is traced again. A program that
    takes a large constant as an argument holds the copy too, so then the programs go as well.
    """

    def trace() -> jax.stages.Traced:
        return jax.jit(lambda *given: function(*given)).trace(*arguments)

    traced = trace()
    copies = [weakref.ref(each) for each in _constants_in(traced.jaxpr) if not isinstance(each, jax.Array)]
    if not copies:
        return traced
    is_in_programs = _CONSTANT_AS_ARGUMENT in traced.lower().as_text()
    clear_caches = compiling.forget_programs if is_in_programs else jax.clear_caches
    del traced
    for release in (gc.collect, clear_caches, gc.collect):  # from the cheapest
        if any(copy() is not None for copy in copies):
            release()
    return trace()


def digest_of(arrays: UserTree) -> str:
    """A digest of every entry of a pytree, in the precision that JAX computes with."""
    digest = hashlib.sha256()
    for leaf in map(np.asarray, jax.tree.leaves(arrays)):
        digest.update(leaf.astype(jax.dtypes.canonicalize_dtype(leaf.dtype)).tobytes())
    return digest.hexdigest()[:_DIGEST_DIGITS]


def digest_of_trace(traced: jax.stages.Traced) -> str:
    """A digest of a function's operations and of its constants. It holds for one version of JAX."""
    text = traced.lower().as_text()
    operations = np.frombuffer(text.encode(), np.uint8)
    constants = _constants_in(traced.jaxpr) if _CONSTANT_AS_ARGUMENT in text else ()
    return digest_of([operations, *map(_as_numbers, constants)])


def _as_numbers(constant: UserTree) -> UserTree:
    """The constant itself, or the words of a random key, which NumPy cannot read."""
    is_key = jax.dtypes.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
    return jax.random.key_data(constant) if is_key else constant


def _constants_in(graph: ClosedJaxpr | Jaxpr) -> Iterator[UserTree]:
    yield from getattr(graph, "consts", ())
    for step in graph.eqns:
        for inner in jaxprs_in_params(step.params):
            yield from _constants_in(inner)


def compares(function: Callable[..., object], *arguments: object) -> bool:
    """Whether the function itself applies <, ≤, > or ≥ to anything that follows from its arguments."""
    graph = jax.make_jaxpr(lambda *given: function(*given))(*arguments).jaxpr
    following = {id(variable) for variable in graph.invars}
    for step in graph.eqns:
        if any(id(variable) in following for variable in step.invars):
            if step.primitive.name in ("lt", "le", "gt", "ge"):
                return True
            following.update(map(id, step.outvars))
    return False


def mixes_along(function: Callable[[], object], size: int, *, apart_from: Sequence[object]) -> bool:
    """Whether the function reduces, sorts or indexes away an axis of this size in an array that it reads.

    Args:
        apart_from: arrays whose axes do not count, whatever their size.
    """
    traced = jax.make_jaxpr(function)()
    exempt = set(map(id, apart_from))
    watched = [isinstance(each, jax.core.Tracer) and id(each) not in exempt for each in traced.consts]
    return _mixes(traced.jaxpr, itertools.compress(traced.jaxpr.constvars, watched), size)


def _mixes(graph: Jaxpr, inputs: Iterable[Var], size: int) -> bool:
    def shape_of(variable: Var | Literal) -> tuple[int, ...]:
        return getattr(variable.aval, "shape", ())

    following = set(map(id, inputs))
    for step in graph.eqns:
        carries = [id(each) in following and size in shape_of(each) for each in step.invars]
        if not any(carries):
            continue
        following.update(map(id, step.outvars))
        if step.primitive.name == "jit":
            inner = step.params["jaxpr"].jaxpr
            if _mixes(inner, itertools.compress(inner.invars, carries), size):
                return True
            continue
        keeps_axis = any(length % size == 0 for each in step.outvars for length in shape_of(each))
        axis = step.params.get("axis", step.params.get("dimension"))
        runs_along = step.primitive.name in _ALONG_AN_AXIS and shape_of(step.invars[0])[axis or 0] == size
        if runs_along or (step.outvars and not keeps_axis):
            return True
    return False


def holds_tracers(tree: object) -> bool:
    """Whether any leaf stands for a value under `jit`, `vmap` or `grad`, and so cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def widened(carried: Tree, update: Callable[[Tree], Tree]) -> Tree:
    """`carried`, with each leaf in a type that holds what `update` makes of it: 1 becomes 1.0 if need be."""

    def rank(leaf: jax.Array) -> int:
        return next(place for place, kinds in enumerate(_NUMBER_KINDS) if np.dtype(leaf.dtype).kind in kinds)

    def wide_enough(old: jax.Array, new: jax.Array) -> jax.Array:
        return old.astype(new.dtype) if rank(new) > rank(old) else old

    while leaves := jax.tree.leaves(carried):  # one leaf's new type may widen another's update
        carried = jax.tree.map(wide_enough, carried, jax.eval_shape(lambda tree: update(tree), carried))
        if list(map(rank, leaves)) == list(map(rank, jax.tree.leaves(carried))):
            break
    return carried

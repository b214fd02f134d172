"""A dry run of a protocol's rules on made-up UEs, before any compiling.

It explains the mistakes that would otherwise surface deep inside the scan, and finds what the rules read
and compute. Their source text cannot tell: a rule may close over a number, or read a global.
"""

import functools
import hashlib
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxra.backend import compiling, forms
from jaxra.errors import ArgumentError, InputError
from jaxra.model import fields
from jaxra.model.cell import Cell
from jaxra.model.rules import Protocol
from jaxra.model.views import UE, Contest, Heard, Verdict

_TRIALS, _UES = 64, 2048
_ADVICE: dict[type[Exception], str] = {
    jax.errors.TracerBoolConversionError: (
        "uses an array or a float parameter in a Python if, and, or, min or max; "
        "write jnp.where(condition, a, b), &, |, jnp.minimum or jnp.maximum"
    ),
    jax.errors.TracerArrayConversionError: (
        "passes an array to NumPy; write jnp.minimum for np.minimum, and so on, with import jax.numpy as jnp"
    ),
    jax.errors.ConcretizationTypeError: (
        "turns an array into a Python number, as float() and math do; use jax.numpy's functions"
    ),
    jax.errors.TracerIntegerConversionError: "indexes a list with an array; write jnp.asarray(list)[index]",
}


class Reading(NamedTuple):
    """What a dry run found."""

    digest: str
    """Of the operations and constants in the rules. It holds for one version of JAX and of jaxra."""
    inputs: frozenset[str]
    """The inputs that the rules read, by their names in `_made_up`."""
    idle_parameters: tuple[str, ...]
    """Traced parameters that no rule reads."""


def traceable(protocol: Protocol, cell: Cell) -> tuple[Protocol, Reading | None]:
    """The protocol in a form that runs under `jit`, and its Reading; None while `jit` is disabled."""
    if compiling.jit_disabled():
        return protocol, None
    try:
        return protocol, _read(protocol, cell)
    except InputError:
        frozen = fields.with_static_arrays(protocol)
        if fields.leaf_names(frozen) == fields.leaf_names(protocol):
            raise
    return frozen, _read(frozen, cell)


def probe(protocol: Protocol, cell: Cell) -> list[float]:
    """Checksums of what the rules give on the made-up UEs. Unlike a digest, they outlast an upgrade."""
    outputs = compiling.call(_dry_run, protocol, cell, _made_up(cell.num_pilots))
    sums = []
    for values in jax.tree.leaves((outputs, cell.tables)):
        flat = np.arcsinh(
            np.nan_to_num(np.abs(values) if np.iscomplexobj(values) else np.asarray(values, float))
        )
        weights = np.random.default_rng(0).uniform(0.5, 1.5, flat.size)
        sums.append(float(weights @ flat.ravel()) / max(flat.size, 1))
    return sums


def _read(protocol: Protocol, cell: Cell) -> Reading:
    made_up = _made_up(cell.num_pilots)
    # A new function each time, or JAX would answer from its cache of traces.
    with forms.use(forms.ACCELERATOR):
        traced = jax.jit(lambda *arguments: _dry_run(*arguments)).trace(protocol, cell, made_up)
    graph = traced.jaxpr.jaxpr
    used = {id(var) for var in (*graph.outvars, *(var for step in graph.eqns for var in step.invars))}
    structure = jax.tree.structure((protocol, cell, made_up))
    parameters, _, inputs = jax.tree.unflatten(structure, (id(var) in used for var in graph.invars))
    reads = {name: jax.tree.leaves(getattr(parameters, name)) for name in fields.leaf_names(protocol)}
    return Reading(
        hashlib.sha256(traced.lower().as_text().encode()).hexdigest()[:16],
        frozenset(name for name, read in inputs.items() if read),
        tuple(name for name, read in reads.items() if read and not any(read)),
    )


@functools.lru_cache(maxsize=8)
def _made_up(num_pilots: int) -> dict[str, Any]:
    """Inputs over the ranges met in practice. Stored studies hold checksums of them: never change one."""
    rng = np.random.RandomState(0)  # the legacy generator, whose stream NumPy has frozen
    own, trial = 10 ** rng.uniform(-2, 5, _UES), np.arange(_UES, dtype=np.int32) % _TRIALS
    return {
        "gain": 10 ** rng.uniform(-2, 5, _UES),
        "luck": rng.uniform(1e-6, 1, _UES),
        "attempt": rng.geometric(0.25, _UES).astype(np.int32),
        "num_antennas": 100.0,
        "own": own,
        "total": own * (1 + 10 ** rng.uniform(-2, 2, _UES)),
        "interference": rng.uniform(0, 40, _UES),
        "mean_uplink": rng.uniform(0, 40, _TRIALS),
        "trial": trial,
        "repeats": rng.uniform(size=_UES) < 0.4,
        "repeaters": rng.randint(1, 4, _UES).astype(np.int32),
        "second_luck": rng.uniform(1e-6, 1, _UES),
        "pilot": (trial * num_pilots + rng.randint(num_pilots, size=_UES)).astype(np.int32),
        "energy": 10 ** rng.uniform(0, 4, (_TRIALS, num_pilots)),
    }


def _dry_run(protocol: Protocol, cell: Cell, x: dict[str, Any]) -> dict[str, Any]:
    call = functools.partial(_call, protocol)
    state = jax.tree.map(jnp.asarray, call("initial_state", cell.tables))
    if any(leaf.ndim for leaf in jax.tree.leaves(state)):
        raise InputError(f"protocol {protocol.name}: initial_state must return a pytree of scalars")
    broadcast = jax.tree.map(lambda leaf: jnp.full(_UES, leaf), state)
    ue = UE(x["gain"], x["luck"], cell.num_pilots, x["num_antennas"], broadcast, cell.tables, x["attempt"])
    heard, everyone = Heard(x["own"], x["total"], x["interference"], 0.0), jnp.ones(_UES, bool)
    contest = Contest(
        trial=x["trial"],
        pilot=x["pilot"],
        active=everyone,
        repeats=x["repeats"],
        repeaters=x["repeaters"],
        decodable=everyone,
        luck=x["second_luck"],
        energy=x["energy"],
        interference=x["mean_uplink"],
        num_antennas=x["num_antennas"],
    )
    outputs = {
        "power": _per_ue(protocol, "power", call("power", ue)),
        "repeat": _per_ue(protocol, "repeat", call("repeat", ue, heard)),
        "admit": _expect(protocol, "admit", call("admit", contest), Verdict),
        "report": _expect(protocol, "report", call("report", state), dict),
    }
    if state is not None:
        observed = jax.vmap(lambda energy: call("observe", state, energy, cell.tables))(x["energy"])
        outputs["observe"] = _like(protocol, "observe", observed, state)
    return outputs


def _call(protocol: Protocol, rule: str, *arguments: Any) -> Any:
    try:
        return getattr(protocol, rule)(*arguments)
    except tuple(_ADVICE) as error:
        advice = next(text for kind, text in _ADVICE.items() if isinstance(error, kind))
        # Callers that catch JAX's error still catch this one.
        both = type(type(error).__name__, (InputError, type(error)), {"__init__": ValueError.__init__})
        raise both(f"protocol {protocol.name}: its {rule} rule {advice}") from error


def _per_ue(protocol: Protocol, rule: str, value: Any) -> Array:
    if value is None:
        raise ArgumentError(f"protocol {protocol.name}: its {rule} rule returned None; end it with return")
    if not isinstance(value, jax.Array | np.ndarray | np.generic | float | int) or jnp.shape(value) not in (
        (),
        (1,),
        (_UES,),
    ):
        raise ArgumentError(
            f"protocol {protocol.name}: its {rule} rule must return one number, or one for each UE; "
            "write it elementwise"
        )
    return jnp.asarray(value)


def _expect(protocol: Protocol, rule: str, value: Any, kind: type) -> Any:
    if not isinstance(value, kind):
        raise ArgumentError(
            f"protocol {protocol.name}: its {rule} rule must return a {kind.__name__}, "
            f"got {type(value).__name__}"
        )
    return value


def _like(protocol: Protocol, rule: str, value: Any, before: Any) -> Any:
    got: Any = jax.tree.structure(value)
    if got != jax.tree.structure(before):
        raise ArgumentError(
            f"protocol {protocol.name}: its {rule} rule must return the same structure as it was given, "
            f"{jax.tree.structure(before)}, got {got}"
        )
    return value

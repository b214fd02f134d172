"""Keeping a protocol's tables true to its parameters, where those change after `prepare` has run."""

import dataclasses
import enum
import functools
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxra.arrays import UserTree
from jaxra.backend import compiling, devices, tracing
from jaxra.errors import InputError
from jaxra.model.cell import Cell, cell_of
from jaxra.model.scenario import Scenario
from jaxra.parameters import specs
from jaxra.rules import fields
from jaxra.rules.protocol import Protocol


class ParameterUse(enum.Enum):
    """How `prepare` uses a parameter."""

    NONE = enum.auto()
    WITH_JAX = enum.auto()
    ON_THE_HOST = enum.auto()
    """`prepare` reads the parameter with NumPy or Python, which can be neither traced nor differentiated."""


@dataclasses.dataclass(frozen=True)
class Origin:
    """What a cell's tables were made from. It is static, and holds no tracer."""

    protocol: Protocol
    scenario: Scenario
    engine: str | None
    tables_digest: str
    """A digest of the tables, so that they are not reused once `prepare` or what it reads has been edited."""

    @classmethod
    def of(
        cls, protocol: Protocol, scenario: Scenario, cell: Cell, engine: str | None = None
    ) -> "Origin | None":
        """The origin of a cell's tables; None if it has none, or if they follow from traced parameters."""
        if cell.tables is None or tracing.holds_tracers((protocol, cell.tables)):
            return None
        return cls(protocol, scenario, engine, tracing.digest_of(cell.tables))

    def uses(self, name: str) -> ParameterUse:
        return _use_of(self, name, compiling.mode())

    def host_parameters(self) -> list[str]:
        """The parameters that act through NumPy, so that a gradient would miss part of their effect."""
        return [
            name for name in fields.leaf_names(self.protocol) if self.uses(name) is ParameterUse.ON_THE_HOST
        ]

    def cell_for(self, protocol: Protocol, cell: Cell) -> Cell:
        """The cell with the tables of this protocol, whose parameters may be traced."""
        values = {name: getattr(protocol, name) for name in specs(protocol)}
        traced = {name: value for name, value in values.items() if tracing.holds_tracers(value)}
        known = self.protocol.replace(**{name: values[name] for name in values.keys() - traced.keys()})
        read = {name: value for name, value in traced.items() if self.uses(name) is not ParameterUse.NONE}
        if not read:
            tables = cell.tables if known == self.protocol else self._tables_of(known)
        elif all(self.uses(name) is ParameterUse.WITH_JAX for name in read):
            with jax.ensure_compile_time_eval():
                tables = known.replace(**read).prepare(self.scenario, _bare_cell(self))
        else:
            tables = self._called_back(known, read)
        return dataclasses.replace(cell, tables=tables)

    def _tables_of(self, protocol: Protocol) -> UserTree:
        return devices.outside_any_trace(_tables_of, self, protocol, compiling.mode())

    def _called_back(self, known: Protocol, traced: Mapping[str, UserTree]) -> UserTree:
        """The tables from the host, which the compiled program asks only if a parameter has changed."""
        usual = jax.tree.map(jnp.asarray, self._tables_of(known))

        def on_host(values: Mapping[str, UserTree]) -> UserTree:
            tables = self._tables_of(known.replace(**jax.tree.map(np.asarray, values)))
            return jax.tree.map(lambda new, old: np.asarray(new, old.dtype), tables, usual)

        @jax.custom_jvp
        def from_host(values: Mapping[str, UserTree]) -> UserTree:
            return jax.pure_callback(on_host, usual, values, vmap_method="sequential")

        @from_host.defjvp
        def _(*_: object) -> UserTree:
            raise InputError(
                f"{', '.join(traced)} of protocol {known.name} acts through NumPy in prepare, and so has no "
                "gradient; write prepare with jax.numpy, or pass it through jax.lax.stop_gradient"
            )

        unchanged = same_values(traced, {name: getattr(known, name) for name in traced})
        return lax.cond(unchanged, lambda: usual, lambda: from_host(traced))


def same_values(first: Mapping[str, UserTree], second: Mapping[str, UserTree]) -> Array:
    """Whether two sets of parameters agree, in the precision that JAX computes with."""
    (ours, our_form), (theirs, their_form) = (jax.tree.flatten(dict(each)) for each in (first, second))
    if str(our_form) != str(their_form):
        return jnp.array(False)
    return jnp.array([jnp.array_equal(a, b) for a, b in zip(ours, theirs, strict=True)], bool).all()


def parameters_behind(origin: Origin | None) -> dict[str, UserTree] | None:
    """The values of the traceable parameters that the tables depend on."""
    if origin is None:
        return None
    names = [
        name for name in fields.leaf_names(origin.protocol) if origin.uses(name) is not ParameterUse.NONE
    ]
    return {name: getattr(origin.protocol, name) for name in names}


def fit(protocol: Protocol, cell: Cell) -> Array | bool:
    """Whether the tables from `build_cell` are this protocol's. Outside `jit`, a misfit is an error."""
    if not cell.tables_made_with:
        return True
    given = {name: getattr(protocol, name, None) for name in cell.tables_made_with}
    with jax.ensure_compile_time_eval():
        same = same_values(given, cell.tables_made_with)
    if not tracing.holds_tracers(same) and not same:
        raise InputError(
            f"the cell's tables were made with other values of {', '.join(given)}; "
            f"call build_cell again with this {protocol.name}"
        )
    return same


def _bare_cell(origin: Origin) -> Cell:
    return cell_of(origin.protocol, origin.scenario, origin.engine)


@functools.lru_cache(maxsize=32)
def _tables_of(origin: Origin, protocol: Protocol, mode: compiling.Mode) -> UserTree:
    with compiling.host_settings():
        return protocol.prepare(origin.scenario, _bare_cell(origin))


@functools.lru_cache(maxsize=256)
def _use_of(origin: Origin, name: str, mode: compiling.Mode) -> ParameterUse:
    """How `prepare` uses a parameter, found by tracing it with that one parameter unknown."""

    def tables_with(value: UserTree) -> UserTree:
        with jax.ensure_compile_time_eval():
            return origin.protocol.replace(**{name: value}).prepare(origin.scenario, cell)

    def is_read() -> bool:
        value = getattr(origin.protocol, name)
        return any(jax.tree.leaves(tracing.inputs_read(tables_with, 1.0 if value is None else value)))

    cell = devices.outside_any_trace(_bare_cell, origin)
    try:
        return ParameterUse.WITH_JAX if devices.outside_any_trace(is_read) else ParameterUse.NONE
    except (TypeError, IndexError):  # the bases of all that JAX raises when NumPy or Python meets a tracer
        return ParameterUse.ON_THE_HOST

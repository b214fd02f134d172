"""The two arguments that every entry point starts with, checked and made ready for `jit`."""

import dataclasses

from jaxra.backend import compiling
from jaxra.backend.tracing import TraceCache
from jaxra.engine import inspection
from jaxra.errors import InputError
from jaxra.model.cell import Cell, cell_of
from jaxra.model.scenario import Scenario
from jaxra.rules.protocol import Protocol


def check_arguments(protocol: Protocol, scenario: Scenario | None) -> Scenario:
    """Check the two arguments that every entry point starts with, and default the scenario."""
    if isinstance(protocol, type) and issubclass(protocol, Protocol):
        raise InputError(f"protocol must be an instance: write {protocol.__name__}(), with the brackets")
    if not isinstance(protocol, Protocol):
        raise InputError(f"protocol must be a jaxra.Protocol such as jaxra.ACBPC(), got {protocol!r}")
    if not isinstance(scenario, Scenario | None):
        raise InputError(f"scenario must be a jaxra.Scenario, got {scenario!r}")
    return scenario or Scenario()


def prepare(
    protocol: Protocol,
    scenario: Scenario,
    engine: str | None = None,
    *,
    traces: TraceCache | None = None,
) -> tuple[Protocol, Cell]:
    """The protocol, checked and fit for `jit`, and the scenario as a Cell.

    Args:
        traces: those of earlier settings. Rules that differ in their numbers alone then get no dry run.
    """
    protocol = protocol.replace()  # arrays from an optimiser become checked floats
    scenario.network.check_protocol(protocol)
    cell = cell_with_tables(protocol, scenario, engine)
    protocol, reading = inspection.traceable(protocol, cell, traces or TraceCache())
    reads_answer = reading is not None and not {"total", "energy"}.isdisjoint(reading.inputs)
    scenario.network.decoding.check_rules(protocol, reads_answer=reads_answer)
    return protocol, dataclasses.replace(cell, rules=reading)


def cell_with_tables(protocol: Protocol, scenario: Scenario, engine: str | None = None) -> Cell:
    """The scenario as a Cell, with what the protocol's `prepare` returns, but without a dry run."""
    with compiling.host_settings():
        cell = cell_of(protocol, scenario, engine)
        return dataclasses.replace(cell, tables=protocol.prepare(scenario, cell))


def keyword_homes(protocol: object = None, *_: object) -> dict[str, object]:
    """Where a keyword that an entry point lacks may belong."""
    own = {type(protocol).__name__: protocol} if isinstance(protocol, Protocol) else {}
    return own | {"scenario=jaxra.Scenario": Scenario}


def check_whole_trials(name: str, num_cells: int, cells_per_trial: int) -> None:
    if num_cells % cells_per_trial:
        raise InputError(
            f"{name} must be a multiple of {cells_per_trial} with neighbours=cells, got {num_cells}"
        )

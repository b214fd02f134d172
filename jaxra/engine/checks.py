"""The two arguments that every entry point starts with, checked and made ready for `jit`."""

import dataclasses

from jaxra.backend import compiling
from jaxra.cell import Cell, cell_of
from jaxra.engine import inspection
from jaxra.errors import InputError
from jaxra.rules import fields
from jaxra.rules.protocol import Protocol
from jaxra.scenario import Scenario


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
    like: tuple[Protocol, Cell] | None = None,
) -> tuple[Protocol, Cell]:
    """The protocol, checked and fit for `jit`, and the scenario as a Cell.

    Args:
        like: the same for rules that differ in their numbers alone, which saves the dry run.
    """
    protocol = protocol.replace()  # arrays from an optimiser become checked floats
    scenario.network.check_protocol(protocol)
    with compiling.host_settings():
        cell = cell_of(protocol, scenario, engine)
        cell = dataclasses.replace(cell, tables=protocol.prepare(scenario, cell))
    if like is not None and fields.leaf_names(like[0]) == fields.leaf_names(protocol):
        return protocol, dataclasses.replace(cell, rules=like[1].rules)
    protocol, reading = inspection.traceable(protocol, cell)
    reads_answer = reading is not None and not {"total", "energy"}.isdisjoint(reading.inputs)
    scenario.network.decoding.check_rules(protocol, reads_answer=reads_answer)
    return protocol, dataclasses.replace(cell, rules=reading)


def keyword_homes(protocol: object = None, *_: object) -> dict[str, object]:
    """Where a keyword that an entry point lacks may belong."""
    own = {type(protocol).__name__: protocol} if isinstance(protocol, Protocol) else {}
    return own | {"scenario=jaxra.Scenario": Scenario}


def check_whole_trials(name: str, num_cells: int, cells_per_trial: int) -> None:
    if num_cells % cells_per_trial:
        raise InputError(
            f"{name} must be a multiple of {cells_per_trial} with neighbours=cells, got {num_cells}"
        )

"""The two arguments that every entry point starts with, checked and made ready for `jit`."""

import dataclasses
import functools
import inspect
import itertools
from collections.abc import Callable
from typing import Any, TypeVar, cast

from jaxra.backend import compiling
from jaxra.backend.tracing import TraceCache
from jaxra.engine import inspection, scoring
from jaxra.errors import InputError
from jaxra.model.cell import Cell, cell_of
from jaxra.model.scenario import Scenario, Setting
from jaxra.parameters import check_names, specs
from jaxra.rules.protocol import Protocol

Function = TypeVar("Function", bound=Callable[..., Any])


def entry_point(function: Function) -> Function:
    """Make a public function answer an unknown keyword with the place where it belongs."""
    known = list(inspect.signature(function).parameters)

    @functools.wraps(function)
    def checked(*positional: object, **keywords: object) -> Any:
        homes = {type(each).__name__: specs(each) for each in positional[:1] if isinstance(each, Protocol)}
        homes["scenario=jaxra.Scenario"] = specs(Scenario)
        for name, home in itertools.product(keywords, homes):
            if name not in known and name in homes[home]:
                raise InputError(f"{function.__name__} has no argument {name}; pass it {home}({name}=…)")
        check_names(keywords, known, function.__name__)
        return function(*positional, **keywords)

    return cast(Function, checked)


def check_arguments(protocol: Protocol, scenario: Scenario | None) -> Scenario:
    """Check the two arguments that every entry point starts with, and default the scenario."""
    if isinstance(protocol, type) and issubclass(protocol, Protocol):
        raise InputError(f"protocol must be an instance: write {protocol.__name__}(), with the brackets")
    if not isinstance(protocol, Protocol):
        raise InputError(f"protocol must be a jaxra.Protocol such as jaxra.ACBPC(), got {protocol!r}")
    if not isinstance(scenario, Scenario | None):
        raise InputError(f"scenario must be a jaxra.Scenario, got {scenario!r}")
    return scenario or Scenario()


def checked_setting(protocol: Protocol, scenario: Scenario | None) -> Setting:
    """Those two arguments, checked, with the settings that a tuned protocol brings along."""
    return Setting.of(protocol, check_arguments(protocol, scenario))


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
    traces = traces or TraceCache()
    protocol, reading = inspection.traceable(protocol, cell, traces)
    reads_answer = reading is not None and not {"total", "energy"}.isdisjoint(reading.inputs)
    scenario.network.decoding.check_rules(protocol, reads_answer=reads_answer)
    cell = dataclasses.replace(cell, rules=reading)
    return protocol, dataclasses.replace(cell, scoring=scoring.scoring_of(protocol, cell, scenario, traces))


def cell_with_tables(protocol: Protocol, scenario: Scenario, engine: str | None = None) -> Cell:
    """The scenario as a Cell, with what the protocol's `prepare` returns, but without a dry run."""
    with compiling.host_settings():
        cell = cell_of(protocol, scenario, engine)
        return dataclasses.replace(cell, tables=protocol.prepare(scenario, cell))


def check_whole_trials(name: str, num_cells: int, cells_per_trial: int) -> None:
    if num_cells % cells_per_trial:
        raise InputError(
            f"{name} must be a multiple of {cells_per_trial} with neighbours=cells, got {num_cells}"
        )

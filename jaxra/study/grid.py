"""The points of a sweep, and what identifies each of them."""

import dataclasses
import functools
import hashlib
import inspect
import itertools
import json
import math
from collections.abc import Iterable, Mapping
from typing import Any

from jaxra.backend import compiling
from jaxra.engine.pure import check_subjects
from jaxra.errors import InputError
from jaxra.model.rules import Protocol
from jaxra.model.scenario import Scenario
from jaxra.parameters import Spec, check_names, specs
from jaxra.protocols import BUILT_IN
from jaxra.run.simulation import Settings

MAX_POINTS = 100_000
Protocols = Protocol | Iterable[Protocol] | Mapping[str, Protocol]


@dataclasses.dataclass(frozen=True)
class Point:
    """One run of the simulator."""

    protocol: Protocol
    scenario: Scenario
    settings: Settings
    x64: bool = dataclasses.field(default_factory=compiling.x64_enabled)

    @functools.cached_property
    def key(self) -> str:
        """A digest of all that the numbers depend on.

        Parameters at their defaults are left out, so that a release with a new parameter finds the same keys.
        """
        parts = [
            code_of(self.protocol),
            self.x64,
            *map(_changed, (self.protocol, self.scenario, self.settings)),
        ]
        return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


@dataclasses.dataclass(frozen=True)
class Grid:
    """Protocols × axes. `points` is in row-major order, with the protocol first."""

    protocols: dict[str, Protocol]
    scenario: Scenario
    settings: Settings
    axes: dict[str, list[Any]]
    points: list[Point]

    def manifest(self) -> dict[str, Any]:
        """The grid as JSON values. Swept parameters appear under `axes` only."""

        def fixed(values: dict[str, Any]) -> dict[str, Any]:
            return {name: value for name, value in values.items() if name not in self.axes}

        scenario = self.scenario.to_dict()
        if "channel" in self.axes:
            scenario |= dict.fromkeys(self.scenario.left_to_channel)
        return {
            "protocols": {
                label: {
                    "code": code_of(protocol),
                    "name": protocol.name,
                    "parameters": fixed(protocol.to_dict()),
                }
                for label, protocol in self.protocols.items()
            },
            "scenario": fixed(scenario),
            "settings": dataclasses.asdict(self.settings) | {"x64": self.points[0].x64},
            "axes": self.axes,
            "points": [point.key for point in self.points],
        }


def make_grid(
    protocols: Protocols, scenario: Scenario | None, settings: Settings, axes: Mapping[str, Any]
) -> Grid:
    """Check every point before any of them runs. A protocol that lacks an axis is constant along it."""
    labelled = _labelled(protocols)
    scenario = check_subjects(next(iter(labelled.values())), scenario)
    scenario_specs = specs(Scenario)
    known = {
        name: spec for protocol in labelled.values() for name, spec in specs(protocol).items()
    } | scenario_specs
    check_names(axes, known, "this sweep")
    checked = {name: _axis(name, known[name], values) for name, values in axes.items()}
    if (size := len(labelled) * math.prod(map(len, checked.values()))) > MAX_POINTS:
        raise InputError(f"the sweep has {size} points, and the limit is {MAX_POINTS}")

    points = []
    for protocol, *values in itertools.product(labelled.values(), *checked.values()):
        changes = dict(zip(checked, values, strict=True))
        here = scenario.replace(**{name: value for name, value in changes.items() if name in scenario_specs})
        settings.plan(here)
        own = {
            name: value
            for name, value in changes.items()
            if hasattr(protocol, name) and name not in scenario_specs
        }
        points.append(Point(protocol.replace(**own), here, settings))
    return Grid(labelled, scenario, settings, checked, points)


def _labelled(protocols: Protocols) -> dict[str, Protocol]:
    if isinstance(protocols, Mapping):
        labels, listed = list(map(str, protocols)), list(protocols.values())
    else:
        labels, listed = [], list(protocols) if isinstance(protocols, Iterable) else [protocols]
    if not listed:
        raise InputError("protocols is empty")
    for protocol in listed:
        check_subjects(protocol, None)
    names = [protocol.name for protocol in listed]
    labels = labels or [repr(p) if names.count(p.name) > 1 else p.name for p in listed]
    if len(set(labels)) < len(labels):
        raise InputError(f"protocols lists {max(labels, key=labels.count)} twice")
    return dict(zip(labels, listed, strict=True))


def _axis(name: str, spec: Spec, values: Any) -> list[Any]:
    if spec.kind is None or name == "num_rings":
        raise InputError(f"{name} cannot be an axis of a sweep; run one sweep for each value")
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list of values to sweep over, got {values!r}")
    checked = [spec.check(name, value) for value in itertools.islice(values, MAX_POINTS + 1)]
    if not checked or len(set(checked)) < len(checked):
        raise InputError(f"{name} must list one or more values, each of them once")
    return checked


def _changed(owner: Any) -> dict[str, Any]:
    values = owner.to_dict() if hasattr(owner, "to_dict") else dataclasses.asdict(owner)
    defaults = {field.name: field.default for field in dataclasses.fields(owner)}
    return {name: value for name, value in values.items() if value != defaults[name] or _is_users(owner)}


def _is_users(owner: Any) -> bool:
    return isinstance(owner, Protocol) and type(owner) not in BUILT_IN.values()


def code_of(protocol: Protocol) -> str:
    """A built-in protocol's name, or a digest of a user's class, so that an edit starts a new study."""
    return _digest(type(protocol)) if _is_users(protocol) else protocol.name


@functools.cache
def _digest(cls: type[Protocol]) -> str:
    digest = hashlib.sha256()
    for base in cls.__mro__:
        if issubclass(base, Protocol) and base is not Protocol and base not in BUILT_IN.values():
            methods = (value for name, value in vars(base).items() if not name.startswith("__"))
            for method in filter(inspect.isfunction, methods):
                try:
                    digest.update(inspect.getsource(method).encode())
                except OSError:  # typed at a prompt
                    constants = [value for value in method.__code__.co_consts if not inspect.iscode(value)]
                    digest.update(method.__code__.co_code + repr(constants).encode())
    return f"{cls.__qualname__} {digest.hexdigest()[:16]}"

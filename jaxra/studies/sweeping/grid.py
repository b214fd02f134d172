"""The points of a sweep, and the keys under which a study stores them."""

import dataclasses
import hashlib
import itertools
import json
import math
import os
from collections.abc import Collection, Iterable, Mapping

from jaxra.arrays import UserTree
from jaxra.backend.tracing import TraceCache
from jaxra.engine.checks import check_arguments, prepare
from jaxra.errors import InputError
from jaxra.io.population import Population
from jaxra.io.traces import Listing, LogFormat
from jaxra.io.writing import JsonObject
from jaxra.model.network.base import DECIDING_PATH_GAIN
from jaxra.model.scenario import Scenario, Setting
from jaxra.parameters import Spec, check_names, specs
from jaxra.protocols import naming
from jaxra.results import migrations, tables
from jaxra.results.provenance import FILES, to_json
from jaxra.rules import fields
from jaxra.rules.protocol import Protocol, carrying
from jaxra.run.job import RunOptions
from jaxra.run.point import Point
from jaxra.studies.fingerprints import Fingerprint, fingerprint, new_code, same_rules, score_fingerprints

MAX_POINTS = 100_000
Protocols = Protocol | Iterable[Protocol] | Mapping[str, Protocol]


def key_of(point: Point, code: str) -> str:
    """A digest of all that a point's numbers depend on. `code` stands for the protocol's rules.

    Parameters at their former values are left out, so a release with a new parameter finds the same keys.
    """
    parts = [code, point.x64, _changed(point.protocol), _changed(point.scenario), _changed(point.settings)]
    parts += sorted(point.scenario._scores.functions)
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


@dataclasses.dataclass(frozen=True)
class Grid:
    """Protocols × axes. `points` is in row-major order, with the protocol first."""

    protocols: dict[str, Protocol]
    scenario: Scenario
    settings: RunOptions
    axes: dict[str, list[UserTree]]
    scenario_axes: frozenset[str]
    """The axes that set the scenario."""
    points: list[Point]
    names: list[str]
    """What a message calls each point."""
    given_axes: dict[str, UserTree]
    """`axes`, with the arrays themselves in place of their labels."""

    def labels(self) -> list[tuple[str, dict[str, UserTree]]]:
        """For each point, its protocol's label and its place on the axes."""
        places = itertools.product(self.protocols, *self.axes.values())
        return [(label, dict(zip(self.axes, values, strict=True))) for label, *values in places]

    def manifest(self, stored: JsonObject) -> JsonObject:
        """The grid as JSON values. Swept parameters appear under `axes` only.

        Args:
            stored: the manifest of the study that this grid continues, or an empty mapping.
        """

        def fixed(values: JsonObject) -> JsonObject:
            return {name: value for name, value in values.items() if name not in self.axes}

        def keep(key: str, now: Fingerprint, *, owner: str, change: str) -> None:
            if not same_rules(rules.get(key) or stored.get("rules", {}).get(key) or now, now):
                raise InputError(
                    f"out: the folder holds a study with other code for {owner}: "
                    f"{change} something else; choose another folder"
                )
            rules[key] = now

        protocols = {}
        keys = []
        rules: dict[str, Fingerprint] = {}
        traces = TraceCache()
        count = len(self.points) // len(self.protocols)
        for index, (label, protocol) in enumerate(self.protocols.items()):
            points = self.points[index * count : (index + 1) * count]
            code = protocol.name
            prints = []
            if naming.is_users(protocol):
                prints = [fingerprint(point.protocol, point.scenario, traces) for point in points]
                code = _stored_code(label, protocol, stored) or new_code(protocol, prints)
            own_keys = [key_of(point, code) for point in points]
            for key, now in zip(own_keys, prints, strict=False):
                keep(key, now, owner=f"the protocol {label}", change="its rules now compute")
            for key, point in zip(own_keys, points, strict=True):
                for name, now in score_fingerprints(point.protocol, point.scenario, traces).items():
                    keep(f"{key} {name}", now, owner=f"the score {name}", change="it now computes")
            parameters = fixed(to_json(protocol.to_dict() | dict(protocol._tuned_with)))
            protocols[label] = {"code": code, "name": protocol.name, "parameters": parameters}
            keys += own_keys

        scenario = self.scenario.to_dict()
        if not DECIDING_PATH_GAIN.isdisjoint(self.axes):
            scenario |= dict.fromkeys(self.scenario.left_to_channel)
        if "population" in self.scenario_axes and self.scenario.each_row_once:
            scenario["num_ues"] = None
        return {
            "protocols": protocols,
            "scenario": {name: value for name, value in scenario.items() if name not in self.scenario_axes},
            "settings": dataclasses.asdict(self.settings) | {"x64": self.points[0].x64},
            "axes": self.axes,
            "points": keys,
            "rules": rules,
            "scores": {name: naming.place_of(x) for name, x in self.scenario._scores.functions.items()},
        }


def _stored_code(label: str, protocol: Protocol, stored: JsonObject) -> str | None:
    """The code under which the study knows this user's protocol, if it does."""
    known = stored.get("all_protocols", {})
    unverified = stored.get("unverified", [])
    source = migrations.code_by_source(protocol)
    if source in unverified:
        return source
    code = known.get(label, {}).get("code")
    if code is None or code in unverified or code.rpartition(" ")[0] != type(protocol).__qualname__:
        return None  # if the label is known, the folder then refuses it as other code
    return str(code)


def make_grid(
    protocols: Protocols, scenario: Scenario | None, settings: RunOptions, axes: Mapping[str, object]
) -> Grid:
    """Check every point before any of them runs. A protocol that lacks an axis is constant along it."""
    by_label = labelled(protocols)
    scenario = check_arguments(next(iter(by_label.values())), scenario)
    by_label, scenario = _with_common_settings(by_label, scenario, swept=axes)
    own_specs = {name: spec for protocol in by_label.values() for name, spec in specs(protocol).items()}
    scenario_specs = {name: spec for name, spec in specs(Scenario).items() if name not in own_specs}
    known = own_specs | scenario_specs
    check_names(axes, known, "this sweep")
    arrays = {n for p in by_label.values() for n in specs(p) if fields.holds_arrays(getattr(p, n))}
    arrays -= scenario_specs.keys()
    checked: dict[str, list[UserTree]] = {}
    shown: dict[str, list[UserTree]] = {}
    for name, values in axes.items():
        if name in arrays:
            checked[name] = _array_axis(name, values)
            shown[name] = list(map(_array_label, checked[name]))
        elif name in scenario_specs and known[name].kind is None:
            shown[name], checked[name] = _labelled_axis(name, values, scenario)
        else:
            shown[name] = checked[name] = _axis(name, known[name], values)
    if (size := len(by_label) * math.prod(map(len, checked.values()))) > MAX_POINTS:
        raise InputError(f"the sweep has {size} points, and the limit is {MAX_POINTS}")

    points = []
    names = _point_names(by_label, shown)
    for point_name, (protocol, *values) in zip(
        names, itertools.product(by_label.values(), *checked.values()), strict=True
    ):
        changes = dict(zip(checked, values, strict=True))
        acting = {name: x for name, x in changes.items() if name in scenario_specs or name in specs(protocol)}
        setting = Setting.of(protocol, scenario).replace(**acting)
        points.append(Point(*setting, settings))
        try:
            settings.plan(*setting)
        except InputError as error:
            raise InputError(f"{point_name}: {error}") from None
    for point in {type(p.protocol): p for p in points if p.scenario.network.decoding.is_grant_free}.values():
        prepare(point.protocol, point.scenario)  # only its dry run tells whether a protocol needs step 2
    return Grid(
        protocols=by_label,
        scenario=scenario,
        settings=settings,
        axes=shown,
        scenario_axes=frozenset(checked.keys() & scenario_specs),
        points=points,
        names=names,
        given_axes={
            name: dict(zip(shown[name], values, strict=True)) if isinstance(axes[name], Mapping) else values
            for name, values in checked.items()
        },
    )


def _with_common_settings(
    protocols: Mapping[str, Protocol], scenario: Scenario, *, swept: Collection[str]
) -> tuple[dict[str, Protocol], Scenario]:
    """The protocols with the tuned settings that act. If they all have the same, the scenario takes them."""
    settings = {}
    acting = {}
    for label, protocol in protocols.items():
        unswept = {name: value for name, value in protocol._tuned_with.items() if name not in swept}
        settings[label] = Setting.of(carrying(protocol, unswept), scenario)
        acting[label] = settings[label].protocol_with(unswept.keys() - scenario._named)
    first, *others = (each.scenario for each in settings.values())
    if all(each == first for each in others):
        return {label: each.protocol for label, each in settings.items()}, first
    return acting, scenario


def _point_names(labels: Iterable[str], axes: Mapping[str, list[UserTree]]) -> list[str]:
    places = ([f"{name}={value}" for value in values] for name, values in axes.items())
    return [f"the point ({', '.join(parts)})" for parts in itertools.product(labels, *places)]


def labelled(protocols: Protocols) -> dict[str, Protocol]:
    if isinstance(protocols, Mapping):
        labels = list(map(str, protocols))
        listed = list(protocols.values())
    else:
        labels = []
        listed = list(protocols) if isinstance(protocols, Iterable) else [protocols]
    if not listed:
        raise InputError("protocols is empty")
    for protocol in listed:
        check_arguments(protocol, None)
    names = [protocol.name for protocol in listed]
    labels = labels or [repr(p) if names.count(p.name) > 1 else p.name for p in listed]
    distinct = {(each, *each._tuned_with.items()) for each in listed}
    if len(set(labels)) < len(labels) == len(distinct):  # namesakes from different files
        labels = tables.labels_of(listed)
    if len(set(labels)) < len(labels):
        raise InputError(f"protocols lists {max(labels, key=labels.count)} twice")
    return dict(zip(labels, listed, strict=True))


def _axis(name: str, spec: Spec, values: object) -> list[UserTree]:
    if spec.kind is None or name == "num_rings":
        raise InputError(f"{name} cannot be an axis of a sweep; run one sweep for each value")
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list of values to sweep over, got {values!r}")
    checked = [spec.check(name, value) for value in itertools.islice(values, MAX_POINTS + 1)]
    if not checked or len(set(checked)) < len(checked):
        raise InputError(f"{name} must list one or more values, each of them once")
    return checked


def _labelled_axis(name: str, values: object, scenario: Scenario) -> tuple[list[str], list[object]]:
    """The labels and the values of a parameter that is a list, a file or a population."""
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list of values to sweep over, or a mapping from labels to values")
    listed = list(
        itertools.islice(values.values() if isinstance(values, Mapping) else values, MAX_POINTS + 1)
    )
    labels = list(map(str, values)) if isinstance(values, Mapping) else list(map(_value_label, listed))
    if not labels or len(set(labels)) < len(labels):
        raise InputError(f"{name} must list one or more values, each of them once")
    if name in FILES:  # read once, and not for each point
        plain = Scenario(**{field: getattr(scenario, field) for field in LogFormat._fields})
        listed = [each if each is None else getattr(plain.replace(**{name: each}), name) for each in listed]
    return labels, listed


def _value_label(value: object) -> str:
    if isinstance(value, str | os.PathLike):
        return os.fspath(value)
    if isinstance(value, Population | Listing):
        return value.file or _array_label(value.fingerprint)
    return "none" if value is None else _array_label(value)


def _array_axis(name: str, values: object) -> list[UserTree]:
    listed = list(itertools.islice(values, MAX_POINTS + 1)) if isinstance(values, Iterable) else []
    if not listed or not all(map(fields.holds_arrays, listed)):
        raise InputError(f"{name} must be a list of arrays to sweep over")
    if len(set(map(_array_label, listed))) < len(listed):
        raise InputError(f"{name} must list each of its arrays once")
    return listed


def _array_label(value: object) -> str:
    """The numbers if they are few, and else their digest. Each point's file has them in full."""
    text = json.dumps(to_json(value))
    return text if len(text) <= 40 else f"sha256 {hashlib.sha256(text.encode()).hexdigest()[:10]}"


def _changed(owner: Protocol | Scenario | RunOptions) -> JsonObject:
    values = to_json(owner.to_dict()) if hasattr(owner, "to_dict") else dataclasses.asdict(owner)
    if isinstance(owner, Protocol) and naming.is_users(owner):
        return migrations.without_newer_defaults(owner, values)
    defaults = {name: migrations.former_value(type(owner), name) for name in values}
    return {name: value for name, value in values.items() if value != defaults[name]}

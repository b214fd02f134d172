"""Describes what programs can rely on: names, signatures, flags and the keys of stored results."""

import contextlib
import dataclasses
import inspect
import io

import jaxra
from jaxra.cli import main

ONLY_RECEIVED = {"Capacity", "Collisions", "Comparison", "Contest", "Detection", "Result", "State", "Tuned"}
"""The classes that programs get from jaxra. The manual shows their fields, and no way to make one."""


def signatures():
    """For each public callable and method, its parameters as [name, kind, has a default]."""
    found = {name: getattr(jaxra, name) for name in jaxra.__all__}
    for name in ("resolution_bound", "sucre_repeat_probability"):
        found[f"theory.{name}"] = getattr(jaxra.theory, name)
    for name, owner in list(found.items()):
        if inspect.isclass(owner) and not issubclass(owner, Exception):
            methods = inspect.getmembers(owner, lambda m: inspect.isfunction(m) or inspect.ismethod(m))
            found |= {f"{name}.{method}": f for method, f in methods if not method.startswith("_")}
    return {name: _parameters(value) for name, value in found.items()}


def assert_calls_bind(released):
    today = signatures()
    for name in released.keys() - ONLY_RECEIVED:
        before = released[name]
        now = {parameter: (kind, optional) for parameter, kind, optional in today[name]}
        positional = [parameter for parameter, kind, _ in before if kind == "POSITIONAL_OR_KEYWORD"]
        assert list(now)[: len(positional)] == positional, name
        now = {parameter: each for parameter, each in now.items() if not parameter.startswith("_")}
        for parameter, kind, optional in (each for each in before if not each[0].startswith("_")):
            assert now.pop(parameter) in ((kind, optional), (kind, True)), (name, parameter)
        assert all(optional for _, optional in now.values()), name


def _parameters(value):
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Exception)):
        return []
    parameters = inspect.signature(value).parameters.values()
    return [[p.name, p.kind.name, p.default is not p.empty or "VAR" in p.kind.name] for p in parameters]


def flags(command):
    """The flags that a command's help lists."""
    with contextlib.redirect_stdout(io.StringIO()) as printed:
        assert main([command, "--helpfull"]) == 0
    lines = [line.split() for line in printed.getvalue().splitlines() if line.startswith("  --")]
    return sorted({words[0].partition("=")[0] for words in lines})


def views():
    """What a protocol's rules can read, in the order of the fields."""
    kinds = (jaxra.UE, jaxra.Heard, jaxra.Setback, jaxra.Observation, jaxra.Attempt)
    found = {kind.__name__: [field.name for field in dataclasses.fields(kind)] for kind in kinds}
    return found | {kind.__name__: list(kind._fields) for kind in (jaxra.Contest, jaxra.Verdict)}


def keys(value, prefix=""):
    """The paths of all keys in a JSON value."""
    if isinstance(value, list):
        return keys(value[0], prefix) if value else []
    if not isinstance(value, dict):
        return []
    return [path for name, item in value.items() for path in (prefix + name, *keys(item, f"{prefix}{name}."))]


def attributes(value):
    fields = [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
    return sorted(name for name in {*dir(value), *fields} if not name.startswith("_"))

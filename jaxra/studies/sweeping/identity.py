"""Whether a stored point belongs to the protocol that is given now.

A built-in protocol is known by its name. A user's is known by what its rules compute at each point: by a
digest of their operations, by one of their tables, and by checksums of their outputs, which still tell after
an upgrade.
"""

import functools
import hashlib
import inspect
import json
from collections.abc import Iterable

import jax
import numpy as np

from jaxra.backend import compiling, indexing
from jaxra.backend.tracing import TraceCache
from jaxra.engine import inspection
from jaxra.engine.checks import prepare
from jaxra.engine.preparation import digest_of
from jaxra.io.writing import JsonObject
from jaxra.model.scenario import Scenario
from jaxra.protocols import BUILT_IN
from jaxra.rules import views
from jaxra.rules.protocol import Protocol

Fingerprint = JsonObject


def fingerprint(protocol: Protocol, scenario: Scenario, traces: TraceCache | None = None) -> Fingerprint:
    with compiling.host_settings():
        protocol, cell = prepare(protocol, scenario, traces=traces)
        assert cell.rules is not None  # these settings enable jit
        tracer = _tracer(compiling.x64_enabled())
        found = {"digest": cell.rules.digest, "tracer": tracer, "checksums": inspection.probe(protocol, cell)}
        if cell.tables is not None:
            found |= {"tables": digest_of(cell.tables), "arithmetic": _arithmetic()}
        return found


def same_rules(old: Fingerprint, new: Fingerprint) -> bool:
    if old["tracer"] == new["tracer"] and old["digest"] != new["digest"]:
        return False
    if old.get("arithmetic") == new.get("arithmetic") and old.get("tables") != new.get("tables"):
        return False
    before = old["checksums"]
    now = new["checksums"]
    return len(before) == len(now) and np.allclose(before, now, rtol=1e-4, atol=1e-6)


def new_code(protocol: Protocol, fingerprints: Iterable[Fingerprint]) -> str:
    """What stands for the protocol in the keys of its points, for as long as the study lives."""
    return f"{type(protocol).__qualname__} {_digest(json.dumps(list(fingerprints)).encode())}"


def source_code(protocol: Protocol) -> str:
    """The code of a study that holds no fingerprints: a digest of the source text of the user's methods."""
    text = b""
    for base in type(protocol).__mro__:
        if issubclass(base, Protocol) and base is not Protocol and base not in BUILT_IN.values():
            methods = (value for name, value in vars(base).items() if not name.startswith("__"))
            for method in filter(inspect.isfunction, methods):
                try:
                    text += inspect.getsource(method).encode()
                except OSError:  # typed at a prompt
                    constants = [value for value in method.__code__.co_consts if not inspect.iscode(value)]
                    text += method.__code__.co_code + repr(constants).encode()
    return f"{type(protocol).__qualname__} {_digest(text)}"


def _arithmetic() -> str:
    """Changes whenever another processor or an upgrade could change the last bits of the same tables."""
    return digest_of(Scenario().network.reference_ues().gain)


@functools.cache
def _tracer(x64: bool) -> str:
    """Changes whenever an upgrade could change the digest of rules that the user left alone."""
    modules = [inspection, views, indexing, *map(inspect.getmodule, (Protocol, *BUILT_IN.values()))]
    sources = "".join(inspect.getsource(module) for module in modules if module)
    return _digest(f"{jax.__version__}{x64}{sources}".encode())


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]

"""Whether stored results belong to the rules and the scores that are given now.

A built-in protocol is known by its name. A user's is known by what its rules compute: by a digest of their
operations, by one of their tables, and by checksums of their outputs, which still tell after an upgrade.
"""

import functools
import hashlib
import inspect
import json
from collections.abc import Iterable

import jax
import numpy as np

from jaxra.backend import compiling, indexing, tracing
from jaxra.backend.tracing import TraceCache, digest_of
from jaxra.engine import inspection, scoring
from jaxra.engine.checks import prepare
from jaxra.io.writing import JsonObject
from jaxra.model.scenario import Scenario
from jaxra.protocols import BUILT_IN, naming
from jaxra.rules import views
from jaxra.rules.protocol import Protocol
from jaxra.rules.scores import ScoreInspection

Fingerprint = JsonObject
Portable = tuple[str | list[float] | None, ...]
"""What stands for rules or a score in a tuning's key. A sweep compares a Fingerprint more loosely."""
_CHECKSUM_DIGITS = 5
"""The digits kept of a checksum. Processors differ in the last, and a tuning may resume on another."""


def fingerprint(protocol: Protocol, scenario: Scenario, traces: TraceCache | None = None) -> Fingerprint:
    """What a protocol computes in a scenario, and what else could change that record."""
    with compiling.host_settings():
        protocol, cell = prepare(protocol, scenario, traces=traces)
        assert cell.rules is not None  # these settings enable jit
        tracer = _tracer(compiling.x64_enabled())
        found = {"digest": cell.rules.digest, "tracer": tracer, "checksums": inspection.probe(protocol, cell)}
        if cell.tables is not None:
            found |= {"tables": digest_of(cell.tables), "arithmetic": _arithmetic()}
        return found


def score_fingerprints(
    protocol: Protocol, scenario: Scenario, traces: TraceCache | None = None
) -> dict[str, Fingerprint]:
    """`fingerprint`, for each of the scenario's scores."""
    x64 = compiling.x64_enabled()
    return {
        score.name: {"digest": score.digest, "tracer": _tracer(x64), "checksums": checksums}
        for score, checksums in _probed_scores(protocol, scenario, traces)
    }


def _probed_scores(
    protocol: Protocol, scenario: Scenario, traces: TraceCache | None = None
) -> list[tuple[ScoreInspection, list[float]]]:
    """The dry run of each of the scenario's scores, with the checksums of its outputs."""
    if not scenario._scores.functions:
        return []
    with compiling.host_settings():
        protocol, cell = prepare(protocol, scenario, traces=traces)
        checksums = scoring.probe(protocol, cell)
    return [(score, checksums[score.name]) for score in cell.score_findings]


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


def _arithmetic() -> str:
    """A digest that changes if another processor or an upgrade could change the last bits of a table."""
    return digest_of(Scenario().network.reference_ues().gain)


@functools.cache
def _tracer(x64: bool) -> str:
    """A digest that changes if an upgrade could change that of rules which the user left alone."""
    of_protocols = map(inspect.getmodule, (Protocol, *BUILT_IN.values()))
    modules = [inspection, scoring, views, indexing, tracing, *of_protocols]
    sources = "".join(inspect.getsource(module) for module in modules if module)
    return _digest(f"{jax.__version__}{x64}{sources}".encode())


def _digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]


def portable_rules(protocol: Protocol, scenario: Scenario) -> Portable:
    """What a protocol computes: digests of its operations and of a user's tables, and its outputs' sums."""
    protocol, cell = prepare(protocol, scenario)
    checksums = _rounded(inspection.probe(protocol, cell))
    of_tables = [digest_of(cell.tables)] if naming.is_users(protocol) and cell.tables is not None else []
    return cell.rules.digest if cell.rules else None, checksums, *of_tables


def portable_scores(protocol: Protocol, scenario: Scenario) -> list[Portable]:
    """What each of the scenario's scores computes, in the order of their names."""
    by_name = sorted(_probed_scores(protocol, scenario))
    return [(score.name, score.digest, _rounded(checksums)) for score, checksums in by_name]


def _rounded(checksums: list[float]) -> list[float]:
    return [float(f"{each:.{_CHECKSUM_DIGITS}g}") for each in checksums]

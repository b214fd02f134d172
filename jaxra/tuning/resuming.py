"""Finding the journal that an interrupted tuning left in its folder."""

import dataclasses
from pathlib import Path

from jaxra import releases
from jaxra.backend import compiling
from jaxra.cell import Cell
from jaxra.engine import inspection
from jaxra.engine.checks import prepare
from jaxra.engine.preparation import digest_of
from jaxra.io.writing import JsonObject
from jaxra.protocols import naming
from jaxra.results import provenance
from jaxra.rules.protocol import Protocol
from jaxra.scenario import Scenario
from jaxra.tuning import journal
from jaxra.tuning.evaluator import Evaluator

_Rules = tuple[str | list[float] | None, ...]

_CHECKSUM_DIGITS = 5
"""Processors differ in a checksum's last bits, and a tuning may go on at another node of a cluster."""


def lasting_identity(evaluator: Evaluator) -> tuple[object, ...]:
    """What a finished tuning answers. For a built-in protocol, an upgrade leaves it alone."""
    protocol = {
        "protocol": provenance.to_json(evaluator.protocol.to_dict()),
        "class": naming.full_name(evaluator.protocol),
    }
    subjects = []
    for scenario in evaluator.scenarios:
        given = scenario.given() | {"num_ues"}
        subjects.append(protocol | {name: x for name, x in scenario.to_dict().items() if name in given})
    rules = _portable_rules(evaluator) if naming.is_users(evaluator.protocol) else None
    return (
        subjects,
        rules,
        evaluator.num_trials,
        compiling.x64_enabled(),
        evaluator.space.low,
        evaluator.space.high,
        list(evaluator.space.starts),
    )


def resumed(evaluator: Evaluator, folder: Path) -> tuple[Evaluator, list[str]]:
    """The problem as the folder began it, and notes on how that differs from the call."""
    own = journal_of(evaluator, folder)
    older = _older_journal_of(evaluator, folder, "0.2.0")
    if older.exists() and evaluator.scenarios[0].neighbour_power == "mean":
        level = releases.FORMER_NEIGHBOUR_POWER
        scenarios = [each.replace(neighbour_power=level) for each in evaluator.scenarios]
        note = releases.goes_on_as_it_began(folder, f"neighbour_power={level}")
        return dataclasses.replace(evaluator, scenarios=scenarios), [note]
    if not own.exists() and (others := sorted(folder.glob("unfinished-*.jsonl"))):
        return evaluator, [
            f"{others[0]} belongs to a tuning with other settings or versions; it is kept, and this one "
            "starts from the beginning"
        ]
    return evaluator, []


def began_before_perturbation(evaluator: Evaluator, folder: Path) -> bool:
    """Whether the folder has a journal from before 0.5, which evolved where no surrogate served."""
    later = _own_journal_of(evaluator, folder), _older_journal_of(evaluator, folder, "0.5.0")
    return journal_of(evaluator, folder) not in later


def journal_of(evaluator: Evaluator, folder: Path) -> Path:
    has_former_power = evaluator.scenarios[0].neighbour_power == releases.FORMER_NEIGHBOUR_POWER
    for release in ("0.2.0",) * has_former_power + ("0.3.0", "0.4.0", "0.5.0"):
        if (older := _older_journal_of(evaluator, folder, release)).exists():
            return older
    return _own_journal_of(evaluator, folder)


def _own_journal_of(evaluator: Evaluator, folder: Path) -> Path:
    return journal.path_of(folder, _identity(evaluator, _subjects(evaluator), _portable_rules(evaluator)))


def _older_journal_of(evaluator: Evaluator, folder: Path, release: str) -> Path:
    subjects = [releases.as_made_by(release, each, evaluator.scenarios[0]) for each in _subjects(evaluator)]
    protocol, cell = prepare(evaluator.protocol, evaluator.scenarios[0])
    digits = _CHECKSUM_DIGITS if release in ("0.4.0", "0.5.0") else None
    rules = _rules(protocol, cell, digits=digits)
    return journal.path_of(folder, _identity(evaluator, subjects, rules))


def _subjects(evaluator: Evaluator) -> list[JsonObject]:
    return [provenance.to_json(provenance.origin(evaluator.protocol, each)) for each in evaluator.scenarios]


def _identity(evaluator: Evaluator, subjects: list[JsonObject], rules: _Rules) -> tuple[object, ...]:
    """All that the journal's answers depend on, beyond its questions."""
    sizes = evaluator.num_trials, compiling.x64_enabled(), evaluator.space.low, evaluator.space.high
    return subjects, rules, sizes, list(evaluator.space.starts), evaluator.goal.metrics


def _rules(protocol: Protocol, cell: Cell, *, digits: int | None) -> _Rules:
    """What the protocol's rules compute: a digest of their operations, and checksums of their outputs."""
    checksums = inspection.probe(protocol, cell)
    rounded = checksums if digits is None else [float(f"{each:.{digits}g}") for each in checksums]
    return cell.rules.digest if cell.rules else None, rounded


def portable_rules(protocol: Protocol, scenario: Scenario) -> _Rules:
    """`_rules` for any processor, and a digest of a user's tables, where one entry can hide in a sum."""
    protocol, cell = prepare(protocol, scenario)
    of_tables = [digest_of(cell.tables)] if naming.is_users(protocol) and cell.tables is not None else []
    return *_rules(protocol, cell, digits=_CHECKSUM_DIGITS), *of_tables


def _portable_rules(evaluator: Evaluator) -> _Rules:
    return portable_rules(evaluator.protocol, evaluator.scenarios[0])

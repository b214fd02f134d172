"""Finding the journal that an interrupted tuning left in its folder."""

import dataclasses
from pathlib import Path

from jaxra import releases
from jaxra.backend import compiling
from jaxra.engine import inspection
from jaxra.engine.subjects import prepare
from jaxra.io.writing import JsonObject
from jaxra.protocols import naming
from jaxra.results import provenance
from jaxra.tuning import journal
from jaxra.tuning.judge import Judge

_Rules = tuple[str | None, list[float]]

_CHECKSUM_DIGITS = 5
"""Processors differ in a checksum's last bits, and a tuning may go on at another node of a cluster."""


def lasting_identity(judge: Judge) -> tuple[object, ...]:
    """What a finished tuning answers. For a built-in protocol, an upgrade leaves it alone."""
    protocol = {
        "protocol": provenance.to_json(judge.protocol.to_dict()),
        "class": naming.full_name(judge.protocol),
    }
    subjects = []
    for scenario in judge.scenarios:
        given = scenario.given() | {"num_ues"}
        subjects.append(protocol | {name: x for name, x in scenario.to_dict().items() if name in given})
    rules = _portable_rules(judge) if naming.is_users(judge.protocol) else None
    return (
        subjects,
        rules,
        judge.num_trials,
        compiling.x64_enabled(),
        judge.space.low,
        judge.space.high,
        list(judge.space.starts),
    )


def resumed(judge: Judge, folder: Path) -> tuple[Judge, list[str]]:
    """The problem as the folder began it, and notes on how that differs from the call."""
    own = journal_of(judge, folder)
    older = _older_journal_of(judge, folder, "0.2.0")
    if older.exists() and judge.scenarios[0].neighbour_power == "mean":
        level = releases.FORMER_NEIGHBOUR_POWER
        scenarios = [each.replace(neighbour_power=level) for each in judge.scenarios]
        note = releases.goes_on_as_it_began(folder, f"neighbour_power={level}")
        return dataclasses.replace(judge, scenarios=scenarios), [note]
    if not own.exists() and (others := sorted(folder.glob("unfinished-*.jsonl"))):
        return judge, [
            f"{others[0]} belongs to a tuning with other settings or versions; it is kept, and this one "
            "starts from the beginning"
        ]
    return judge, []


def journal_of(judge: Judge, folder: Path) -> Path:
    has_former_power = judge.scenarios[0].neighbour_power == releases.FORMER_NEIGHBOUR_POWER
    for release in ("0.2.0", "0.3.0", "0.4.0") if has_former_power else ("0.3.0", "0.4.0"):
        if (older := _older_journal_of(judge, folder, release)).exists():
            return older
    return journal.path_of(folder, _identity(judge, _subjects(judge), _portable_rules(judge)))


def _older_journal_of(judge: Judge, folder: Path, release: str) -> Path:
    subjects = [releases.as_made_by(release, each, judge.scenarios[0]) for each in _subjects(judge)]
    rules = _portable_rules(judge) if release == "0.4.0" else _rules(judge)
    return journal.path_of(folder, _identity(judge, subjects, rules))


def _subjects(judge: Judge) -> list[JsonObject]:
    return [provenance.to_json(provenance.origin(judge.protocol, each)) for each in judge.scenarios]


def _identity(judge: Judge, subjects: list[JsonObject], rules: _Rules) -> tuple[object, ...]:
    """All that the journal's answers depend on, beyond its questions."""
    sizes = judge.num_trials, compiling.x64_enabled(), judge.space.low, judge.space.high
    return subjects, rules, sizes, list(judge.space.starts), judge.goal.metrics


def _rules(judge: Judge) -> _Rules:
    """What the protocol's rules compute: a digest of their operations, and checksums of their outputs."""
    protocol, cell = prepare(judge.protocol, judge.scenarios[0])
    return cell.rules.digest if cell.rules else None, inspection.probe(protocol, cell)


def _portable_rules(judge: Judge) -> _Rules:
    digest, checksums = _rules(judge)
    return digest, [float(f"{each:.{_CHECKSUM_DIGITS}g}") for each in checksums]

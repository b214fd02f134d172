"""Finding the journal that an interrupted tuning left in its folder."""

from pathlib import Path

from jaxra.backend import compiling
from jaxra.engine import inspection
from jaxra.engine.checks import prepare
from jaxra.engine.preparation import digest_of
from jaxra.io import writing
from jaxra.model.scenario import Scenario
from jaxra.protocols import naming
from jaxra.results import provenance
from jaxra.rules.protocol import Protocol
from jaxra.studies.tuning import journal
from jaxra.studies.tuning.evaluator import Evaluator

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


def journal_of(evaluator: Evaluator, folder: Path) -> Path:
    """The file of this tuning's journal, named for all that its answers depend on beyond their questions."""
    subjects = [
        provenance.to_json(provenance.origin(evaluator.protocol, each)) for each in evaluator.scenarios
    ]
    space = evaluator.space
    sizes = evaluator.num_trials, compiling.x64_enabled(), space.low, space.high
    identity = subjects, _portable_rules(evaluator), sizes, list(space.starts), evaluator.goal.metrics
    return journal.path_of(folder, identity)


def clear_the_way(own: Path) -> list[str]:
    """Set aside the journals that no tuning can follow any more, and tell of any other than `own`."""
    folder = own.parent
    if own.exists():
        return []
    outdated = filter(journal.is_outdated, sorted(folder.glob("unfinished-*.jsonl")))
    if earlier := writing.set_aside(folder, outdated):
        return [
            f"{folder} held the unfinished search of an earlier release, which is now in {earlier}; "
            "this one starts from the beginning"
        ]
    return [
        f"{other} belongs to a tuning with other settings or versions; it is kept, and this one "
        "starts from the beginning"
        for other in sorted(folder.glob("unfinished-*.jsonl"))[:1]
    ]


def portable_rules(protocol: Protocol, scenario: Scenario) -> _Rules:
    """What a protocol computes: digests of its operations and of a user's tables, and its outputs' sums."""
    protocol, cell = prepare(protocol, scenario)
    checksums = [float(f"{each:.{_CHECKSUM_DIGITS}g}") for each in inspection.probe(protocol, cell)]
    of_tables = [digest_of(cell.tables)] if naming.is_users(protocol) and cell.tables is not None else []
    return cell.rules.digest if cell.rules else None, checksums, *of_tables


def _portable_rules(evaluator: Evaluator) -> _Rules:
    return portable_rules(evaluator.protocol, evaluator.scenarios[0])

"""Several results side by side: the difference between two, and one table of all."""

import collections
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from scipy import special

from jaxra.errors import InputError
from jaxra.io.display import PLUS_MINUS, TextTable
from jaxra.parameters import check_kind, check_names, listed_names, specs
from jaxra.results import summary
from jaxra.results.estimates import Estimate
from jaxra.results.metrics import shown_energy, shown_failure
from jaxra.results.result import (
    METRICS,
    SHORT_NAMES,
    Result,
    described,
    failures_of_sides,
    heading_of_runs,
    metric_named,
    metric_of,
    metrics_of_scores,
)
from jaxra.rules import fields
from jaxra.rules.protocol import Protocol

Columns = Sequence[str] | Mapping[str, str]
"""Names, or a mapping from names to headings."""
Column = tuple[str, Sequence[object]]
"""A heading, and a cell for each row."""


def gap_between(first: Result, second: Result, metric: str) -> Estimate:
    """first − second in one metric, with their trials compared in pairs."""
    shared = list(filter(second.scalar_metrics.__contains__, first.scalar_metrics))
    if metric not in shared:
        raise InputError(f"metric must be one that both results have, {', '.join(shared)}; got {metric!r}")
    pair = [(metric_of(x, metric), np.array(x.deviations.get(metric, [np.nan]))) for x in (first, second)]
    return paired(*pair[0], *pair[1])


def paired(a: Estimate, a_groups: np.ndarray, b: Estimate, b_groups: np.ndarray) -> Estimate:
    """a − b, from what each group of trials adds to their errors.

    The groups are along the last axis, with NaN where there is none.
    """
    width = max(a_groups.shape[-1], b_groups.shape[-1])
    counts = np.minimum(*(np.isfinite(groups).sum(axis=-1) for groups in (a_groups, b_groups)))
    ours, theirs = (
        np.pad(np.nan_to_num(groups), [(0, 0)] * (groups.ndim - 1) + [(0, width - groups.shape[-1])])
        for groups in (a_groups, b_groups)
    )
    variance = np.square(ours - theirs).sum(axis=-1)
    for estimate, groups in ((a, ours), (b, theirs)):  # a rare event has more error than its groups show
        variance = variance + np.maximum(estimate.stderr**2 - np.square(groups).sum(axis=-1), 0)
    value = a.value - b.value
    stderr = np.where(counts > 1, np.sqrt(variance), a.stderr + b.stderr)
    half_width = special.stdtrit(np.maximum(counts - 1, 1), 0.975) * stderr
    low, high = np.where(
        counts > 1, [value - half_width, value + half_width], [a.low - b.high, a.high - b.low]
    )
    return Estimate(value, stderr, low, high)


def tabulate(results: Sequence[Result] | Mapping[str, Result], columns: Columns | None = None) -> TextTable:
    """A row for each result. Print the table, or its `latex()` or its `markdown()`.

    Args:
        results: a list, or a mapping from labels to results.
        columns: names of metrics, or a mapping from those to headings. "difference" is the failure, or among
            devices the loss, less that of the first row.
    """
    check_kind("results", results, Iterable, "a list of results, or a mapping from labels to them")
    listed = list(results.values() if isinstance(results, Mapping) else results)
    if not listed or not all(isinstance(each, Result) for each in listed):
        raise InputError("results must hold one or more results of simulate")
    labels = (
        list(map(str, results)) if isinstance(results, Mapping) else labels_of(r.protocol for r in listed)
    )
    first = listed[0]
    failure = shown_failure(next((each for each in listed if each.loss_probability is None), first))
    gaps = ["", *(gap_between(each, first, failure) for each in listed[1:])]
    offered = metric_columns(listed) | {"difference": (f"{METRICS[failure].column} − {labels[0]}'s", gaps)}
    share_a_scenario = summary.share_a_scenario([each.scenario for each in listed])
    return table_of(
        ("Protocol", labels),
        offered,
        [name for group in usual_columns(listed) for name in group] if columns is None else columns,
        title=heading_of_runs(listed) if share_a_scenario else "",
        note=energy_note(first),
    )


def usual_columns(results: Sequence[Result]) -> list[list[str]]:
    """The usual columns of several results, in groups that each fit a terminal's 80 characters."""
    result = results[0]
    worst = "worst_decile" if result.by_distance is None else "worst_ring"
    failure, worst = (metric_named("columns", name, result.scenario) for name in ("failure", worst))
    of_devices = [["mean_age_blocks", "too_old_probability", "starved_share"]] * result.scenario.persistent
    of_sides = filter(None, [failures_of_sides(results)])
    outage = ["outage_share"] * (result.outage_share is not None)
    of_scores = [metrics_of_scores([name]) for name in result.scores]
    costs = ["mean_attempts", shown_energy(result)]
    return [[failure, *outage, worst, "difference"], *of_devices, *of_sides, costs, *of_scores]


def energy_note(result: Result) -> str:
    symbols = "pilot symbols" if result.energy_with_data is None else "symbols"
    return f"{PLUS_MINUS} Energy is per UE, in {symbols} at full power."


def metric_columns(results: Sequence[Result | None]) -> dict[str, Column]:
    """A column for each metric that any of the results has."""
    found = [{} if each is None else each.scalar_metrics for each in results]
    names = dict.fromkeys([*METRICS, *(name for each in found for name in each)])
    return {
        name: (described(name).column, [each.get(name, "") for each in found])
        for name in names
        if any(name in each for each in found)
    }


def table_of(
    labels: Column, offered: Mapping[str, Column], wanted: Columns, *, title: str, note: str
) -> TextTable:
    columns = [labels]
    for name, heading in chosen(wanted, offered).items():
        columns.append((heading or offered[name][0], offered[name][1]))
    header, cells = zip(*columns, strict=True)
    return TextTable(header, list(zip(*cells, strict=True)), note=note, title=title, has_like_columns=True)


def chosen(wanted: Columns, known: Iterable[str]) -> dict[str, str]:
    """The full name of each wanted column, and its heading, which is empty unless the user gave one."""
    given = wanted if isinstance(wanted, Mapping) else dict.fromkeys(listed_names("columns", wanted), "")
    found = {SHORT_NAMES.get(name, name): str(heading) for name, heading in given.items()}
    if not found:
        raise InputError("columns is empty")
    check_names(found, known, "columns: this table", kind="column")
    return found


def labels_of(protocols: Iterable[Protocol]) -> list[str]:
    """Each protocol's name. Namesakes also get the parameters that tell them apart, or else a number."""
    protocols = list(protocols)

    def values_of(protocol: Protocol) -> dict[str, object]:
        return {name: getattr(protocol, name) for name in specs(protocol)} | dict(protocol._tuned_with)

    def label(protocol: Protocol) -> str:
        twins = [values_of(each) for each in protocols if each.name == protocol.name]
        differing = {
            name: value
            for name, value in values_of(protocol).items()
            if len({fields.content(each.get(name)) for each in twins}) > 1
        }
        numbers = {name: value for name, value in differing.items() if not fields.holds_arrays(value)}
        return f"{protocol.name} ({summary.listed(numbers)})" if numbers else protocol.name

    labels = list(map(label, protocols))
    counts = collections.Counter(labels)
    return [
        f"{each} #{labels[:at].count(each) + 1}" if counts[each] > 1 else each
        for at, each in enumerate(labels)
    ]

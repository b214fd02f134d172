"""A comparison's table for a paper: the tuned protocols across, the cases down, and the notes beneath."""

import itertools
import math
import string
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from jaxra.io.latex import PrintedText, Rule, Sheet, decimals_for
from jaxra.plots.studies import MODEL_NAMES
from jaxra.plots.styles import style_of, typeset
from jaxra.results import tables
from jaxra.results.estimates import Estimate
from jaxra.results.result import METRICS, described, failures_of_sides, metric_of
from jaxra.studies.comparison.ranking import WHAT_TIES, Ranking, Row

_OBJECTIVE = "objective"
_HEADINGS = {_OBJECTIVE: "Objective", "params": "Tuned values", "difference": "Less the best rival's"}
_TIED = "†"
_MISSES_CAPS = "‡"
_MEANINGS = {
    _TIED: f"These tie. {WHAT_TIES} In another metric it ties if chance can explain it.",
    _MISSES_CAPS: "It misses the caps.",
}


class _Quantity(NamedTuple):
    """One quantity in one case."""

    ranking: Ranking
    name: str
    heading: str

    @property
    def rows(self) -> list[Row]:
        return [row for row in self.ranking.rows if row.tuned]

    @property
    def metric(self) -> str | None:
        """The metric whose unit it has, unless it is text or a mix of metrics."""
        first, *others = self.ranking.case.goal.weights.items()
        if self.name in (_OBJECTIVE, "difference"):
            return first[0] if abs(first[1]) == 1 and not others else None
        return None if self.name == "params" else self.name

    @property
    def unit(self) -> str:
        """The quantity's unit. Lines that share one get the same digits."""
        if self.metric is None:
            return self.ranking.case.objective
        return METRICS[self.metric].unit if self.metric in METRICS else f"in {described(self.metric).label}"

    def values(self) -> list[Estimate]:
        ranking = self.ranking
        if self.name == "difference":
            return [ranking.gap(row, ranking.best_rival(row)) for row in self.rows]
        if self.name == _OBJECTIVE:
            return list(map(ranking.objective, self.rows))
        return [metric_of(row.result, self.name) for row in self.rows if self.metric]

    @property
    def decides(self) -> bool:
        """Whether it is the objective, on which the verdict rests."""
        return self.name == _OBJECTIVE or self.ranking.case.goal.weights in ({self.name: 1}, {self.name: -1})

    def best(self) -> list[str]:
        """The best protocol, and then those that tie with it; none where there is nothing to win."""
        if self.decides:
            return [] if self.ranking.misses_caps(self.ranking.order[0]) else self.ranking.winners
        goal = self.ranking.case.goal
        if self.name not in (*METRICS, *goal.metrics):  # only a goal tells which way a score is better
            return []
        sign = -1 if described(self.name).better_when_high or goal.wants_more_of(self.name) else 1
        rows = [row for row in self.rows if not math.isnan(metric_of(row.result, self.name).value)]
        rows.sort(key=lambda row: sign * metric_of(row.result, self.name).value)
        gaps = (tables.gap_between(row.result, rows[0].result, self.name) for row in rows)
        return [row.protocol for row, gap in zip(rows, gaps, strict=True) if gap.low <= 0 <= gap.high]


def sheet_of(rankings: Sequence[Ranking], columns: tables.Columns | None, *, setting: Sequence[str]) -> Sheet:
    """The table of the objective, and of a mix's two sides, or else of the chosen quantities.

    Args:
        setting: what was compared, for the last notes.
    """
    sides = failures_of_sides(row.result for row in rankings[0].rows)
    chosen = dict.fromkeys([_OBJECTIVE, *sides], "")
    if columns is not None:
        chosen = tables.chosen(columns, [*METRICS, *rankings[0].rows[0].result.score_metrics, *_HEADINGS])
    headings = {name: own or _HEADINGS.get(name) or described(name).column for name, own in chosen.items()}
    groups = [
        [_Quantity(ranking, name, heading) for ranking in of_objective]
        for of_objective in (list(own) for _, own in itertools.groupby(rankings, lambda x: x.case.objective))
        for name, heading in headings.items()
    ]
    lines = [line for group in groups for line in group]
    caveats = dict.fromkeys(filter(None, (ranking.caveat() for ranking in rankings)))
    letters = dict(zip(caveats, _letters(), strict=False))
    stubs = _stubs(lines, names_quantities=list(chosen) != [_OBJECTIVE])
    decimals = {unit: _decimals([x for x in lines if x.unit == unit]) for unit in {x.unit for x in lines}}
    has_verdict_line = any(line.decides for line in lines)

    rows: list[Sequence[PrintedText] | Rule] = []
    starts = set(itertools.accumulate(map(len, groups)))
    for index, line in enumerate(lines):
        is_new = [not index or own[index] != own[index - 1] for own in stubs.values()]
        rows += [Rule()] * (index in starts and (len(groups[0]) > 1 or is_new[0]) and len(stubs) > 1)
        shown = itertools.accumulate(is_new, max)  # a stub that repeats the one above is left blank
        own_stubs = [
            PrintedText(own[index] * is_shown) for own, is_shown in zip(stubs.values(), shown, strict=True)
        ]
        letter = letters.get(line.ranking.caveat(), "") if line.decides or not has_verdict_line else ""
        rows.append([*own_stubs, *_entries(line, decimals[line.unit], caveat=letter)])

    labels = [row.protocol for row in lines[0].rows]
    header = [
        *(PrintedText(typeset(heading), math=True) for heading in stubs),
        *(PrintedText(style_of(x).label) for x in labels),
    ]
    used = {mark for row in rows if not isinstance(row, Rule) for entry in row for mark in entry.marks}
    notes = [
        PrintedText(_first_note(lines, decimals)),
        *(PrintedText(meaning, marks=mark) for mark, meaning in _MEANINGS.items() if mark in used),
        *(PrintedText(caveat, marks=letter) for caveat, letter in letters.items()),
        *(
            PrintedText(f"{line}.") if "$" in line else PrintedText(typeset(f"{line}."), math=True)
            for line in setting
        ),
    ]
    return Sheet(header, rows, notes)


def _letters() -> Iterator[str]:
    return (letter * count for count in itertools.count(1) for letter in string.ascii_lowercase)


def _stubs(lines: Sequence[_Quantity], *, names_quantities: bool) -> dict[str, list[str]]:
    """The columns that say what each line is, by their headings."""
    cases = [line.ranking.case for line in lines]
    models = [MODEL_NAMES[case.model].removeprefix("cells with ") or "as given" for case in cases]
    stubs = {
        "Tuned for": [case.objective[0].upper() + case.objective[1:] for case in cases],
        "Metric": [line.heading for line in lines],
        "Model": [each[0].upper() + each[1:] for each in models],
        "K0": [str(case.scenario.num_ues) for case in cases],
    }
    always = "Metric" if names_quantities else "Tuned for"
    return {heading: own for heading, own in stubs.items() if heading == always or len(set(own)) > 1}


def _decimals(lines: Sequence[_Quantity]) -> int:
    values = [each for line in lines for each in line.values()]
    levels = [each.value for line in lines if line.name != "difference" for each in line.values()]
    return decimals_for(levels, (each.stderr for each in values))


def _entries(line: _Quantity, decimals: int, *, caveat: str) -> Iterator[PrintedText]:
    """A line's cell for each protocol. `caveat` is the letter of the note on the case's winner."""
    if line.name == "params":
        yield from (PrintedText(row.tuned_values()) for row in line.rows)
        return
    best = line.best()
    for row, estimate in zip(line.rows, line.values(), strict=True):
        marks = [
            _TIED * (len(best) > 1 and row.protocol in best),
            _MISSES_CAPS * line.ranking.misses_caps(row),
            caveat * (row.protocol == line.ranking.winners[0]),
        ]
        text = f"{estimate.value:z.{decimals}f}" if math.isfinite(estimate.value) else "none"
        yield PrintedText(text, is_number=True, bold=[row.protocol] == best[:1], marks="".join(marks))


def _first_note(lines: Sequence[_Quantity], decimals: dict[str, int]) -> str:
    """What bold means, the units, and the largest errors."""
    largest: dict[str, float] = {}
    for line in lines:
        errors = [each.stderr for each in line.values() if math.isfinite(each.stderr)]
        largest[line.unit] = max([largest.get(line.unit, 0.0), *errors])
    bounds = [
        f"{math.ceil(error * 10 ** decimals[unit]) / 10 ** decimals[unit]:.{decimals[unit]}f} {unit}".strip()
        for unit, error in largest.items()
        if error
    ]
    units = {
        METRICS[x.metric].label: x.unit for x in lines if x.metric in METRICS and x.unit not in x.heading
    }
    sentences = [
        "Each protocol is tuned for each case, and the best is in bold.",
        *(f"{heading} is in {unit}." for heading, unit in units.items()),
        f"Standard errors are at most {' and '.join(bounds)}." * bool(bounds),
    ]
    return " ".join(filter(None, sentences))

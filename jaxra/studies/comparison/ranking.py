"""The cases of a comparison, and in each who wins, who ties, and what the winner pays.

A case is one objective, at one load, in one model.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxra.arrays import UserTree
from jaxra.errors import InputError
from jaxra.model.receivers.base import admits_one_per_pilot
from jaxra.model.scenario import Scenario, Setting
from jaxra.parameters import Spec, check_kind, listed_names
from jaxra.results import summary
from jaxra.results.estimates import Estimate
from jaxra.results.metrics import shown_energy
from jaxra.results.result import METRICS, Result, described, metric_named, metric_of
from jaxra.rules.protocol import Protocol
from jaxra.studies.tuning import problem
from jaxra.studies.tuning.objectives import Assessment, Goal, Objective, goal_of, in_words
from jaxra.studies.tuning.review import ModelGap
from jaxra.studies.tuning.search.judging import Rank

MODELS: dict[str, dict[str, object]] = {
    "given": {},
    "paper": {"neighbours": "paper", "pilot_reuse": "scrambled", "num_sites": Scenario.num_sites},
    "scrambled": {"neighbours": "cells", "pilot_reuse": "scrambled"},
    "shared": {"neighbours": "cells", "pilot_reuse": "shared"},
    "overload": {},
}
"""Each model's changes to the scenario. `overload` changes how the measurements start, and not the tuning."""
TIE = 0.01
"""The share of the objective below which a lead is a tie, however sure the rival's search was."""
WHAT_TIES = f"A lead is a tie if it is below {TIE:.0%}, or within what a second search could change."
_NOTABLE_PRICE = 0.05


class Case(NamedTuple):
    """An objective, at one load and in one model, for which the protocols are ranked."""

    objective: str
    """The objective's name for people."""
    goal: Goal
    model: str
    scenario: Scenario

    @property
    def start(self) -> str:
        return "overload" if self.model == "overload" else "empty"


def cases_of(
    scenario: Scenario,
    *,
    objectives: Objective | Sequence[Objective] | None,
    max_failure: float | None,
    caps: Mapping[str, float] | None,
    loads: Iterable[int] | None,
    models: str | Sequence[str] | None,
) -> list[Case]:
    check_kind("objective", objectives, Iterable | None, "a name, a mapping to weights, or a list of those")
    listed: Sequence[Objective | None]
    listed = [objectives] if isinstance(objectives, str | Mapping | None) else objectives or (None,)
    posed = (goal_of(each, max_failure, caps, scenario=scenario, num_loads=1) for each in listed)
    goals: dict[str, Goal] = {}
    for goal in posed:
        if goals.setdefault(name := in_words(goal.weights, name_in_objective), goal).weights != goal.weights:
            raise InputError(f"objective lists {name} both to minimise and to maximise")
    at_loads = {each.num_ues: each for each in problem.at_loads(scenario, loads)}
    return [
        Case(name, goal, model, at_load.replace(**MODELS[model]))
        for name, goal in goals.items()
        for model in _models(models)
        for at_load in at_loads.values()
    ]


def _models(models: str | Sequence[str] | None) -> list[str]:
    listed = ["given"] if models is None else listed_names("models", models)
    if not listed:
        raise InputError("models is empty")
    for name in listed:
        Spec(kind=str, choices=("all", *MODELS)).check("models", name)
    return list(MODELS)[1:] if "all" in listed else listed


def name_in_objective(metric: str) -> str:
    return (described(metric).short_name or metric).replace("_", " ")


class Row(NamedTuple):
    """One protocol in one case, as given or as tuned."""

    protocol: str
    """The protocol's label."""
    tuned: bool
    params: dict[str, UserTree]
    """The values of the parameters that were tuned."""
    result: Result
    doubt: float = 0.0
    """About how much a second search could change its objective."""
    model_gaps: tuple[ModelGap, ...] = ()

    def tuned_values(self) -> str:
        """The tuned values, in brief."""
        numbers = numbers_among(self.params)
        rounded = summary.listed(
            {n: float(f"{x:.3g}") if isinstance(x, float) else x for n, x in numbers.items()}
        )
        return ", ".join(filter(None, ("weights" * (len(numbers) < len(self.params)), rounded))) or "none"


def numbers_among(params: Mapping[str, UserTree]) -> dict[str, float | int]:
    """The parameters that are single numbers, and not arrays."""
    return {name: value for name, value in params.items() if isinstance(value, float | int)}


@dataclasses.dataclass(frozen=True)
class Ranking:
    """The rows of one case: each protocol as given, and then as tuned."""

    case: Case
    rows: Sequence[Row]

    @property
    def order(self) -> list[Row]:
        """The tuned rows, best first. Meeting the caps comes before the objective."""
        return sorted((row for row in self.rows if row.tuned), key=self._rank)

    @property
    def winners(self) -> list[str]:
        """The best protocol, and any that it does not beat."""
        best, *others = self.order
        return [best.protocol, *(row.protocol for row in others if not self.beats(best, row))]

    @property
    def protocols(self) -> dict[str, Protocol]:
        """The tuned protocols by their labels. Each brings along its own attempts and other settings."""
        given = self.case.scenario.to_dict()
        found = {}
        for row in (row for row in self.rows if row.tuned):
            setting = Setting(row.result.protocol, row.result.scenario)
            own = [name for name, x in setting.scenario.to_dict().items() if x not in (None, given[name])]
            found[row.protocol] = setting.protocol_with([*row.params, *own])
        return found

    def objective(self, row: Row) -> Estimate:
        return Assessment.of([row.result], self.case.goal.weights).objective

    def gap(self, row: Row, rival: Row) -> Estimate:
        """The paired difference in the objective."""
        return self.case.goal.sign * self.case.goal.gap([row.result], [rival.result])

    def best_rival(self, row: Row) -> Row:
        return next(each for each in self.order if each.protocol != row.protocol)

    def beats(self, row: Row, rival: Row) -> bool:
        """Whether a lead would outlast both the noise and a second search for the rival."""
        if self.misses_caps(row) or self.misses_caps(rival):
            return not self.misses_caps(row)
        if np.isnan(theirs := self.objective(rival).value):
            return not np.isnan(self.objective(row).value)
        gap = self.case.goal.gap([row.result], [rival.result])
        return bool(gap.high + rival.doubt < 0 and -gap.value > TIE * abs(theirs))

    def least_failure(self) -> float | None:
        """The bound 1 − τp / (K0 Pa) on failure, where a pilot admits one UE at most; else None."""
        scenario = self.case.scenario
        rate = scenario.traffic.known_rate
        protocols = [row.result.protocol for row in self.rows]
        if not rate or not all(
            admits_one_per_pilot(each, scenario.network.receiver(each)) for each in protocols
        ):
            return None
        most = min(scenario.network.pilots_of_a_cell, scenario.max_grants or scenario.num_pilots)
        return 1 - most / rate if rate > most else None

    def verdict(self) -> str:
        best, second, *_ = self.order
        if self.misses_caps(best):
            return "No protocol meets the caps."
        objective = f"{self.case.objective} {self.objective(best).value:.3g}"
        if len(self.winners) > 1:
            return " ".join([f"{_listed(self.winners)} tie, with {objective}.", *self._doubts(best)])
        lead = "the only one within the caps"
        if not self.misses_caps(second):
            gap = self.gap(best, second)
            lead = f"{-gap} less" if self.case.goal.sign > 0 else f"{gap} more"
            lead += f" than {second.protocol}"
        prices = list(self._prices(best))
        paid = (
            f"It pays in {_listed(prices)}."
            if prices
            else "No tuned rival is notably better in another column."
        )
        return " ".join(
            filter(None, (f"{best.protocol} wins, with {objective}, {lead}.", self.caveat(), paid))
        )

    def caveat(self) -> str:
        """What a lone winner owes to gaps in the model, in whole sentences; empty if nothing."""
        best, second, *_ = self.order
        sign = self.case.goal.sign
        sentences = []
        for gap in best.model_gaps if len(self.winners) == 1 and not self.misses_caps(best) else ():
            alike = (each for each in second.model_gaps if each.leans_on == gap.leans_on)
            rival = next(
                (Rank(not each.meets_caps, sign * each.objective) for each in alike), self._rank(second)
            )
            keeps_lead = gap.meets_caps and (rival.excess > 0 or sign * gap.objective < rival.objective)
            owed = "part of its lead" if keeps_lead else "its lead"
            outcome = (
                f"has {self.case.objective} {gap.objective:.3g}" if gap.meets_caps else "misses the caps"
            )
            sentences.append(f"It owes {owed} to {gap.leans_on}: {gap.otherwise} it {outcome}.")
        return " ".join(sentences)

    def _doubts(self, best: Row) -> Iterator[str]:
        """A sentence for each rival that ties only because its search had not come to rest."""
        for rival in self.order[1:]:
            if not self.beats(best, rival) and self.beats(best, rival._replace(doubt=0.0)):
                yield (
                    f"{best.protocol} leads {rival.protocol} by {abs(self.gap(best, rival).value):.2g}, "
                    f"but a second search could move that rival by {rival.doubt:.2g}; "
                    "a larger budget may tell them apart."
                )

    def _prices(self, winner: Row) -> Iterator[str]:
        rivals = [row for row in self.order if row is not winner]
        for metric in usual_metrics(winner.result):
            ours = metric_of(winner.result, metric)
            rival = min(
                rivals, key=lambda row: np.nan_to_num(metric_of(row.result, metric).value, nan=np.inf)
            )
            theirs = metric_of(rival.result, metric)
            is_notable = ours.low > theirs.high and ours.value > (1 + _NOTABLE_PRICE) * theirs.value
            if is_notable and metric not in self.case.goal.weights:
                name, _, unit = METRICS[metric].column.lower().removesuffix(")").partition(" (")
                own = f"{ours.value:.3g} {unit}".strip()
                yield f"{name} ({own}, against {theirs.value:.3g} for {rival.protocol})"

    def _rank(self, row: Row) -> Rank:
        return self.case.goal.rank_of([row.result])

    def misses_caps(self, row: Row) -> bool:
        return self._rank(row).excess > 0


def usual_metrics(result: Result) -> list[str]:
    of_devices = ["mean_age_blocks"] * result.scenario.persistent
    failures = [metric_named("columns", name, result.scenario) for name in ("failure", "worst_decile")]
    return [*failures, "mean_delay_ms", shown_energy(result), *of_devices]


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(words[:-1]), words[-1])))

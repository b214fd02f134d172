"""Who wins one case of a comparison, who ties, and what the winner pays."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxra.arrays import UserTree
from jaxra.comparison.cases import Case
from jaxra.receivers.base import admits_one_per_pilot
from jaxra.results import tables
from jaxra.results.comparing import difference
from jaxra.results.estimates import Estimate, normal
from jaxra.results.result import Result, shown_energy
from jaxra.tuning.objectives import Score, metric_of

TIE = 0.01
"""A lead below this share of the objective is a tie, since another tuning could well differ by as much."""
_NOTABLE_PRICE = 0.05


class Row(NamedTuple):
    """One protocol in one case, as given or as tuned."""

    protocol: str
    """Its label."""
    tuned: bool
    params: dict[str, UserTree]
    """The values of the parameters that were tuned."""
    result: Result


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

    def objective(self, row: Row) -> Estimate:
        return Score.of([row.result], self.case.goal.weights).objective

    def gap(self, row: Row, rival: Row) -> Estimate:
        """The paired difference in the objective. Under a mix its error is the sum of the metrics' errors."""
        weights = {name: weight for name, weight in self.case.goal.weights.items() if weight}
        terms = [weight * difference(row.result, rival.result, name) for name, weight in weights.items()]
        if len(terms) == 1:
            return terms[0]
        return normal(sum(term.value for term in terms), sum(term.stderr for term in terms))

    def best_rival(self, row: Row) -> Row:
        return next(each for each in self.order if each.protocol != row.protocol)

    def beats(self, row: Row, rival: Row) -> bool:
        if self._misses_caps(row) or self._misses_caps(rival):
            return not self._misses_caps(row)
        if np.isnan(theirs := self.objective(rival).value):
            return not np.isnan(self.objective(row).value)
        gap = self.gap(row, rival)
        return bool(gap.high < 0 and -gap.value > TIE * theirs)

    def least_failure(self) -> float | None:
        """1 − τp / (K0 Pa), where a pilot admits one UE at most and that leaves some out."""
        scenario = self.case.scenario
        rate = scenario.traffic.known_rate
        protocols = [row.result.protocol for row in self.rows]
        if not rate or not all(
            admits_one_per_pilot(each, scenario.network.receiver(each)) for each in protocols
        ):
            return None
        most = min(scenario.num_pilots, scenario.max_grants or scenario.num_pilots)
        return 1 - most / rate if rate > most else None

    def verdict(self) -> str:
        best, second, *_ = self.order
        if self._misses_caps(best):
            return "No protocol meets the caps."
        objective = f"{self.case.objective} {self.objective(best).value:.3g}"
        if len(self.winners) > 1:
            return f"{_listed(self.winners)} tie, with {objective}."
        lead = "the only one within the caps"
        if not self._misses_caps(second):
            lead = f"{-self.gap(best, second)} less than {second.protocol}"
        prices = list(self._prices(best))
        paid = (
            f"It pays in {_listed(prices)}."
            if prices
            else "No tuned rival is notably better in another column."
        )
        return f"{best.protocol} wins, with {objective}, {lead}. {paid}"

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
                name, _, unit = tables.heading_of(metric).lower().removesuffix(")").partition(" (")
                own = f"{ours.value:.3g} {unit}".strip()
                yield f"{name} ({own}, against {theirs.value:.3g} for {rival.protocol})"

    def _rank(self, row: Row) -> tuple[float, float]:
        goal = self.case.goal
        return goal.rank({name: np.array([metric_of(row.result, name).value]) for name in goal.metrics})

    def _misses_caps(self, row: Row) -> bool:
        return self._rank(row)[0] > 0


def usual_metrics(result: Result) -> list[str]:
    of_devices = ["mean_age_blocks"] * result.scenario.persistent
    failures = tables.with_losses(["failure_probability", "worst_decile_failure"], result)
    return [*failures, "mean_delay_ms", shown_energy(result)[0], *of_devices]


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(words[:-1]), words[-1])))

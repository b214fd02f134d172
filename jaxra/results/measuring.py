"""From sums over trials to the metrics of a Result."""

import math
from typing import Any

import numpy as np
from scipy import special

from jaxra.engine.tally import COLUMNS
from jaxra.model.cell import Cell, has_distances, reference_ues, ring_edges_m
from jaxra.model.scenario import Scenario
from jaxra.results.estimates import Estimate, jackknife, proportion, ratio
from jaxra.results.group_sums import Totals
from jaxra.results.result import ByContenders, ByDistance, ByGain, Counts

_FINISHED, _FAILED = COLUMNS.index("finished"), COLUMNS.index("failed")


def measure(totals: Totals, scenario: Scenario, cell: Cell) -> dict[str, Any]:
    """The measured fields of a Result."""
    place, blocks, pilots = totals["by_place"], totals["blocks"], totals["by_contenders"]
    rings, deciles, overall = place.sum(axis=2), place.sum(axis=1), place.sum(axis=(1, 2))
    finished, attempts = overall[:, _FINISHED, None], _attempt_counts(totals)
    clustering = _clustering(attempts)

    def binned(sums: np.ndarray) -> dict[str, Any]:
        return _per_ue(sums, scenario, clustering) | {"share": ratio(sums[..., _FINISHED], finished)}

    by_distance = (
        ByDistance(**binned(rings), edges_m=ring_edges_m(scenario)) if has_distances(scenario) else None
    )
    gains = reference_ues(scenario).gain
    edges_db = 10 * np.log10(np.concatenate([gains[:1], cell.decile_edges, gains[-1:]]).astype(float))
    trials = (blocks / blocks.sum() * totals.num_trials)[:, None]
    return _per_ue(overall, scenario, clustering) | {
        "admissions_per_block": ratio(overall[:, _FINISHED] - overall[:, _FAILED], blocks),
        "contenders_per_pilot": ratio(
            pilots.sum(axis=2) @ np.arange(pilots.shape[1]), pilots.sum(axis=(1, 2))
        ),
        "downlink_bits_per_block": ratio(totals["downlink_bits"], blocks),
        "worst_ring_failure": _worst(by_distance),
        "jain_index": jackknife(_jain_index, deciles if by_distance is None else rings),
        "attempts_histogram": proportion(attempts, finished, clustering),
        "by_distance": by_distance,
        "by_gain": ByGain(**binned(deciles), edges_db=edges_db),
        "by_contenders": _by_contenders(pilots),
        "reports": {name: ratio(totals[f"report/{name}"], blocks) for name in totals.names("report/")},
        "series": {name: ratio(totals[f"series/{name}"], trials) for name in totals.names("series/")},
        "counts": Counts(
            *(int(totals[f"all/{n}"].sum()) for n in ("arrivals", "admissions", "failures", "waiting"))
        ),
    }


def failure_probability(totals: Totals) -> Estimate:
    overall = totals["by_place"].sum(axis=(1, 2))
    return proportion(overall[:, _FAILED], overall[:, _FINISHED], _clustering(_attempt_counts(totals)))


def drift(totals: Totals) -> float:
    """The backlog's relative change from the window's first third to its last; 0 if noise explains it."""
    early, late = totals["early_backlog"], totals["late_backlog"]
    change = ratio(late - early, (late + early) / 2)
    threshold = max(special.stdtrit(len(early) - 1, 1 - 5e-5) * change.stderr, 0.005)
    return change.value if abs(change.value) > threshold else 0.0


def _per_ue(sums: np.ndarray, scenario: Scenario, clustering: float) -> dict[str, Any]:
    total = dict(zip(COLUMNS, np.moveaxis(sums, -1, 0), strict=True))
    finished, pilot_length = total["finished"], scenario.num_pilots
    return {
        "failure_probability": proportion(total["failed"], finished, clustering),
        "mean_attempts": ratio(total["attempts"], finished),
        "mean_delay_blocks": ratio(total["delay"], finished - total["failed"]),
        "win_probability": proportion(total["wins"], total["collisions"]),
        "mean_power": ratio(total["energy"], total["attempts"]),
        "energy": ratio(pilot_length * total["energy"], finished),
        "energy_with_step3": ratio(pilot_length * (total["energy"] + total["step3_energy"]), finished),
    }


def _attempt_counts(totals: Totals) -> np.ndarray:
    """Finished UEs by their number of attempts, [groups, max_attempts]."""
    counts = totals["by_attempts"].copy()
    counts[:, -1] += totals["by_place"][..., _FAILED].sum(axis=(1, 2))
    return counts


def _clustering(counts: np.ndarray) -> float:
    """How many times larger the variance of the mean attempts is than independent UEs would make it.

    UEs that share a backlog fail together. Where failures are too rare to show by how much, attempts do.
    """
    attempts, total = np.arange(1, counts.shape[1] + 1), counts.sum(axis=0)
    mean = ratio(counts @ attempts, counts.sum(axis=1))
    spread = total @ np.square(attempts - mean.value)
    return max(1.0, (mean.stderr * total.sum()) ** 2 / spread) if spread > 0 else 1.0


def _worst(by_distance: ByDistance | None) -> Estimate:
    if by_distance is None or np.isnan(by_distance.failure_probability.value).all():
        return Estimate(*[math.nan] * 4)
    return by_distance.failure_probability[np.nanargmax(by_distance.failure_probability.value)]


def _jain_index(bins: np.ndarray) -> float:
    bins = bins[bins[:, _FINISHED] > 0]
    success = 1 - bins[:, _FAILED] / bins[:, _FINISHED]
    if success.size and not success.any():
        return 1.0  # all are treated alike
    return success.sum() ** 2 / (success.size * np.square(success).sum())


def _by_contenders(pilots: np.ndarray) -> ByContenders:
    """Only the numbers of contenders that occurred are listed."""
    contenders = 1 + np.flatnonzero(pilots[:, 1:].sum(axis=(0, 2)))
    pilots = pilots[:, contenders]
    nobody, one, several = (proportion(pilots[..., repeats], pilots.sum(axis=2)) for repeats in range(3))
    return ByContenders(contenders, pilots.sum(axis=(0, 2)).astype(int), one, nobody, several)

"""From sums over trials to the metrics of a Result."""

import math
from typing import Any

import numpy as np

from jaxra.engine.block import INTERFERENCE
from jaxra.engine.summary import FLOWS
from jaxra.engine.tally import COLUMNS, delay_edges
from jaxra.model.cell import Cell
from jaxra.model.scenario import Scenario
from jaxra.results import devices
from jaxra.results.estimates import (
    Estimate,
    controlled,
    deviations,
    jackknife,
    normal,
    proportion,
    quantiles,
    ratio,
    ratios,
)
from jaxra.results.metrics import (
    ByCell,
    ByClass,
    ByContenders,
    ByDistance,
    ByGain,
    ByLocation,
    ByOrigin,
    BySide,
    Counts,
    DelayDistribution,
    FailureMap,
)
from jaxra.results.result import METRICS, metrics_of_scores
from jaxra.results.sums import HostRunSums

_Fields = dict[str, Any]
"""Some of a Result's fields, by name."""
_Quotients = dict[str, tuple[np.ndarray, np.ndarray]]
"""For each metric, its numerator and its denominator in each group."""


def measure(
    sums: HostRunSums, scenario: Scenario, cell: Cell, *, num_blocks: int, step: int, control: bool
) -> _Fields:
    """The measured fields of a Result.

    Args:
        step: the blocks in one point of a series, if there is one.
        control: whether the arrivals serve as a control variate for the failures.
    """
    network = scenario.network
    clustering = _clustering(_attempt_counts(sums, scenario.max_attempts))
    failures = _failures(sums, scenario, control)
    overall = _overall(sums)
    paired = _quotients(overall, scenario) | {
        "failure_probability": failures,
        "admissions_per_block": (sums["admissions"], sums["blocks"]),
    }
    means, per_block = _score_quotients(sums, scenario)
    paired |= zip(metrics_of_scores(means), [*means.values(), *per_block.values()], strict=True)
    of_devices: _Fields = {}
    if scenario.persistent:
        bins = sums["devices_by_place"].sum(axis=(1, 2)), overall[..., 0]
        paired |= devices.quotients(*bins)
        of_devices = devices.per_device(*bins) | devices.across_devices(sums)
    dropped = int(sums["ever_dropped"].sum()) if scenario.persistent else 0
    arrivals, admitted, failed = sums["ever"].sum(axis=0).astype(int).tolist()
    return {
        **_per_ue(overall, failures[0], scenario, clustering),
        **_breakdowns(sums, scenario, cell, failed=failures[0], clustering=clustering),
        **_per_pilot(sums, scenario, num_blocks),
        **_per_block(sums, scenario, cell),
        **_delays(sums["by_delay"], cell),
        **_clearing(sums, scenario),
        **of_devices,
        "scores": {name: ratio(*pair) for name, pair in means.items()},
        "scores_per_block": {name: ratio(*pair) for name, pair in per_block.items()},
        "outage_share": normal(network.outage_share, 0.0) if network.has_outage else None,
        "series": _series(sums, num_blocks, step) if step else {},
        "series_step": step or 1,
        "deviations": {name: deviations(*pair).tolist() for name, pair in paired.items()},
        "counts": Counts(
            arrivals=arrivals,
            admitted=admitted,
            failed=failed,
            waiting=int(sums["waiting"].sum()),
            dropped=dropped,
        ),
    }


def _score_quotients(sums: HostRunSums, scenario: Scenario) -> tuple[_Quotients, _Quotients]:
    """Each score's sum over the finished packets, and over the blocks."""
    means: _Quotients = {}
    per_block: _Quotients = {}
    for place, name in enumerate(scenario._scores.functions):
        means[name] = sums["scores_by_place"][..., place].sum(axis=(1, 2)), _finished(_overall(sums))
        per_block[name] = sums["scores"][:, place], sums["blocks"]
    return means, per_block


def _overall(sums: HostRunSums) -> np.ndarray:
    """[groups, fates, columns]."""
    return sums["by_place"].sum(axis=(1, 2))


def _breakdowns(
    sums: HostRunSums, scenario: Scenario, cell: Cell, *, failed: np.ndarray, clustering: float
) -> _Fields:
    """The per-UE metrics by ring, decile, class, cell, tile and attempts."""
    overall = _overall(sums)
    finished = _finished(overall)[:, None]

    network = scenario.network

    def bins_of(name: str, summed_axes: tuple[int, ...]) -> np.ndarray:
        bins = sums[name].sum(axis=summed_axes)
        if not name.endswith("by_cell"):
            return bins
        of_every_bs = np.zeros((len(bins), network.bs_ids().size, *bins.shape[2:]))
        of_every_bs[:, network.bs_numbers()] = bins
        return of_every_bs

    def binned(name: str, *summed_axes: int) -> _Fields:
        bins = bins_of(name, summed_axes)
        corrected = _corrected(bins[..., 0, 0], _finished(bins), failed - overall[:, 0, 0])
        share = ratio(_finished(bins), finished)
        found = _per_ue(bins, corrected, scenario, _within(share.value, clustering)) | {"share": share}
        if scenario.persistent:
            found |= devices.per_device(bins_of(f"devices_{name}", summed_axes), bins[..., 0])
        found["scores"] = {
            score: ratio(bins_of(f"scores_{name}", summed_axes)[..., place], _finished(bins))
            for place, score in enumerate(scenario._scores.functions)
        }
        return found

    ring_edges_m = scenario.network.ring_edges_m()
    by_distance = None if ring_edges_m is None else ByDistance(**binned("by_place", 2), edges_m=ring_edges_m)
    gains = scenario.network.reference_ues().gain
    edges_db = 10 * np.log10(np.concatenate([gains[:1], cell.decile_edges, gains[-1:]]).astype(float))
    by_gain = ByGain(**binned("by_place", 1), edges_db=edges_db)
    failure_map = None
    if (tile_edges_m := cell.gauges.tile_edges_m()) is not None:
        tiles = sums["by_tile"]
        in_tile = tiles.sum(axis=-1)
        of_tile = _within(in_tile.sum(axis=0) / max(in_tile.sum(), 1), clustering)
        failure_map = FailureMap(*tile_edges_m, proportion(tiles[..., 0], in_tile, of_tile))
    by_side = BySide(**binned("by_side")) if "by_side" in sums else None
    attempts = _attempt_counts(sums, scenario.max_attempts)
    fates = sums["by_place"][..., 0]
    if scenario.persistent:
        fates = devices.with_drops(fates, sums["devices_by_place"])
    by_place: _Fields = {"by_distance": by_distance, "by_gain": by_gain}
    worst = {
        name: _worst(by_place[metric.worst_of[0]], metric.worst_of[1])
        for name, metric in METRICS.items()
        if metric.worst_of and getattr(by_gain, metric.worst_of[1]) is not None
    }
    return {
        **by_place,
        **worst,
        "by_class": ByClass(**binned("by_class")) if "by_class" in sums else None,
        "by_origin": ByOrigin(**binned("by_origin")) if "by_origin" in sums else None,
        "by_cell": ByCell(**binned("by_cell"), ids=network.bs_ids()) if "by_cell" in sums else None,
        "by_location": ByLocation(**binned("by_location")) if "by_location" in sums else None,
        "by_side": by_side,
        "first_failure": by_side and by_side.failure_probability[0],
        "first_loss": by_side and by_side.loss_probability and by_side.loss_probability[0],
        "other_failure": by_side and by_side.failure_probability[1],
        "other_loss": by_side and by_side.loss_probability and by_side.loss_probability[1],
        "failure_map": failure_map,
        "attempts_histogram": proportion(attempts[:, 1:], finished, clustering),
        "jain_index": jackknife(_jain_index, fates.sum(axis=1 if by_distance is None else 2)),
    }


def _per_block(sums: HostRunSums, scenario: Scenario, cell: Cell) -> _Fields:
    blocks = sums["blocks"]
    reports = {name: ratio(sums[f"report/{name}"], blocks) for name in sums.names("report/")}
    level = neighbour_level(sums)
    interference = reports.pop(INTERFERENCE, None)
    has_level = cell.mean_uplink > 0 and interference is None
    return {
        "admissions_per_block": ratio(sums["admissions"], blocks),
        "downlink_bits_per_block": ratio(
            sums["downlink_bits"] if "downlink_bits" in sums else 0 * blocks, blocks
        ),
        "downlink_power_mw": reports.pop("downlink_power_mw") if scenario.network.ap_count else None,
        "neighbour_level": _per_copy(level, sums, scenario) if has_level else None,
        "mean_interference": level * float(cell.mean_uplink) if interference is None else interference,
        "reports": reports,
    }


def _per_copy(level: Estimate, sums: HostRunSums, scenario: Scenario) -> Estimate:
    """The neighbours' level for one copy. Those that follow the run's mean send its copies too."""
    attempts = _all_attempts(sums).sum()
    copies = sums["by_place"][..., COLUMNS.index("copies")].sum()
    return level * (attempts / copies) if scenario.neighbour_power == "mean" and copies > attempts else level


def _clearing(sums: HostRunSums, scenario: Scenario) -> _Fields:
    if scenario.burst_blocks is None or sums["to_clear"].any():
        return {}
    return {
        "clearing_blocks": ratio(sums["clearing_blocks"], sums["cells"]),
        "clearing_time_ms": ratio(sums["clearing_blocks"] * scenario.block_ms, sums["cells"]),
    }


def measured_blocks(sums: HostRunSums, scenario: Scenario, window: int, step: int) -> int:
    """The window, and in a burst as far beyond it as the slowest trial ran."""
    if scenario.traffic.ues_to_clear is None:
        return window
    return max(window, step * int(np.flatnonzero(sums["series/_live"].any(axis=0))[-1]) + 1)


def failure_probability(sums: HostRunSums, scenario: Scenario) -> Estimate:
    """The failure probability alone, with the control variate."""
    return proportion(*_failures(sums, scenario, True), _clustering(sums["by_attempts"]))


def spent_per_attempt(sums: HostRunSums) -> Estimate:
    """ρ, times the copies."""
    return ratio(sums["by_place"][..., COLUMNS.index("energy")].sum(axis=(1, 2, 3)), _all_attempts(sums))


def _all_attempts(sums: HostRunSums) -> np.ndarray:
    """The attempts behind the energy, [groups]. Among devices, dropped packets have made some of them."""
    if "devices/attempts" in sums:
        return sums["devices/attempts"]
    return sums["by_place"][..., COLUMNS.index("attempts")].sum(axis=(1, 2, 3))


def neighbour_level(sums: HostRunSums) -> Estimate:
    """The neighbours' level, as the mean over the attempts that met it."""
    return ratio(*sums["neighbour_level"].T)


def _failures(sums: HostRunSums, scenario: Scenario, control: bool) -> tuple[np.ndarray, np.ndarray]:
    """The failed and the finished UEs, [groups].

    At a steady load K0 Pa UEs arrive in a block on average, so a trial's luck in arrivals can be taken out.
    """
    overall = _overall(sums)
    failed = overall[:, 0, 0]
    finished = _finished(overall)
    rate = scenario.traffic.known_rate
    if not control or rate is None:
        return failed, finished
    surplus = sums["arrivals"] - rate * sums["blocks"]
    return controlled(failed, finished, surplus), finished


def _corrected(failed: np.ndarray, finished: np.ndarray, correction: np.ndarray) -> np.ndarray:
    """Share each group's correction among the bins, [groups, bins], so that they still add up to the whole.

    A bin's part is in proportion to n p (1 − p), which keeps its p between 0 and 1.
    """
    weights = failed.sum(axis=0) * (finished - failed).sum(axis=0) / np.maximum(finished.sum(axis=0), 1)
    if abs(correction.sum()) >= weights.sum():
        return failed
    return failed + np.outer(correction, weights / weights.sum())


def _finished(bins: np.ndarray) -> np.ndarray:
    """The UEs that finished, from sums [..., fates, columns]."""
    return bins[..., 0].sum(axis=-1)


def _per_ue(
    bins: np.ndarray, failed: np.ndarray, scenario: Scenario, clustering: float | np.ndarray
) -> _Fields:
    quotients = _quotients(bins, scenario)
    shares = {
        "failure_probability": proportion(failed, _finished(bins), clustering),
        "win_probability": proportion(*quotients["win_probability"]),
    }
    return ratios({name: pair for name, pair in quotients.items() if name not in shares}) | shares


def _quotients(bins: np.ndarray, scenario: Scenario) -> _Quotients:
    """The per-UE quotients of sums [groups, ..., fates, columns].

    The first fate is failure, and the last a won collision.
    """
    total, admitted = (
        dict(zip(COLUMNS, np.moveaxis(part.sum(axis=-2), -1, 0), strict=True))
        for part in (bins, bins[..., 1:, :])
    )
    finished = total["finished"]
    pilot_length = scenario.network.decoding.pilot_length
    delay_ms = admitted["delay"] * scenario.block_ms + admitted["handshake_ms"]
    pilots = pilot_length * (total["energy"] + total["step3_energy"])
    with_data = {}
    if scenario.data_symbols is not None:
        energy = scenario.network.decoding.energy_with_data(
            step1=total["energy"], step3=total["step3_energy"]
        )
        with_data["energy_with_data"] = energy, finished
    return with_data | {
        "failure_probability": (bins[..., 0, 0], finished),
        "mean_attempts": (total["attempts"], finished),
        "mean_attempts_admitted": (admitted["attempts"], admitted["finished"]),
        "mean_delay_blocks": (admitted["delay"], admitted["finished"]),
        "mean_delay_ms": (delay_ms, admitted["finished"]),
        "win_probability": (bins[..., -1, 0], total["collisions"]),
        "mean_power": (total["energy"], total["copies"]),
        "energy": (pilot_length * total["energy"], finished),
        "energy_with_step3": (pilots, finished),
    }


def _per_pilot(sums: HostRunSums, scenario: Scenario, num_blocks: int) -> _Fields:
    pilots = sums["by_contenders"].sum(axis=2)
    pilots[:, 0] -= pilots.sum(axis=1) * (1 - scenario.network.pilots_of_a_cell / scenario.num_pilots)
    senders = pilots @ np.arange(pilots.shape[1])
    collided = pilots[:, 2:].sum(axis=1)
    if scenario.traffic.ues_to_clear is None:
        collision = proportion(collided, pilots.sum(axis=1))
    else:  # as in 3GPP TR 37.868, whose quotient can exceed 1
        collision = ratio(
            collided,
            sums["cells"]
            * scenario.network.pilots_of_a_cell
            * min(scenario.traffic.rates().size, num_blocks),
        )
    return {
        "contenders_per_pilot": ratio(senders, pilots.sum(axis=1)),
        "collision_probability": collision,
        "collision_probability_per_attempt": proportion(senders - pilots[:, 1], senders),
        "by_contenders": _by_contenders(sums["by_contenders"]),
    }


def _attempt_counts(sums: HostRunSums, max_attempts: int) -> np.ndarray:
    """Finished UEs by their number of attempts from 0, [groups, max_attempts + 1]."""
    counts = sums["by_attempts"][:, : max_attempts + 1]
    return np.pad(counts, ((0, 0), (0, max_attempts + 1 - counts.shape[1])))


def _delays(counts: np.ndarray, cell: Cell) -> _Fields:
    edges = delay_edges(counts.shape[1])
    seen = np.flatnonzero(counts.any(axis=0))
    least_ms = cell.access.handshake.resolution_ms * edges[seen]
    most_ms = cell.access.handshake.resolution_ms * (edges[seen + 1] - 1)
    cdf = ratio(counts[:, seen].cumsum(axis=1), counts.sum(axis=1, keepdims=True))
    percentiles_ms = quantiles(least_ms, most_ms, cdf, np.arange(1, 100) / 100)
    shares = {name: metric.quantile for name, metric in METRICS.items() if metric.quantile}
    named = quantiles(least_ms, most_ms, cdf, np.array(list(shares.values())))
    return {
        **{name: named[index] for index, name in enumerate(shares)},
        "delay_distribution": DelayDistribution(delay_ms=most_ms, cdf=cdf, percentiles_ms=percentiles_ms),
    }


def _series(sums: HostRunSums, num_blocks: int, step: int) -> dict[str, Estimate]:
    """The series over the blocks. A batch that has cleared its burst has no more UEs or reports."""
    points = math.ceil(num_blocks / step)
    running = sums["series/_running"][:, :points]
    widths = (running / sums["cells"][:, None]).max(axis=0)
    all_along = sums["cells"][:, None] * widths
    return {
        name: ratio(sums[f"series/{name}"][:, :points], all_along if name in FLOWS else running)
        for name in sums.names("series/")
        if not name.startswith("_")
    }


def _clustering(counts: np.ndarray) -> float:
    """How many times larger the variance of the mean attempts is than independent UEs would make it.

    UEs that share a backlog fail together. Where failures are too rare to show by how much, attempts do.
    """
    attempts = np.arange(counts.shape[1])
    total = counts.sum(axis=0)
    mean = ratio(counts @ attempts, counts.sum(axis=1))
    spread = total @ np.square(attempts - mean.value)
    return max(1.0, (mean.stderr * total.sum()) ** 2 / spread) if spread > 0 else 1.0


def _within(share: np.ndarray, clustering: float) -> np.ndarray:
    """The clustering in a bin that holds this share of the UEs, and so of each cluster (Kish's formula)."""
    return 1 + (clustering - 1) * np.nan_to_num(share)


def _worst(bins: ByDistance | ByGain | None, metric: str) -> Estimate:
    by_bin: Estimate | None = getattr(bins, metric, None)
    if by_bin is None or np.isnan(by_bin.value).all():
        return Estimate(*[math.nan] * 4)
    return by_bin[np.nanargmax(by_bin.value)]


def _jain_index(counts: np.ndarray) -> np.ndarray:
    """Jain's index over the bins that hold UEs, from their counts [..., bins, fates]."""
    finished = counts.sum(axis=-1)
    success = np.where(finished > 0, 1 - counts[..., 0] / finished, 0)
    num_bins = np.count_nonzero(finished, axis=-1)
    index = success.sum(axis=-1) ** 2 / (num_bins * np.square(success).sum(axis=-1))
    all_fail = (num_bins > 0) & ~success.any(axis=-1)
    return np.where(all_fail, 1.0, index)  # they are then treated alike


def _by_contenders(pilots: np.ndarray) -> ByContenders:
    """The outcomes of the pilots, for the numbers of contenders that occurred."""
    contenders = 1 + np.flatnonzero(pilots[:, 1:].sum(axis=(0, 2)))
    pilots = pilots[:, contenders]
    by_repeats = proportion(pilots, pilots.sum(axis=2, keepdims=True))
    nobody, one, several = (by_repeats[:, repeats] for repeats in range(3))
    return ByContenders(contenders, pilots.sum(axis=(0, 2)).astype(int), one, nobody, several)

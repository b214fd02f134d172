"""The metrics of persistent devices, from each one's sums: their ages, their fairness and their batteries."""

import math
from collections.abc import Mapping

import jax
import numpy as np
from jax import Array

from jaxra.arrays import Values
from jaxra.backend import compiling
from jaxra.engine.scan import CellStates
from jaxra.engine.tally import COLUMNS, NUM_GROUPS, Binning
from jaxra.model.scenario import Scenario
from jaxra.results.estimates import Estimate, proportion, ratio
from jaxra.results.result import METRICS
from jaxra.results.sums import HostRunSums

BINNED = ("blocks", "age", "too_old", "delivered", "peak_age", "dropped")
"""The sums over the devices of a ring, a decile or a class."""
_JOULES_PER_MW_MS = 1e-6
_JOULES_PER_WH = 3600
_MS_PER_DAY = 86_400_000
_WORST_DECILE = 0.9
_SPENT = ("collisions", "energy", "step3_energy", "copies")
"""The COLUMNS that devices sum themselves, over the packets that they drop or have yet to finish too."""


def quotients(bins: np.ndarray, fates: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each metric's numerator and denominator, from sums [groups, ..., BINNED] and [groups, ..., fates]."""
    sums = dict(zip(BINNED, np.moveaxis(bins, -1, 0), strict=True))
    packets = with_drops(fates, bins)
    return {
        "mean_age_blocks": (sums["age"], sums["blocks"]),
        "peak_age_blocks": (sums["peak_age"], sums["delivered"]),
        "too_old_probability": (sums["too_old"], sums["blocks"]),
        "drop_probability": (sums["dropped"], packets.sum(axis=-1)),
        "loss_probability": (packets[..., 0], packets.sum(axis=-1)),
    }


def with_drops(fates: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """The packets by fate, [..., fates], with the dropped ones among those that failed."""
    lost = fates[..., :1] + bins[..., BINNED.index("dropped"), None]
    return np.concatenate([lost, fates[..., 1:]], axis=-1)


def per_device(bins: np.ndarray, fates: np.ndarray) -> dict[str, Estimate]:
    """The estimates of the `quotients`. Those without a unit are shares."""
    pairs = quotients(bins, fates)
    return {name: (ratio if METRICS[name].unit else proportion)(*pair) for name, pair in pairs.items()}


def of_each_trial(
    sums: Mapping[str, np.ndarray], scenario: Scenario, *, num_blocks: int
) -> dict[str, np.ndarray]:
    """From each device's sums, [trials, devices], the metrics that compare those devices, [trials]."""
    delivered = sums["delivered"].astype(float)
    spent_j = _joules(sums, scenario, num_blocks)
    with np.errstate(divide="ignore", invalid="ignore"):
        jain = np.nan_to_num(delivered.mean(axis=1) ** 2 / np.square(delivered).mean(axis=1), nan=1.0)
        packet_j = np.quantile(spent_j / delivered, [0.5, _WORST_DECILE], axis=1, method="inverted_cdf")
    share_spent = np.quantile(spent_j, [0.5, _WORST_DECILE], axis=1, method="inverted_cdf") / (
        scenario.battery_wh * _JOULES_PER_WH
    )
    window_ms = num_blocks * scenario.block_ms
    life_days = window_ms / _MS_PER_DAY / share_spent
    return {
        "starved": ((delivered == 0) & (sums["born"] > 0)).sum(axis=1),
        "count": np.full(len(delivered), delivered.shape[1]),
        "most_listening": sums["attempts"].max(axis=1) * scenario.listen_ms / window_ms,
        "device_jain_index": jain,
        "packet_energy_j": packet_j[0],
        "worst_decile_packet_energy_j": packet_j[1],
        "battery_life_days": life_days[0],
        "worst_decile_battery_life_days": life_days[1],
    }


def _joules(sums: Mapping[str, np.ndarray], scenario: Scenario, num_blocks: int) -> np.ndarray:
    """Sending, listening after each attempt, and the power that is always drawn."""
    step1, step3, attempts = (sums[name].astype(float) for name in ("energy", "step3_energy", "attempts"))
    symbols = scenario.network.decoding.energy_with_data(step1=step1, step3=step3)
    sending = scenario.ue_power_mw * scenario.symbol_ms * symbols
    listening = scenario.listen_power_mw * scenario.listen_ms * attempts
    return _JOULES_PER_MW_MS * (
        sending + listening + scenario.sleep_power_mw * scenario.block_ms * num_blocks
    )


def across_devices(sums: HostRunSums) -> dict[str, Estimate]:
    """Means over the trials. A device that delivers nothing has no energy per packet, which gives NaN."""
    totals = {name: sums[f"devices/{name}"] for name in sums.names("devices/") if name in METRICS}
    return {"starved_share": proportion(sums["devices/starved"], sums["devices/count"])} | {
        name: ratio(np.where(np.isinf(total), np.nan, total), sums["devices/trials"])
        for name, total in totals.items()
    }


def with_device_sums(
    sums: dict[str, np.ndarray],
    totals: Mapping[str, Values],
    cells: CellStates,
    *,
    binning: Binning,
    scenario: Scenario,
    count: int,
    num_blocks: int,
) -> dict[str, np.ndarray]:
    """The sums of a batch of `count` trials, with those of its devices.

    Args:
        totals: each device's DEVICE_SUMS over the `num_blocks` that were measured, [rows].
    """
    shape = count, scenario.network.cells_per_trial * scenario.num_ues
    group = np.arange(count) % NUM_GROUPS

    def by_trial(rows: Mapping[str, Values]) -> dict[str, np.ndarray]:
        return {name: np.asarray(each)[: math.prod(shape)].reshape(shape) for name, each in rows.items()}

    def by_group(of_trials: np.ndarray) -> np.ndarray:
        return np.bincount(group, of_trials)

    now, bins = map(by_trial, jax.device_get(compiling.call(_as_they_are, cells, binning)))
    ever = sums["ever"].copy()
    ever[:, 0] = by_group(now["made"].sum(axis=1, dtype=float))
    sums = sums | {"ever": ever, "ever_dropped": by_group(now["dropped"].sum(axis=1, dtype=float))}
    if not num_blocks:
        return sums

    own = by_trial(totals) | {"blocks": np.broadcast_to(float(num_blocks), shape)}
    for breakdown, bin_of_device in bins.items():
        of_packets = sums[breakdown].copy()
        binned_shape = of_packets.shape[:-2]
        index = (group[:, None] * math.prod(binned_shape[1:]) + bin_of_device).ravel()
        binned = {
            name: np.bincount(index, own[name].ravel(), math.prod(binned_shape)).reshape(binned_shape)
            for name in (*_SPENT, *BINNED)
        }
        # Metrics read these columns summed over the fates, so the first fate can take the whole.
        for name in _SPENT:
            of_packets[..., COLUMNS.index(name)] = 0
            of_packets[..., 0, COLUMNS.index(name)] = binned[name]
        sums[breakdown] = of_packets
        sums[f"devices_{breakdown}"] = np.stack([binned[name] for name in BINNED], axis=-1)

    last_age = now["age"].sum(axis=1, dtype=float)
    of_trials = of_each_trial(own, scenario, num_blocks=num_blocks) | {
        "trials": np.ones(count),
        "attempts": own["attempts"].sum(axis=1, dtype=float),
        "first_age": last_age - own["age_growth"].sum(axis=1, dtype=float),
        "last_age": last_age,
    }
    return sums | {f"devices/{name}": by_group(values) for name, values in of_trials.items()}


def _as_they_are(cells: CellStates, binning: Binning) -> tuple[dict[str, Array], dict[str, Array]]:
    """Each device's counts and age, and its bin in each breakdown, [rows] each."""
    device = cells.table.device
    assert device is not None
    bins = {name: kind for name, (kind, _) in binning.kinds(cells.table).items()}
    return {"made": device.made, "dropped": device.dropped, "age": device.age_before(cells.now)}, bins

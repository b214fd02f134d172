"""The metrics of persistent devices: their ages, their fairness and their batteries."""

from collections.abc import Mapping

import numpy as np

from jaxra.model.scenario import Scenario
from jaxra.model.traffic.kinds import DEVICE_METRICS
from jaxra.results.estimates import Estimate, proportion, ratio
from jaxra.results.run_sums import HostRunSums

BINNED = ("blocks", "age", "too_old", "delivered", "peak_age", "dropped")
"""The sums over the devices of a ring, a decile or a class."""
_JOULES_PER_MW_MS = 1e-6
_JOULES_PER_WH = 3600
_MS_PER_DAY = 86_400_000
_WORST_DECILE = 0.9


def quotients(bins: np.ndarray, fates: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """From the devices' sums [groups, ..., BINNED], and their finished packets [groups, ..., fates]."""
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
    pairs = quotients(bins, fates)
    return {name: (proportion if "probability" in name else ratio)(*pair) for name, pair in pairs.items()}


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
    life_days = num_blocks * scenario.block_ms / _MS_PER_DAY / share_spent
    return {
        "starved": ((delivered == 0) & (sums["born"] > 0)).sum(axis=1),
        "count": np.full(len(delivered), delivered.shape[1]),
        "most_listening": sums["attempts"].max(axis=1)
        * scenario.listen_ms
        / (num_blocks * scenario.block_ms),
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
    totals = {name: sums[f"devices/{name}"] for name in sums.names("devices/") if name in DEVICE_METRICS}
    return {"starved_share": proportion(sums["devices/starved"], sums["devices/count"])} | {
        name: ratio(np.where(np.isinf(total), np.nan, total), sums["devices/trials"])
        for name, total in totals.items()
    }

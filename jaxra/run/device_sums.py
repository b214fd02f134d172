"""From each device's sums to those of each group of trials, on the host."""

import math
from collections.abc import Mapping

import jax
import numpy as np
from jax import Array

from jaxra.arrays import Values
from jaxra.backend import compiling
from jaxra.engine.scan import Cells
from jaxra.engine.tally import COLUMNS, NUM_GROUPS, Binning
from jaxra.model.scenario import Scenario
from jaxra.results.device_metrics import BINNED, of_each_trial

_SPENT = ("collisions", "energy", "step3_energy", "copies")
"""The COLUMNS that devices sum themselves, over the packets that they drop or have yet to finish too."""


def with_device_sums(
    sums: dict[str, np.ndarray],
    totals: Mapping[str, Values],
    cells: Cells,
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


def _as_they_are(cells: Cells, binning: Binning) -> tuple[dict[str, Array], dict[str, Array]]:
    """Each device's counts and age, and its bin in each breakdown, [rows] each."""
    device = cells.table.device
    assert device is not None
    bins = {name: kind for name, (kind, _) in binning.kinds(cells.table).items()}
    return {"made": device.made, "dropped": device.dropped, "age": device.age_before(cells.now)}, bins

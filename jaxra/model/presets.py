"""Named scenarios, as changes to the ACBPC paper's."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

from jaxra.errors import InputError
from jaxra.model.access.backoff import WAITS
from jaxra.model.traffic.kinds import KINDS

PRESETS: dict[str, dict[str, Any]] = {
    "acbpc": {},
    # Traffic model 2 of 3GPP TR 37.868, with the timing of Tello-Oquendo's simulator.
    "tr37868": {
        "num_ues": 30_000,
        "burst_blocks": 2000,
        "block_ms": 5.0,
        "num_pilots": 54,
        "miss_probability": 1 / math.e,
        "max_grants": 15,
        "grants_per_ms": 3,
        "backoff_ms": 20.0,
        "dead_time_ms": 8.0,
        "handshake_ms": 14.0,
        "msg3_loss": 0.1,
        "msg4_loss": 0.1,
    },
    # The network of Croisfelt, Abrão and Marinello, and the one BS that they compare it with.
    "cellfree": {"num_ues": 10_000, "num_pilots": 5, "num_aps": 64, "num_antennas": 8},
    "cellfree_one_bs": {
        "num_ues": 10_000,
        "num_pilots": 5,
        "num_aps": 1,
        "num_antennas": 64,
        "estimator": "simple",
    },
    # Every block is one frame of 200 slots, in which exactly `num_ues` UEs send once.
    "irsa_frame": {"num_ues": 160, "activation_probability": 1.0, "num_pilots": 200, "max_attempts": 1},
    # The paper's cell, with its 30 symbols of a block in one pilot.
    "grant_free": {"num_pilots": 200, "pilot_length": 30},
}
AMONG_APS = ("cellfree", "cellfree_one_bs")


def parameters(name: str, changes: Mapping[str, object], swept: Iterable[str] = ()) -> dict[str, Any]:
    """A preset's parameters, changed. Another kind of load or of wait takes the place of the preset's.

    Args:
        swept: parameters that a sweep will set, which count as changed.
    """
    if name not in PRESETS:
        raise InputError(f"preset must be one of {', '.join(PRESETS)}, got {name!r}")
    chosen = {key for key, value in changes.items() if value is not None}.union(swept)
    replaced = set()
    for rivals in ({kind.chosen_by for kind in KINDS}, set(WAITS)):
        if chosen & rivals:
            replaced |= rivals
    if any(kind.chosen_by in chosen and not kind.reads_num_ues for kind in KINDS):
        replaced.add("num_ues")
    if "ap_positions_m" in chosen or ("population" in chosen and name == "cellfree"):
        replaced.add("num_aps")
    return {key: value for key, value in PRESETS[name].items() if key not in replaced} | dict(changes)

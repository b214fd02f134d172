"""A small case of every network, traffic and protocol. A new one that is missing here fails the contract."""

import numpy as np

import jaxra
from jaxra import Scenario
from jaxra.protocols import BUILT_IN

_rng = np.random.default_rng(0)
NETWORKS = {
    "ModelCell": {},
    "MeasuredCell": {
        "population": jaxra.Population(
            gain_db=[*_rng.uniform(0, 30, 19), -np.inf], distance_m=range(30, 230, 10)
        )
    },
    "SquareNetwork": {"num_aps": 4, "num_antennas": 8},
    "MeasuredNetwork": {"population": jaxra.Population(ap_gain_db=_rng.uniform(-20, 20, (30, 4)))},
    "HexagonalCells": {"neighbours": "cells", "receiver": "zf", "packet_bits": 50, "data_symbols": 60},
    "MeasuredCells": {
        "neighbours": "cells",
        "population": jaxra.Population(bs_gain_db=_rng.uniform(-10, 20, (30, 3))),
    },
}
EVERY_NETWORK = NETWORKS | {
    "shared pilots": {"neighbours": "cells", "pilot_reuse": "shared", "propagation": "uma"},
    "one AP": {"num_aps": 1},
    "grant-free": {"num_pilots": 40, "pilot_length": 10},
}
"""With the variants that have a step 2 or 3 of their own."""
TRAFFICS = {
    "Steady": {"num_ues": 2000},
    "Burst": {"num_ues": 60, "burst_blocks": 20},
    "Profile": {"num_ues_per_block": "1000x10,5000x10", "finite_pool": True},
    "Traced": {"arrivals_per_block": [3, 0, 9, 1] * 5},
    "Logged": {"arrival_times_ms": np.arange(0, 200, 3.5)},
    "MeanRates": {"mean_arrivals_per_block": [0.3, 4.5, 0, 2] * 5},
    "Persistent": {"num_ues": 40, "activation_probability": 0.05, "persistent": True},
    "OnBackground": {"num_ues": 60, "burst_blocks": 10, "background_ues": 1000},
}


def protocol_for(scenario):
    return jaxra.CFSUCRe() if scenario.network.ap_count else jaxra.SUCRe()


def network_for(protocol):
    return NETWORKS["SquareNetwork" if protocol._needs_aps else "ModelCell"]


_EVERY_RULE = {
    "num_ues": 60, "burst_blocks": 20, "barring": "ideal", "deadline_ms": 500, "class_shares": (0.5, 0.5),
    "class_barring_factors": (1, 0.5), "min_sinr_db": 0, "channel": "correlated", "num_antennas": 16,
}  # fmt: skip
_MIXED = {
    f"{network} {traffic}": Scenario(**NETWORKS[network], **TRAFFICS[traffic])
    for network, traffic in zip(NETWORKS, TRAFFICS, strict=False)
}
PAIRS = {name: (protocol_for(scenario), scenario) for name, scenario in _MIXED.items()} | {
    "every access rule": (jaxra.SUCRIPA(), Scenario.preset("tr37868", **_EVERY_RULE))
}
PROTOCOLS = {name: cls() for name, cls in BUILT_IN.items()}

"""How often a sound run gets a warning, over loads, run sizes and seeds. It exits with 1 at 1% or more."""

import itertools
import warnings
from typing import Any

from absl import app, flags

import jaxra

SEEDS = flags.DEFINE_integer("seeds", 8, "For each protocol, load and short size.", lower_bound=1)
SIZES: dict[str, dict[str, Any]] = {
    "defaults": {},
    "target_stderr=0.003": {"target_stderr": 0.003},
    "2 trials": {"num_trials": 2, "target_stderr": 1},
    "8 trials of 16 blocks": {"num_trials": 8, "num_blocks": 16, "target_stderr": 1},
}


def main(_: list[str]) -> int:
    seeds, shares = itertools.count(), []
    for label, sizes in SIZES.items():
        loads, repeats = range(1000, 28_001, 1000), range(SEEDS.value if sizes else 1)
        cases, alarms = list(itertools.product((jaxra.SUCRe(), jaxra.ACBPC()), loads, repeats)), 0
        for protocol, load, _repeat in cases:
            with warnings.catch_warnings(record=True, action="always", category=jaxra.JaxraWarning) as caught:
                jaxra.simulate(protocol, jaxra.Scenario(num_ues=load), seed=next(seeds), **sizes)
            alarms += bool(caught)
            for warning in caught:
                print(f"  K0 = {load}: {warning.message}")
        print(f"{label}: {alarms} alarms in {len(cases)} runs")
        shares.append(alarms / len(cases))
    return int(max(shares) >= 0.01)


if __name__ == "__main__":
    app.run(main)

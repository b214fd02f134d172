"""Tunings that the surrogate does not cover, each timed and set beside the best of a fine grid."""

import time
from typing import Any

import numpy as np
from absl import app, flags

import jaxra

PARTS = flags.DEFINE_list("parts", "ipa,burst,barring", "What to tune.")
BURST = jaxra.Scenario(num_ues=2000, burst_blocks=100)
RACH = jaxra.Scenario.preset("tr37868", barring_factor=0.7, barring_time_ms=4000)


def timed_tuning(*subjects: Any, **options: Any) -> None:
    began = time.perf_counter()
    print(jaxra.tune(*subjects, **options), f"in {time.perf_counter() - began:.0f} s", sep="\n")


def main(_: list[str]) -> None:
    cases = {"ipa": (jaxra.SUCRIPA(), jaxra.Scenario()), "burst": (jaxra.SUCRe(), BURST)}
    for subjects in (cases[part] for part in PARTS.value if part in cases):
        timed_tuning(*subjects)
        grid = jaxra.sweep(*subjects, bias=range(-200, 1, 10), target_stderr=0.001).failure_probability[0]
        print(f"the grid's best: {grid.min().item():.4f} at {grid.idxmin().item()}\n")
    if "barring" in PARTS.value:
        timed_tuning(jaxra.Baseline(), RACH, params=["barring_factor"], objective="delay", max_failure=0.01)
        study = jaxra.sweep(jaxra.Baseline(), RACH, barring_factor=np.arange(43, 49) / 100, num_trials=16)
        print(jaxra.to_pandas(study)[["barring_factor", "failure_probability", "mean_delay_ms"]])


if __name__ == "__main__":
    app.run(main)

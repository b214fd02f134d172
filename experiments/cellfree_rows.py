"""Every row of tests/data/cellfree.csv, from a separate scalar program, beside jaxra's values."""

import csv
from pathlib import Path

import numpy as np
from absl import app

import jaxra

ROWS = Path(__file__).parent.parent / "tests" / "data" / "cellfree.csv"
COLUMNS = {
    "mean_attempts": ("mean_attempts", "mean_attempts_se"),
    "failure_probability": ("failure", "failure_se"),
    "downlink_power_mw": ("dl_power_per_block_mw", "dl_power_se"),
}


def subjects(row: dict[str, str]) -> tuple[jaxra.Protocol, jaxra.Scenario]:
    if row["protocol"] == "cellular":
        return jaxra.SUCRe(bias=0), jaxra.Scenario.preset("cellfree_one_bs", num_ues=row["K0"])
    protocol: jaxra.Protocol = jaxra.BCF()
    if row["protocol"] != "bcf":
        protocol = jaxra.CFSUCRe(
            cf_estimator=int(row["protocol"][-1]),
            nearby_rule=row["nearby_rule"],
            separability=row["separability"],
            compensation=float(row["delta"]) if row["delta"] else None,
        )
    return protocol, jaxra.Scenario.preset("cellfree", num_ues=row["K0"])


def main(_: list[str]) -> int:
    gaps = []
    for seed, row in enumerate(csv.DictReader(ROWS.read_text(encoding="utf-8").splitlines())):
        result = jaxra.simulate(*subjects(row), seed=seed, num_trials=24, num_blocks=512, target_stderr=0.5)
        print(*(row[name] for name in ("protocol", "nearby_rule", "separability", "K0")), end=": ")
        for metric, (value, stderr) in COLUMNS.items():
            ours, theirs = getattr(result, metric), float(row[value])
            # The file rounds to five digits.
            gaps.append(
                (ours.value - theirs) / np.linalg.norm([ours.stderr, float(row[stderr]), 5e-5 * theirs])
            )
            print(f"{ours} against {theirs:g} (z = {gaps[-1]:.1f})", end="; ")
        print()
    print(f"{len(gaps)} comparisons; the largest |z| is {np.abs(gaps).max():.1f}")
    return int(np.abs(gaps).max() > 4.5)


if __name__ == "__main__":
    app.run(main)

"""Stores what the fourth release offered and wrote. It was run once, with commit 8069e8f on the path.

It shows how tests/data/fourth-release came about, and is the pattern for pinning the next release.
"""

import contextlib
import dataclasses
import json
import sys
import warnings
from pathlib import Path
from unittest import mock

import fourth_program as program
import second_program
import surface
from fourth_protocols import Loyal
from record_second import flags

import jaxra
from jaxra.cli.commands import COMMANDS


def store_tunings(out):
    """One is left as a kill during the last measurements would leave it."""
    killed = mock.patch("jaxra.tuning.review.doubts", side_effect=KeyboardInterrupt)
    with killed, contextlib.suppress(KeyboardInterrupt):
        program.tune(out / "tuning" / "unfinished")
    program.front(out / "front")
    return program.tune(out / "tuning" / "finished")


def store_study(folder):
    """The last load of each protocol is left unfinished, and its numbers are returned."""
    study = program.study(folder)
    for key in json.loads((folder / "study.json").read_text())["points"][2::3]:
        (folder / "points" / f"{key}.json").unlink()
    for name in ("results.png", "results.mat", "results.csv"):
        (folder / name).unlink()
    return study


def main(out):
    out.mkdir()
    tuned = store_tunings(out)
    study = store_study(out / "study")
    jaxra.save_protocol(jaxra.LearnedNet(), out / "learned_net.json")
    jaxra.save_protocol(Loyal(target_db=5), out / "own.json")
    results = program.results()
    stored = program.plans() | {name: results[name] for name in ("cells", "devices", "error_rates")}
    for name, each in stored.items():
        (out / f"{name}.json").write_text(json.dumps(each.to_dict()))
    objects = stored | {"tuned": tuned, "step": program.steps_of_devices()}
    estimates = {name: each.failure_probability for name, each in results.items()}
    estimates |= {f"{name}/age": results[name].mean_age_blocks for name in ("devices", "stalest_first")}
    release = {
        "signatures": surface.signatures(),
        "flags": {command: flags(command) for command in COMMANDS},
        "scenario": jaxra.Scenario().to_dict(),
        "views": second_program.views(),
        "attempt": [field.name for field in dataclasses.fields(jaxra.Attempt)],
        "attributes": {name: surface.attributes(each) for name, each in objects.items()},
        "study": sorted(study.variables),
        "study_age": [study.mean_age_blocks.values.tolist(), study.mean_age_blocks_stderr.values.tolist()],
        "numbers": {name: [each.value, each.stderr] for name, each in estimates.items()},
    }
    (out / "surface.json").write_text(json.dumps(release, separators=(",", ":")) + "\n")
    for lock in out.rglob(".lock"):
        lock.unlink()


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxra.JaxraWarning)
    main(Path(sys.argv[1]))

"""Stores what the third release offered and wrote. It was run once, with commit f445abf on the path.

It shows how tests/data/third-release came about.
"""

import contextlib
import json
import sys
import warnings
from pathlib import Path
from unittest import mock

import second_program
import surface
import third_program as program
from record_second import CASES, flags
from third_protocols import TwoCopies

import jaxra
from jaxra.cli.commands import COMMANDS


def store_tuning(folder):
    """One is left as a kill during the last measurements would leave it."""
    scenario = jaxra.Scenario(min_sinr_db=0)
    killed = mock.patch("jaxra.tuning.review.doubts", side_effect=KeyboardInterrupt)
    with killed, contextlib.suppress(KeyboardInterrupt):
        jaxra.tune(jaxra.ACBPC(), scenario, **program.TUNING, out=folder / "unfinished")
    jaxra.tune(jaxra.ACBPC(), scenario, **program.TUNING, out=folder / "finished")


def store_study(folder):
    """The last load of each protocol is left unfinished, and its numbers are returned."""
    scenario = jaxra.Scenario(**program.STUDY_CELL)
    study = jaxra.sweep(program.study_protocols(), scenario, **program.STUDY, out=folder)
    for key in json.loads((folder / "study.json").read_text())["points"][2::3]:
        (folder / "points" / f"{key}.json").unlink()
    for name in ("results.png", "results.mat", "results.csv"):
        (folder / name).unlink()
    return study


def main(out):
    out.mkdir()
    store_tuning(out / "tuning")
    study = store_study(out / "study")
    jaxra.save_protocol(jaxra.LearnedSIC(), out / "learned_sic.json")
    jaxra.save_protocol(TwoCopies(least_db=5), out / "own.json")
    results, detections = program.results(CASES), program.detections()
    (out / "result.json").write_text(json.dumps(results["noma"].to_dict()))
    (out / "detection.json").write_text(json.dumps(detections["detection"].to_dict()))
    objects = {"result": results["noma"], "detection": detections["detection"]}
    estimates = {name: each.failure_probability for name, each in results.items()}
    estimates |= {name: each.miss_probability for name, each in detections.items()}
    release = {
        "signatures": surface.signatures(),
        "environments": program.centred_environments(),
        "flags": {command: flags(command) for command in COMMANDS},
        "scenario": jaxra.Scenario().to_dict(),
        "views": second_program.views(),
        "attributes": {name: surface.attributes(each) for name, each in objects.items()},
        "reports": sorted(results["grant_free"].reports),
        "study": sorted(study.variables),
        "study_failure": [
            study.failure_probability.values.tolist(),
            study.failure_probability_stderr.values.tolist(),
        ],
        "numbers": {name: [each.value, each.stderr] for name, each in estimates.items()},
    }
    (out / "surface.json").write_text(json.dumps(release, separators=(",", ":")) + "\n")


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxra.JaxraWarning)
    main(Path(sys.argv[1]))

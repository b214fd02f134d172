"""Stores what the latest release offered and wrote. It was run once, with commit 7d2ce7f on the path.

It shows how tests/data/fifth-release came about, and is the pattern for pinning the next release.
"""

import contextlib
import json
import sys
import warnings
from pathlib import Path
from unittest import mock

import program
import surface
from fifth_protocols import Loudest

import jaxra
from jaxra.cli import main
from jaxra.cli.commands import COMMANDS


def store_tunings(out):
    """One is left as a kill during the last measurements would leave it."""
    killed = mock.patch("jaxra.studies.tuning.review.warnings", side_effect=KeyboardInterrupt)
    with killed, contextlib.suppress(KeyboardInterrupt):
        program.tune_neural(out / "unfinished")
    return program.tune_neural(out / "finished")


def store_study(folder):
    """The last point is left unfinished. The whole study is returned."""
    study = program.sweep_a_mix(folder)
    key = json.loads((folder / "study.json").read_text())["points"][-1]
    for name in (f"points/{key}.json", "results.png", "results.mat", "results.csv"):
        (folder / name).unlink()
    return study


def store(out):
    out.mkdir()
    tuned = store_tunings(out / "tuning")
    study = store_study(out / "study")
    comparison = program.compare(out / "comparison")
    for suffix in ("csv", "parquet"):
        main([*program.EVENTS, f"--out={out}/events.{suffix}"])
    # In this release one number was both the mix's share and that of its second side.
    jaxra.save_protocol(jaxra.mix(jaxra.SUCRe(), Loudest(), share=0.3), out / "one_share.json")

    results = program.results()
    answers = program.answers()
    (out / "mix.json").write_text(json.dumps(results["mix"].to_dict()))
    with_json = results | answers | {"tuned": tuned}
    objects = with_json | program.pytrees() | {"comparison": comparison, "ranking": comparison.rankings[0]}
    estimates = {name: each.failure_probability for name, each in results.items()}
    estimates |= {"capacity": answers["capacity"].num_ues, "detection": answers["detection"].miss_probability}
    release = {
        "signatures": surface.signatures(),
        "flags": {command: surface.flags(command) for command in COMMANDS},
        "scenario": jaxra.Scenario().to_dict(),
        "views": surface.views(),
        "attributes": {name: surface.attributes(each) for name, each in objects.items()},
        "json": {name: surface.keys(each.to_dict()) for name, each in with_json.items()},
        "environments": program.environments(),
        "share_after_descent": program.share_after_descent(),
        "study": sorted(study.variables),
        "numbers": {name: [each.value, each.stderr] for name, each in estimates.items()},
    }
    (out / "surface.json").write_text(json.dumps(release, separators=(",", ":")) + "\n")
    for lock in out.rglob(".lock"):
        lock.unlink()


if __name__ == "__main__":
    warnings.simplefilter("ignore", jaxra.JaxraWarning)
    store(Path(sys.argv[1]))

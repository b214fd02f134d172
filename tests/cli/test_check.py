"""`jaxra check`."""

import dataclasses
import json
import os
import shutil
import subprocess

import numpy as np
import plain
import pytest
from support import COMMAND, DATA, ROOT, assert_agrees, mean_of, rows_of, run_jaxra

from jaxra.cli import main
from jaxra.studies import checking


@pytest.mark.slow
def test_every_family_passes(capsys, monkeypatch):
    """With few trials, and once each. The tolerances follow the errors."""
    point = checking.Point
    monkeypatch.setattr(checking, "_twice", lambda measure: (measure(), 0.0))
    monkeypatch.setattr(
        checking, "Point", lambda *given: point(*given[:2], dataclasses.replace(given[2], num_trials=8))
    )
    status = main(["check", "--quick", f"--families={','.join(checking.FAMILIES)}"])
    printed = capsys.readouterr().out
    assert status == 0 and printed.endswith("PASS: all agree\n"), printed


@pytest.mark.slow
def test_the_numbers_are_right_under_the_compiler_flags_that_users_have():
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    checked = run_jaxra("check", "--quick", "--families=reduced,devices", env=environment)
    assert checked.returncode == 0, checked.stdout


@pytest.mark.slow
def test_a_plain_checkout_finds_a_planted_fault_and_goes_on_past_a_crash(tmp_path):
    source = shutil.copytree(ROOT / "jaxra", tmp_path / "jaxra")
    for missing in ("cmaes", "netCDF4"):
        (tmp_path / f"{missing}.py").write_text("raise ImportError('not installed')")

    def plant(file, right, wrong):
        text = (source / file).read_text("utf-8")
        assert right in text
        (source / file).write_text(text.replace(right, wrong), "utf-8")

    plant("model/channel/station.py", "factor * own", "2 * factor * own")
    plant("studies/checking.py", "    trials = 150", "    __import__('os').abort()\n    trials = 150")

    def run(*arguments):
        return subprocess.run([*COMMAND, *arguments], cwd=tmp_path, capture_output=True, env=os.environ)

    checked = run("check", "--families=detection,reduced,collision", "--format=json")
    crashed, faulty, sound = json.loads(checked.stdout, parse_constant=pytest.fail)["families"]
    assert checked.returncode == 1
    assert [each["passed"] for each in (crashed, faulty, sound)] == [False, False, True]
    assert "crashed" in crashed["error"] and faulty["error"] is None
    assert min(sound[name] for name in ("compile_seconds", "warm_microseconds", "peak_megabytes")) > 0
    assert run("tune", "--num_steps=2", "--num_trials=16").returncode == 0


def test_an_error_in_one_family_fails_the_check_and_names_it(capsys, monkeypatch):
    monkeypatch.setitem(checking.FAMILIES, "reduced", lambda seed: 1 / 0)
    assert main(["check", "--quick", "--families=reduced"]) == 1
    assert "reduced stopped: ZeroDivisionError" in capsys.readouterr().out
    assert main(["check", "--families=nonsense"]) == 2


@pytest.mark.parametrize(
    ("name", "file", "column", "row"),
    [
        ("mr", "receivers.csv", "failure", {"num_ues": "8000", "receiver": "mr"}),
        ("zf", "receivers.csv", "failure", {"num_ues": "8000", "decoding_rounds": "8", "residual_db": "-20"}),
        ("cells", "network.csv", "failure", {"num_ues": "15000", "receiver": "0"}),
        ("packets", "network.csv", "failure", {"num_ues": "15000", "receiver": "1", "neighbour_power": "0"}),
        ("shared", "sites.csv", "failure", {"pilot_reuse": "shared", "packets": "1"}),
        ("cellfree", "cellfree.csv", "failure", {"protocol": "cf_sucre_est2", "K0": "10000"}),
        ("detection", "detection.csv", "miss", {"num_antennas": "40"}),
        ("burst", "rach.csv", "success", {"variant": "p_acb=0.5"}),
    ],
)
def test_a_reference_value_is_that_of_its_program(name, file, column, row):
    rows = rows_of(DATA / file)
    wanted = {"protocol": "sucre"} | row if "protocol" in rows[0] else row
    found = next(each for each in rows if wanted.items() <= each.items())
    value = 1 - float(found[column]) if column == "success" else float(found[column])
    assert checking.REFERENCES[name] == (value, float(found[f"{column}_se"]))


def test_the_reference_for_mmse_is_that_of_plain_numpy():
    rng = np.random.default_rng(1)
    senders, cell = checking.MMSE_SENDERS, checking.MMSE_CELL

    def failure():
        return 1 - np.mean(
            plain.decoded_by_channels(
                rng,
                plain.complex_normal(rng, senders, cell["num_antennas"]),
                10 ** (rng.choice(checking.MMSE_GAINS_DB, senders) / 10),
                rng.integers(cell["num_pilots"], size=senders),
                cell["num_pilots"],
                "mmse",
                rounds=1,
                residual=0,
                min_sinr=10 ** (cell["min_sinr_db"] / 10),
            )
        )

    assert_agrees(mean_of([failure() for _ in range(4000)]), *checking.REFERENCES["mmse"])

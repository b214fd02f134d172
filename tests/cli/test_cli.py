import functools
import json
import os
import signal
import sys
import time
from unittest import mock

import jax
import pytest
from support import run_jaxra

import jaxra
from jaxra.cli import main
from jaxra.cli.commands import COMMANDS
from jaxra.cli.options import flags_of_function

SHORT = ["--num_trials=64", "--num_blocks=64", "--format=json"]
OWN_PROTOCOL = """
import jaxra

class Coin(jaxra.Protocol):
    chance: float = jaxra.parameter(0.5, "Chance of repeating.", low=0, high=1, scale=0.5)

    def repeat(self, ue, heard):
        return self.chance
"""


def output(capsys, *arguments):
    assert main(list(map(str, arguments))) == 0
    return capsys.readouterr().out


def strict_json(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.slow
def test_simulate_prints_one_strict_json_object_and_fills_the_cache(tmp_path):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    environment["XDG_CACHE_HOME"] = str(tmp_path)
    done = run_jaxra("simulate", "--protocol=sucre", "--num_ues=1.5e4", "--seed=3", *SHORT, env=environment)
    assert (done.returncode, done.stderr) == (0, "")
    printed, result = (
        strict_json(done.stdout),
        jaxra.simulate(jaxra.SUCRe(), seed=3, num_trials=64, num_blocks=64),
    )
    for name in ("failure_probability", "mean_attempts", "contenders_per_pilot", "mean_power"):
        assert printed[name] == getattr(result, name).value
        assert printed[f"{name}_stderr"] == getattr(result, name).stderr
    rings = printed["by_distance"]
    assert [len(rings[n]) for n in ("edges_m", "failure_probability", "mean_attempts", "mean_power")] == [
        10,
        9,
        9,
        9,
    ]
    assert printed["blocks_simulated"] == 64 * (64 + printed["warmup_blocks"])
    assert min(printed["compile_seconds"], printed["run_seconds"]) > 0
    assert printed["parameters"] == {"protocol": {"bias": -1}, "scenario": jaxra.Scenario().to_dict()}
    assert printed["versions"]["jaxra"] == jaxra.__version__
    assert any("advance" in path.name for path in (tmp_path / "jaxra").iterdir())


def test_the_first_command_compares_protocols(capsys):
    failures = output(capsys, "simulate").split("\n\n")[1]
    rows = {line.split()[0]: line.split() for line in failures.splitlines()}
    assert float(rows["sucre"][1]) == pytest.approx(0.8082, abs=0.006)
    assert float(rows["acbpc"][1]) == pytest.approx(0.7468, abs=0.006)


def test_collisions_takes_the_cell_flags(capsys):
    text = output(
        capsys, "collisions", "--protocol=sucre", "--contenders=1,2,5:6", "--nointerference", "--format=json"
    )
    expected = jaxra.collisions(jaxra.SUCRe(), jaxra.Scenario(interference=False), contenders=[1, 2, 5, 6])
    assert strict_json(text)["resolved"] == expected.resolved.value.tolist()


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("simulate --activation_probability=1.5", "activation_probability"),
        ("simulate --num_pilots=0", "num_pilots"),
        ("simulate --shadowing_db=nan", "shadowing_db"),
        ("simulate --min_distance_m=300", "min_distance_m"),
        ("simulate --protocol=aloha", "aloha"),
        ("simulate --protocol=acbpc --bias=-5", "bias"),
        ("simulate --num_ues=1e11", "num_ues"),
        ("simulate --engine=antenna --num_antennas=65536 --num_pilots=60000", "num_antennas"),
        ("simulate --num_ue=5", "--num_ues?"),
        ("simulate --num_ues", "num_ues"),
        ("simulate sucre", "sucre"),
        ("simulate --flagfile=missing.txt", "missing.txt"),
        ("simulate --population=missing.csv", "missing.csv"),
        ("simulate --protocol=missing:Protocol", "missing"),
        ("simulate --protocol=json:loads", "loads"),
        ("collisions --contenders=1,x", "contenders"),
        ("sweep --over=num_ues=1000", "--out"),
        ("sweep --out=x --over=num_ues=1000:500:9000", "start:stop:step"),
        ("sweep --out=x --over=num_ues", "--over"),
        ("sweep --out=x --over=num_ues=1,2 --num_ues=3", "num_ues"),
        ("tune --protocol=baseline", "baseline"),
        ("tune --params=target_snr_db", "target_snr_db"),
        ("plot missing", "missing"),
        ("simulat", "simulate"),
    ],
)
def test_bad_input_gets_one_line(arguments, named, capsys, tmp_path, monkeypatch, no_compiling):
    monkeypatch.chdir(tmp_path)
    assert main(arguments.split()) == 2
    printed = capsys.readouterr()
    (line,) = printed.err.splitlines()
    assert named in line
    assert not printed.out
    assert not list(tmp_path.iterdir())


def test_help_shows_only_the_commands_own_flags(capsys):
    simulate, reproduce = (output(capsys, command, "--helpfull") for command in ("simulate", "reproduce"))
    assert "--cell_radius_m=250" in simulate
    assert "in dB" in simulate
    assert not any(flag in simulate for flag in ("--over", "--quick", "--logtostderr"))
    assert "--target_snr_db" in simulate.partition("Protocol acbpc, hybrid:")[2].partition("Protocol")[0]
    assert "Strongest-user collision resolution" in output(capsys, "protocols")
    assert "--quick" in reproduce
    assert "--num_ues" not in reproduce


@pytest.mark.parametrize("command", ["simulate", "sweep", "tune", "compare", "capacity"])
def test_the_short_help_fits_a_screen_and_points_to_the_rest(capsys, command):
    short, full = (output(capsys, command, flag) for flag in ("--help", "--helpfull"))
    assert len(short.splitlines()) <= 60
    assert "--num_ues" in short and "--helpfull" in short
    assert "--battery" in full and "--battery" not in short


def test_every_command_has_its_flags_without_docstrings(monkeypatch):
    """They are gone under `python -OO`."""
    for function in (getattr(jaxra, each.calls) for each in COMMANDS.values() if each.calls):
        usual = flags_of_function(function)
        monkeypatch.setattr(function, "__doc__", None)
        bare = flags_of_function(function)
        assert {name: (spec.kind, default) for name, (spec, default) in bare.items()} == {
            name: (spec.kind, default) for name, (spec, default) in usual.items()
        }
    assert flags_of_function(jaxra.events)["num_trials"][0].check("num_trials", "1") == 1


@pytest.mark.filterwarnings("always:.*sets the protocol")
def test_a_name_that_a_protocol_has_is_the_protocols_everywhere(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "crowd.py").write_text(OWN_PROTOCOL.replace("chance", "activation_probability"))
    flags = ["--protocol=crowd.py:Coin", "--activation_probability=0.25", *SHORT]
    assert main(["simulate", *flags]) == 0
    printed = capsys.readouterr()
    assert "sets the protocol's parameter" in printed.err
    parameters = strict_json(printed.out)["parameters"]
    assert parameters["protocol"]["activation_probability"] == 0.25
    assert parameters["scenario"]["activation_probability"] == jaxra.Scenario().activation_probability


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_flagfile_saved_on_windows(capsys, tmp_path, encoding):
    flags = tmp_path / "flags.txt"
    flags.write_bytes('--protocol=sucre \r\n# σ\r\n\r\n--bias="-7"\r\n--num_antennas 8\r\n'.encode(encoding))
    text = output(
        capsys, "collisions", f"--flagfile={flags}", "--contenders=2", "--num_antennas=9", "--format=json"
    )
    parameters = strict_json(text)["parameters"]
    assert (parameters["protocol"]["bias"], parameters["scenario"]["num_antennas"]) == (-7, 9)


def test_a_flagfiles_error_names_its_line(capsys, tmp_path):
    (tmp_path / "flags.txt").write_text("--seed=1\n--num_pilots=0\n")
    assert main(["simulate", f"--flagfile={tmp_path / 'flags.txt'}"]) == 2
    assert "line 2: num_pilots" in capsys.readouterr().err


@pytest.mark.slow
def test_a_users_protocol_and_population_in_simulate_sweep_and_tune(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    (tmp_path / "coins.py").write_text(OWN_PROTOCOL)
    (tmp_path / "ues.csv").write_text("gain_db,x_m,y_m\n5,30,40\n9,0,100\n")
    cell = ["--protocol=coins:Coin", "--population=ues.csv", "--max_attempts=1", "--num_ues=50000"]
    printed = strict_json(output(capsys, "simulate", *cell, "--chance=0.25", *SHORT))
    # Five UEs per pilot: a UE gets in with chance p exp(−5 p), which is largest at p = 0.2.
    assert abs(printed["failure_probability"] - 0.928374) < 4.5 * printed["failure_probability_stderr"]
    output(capsys, "sweep", *cell, "--over=chance=0.25,0.5", "--out=study", *SHORT[:2])
    assert jaxra.load("study").failure_probability.sel(chance=0.25).item() == printed["failure_probability"]
    tuned = strict_json(output(capsys, "tune", *cell, "--format=json", "--num_trials=64"))
    assert tuned["params"] == {"chance": pytest.approx(0.2, abs=0.01)}
    assert tuned["after"]["failure_probability"] < tuned["before"]["failure_probability"]
    assert tuned["after"]["failure_probability_stderr"] > 0


@pytest.mark.slow
def test_a_preset_with_a_flag_over_it(capsys):
    text = output(
        capsys, "simulate", "--preset=tr37868", "--num_ues=5000", "--num_trials=16", "--format=json"
    )
    printed = strict_json(text)
    assert (printed["protocol"], printed["failure_probability"]) == ("baseline", 0)
    assert abs(printed["mean_delay_ms"] - 28.132) < 4.5 * (printed["mean_delay_ms_stderr"] + 0.05)


@pytest.mark.slow
def test_an_axis_replaces_a_presets_rival_as_its_flag_does(capsys, tmp_path):
    common = [
        "--preset=tr37868",
        "--protocol=baseline",
        "--num_ues=3000",
        "--burst_blocks=200",
        "--num_trials=4",
    ]
    alone = strict_json(output(capsys, "simulate", *common, "--retry_probability=0.1", "--format=json"))
    output(capsys, "sweep", *common, "--over=retry_probability=0.1", f"--out={tmp_path}")
    assert jaxra.load(tmp_path).mean_delay_ms.item() == alone["mean_delay_ms"]


@pytest.mark.parametrize("command", ["compare", "tune"])
def test_ctrl_c_promises_to_resume_only_with_a_folder(command, capsys, monkeypatch):
    interrupted = functools.wraps(getattr(jaxra, command))(mock.Mock(side_effect=KeyboardInterrupt))
    monkeypatch.setattr(jaxra, command, interrupted)
    assert main([command]) == main([command, "--out=folder"]) == 130
    assert (
        capsys.readouterr().err == "jaxra: interrupted\njaxra: interrupted; run the same command to resume\n"
    )


def test_ctrl_c_is_not_mistaken_for_an_error_of_jax(capsys, monkeypatch):
    def compare_structures(*_, **__):
        return jax.tree.structure(jaxra.SUCRe()) == jax.tree.structure(jaxra.SUCRe())

    monkeypatch.setattr("jaxra.rules.fields._Static.__eq__", mock.Mock(side_effect=KeyboardInterrupt))
    monkeypatch.setattr(jaxra, "tune", compare_structures)
    assert main(["tune"]) == 130
    assert capsys.readouterr().err == "jaxra: interrupted\n"


def test_ctrl_c_within_a_finaliser_is_not_lost(capsys, monkeypatch):
    class Interrupted:
        def __del__(self):
            raise KeyboardInterrupt

    def go_on(*_, **__):
        Interrupted()
        for _ in range(1000):
            time.sleep(0.01)

    monkeypatch.setattr(jaxra, "tune", go_on)
    # A job in a shell's background starts with the signal ignored.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        assert main(["tune"]) == 130
    finally:
        signal.signal(signal.SIGINT, before)
    assert capsys.readouterr().err == "jaxra: interrupted\n"


@pytest.mark.parametrize(
    "command",
    [
        "events --population=ues.csv --out=ues.csv",
        "events --arrivals_per_block=ues.csv --out=folder/../ues.csv",
        "events --population=link.csv --out=ues.csv",
        "events --flagfile=flags.csv --out=flags.csv",
        "population ues.csv --out=./ues.csv",
        "sweep --over=population=ues.csv,folder/results.csv --out=folder",
        "tune --population=folder/path.csv --out=folder",
        "compare --population=folder/leads.csv --out=folder",
        "front --population=folder/front.csv --out=folder",
    ],
)
def test_no_command_overwrites_its_input(command, tmp_path, monkeypatch, capsys, no_compiling):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "folder").mkdir()
    for name in ("ues", "folder/results", "folder/path", "folder/leads", "folder/front"):
        (tmp_path / f"{name}.csv").write_text("gain_db\n5\n")
    (tmp_path / "flags.csv").write_text("--seed=1\n")
    (tmp_path / "link.csv").hardlink_to("ues.csv")
    assert main(command.split()) == 2
    assert "out would overwrite the input" in capsys.readouterr().err


@pytest.mark.slow
def test_the_devices_follow_the_rows_of_each_population_in_a_sweep(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for count in (2, 3):
        (tmp_path / f"{count}.csv").write_text("gain_db\n" + "20\n" * count)
    devices = ["--persistent", "--each_row_once", "--period_blocks=4", "--protocol=baseline"]
    output(capsys, "sweep", *devices, "--over=population=2.csv,3.csv", "--num_trials=8", "--out=study")
    assert jaxra.load("study").admissions_per_block.values[0] == pytest.approx([2 / 4, 3 / 4], rel=0.03)

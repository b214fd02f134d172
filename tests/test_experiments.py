"""Each script that users copy runs, at a tiny size, on the public API alone."""

import ast
import json
import runpy

import matplotlib.pyplot as plt
import pytest
from absl import flags
from support import ROOT, assert_agrees, assert_typesets

import jaxra
from jaxra.results.storing import estimate_in

SCRIPTS = sorted((ROOT / "experiments").glob("*.py"))
TINY = {
    "burst": "--num_trials=4",
    "figure1_load": "--step=15000 --target_stderr=0.002",
    "figure2_collisions": "--target_stderr=0.002",
    "figure3_distance": "--target_stderr=0.002",
    "figure4_energy": "--target_stderr=0.002",
    "hysteresis": "--least_load=3500",
    "train_learned": "--num_steps=2 --num_trials=4 --loads=3500",
    "train_learned_net": "--generations=2 --num_trials=2 --loads=1000",
    "train_learned_sic": "--generations=2 --num_trials=4 --num_ues=1000",
    "tune_acbpc": "--num_steps=2 --num_trials=32 --caps=0.76",
    "tune_sucre": "--num_steps=2 --num_trials=32 --loads=15000 --points=2",
}
each_script = pytest.mark.parametrize("script", SCRIPTS, ids=lambda path: path.stem)


@pytest.fixture
def own_flags():
    """The scripts run in this process, to share its compiled programs, so each must take its flags away."""
    before = set(flags.FLAGS)
    yield flags.FLAGS
    for name in set(flags.FLAGS) - before:
        if flags.FLAGS.find_module_defining_flag(name) not in ("absl.app", "absl.logging"):
            delattr(flags.FLAGS, name)
    flags.FLAGS.unparse_flags()
    plt.close("all")


@pytest.mark.parametrize(
    "script", [x for x in SCRIPTS if x.stem not in ("submission", "xl_mimo")], ids=lambda path: path.stem
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxra.JaxraWarning")  # two steps tune nothing, and say so
def test_a_script_runs_and_writes_its_result(script, own_flags, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    main = runpy.run_path(str(script))["main"]
    main(own_flags([script.name, *TINY[script.stem].split()]))
    written = list(tmp_path.iterdir())
    assert written
    for path in written:
        if path.suffix == ".json":
            assert jaxra.load_protocol(path).name == script.stem.removeprefix("train_")
        else:
            assert plt.imread(path).std() > 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxra.JaxraWarning")
def test_a_submission_compiles_with_no_overfull_box(own_flags, tmp_path):
    main = runpy.run_path(str(ROOT / "experiments" / "submission.py"))["main"]
    tiny = "--loads=12000,15000 --num_trials=4 --budget=200000 --pin=fraction,bias,target_snr_db,max_attempts"
    main(own_flags(["submission.py", f"--out={tmp_path}", *tiny.split()]))
    assert len(list(tmp_path.glob("figure*.pdf"))) == 4
    assert_typesets(tmp_path / "paper.tex")


@pytest.mark.parametrize(
    ("most", "failure", "attempts", "rate"),
    [(1, (0.857, 0.002), (9.21, 0.02), (35.6, 0.3)), (2, (0.0064, 0.0007), (1.85, 0.02), (172, 1))],
)
@pytest.mark.slow
def test_the_large_array_agrees_with_a_program_that_follows_each_antenna(
    most, failure, attempts, rate, own_flags, capsys
):
    main = runpy.run_path(str(ROOT / "experiments" / "xl_mimo.py"))["main"]
    main(own_flags(["xl_mimo.py", f"--most={most}", "--format=json"]))
    found = json.loads(capsys.readouterr().out)
    assert_agrees(estimate_in(found, "failure_probability"), *failure)
    assert_agrees(estimate_in(found, "mean_attempts"), *attempts)
    assert_agrees(estimate_in(found["scores_per_block"], "rate"), *rate)


@each_script
def test_a_script_uses_public_names_alone(script):
    for node in ast.walk(ast.parse(script.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.module.startswith("jaxra")
        if isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "jaxra":
            assert node.attr in jaxra.__all__

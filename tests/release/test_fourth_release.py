"""What was written or stored with the fourth release keeps working. Its data must never be regenerated."""

import dataclasses
import json
import shutil

import fourth_program as program
import jax
import numpy as np
import pytest
import second_program
import surface
from fourth_protocols import Loyal
from support import DATA, assert_agrees

import jaxra

STORED = DATA / "fourth-release"
RELEASE = json.loads((STORED / "surface.json").read_text(encoding="utf-8"))
# A later release may add warnings.
pytestmark = pytest.mark.filterwarnings("ignore::jaxra.JaxraWarning")
with_the_same_jax = pytest.mark.skipif(
    jax.__version__ != "0.10.2", reason="a user's rules are known by a digest that holds for one JAX"
)


def stored_json(name):
    return json.loads((STORED / name).read_text(encoding="utf-8"))


def assert_keeps_attributes_and_keys(name, today):
    assert set(RELEASE["attributes"][name]) <= set(surface.attributes(today))
    assert set(surface.keys(stored_json(f"{name}.json"))) <= set(surface.keys(today.to_dict()))


def test_every_call_still_binds():
    surface.assert_calls_bind(RELEASE["signatures"])


@pytest.mark.parametrize("command", RELEASE["flags"])
def test_every_flag_is_still_there(command, capsys):
    assert set(RELEASE["flags"][command]) <= set(surface.flags(command, lambda: capsys.readouterr().out))


def test_the_scenario_and_the_rules_views_keep_their_fields():
    assert RELEASE["scenario"].items() <= jaxra.Scenario().to_dict().items()
    today = second_program.views() | {"Attempt": [each.name for each in dataclasses.fields(jaxra.Attempt)]}
    for name, before in (RELEASE["views"] | {"Attempt": RELEASE["attempt"]}).items():
        assert today[name][: len(before)] == before


@pytest.mark.slow
def test_results_keep_their_attributes_keys_and_numbers():
    results = program.results()
    for key, before in RELEASE["numbers"].items():
        name, _, age = key.partition("/")
        assert_agrees(results[name].mean_age_blocks if age else results[name].failure_probability, *before)
    for name in ("cells", "devices", "error_rates"):
        assert_keeps_attributes_and_keys(name, results[name])
    assert set(RELEASE["attributes"]["step"]) <= set(surface.attributes(program.steps_of_devices()))


@pytest.mark.slow
def test_plans_keep_their_attributes_keys_and_numbers():
    plans = program.plans()
    for name, today in plans.items():
        assert_keeps_attributes_and_keys(name, today)
    stored = stored_json("capacity.json")
    assert_agrees(plans["capacity"].num_ues, stored["num_ues"], stored["num_ues_stderr"])


@pytest.mark.slow
def test_a_users_parameters_keep_their_flags(capsys):
    own = program.printed_json(lambda: capsys.readouterr().out)["parameters"]["protocol"]
    assert list(own.values()) == [10.0, 5, True, 4]


def test_protocol_files_open():
    assert jaxra.load_protocol(STORED / "own.json", cls=Loyal) == Loyal(target_db=5)
    assert jaxra.load_protocol(STORED / "learned_net.json") == jaxra.LearnedNet()
    assert jaxra.load_protocol(STORED / "capacity.json") == jaxra.ACBPC()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["cells", "devices", "error_rates"])
def test_a_stored_result_repeats(name):
    stored = stored_json(f"{name}.json")
    again = jaxra.repeat(STORED / f"{name}.json").failure_probability
    assert_agrees(again, stored["failure_probability"], stored["failure_probability_stderr"])


@pytest.mark.slow
def test_an_unfinished_study_opens_resumes_and_grows(tmp_path):
    folder = shutil.copytree(STORED / "study", tmp_path / "study")
    values, stderrs = np.array(RELEASE["study_age"])
    assert jaxra.load(folder / "results.nc").mean_age_blocks.values.tolist() == values.tolist()
    assert np.isnan(jaxra.load(folder).mean_age_blocks.values[:, 2]).all()

    study = program.study(folder, num_ues=[*program.STUDY["num_ues"], 45])
    assert set(RELEASE["study"]) <= set(study.variables)
    today = study.mean_age_blocks.sel(num_ues=program.STUDY["num_ues"]).values
    assert today[:, :2].tolist() == values[:, :2].tolist()
    assert np.all(np.abs(today - values) <= 4.5 * np.sqrt(2) * stderrs)
    assert len(list((folder / "points").iterdir())) == study.mean_age_blocks.size


def test_a_finished_tuning_opens_whole():
    stored = stored_json("tuning/finished/tuned.json")
    tuned = jaxra.load_tuning(STORED / "tuning/finished")
    assert set(RELEASE["attributes"]["tuned"]) <= set(surface.attributes(tuned))
    assert tuned.protocol == Loyal(**stored["params"])
    assert tuned.after.results[0].mean_age_blocks.value == stored["after"]["mean_age_blocks"]
    assert tuned.path.values.shape == (program.TUNING["num_steps"], 1)


@with_the_same_jax
def test_the_call_of_a_finished_tuning_only_loads_it(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxra.run.simulation.run", pytest.fail)
    folder = shutil.copytree(STORED / "tuning/finished", tmp_path / "tuning")
    assert program.tune(folder).params == stored_json("tuning/finished/tuned.json")["params"]


def test_a_front_is_drawn_from_its_folder_and_its_call_only_loads_it(tmp_path, no_compiling):
    folder = shutil.copytree(STORED / "front", tmp_path / "front")
    stored = [stored_json(f"front/max_failure-{cap}/tuned.json") for cap in program.FRONT["max_failures"]]
    assert [each.params for each in program.front(folder)] == [each["params"] for each in stored]
    assert jaxra.plot_front(folder) is not None


@with_the_same_jax
@pytest.mark.slow
def test_an_unfinished_tuning_finishes_from_its_journal(tmp_path):
    folder = shutil.copytree(STORED / "tuning/unfinished", tmp_path / "tuning")
    tuned = program.tune(folder)
    assert not list(folder.glob("unfinished-*"))
    assert tuned.params == stored_json("tuning/finished/tuned.json")["params"]

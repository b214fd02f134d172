"""What was written or stored with the third release keeps working. Its data must never be regenerated."""

import json
import shutil

import jax
import numpy as np
import pytest
import second_program
import surface
import third_program as program
from support import DATA, assert_agrees
from third_protocols import TwoCopies

import jaxra

STORED = DATA / "third-release"
RELEASE = json.loads((STORED / "surface.json").read_text(encoding="utf-8"))
# A later release may add warnings.
pytestmark = pytest.mark.filterwarnings("ignore::jaxra.JaxraWarning")


def stored_json(name):
    return json.loads((STORED / name).read_text(encoding="utf-8"))


def test_every_call_still_binds():
    surface.assert_calls_bind(RELEASE["signatures"])


@pytest.mark.parametrize("command", RELEASE["flags"])
def test_every_flag_is_still_there(command, capsys):
    assert set(RELEASE["flags"][command]) <= set(surface.flags(command, lambda: capsys.readouterr().out))


def test_the_scenario_and_the_rules_views_keep_their_fields():
    assert RELEASE["scenario"].items() <= jaxra.Scenario().to_dict().items()
    for name, today in second_program.views().items():
        assert today[: len(RELEASE["views"][name])] == RELEASE["views"][name]


@pytest.mark.slow
@pytest.mark.slow
def test_results_keep_their_attributes_keys_and_numbers():
    results = program.results(DATA / "cases")
    for name, result in results.items():
        assert_agrees(result.failure_probability, *RELEASE["numbers"][name])
    assert set(RELEASE["reports"]) <= set(results["grant_free"].reports)
    assert set(RELEASE["attributes"]["result"]) <= set(surface.attributes(results["noma"]))
    assert set(surface.keys(stored_json("result.json"))) <= set(surface.keys(results["noma"].to_dict()))


def test_detections_keep_their_attributes_keys_and_numbers():
    found = program.detections()
    for name, each in found.items():
        assert_agrees(each.miss_probability, *RELEASE["numbers"][name])
    assert set(RELEASE["attributes"]["detection"]) <= set(surface.attributes(found["detection"]))
    stored, today = stored_json("detection.json"), found["detection"].to_dict()
    assert set(surface.keys(stored)) <= set(surface.keys(today))
    assert today["format_version"] == stored["format_version"]


@pytest.mark.slow
def test_a_users_parameters_keep_their_flags(capsys):
    own = program.printed_json(lambda: capsys.readouterr().out)["parameters"]["protocol"]
    assert list(own.values()) == [3.0, 0.5, 9, True, 4]


@pytest.mark.slow
def test_the_centred_environments_keep_their_spaces():
    for name, (*spaces, info) in program.centred_environments().items():
        *spaces_before, info_before = RELEASE["environments"][name]
        assert spaces == spaces_before and set(info_before) <= set(info)


def test_protocol_files_open():
    assert jaxra.load_protocol(STORED / "own.json", cls=TwoCopies) == TwoCopies(least_db=5)
    assert jaxra.load_protocol(STORED / "learned_sic.json") == jaxra.LearnedSIC()
    tuned = stored_json("tuning/finished/tuned.json")
    assert jaxra.load_protocol(STORED / "tuning/finished/protocol.json") == jaxra.ACBPC(**tuned["params"])


def test_a_stored_result_repeats():
    stored, again = stored_json("result.json"), jaxra.repeat(STORED / "result.json")
    assert_agrees(
        again.failure_probability, stored["failure_probability"], stored["failure_probability_stderr"]
    )


@pytest.mark.slow
def test_an_unfinished_study_opens_resumes_and_grows(tmp_path):
    folder = shutil.copytree(STORED / "study", tmp_path / "study")
    values, stderrs = np.array(RELEASE["study_failure"])
    assert jaxra.load(folder / "results.nc").failure_probability.values.tolist() == values.tolist()
    assert np.isnan(jaxra.load(folder).failure_probability.values[:, 2]).all()

    grown = program.STUDY | {"num_ues": [*program.STUDY["num_ues"], 9000]}
    study = jaxra.sweep(program.study_protocols(), jaxra.Scenario(**program.STUDY_CELL), **grown, out=folder)
    assert set(RELEASE["study"]) <= set(study.variables)
    today = study.failure_probability.values
    assert today[:, :2].tolist() == values[:, :2].tolist()
    assert np.all(np.abs(today[:, :3] - values) <= 4.5 * np.sqrt(2) * stderrs)
    assert len(list((folder / "points").iterdir())) == today.size


@pytest.mark.skipif(jax.__version__ != "0.10.2", reason="a journal holds only for the JAX that wrote it")
@pytest.mark.slow
def test_an_unfinished_tuning_finishes_from_its_journal(tmp_path, the_journals_processor):
    folder = shutil.copytree(STORED / "tuning/unfinished", tmp_path / "tuning")
    tuned = jaxra.tune(jaxra.ACBPC(), jaxra.Scenario(min_sinr_db=0), **program.TUNING, out=folder)
    assert not list(folder.glob("unfinished-*"))
    assert tuned.params == stored_json("tuning/finished/tuned.json")["params"]

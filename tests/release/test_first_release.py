"""What was written or stored with the first release keeps working. Its data must never be regenerated."""

import json
import shutil

import numpy as np
import program
import pytest
import surface
from own_protocol import EveryHook
from support import DATA, assert_agrees

import jaxra

RELEASE = json.loads((DATA / "first-release.json").read_text(encoding="utf-8"))
# A later release may add warnings.
pytestmark = pytest.mark.filterwarnings("ignore::jaxra.JaxraWarning")


@pytest.fixture(scope="module")
def objects(tmp_path_factory):
    return program.objects(tmp_path_factory.mktemp("release"))


def test_every_call_still_binds():
    surface.assert_calls_bind(RELEASE["signatures"])


@pytest.mark.parametrize("command", RELEASE["flags"])
def test_every_flag_is_still_there(command, capsys):
    assert set(RELEASE["flags"][command]) <= set(surface.flags(command, lambda: capsys.readouterr().out))


@pytest.mark.slow
def test_results_keep_their_attributes_and_keys(objects):
    for name, before in RELEASE["attributes"].items():
        assert not set(before) - set(surface.attributes(objects[name])), name
    for name, before in RELEASE["tuples"].items():
        assert list(objects[name]._fields) == before, "programs unpack these"
    for name, before in RELEASE["json"].items():
        assert not set(before) - set(surface.keys(objects[name].to_dict())), name
    assert not set(RELEASE["study"]) - set(objects["study"].variables)


@pytest.mark.slow
def test_a_protocol_with_every_hook_gives_the_releases_numbers(objects, capsys):
    result = objects["result"]
    for name, (value, stderr) in RELEASE["numbers"].items():
        assert_agrees(getattr(result, name), value, stderr)
    assert objects["study"].energy.sel(barring_factor=0.9).item() == result.energy.value
    assert program.printed_json(lambda: capsys.readouterr().out)["energy"] == result.energy.value


@pytest.mark.slow
def test_an_unfinished_study_of_a_users_protocol_opens_resumes_and_grows(tmp_path):
    folder = shutil.copytree(DATA / "study-v1-own", tmp_path / "study")
    stored = jaxra.load(folder).failure_probability.values[0]
    assert np.isnan(stored).tolist() == [False, False, True]
    for loads in ([13_000, 14_000, 15_000], [13_000, 14_000, 15_000, 14_500]):
        study = jaxra.sweep([EveryHook()], num_ues=loads, num_trials=64, num_blocks=64, out=folder)
        failure = study.failure_probability.values[0]
        assert failure[:2].tolist() == stored[:2].tolist()
        assert np.all(failure[2:] > failure[0])
        assert len(list((folder / "points").iterdir())) == len(loads)
    assert jaxra.load(folder).failure_probability.values[0].tolist() == failure.tolist()

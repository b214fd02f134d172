"""A program that follows the manual of the latest release keeps working."""

import json

import program
import pytest
import surface
from support import DATA, assert_agrees

import jaxra
from jaxra.cli import main
from jaxra.results import migrations

RELEASE = json.loads((DATA / "fifth-release" / "surface.json").read_text(encoding="utf-8"))
# A later release may add warnings.
pytestmark = pytest.mark.filterwarnings("ignore::jaxra.JaxraWarning")


def assert_keep_attributes_and_keys(objects):
    for name, today in objects.items():
        assert not set(RELEASE["attributes"][name]) - set(surface.attributes(today)), name
        if name in RELEASE["json"]:
            assert not set(RELEASE["json"][name]) - set(surface.keys(today.to_dict())), name


def test_every_call_still_binds():
    surface.assert_calls_bind(RELEASE["signatures"])


@pytest.mark.parametrize("command", RELEASE["flags"])
def test_every_flag_is_still_there(command):
    assert set(RELEASE["flags"][command]) <= set(surface.flags(command))


def test_the_scenario_and_the_rules_views_keep_their_fields():
    assert (
        migrations.scenario_values(RELEASE["scenario"], "0.5.0").items() <= jaxra.Scenario().to_dict().items()
    )
    for name, today in surface.views().items():
        assert today[: len(RELEASE["views"][name])] == RELEASE["views"][name]


@pytest.mark.slow
def test_results_keep_their_attributes_keys_and_numbers():
    results = program.results()
    assert_keep_attributes_and_keys(results)
    for name, result in results.items():
        assert_agrees(result.failure_probability, *RELEASE["numbers"][name])


@pytest.mark.slow
def test_the_other_answers_keep_their_attributes_keys_and_numbers():
    answers = program.answers()
    assert_keep_attributes_and_keys(answers)
    assert_agrees(answers["capacity"].num_ues, *RELEASE["numbers"]["capacity"])
    assert_agrees(answers["detection"].miss_probability, *RELEASE["numbers"]["detection"])


@pytest.mark.slow
def test_the_pure_functions_and_the_environments_keep_their_forms():
    assert_keep_attributes_and_keys(program.pytrees())
    for name, (*spaces, info) in program.environments().items():
        *spaces_before, info_before = RELEASE["environments"][name]
        assert spaces == spaces_before and set(info_before) <= set(info)


@pytest.mark.slow
def test_the_readmes_loop_descends_as_it_did():
    assert program.share_after_descent() == pytest.approx(RELEASE["share_after_descent"], abs=0.005)


@pytest.mark.slow
def test_a_users_parameters_keep_their_flags(capsys):
    given = [f"--{name}={value}" for name, value in (program.SIZES | program.DEVICES).items()]
    own = ["--protocol=fourth_protocols:Loyal", "--period_blocks=5", "--each_row_once", "--num_sites=4"]
    assert main(["simulate", *own, *given, "--min_sinr_db=0", "--format=json"]) == 0
    assert list(json.loads(capsys.readouterr().out)["parameters"]["protocol"].values()) == [10.0, 5, True, 4]

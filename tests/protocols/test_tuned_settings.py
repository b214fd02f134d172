"""A tuned protocol takes its own attempts, and other settings of the scenario, wherever it is run."""

import json

import pytest
from support import assert_agrees

import jaxra
from jaxra import Scenario
from jaxra.cli import main
from jaxra.model.scenario import Setting

SIZES = {"num_trials": 16, "num_blocks": 128, "warmup_blocks": 128}
FLAGS = [f"--{name}={value}" for name, value in SIZES.items()]


@pytest.fixture
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def store(name, protocol="baseline", **settings):
        parameters = {"protocol": {}, "scenario": settings}
        content = {"format_version": 1, "protocol_class": protocol, "parameters": parameters}
        (tmp_path / name).write_text(json.dumps(content))
        return jaxra.load_protocol(name)

    return store


def printed(capsys, *arguments):
    assert main(arguments) == 0
    return capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:.*no UE was admitted")
def test_files_with_different_attempts_run_side_by_side(stored, capsys):
    stored("one.json", max_attempts=1)
    stored("three.json", max_attempts=3)
    command = ["simulate", "--protocols=one.json,three.json,baseline", *FLAGS]
    results = json.loads(printed(capsys, *command, "--format=json"))
    assert [each["parameters"]["scenario"]["max_attempts"] for each in results] == [1, 3, 10]
    alone = jaxra.simulate(jaxra.Baseline(), Scenario(max_attempts=3), **SIZES)
    assert results[1]["failure_probability"] == alone.failure_probability.value
    heading = "Protocols: baseline (max_attempts=1), baseline (max_attempts=3), baseline (max_attempts=10)"
    assert printed(capsys, *command).startswith(heading)
    overruled = json.loads(printed(capsys, *command, "--max_attempts=10", "--format=json"))
    assert {each["parameters"]["scenario"]["max_attempts"] for each in overruled} == {10}


def test_a_sweep_keeps_each_ones_attempts_unless_they_are_an_axis(stored):
    protocols = [stored("one.json", max_attempts=1), stored("three.json", max_attempts=3)]
    study = jaxra.sweep(protocols, num_ues=[15_000], out="study", **SIZES)
    assert study.protocol.values.tolist() == ["baseline (max_attempts=1)", "baseline (max_attempts=3)"]
    assert study.mean_attempts.values[:, 0] == pytest.approx([1, 3], abs=0.1)
    swept = jaxra.sweep(dict(zip("ab", protocols, strict=True)), max_attempts=[1], **SIZES)
    assert swept.mean_attempts.values.ravel().tolist() == [1, 1]
    relabelled = dict(zip(study.protocol.values, protocols[::-1], strict=True))
    with pytest.raises(jaxra.InputError, match="holds a study with max_attempts=1, not 3"):
        jaxra.sweep(relabelled, num_ues=[15_000], out="study", **SIZES)


@pytest.mark.slow
def test_each_capacity_is_that_of_its_own_attempts(stored):
    protocols = {"one": stored("one.json", max_attempts=1), "two": stored("two.json", max_attempts=2)}
    one, two = jaxra.capacity(protocols, max_failure=0.1, precision=0.05)
    # An attempt among g on a pilot fails with q = 1 − exp(−g), and n attempts offer (1 − qⁿ) / (1 − q) each.
    assert_agrees(one.num_ues, 1054, 25)
    assert_agrees(two.num_ues, 2888, 120)


def test_each_side_of_a_mix_keeps_its_attempts_and_a_plain_one_has_the_scenarios(stored, capsys):
    two, three = stored("two.json", max_attempts=2), stored("three.json", max_attempts=3)
    for both, attempts in (
        (jaxra.mix(two, three), (2, 3)),
        (jaxra.mix(two, jaxra.Baseline()), (2, 10)),
        (jaxra.mix(jaxra.Baseline(), three), (10, 3)),
    ):
        jaxra.save_protocol(both, "both.json")
        for each in (both, jaxra.load_protocol("both.json")):
            protocol, scenario = Setting.of(each, Scenario())
            assert (scenario.max_attempts, protocol.other_max_attempts) == attempts
    result = json.loads(
        printed(capsys, "simulate", "--protocol=two.json+three.json", "--format=json", *FLAGS)
    )
    assert result["by_side"]["mean_attempts"] == pytest.approx([2, 3], abs=0.2)
    with pytest.raises(jaxra.InputError, match="different barring_factor"):
        jaxra.mix(stored("a.json", barring_factor=0.5), stored("b.json", barring_factor=0.6))


def test_what_the_user_sets_overrules_the_tuned_value_and_a_preset_does_not(stored):
    tuned = stored("tuned.json", "sucre", max_attempts=3, backoff_window=4).replace(bias=-5)
    scenario = Setting.of(tuned, Scenario.preset("tr37868")).scenario
    assert (scenario.max_attempts, scenario.backoff_window, scenario.backoff_ms) == (3, 4, None)
    for named in (Scenario(max_attempts=10), Scenario().replace(max_attempts=10).replace(num_ues=5)):
        with pytest.warns(
            jaxra.JaxraWarning, match="tuned with max_attempts=3, but runs with the scenario's 10"
        ):
            assert Setting.of(tuned, named).scenario.max_attempts == 10


@pytest.mark.slow
def test_a_second_tuning_keeps_the_settings_of_the_first(stored):
    jaxra.tune(stored("first.json", "sucre", max_attempts=2), num_steps=2, num_trials=8, out="again")
    for path in ("again/protocol.json", "again/tuned.json"):
        assert Setting.of(jaxra.load_protocol(path), Scenario()).scenario.max_attempts == 2

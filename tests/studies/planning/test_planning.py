"""Capacity, sensitivity, relative targets, and tunings that load."""

import concurrent.futures
import json
import math
import threading
import time
import warnings

import numpy as np
import pytest
from support import DATA, assert_agrees

import jaxra
from jaxra import InputError, JaxraWarning, Scenario, cli
from jaxra.results.estimates import binomial, normal
from jaxra.studies.planning.search import LoadSearch
from jaxra.studies.tuning.problem import Evaluator

ONE_ATTEMPT = Scenario(max_attempts=1)
CURVES = {
    "shallow": (lambda load: 0.01 * load / 5000, 5000),
    "steep": (lambda load: min(0.01 * (load / 3300) ** 12, 0.9), 3300),
    "a cliff": (lambda load: 0.002 if load <= 7000 else 0.6, 7000),
    "a floor near the limit": (lambda load: min(0.008 + 0.002 * (load / 900) ** 3, 0.9), 900),
    "a few UEs": (lambda load: min(0.01 * load / 20.5, 0.9), 20),
}


def one_attempt_failure(num_ues, num_pilots=10):
    """Of a UE, whose rivals are the K0 − 1 others."""
    return 1 - (1 - 0.001 / num_pilots) ** (num_ues - 1)


def one_attempt_capacity(failure, num_pilots=10):
    return math.floor(1 + math.log1p(-failure) / math.log1p(-0.001 / num_pilots))


@pytest.mark.parametrize("name", CURVES)
def test_the_intervals_of_a_search_cover(name):
    curve, truth = CURVES[name]
    rng = np.random.default_rng(0)

    def measure(load, effort):
        cases = 20_000 * effort
        found = binomial(np.array(rng.binomial(cases, curve(load)) / cases), cases)
        return [jaxra.Estimate(*(part / 0.01 for part in vars(found).values()))]

    loads = [LoadSearch(measure, 0.02, 10**5).run(int(rng.integers(10, 20_000))).load for _ in range(200)]
    assert np.mean([each.low <= truth <= each.high for each in loads]) > 0.95 - 3 * np.sqrt(0.05 / 200)
    assert max(each.high - each.low for each in loads) <= 0.042 * truth + 1


def test_a_search_ends_soon_if_its_largest_load_lies_on_the_limit():
    efforts = []

    def measure(load, effort):
        efforts.append(effort)
        return [normal(load / 1000, 0.02 / math.sqrt(effort))]

    found = LoadSearch(measure, 0.02, 1000).run(1000).load
    assert found.low >= 980 and found.high == math.inf and max(efforts) <= 64


def test_capacity_has_its_closed_form_along_a_curve(capsys, tmp_path):
    flags = ["--protocol=baseline", "--max_attempts=1", "--max_failure=0.2", "--over=num_pilots=5,10"]
    assert cli.main(["capacity", *flags, "--format=json", f"--plot={tmp_path / 'curve.png'}"]) == 0
    for found, pilots in zip(json.loads(capsys.readouterr().out), (5, 10), strict=True):
        low, high = found["num_ues_interval"]
        assert low <= found["num_ues"] <= high <= 1.042 * low
        assert found["num_ues"] == pytest.approx(one_attempt_capacity(0.2, pilots), rel=0.04)
        assert (found["binding_limit"], found["point"]) == ("failure_probability", {"num_pilots": pilots})
    assert (tmp_path / "curve.png").exists()


@pytest.mark.slow
def test_the_intervals_of_the_simulator_cover():
    loads = [
        jaxra.capacity(jaxra.Baseline(), ONE_ATTEMPT, max_failure=0.2, precision=0.05, seed=seed).num_ues
        for seed in range(20)
    ]
    assert sum(each.low <= one_attempt_capacity(0.2) <= each.high for each in loads) >= 16


@pytest.mark.slow
def test_the_limit_that_binds_is_named():
    found = jaxra.capacity(jaxra.Baseline(), max_failure=0.01, limits={"delay_p90_ms": 0})
    assert found.binding_limit == "delay_p90_ms" and "delay_p90_ms ≤ 0" in str(found)
    # Nine in ten pass at once while G, the attempts on a pilot, is −ln 0.9. Then G e^−G UEs arrive on it.
    assert found.num_ues.value == pytest.approx(-math.log(0.9) * 0.9 * 10_000, rel=0.15)


@pytest.mark.slow
def test_questions_with_no_simple_answer_say_so():
    with pytest.warns(JaxraWarning, match="every load up to 3000"):
        found = jaxra.capacity(jaxra.Baseline(), ONE_ATTEMPT, max_failure=0.9, max_ues=3000)
    assert found.to_dict()["num_ues_interval"] == [3000, None] and found.binding_limit is None
    outage = ONE_ATTEMPT.replace(population=jaxra.Population([10, 10, -np.inf]))
    with pytest.warns(JaxraWarning, match="no load meets failure_probability"):
        assert jaxra.capacity(jaxra.Baseline(), outage, max_failure=0.1).num_ues.high == 0


@pytest.mark.slow
def test_a_cell_with_two_regimes_gets_both_loads():
    with pytest.warns(JaxraWarning, match="two regimes: from an empty start"):
        found = jaxra.capacity(jaxra.Baseline(), Scenario(max_attempts=30), max_failure=0.05, precision=0.05)
    assert found.num_ues_from_overload.high < 2600 < found.num_ues.low


@pytest.mark.slow
def test_tuning_raises_a_capacity_and_an_age_can_be_limited():
    with warnings.catch_warnings(action="ignore", category=JaxraWarning):
        start = jaxra.SUCRe(bias=-200.0)
        brief = Scenario(max_attempts=3)
        plain, tuned = (
            jaxra.capacity(start, brief, max_failure=0.3, precision=0.05, params=names)
            for names in (None, ["bias"])
        )
        devices = Scenario(
            persistent=True, activation_probability=1, num_pilots=1, barring_factor=0.02, bar_retries=True
        )
        aged = jaxra.capacity(jaxra.Baseline(), devices, limits={"age": 150})
    assert tuned.num_ues.low > plain.num_ues.high and tuned.params == {"bias": tuned.protocol.bias}
    assert aged.num_ues.value == pytest.approx(1 + math.log(1 / 3) / math.log(0.98), abs=2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs a limit"),
        ({"max_failure": 0}, "max_failure must be above 0"),
        ({"limits": {"mean_age_blocks": 9}}, "set persistent"),
        ({"limits": {"speed": 9}}, "limits must name"),
        ({"max_failure": 0.1, "over": {"num_ues": [1]}}, "what capacity finds"),
        ({"max_failure": 0.1, "params": ["bias"]}, "bias"),
    ],
)
def test_a_bad_question_is_refused(options, message, no_compiling):
    with pytest.raises(InputError, match=message):
        jaxra.capacity(jaxra.Baseline(), **options)


def test_sensitivity_has_its_closed_form():
    found = jaxra.sensitivity(jaxra.Baseline(), ONE_ATTEMPT, params=["num_ues", "num_pilots"])
    pilots, load = found.effects
    assert_agrees(pilots.change, (one_attempt_failure(15_000, 11) - one_attempt_failure(15_000, 9)) / 2)
    assert_agrees(load.change, (one_attempt_failure(15_750) - one_attempt_failure(14_250)) / 2)
    assert load.change.stderr < found.result.failure_probability.stderr / math.sqrt(
        2
    )  # as unpaired runs give
    assert len(jaxra.plot_sensitivity(found).axes[0].patches) == 2
    with pytest.raises(InputError, match="num_antennas has no effect"):
        jaxra.sensitivity(jaxra.Baseline(), params=["num_antennas"])


def test_a_relative_target_and_the_last_percentile():
    result = jaxra.simulate(jaxra.Baseline(), Scenario(num_ues=2500), target_relative_stderr=0.1)
    failure = result.failure_probability
    assert failure.value < 1e-3 and 0.03 < failure.stderr / failure.value <= 0.1
    law = result.delay_distribution
    assert result.delay_p999_ms.value == law.delay_ms[np.searchsorted(law.cdf.value, 0.999)]


def test_a_finished_tuning_loads_and_another_does_not_overwrite_it(tmp_path, monkeypatch):
    def tune(**changes):
        with warnings.catch_warnings(record=True, action="always") as caught:
            tuned = jaxra.tune(
                jaxra.SUCRe(), params=["bias"], num_steps=3, num_trials=16, out=tmp_path, **changes
            )
        return tuned, " ".join(str(each.message) for each in caught)

    first, _ = tune()
    with monkeypatch.context() as patch:
        patch.delattr(Evaluator, "runs")
        for again in (tune()[0], jaxra.load_tuning(tmp_path)):
            assert again.to_dict() == first.to_dict() and str(again) == str(first)
            assert again.after.results[0].to_dict() == first.after.results[0].to_dict()
            assert np.array_equal(again.path.values, first.path.values)
        assert jaxra.plot_front(tmp_path).axes[0].lines[0].get_xdata() == [first.after.energy.value]
    assert "earlier-1" in tune(seed=1)[1]
    assert jaxra.load_tuning(tmp_path / "earlier-1").params == first.params


@pytest.mark.parametrize(
    "summary", sorted(DATA.glob("*-release/**/tuned.json")), ids=lambda path: path.parent.name
)
def test_a_released_tuning_loads(summary, monkeypatch):
    monkeypatch.syspath_prepend(DATA.parent / "release")  # the modules of its users' protocols
    stored = json.loads(summary.read_text())
    tuned = jaxra.load_tuning(summary.parent)
    assert tuned.to_dict()["after"] == stored["after"] and "Before" in str(tuned)


def test_a_front_resumes(tmp_path, capsys, monkeypatch):
    command = ["front", "--protocol=sucre", "--params=bias", "--num_steps=3", "--num_trials=16"]
    with warnings.catch_warnings(action="ignore"):
        assert cli.main([*command, "--max_failures=0.8,0.9", f"--out={tmp_path}"]) == 0
        first = capsys.readouterr().out
        monkeypatch.delattr(Evaluator, "runs")
        assert cli.main([*command, "--max_failures=0.8,0.9", f"--out={tmp_path}"]) == 0
    assert capsys.readouterr().out == first and (tmp_path / "front.csv").exists()
    assert len(jaxra.plot_front(tmp_path).axes[0].lines[0].get_xdata()) == 2


def test_ctrl_c_stops_the_tunings_that_are_under_way(monkeypatch):
    both_are_tuning = threading.Barrier(3, timeout=60)
    was_told = []

    def interrupted(*_):
        both_are_tuning.wait()
        raise KeyboardInterrupt

    def tune(*_, cancel, **__):
        both_are_tuning.wait()
        was_told.append(any(cancel.is_set() or time.sleep(0.01) for _ in range(1000)))
        raise concurrent.futures.CancelledError

    def used(self, load, effort):
        return [normal(load / 1000, 1e-3)]

    monkeypatch.setattr("jaxra.studies.sweeping.execution.as_completed", interrupted)
    monkeypatch.setattr("jaxra.studies.tuning.tuner.tune_quietly", tune)
    monkeypatch.setattr("jaxra.studies.planning.loads.Loads.__call__", used)
    with pytest.raises(KeyboardInterrupt):
        jaxra.capacity([jaxra.SUCRe(), jaxra.SUCRe(bias=-9)], max_failure=0.1, params=["bias"])
    assert was_told == [True, True]

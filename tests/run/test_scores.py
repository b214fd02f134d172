"""Scores, against the built-in metrics that they can restate, and against the table of events."""

import json
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_agrees, mean_of

import jaxra
from jaxra import ACBPC, Baseline, InputError, JaxraWarning, Scenario, SUCRe
from jaxra.backend import forms
from jaxra.cli import main
from jaxra.results import storing

SIZES = {"num_trials": 8, "num_blocks": 128, "warmup_blocks": 64}
LIGHT = Scenario(num_ues=8000)
RESTATED = {
    "one": lambda ue, ending: 1,
    "lost": lambda ue, ending: ~ending.admitted,
    "tries": lambda ue, ending: ending.attempts,
    "spent": lambda ue, ending: ending.energy,
    "waited": lambda ue, ending: ending.admitted * ending.delay_ms,
    "won": lambda ue, ending: ending.admitted,
}
BURST = Scenario.preset("tr37868", num_ues=3000, burst_blocks=100, deadline_ms=300)
DEVICES = Scenario(persistent=True, num_ues=300, activation_probability=0.03, handshake_ms=15, queue_length=2)
CASES = {
    "the paper's cell": (ACBPC(), LIGHT),
    "a barred burst with a deadline": (Baseline(), BURST.replace(barring="dynamic")),
    "a burst on a background": (Baseline(), BURST.replace(background_ues=2000, barring_factor=0.5)),
    "a mix in seven cells": (
        jaxra.mix(SUCRe(), ACBPC(), other_max_attempts=2),
        LIGHT.replace(neighbours="cells"),
    ),
    "copies in a finite pool": (jaxra.IRSA(), Scenario(num_ues=2000, finite_pool=True)),
    "devices": (ACBPC(), DEVICES),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*(drifts|warm-up|settle|growing|chance explains)")


def rate(ue, ending):
    return ending.admitted * jnp.log2(1 + ending.sinr)


@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow_but_first
def test_scores_that_restate_metrics_equal_them_in_every_breakdown(case):
    protocol, scenario = CASES[case]
    sizes = SIZES if scenario.traffic.is_steady else {"num_trials": 4}
    result = jaxra.simulate(protocol, scenario, scores=RESTATED, **sizes)
    parts = result.by_distance, result.by_gain, result.by_cell, result.by_side, result.by_origin
    for each in filter(None, (result, *parts)):
        scores = {name: estimate.value for name, estimate in each.scores.items()}
        delays = np.nan_to_num(each.mean_delay_ms.value) * scores["won"]
        assert scores["one"] == pytest.approx(1)
        assert scores["lost"] == pytest.approx(each.failure_probability.value, abs=1e-9)
        assert scores["tries"] == pytest.approx(each.mean_attempts.value)
        assert scores["waited"] == pytest.approx(delays, rel=1e-4)
        assert scenario.persistent or scores["spent"] == pytest.approx(each.energy.value, rel=1e-4)
    assert result.scores["tries"].stderr == pytest.approx(result.mean_attempts.stderr)
    if scenario.background_ues is None:
        assert result.scores_per_block["won"].value == pytest.approx(result.admissions_per_block.value)


class Ramping(Baseline):
    def power(self, ue):
        return 0.1 * ue.attempt


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxra.JaxraWarning")
def test_a_devices_packet_has_its_own_energy_and_last_power_even_if_it_ends_unsent():
    def mistakes(ue, ending):
        n = ending.attempts
        return jnp.abs(ending.energy - n * (n + 1) / 2) + jnp.abs(ending.power - 0.1 * n)

    scenario = DEVICES.replace(activation_probability=0.1, deadline_ms=60, barring_factor=0.5)
    result = jaxra.simulate(Ramping(), scenario, scores={"mistakes": mistakes}, **SIZES)
    assert min(result.drop_probability.value, result.failure_probability.value) > 0.01
    assert result.scores["mistakes"].value < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{"receiver": "zf"}, {"min_sinr_db": 0}])
def test_a_rate_agrees_with_the_table_of_events(changes):
    scenario = LIGHT.replace(**changes)
    result = jaxra.simulate(SUCRe(), scenario, scores={"rate": rate}, **SIZES)
    table = jaxra.events(SUCRe(), scenario, num_trials=16, num_blocks=128, warmup_blocks=64, seed=1)
    admitted = table[table.outcome == "admitted"]
    by_trial = np.log2(1 + 10 ** (admitted.sinr_db / 10)).groupby(admitted.trial).sum() / 128
    assert_agrees(result.scores_per_block["rate"], mean_of(by_trial))


@pytest.mark.slow
def test_scores_change_no_other_number_and_are_read_afresh():
    factor = np.ones(1)
    scores = {"scaled": lambda ue, ending: factor * ending.attempts}
    plain = jaxra.simulate(SUCRe(), LIGHT, **SIZES)
    first = jaxra.simulate(SUCRe(), LIGHT, scores=scores, **SIZES)
    factor[0] = 3
    second = jaxra.simulate(SUCRe(), LIGHT, scores=scores, **SIZES)
    assert first.mean_attempts == plain.mean_attempts
    assert second.scores["scaled"].value == pytest.approx(3 * first.scores["scaled"].value)
    assert jaxra.difference(second, first, "scaled").value == pytest.approx(2 * plain.mean_attempts.value)
    assert pickle.loads(pickle.dumps(first)).scores == first.scores
    assert not jaxra.simulate(SUCRe(), first.scenario, **SIZES).scores
    with pytest.warns(JaxraWarning, match="score scaled is left out"):
        assert not jaxra.repeat(first.to_dict()).scores


@pytest.mark.quick
@pytest.mark.parametrize(
    ("scores", "message"),
    [
        ({"energy": rate}, "score energy: energy is the name of a built-in metric"),
        ({"failure": rate}, "built-in metric"),
        ({"admissions": rate}, "admissions_per_block is the name of a built-in metric"),
        ({"energy_by_ring": rate}, "built-in metric"),
        ({"rate": rate, "rate_stderr": rate}, "another score's result"),
        ({"wins": rate}, "a column"),
        ({"=SUM(A1)": rate}, "like a variable's"),
        ({"rate": 3}, "score rate: it must be a function of ue and ending"),
        ({"rate": lambda ending: 1}, "a function of ue and ending"),
        (rate, "scores must be a mapping"),
        ({"rate": lambda ue, ending: 1 if ending.admitted else 0}, r"score rate: its function .* jnp\.where"),
        ({"rate": lambda ue, ending: np.log(ue.gain)}, "score rate: its function passes an array to NumPy"),
        ({"rate": lambda ue, ending: None}, "returned None"),
        ({"rate": lambda ue, ending: ue.ap_gains}, "one for each UE"),
    ],
)
def test_a_faulty_score_is_refused_by_name(scores, message):
    with pytest.raises(InputError, match=message):
        jaxra.simulate(SUCRe(), scores=scores)


def test_a_score_is_told_where_there_is_no_sinr():
    with pytest.raises(InputError, match=r"reads ending\.sinr, but grant-free UEs have none"):
        jaxra.simulate(Baseline(), Scenario.preset("grant_free"), scores={"rate": rate})
    with pytest.raises(InputError, match="sucr_ipa gives no pilots"):
        jaxra.simulate(jaxra.SUCRIPA(), Scenario(receiver="zf"), scores={"rate": rate})


@pytest.mark.slow
def test_nan_stops_the_run_and_mixing_warns():
    with pytest.raises(InputError, match="score log_rate: its function gave NaN or an infinity"):
        jaxra.simulate(SUCRe(), scores={"log_rate": lambda ue, ending: jnp.log(rate(ue, ending))}, **SIZES)
    with pytest.warns(JaxraWarning, match="the score share_of_all combines the values of several UEs"):
        jaxra.simulate(SUCRe(), scores={"share_of_all": lambda ue, _: ue.gain / ue.gain.sum()}, **SIZES)


@pytest.mark.slow
def test_a_score_from_a_file_is_printed_stored_and_repeated(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "my_scores.py").write_text("def tries(ue, ending):\n    return ending.attempts\n")
    flags = ["simulate", "--num_ues=8000", "--scores=my_scores.py:tries"]
    flags += [f"--{name}={value}" for name, value in SIZES.items()]
    assert main([*flags, "--protocol=sucre", "--format=json"]) == 0
    stored = json.loads(capsys.readouterr().out)
    again = jaxra.repeat(stored)
    assert again.scores["tries"].value == pytest.approx(stored["mean_attempts"])
    assert storing.result_in(stored, again.protocol, again.scenario).by_gain.scores == again.by_gain.scores
    both = "--protocols=sucre,sucre --labels=a,b"
    for more in ("--protocol=sucre", both, f"{both} --format=csv", f"{both} --columns=tries_per_block"):
        assert main([*flags, *more.split()]) == 0
        assert "tries per block" in capsys.readouterr().out.replace("_", " ")
    assert main(["simulate", "--scores=my_scores.py:typo"]) == 2
    assert "score my_scores.py:typo: cannot import it" in capsys.readouterr().err


@pytest.mark.slow
def test_a_study_keeps_its_scores_and_notices_an_edit(tmp_path):
    def study(scores):
        return jaxra.sweep(SUCRe(), LIGHT, bias=[-1, -5], scores=scores, out=tmp_path, **SIZES)

    study(None)
    first = study({"tries": lambda ue, ending: ending.attempts})
    assert first.tries.values == pytest.approx(first.mean_attempts.values)
    assert first.tries_by_ring.values == pytest.approx(first.mean_attempts_by_ring.values)
    assert jaxra.load(tmp_path / "results.nc").tries_per_block.equals(first.tries_per_block)
    assert "tries_stderr" in jaxra.to_pandas(tmp_path)
    assert jaxra.plot(tmp_path, "tries_by_decile").axes[0].get_ylabel() == "tries"

    points = {path: path.stat().st_mtime_ns for path in tmp_path.glob("points/*")}
    assert study({"tries": lambda _, end: end.attempts}).tries.equals(first.tries)
    assert points == {path: path.stat().st_mtime_ns for path in tmp_path.glob("points/*")}
    with pytest.raises(InputError, match="other code for the score tries"):
        study({"tries": lambda ue, ending: ending.attempts + 1})
    with pytest.raises(InputError, match="a score tries, which this sweep lacks"):
        study(None)
    with pytest.raises(InputError, match="bias cannot be an axis"):
        study({"bias": rate})


@pytest.mark.slow
def test_scores_run_on_an_accelerators_batch_of_points():
    scores = {"tries": RESTATED["tries"]}
    with forms.use(forms.ACCELERATOR):
        study = jaxra.sweep(SUCRe(), LIGHT, bias=[-1, -2, -3, -4], scores=scores, **SIZES)
    assert study.tries.values == pytest.approx(study.mean_attempts.values)

"""What the surrogate does not cover, arrays, caps, saved protocols, and resuming."""

import json
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import measured

import jaxra
from jaxra import Baseline, Scenario, SUCRe
from jaxra.cli import main
from jaxra.engine import inspection
from jaxra.run import many
from jaxra.studies.tuning import surrogate

# Five UEs per pilot and one attempt: a UE that repeats with chance p gets in with p exp(−5 p), best at 0.2.
CROWD = Scenario(num_ues=50_000, max_attempts=1)
QUICK = {"num_trials": 32, "num_steps": 10}


class Plain(jaxra.Protocol):
    chance: float = jaxra.parameter(0.6, low=0, high=1, scale=0.4)

    def repeat(self, ue, heard):
        return ue.luck < self.chance


class Partly(Plain):
    def repeat(self, ue, heard):
        return jnp.where(heard.own > self.chance * heard.total, 1.0, self.chance)


class Network(jaxra.Protocol):
    layers: dict = jaxra.parameter({"hidden": (np.ones(3), np.zeros(3)), "out": np.full(3, 0.1)}, scale=1.5)

    def repeat(self, ue, heard):
        slope, offset = self.layers["hidden"]
        return jax.nn.sigmoid(jnp.tanh(jnp.outer(ue.luck, slope) + offset) @ self.layers["out"])


@pytest.mark.parametrize(
    ("protocol", "changes", "named"),
    [
        (jaxra.Hybrid(), {}, "initial_state"),
        (jaxra.SUCRGBPA(), {}, "admit"),
        (Plain(), {}, "heard.above"),
        (Partly(), {}, "heard.above"),
        (SUCRe(), {"channel": "los"}, "channel=los"),
        (SUCRe(), {"burst_blocks": 10}, "burst_blocks"),
        (SUCRe(), {"barring_factor": 0.5}, "barring"),
        (SUCRe(), {"max_grants": 2}, "max_grants"),
        (SUCRe(), {"num_ues": 1e6}, "num_ues"),
    ],
)
def test_the_surrogate_knows_what_it_does_not_cover(protocol, changes, named):
    assert named in surrogate.obstacle(protocol, Scenario(**changes), strict=True)


def test_it_covers_the_built_in_smooth_rules():
    for protocol in (SUCRe(), jaxra.ACBPC(), jaxra.Lottery(), jaxra.ShapedLottery(), jaxra.Learned()):
        assert surrogate.obstacle(protocol, Scenario(), strict=True) is None


@pytest.mark.slow
def test_a_plain_comparison_is_tuned_by_evolution_and_resumes_after_a_kill(tmp_path, monkeypatch):
    whole = jaxra.tune(Plain(), CROWD, method="evolution", **QUICK)
    assert (whole.method, whole.params["chance"]) == ("evolution", pytest.approx(0.2, abs=0.04))
    assert jaxra.plot_path(whole).axes[1].lines[0].get_ydata()[-1] == whole.params["chance"]

    measured, run_each = [], many.run_each

    def dying(points, *arguments, **options):
        measured.extend(point for point in points.values() if point.is_rough)
        if len(measured) >= last and next(iter(points.values())).is_rough:
            raise KeyboardInterrupt
        return run_each(points, *arguments, **options)

    monkeypatch.setattr(many, "run_each", dying)
    last = math.inf
    jaxra.tune(Plain(), CROWD, method="evolution", **QUICK)
    num_runs, last = len(measured), len(measured) // 2
    measured.clear()
    with pytest.raises(KeyboardInterrupt):
        jaxra.tune(Plain(), CROWD, method="evolution", out=tmp_path, **QUICK)
    last = math.inf
    with open(next(tmp_path.glob("unfinished-*")), "a") as file:
        file.write('\n{"question": "cut sh')
    # It goes on at another processor, whose checksums of the rules differ in their last bits.
    probe = inspection.probe
    monkeypatch.setattr(inspection, "probe", lambda *given: [(1 + 1e-12) * x for x in probe(*given)])
    assert jaxra.tune(Plain(), CROWD, method="evolution", out=tmp_path, **QUICK).params == whole.params
    assert 0 < len(measured) - num_runs <= 4  # only the generation that was cut short runs twice
    assert not list(tmp_path.glob("unfinished-*"))
    assert jaxra.load_protocol(tmp_path / "protocol.json") == whole.protocol
    assert jaxra.load_protocol(tmp_path / "tuned.json") == whole.protocol


class Root(jaxra.Protocol):
    """It declares no bound, and gives NaN below 0, which is near its best value."""

    square: float = 0.5

    def repeat(self, ue, heard):
        return jnp.minimum(jnp.sqrt(self.square), 1)


@pytest.mark.parametrize("method", ["gradient", "evolution"])
@pytest.mark.slow
def test_values_at_which_a_rule_gives_nan_are_passed_over(method):
    tuned = jaxra.tune(Root(), CROWD, method=method, num_trials=32)
    assert np.sqrt(tuned.params["square"]) == pytest.approx(0.2, abs=0.03)
    with pytest.raises(jaxra.InputError, match="NaN"):
        jaxra.tune(Root(square=-1), CROWD, method=method, num_trials=32)


@pytest.mark.slow
def test_a_network_is_tuned_swept_and_stored(tmp_path):
    tuned = jaxra.tune(Network(), CROWD, num_steps=24, num_trials=32)
    assert tuned.method == "gradient"
    assert tuned.after.failure_probability.value == pytest.approx(1 - 0.2 / np.e, abs=0.002)
    tuned.save(tmp_path / "network.json")
    assert jaxra.load_protocol(tmp_path / "network.json") == tuned.protocol
    layers = [Network().layers, tuned.params["layers"]]
    study = jaxra.sweep(Network(), CROWD, layers=layers, num_trials=32, out=tmp_path / "study")
    stored = jaxra.load(tmp_path / "study" / "results.nc").failure_probability.values[0]
    assert stored.tolist() == study.failure_probability.values[0].tolist()
    assert stored == pytest.approx([tuned.before.failure_probability.value, 1 - 0.2 / np.e], abs=0.002)


@pytest.mark.slow
def test_the_least_delay_that_barring_allows_under_a_cap(tmp_path, capsys):
    # With one attempt and p = 1 / n, 200 UEs at once spread over the blocks in a geometric law.
    burst = ["--protocol=baseline", "--num_ues=200", "--burst_blocks=1", "--max_attempts=1", "--format=json"]
    goal = ["--params=barring_factor", "--barring_factor=0.2", "--objective=delay", "--caps=failure=0.5"]
    assert main(["tune", *burst, *goal, "--num_steps=8", f"--out={tmp_path}"]) == 0
    tuned = json.loads(capsys.readouterr().out)
    factor = tuned["params"]["barring_factor"]
    chances = factor * (1 - factor) ** np.arange(1000)
    # It aims at four or five standard errors inside the cap, and its last measurement is off by up to two.
    least = 0.5 - 7 * tuned["after"]["failure_probability_stderr"]
    assert least < 1 - chances @ (1 - chances / 10) ** 199 < 0.5
    assert tuned["after"]["mean_delay_ms"] > tuned["before"]["mean_delay_ms"]
    assert main(["simulate", *burst, f"--protocol={tmp_path / 'protocol.json'}"]) == 0
    assert json.loads(capsys.readouterr().out)["parameters"]["scenario"]["barring_factor"] == factor
    assert jaxra.load_protocol(tmp_path / "protocol.json") == Baseline()


@pytest.mark.parametrize(
    ("protocol", "arguments", "named"),
    [
        (Baseline(), {}, "barring_factor"),
        (jaxra.SoftSUCRe(mean_contenders=2), {"params": ["mean_contenders"]}, "mean_contenders"),
        (Plain(), {"method": "gradient"}, "heard.above"),
        (SUCRe(), {"method": "newton"}, "method"),
        (SUCRe(), {"params": ["bais"]}, "bais"),
        (SUCRe(), {"params": ["num_pilots"]}, "sweep it"),
        (SUCRe(), {"params": ["barring_time_ms"]}, "a value to start from"),
        (SUCRe(), {"params": ["correlation"]}, "no effect unless channel=correlated"),
        (SUCRe(), {"caps": {"-energy": 1}}, "energy is better when low"),
        (SUCRe(), {"objective": "clearing_blocks"}, "burst"),
        (SUCRe(), {"objective": "failure:-1"}, "failure"),
        (SUCRe(), {"max_failure": 2}, "max_failure"),
        (SUCRe(), {"caps": {"energy": [1, 2]}}, "each of the loads"),
        (SUCRe(), {"loads": []}, "loads"),
        (SUCRe(), {"bounds": {"bias": (-50, -20)}}, "bias"),
    ],
)
def test_a_bad_tuning_is_refused_by_name(protocol, arguments, named):
    with pytest.raises(jaxra.InputError, match=named):
        jaxra.tune(protocol, **arguments)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("{", "not valid JSON"),
        ("[]", "format_version"),
        ('{"format_version": 2}', "newer jaxra"),
        ('{"format_version": 1}', "no protocol"),
        ('{"format_version": 1, "protocol": "sucre", "parameters": {"protocol": {"bais": 1}}}', "bais"),
        ('{"format_version": 1, "protocol": "a/b.py:C", "parameters": {"protocol": {}}}', "not defined"),
        ('{"format_version": 1, "protocol": "learned", "parameters": {"protocol": {"bend_db": [1]}}}', "8"),
    ],
)
def test_a_bad_protocol_file(text, named, tmp_path):
    (tmp_path / "bad.json").write_text(text)
    with pytest.raises(jaxra.InputError, match=f"bad.json.*{named}"):
        jaxra.load_protocol(tmp_path / "bad.json")


@pytest.mark.parametrize(("load", "most"), [(3000, 0.002), (7000, 0.075), (15_000, 0.475), (25_000, 0.68)])
@pytest.mark.slow
def test_learned_fails_no_more_than_either_papers_protocol(load, most):
    ours, *rivals = (
        measured(protocol, num_ues=load, min_sinr_db=0, target_stderr=0.001)
        for protocol in (jaxra.Learned(), SUCRe(), jaxra.ACBPC())
    )
    assert ours.neighbour_level.value == pytest.approx(ours.mean_power.value, rel=0.03)
    assert ours.failure_probability.value < most
    assert ours.failure_probability.value < 0.005 + min(rival.failure_probability.value for rival in rivals)


@pytest.mark.slow
def test_a_gain_from_backing_off_into_the_noise_is_named():
    with pytest.warns(jaxra.JaxraWarning) as caught:
        backing_off = Scenario(num_ues=20_000, power_backoff_db=30, interference=False)
        jaxra.tune(SUCRe(), backing_off, params=["power_backoff_db"], num_trials=16, num_steps=2)
    assert any("too weak to decode" in str(each.message) for each in caught)


@pytest.mark.slow
def test_saving_energy_by_failing_or_by_quieter_neighbours_is_named():
    with pytest.warns(jaxra.JaxraWarning) as caught:
        cell = Scenario(num_ues=3000, min_sinr_db=0)
        bounds = {"target_snr_db": (-12, 0)}
        jaxra.tune(jaxra.ACBPC(), cell, objective="energy", bounds=bounds, method="evolution", **QUICK)
    notes = " ".join(str(each.message) for each in caught)
    assert "those rose from" in notes and "leans on neighbours that turn down their power too" in notes


def test_a_small_ring_is_left_to_the_hard_simulator():
    few_far = jaxra.Population(gain_db=[20, -30], distance_m=[50, 250], weight=[0.995, 0.005])
    with pytest.raises(jaxra.InputError, match="a ring with as few UEs"):
        jaxra.tune(jaxra.ACBPC(), Scenario(population=few_far), objective="worst_ring", method="gradient")

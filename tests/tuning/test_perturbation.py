"""The hard simulator's gradient, the tunings that follow it, and whole numbers."""

import json
import os
import subprocess
import sys

import jax
import numpy as np
import optax
import pytest
from support import ROOT, assert_agrees, mean_of, measured, repeats_exactly

import jaxra
from jaxra import Baseline, Scenario, SUCRe
from jaxra.backend import forms
from jaxra.run import settled
from jaxra.tuning import windows

# Five UEs per pilot and one attempt: a UE that repeats with chance p gets in with p exp(−5 p), best at 0.2.
CROWD = Scenario(num_ues=50_000, max_attempts=1)
PACKETS = Scenario(neighbours="cells", receiver="zf", decoding_rounds=8, packet_bits=100, data_symbols=100)


class Coin(jaxra.Protocol):
    chance: float = jaxra.parameter(0.6, low=0, high=1, scale=0.4)

    def repeat(self, ue, heard):
        return ue.luck < self.chance


def failure_of(chance, contenders=5):
    return 1 - chance * np.exp(-contenders * chance)


def mean_slopes(protocol, scenario, name, steps, **options):
    cells, found = jaxra.settle(protocol, scenario, **options), []
    for _ in range(steps):
        gradient, cells = cells.gradient(protocol)
        found.append(getattr(gradient, name))
    return mean_of(found)


@pytest.mark.parametrize("form", [forms.CPU, forms.ACCELERATOR])
@pytest.mark.slow_but_first
def test_the_gradient_is_that_of_the_closed_form(form):
    with forms.use(form):
        slope = mean_slopes(Coin(), CROWD, "chance", 12, spread=0.1, num_pairs=4 if form == forms.CPU else 1)
    assert slope.stderr < slope.value / 8
    assert_agrees(slope, (failure_of(0.64) - failure_of(0.56)) / 0.08)


@repeats_exactly
def test_five_lines_of_optax_find_the_optimum_and_no_call_changes_the_cells():
    protocol, optimiser = Coin(), optax.adam(optax.cosine_decay_schedule(0.04, 30), b1=0.5)
    cells, state = jaxra.settle(protocol, CROWD), optimiser.init(protocol)
    assert cells.objective is None
    assert cells.gradient(protocol)[0].chance == cells.gradient(protocol)[0].chance
    for _ in range(30):
        gradient, cells = cells.gradient(protocol)
        updates, state = optimiser.update(gradient, state)
        protocol = optax.apply_updates(protocol, updates)
    assert protocol.chance == pytest.approx(0.2, abs=0.03)
    assert cells.objective == pytest.approx(failure_of(0.2), abs=0.004)
    with pytest.raises(jaxra.InputError, match=r"outside jax\.jit"):
        jax.jit(cells.gradient)(protocol)
    with pytest.raises(jaxra.InputError, match="settled under"):
        cells.gradient(SUCRe())
    with pytest.raises(jaxra.InputError, match="chance must be between"):
        cells.gradient(jax.tree.map(lambda chance: chance + 1, protocol))


class Ramping(jaxra.Protocol):
    """Louder retries make the neighbours louder too, which only the level's fixed point shows."""

    step_db: float = jaxra.parameter(0.3, scale=1)

    def power(self, ue):
        return jax.numpy.exp(0.23 * (self.step_db * (ue.attempt - 1) - 14)) / ue.gain

    def repeat(self, ue, heard):
        return heard.above(heard.own, 0.4 * (heard.total - heard.interference))


@pytest.mark.parametrize(
    ("protocol", "name", "width"),
    [(SUCRe(bias=-30), "bias", 5), (Ramping(), "step_db", 0.1)],
    ids=["bias", "ramp"],
)
@pytest.mark.slow
def test_the_gradient_is_that_of_long_runs_and_of_the_surrogate(protocol, name, width):
    spread = width / protocol.__dataclass_fields__[name].metadata["spec"].scale
    slope = mean_slopes(protocol, None, name, 24, spread=spread, warmup_blocks=160, num_blocks=160)
    low, high = (
        measured(
            protocol.replace(**{name: getattr(protocol, name) + side}), target_stderr=0.0005
        ).failure_probability
        for side in (-width, width)
    )
    assert slope.stderr < abs(slope.value) / 10
    assert_agrees(slope, (high - low) / (2 * width))
    surrogate = jaxra.make_surrogate(protocol)
    smooth = jax.jit(jax.grad(lambda protocol, key: surrogate(protocol, key).failure_probability))
    assert_agrees(slope, mean_of([getattr(smooth(protocol, jax.random.key(i)), name) for i in range(12)]))


@pytest.mark.slow
def test_windows_measure_what_a_long_run_does():
    scenario = Scenario(num_ues=8000, packet_bits=100, data_symbols=100, handshake_ms=7, finite_pool=True)
    setting = settled.Setting(jaxra.ACBPC(), scenario)
    plan = jaxra.run.sizing.for_candidates(settled.job_for(setting).plan)
    small = plan._replace(shape=plan.shape._replace(rows=plan.shape.arrivals))  # so that it must grow
    cells = settled.Settled.empty(setting, seed=0, plan=small, same_ues=True).warmed_up(setting)
    assert cells.shape.rows > small.shape.rows
    found = []
    for _ in range(16):
        cells, flows = cells.step(setting, [], warmup_blocks=0, num_blocks=160)
        found.append(windows.metrics(flows, [scenario], windows.METRICS))
    result = jaxra.simulate(*setting, target_stderr=0.002)
    by_bin = {"worst_ring_failure": result.by_distance, "worst_decile_failure": result.by_gain}
    for name in windows.METRICS:
        expected = by_bin[name].failure_probability if name in by_bin else getattr(result, name)
        assert_agrees(mean_of([each[name][0] for each in found]), expected)


def test_the_weights_of_bins_settle_where_the_worst_two_are_equal():
    # One number trades two bins against each other, and the steeper must not win.
    x, weights = 0.0, windows.BinWeights.start(np.array([0.6, 0.1, 0.05]))
    for _ in range(600):
        weights = weights.after(np.array([0.6 - x, 0.1 + 3 * x, 0.05]))
        x -= 0.01 * weights.shares @ [-1, 3, 0]
    assert x == pytest.approx(0.125, abs=0.005)


@repeats_exactly
def test_a_tuning_resumes_after_a_kill_to_the_same_result(tmp_path, monkeypatch):
    whole = jaxra.tune(Coin(), CROWD, num_steps=36, num_trials=32)
    assert (whole.method, whole.params["chance"]) == ("perturbation", pytest.approx(0.2, abs=0.05))
    assert "does not cover a plain comparison" in str(whole)
    assert whole.learning_curve == pytest.approx(
        failure_of(np.append(0.6, whole.path.values[:-1, 0])), abs=0.004
    )

    step, with_pairs = settled.Settled.step, []

    def dying(self, setting, pairs, **blocks):
        with_pairs.extend(pairs[:1])
        if len(with_pairs) == 12 and pairs:
            raise KeyboardInterrupt
        return step(self, setting, pairs, **blocks)

    monkeypatch.setattr(settled.Settled, "step", dying)
    with pytest.raises(KeyboardInterrupt):
        jaxra.tune(Coin(), CROWD, num_steps=36, num_trials=32, out=tmp_path)
    assert jaxra.tune(Coin(), CROWD, num_steps=36, num_trials=32, out=tmp_path).params == whole.params
    assert len(with_pairs) == 36 + 1
    assert jaxra.load_tuning(tmp_path).learning_curve.tolist() == whole.learning_curve.tolist()


def test_a_budget_sets_the_steps_and_the_bar_shows_the_objective(capsys):
    with pytest.raises(jaxra.InputError, match=r"budget=10 is too small.* a step takes \d+") as refusal:
        jaxra.tune(Coin(), CROWD, budget=10)
    least = int(str(refusal.value).split()[-1])
    tuned = jaxra.tune(Coin(), CROWD, budget=2 * least, num_trials=32, progress=True)
    assert len(tuned.learning_curve) == 24
    assert "objective 0.9" in capsys.readouterr().err


@pytest.mark.slow
def test_a_scenarios_parameter_is_tuned_for_two_loads_under_a_cap():
    # A UE passes barring within its deadline of one block with the chance p, and then has spent its pilot.
    scenario = CROWD.replace(deadline_ms=0)
    goal = {
        "params": ["barring_factor"],
        "objective": "energy",
        "loads": [20_000, 30_000],
        "max_failure": 0.9,
    }
    tuned = jaxra.tune(Baseline(), scenario, **goal, num_trials=32)
    assert tuned.method == "perturbation"
    factor = tuned.params["barring_factor"]
    assert 0.893 < failure_of(factor, contenders=3) < 0.9 and factor < 1 / 3


@pytest.mark.slow
def test_whole_numbers_are_tuned_alone_and_stored(tmp_path):
    # At K0 = 15000 any retry only adds to the crowd, so one attempt is best, and fails 1 − exp(−1.5).
    tuned = jaxra.tune(Baseline(), params=["max_attempts"], out=tmp_path)
    assert tuned.params == {"max_attempts": 1} and tuned.scenario.max_attempts == 1
    assert_agrees(tuned.after.failure_probability, 1 - np.exp(-1.5))
    assert jaxra.load_tuning(tmp_path).scenario == tuned.scenario
    light = jaxra.tune(Baseline(), Scenario(num_ues=1500), params=["backoff_window"], objective="delay")
    assert light.start_params == {"backoff_window": 3} and light.params == {"backoff_window": 1}


@pytest.mark.slow
def test_sucres_bias_and_attempts_are_tuned_together():
    tuned = jaxra.tune(SUCRe(), params=["bias", "max_attempts"])
    assert tuned.params["max_attempts"] in (2, 3, 4)
    assert tuned.after.failure_probability.value < 0.48


class Counting(jaxra.Protocol):
    one_in: int = 2

    def repeat(self, ue, heard):
        return ue.luck < 1 / self.one_in


@pytest.mark.slow
def test_a_protocols_own_whole_number_is_tuned():
    assert jaxra.tune(Counting(), CROWD, params=["one_in"], num_trials=32).params["one_in"] in (4, 5, 6)


class Parking(jaxra.Protocol):
    """Those who wait for long enough never fail."""

    share: float = jaxra.parameter(0.0, low=0, high=1, scale=1)

    def hold_back(self, ue):
        return 5000 * (ue.luck < self.share)

    def repeat(self, ue, heard):
        return True


@pytest.mark.slow
def test_a_gain_by_parking_is_named():
    with pytest.warns(jaxra.JaxraWarning) as caught:
        jaxra.tune(Parking(), Scenario(max_attempts=1), method="evolution", num_steps=2, num_trials=8)
    assert any("UEs in a queue" in str(each.message) for each in caught)


@pytest.mark.slow
def test_a_result_that_stays_in_overload_is_named():
    scenario = Scenario(num_ues=3000, max_attempts=40)
    with pytest.warns(jaxra.JaxraWarning) as caught:
        jaxra.tune(Coin(chance=0.99), scenario, bounds={"chance": (0.98, 1)}, num_steps=2, num_trials=8)
    assert any("does not recover from overload" in str(each.message) for each in caught)


@pytest.mark.slow
def test_neural_learns_seven_cells():
    tuned = jaxra.tune(jaxra.Neural(), PACKETS)
    assert tuned.before.failure_probability.value > 0.85
    assert tuned.after.failure_probability.value < 0.18


@pytest.mark.slow
def test_two_devices_share_the_candidates():
    script = (
        "import jax, json, test_perturbation as t; from jaxra.backend import members; used = set(); "
        "call = members.compiling.call; "
        "members.compiling.call = lambda *a, **k: (used.add(jax.default_device.value), call(*a, **k))[1]; "
        "slope = t.mean_slopes(t.Coin(), t.CROWD, 'chance', 8, spread=0.1); "
        "print(json.dumps([len(used - {None}), slope.value, slope.stderr]))"
    )
    paths = os.pathsep.join(map(str, (ROOT / "tests", ROOT / "tests" / "tuning")))
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu", "PYTHONPATH": paths}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    num_used, slope, stderr = json.loads(done.stdout)
    assert num_used == 2
    assert abs(slope - (failure_of(0.64) - failure_of(0.56)) / 0.08) < 4.5 * stderr


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: jaxra.settle(SUCRe(), Scenario(burst_blocks=10)), "a load that varies"),
        (lambda: jaxra.settle(SUCRe(), Scenario(persistent=True)), "devices"),
        (lambda: jaxra.settle(SUCRe(), params=["max_attempts"]), "max_attempts"),
        (lambda: jaxra.settle(SUCRe(), objective="contenders_per_pilot"), "contenders_per_pilot"),
        (lambda: jaxra.settle(SUCRe(), num_pairs=0), "num_pairs"),
        (lambda: jaxra.tune(SUCRe(), Scenario(burst_blocks=10), method="perturbation"), "method=evolution"),
        (lambda: jaxra.tune(SUCRe(), budget=10**6, num_steps=5), "num_steps and budget"),
        (lambda: jaxra.tune(SUCRe(), budget=10**6, method="gradient"), "budget"),
        (lambda: jaxra.tune(SUCRe(), params=["num_ues"]), "num_ues cannot be tuned"),
        (lambda: jaxra.tune(SUCRe(), params=["max_attempts"], bounds={"max_attempts": (1.5, 12)}), "whole"),
        (lambda: jaxra.tune(SUCRe(), params=["max_message_sends"]), "no effect"),
        (lambda: jaxra.Neural(power_weights=np.zeros(3)), "power_weights"),
    ],
)
def test_bad_input_is_refused_by_name(call, named):
    with pytest.raises(jaxra.InputError, match=named):
        call()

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
from jaxra.run import settled, sizing
from jaxra.run.point import Running
from jaxra.studies.tuning import methods, perturbing, problem
from jaxra.studies.tuning.objectives import goal_of
from jaxra.studies.tuning.space import real_parameters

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
    with pytest.raises(jaxra.InputError, match="chance must be"):
        cells.gradient(jax.tree.map(lambda chance: chance * np.nan, protocol))


class Timid(Coin):
    """Its least chance is above the best one, and has no exact 32-bit value."""

    chance: float = jaxra.parameter(0.6, low=0.35, high=1, scale=0.4)


@pytest.fixture(scope="module")
def timid_cells():
    return jaxra.settle(Timid(), CROWD)


@pytest.mark.parametrize(
    "optimiser",
    [
        optax.chain(optax.clip_by_global_norm(1), optax.adam(0.1)),
        optax.adagrad(1.0),
        optax.sgd(optax.linear_schedule(4, 2, 10)),
    ],
    ids=["clipped", "adagrad", "scheduled"],
)
def test_an_optimiser_takes_python_floats_and_may_step_past_a_bound(optimiser, timid_cells):
    protocol, cells = Timid(), timid_cells
    state = optimiser.init(protocol)
    for _ in range(8):
        gradient, cells = cells.gradient(protocol)
        updates, state = optimiser.update(gradient, state)
        protocol = optax.apply_updates(protocol, updates)
    assert protocol.chance < 0.35 and gradient.chance == 0


@pytest.mark.parametrize("name", ["adafactor", "adamw", "lamb", "lion", "novograd"])
def test_any_optimiser_takes_the_start_the_scales_and_the_bounds(name, timid_cells):
    optimiser, cells = getattr(optax, name)(1.0), timid_cells
    protocol, state = cells.start, optimiser.init(cells.start)
    assert cells.scales.chance == pytest.approx(0.4)
    for _ in range(4):
        gradient, cells = cells.gradient(protocol)
        updates, state = optimiser.update(gradient, state, protocol)
        protocol = optax.apply_updates(protocol, jax.tree.map(jax.numpy.multiply, updates, cells.scales))
        protocol = optax.projections.projection_box(protocol, *cells.bounds)
    assert protocol.replace().chance == pytest.approx(0.35)


class Remembering(jaxra.Protocol):
    """The chance acts only through a mean at the BS that remembers a hundred blocks."""

    chance: float = jaxra.parameter(0.6, low=0, high=1, scale=0.4)

    def initial_state(self, tables):
        return 0.0

    def observe(self, state, energy, tables):
        return state + (self.chance - state) / 100

    def repeat(self, ue, heard):
        return ue.luck < ue.broadcast


@pytest.mark.parametrize("num_spare", [0, 12], ids=["kept_pairs", "new_signs"])
@pytest.mark.slow_but_first
def test_the_default_gradient_sees_a_state_at_the_bs(num_spare):
    class Padded(Remembering):
        spare: np.ndarray = jaxra.parameter(np.zeros(max(num_spare, 1)), scale=1)

        def repeat(self, ue, heard):
            return ue.luck < ue.broadcast + 1e-9 * self.spare.sum()

    slope = mean_slopes(Padded(), CROWD, "chance", 8)
    exact = (failure_of(0.645) - failure_of(0.555)) / 0.09
    assert slope.stderr < exact / 20
    assert slope.value == pytest.approx(exact, rel=0.15)


@pytest.mark.parametrize(
    ("protocol", "scenario", "objective", "width"),
    [
        (Coin(chance=0.3), Scenario(num_ues=3000), "failure_probability", 0.03),
        (Coin(chance=0.3), Scenario(num_ues=3000), "mean_delay_ms", 0.03),
        (jaxra.ACBPC(), PACKETS.replace(max_attempts=2), "failure_probability", 2),
    ],
    ids=["retries", "delay", "mean_interference"],
)
@pytest.mark.slow
def test_the_default_gradient_is_that_of_long_runs(protocol, scenario, objective, width):
    ((name, value),) = protocol.to_dict().items()
    slope = mean_slopes(protocol, scenario, name, 24, objective=objective)
    low, high = (jaxra.simulate(protocol.replace(**{name: value + x}), scenario) for x in (-width, width))
    of_long_runs = jaxra.difference(high, low, objective) / (2 * width)
    assert np.hypot(slope.stderr, of_long_runs.stderr) < abs(of_long_runs.value) / 30
    assert slope.value == pytest.approx(of_long_runs.value, rel=0.15)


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
    slope = mean_slopes(protocol, None, name, 96, spread=spread)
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
    plan = sizing.for_candidates(settled.job_for(setting).plan)
    small = plan._replace(shape=plan.shape._replace(rows=plan.shape.arrivals))  # so that it must grow
    cells = settled.SteadyTrials.empty(setting, seed=0, plan=small, same_ues=True)
    cells, _ = cells.step(setting, [], warmup_blocks=400, num_blocks=0)
    assert cells.shape.rows > small.shape.rows
    found = []
    for _ in range(16):
        cells, flows = cells.step(setting, [], warmup_blocks=0, num_blocks=160)
        found.append(perturbing.window_metrics(flows, [scenario], perturbing.WINDOW_METRICS))
    result = jaxra.simulate(*setting, target_stderr=0.002)
    by_bin = {"worst_ring_failure": result.by_distance, "worst_decile_failure": result.by_gain}
    for name in perturbing.WINDOW_METRICS:
        expected = by_bin[name].failure_probability if name in by_bin else getattr(result, name)
        assert_agrees(mean_of([each[name][0] for each in found]), expected)


def test_the_weights_of_bins_settle_where_the_worst_two_are_equal():
    # One number trades two bins against each other, and the steeper must not win.
    x, weights = 0.0, perturbing.BinWeights.start(np.array([0.6, 0.1, 0.05]))
    for _ in range(600):
        weights = weights.after(np.array([0.6 - x, 0.1 + 3 * x, 0.05]))
        x -= 0.01 * weights.shares @ [-1, 3, 0]
    assert x == pytest.approx(0.125, abs=0.005)


@repeats_exactly
def test_a_descent_resumes_after_a_kill_to_the_same_result(tmp_path, monkeypatch):
    options = {"method": "perturbation", "num_steps": 16, "num_trials": 32}
    whole = jaxra.tune(Coin(), CROWD, **options)
    assert (whole.method, whole.params["chance"]) == ("perturbation", pytest.approx(0.2, abs=0.05))
    assert whole.learning_curve[1:16] == pytest.approx(failure_of(whole.path.values[:15, 0]), abs=0.006)

    step, steps = settled.SteadyTrials.step, []

    def dying(self, *arguments, **blocks):
        steps.append(None)
        if len(steps) == 16:
            raise KeyboardInterrupt
        return step(self, *arguments, **blocks)

    monkeypatch.setattr(settled.SteadyTrials, "step", dying)
    with pytest.raises(KeyboardInterrupt):
        jaxra.tune(Coin(), CROWD, **options, out=tmp_path)
    assert jaxra.tune(Coin(), CROWD, **options, out=tmp_path).params == whole.params
    assert jaxra.load_tuning(tmp_path).learning_curve.tolist() == whole.learning_curve.tolist()


def test_a_budget_is_kept_to_and_the_bar_shows_the_time_left(capsys, monkeypatch):
    with pytest.raises(jaxra.InputError, match=r"budget=10 is too small.* at least \d+"):
        jaxra.tune(Coin(), CROWD, budget=10)
    finish, blocks = Running.finish, []

    def counted(self):
        run = finish(self)
        blocks.append(self.point.is_rough * run.result.blocks_simulated)
        return run

    monkeypatch.setattr(Running, "finish", counted)
    tuned = jaxra.tune(Coin(), CROWD, budget=200_000, num_trials=32, progress=True)
    assert (tuned.method, tuned.params["chance"]) == ("evolution", pytest.approx(0.2, abs=0.05))
    assert sum(blocks) == pytest.approx(200_000, rel=0.2)
    assert "left, objective 0.9" in capsys.readouterr().err


@pytest.mark.parametrize("protocol", [SUCRe(), jaxra.Neural()], ids=["sucre", "neural"])
@pytest.mark.parametrize(
    "scenario", [Scenario(), PACKETS, Scenario(burst_blocks=100)], ids=["one", "seven", "burst"]
)
def test_a_budget_buys_the_same_search_on_any_device(protocol, scenario):
    def search_for(form):
        with forms.use(form):
            goal = goal_of(None, None, None, scenario=scenario, num_loads=1)
            names = [*real_parameters(protocol), "max_attempts"]
            evaluator = problem.pose(protocol, scenario, params=names, goal=goal).evaluator
            request = methods.TuningOptions(budget=10**7)
            schedule = methods.schedule_for(evaluator, request, methods.choose(evaluator, request).method)
            return schedule.stages, schedule.spread_size, methods.cost(evaluator)

    assert search_for(forms.CPU) == search_for(forms.ACCELERATOR)


@pytest.mark.parametrize("method", ["evolution", "perturbation"])
@pytest.mark.slow
def test_a_scenarios_parameter_is_tuned_for_two_loads_under_a_cap(method):
    # A UE passes barring within its deadline of one block with the chance p, and then has spent its pilot.
    scenario = CROWD.replace(deadline_ms=0)
    goal = {
        "params": ["barring_factor"],
        "objective": "energy",
        "loads": [20_000, 30_000],
        "max_failure": 0.9,
    }
    tuned = jaxra.tune(Baseline(), scenario, **goal, method=method, num_trials=32)
    assert tuned.method == method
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
        return 10**6 * (ue.luck < self.share)

    def repeat(self, ue, heard):
        return True


@pytest.mark.slow
def test_a_gain_by_parking_is_named():
    with pytest.warns(jaxra.JaxraWarning) as caught:
        tuned = jaxra.tune(Parking(), Scenario(max_attempts=1, num_ues=3000, num_pilots=1), num_trials=2)
    assert any("UEs in a queue" in str(each.message) for each in caught)
    # Parking all would make the failure of those that finish 0. The search counts admissions, which are most
    # with one UE on the pilot in a block.
    on_the_pilot = 3 * (1 - tuned.params["share"])
    assert on_the_pilot * np.exp(-on_the_pilot) / 3 > np.exp(-1) / 3 - 0.01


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
    paths = os.pathsep.join(map(str, (ROOT / "tests", ROOT / "tests" / "studies" / "tuning")))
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

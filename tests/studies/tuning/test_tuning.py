import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import SIGMAS, assert_agrees, mean_of, measured

import jaxra
from jaxra import ACBPC, Lottery, Scenario, SUCRe
from jaxra.backend.planar import Complex
from jaxra.model.channel.station import estimate_total
from jaxra.studies.tuning.gradients import SurrogateGradient
from jaxra.studies.tuning.journal import Journal
from jaxra.studies.tuning.objectives import goal_of
from jaxra.studies.tuning.problem import Evaluator
from jaxra.studies.tuning.space import space_of

SURROGATE_BIAS = 0.02
"""What docs/tuned.md allows between the surrogate's failure and the simulator's."""


@jax.jit
def value_and_slopes(protocol, surrogate, key=None):
    return jax.value_and_grad(lambda p: surrogate(p, key).failure_probability)(protocol)


@pytest.mark.parametrize(
    ("protocol", "widths"),
    [
        (SUCRe(bias=-30), {"bias": 15}),
        (SUCRe(bias=-150), {"bias": 30}),
        (ACBPC(target_snr_db=12), {"target_snr_db": 3}),
        (ACBPC(target_snr_db=-20), {"target_snr_db": 3}),
        (
            Lottery(lowest_snr_db=-25, span_db=15, luck_exponent=3, repeat_share=0.5),
            {"lowest_snr_db": 2, "span_db": 3, "luck_exponent": 1, "repeat_share": 0.1},
        ),
    ],
    ids=repr,
)
@pytest.mark.slow_but_first
def test_gradients_match_finite_differences_and_the_simulators_sign(protocol, widths):
    surrogate = jaxra.make_surrogate(protocol)
    value, slopes = value_and_slopes(protocol, surrogate)
    assert abs(value - measured(protocol).failure_probability.value) < SURROGATE_BIAS
    for name, width in widths.items():
        slope, step = float(getattr(slopes, name)), width / 400

        def around(width, name=name):
            return (protocol.replace(**{name: getattr(protocol, name) + side * width}) for side in (-1, 1))

        low, high = (float(value_and_slopes(p, surrogate)[0]) for p in around(step))
        assert slope == pytest.approx((high - low) / (2 * step), rel=0.05)
        low, high = (measured(p).failure_probability for p in around(width))
        assert np.sign(slope) * (high.value - low.value) > SIGMAS * np.hypot(low.stderr, high.stderr)


@pytest.mark.parametrize(
    ("protocol", "changes"),
    [
        (ACBPC(target_snr_db=60), {}),  # everyone is at the power cap
        (ACBPC(target_snr_db=-60), {}),
        (ACBPC(), {"num_antennas": 1, "interference": False}),  # Re z comes near 0
        (SUCRe(bias=1e5), {}),  # nobody repeats
        (SUCRe(bias=-1e5), {}),
        (SUCRe(), {"num_ues": 100}),  # most pilots are idle
    ],
    ids=repr,
)
@pytest.mark.slow
def test_gradients_are_finite_at_the_extremes(protocol, changes):
    value, slopes = value_and_slopes(protocol, jaxra.make_surrogate(protocol, Scenario(**changes)))
    assert 0 <= value <= 1
    assert np.isfinite(jax.tree.leaves(slopes)).all()


def test_the_estimate_has_a_finite_gradient_at_z_equal_to_0():
    cell = jaxra.build_cell(SUCRe())
    slopes = jax.grad(lambda z, own: estimate_total(cell, Complex(z, 0.0), own, 10.0, 1.0), (0, 1))(0.0, 5.0)
    assert np.isfinite(slopes).all()


def test_the_gradient_sees_the_neighbours_follow_the_target():
    # Without noise or a cap, ρ̄ scales every power alike. Neighbours held fixed would break that symmetry.
    loud = Scenario(edge_snr_db=60)
    protocol = ACBPC(target_snr_db=30)
    assert abs(value_and_slopes(protocol, jaxra.make_surrogate(protocol, loud))[1].target_snr_db) < 1e-4


@pytest.mark.slow
def test_the_surrogate_has_the_retry_loop_in_it():
    surrogate, keys = jaxra.make_surrogate(ACBPC()), jax.random.split(jax.random.key(0), 16)
    failures = [value_and_slopes(ACBPC(), surrogate, key)[0] for key in keys]
    assert_agrees(mean_of(failures), measured(ACBPC()).failure_probability)


@pytest.mark.slow
def test_sucre_is_tuned_to_the_best_of_a_grid():
    tuned = jaxra.tune(SUCRe(), num_trials=64)
    assert tuned.improved
    assert tuned.before.failure_probability.value == pytest.approx(0.8082, abs=0.006)
    assert tuned.after.failure_probability.high < 0.57
    assert tuned.method == "gradient"
    assert tuned.before.results[0].seed == tuned.after.results[0].seed != tuned.seed
    best = min(measured(SUCRe(bias=bias)).failure_probability.value for bias in range(-120, -39, 20))
    assert tuned.after.failure_probability.value < best + 0.007
    assert jaxra.plot_path(tuned).axes[1].lines[0].get_ydata()[-1] == tuned.params["bias"]
    hard, soft = jaxra.plot_surrogate(tuned, values=[-100, -50]).axes[0].lines
    assert np.abs(hard.get_ydata() - soft.get_ydata()).max() < SURROGATE_BIAS


@pytest.mark.filterwarnings("ignore:the tuned setting leans on neighbours")
@pytest.mark.slow
def test_acbpc_under_a_cap_spends_under_a_quarter_of_the_energy():
    with pytest.warns(jaxra.JaxraWarning, match="too weak to decode"):
        tuned = jaxra.tune(ACBPC(), max_failure=0.76, num_steps=40, num_trials=64)
    assert tuned.after.failure_probability.value <= 0.76
    assert tuned.after.energy.high < tuned.before.energy.value / 4
    assert jaxra.plot_front([tuned]).axes[0].lines[0].get_xdata() == [tuned.after.energy.value]


@pytest.mark.filterwarnings("ignore:the tuned setting leans on")
@pytest.mark.parametrize("cap", [0.75, 0.82], ids=["flat", "steep"])
@pytest.mark.slow
def test_a_cap_is_met_closely(cap):
    tuned = jaxra.tune(ACBPC(), max_failure=cap, num_steps=30, num_trials=64)
    failure = tuned.after.failure_probability
    assert cap - 2 * SIGMAS * failure.stderr < failure.value <= cap
    assert tuned.after.energy.high < tuned.before.energy.value / 2


def test_a_bound_is_kept_and_reported():
    with pytest.warns(jaxra.JaxraWarning, match="bias ended on its bound"):
        tuned = jaxra.tune(SUCRe(), bounds={"bias": (-10, -0.5)}, num_steps=30, num_trials=64)
    assert tuned.params == {"bias": -10}


def test_a_result_that_is_no_better_says_so():
    with pytest.warns(jaxra.JaxraWarning, match="no better than the start"):
        tuned = jaxra.tune(SUCRe(bias=-80), num_steps=2, num_trials=64)
    assert not tuned.improved and tuned.after.objective.value <= tuned.before.objective.value
    assert tuned.to_dict()["improved"] is False


@jax.custom_vjp
def backward_only(x):
    return x


backward_only.defvjp(lambda x: (x, None), lambda _, slope: (slope,))


class BackwardOnly(SUCRe):
    def repeat(self, ue, heard):
        return backward_only(super().repeat(ue, heard))


@pytest.mark.slow
def test_a_rule_with_no_forward_mode_gets_the_same_slope():
    def slope(protocol):
        box, goal = (
            space_of(protocol, Scenario(), None, {}),
            goal_of(None, None, None, scenario=Scenario(), num_loads=1),
        )
        evaluator = Evaluator(protocol, [Scenario()], box, goal, None, Journal(), None)
        return SurrogateGradient(evaluator, np.random.default_rng(0))(box.start).of_loss

    assert slope(BackwardOnly()) == pytest.approx(slope(SUCRe()), rel=1e-3)
    assert slope(SUCRe()) > 0


class Ramping(jaxra.Protocol):
    step_db: float = 0.3

    def power(self, ue):
        return jnp.exp(0.23 * (self.step_db * (ue.attempt - 1) - 14)) / ue.gain

    def repeat(self, ue, heard):
        return heard.above(heard.own, 0.4 * (heard.total - heard.interference))


@pytest.mark.slow
def test_the_surrogate_follows_the_attempt_number():
    surrogate, keys = jaxra.make_surrogate(Ramping()), jax.random.split(jax.random.key(0), 8)
    values, slopes = zip(*(value_and_slopes(Ramping(), surrogate, key) for key in keys), strict=True)
    low, here, high = (measured(Ramping(step_db=x)).failure_probability for x in (0.2, 0.3, 0.4))
    assert abs(np.mean(values) - here.value) < SURROGATE_BIAS
    slope = (high - low) / 0.2
    assert abs(slope.value) > 10 * slope.stderr
    assert_agrees(mean_of([each.step_db for each in slopes]), slope)


def test_a_surrogate_prints_in_a_few_lines():
    text = repr(jaxra.make_surrogate(SUCRe()))
    assert "failure_probability" in text and len(text) < 300

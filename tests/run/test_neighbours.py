"""The neighbouring cells send at the level that `neighbour_power` names, on every path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_agrees, mean_of, measured

import jaxra
from jaxra import Scenario
from jaxra.run.point import neighbours_scale

CELL = {"num_ues": 2500, "min_sinr_db": 0}
BURST = Scenario(num_ues=400, burst_blocks=100, min_sinr_db=0)


class Ramping(jaxra.Baseline):
    first_db: float = -25.0

    def power(self, ue):
        return 10 ** ((self.first_db + 3 * (ue.attempt - 1)) / 10)


def stepped_failure(scenario, num_blocks, skip=0):
    start = jaxra.init(jax.random.key(0), Ramping(), scenario, num_cells=32)
    end, seen = jax.jit(lambda s: jax.lax.scan(lambda s, _: jaxra.step(s), s, length=num_blocks))(start)
    assert end.valid
    failures, admissions = (np.sum(counts[skip:], axis=0) for counts in (seen.failures, seen.admissions))
    return mean_of(failures / (failures + admissions))


def test_the_default_is_the_fixed_point_and_acts_as_that_fixed_level_does():
    found = measured(Ramping(), **CELL)
    assert_agrees(found.neighbour_level, found.mean_power)
    assert found.blocks_simulated == found.num_trials * (found.warmup_blocks + found.num_blocks)  # no repeats
    fixed = measured(Ramping(), **CELL, neighbour_power=found.neighbour_level.value)
    assert_agrees(found.failure_probability, fixed.failure_probability)
    first = measured(Ramping(), **CELL, neighbour_power="first_attempt")
    assert first.neighbour_level.value == pytest.approx(10**-2.5, rel=1e-4)
    assert first.failure_probability.high < found.failure_probability.low


def test_a_level_that_lags_behind_the_mean_power_warns():
    with pytest.warns(jaxra.JaxraWarning) as caught:
        jaxra.simulate(Ramping(), Scenario(**CELL), num_blocks=8, warmup_blocks=16)
    assert any("no fixed point was found; raise warmup_blocks" in str(each.message) for each in caught)


@pytest.mark.slow
def test_events_with_no_warm_up_meet_the_settled_level_from_the_first_block():
    level = measured(Ramping(), **CELL).neighbour_level.value
    assert 10**-2.5 * neighbours_scale(Ramping(), Scenario(**CELL)) == pytest.approx(level, rel=0.03)
    first, fixed = (
        jaxra.events(Ramping(), Scenario(**CELL, neighbour_power=power), num_blocks=1, num_trials=32).sinr_db
        for power in ("mean", level)
    )
    assert first.mean() == pytest.approx(fixed.mean(), abs=0.3)


def test_a_fixed_level_scales_the_interference_and_what_the_ues_expect_of_it():
    half = measured(jaxra.SUCRe(), **CELL, uplink_interference_db=20, neighbour_power=0.1)
    same = measured(jaxra.SUCRe(), **CELL, uplink_interference_db=10)
    assert (half.neighbour_level.value, same.neighbour_level.value) == pytest.approx((0.1, 1))
    assert half.mean_attempts.value == pytest.approx(same.mean_attempts.value, rel=1e-3)


@pytest.mark.slow
def test_errors_match_the_spread_over_seeds():
    sizes = {"num_trials": 32, "num_blocks": 384, "target_stderr": 1}
    runs = [jaxra.simulate(Ramping(), Scenario(**CELL), seed=seed, **sizes) for seed in range(24)]
    spread = np.std([run.mean_attempts.value for run in runs], ddof=1)
    stated = np.mean([run.mean_attempts.stderr for run in runs])
    assert spread / stated == pytest.approx(1, abs=4 / np.sqrt(2 * 23))


@pytest.mark.slow
def test_steps_agree_under_a_steady_load_and_in_a_burst():
    steady = measured(Ramping(), **CELL).failure_probability
    assert_agrees(stepped_failure(Scenario(**CELL), 2500, skip=1000), steady)
    burst = jaxra.simulate(Ramping(), BURST, num_trials=128)
    assert burst.neighbour_level.value == pytest.approx(burst.mean_power.value, rel=0.03)
    assert_agrees(stepped_failure(BURST, 200), burst.failure_probability)


@pytest.mark.slow
def test_the_surrogate_and_its_gradient_follow_the_level():
    surrogate = jaxra.make_surrogate(Ramping(), Scenario(**CELL))
    metrics, hard = surrogate.metrics(Ramping()), measured(Ramping(), **CELL)
    assert metrics["neighbour_level"] == pytest.approx(hard.neighbour_level.value, rel=0.1)
    assert metrics["mean_attempts"] == pytest.approx(hard.mean_attempts.value, rel=0.03)
    slope = jax.grad(lambda protocol: surrogate(protocol).mean_attempts)(Ramping()).first_db
    up, down = (measured(Ramping(first_db=level), **CELL).mean_attempts.value for level in (-23, -27))
    assert slope == pytest.approx((up - down) / 4, rel=0.25)


def test_the_level_is_an_axis_and_a_study_keeps_one_model(tmp_path):
    arguments = {"target_stderr": 0.002, "out": tmp_path}
    study = jaxra.sweep(Ramping(), Scenario(**CELL), neighbour_power=["mean", 0.5], **arguments)
    assert study.neighbour_power.values.tolist() == ["mean", "0.5"]
    assert study.neighbour_level.values[0] == pytest.approx([study.mean_power.values[0, 0], 0.5], rel=0.03)
    jaxra.sweep(Ramping(), Scenario(**CELL), **arguments | {"out": tmp_path / "one"})
    with pytest.raises(jaxra.InputError, match="neighbour_power=mean, not first_attempt"):
        older = Scenario(**CELL, neighbour_power="first_attempt")
        jaxra.sweep(Ramping(), older, **arguments | {"out": tmp_path / "one"})


@pytest.mark.parametrize("bad", ["average", 1.5, -1, jnp.nan, None])
def test_a_bad_level_is_refused_by_name(bad):
    with pytest.raises(jaxra.InputError, match="neighbour_power must be"):
        Scenario(neighbour_power=bad)


def test_without_neighbours_there_is_no_level():
    with pytest.warns(jaxra.JaxraWarning, match="neighbour_power has no effect with interference off"):
        cell = Scenario(**CELL, interference=False, neighbour_power=0.5)
        assert jaxra.simulate(Ramping(), cell, target_stderr=0.002).neighbour_level is None

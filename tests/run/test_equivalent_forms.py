"""Ways to write one load or one rule must agree, and each once-silent fault has its right value here."""

import copy
import dataclasses
import warnings

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import assert_agrees

import jaxra
import jaxra.gym


def simulated(protocol, *, trials=64, seed=0, sizes=None, **changes):
    with warnings.catch_warnings(action="ignore", category=jaxra.JaxraWarning):
        return jaxra.simulate(
            protocol, jaxra.Scenario(**changes), num_trials=trials, seed=seed, **sizes or {}
        )


class Ramp(jaxra.Baseline):
    def hold_back(self, ue):
        return jnp.where(ue.waited == 0, 1 + 29 * ue.luck, 0)

    def power(self, ue):
        return 0.01 * 2.0**ue.attempt


@pytest.mark.parametrize(
    "load",
    [
        {"arrivals_per_block": [120] + [0] * 80},
        {"num_ues": 120, "burst_blocks": 1},
        {"arrival_times_ms": [1.0] * 120},
    ],
    ids=["zeros", "burst", "log"],
)
def test_a_short_trace_agrees_with_other_ways_to_write_it(load):
    trace = simulated(Ramp(), min_sinr_db=10, arrivals_per_block=[120])
    other = simulated(Ramp(), min_sinr_db=10, seed=1, **load)
    for name in ("failure_probability", "mean_attempts", "collision_probability_per_attempt", "mean_power"):
        assert_agrees(getattr(trace, name), getattr(other, name))
    assert trace.neighbour_level.value == pytest.approx(trace.mean_power.value, rel=0.03)


@pytest.mark.slow
def test_collisions_per_attempt_count_the_blocks_after_a_trace():
    rng = np.random.default_rng(0)
    attempts = collided = 0
    for _ in range(400):
        tries, due = np.zeros(40, int), np.zeros(40, int)
        while tries.size:
            sends = due == due.min()
            pilots = rng.integers(10, size=tries.size)
            met = sends & (np.bincount(pilots[sends], minlength=10)[pilots] > 1)
            attempts, collided, tries = attempts + sends.sum(), collided + met.sum(), tries + sends
            stays = ~sends | (met & (tries < 10))
            tries, due = tries[stays], (due + sends * rng.geometric(0.5, due.size))[stays]
    found = simulated(jaxra.Baseline(), trials=400, arrivals_per_block=[40]).collision_probability_per_attempt
    assert abs(found.value - collided / attempts) < 4 * np.sqrt(2) * found.stderr


@pytest.mark.slow
def test_copies_load_the_neighbours_however_the_power_is_written():
    class BacksOff(jaxra.IRSA):
        def power(self, ue):
            return 10 ** (-4.34 * ue.luck)

    cell = {"num_ues": 3000, "max_attempts": 1, "min_sinr_db": 0}
    flag, rule = simulated(jaxra.IRSA(), power_backoff_db=43.4, **cell), simulated(BacksOff(), **cell)
    assert_agrees(flag.failure_probability, rule.failure_probability)
    assert_agrees(flag.mean_power, 0.1 / 0.9993)
    assert flag.neighbour_level.value == pytest.approx(0.1, rel=0.03)


@pytest.mark.slow
def test_every_copy_counts_as_a_contender():
    frame = jaxra.Scenario.preset("irsa_frame")
    result = jaxra.simulate(jaxra.IRSA(), frame, num_trials=64, num_blocks=8, warmup_blocks=0)
    load = 3.6 * frame.num_ues * frame.activation_probability / frame.num_pilots
    assert_agrees(result.contenders_per_pilot, load)
    assert_agrees(result.collision_probability, stats.poisson.sf(1, load))
    assert result.mean_power.value == pytest.approx(1)


def test_the_limit_on_memory_counts_the_copies(no_compiling):
    scenario = jaxra.Scenario(num_ues=400_000, num_pilots=64, num_antennas=1024, receiver="mmse")
    with pytest.raises(jaxra.InputError, match="too large"):
        jaxra.simulate(jaxra.IRSA(degrees="32:1"), scenario)


@pytest.mark.slow
def test_zero_forcing_keeps_its_digits_beside_a_strong_ue():
    def fails(gains, pilots):
        p = gains[:, :, None] * (pilots[:, :, None] == np.arange(10))
        known = 10 * p**2 / (1 + 10 * p.sum(axis=1, keepdims=True))
        others = known.sum(axis=1, keepdims=True) - known
        return (90 * known / (1 + (p - known).sum(axis=(1, 2), keepdims=True) + 90 * others)).sum(axis=2) <= 1

    rng = np.random.default_rng(0)
    expected = fails(rng.choice([1e9, 10**-0.5], (200_000, 3)), rng.integers(10, size=(200_000, 3))).mean()
    population = jaxra.Population(gain_db=[90, -5])
    cell = {"population": population, "interference": False, "receiver": "zf", "max_attempts": 1}
    assert_agrees(
        simulated(jaxra.Baseline(), arrivals_per_block=[3] * 200, **cell).failure_probability, expected
    )


@pytest.mark.parametrize(("antennas", "snr_db", "threshold_db"), [(16_384, -28, -31), (100, 40, -20)])
def test_the_detector_meets_the_closed_form_of_orthogonal_pilots(antennas, snr_db, threshold_db):
    pilots = np.fft.fft(np.eye(16))
    found = jaxra.detect(
        pilots=pilots,
        num_active=4,
        num_antennas=antennas,
        snr_range_db=(snr_db, snr_db),
        threshold_db=threshold_db,
        num_trials=3000,
    )
    edge = antennas * (1 + 16 * 10 ** (threshold_db / 10))
    assert_agrees(found.miss_probability, stats.gamma.cdf(edge / (1 + 16 * 10 ** (snr_db / 10)), antennas))
    assert_agrees(found.false_alarm_probability, stats.gamma.sf(edge, antennas))


@pytest.mark.slow
def test_a_background_lasts_and_shows_the_collapse_that_a_burst_leaves():
    scenario = jaxra.Scenario(num_ues=500, burst_blocks=10, background_ues=3000, max_attempts=30)
    with pytest.warns(jaxra.JaxraWarning, match="background has not recovered"):
        result = jaxra.simulate(jaxra.Baseline(), scenario, num_trials=16, num_blocks=600)
    assert_agrees(result.series["backlog"][599], 3 * (2 * 30 - 2), stderr=2)
    assert_agrees(result.by_origin.share[0], 500 / (500 + 3 * 600 - 174), stderr=0.001)


@pytest.mark.slow
def test_one_background_ue_leaves_the_clearing_time_as_it_was():
    burst = {"num_ues": 200, "burst_blocks": 10}
    alone = simulated(jaxra.Baseline(), **burst)
    on_background = simulated(jaxra.Baseline(), background_ues=1, seed=1, **burst)
    assert_agrees(on_background.clearing_blocks, alone.clearing_blocks)
    assert_agrees(on_background.by_origin.failure_probability[0], alone.failure_probability)


@pytest.mark.slow
def test_admissions_that_rest_on_false_alarms_warn():
    with pytest.warns(jaxra.JaxraWarning, match="rest on false alarms"):
        jaxra.simulate(jaxra.Baseline(), jaxra.Scenario(num_ues=2000, pilot_length=1), num_trials=4)


@pytest.mark.slow
def test_one_block_takes_the_ues_memory_and_waits():
    class Remembers(jaxra.Baseline):
        def initial_memory(self, ue):
            return 0.5

        def power(self, ue):
            return ue.memory / (1 + ue.waited)

    cell = jaxra.build_cell(Remembers())
    ues = jaxra.draw_ues(jax.random.key(0), cell, (1, 2))
    outcome = jaxra.ra_block(
        jax.random.key(1), Remembers(), cell, ues, memory=np.array([[0.2, 0.9]]), waited=[[1, 2]]
    )
    assert outcome.power[0].tolist() == pytest.approx([0.1, 0.3])
    with pytest.raises(jaxra.InputError, match="memory must have the structure"):
        jaxra.ra_block(jax.random.key(1), Remembers(), cell, ues, memory={"power": 1.0})


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("contention_timer_ms", {"contention_timer_ms": 20, "msg3_loss": 0.1}),
        ("neighbour_load", {"neighbour_load": 2, "uplink_interference_db": 10, "min_sinr_db": 0}),
    ],
)
def test_init_names_a_setting_that_does_nothing(name, changes):
    with pytest.warns(jaxra.JaxraWarning, match=f"{name} has no effect"):
        jaxra.init(jax.random.key(0), jaxra.Baseline(), jaxra.Scenario(**changes))


def test_the_state_shows_the_last_steps_protocol():
    state = jaxra.init(jax.random.key(0), jaxra.ACBPC())
    other = dataclasses.replace(jaxra.ACBPC(), target_snr_db=4.0)
    shapes = jax.jit(lambda state: (after := jaxra.step(state, protocol=other)[0], jaxra.step(after)[0]))
    after, later = jax.jit(lambda state: [each.protocol.target_snr_db for each in shapes(state)])(state)
    assert (after, later) == (4, 0)


@pytest.mark.slow
def test_an_environment_runs_among_aps_and_can_be_copied_in_mid_episode():
    scenario = jaxra.Scenario.preset("cellfree", num_aps=4, bar_retries=True)
    env = gymnasium.make("jaxra/RandomAccess-v0", protocol=jaxra.BCF(), scenario=scenario).unwrapped
    env.reset(seed=0)
    env.step(np.ones(1))
    twin = copy.deepcopy(env)
    assert [env.step(np.ones(1))[1] for _ in range(5)] == [twin.step(np.ones(1))[1] for _ in range(5)]


def test_loads_past_the_limits_are_refused_by_their_own_names(no_compiling):
    with pytest.raises(jaxra.InputError, match="num_ues of a burst"):
        jaxra.Scenario(num_ues=3 * 10**9, burst_blocks=100)
    with pytest.raises(jaxra.InputError, match=r"^arrivals_per_block .* too large"):
        jaxra.simulate(jaxra.Baseline(), jaxra.Scenario(arrivals_per_block=[10**7] * 4))


@pytest.mark.slow
def test_the_window_beneath_a_burst_does_not_follow_the_luck():
    scenario = jaxra.Scenario(
        num_ues=300, burst_blocks=20, background_ues=1000, barring_factor=0.3, barring_time_ms=100
    )
    runs = [
        jaxra.simulate(jaxra.Baseline(), scenario, seed=seed, num_trials=trials)
        for seed, trials in ((0, 112), (1, 112), (2, 16))
    ]
    for run in runs[1:]:
        assert run.num_blocks == runs[0].num_blocks
        assert_agrees(run.failure_probability, runs[0].failure_probability)
    # Those of the burst that finish after the window count too.
    assert_agrees(runs[0].by_origin.share[0], 300 / (300 + runs[0].num_blocks))

"""A run that has not settled must settle, or say so."""

import numpy as np
import pytest
from support import assert_agrees

import jaxra
from jaxra import Baseline, Scenario, SUCRe

BISTABLE = Scenario(num_ues=2850, max_attempts=30)


@pytest.mark.slow
def test_trials_that_collapse_one_by_one_are_counted():
    with pytest.warns(jaxra.JaxraWarning, match=r"two regimes: [1-9]\d? of 128 trials have collapsed"):
        jaxra.simulate(Baseline(), BISTABLE, num_trials=128)


@pytest.mark.slow
def test_a_start_from_overload_measures_the_other_branch():
    result = jaxra.simulate(Baseline(), BISTABLE, num_trials=128, num_blocks=512, start="overload")
    # An attempt succeeds with s = exp(−G), where the load G = 0.285 (1 − (1 − s)³⁰) / s has this high root.
    success = 0.0002
    for _ in range(50):
        success = np.exp(-0.285 * (1 - (1 - success) ** 30) / success)
    assert result.failure_probability.value == pytest.approx((1 - success) ** 30, abs=0.001)


@pytest.mark.slow
def test_a_second_regime_is_found_even_if_no_trial_falls_into_it():
    with pytest.warns(jaxra.JaxraWarning, match="two regimes: 0 of 128 .* stays in overload"):
        jaxra.simulate(Baseline(), BISTABLE.replace(num_ues=2200), num_trials=128, num_blocks=256)


@pytest.mark.filterwarnings("ignore:.*against a pool")
@pytest.mark.slow
def test_long_waits_settle_with_two_trials():
    slow = Scenario(num_ues=10_000, retry_probability=0.001)
    failure = jaxra.simulate(SUCRe(), slow, num_trials=2).failure_probability
    assert failure.value == pytest.approx(0.49, abs=0.025)
    for sizes in ({"warmup_blocks": 4096, "num_blocks": 8192}, {"warmup_blocks": 4096, "num_blocks": 2}):
        with pytest.warns(jaxra.JaxraWarning, match="drifts.*warmup_blocks"):
            jaxra.simulate(SUCRe(), slow, num_trials=2, **sizes)


@pytest.mark.slow
def test_a_profile_follows_its_ues_to_their_end():
    short, padded = (Scenario(num_ues_per_block=loads) for loads in ("15000x30", "15000x30,0x90"))
    result = jaxra.simulate(SUCRe(), short)
    assert (result.counts.waiting, result.num_blocks, len(result.series["backlog"].value)) == (0, 30, 30)
    assert result.admissions_per_block.value < result.series["admissions"].value.mean()  # it counts the drain
    assert_agrees(result.failure_probability, jaxra.simulate(SUCRe(), padded, seed=1).failure_probability)
    assert_agrees(result.failure_probability, 0.458, 0.003)
    with pytest.warns(jaxra.JaxraWarning, match=r"4\d.\d% of the UEs had not finished"):
        jaxra.simulate(SUCRe(), short, num_blocks=30)


def test_a_bursts_metrics_per_block_end_with_its_last_ue():
    burst = Scenario(num_ues=250, num_pilots=60, burst_blocks=1, backoff_window=4)
    few, many = (jaxra.simulate(Baseline(), burst.replace(max_attempts=limit)) for limit in (15, 50))
    for name in ("admissions_per_block", "contenders_per_pilot", "clearing_blocks"):
        assert_agrees(getattr(few, name), getattr(many, name))
    assert many.admissions_per_block.value * many.clearing_blocks.value == pytest.approx(250)


def test_more_ues_than_the_pool_holds():
    with pytest.warns(jaxra.JaxraWarning, match="against a pool of 15.*finite_pool"):
        jaxra.simulate(SUCRe(), Scenario(num_ues=15, activation_probability=1), target_stderr=0.01)


@pytest.mark.parametrize("load", [1000, 5000, 6000, 9000, 28_000])
@pytest.mark.parametrize("protocol", [SUCRe(), jaxra.ACBPC()], ids=lambda protocol: protocol.name)
@pytest.mark.slow
def test_sound_runs_stay_quiet(protocol, load):
    for seed in range(4):
        result = jaxra.simulate(
            protocol, Scenario(num_ues=load), seed=seed, num_trials=2 + seed, target_stderr=0.5
        )
        assert result.warmup_blocks == 384


def test_a_run_that_cannot_fit_is_refused_at_once(no_compiling):
    with pytest.raises(jaxra.InputError, match=r"max_attempts.*GiB"):
        jaxra.simulate(SUCRe(), Scenario(num_ues=10**7, max_attempts=10_000))

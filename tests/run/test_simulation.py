"""The retry loop and its metrics."""

import concurrent.futures
import dataclasses
import gc
import json
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import plain
import pytest
from scipy import stats
from support import DATA, assert_agrees, mean_of, measured, rows_of

import jaxra
from jaxra.backend import compiling, devices
from jaxra.protocols import BUILT_IN
from jaxra.results import estimates, measuring
from jaxra.results.sums import HostRunSums
from jaxra.run import sizing
from jaxra.run.batch import Batch

SHORT = {"num_trials": 64, "num_blocks": 128, "warmup_blocks": 256}


def numbers(result):
    return {name: value for name, value in result.to_dict().items() if not name.endswith("_seconds")}


def row_id(row):
    return "-".join([*row.values()][:3])


@pytest.mark.parametrize("engine", ["reduced", "antenna"])
@pytest.mark.parametrize(("protocol", "paper"), [(jaxra.SUCRe(), 0.8082), (jaxra.ACBPC(), 0.7468)], ids=str)
@pytest.mark.slow_but_first
def test_the_papers_failure_probabilities(protocol, paper, engine):
    result = measured(protocol, engine=engine, target_stderr=0.0008)
    assert result.engine == engine
    assert abs(result.failure_probability.value - paper) < 0.006


def test_acbpc_is_fair_and_sucre_is_not():
    acbpc, sucre = (measured(p, target_stderr=0.0003) for p in (jaxra.ACBPC(), jaxra.SUCRe()))
    assert np.ptp(acbpc.by_distance.failure_probability.value) < 0.025
    assert np.all(np.diff(sucre.by_distance.failure_probability.value[:6]) > 0)
    assert sucre.jain_index.high < 0.6 < 0.999 < acbpc.jain_index.low


@pytest.mark.parametrize("row", rows_of(DATA / "prototype.csv"), ids=row_id)
def test_agreement_with_the_scalar_prototype(row):
    load, failure = int(row["num_ues"]), float(row["failure_probability"])
    result = measured(BUILT_IN[row["protocol"]](), num_ues=load, interference=row["interference"])
    # The file's stated errors are 95% half-widths. Attempts move about 8 times as far as failure does.
    stderr = (0.01 if 8000 <= load <= 11_000 else 0.002) / 2
    assert_agrees(result.failure_probability, failure, stderr)
    assert_agrees(result.mean_attempts, float(row["mean_attempts"]), 8 * stderr)
    assert_agrees(
        result.contenders_per_pilot, float(row["contenders_per_pilot"]), 0.005 + load * 1e-3 * stderr
    )


@pytest.mark.filterwarnings("ignore:.*no UE was admitted")
@pytest.mark.parametrize("row", rows_of(DATA / "matlab-retries.csv"), ids=row_id)
def test_agreement_with_the_sucre_authors_script(row):
    load, protocol = int(row["num_ues"]), BUILT_IN[row["protocol"]]()
    result = measured(protocol, num_ues=load, interference=row["interference"], shadowing_db=10)
    # The script made one run of 10000 blocks, whose error is ours scaled to that length.
    shorter = (result.num_trials * result.num_blocks / 10_000) ** 0.5
    for name in ("failure_probability", "mean_attempts"):
        ours = getattr(result, name)
        # Where next to nobody is admitted our spread says little. Each admission saves up to 9 attempts.
        admitted = max((1 - float(row["failure_probability"])) * 10 * load, 1)
        rare = (9 if name == "mean_attempts" else 1) * admitted**0.5 / (10 * load) if admitted < 100 else 0
        assert_agrees(ours, float(row[name]), np.linalg.norm([shorter * ours.stderr, 1e-4 / 12**0.5, rare]))


def one_attempt_failure(scenario):
    return 1 - (1 - scenario.activation_probability / scenario.num_pilots) ** (scenario.num_ues - 1)


@pytest.mark.parametrize(
    "changes",
    [{}, {"num_ues": 20, "activation_probability": 0.75}, {"num_ues": 1000, "num_pilots": 1}],
    ids=str,
)
def test_the_baseline_at_one_attempt_has_its_closed_form(changes):
    result = measured(jaxra.Baseline(), max_attempts=1, **changes)
    assert_agrees(result.failure_probability, one_attempt_failure(result.scenario))
    assert (result.mean_attempts.value, result.mean_delay_blocks.value) == (1, 0)


@pytest.mark.parametrize(
    "backoff", [{"retry_probability": 0.7}, {"retry_probability": 1}, {"backoff_window": 4}], ids=str
)
def test_retries_and_delay_agree_with_a_plain_loop(backoff):
    rng = np.random.default_rng(0)

    def wait():
        return (
            rng.integers(1, 5) if "backoff_window" in backoff else rng.geometric(backoff["retry_probability"])
        )

    expected = mean_of([plain.baseline_trial(rng, 4.0, 10, 3, wait, 600, 60) for _ in range(30)])
    result = measured(jaxra.Baseline(), num_ues=4000, max_attempts=3, **backoff)
    for index, name in enumerate(("failure_probability", "mean_attempts", "mean_delay_blocks")):
        assert_agrees(getattr(result, name), expected[index])


@pytest.mark.filterwarnings("ignore::jaxra.JaxraWarning")
@pytest.mark.parametrize("seed", range(6))
def test_no_ue_is_lost_and_the_metrics_fit_together(seed):
    rng = np.random.default_rng(seed)
    scenario = jaxra.Scenario(
        num_ues=rng.integers(8000, 15_000), max_attempts=rng.integers(1, 11),
        retry_probability=rng.uniform(0.5, 1), num_antennas=rng.integers(1, 300), neighbour_power=0.2,
    )  # fmt: skip
    blocks = int(rng.integers(1, 300))
    result = jaxra.simulate(
        jaxra.ACBPC(), scenario, seed=seed, num_trials=64, num_blocks=blocks, warmup_blocks=0
    )
    counts, histogram = result.counts, result.attempts_histogram.value
    assert counts.arrivals == counts.admitted + counts.failed + counts.waiting
    assert result.blocks_simulated == 64 * blocks
    assert result.failure_probability.value == pytest.approx(
        counts.failed / (counts.failed + counts.admitted)
    )
    assert result.admissions_per_block.value == pytest.approx(counts.admitted / (64 * blocks))
    assert histogram.sum() == pytest.approx(1)
    assert histogram @ np.arange(1, len(histogram) + 1) == pytest.approx(result.mean_attempts.value)
    assert result.energy.value == pytest.approx(10 * result.mean_power.value * result.mean_attempts.value)
    for bins in (result.by_distance, result.by_gain):
        assert bins.share.value @ bins.failure_probability.value == pytest.approx(
            result.failure_probability.value
        )
    pilots = result.by_contenders
    assert pilots.resolved.value @ pilots.num_samples == pytest.approx(counts.admitted)
    np.testing.assert_allclose(
        pilots.resolved.value + pilots.nobody_repeated.value + pilots.several_repeated.value, 1
    )


def test_the_baseline_sends_every_pilot_twice_and_wins_no_collision():
    result = measured(jaxra.Baseline(), max_attempts=1)
    assert (result.energy.value, result.energy_with_step3.value, result.win_probability.value) == (10, 20, 0)
    assert_agrees(result.by_gain.share, 0.1, np.sqrt(0.09 / 2**17))  # the edges come from 2¹⁷ UEs


def assert_covers(intervals, truth):
    hits = sum(estimate.low <= truth <= estimate.high for estimate in intervals)
    assert stats.binomtest(int(hits), len(intervals), 0.95).pvalue > 0.001, f"{hits} of {len(intervals)}"


@pytest.mark.filterwarnings("ignore:.*drifts")
@pytest.mark.slow
def test_the_intervals_cover_95_percent_where_the_backlog_is_most_correlated():
    knee, sizes = jaxra.Scenario(num_ues=8000), {"num_blocks": 128, "warmup_blocks": 256}
    truth = jaxra.simulate(jaxra.SUCRe(), knee, seed=10**6, num_trials=4800, **sizes)
    runs = [jaxra.simulate(jaxra.SUCRe(), knee, seed=seed, num_trials=16, **sizes) for seed in range(100)]
    for name in ("failure_probability", "mean_attempts"):
        assert_covers([getattr(run, name) for run in runs], getattr(truth, name).value)


def test_a_control_variate_leaves_no_bias_and_intervals_that_cover():
    # A skewed control and a curved response, under which a slope fitted to all groups would be biased.
    rng, cases, found, plain = np.random.default_rng(0), np.full(32, 4000.0), [], []
    for control in rng.exponential(size=(3000, 32)) - 1:
        events = rng.binomial(4000, 0.3 + 0.01 * control + 0.002 * (control**2 - 1)).astype(float)
        found.append(estimates.proportion(estimates.controlled(events, cases, control), cases))
        plain.append(events.sum() / cases.sum())
    assert_agrees(mean_of([each.value for each in found]), 0.3)
    assert np.std([each.value for each in found]) < 0.7 * np.std(plain)
    assert_covers(found[:1000], 0.3)


@pytest.mark.filterwarnings("ignore:.*drifts")
@pytest.mark.parametrize("load", [8000, 15_000], ids=["knee", "overload"])
@pytest.mark.slow
def test_the_control_on_arrivals_keeps_the_mean_and_narrows_the_interval(load, monkeypatch):
    sizes, counted = {"num_trials": 32, "num_blocks": 256, "warmup_blocks": 384, "target_stderr": 0.5}, {}

    def spy(events, cases, control):
        counted[events.sum() / cases.sum()] = None
        return estimates.controlled(events, cases, control)

    monkeypatch.setattr(measuring, "controlled", spy)
    runs = [jaxra.simulate(jaxra.SUCRe(), jaxra.Scenario(num_ues=load), seed=n, **sizes) for n in range(40)]
    ours = np.array([run.failure_probability.value for run in runs])
    assert_agrees(mean_of(ours - list(counted)), 0)
    assert ours.std() < np.std(list(counted))
    assert_covers([run.failure_probability for run in runs], ours.mean())
    for bins in (runs[0].by_distance, runs[0].by_gain):
        assert bins.share.value @ bins.failure_probability.value == pytest.approx(ours[0])


def test_no_failures_seen_is_not_zero_plus_minus_zero():
    result = measured(jaxra.SUCRe(), num_ues=100)
    failure = result.failure_probability
    assert failure.value == failure.low == 0 < failure.stderr
    assert 3 / result.counts.admitted < failure.high < 30 / result.counts.admitted
    assert "<" in repr(failure)


@pytest.mark.parametrize("mean_events", [0.5, 3, 12])
def test_intervals_of_rare_events_cover(mean_events):
    events = np.random.default_rng(0).poisson(mean_events / 64, (64, 4000))
    estimate, truth = estimates.proportion(events, np.full((64, 1), 1e4)), mean_events / 64e4
    assert np.mean((estimate.low <= truth) & (truth <= estimate.high)) > 0.95 - 4 * np.sqrt(
        0.95 * 0.05 / 4000
    )


def test_the_seed_alone_decides_the_numbers(monkeypatch):
    first, other = (jaxra.simulate(jaxra.ACBPC(), seed=seed, **SHORT) for seed in (5, 6))
    monkeypatch.setattr(devices, "num_cores", lambda: 1)
    assert numbers(jaxra.simulate(jaxra.ACBPC(), seed=5, **SHORT)) == numbers(first)
    assert other.counts != first.counts


@pytest.mark.parametrize("changes", [{}, {"backoff_window": 12}], ids=["short waits", "long waits"])
@pytest.mark.slow_but_first
def test_overflow_grows_the_buffers_and_changes_no_result(changes, monkeypatch):
    scenario, plan = jaxra.Scenario(**changes), sizing.plan
    sizes = {"num_trials": 4, "num_blocks": 100, "warmup_blocks": 600}
    expected = jaxra.simulate(jaxra.ACBPC(), scenario, **sizes)

    def cramped(*arguments, **options):
        found = plan(*arguments, **options)
        sizes = {
            "senders": 224,
            "rows": 448,
            "arrivals": 2048,
            "depth": 16,
            "crowd": 4,
            "attempts": 4,
            "delays": 4,
        }
        return found._replace(shape=found.shape._replace(**sizes), first_senders=224)

    monkeypatch.setattr(sizing, "plan", cramped)
    grown = jaxra.simulate(jaxra.ACBPC(), scenario, **sizes)
    assert grown.delay_distribution.cdf == expected.delay_distribution.cdf
    assert grown.counts == expected.counts
    assert grown.by_distance.failure_probability == expected.by_distance.failure_probability


def test_a_scan_that_is_run_again_starts_from_the_same_ues(monkeypatch):
    sizes = {"num_trials": 4, "num_blocks": 100, "warmup_blocks": 600}
    expected = jaxra.simulate(jaxra.ACBPC(), **sizes)
    answers = {}

    def twice_each(batch, for_host):
        answers[batch] = not answers.get(batch)
        return answers[batch]

    monkeypatch.setattr(Batch, "_grow", twice_each)
    again = jaxra.simulate(jaxra.ACBPC(), **sizes)
    assert answers
    assert (again.counts, again.energy) == (expected.counts, expected.energy)


def test_sums_stay_exact_and_small_on_long_runs():
    totals = HostRunSums()
    for _ in range(300):
        totals.add_trials({"count": np.full(64, 2**31 - 1, np.int32)}, 100)
    assert totals["count"].shape == (64,)
    assert totals["count"].sum() == 19_200 * (2**31 - 1)


def test_a_short_warmup_is_noticed():
    with pytest.warns(jaxra.JaxraWarning, match="drifts.*warmup_blocks"):
        jaxra.simulate(jaxra.SUCRe(), num_trials=64, num_blocks=200, warmup_blocks=0)


def test_target_stderr_is_reached():
    loose, tight = (measured(jaxra.SUCRe(), target_stderr=target) for target in (0.002, 0.0003))
    assert tight.failure_probability.stderr <= 0.0003 < loose.failure_probability.stderr <= 0.002


def test_one_ue_never_fails_without_interference():
    result = measured(jaxra.Baseline(), num_ues=1, activation_probability=0.2)
    assert (result.failure_probability.value, result.mean_attempts.value) == (0, 1)
    assert_agrees(result.admissions_per_block, 0.2)


def test_a_cell_without_arrivals_says_so():
    with pytest.warns(jaxra.JaxraWarning, match="no UE finished"):
        result = jaxra.simulate(jaxra.Baseline(), jaxra.Scenario(activation_probability=0), **SHORT)
    assert json.loads(json.dumps(result.to_dict(), allow_nan=False))["failure_probability"] is None


@pytest.mark.slow
def test_a_million_ues_obey_littles_law():
    scenario = jaxra.Scenario(num_ues=1_000_000)
    result = jaxra.simulate(jaxra.ACBPC(), scenario, num_trials=16, num_blocks=256, warmup_blocks=128)
    assert_agrees(result.contenders_per_pilot, 100 * result.mean_attempts.value)
    assert_agrees(result.admissions_per_block, 1000 * (1 - result.failure_probability.value))
    assert 0.99 < result.failure_probability.value < 1


@pytest.mark.slow
def test_x64_gives_the_same_answer():
    with jax.enable_x64(True):
        result = jaxra.simulate(jaxra.ACBPC(), target_stderr=0.001)
        cell = jaxra.build_cell(jaxra.ACBPC())
        assert jax.eval_shape(lambda: jaxra.draw_ues(jax.random.key(0), cell, 4)).gain.dtype == jnp.float64
    assert_agrees(result.failure_probability, measured(jaxra.ACBPC()).failure_probability)


def test_physical_numbers_do_not_recompile():
    jaxra.simulate(jaxra.ACBPC(), **SHORT)
    before = compiling.clock.read()
    scenario = jaxra.Scenario(
        num_ues=14_000, num_antennas=4096, shadowing_db=0, interference=False, gain_error_std=0.1,
        cell_radius_m=400, edge_snr_db=-1, max_attempts=8, retry_probability=0.6,
    )  # fmt: skip
    assert jaxra.simulate(jaxra.ACBPC(target_snr_db=-3), scenario, **SHORT).compile_seconds == 0
    assert compiling.clock.read() == before


class Broken(jaxra.Protocol):
    chance: float = 1.0
    level: float = 1.0

    def power(self, ue):
        return self.level

    def repeat(self, ue, heard):
        return jnp.sqrt(self.chance)


@pytest.mark.parametrize("protocol", [Broken(chance=-1), Broken(level=-1)], ids=str)
def test_a_rule_that_gives_nan_is_reported(protocol):
    with pytest.raises(jaxra.InputError, match=r"Broken.*NaN"):
        jaxra.simulate(protocol, jaxra.Scenario(num_ues=100), **SHORT)


@pytest.mark.slow
def test_trials_spread_over_devices_and_import_changes_no_setting():
    script = """
import threading, time, jax
jax.config.update("jax_num_cpu_devices", 2)
before = dict(jax.config.values)
import jaxra
from jaxra.backend import devices
assert all(jax.config.values[name] == value for name, value in before.items())
def device(_):
    time.sleep(0.05)
    return jax.numpy.zeros(1).device.id
print(sorted(set(devices.spread(device, range(24), threading.Event()))))
print(jaxra.simulate(jaxra.ACBPC(), num_trials=64, num_blocks=64).counts)
"""
    with concurrent.futures.ThreadPoolExecutor() as pool:
        other = pool.submit(subprocess.check_output, [sys.executable, "-c", script], text=True)
        here = jaxra.simulate(jaxra.ACBPC(), num_trials=64, num_blocks=64).counts
    assert other.result().splitlines() == ["[0, 1]", str(here)]


def test_a_users_text_stays_text_in_tables():
    class Named(jaxra.Baseline):
        name = "<b>x</b>\n"

    with warnings.catch_warnings(action="error"):
        result = dataclasses.replace(measured(jaxra.ACBPC()), protocol=Named())
    assert "&lt;b&gt;x&lt;/b&gt;\\n" in result._repr_html_()
    assert "Failure probability" in repr(result)


def test_a_finished_run_frees_its_buffers_without_the_cycle_collector():
    def batches():
        return sum(type(each) is Batch for each in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        before = batches()
        jaxra.simulate(jaxra.SUCRe(), target_stderr=0.01)
        assert batches() == before
    finally:
        gc.enable()

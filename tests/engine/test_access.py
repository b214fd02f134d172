"""Barring, backoff, memory, the handshake, classes, pools and traces."""

import math
import types

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from support import DATA, SIGMAS, assert_agrees, measured, rows_of, spread_of

import jaxra
from jaxra import Baseline, Scenario
from jaxra.results.sums import HostRunSums
from jaxra.run import job

VARIANTS = {
    "default": {},
    "p_acb=0.5": {"barring_factor": 0.5, "barring_time_ms": 4000},
    "p_acb=0.3": {"barring_factor": 0.3, "barring_time_ms": 4000},
    "grants=54": {"max_grants": 54},
    "ramp=False": {"miss_probability": 1e-30},
    "grants=54 ramp=False": {"max_grants": 54, "miss_probability": 1e-30},
}
DRAIN = Scenario(num_ues=1000, burst_blocks=100, num_pilots=15, retry_probability=1, max_attempts=10_000)


# Both traffic models, barring, and the preset without its cap on grants and its ramp.
@pytest.mark.parametrize(
    "row", spread_of(rows_of(DATA / "rach.csv"), 0, 1, 2, 3, 8), ids=lambda row: "-".join([*row.values()][:3])
)
def test_the_rach_agrees_with_a_separate_program(row):
    uniform = {"burst_shape": "uniform", "burst_blocks": 12_000} if row["traffic_model"] == "1" else {}
    scenario = Scenario.preset("tr37868", num_ues=row["devices"], **uniform, **VARIANTS[row["variant"]])
    result = jaxra.simulate(Baseline(), scenario, num_trials=16)
    until_last = scenario.burst_blocks / result.clearing_blocks.value
    ours = {
        "collision": result.collision_probability,
        "collision_until_last": result.collision_probability * until_last,
        "success": 1 - result.failure_probability,
        "preambles": result.mean_attempts_admitted,
        "delay_ms": result.mean_delay_ms,
        **{f"delay_p{p}": getattr(result, f"delay_p{p}_ms") for p in (10, 50, 90)},
    }
    for name, estimate in ours.items():
        # The file's percentiles are means of whole milliseconds, and its errors come from a few trials.
        error = 1.2 * float(row[f"{name}_se"]) + ("_p" in name) / SIGMAS
        assert_agrees(estimate, float(row[name]), error)


@pytest.mark.slow
def test_ideal_barring_clears_the_burst_in_its_known_time_and_dynamic_barring_comes_close():
    ideal, dynamic = (
        jaxra.simulate(Baseline(), DRAIN.replace(barring=name)) for name in ("ideal", "dynamic")
    )
    assert_agrees(ideal.clearing_blocks, 189.4, 0.1)
    assert ideal.clearing_blocks.high < dynamic.clearing_blocks.low < 1.08 * ideal.clearing_blocks.value
    assert ideal.series["barring_factor"].value[80] == pytest.approx(
        15 / ideal.series["backlog"].value[80], rel=0.05
    )


@pytest.mark.slow
def test_barring_costs_no_attempt_and_a_deadline_ends_it():
    # A lone UE draws in blocks 0 to 4, and fails at its deadline if all five draws bar it.
    lone = Scenario(num_ues=1, burst_blocks=1, barring_factor=0.25, deadline_ms=40)
    result = jaxra.simulate(Baseline(), lone, num_trials=20_000)
    chances = 0.25 * 0.75 ** np.arange(5)
    assert_agrees(result.failure_probability, 0.75**5)
    assert result.mean_attempts_admitted.value == 1
    assert result.energy.value == pytest.approx(10 * (1 - result.failure_probability.value))
    assert result.delay_distribution.delay_ms.tolist() == [0, 10, 20, 30, 40]
    assert_agrees(result.delay_distribution.cdf, chances.cumsum() / chances.sum())
    assert (result.delay_p10_ms.value, result.delay_p50_ms.value, result.delay_p99_ms.value) == (0, 10, 40)


@pytest.mark.slow
def test_steady_overload_needs_a_deadline_and_then_runs_at_capacity():
    crowded = Scenario(barring="dynamic", max_attempts=100, retry_probability=1)
    with pytest.raises(jaxra.InputError, match="deadline_ms"):
        jaxra.simulate(Baseline(), crowded)
    result = jaxra.simulate(Baseline(), crowded.replace(deadline_ms=200), num_trials=16)
    assert 0.95 * 10 / math.e < result.admissions_per_block.value < 1.01 * 10 / math.e


@pytest.mark.slow
def test_a_finite_pool_is_the_markov_chain():
    moves, served = np.zeros((11, 11)), np.zeros(11)
    for waiting in range(11):
        for new in range(11 - waiting):
            chance = stats.binom.pmf(new, 10 - waiting, 0.05)
            alone = stats.binom.pmf(1 - new, waiting, 0.1)
            moves[waiting, waiting + new - 1] += chance * alone
            moves[waiting, waiting + new] += chance * (1 - alone)
            served[waiting] += chance * alone
    expected = np.linalg.matrix_power(moves, 10_000)[0] @ served
    assert expected == pytest.approx(0.3528, abs=5e-5)
    ten = {"num_ues": 10, "activation_probability": 0.05, "num_pilots": 1, "retry_probability": 0.1}
    result = jaxra.simulate(
        Baseline(), Scenario(**ten, max_attempts=10_000, finite_pool=True), num_trials=128
    )
    assert_agrees(result.admissions_per_block, expected)
    assert result.counts.waiting <= 10 * 128


def test_a_trace_arrives_exactly_as_given(tmp_path):
    (tmp_path / "trace.csv").write_text("arrivals\n3\n0\n5\n2\n")
    scenario, n = (
        Scenario(arrivals_per_block=tmp_path / "trace.csv", num_pilots=8, max_attempts=1),
        np.array([3, 5, 2]),
    )
    assert scenario == scenario.replace(arrivals_per_block=[3, 0, 5, 2])
    result = jaxra.simulate(Baseline(), scenario, num_trials=4000)
    assert result.series["arrivals"].value.tolist() == [3, 0, 5, 2]
    assert_agrees(result.failure_probability, 1 - n @ (7 / 8) ** (n - 1) / n.sum())
    assert result.collision_probability_per_attempt.value == pytest.approx(result.failure_probability.value)
    assert_agrees(result.collision_probability, stats.binom.sf(1, n, 1 / 8).sum() / 4)


@pytest.mark.slow
def test_a_long_trace_keeps_a_coarser_series():
    scenario = Scenario(arrivals_per_block=np.arange(100_001) % 2, num_pilots=1, max_attempts=1)
    result = jaxra.simulate(Baseline(), scenario, num_trials=2)
    assert (result.series_step, result.counts.admitted) == (2, 100_000)
    assert result.series["arrivals"].value.tolist() == [0.5] * 50_000 + [0]


@pytest.mark.slow
def test_a_series_is_coarser_only_if_the_run_is_long(monkeypatch):
    # A UE could stay for 300000 blocks, but none comes near that.
    burst = Scenario(num_ues=40, burst_blocks=1, num_pilots=1, retry_probability=0.03, max_attempts=10_000)
    whole = jaxra.simulate(Baseline(), burst, num_trials=4)
    assert (whole.series_step, len(whole.series["backlog"].value)) == (1, whole.num_blocks)

    monkeypatch.setattr("jaxra.results.sums.MAX_SERIES_POINTS", 32)
    monkeypatch.setattr(job, "sums", types.SimpleNamespace(MAX_SERIES_POINTS=10**5))
    coarse = jaxra.simulate(Baseline(), burst, num_trials=4)
    step, fine = coarse.series_step, whole.series["backlog"].value
    assert step > 4
    full = len(fine) // step
    expected = fine[: full * step].reshape(full, step).mean(axis=1)
    assert coarse.series["backlog"].value[:full] == pytest.approx(expected)


def test_batches_with_series_of_different_steps_add_up():
    for order in (1, -1):
        sums = HostRunSums()
        for values, step in [([1, 2, 3, 4, 5], 1), ([10, 20], 2)][::order]:
            sums.add_trials({"series/x": np.array([values], float)}, 1, step)
        assert (sums.series_step, sums["series/x"].sum(axis=0).tolist()) == (2, [13, 27, 5])


class Reserved(Baseline):
    def choose_pilot(self, ue):
        return jnp.where(ue.access_class == 0, 2 * ue.luck, 2 + 8 * ue.luck)


@pytest.mark.slow
def test_reserved_pilots_classes_and_a_fair_lot_for_the_grants():
    classes = {"class_shares": (0.1, 0.9), "max_attempts": 1}
    loads = np.array([1.5 / 2, 13.5 / 8])
    free, capped = (measured(Reserved(), **classes, max_grants=cap).by_class for cap in (10, 1))
    assert_agrees(free.share, np.array([0.1, 0.9]))
    assert_agrees(free.failure_probability, 1 - np.exp(-loads))
    # A lone UE gets the one grant with chance 1 / (1 + the other lone UEs).
    lone = loads * np.exp(-loads)
    for own, pilots in enumerate(([1, 8], [2, 7])):
        others = np.convolve(
            *(stats.binom.pmf(range(n + 1), n, p) for n, p in zip(pilots, lone, strict=True))
        )
        assert_agrees(
            capped.failure_probability[own], 1 - np.exp(-loads[own]) * others @ (1 / np.arange(1, 11))
        )


def test_each_class_has_its_own_barring():
    scenario = Scenario(num_ues=1, burst_blocks=1, class_shares=(0.5, 0.5), class_barring_factors=(1, 0.2))
    result = jaxra.simulate(Baseline(), scenario, num_trials=10_000)
    assert_agrees(result.by_class.mean_delay_blocks, np.array([0, 4]))


class Stubborn(jaxra.Protocol):
    """It holds back 3 blocks, doubles its power and wait at each failure, and repeats at full power."""

    def initial_memory(self, ue):
        return {"power": 0.25, "wait": 1}

    def hold_back(self, ue):
        return 3 * (ue.waited == 0)

    def power(self, ue):
        return ue.memory["power"]

    def repeat(self, ue, heard):
        return ue.memory["power"] >= 1

    def choose_wait(self, ue, setback):
        return ue.memory["wait"] + 100 * (setback.repeated | setback.collided)

    def remember(self, ue, setback):
        return {"power": 2 * setback.power, "wait": 2 * ue.memory["wait"]}

    def initial_state(self, tables):
        return {"seen": jnp.zeros(3)}

    def observe_block(self, state, seen, tables):
        return {"seen": state["seen"] + jnp.array([10 - seen.idle, seen.collided, seen.admitted])}

    def report(self, state):
        return dict(zip(("busy", "collided", "admitted"), state["seen"], strict=True))


def test_all_the_new_rules_together():
    result = jaxra.simulate(Stubborn(), Scenario(num_ues=1, burst_blocks=1), num_trials=4, num_blocks=9)
    assert (result.mean_attempts.value, result.mean_delay_blocks.value) == (3, 3 + 1 + 2)
    assert (result.energy.value, result.energy_with_step3.value) == (17.5, 27.5)
    assert [result.series[name].value[-1] for name in ("busy", "collided", "admitted")] == [3, 0, 1]


@pytest.mark.slow
def test_barring_and_the_handshake_compose_with_sucre():
    # The cap, the misses and the losses thin SUCRe's winners independently.
    plain = measured(jaxra.SUCRe(), max_attempts=1)
    extras = {"barring_factor": 0.5, "barring_time_ms": 100, "miss_probability": 0.2, "msg3_loss": 0.5}
    result = measured(jaxra.SUCRe(), max_attempts=1, max_message_sends=2, **extras)
    assert_agrees(1 - result.failure_probability, (1 - plain.failure_probability) * 0.8 * 0.75)
    assert_agrees(result.mean_delay_ms, 105 + 8 / 3)


@pytest.mark.parametrize(
    ("rule", "body"),
    [
        ("choose_pilot", lambda self, ue: 10),
        ("choose_wait", lambda self, ue, setback: 0),
        ("hold_back", lambda self, ue: jnp.nan),
    ],
)
def test_nonsense_from_a_rule_names_it(rule, body):
    with pytest.raises(jaxra.InputError, match=rule):
        jaxra.simulate(
            type("Mine", (Baseline,), {rule: body})(), Scenario(num_ues=20, burst_blocks=1), num_trials=2
        )


def test_flags_change_a_preset():
    assert Scenario.preset("tr37868", num_pilots=30).num_pilots == 30
    other = Scenario.preset("tr37868", backoff_window=4, num_ues_per_block="5x5")
    assert (other.backoff_ms, other.burst_blocks, other.max_grants) == (None, None, 15)


def test_the_bs_power_and_the_neighbours_load():
    lone = Scenario(population=jaxra.Population([-10]), interference=False, num_antennas=8, bs_power_db=3)
    # Doubling q halves the noise at the UE, which the closed form takes as a negative interference.
    exact = jaxra.theory.sucre_repeat_probability(1, 1, num_antennas=8, downlink_interference=10**-0.3 - 1)
    assert_agrees(jaxra.collisions(jaxra.SUCRe(), lone, contenders=[1]).resolved, exact)
    full, half = (jaxra.build_cell(Baseline(), Scenario(neighbour_load=load)) for load in (1, 0.5))
    assert half.mean_uplink == pytest.approx(full.mean_uplink / 2, rel=1e-4)


def test_a_sweep_keeps_a_bursts_series_and_its_delays(tmp_path):
    burst = Scenario(num_ues=250, num_pilots=60, burst_blocks=1, backoff_window=4)
    study = jaxra.sweep(Baseline(), burst, max_attempts=[15, 50], out=tmp_path)
    alone, point = (
        jaxra.simulate(Baseline(), burst.replace(max_attempts=15)),
        study.sel(max_attempts=15).squeeze(),
    )
    assert np.array_equal(point.backlog_by_block[: alone.num_blocks], alone.series["backlog"].value)
    assert point.delay_ms_by_percentile.sel(percentile=90) == point.delay_p90_ms == alone.delay_p90_ms.value
    figure = jaxra.plot(jaxra.load(tmp_path / "results.nc"), ["backlog_by_block", "clearing_time_ms"])
    assert figure.axes[0].get_xlabel() == "Block"

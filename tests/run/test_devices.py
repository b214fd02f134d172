"""Persistent devices."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import DATA, assert_agrees, mean_of, rows_of, spread_of

import jaxra
from jaxra import Scenario
from jaxra.protocols import BUILT_IN

ROWS = rows_of(DATA / "devices.csv")
NAMES = {
    "mean_age": "mean_age_blocks", "peak_age": "peak_age_blocks", "too_old": "too_old_probability",
    "delivered_per_block": "admissions_per_block", "failure": "failure_probability",
    "dropped": "drop_probability", "mean_wait": "mean_delay_blocks", "mean_power": "mean_power",
}  # fmt: skip
ALWAYS = {"persistent": True, "activation_probability": 1}


def simulated(protocol, scenario, **sizes):
    with warnings.catch_warnings(action="ignore", category=jaxra.JaxraWarning):
        return jaxra.simulate(protocol, scenario, **sizes)


def scenario_of(row):
    same = ("num_ues", "activation_probability", "num_pilots", "queue_length", "barring_factor")
    level = float(row["neighbour_power"])
    return Scenario(
        persistent=True,
        **{name: row[name] for name in (*same, "retry_probability", "max_attempts")},
        when_full="drop_oldest" if row["drop_oldest"] == "1" else "drop_newest",
        min_age_blocks=row["min_age"],
        age_limit_blocks=row["age_limit"],
        bar_retries=True,
        **{"neighbour_power": level} if level else {"interference": False},
    )


# Both ends of a full queue, barring, an age threshold, saturated devices, and both papers' protocols.
@pytest.mark.parametrize("row", spread_of(ROWS, 0, 1, 2, 6, 9))
def test_the_reference_values(row):
    sizes = {"warmup_blocks": min(int(row["warmup"]), 20_000), "num_blocks": min(int(row["blocks"]), 20_000)}
    result = simulated(BUILT_IN[row["protocol"]](), scenario_of(row), num_trials=16, **sizes)
    for theirs, ours in NAMES.items():
        assert_agrees(getattr(result, ours), float(row[theirs]), float(row[f"{theirs}_se"]) + 1e-6)
    counts = result.counts
    assert counts.arrivals == counts.admitted + counts.failed + counts.dropped + counts.waiting


def test_slotted_aloha_has_its_closed_form_and_a_sound_run_is_quiet():
    scenario = Scenario(
        num_ues=20, num_pilots=1, barring_factor=0.05, bar_retries=True, age_limit_blocks=99, **ALWAYS
    )
    result = jaxra.simulate(jaxra.Baseline(), scenario)
    success = 0.05 * 0.95**19
    assert_agrees(result.mean_age_blocks, 1 / success)
    assert_agrees(result.by_gain.mean_age_blocks[1:-1], 1 / success)
    assert_agrees(result.too_old_probability, (1 - success) ** 99)
    assert result.mean_attempts.value == 1  # a packet lives for one block
    assert result.starved_share.value == 0 and 0.9 < result.device_jain_index.value < 1


@pytest.mark.slow
def test_steps_agree_with_simulate_under_every_access_rule():
    scenario = Scenario(
        persistent=True,
        num_ues=60,
        activation_probability=0.08,
        num_pilots=4,
        queue_length=3,
        min_age_blocks=6,
        barring="dynamic",
        deadline_ms=200,
        class_shares=(0.5, 0.5),
        class_barring_factors=(1, 0.5),
        min_sinr_db=0,
    )
    expected = simulated(jaxra.SUCRe(), scenario, num_trials=48, warmup_blocks=300, num_blocks=500)
    state = jaxra.init(jax.random.key(0), jaxra.SUCRe(), scenario, num_cells=48)
    state, steps = jax.lax.scan(lambda state, _: jaxra.step(state), state, length=800)
    assert state.valid and (steps.backlog <= 180).all()
    assert_agrees(mean_of(steps.arrivals.mean(axis=0)), 60 * 0.08)
    assert_agrees(mean_of(steps.mean_age[300:].mean(axis=0)), expected.mean_age_blocks)
    assert_agrees(mean_of(steps.drops[300:].mean(axis=0) / 4.8), expected.drop_probability)
    assert expected.by_class.mean_age_blocks.value[0] < expected.by_class.mean_age_blocks.value[1]


class Sticky(jaxra.Baseline):
    def initial_memory(self, ue):
        return {"pilot": -1, "failures": 0, "tried": jnp.zeros(ue.num_pilots)}

    def choose_pilot(self, ue):
        return jnp.where(ue.memory["pilot"] < 0, ue.luck * ue.num_pilots, ue.memory["pilot"])

    def remember(self, ue, setback):
        return ue.memory | {"failures": ue.memory["failures"] + 1}

    def after_attempt(self, ue, attempt):
        tried = ue.memory["tried"] + jax.nn.one_hot(attempt.pilot, ue.num_pilots)
        return ue.memory | {"pilot": jnp.where(attempt.admitted, attempt.pilot, -1), "tried": tried}

    def power(self, ue):
        """Full power only if `remember` was not called for a success."""
        return jnp.where(ue.memory["failures"] < 0.9 * ue.memory["tried"].sum(axis=-1), 1.0, 0.5)


@pytest.mark.slow
def test_six_devices_that_keep_their_pilots_settle_and_their_batteries_follow_from_the_powers():
    scenario = Scenario(
        num_ues=6, num_pilots=6, packet_bits=1, data_symbols=100, edge_snr_db=30, interference=False, **ALWAYS
    )
    result = simulated(Sticky(), scenario, num_trials=8, warmup_blocks=1000, num_blocks=100)
    assert (result.admissions_per_block.value, result.mean_age_blocks.value, result.mean_power.value) == (
        6,
        1,
        1,
    )
    joules = 1e-6 * (100 * (6 + 6 + 100) / 14 + 50 * 5 + 0.015 * 10)
    assert result.packet_energy_j.value == pytest.approx(joules)
    assert result.worst_decile_battery_life_days.value == pytest.approx(5 * 3600 / joules * 0.01 / 86_400)


@pytest.mark.slow
def test_rules_see_the_age_the_queue_and_the_block():
    class TakesTurns(jaxra.Baseline):
        def initial_memory(self, ue):
            return 0

        def hold_back(self, ue):
            return jnp.where(ue.block % 5 == 0, 0, 1)

        def power(self, ue):
            return ue.age / 100 + ue.queued / 1000

    scenario = Scenario(num_ues=1, queue_length=3, **ALWAYS)
    result = simulated(TakesTurns(), scenario, num_trials=2, warmup_blocks=100, num_blocks=100)
    assert (result.mean_age_blocks.value, result.peak_age_blocks.value) == (5, 7)
    assert result.mean_power.value == pytest.approx(0.073)


@pytest.mark.slow
def test_q_learning_fills_the_slots_as_published():
    result = simulated(
        jaxra.QALOHA(),
        Scenario(num_ues=400, num_pilots=400, **ALWAYS),
        num_trials=8,
        warmup_blocks=0,
        num_blocks=100,
    )
    assert_agrees(result.admissions_per_block / 400, 0.886, stderr=0.002)


@pytest.mark.slow
def test_q_aloha_learns_its_block_within_a_frame():
    scenario = Scenario(num_ues=12, num_pilots=4, **ALWAYS)
    result = simulated(
        jaxra.QALOHA(frame_blocks=3), scenario, num_trials=8, warmup_blocks=3000, num_blocks=99
    )
    assert (result.admissions_per_block.value, result.mean_age_blocks.value) == (4, 2)


@pytest.mark.parametrize(
    ("protocol", "changes"),
    [
        (
            jaxra.StalestFirst(),
            {"neighbours": "cells", "receiver": "zf", "packet_bits": 50, "data_symbols": 50},
        ),
        (jaxra.BCF(), {"num_aps": 4, "num_antennas": 4, "handshake_ms": 3}),
    ],
    ids=["seven cells", "APs"],
)
@pytest.mark.slow
def test_other_networks_lose_no_packet(protocol, changes):
    scenario = Scenario(persistent=True, num_ues=30, activation_probability=0.2, queue_length=2, **changes)
    counts = simulated(protocol, scenario, num_trials=2, warmup_blocks=0, num_blocks=200).counts
    assert counts.arrivals == counts.admitted + counts.failed + counts.dropped + counts.waiting
    cells = 2 * scenario.network.cells_per_trial
    assert counts.arrivals == pytest.approx(cells * 1200, abs=4.5 * np.sqrt(cells * 1200))
    assert min(counts.admitted, counts.dropped) > 0


@pytest.mark.parametrize(
    ("message", "changes", "sizes"),
    [
        (
            "still growing.* delivered nothing",
            {"population": jaxra.Population([10, -np.inf]), "barring_factor": 0.05},
            {},
        ),
        ("warm-up is too short", {"barring_factor": 0.01}, {"warmup_blocks": 0, "num_blocks": 2000}),
        ("two regimes", {"num_ues": 200, "barring_factor": 0.06, "min_age_blocks": 1200}, {"num_trials": 16}),
    ],
)
@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*chance explains")
def test_an_age_that_cannot_be_trusted_warns(message, changes, sizes):
    scenario = Scenario(**{"num_ues": 20, "num_pilots": 1, "bar_retries": True} | ALWAYS | changes)
    with pytest.warns(jaxra.JaxraWarning, match=message):
        jaxra.simulate(jaxra.Baseline(), scenario, **sizes)


def test_input_past_a_limit_is_refused():
    with pytest.raises(jaxra.InputError, match="queue_length must be between 1 and 64"):
        Scenario(persistent=True, queue_length=65)
    with pytest.raises(jaxra.InputError, match="give persistent or burst_blocks"):
        Scenario(persistent=True, burst_blocks=10)
    with pytest.raises(jaxra.InputError, match="the limit is 4096"):
        jaxra.simulate(jaxra.QALOHA(frame_blocks=1000), Scenario(persistent=True))
    with pytest.raises(jaxra.InputError, match=r"num_ues × queue_length.* too large"):
        jaxra.simulate(jaxra.Baseline(), Scenario(persistent=True, num_ues=10**9))

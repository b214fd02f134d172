"""Barring, timing and users' rules, far from their defaults."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_agrees, measured

import jaxra
from jaxra import Baseline, Scenario
from jaxra.backend import draws
from jaxra.engine import block
from jaxra.engine.randomness import Noise
from jaxra.engine.senders import fresh_senders

SMALL = {"num_trials": 16, "target_stderr": 1}
pytestmark = pytest.mark.filterwarnings("ignore:.*against a pool")


@pytest.mark.slow
def test_the_warm_up_outlasts_a_controllers_queue():
    result = jaxra.simulate(Baseline(), Scenario(num_ues=3800, barring="dynamic", deadline_ms=5000), **SMALL)
    assert_agrees(result.failure_probability, 0.037, 0.001)
    assert_agrees(result.mean_delay_blocks, 128, 1)


@pytest.mark.slow
def test_an_unstable_queue_is_named():
    with pytest.warns(jaxra.JaxraWarning, match="queue .* unstable .* set deadline_ms"):
        jaxra.simulate(Baseline(), Scenario(num_ues=3800, barring="dynamic"), **SMALL)


@pytest.mark.parametrize(
    "changes",
    [
        {"class_shares": (0.1, 0.9), "class_barring_factors": (1, 0.3)},
        {"population": jaxra.Population(gain_db=[10, -np.inf])},
    ],
    ids=["classes", "outage"],
)
@pytest.mark.slow
def test_ideal_barring_puts_its_load_on_the_pilots(changes):
    scenario = Scenario(barring="ideal", deadline_ms=200, **changes)
    assert_agrees(jaxra.simulate(Baseline(), scenario, **SMALL).contenders_per_pilot, 1)


@pytest.mark.slow
def test_barring_among_aps_may_aim_high_and_says_if_it_cannot():
    ideal = Scenario.preset("cellfree", barring="ideal", barring_load=6)
    sizes = {"num_trials": 4, "num_blocks": 128, "target_stderr": 1}
    assert jaxra.simulate(jaxra.BCF(), ideal, **sizes).mean_delay_blocks.value < 5
    blind = ideal.replace(barring="dynamic", barring_load=10, num_ues=40_000, deadline_ms=100)
    with pytest.warns(jaxra.JaxraWarning, match="holds .* senders on a pilot, not barring_load=10"):
        jaxra.simulate(jaxra.BCF(), blind, **sizes)


class Fading(jaxra.Protocol):
    def initial_memory(self, ue):
        return 1

    def repeat(self, ue, heard):
        return ue.memory

    def remember(self, ue, setback):
        return 0.8 * ue.memory


class Counting(Baseline):
    def initial_state(self, tables):
        return {"blocks": False, "half": 0, "exact": 2**24 + 1}

    def observe_block(self, state, seen, tables):
        return {"blocks": state["blocks"] + 1, "half": state["blocks"] / 2, "exact": state["exact"] + 2}

    def report(self, state):
        return {"half": state["half"], "odd": state["exact"] % 2}


@pytest.mark.slow
def test_a_whole_number_to_start_from_does_not_truncate_what_follows():
    assert_agrees(measured(Fading(), num_ues=3000).failure_probability, 0.032, 0.0005)
    reports = jaxra.simulate(Counting(), Scenario(num_ues=1000), **SMALL).reports
    assert (reports["half"].value, reports["odd"].value) == ((384 + 383 / 2 - 1) / 2, 1)


def test_rounding_does_not_push_a_pilot_out_of_range():
    class Reserved(Baseline):
        lowest: float = 3.0

        def choose_pilot(self, ue):
            return jnp.maximum(3 + 7 * ue.luck, self.lowest)

    class Luckiest(Noise):
        def uniform(self, label):
            return jnp.array([1 - 2**-24, 1e-9], jnp.float32)

    cell, trial = jaxra.build_cell(Reserved()), jnp.zeros(2, int)
    noise = Luckiest(*Noise.draw(draws.from_integers(0), 2, 10))
    senders = fresh_senders(Reserved(), cell, cell.source.layout.filler(2), trial, noise)
    pilots, sound = block.choose_pilots(Reserved(), cell, senders, noise, None)
    assert (pilots.tolist(), sound.tolist()) == ([9, 3], [True, True])
    assert not block.choose_pilots(Reserved(lowest=10), cell, senders, noise, None)[1].any()


@pytest.mark.slow
def test_percentiles_keep_fractions_of_a_millisecond():
    result = measured(Baseline(), num_ues=1000, block_ms=0.125, handshake_ms=0.25)
    assert result.delay_p50_ms.value == 0.25
    assert result.delay_distribution.delay_ms[:3].tolist() == [0.25, 0.375, 0.5]


@pytest.mark.slow
def test_a_deadline_counts_the_handshake():
    lone = {"num_ues": 1, "activation_probability": 0.5, "finite_pool": True, "msg3_loss": 0.3}
    result = measured(Baseline(), **lone, handshake_ms=14, deadline_ms=22)
    # A third copy of Msg3 comes too late, and so does every retry.
    assert_agrees(result.failure_probability, 0.3**2)
    assert result.delay_distribution.delay_ms.max() == 22


@pytest.mark.slow
def test_the_contention_timer_restarts_at_each_msg3():
    lone = {"num_ues": 1, "activation_probability": 0.5, "max_attempts": 1}
    result = measured(Baseline(), **lone, msg3_loss=0.5, msg4_loss=0.5, contention_timer_ms=11)
    assert_agrees(result.failure_probability, 1 - (1 - 0.5**5) * (1 - 0.5**2))


@pytest.mark.slow
def test_a_profile_ends_however_long_the_run_is():
    result = jaxra.simulate(Baseline(), Scenario(num_ues_per_block="2000x20"), num_blocks=200, num_trials=16)
    arrivals = result.series["arrivals"].value
    assert arrivals[:20].all() and not arrivals[20:].any()


@pytest.mark.slow
def test_a_bursts_collision_quotient_is_not_called_a_probability():
    result = jaxra.simulate(Baseline(), Scenario(num_ues=100, burst_blocks=5), num_trials=16)
    assert result.collision_probability.value > 1 and "Collided pilots (may exceed 1)" in str(result)
    assert "Collision probability per pilot" in str(dataclasses.replace(result, scenario=Scenario()))

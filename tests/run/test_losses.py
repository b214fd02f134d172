"""Among devices, a packet that a queue drops counts against a protocol as one that is given up does."""

import numpy as np
import pytest
from support import assert_agrees

import jaxra
from jaxra import Baseline, Scenario, SUCRe
from jaxra.studies.tuning.objectives import goal_of

# A lone device passes barring in none of its period's ten blocks with the chance 0.9¹⁰.
METERS = Scenario(
    persistent=True,
    num_ues=1,
    num_pilots=1,
    bar_retries=True,
    retry_probability=1,
    period_blocks=10,
    barring_factor=0.1,
    max_attempts=100,
)
pytestmark = pytest.mark.filterwarnings("ignore:.*(chance explains|no effect)")


def test_a_lone_meter_loses_what_it_drops_and_the_tables_say_so_first():
    result = jaxra.simulate(Baseline(), METERS, num_trials=64, num_blocks=1000)
    assert result.failure_probability.value == 0
    assert_agrees(result.loss_probability, 0.9**10)
    assert result.worst_decile_loss.value == np.nanmax(result.by_gain.loss_probability.value)
    assert result.worst_ring_loss.value == np.nanmax(result.by_distance.loss_probability.value)
    assert result.table().rows[1][:2] == ["Share of packets lost", result.loss_probability]
    assert list(jaxra.tabulate([result] * 2).header[1:3]) == ["Lost", "Lost, worst ring"]
    assert result.by_gain.table().header[1] == "Lost"


@pytest.mark.slow
def test_all_that_is_not_delivered_is_lost_on_each_side_of_a_mix(tmp_path):
    crowd = Scenario(persistent=True, num_ues=60, activation_probability=0.15, max_attempts=3)
    both = jaxra.mix(Baseline(), SUCRe())
    result = jaxra.simulate(both, crowd, num_trials=32)
    assert min(result.failure_probability.value, result.drop_probability.value) > 0.1
    assert_agrees(result.loss_probability, 1 - result.admissions_per_block / 9)
    sides = result.by_side
    kept = (1 - sides.drop_probability.value) * (1 - sides.failure_probability.value)
    assert sides.loss_probability.value == pytest.approx(1 - kept)
    assert result.other_loss == sides.loss_probability[1]
    delivered = 1 - result.by_distance.loss_probability.value
    assert result.jain_index.value == pytest.approx(delivered.mean() ** 2 / np.mean(delivered**2), rel=1e-3)
    study = jaxra.sweep(both, crowd, max_attempts=[3], num_trials=32)
    assert jaxra.plot(study).axes[0].get_ylabel() == "Share of packets lost"


@pytest.mark.slow
@pytest.mark.parametrize(
    "limits", [{"failure": 0.01}, {"worst_decile": 0.2}, {"worst_ring_failure": 0.2}], ids=str
)
def test_no_load_meets_a_limit_that_a_lone_meter_misses(limits):
    with pytest.warns(jaxra.JaxraWarning, match="no load meets .*loss"):
        assert jaxra.capacity(Baseline(), METERS, limits=limits, max_ues=8).num_ues.value == 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxra.JaxraWarning")
def test_dropping_every_packet_wins_no_comparison():
    crowd = Scenario(persistent=True, num_ues=60, activation_probability=0.15)
    (ranking,) = jaxra.compare([Baseline(), SUCRe()], crowd, pin=["bias"], num_trials=16).rankings
    assert ranking.winners == ["sucre"] and "with loss" in ranking.verdict()
    assert ranking.order[0].result.admissions_per_block.value == pytest.approx(6.84, abs=0.15)


def test_a_cap_on_failure_is_a_cap_on_the_loss():
    goal = goal_of(None, 0.1, {"worst_decile": 0.3}, scenario=METERS, num_loads=1)
    assert goal.metrics == ["energy", "worst_decile_loss", "loss_probability"]

"""Devices' packets and waits are counted whether or not a device is visited."""

import warnings

import numpy as np
import pytest
from support import DATA, assert_agrees, run_jaxra

import jaxra
from jaxra import Scenario

ONE = {"num_ues": 1, "num_pilots": 1, "activation_probability": 1}


def devices(*, sizes=None, **changes):
    with warnings.catch_warnings(action="ignore", category=jaxra.JaxraWarning):
        return jaxra.simulate(jaxra.Baseline(), Scenario(persistent=True, **changes), **sizes or {})


@pytest.mark.slow
def test_no_new_packet_cuts_a_barring_time_short():
    """Half of the draws admit and take a block, and the others wait for 100 blocks on average."""
    result = devices(barring_factor=0.5, barring_time_ms=1000, **ONE)
    assert_agrees(result.admissions_per_block, 1 / 101, stderr=2e-5)


@pytest.mark.slow
def test_the_age_counts_a_handshake_and_a_device_has_one_at_a_time():
    result = devices(handshake_ms=2000, sizes={"warmup_blocks": 2000, "num_blocks": 2000}, **ONE)
    assert result.admissions_per_block.value == pytest.approx(1 / 200)
    assert result.mean_age_blocks.value == pytest.approx((200 + 399) / 2)
    assert result.mean_delay_ms.value >= 2000


@pytest.mark.slow
def test_no_new_packet_cuts_a_dead_time_short():
    changes = ONE | {"population": jaxra.Population([0]), "min_sinr_db": 40, "retry_probability": 1}
    scenario = Scenario(persistent=True, dead_time_ms=1000, **changes)
    table = jaxra.events(jaxra.Baseline(), scenario, num_blocks=500)
    assert set(np.diff(table[table.pilot.notna()].block)) == {100}


@pytest.mark.parametrize(
    ("message", "changes"),
    [("listens for", ONE | {"listen_ms": 2000}), ("chance explains", {"num_ues": 200})],
)
@pytest.mark.slow
def test_a_battery_that_cannot_be_trusted_warns(message, changes):
    with pytest.warns(jaxra.JaxraWarning, match=message):
        jaxra.simulate(jaxra.Baseline(), Scenario(persistent=True, **changes))


def test_a_device_that_is_never_visited_makes_packets_and_starves():
    sizes = {"num_trials": 32, "warmup_blocks": 10_000, "num_blocks": 500}
    result = devices(
        num_ues=20, activation_probability=0.5, barring_factor=0.002, bar_retries=True, sizes=sizes
    )
    assert_agrees(result.starved_share, (1 - 0.002 * (1 - 0.0002) ** 19) ** 500)
    counts = result.counts
    packets = 32 * 20 * 10_500 / 2
    assert counts.arrivals == pytest.approx(packets, abs=4.5 * np.sqrt(packets / 2))
    assert counts.arrivals == counts.admitted + counts.failed + counts.dropped + counts.waiting


@pytest.mark.parametrize("when_full", ["drop_oldest", "drop_newest"])
@pytest.mark.slow
def test_the_mean_attempts_are_those_of_the_histogram(when_full):
    crowd = {"num_ues": 20, "num_pilots": 2, "barring_factor": 0.5, "bar_retries": True}
    result = devices(activation_probability=1, when_full=when_full, **crowd)
    shares = result.attempts_histogram.value
    assert result.mean_attempts.value == pytest.approx(shares @ np.arange(1, shares.size + 1))


@pytest.mark.slow
def test_the_interval_of_a_rare_starvation_covers_it():
    crowd = {"num_ues": 20, "num_pilots": 2, "barring_factor": 0.1, "bar_retries": True}
    truth = (1 - 0.1 * 0.95**19) ** 180
    covered = 0
    for seed in range(60):
        sizes = {"num_trials": 32, "warmup_blocks": 256, "num_blocks": 180, "seed": seed}
        share = devices(activation_probability=1, sizes=sizes, **crowd).starved_share
        assert 0 <= share.low < share.high
        covered += share.low <= truth <= share.high
    assert covered >= 60 * 0.95 - 4.5 * np.sqrt(60 * 0.95 * 0.05)


@pytest.mark.parametrize(
    "barring", [{"barring_factor": 1e-9}, {"barring_factor": 1e-6, "bar_retries": True}], ids=str
)
def test_a_wait_that_no_run_could_outlast_is_refused(barring, no_compiling):
    with pytest.raises(jaxra.InputError, match="barring_factor"):
        devices(num_ues=10, **barring)


@pytest.mark.slow
def test_a_large_memory_leaves_xla_nothing_to_complain_of():
    flags = "--persistent --protocol=q_aloha --num_ues=400 --num_pilots=400 --activation_probability=1"
    ran = run_jaxra("simulate", *flags.split(), "--num_blocks=8", "--warmup_blocks=0")
    assert ran.returncode == 0 and "folding" not in ran.stderr


def test_periodic_meters_that_are_exactly_a_files_rows():
    population = jaxra.read_population(DATA / "cases" / "two_devices.csv")
    scenario = Scenario(persistent=True, population=population, each_row_once=True, period_blocks=7)
    table = jaxra.events(jaxra.Baseline(), scenario, num_blocks=70, num_trials=40)
    for ue, gain_db in enumerate((10, 40)):
        np.testing.assert_allclose(table[table.ue == ue].gain_db, gain_db, atol=1e-4)
    births = table.groupby(["trial", "ue"]).born.unique()
    assert all(len(each) == 10 and set(np.diff(each)) == {7} for each in births)
    assert {each[0] for each in births} == set(range(7))


@pytest.mark.slow
def test_a_lone_meters_age_is_a_sawtooth():
    result = devices(num_ues=1, period_blocks=20, sizes={"warmup_blocks": 100, "num_blocks": 400})
    assert result.mean_age_blocks.value == pytest.approx(10.5)
    assert result.peak_age_blocks.value == pytest.approx(20)


def test_each_row_once_names_what_it_lacks():
    with pytest.raises(jaxra.InputError, match="needs a population"):
        Scenario(persistent=True, each_row_once=True)
    with pytest.raises(jaxra.InputError, match=r"makes 2 devices.* num_ues is 5"):
        Scenario(persistent=True, each_row_once=True, population=jaxra.Population([1, 2]), num_ues=5)

"""A setting either acts, or the user is told that it does not."""

import re
import warnings

import jax
import pytest
from support import DATA, assert_agrees

import jaxra
from jaxra import Population, Scenario, SUCRe
from jaxra.parameters import specs

# With each feature on, a change of its numbers compiles nothing.
EVERYTHING = {
    "num_ues": 6000, "min_sinr_db": 3, "power_backoff_db": 3, "backoff_ms": 30, "deadline_ms": 150,
    "barring_factor": 0.8, "barring_time_ms": 20, "class_shares": (0.5, 0.5),
    "class_barring_factors": (1, 0.9),
    "miss_probability": 0.1, "max_grants": 4, "grants_per_ms": 1, "msg3_loss": 0.3, "msg4_loss": 0.3,
}  # fmt: skip
CHANGES = {
    "num_ues": 5900, "activation_probability": 0.0009, "num_antennas": 80, "cell_radius_m": 100,
    "min_distance_m": 80, "path_loss_exponent": 3, "shadowing_db": 3, "edge_snr_db": -6,
    "interference": False, "uplink_interference_db": 25, "gain_error_std": 0.5, "correlation": 0.2,
    "power_backoff_db": 9, "min_sinr_db": 9, "max_attempts": 2, "retry_probability": 0.9,
    "bs_power_db": -10, "neighbour_load": 0.2, "neighbour_power": 0.1,
    "burst_shape": "uniform", "class_shares": (0.9, 0.1), "block_ms": 11, "backoff_ms": 25, "dead_time_ms": 4,
    "deadline_ms": 100, "barring_factor": 0.9, "class_barring_factors": (0.9, 1), "barring_time_ms": 15,
    "bar_retries": True, "barring_load": 2, "miss_probability": 0.5, "max_grants": 2, "grants_per_ms": 3,
    "handshake_ms": 5, "msg3_loss": 0.6, "msg4_loss": 0.6, "max_message_sends": 1, "msg3_round_trip_ms": 20,
    "msg4_round_trip_ms": 20, "contention_timer_ms": 8, "area_side_m": 300, "ap_height_m": 30,
    "ap_power_mw": 1, "ue_power_mw": 50, "loss_at_1m_db": 36, "noise_dbm": -90,
    "residual_db": -10, "detection_threshold_db": -10, "queue_length": 2, "when_full": "drop_newest",
    "min_age_blocks": 9, "age_limit_blocks": 9, "symbol_ms": 1, "listen_ms": 1, "listen_power_mw": 1,
    "sleep_power_mw": 1, "battery_wh": 1, "time_column": "t", "time_unit": "s", "date_order": "day_first",
    "period_blocks": 5, "num_sites": 19, "carrier_ghz": 2, "pilot_reuse": "shared",
    "interference_memory_blocks": 10, "rician_k_db": 3,
}  # fmt: skip
# Each of these compiles. What they do has tests of its own in every mode that they combine with.
RESHAPING = {
    "num_pilots": 11, "population": Population([5, 25]), "channel": "correlated", "estimator": "simple",
    "backoff_window": 2, "num_rings": 4, "finite_pool": True, "barring": "ideal", "burst_blocks": 1000,
    "num_ues_per_block": "6000x40", "arrivals_per_block": [6] * 40, "num_aps": 1, "ap_positions_m": "9,9",
    "arrival_times_ms": [5, 25], "mean_arrivals_per_block": [6.5] * 40, "background_ues": 100,
    "receiver": "mr", "decoding_rounds": 2, "sinr_model": "channels", "pilot_length": 10,
    "error_rates": "10,1;20,0.1",
}  # fmt: skip
# These need each other, or are refused in some modes. Their own files test them.
APART = {
    "neighbours",
    "packet_bits",
    "data_symbols",
    "persistent",
    "each_row_once",
    "propagation",
    "coherence_blocks",
    "sectors",
    "column_elements",
    "tilt_deg",
    "indoor_share",
    "high_loss_share",
    "reuse_factor",
}
MODES = {
    "steady": {},
    "burst": {"burst_blocks": 1000},
    "profile": {"num_ues_per_block": "6000x40"},
    "trace": {"arrivals_per_block": [6] * 40},
    "population": {"population": Population([2, 25]), "uplink_interference_db": 10},
    "collisions": {},
    "network": {"num_aps": 4, "num_antennas": 4, "shadowing_db": 1},
}


def numbers_and_notes(mode, **changes):
    scenario = Scenario(**EVERYTHING | MODES[mode] | changes)
    with warnings.catch_warnings(record=True, action="always") as caught:
        if mode == "collisions":
            found = jaxra.collisions(SUCRe(), scenario, contenders=[3], num_trials=2000).to_dict()
        else:
            warmup = 32 * scenario.traffic.is_steady
            found = jaxra.simulate(
                jaxra.CFSUCRe() if mode == "network" else SUCRe(),
                scenario,
                num_trials=8,
                num_blocks=200,
                warmup_blocks=warmup,
            ).to_dict()
    numbers = {name: value for name, value in found.items() if "seconds" not in name and name != "parameters"}
    return numbers, {
        word
        for note in caught
        if "no effect" in (text := str(note.message))
        for word in re.split(" ha(?:s|ve) no", text)[0].split(", ")
    }


def test_the_lists_cover_the_scenario():
    assert CHANGES.keys() | RESHAPING.keys() | APART == specs(Scenario).keys()


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.slow_but_first
def test_every_parameter_changes_the_result_or_gets_a_message(mode):
    before = numbers_and_notes(mode)[0]
    for name, value in (CHANGES | (RESHAPING if mode == "collisions" else {})).items():
        needed = {"burst_blocks": 1000} if name == "background_ues" else {}
        numbers, told = numbers_and_notes(mode, **{name: value}, **needed)
        assert (numbers != before) != (name in told), name


@pytest.mark.filterwarnings("ignore:.*(drifts|the mean delay)")
@pytest.mark.parametrize(
    ("protocol", "changes", "named"),
    [
        (jaxra.Baseline(), {"num_antennas": 8, "estimator": "gamma"}, "num_antennas has no effect"),
        (jaxra.Baseline(), {"barring_time_ms": 5}, "barring_time_ms has no effect while nobody is barred"),
        (jaxra.Baseline(), {"max_message_sends": 2}, "max_message_sends has no effect"),
    ],
)
def test_settings_of_features_that_are_off(protocol, changes, named):
    with pytest.warns(jaxra.JaxraWarning, match=named):
        jaxra.simulate(protocol, Scenario(max_attempts=1, **changes), target_stderr=0.01)


@pytest.mark.slow
def test_a_sweep_names_an_axis_that_acts_nowhere():
    profile = Scenario(num_ues_per_block="15000x30")
    with pytest.warns(jaxra.JaxraWarning, match="num_ues has no effect under num_ues_per_block"):
        jaxra.sweep(SUCRe(), profile, num_ues=[1000, 2000])
    assert jaxra.sweep(
        [SUCRe(), jaxra.Baseline()], Scenario(max_attempts=1), num_antennas=[8], target_stderr=0.01
    )


def test_soft_sucre_takes_its_load_from_the_burst_itself():
    burst = Scenario(num_ues=2000, burst_blocks=100, burst_shape="uniform")
    for chance in (0.001, 0.1):
        cell = jaxra.build_cell(SUCRe(), burst.replace(activation_probability=chance))
        assert cell.arrivals_per_pilot == pytest.approx(2)


def test_collisions_count_admissions_after_step_3():
    quiet = Scenario(interference=False)
    sucre, gbpa = (jaxra.collisions(p, quiet, contenders=[3]) for p in (SUCRe(), jaxra.SUCRGBPA()))
    assert sucre.admitted == sucre.resolved
    assert_agrees(gbpa.resolved, sucre.resolved)
    assert 2 < gbpa.admitted.low[0] < gbpa.admitted.high[0] < 3
    deaf = jaxra.collisions(SUCRe(), quiet.replace(min_sinr_db=100), contenders=[3])
    assert deaf.admitted.value[0] == 0 < deaf.resolved.value[0]


def test_collisions_say_that_the_bs_knows_no_load():
    class Counting(SUCRe):
        def initial_state(self, tables):
            return 0.0

    with pytest.warns(jaxra.JaxraWarning, match="state of an empty cell"):
        jaxra.collisions(Counting(), contenders=[2], num_trials=100)


@pytest.mark.parametrize(
    ("protocol", "scenario", "told"),
    [
        (jaxra.SUCRe(), jaxra.Scenario(cell_radius_m=2500), r"set edge_snr_db=-38\.0"),
        (
            jaxra.BCF(),
            jaxra.Scenario.preset("cellfree", ap_positions_m=DATA / "cases" / "aps_centred.csv"),
            "3 of the 4 APs lie outside",
        ),
    ],
)
def test_a_geometry_that_is_not_what_it_seems_warns(protocol, scenario, told):
    with pytest.warns(jaxra.JaxraWarning, match=told):
        jaxra.init(jax.random.key(0), protocol, scenario)

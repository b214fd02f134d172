"""The cell-free network, against a separate scalar program and against the single cell."""

import numpy as np
import pytest
from support import DATA, assert_agrees, rows_of, spread_of

import jaxra
from jaxra import BCF, CFSUCRe, Population, Scenario, SUCRe
from jaxra.backend import forms
from jaxra.model.network.cellfree import serving

NETWORK = Scenario.preset("cellfree")
# At these sizes the loads share a program.
SIZES = {"num_trials": 24, "num_blocks": 192, "target_stderr": 0.5}
ROWS = rows_of(DATA / "cellfree.csv")
# Each estimator, nearby rule and separability rule once.
CHOSEN = [
    ("bcf", "", "repeaters", "10000"),
    ("cellular", "", "repeaters", "10000"),
    ("cf_sucre_est1", "fixed", "senders", "20000"),
    ("cf_sucre_est2", "fixed", "repeaters", "10000"),
    ("cf_sucre_est3", "flexible", "repeaters", "20000"),
]


def subjects(row):
    if row["protocol"] == "cellular":
        return SUCRe(bias=0), Scenario.preset("cellfree_one_bs", num_ues=row["K0"])
    protocol = BCF()
    if row["protocol"] != "bcf":
        rules = {name: row[name] for name in ("nearby_rule", "separability")}
        protocol = CFSUCRe(cf_estimator=row["protocol"][-1], compensation=row["delta"] or None, **rules)
    return protocol, NETWORK.replace(num_ues=row["K0"])


EVERY_ROW = [(row["protocol"], row["nearby_rule"], row["separability"], row["K0"]) for row in ROWS]


@pytest.mark.parametrize(
    "chosen", spread_of(list(dict.fromkeys(CHOSEN + EVERY_ROW)), *range(len(CHOSEN))), ids="-".join
)
def test_agreement_with_a_separate_program(chosen):
    (row,) = (r for r in ROWS if (r["protocol"], r["nearby_rule"], r["separability"], r["K0"]) == chosen)
    result = jaxra.simulate(*subjects(row), **SIZES)
    assert_agrees(result.mean_attempts, float(row["mean_attempts"]), float(row["mean_attempts_se"]))
    assert_agrees(result.failure_probability, float(row["failure"]), float(row["failure_se"]))
    # The file rounds the power to five digits.
    assert_agrees(
        result.downlink_power_mw, float(row["dl_power_per_block_mw"]), float(row["dl_power_se"]) + 0.002
    )
    tiles = result.failure_map.failure_probability.value
    assert np.nanmean(tiles) == pytest.approx(result.failure_probability.value, abs=0.01)
    assert jaxra.plot_map(result).axes[0].collections[0].get_array().shape == (32, 32)


@pytest.mark.slow
def test_maps_side_by_side_share_their_colours():
    scenario = NETWORK.replace(num_ues=20_000)
    results = [jaxra.simulate(CFSUCRe(separability="senders"), scenario, seed=n, **SIZES) for n in (0, 1)]
    first, second = (axes.collections[0].norm for axes in jaxra.plot_map(*results).axes[:2])
    assert first is second
    assert first.vmax == max(np.nanmax(result.failure_map.failure_probability.value) for result in results)


def test_the_serving_aps_and_the_compensation_follow_from_the_load():
    for load, count, delta in [(2000, 4, 2.074), (5000, 5, 2.317), (10_000, 6, 2.549), (20_000, 7, 2.781)]:
        scenario = NETWORK.replace(num_ues=load)
        network, rate = scenario.network, scenario.traffic.typical_rate()
        assert serving.serving_count(network, rate) == count
        assert serving.compensation(network, rate, count) == pytest.approx(delta, rel=0.01)


@pytest.mark.slow
def test_both_engines_and_both_forms_agree():
    small = Scenario(num_aps=5, num_antennas=2, num_pilots=2, area_side_m=150, shadowing_db=4, ap_power_mw=3)
    protocol, sizes = CFSUCRe(serving_aps=3, cf_estimator=2), {"contenders": [1, 3], "num_trials": 20_000}
    reduced = jaxra.collisions(protocol, small, **sizes)
    with forms.use(forms.ACCELERATOR):
        antenna = jaxra.collisions(protocol, small, engine="antenna", seed=1, **sizes)
    for name in ("resolved", "nobody_repeated", "admitted"):
        assert_agrees(getattr(antenna, name), getattr(reduced, name))


@pytest.mark.slow
def test_one_ap_is_the_single_cell():
    ues = Population(np.linspace(-3, 20, 50))
    cell = Scenario(population=ues, interference=False, estimator="simple", bs_power_db=10 * np.log10(2))
    ours = jaxra.collisions(CFSUCRe(), Scenario(population=ues, num_aps=1), contenders=[1, 4])
    assert_agrees(ours.admitted, jaxra.collisions(SUCRe(bias=0), cell, contenders=[1, 4], seed=1).admitted)


@pytest.mark.slow
def test_a_ray_tracers_gains_with_barring_and_grants_in_a_sweep(tmp_path):
    # Each of two halves of the UEs hears one AP, so one pilot serves as two.
    Population(ap_gain_db=[[30, -np.inf], [0, 30]], x_m=[0, 90], y_m=[5, 5]).save(tmp_path / "ues.csv")
    network = {"population": tmp_path / "ues.csv", "ap_positions_m": "0,0;100,5", "ap_power_mw": 1}
    traffic = {"num_ues": 2000, "num_pilots": 1, "max_attempts": 1, "barring_factor": 0.5}
    scenario = Scenario.preset("cellfree", **network, **traffic)
    for _ in range(2):
        study = jaxra.sweep(BCF(), scenario, max_grants=[1, 2], out=tmp_path / "study", **SIZES).squeeze()
    lone = np.exp(-1)
    ours = jaxra.Estimate(
        *(study[f"failure_probability{end}"].values for end in ("", "_stderr", "_low", "_high"))
    )
    assert_agrees(ours, 1 - lone * np.array([1 - lone / 2, 1]))
    assert study.ring_centre_m.min() > 5 and study.ring_centre_m.max() < 10


@pytest.mark.slow
def test_bcf_has_two_regimes_near_its_capacity():
    with pytest.warns(jaxra.JaxraWarning, match="two regimes"):
        jaxra.simulate(BCF(), NETWORK.replace(num_ues=45_000), num_trials=8, num_blocks=128)


@pytest.mark.parametrize(
    ("named", "call"),
    [
        ("protocol acbpc is for one BS", lambda: jaxra.simulate(jaxra.ACBPC(), NETWORK)),
        ("protocol bcf needs APs", lambda: jaxra.simulate(BCF())),
        ("serving_aps", lambda: jaxra.sweep(CFSUCRe(), NETWORK, serving_aps=[4, 65])),
        ("separate rule", lambda: jaxra.simulate(type("Mix", (jaxra.SUCRIPA, CFSUCRe), {})(), NETWORK)),
        ("channel=los", lambda: NETWORK.replace(channel="los")),
        ("ap_gain_db", lambda: NETWORK.replace(population=[3, 5])),
        ("64 by num_aps, 2 by ap_positions_m", lambda: NETWORK.replace(ap_positions_m="0,0;1,1")),
        ("ap_positions_m", lambda: Scenario(ap_positions_m="0,0;1")),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_does_not_fit_is_refused_by_name(named, call, no_compiling):
    with pytest.raises(jaxra.InputError, match=named):
        call()

"""3GPP's deployments: sectors, columns of elements, and UEs indoors."""

import jax
import numpy as np
import pytest
from support import assert_agrees, mean_of

import jaxra
from jaxra import Scenario
from jaxra.backend import draws, elementary, indexing
from jaxra.model.channel import sites, ues
from jaxra.model.network import hexagon
from jaxra.model.network.urban import BORESIGHTS_DEG, Column

BUDGET_DB = 20 + 94
SEVEN = Scenario.preset("uma", num_sites=7)
SIZES = {"num_trials": 8, "num_blocks": 64, "warmup_blocks": 0}


def sample_of(scenario, count=20_000):
    drawn = ues.draw_now(draws.from_integers(1), scenario.network.source(), count)
    return jax.tree.map(lambda column: np.asarray(column)[:count], drawn)


@pytest.mark.parametrize(
    ("preset", "coupling_db", "geometry_db"),
    [("uma", (92.5, 118.9, 143.7), None), ("umi", (80.7, 110.8, 135.9), (-3.2, 5.5, 20.7))],
)
def test_a_city_matches_its_published_calibration(preset, coupling_db, geometry_db):
    # The values at 10, 50 and 90% are those that Sionna stores for TR 38.901, section 7.8.
    sample = sample_of(Scenario.preset(preset))
    assert np.percentile(BUDGET_DB - 10 * np.log10(sample.gain), [10, 50, 90]) == pytest.approx(
        coupling_db, abs=1.5
    )
    assert_agrees(mean_of(sample.indoors), 0.8)
    if geometry_db:
        downlink = 10 ** ((44 + 92 - BUDGET_DB) / 10)  # 44 dBm, over 20 MHz with a noise figure of 9 dB
        sinr = downlink * sample.gain / (1 + downlink * sample.neighbour_gain)
        assert np.percentile(10 * np.log10(sinr), [10, 50, 90]) == pytest.approx(geometry_db, abs=1.5)


@pytest.mark.parametrize("count", [2, 10])
def test_a_column_is_the_sum_of_its_elements(count):
    dips = np.radians(np.append(np.linspace(-20, 70, 50), 12))
    phases = np.pi * (np.sin(dips) - np.sin(np.radians(12)))
    summed = np.abs(np.exp(1j * np.outer(np.arange(count), phases)).sum(axis=0)) ** 2 / count
    column = Column.of(SEVEN.replace(column_elements=count))
    assert np.asarray(column.gain(np.sin(dips))) == pytest.approx(summed, abs=1e-3)


@pytest.mark.parametrize("num_sites", hexagon.SIZES)
def test_a_ue_of_any_sector_sees_the_torus_as_one_of_sector_0_does(num_sites):
    places = np.repeat(hexagon.stations(num_sites), 3)
    facing = np.tile(np.exp(1j * np.radians(BORESIGHTS_DEG)), num_sites)
    numbers = np.arange(3 * num_sites)
    for sector in range(3):
        moved = np.asarray(sites.seen_from(numbers[None], np.array([sector])))[0]
        turn = facing[sector] / facing[0]
        assert np.allclose(places[moved], turn * places) and np.allclose(facing[moved], turn * facing)
    rows = np.tile(numbers, (numbers.size, 1))
    seen = sites.seen_from(rows, numbers)
    assert (seen[:, 0] == numbers).all() and (sites.moved_to(seen, numbers) == rows).all()


def test_every_sector_has_its_load_and_the_ues_indoors_are_those_that_fail():
    once = SEVEN.replace(max_attempts=1, num_ues=3000, min_sinr_db=0)
    result = jaxra.simulate(jaxra.Baseline(), once, **SIZES)
    assert_agrees(result.by_cell.share, np.full(21, 1 / 21))
    assert_agrees(result.contenders_per_pilot, 0.3)
    assert_agrees(result.by_location.share, [0.2, 0.8])
    outdoors, indoors = (result.by_location.failure_probability[index] for index in range(2))
    assert 1 - np.exp(-0.3) < outdoors.high < indoors.low - 0.1


@pytest.mark.slow
def test_one_sector_has_the_ues_of_the_network_and_twenty_neighbours():
    lone = Scenario.preset("uma", neighbours="paper", max_attempts=1, num_ues=10_000)
    result = jaxra.simulate(jaxra.Baseline(), lone, **SIZES)
    assert_agrees(result.by_location.failure_probability, 1 - np.exp(-1))
    in_network = mean_of(10 * sample_of(SEVEN, 60_000).neighbour_gain)  # τp UEs in each of the other cells
    assert_agrees(in_network, result.mean_interference.value, in_network.stderr)
    table = jaxra.events(jaxra.Baseline(), lone)
    outdoors_db, indoors_db = table.groupby("indoors").gain_db.median()
    assert indoors_db < outdoors_db - 15


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxra.JaxraWarning")
@pytest.mark.parametrize(
    "changes",
    [
        {"persistent": True, "num_ues": 100, "activation_probability": 0.02},
        {"burst_blocks": 20, "num_ues": 100, "pilot_reuse": "shared", "reuse_factor": 3},
    ],
    ids=["devices", "burst"],
)
def test_a_city_takes_other_traffic_and_is_drawn_by_location(changes):
    study = jaxra.sweep(
        jaxra.SUCRe(), SEVEN.replace(**changes, min_sinr_db=0), indoor_share=[0.3, 0.8], **SIZES
    )
    outdoors, indoors = jaxra.plot(study, "failure_by_location").axes[0].lines
    assert (outdoors.get_ydata() < indoors.get_ydata()).all()


SHARED = Scenario(neighbours="cells", pilot_reuse="shared", max_attempts=1, num_ues=3000)


@pytest.mark.filterwarnings("ignore:.*no effect on protocol baseline")
@pytest.mark.parametrize(("factor", "pilots"), [(2, [5] * 7), (3, [4, 3, 3, 4, 3, 3, 4])])
def test_a_reuse_factor_leaves_each_cell_its_share_of_the_pilots(factor, pilots):
    result = jaxra.simulate(
        jaxra.Baseline(), SHARED.replace(reuse_factor=factor), **SIZES | {"num_trials": 32}
    )
    assert_agrees(result.by_cell.failure_probability, 1 - np.exp(-3 / np.array(pilots)))
    assert_agrees(result.contenders_per_pilot, 3 / np.mean(pilots))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxra.JaxraWarning")
def test_a_lone_ues_sinr_grows_with_the_antennas_once_no_other_cell_has_its_pilot():
    pair = jaxra.Population(bs_gain_db=[[10, 7], [7, 10]])
    crowded = SHARED.replace(population=pair, num_pilots=2, num_ues=1000, receiver="mr")

    def median_db(**changes):
        table = jaxra.events(jaxra.Baseline(), crowded.replace(**changes), num_blocks=400)
        assert changes["reuse_factor"] == 1 or (table.pilot == table.cell).all()
        in_both_cells = table.groupby("block").cell.transform("nunique") == 2
        shared_with = table.groupby(["block", "pilot"]).cell.transform("nunique") - 1
        lone = ~table.collided & in_both_cells & (shared_with == (changes["reuse_factor"] == 1))
        return table[lone].sinr_db.median()

    contaminated, alone = (
        median_db(reuse_factor=f, num_antennas=10_000) - median_db(reuse_factor=f, num_antennas=1000)
        for f in (1, 2)
    )
    assert contaminated < 0.5 and alone == pytest.approx(10, abs=0.01)


@pytest.mark.parametrize("protocol", [jaxra.SUCRIPA(), jaxra.IRSA(), jaxra.QALOHA()], ids=lambda x: x.name)
def test_a_protocol_that_picks_pilots_takes_no_reuse_factor(protocol):
    with pytest.raises(jaxra.InputError, match="takes no reuse_factor"):
        jaxra.simulate(protocol, SHARED.replace(reuse_factor=2))


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"sectors": 2, "propagation": "uma"}, "sectors must be 1 or 3"),
        ({"sectors": 3}, "sectors needs the heights of propagation=uma or umi"),
        ({"indoor_share": 0.5}, "indoor_share needs"),
        ({"reuse_factor": 11}, "reuse_factor=11 would leave some cells with none of the num_pilots=10"),
        (
            {"neighbours": "cells", "pilot_reuse": "shared", "reuse_factor": 2, "barring": "dynamic"},
            "takes no reuse_factor",
        ),
    ],
)
def test_a_part_of_a_city_that_cannot_act_is_refused(changes, named):
    with pytest.raises(jaxra.InputError, match=named):
        Scenario(**changes)


def test_the_polynomials_for_angles_agree_with_numpy():
    x, y = np.random.default_rng(0).normal(size=(2, 2000)).astype(np.float32)
    x[:3], y[:3] = [0, -1, 1], [1, 0, 1]
    assert np.asarray(elementary.angle_of(x, y)) == pytest.approx(np.arctan2(y, x), abs=1e-6)
    assert np.asarray(elementary.squared_sine(10 * x)) == pytest.approx(np.sin(10 * x) ** 2, abs=1e-5)


@pytest.mark.parametrize("width", [19, 57])
def test_interference_is_the_weighted_sum_of_the_senders_rows(width):
    rng = np.random.default_rng(0)
    table, weights = rng.random((40, width), np.float32), rng.random(64, np.float32)
    rows, index = rng.integers(40, size=64, dtype=np.int32), rng.integers(5, size=64, dtype=np.int32)
    found = indexing.sum_rows_by(index, weights, table=table, rows=rows, size=5)
    assert np.asarray(found) == pytest.approx(np.eye(5)[index].T * weights @ table[rows], rel=1e-5)

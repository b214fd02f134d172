"""Logs of several cells, in the three shapes that people have."""

import numpy as np
import pandas
import pytest
import xarray as xr
from support import DATA, assert_agrees

import jaxra
from jaxra import Baseline, Population, Scenario
from jaxra.cli import main

pytestmark = pytest.mark.filterwarnings("ignore:.*no effect on protocol baseline")
CASES = DATA / "cases"
RX = {"gain_is": "received_dbm", "reference_power_dbm": 18, "tx_power_dbm": 23, "noise_dbm": -110}
NONE = -np.inf
SHAPES = {
    "long_cells.csv": (
        {"cell_column": "pci"},
        (101, 205, 317),
        [(45, 3, -3), (5, 39, 0), (NONE, 2, 33), (30, NONE, -1)],
    ),
    "wide_rsrp.csv": (
        {"gain_column": "rsrp_north,rsrp_south,rsrp_east", "no_path_code": -140},
        ("rsrp_north", "rsrp_south", "rsrp_east"),
        [(43, NONE, 11), (20, 14, 35), (NONE, 38, 16), (17, 27, NONE)],
    ),
    "ranked_neighbours.csv": (
        {"gain_column": "serving_rsrp,n1_rsrp,n2_rsrp", "cell_column": "serving_pci,n1_pci,n2_pci"},
        (7, 11, 42),
        [(NONE, 40, 19), (12, 32, 27), (21, 18, 35), (37, NONE, 16)],
    ),
}
ONCE = {"neighbours": "cells", "num_ues": 3000, "max_attempts": 1}
SIZES = {"num_trials": 8, "num_blocks": 64, "warmup_blocks": 0}


def read(source, **options):
    return jaxra.read_population(source, quiet=True, **RX, **options)


@pytest.mark.parametrize("name", SHAPES)
def test_each_shape_gives_its_gains_and_ids_from_a_file_a_frame_and_the_command(name, tmp_path):
    options, ids, gains_db = SHAPES[name]
    found = read(CASES / name, **options)
    assert found.bs_ids == ids and found.bs_gain_db.tolist() == list(map(list, gains_db))
    listed = {key: value.split(",") if isinstance(value, str) else value for key, value in options.items()}
    assert read(pandas.read_csv(CASES / name), **listed) == found
    flags = [f"--{key}={value}" for key, value in (RX | options).items()]
    files = [f"--out={tmp_path / 'ues.csv'}", f"--plot={tmp_path / 'ues.png'}"]
    assert main(["population", str(CASES / name), *flags, *files]) == 0
    assert (again := Population.from_csv(tmp_path / "ues.csv")) == found and again.bs_ids == ids


def test_positions_in_degrees_need_no_bs():
    found = read(CASES / "wide_rsrp.csv", **SHAPES["wide_rsrp.csv"][0])
    assert found.distance_m is None
    assert (found.columns["x_m"][1], found.columns["y_m"][1]) == pytest.approx((86.0, -66.7), abs=0.2)


def test_a_log_that_stands_still_is_told_apart_by_its_time_or_by_a_named_column():
    log = {"x": [5] * 4, "y": [70] * 4, "pci": [1, 2, 2, 1], "rsrp": [-80, -90, -70, -95]}
    with pytest.raises(jaxra.InputError, match="index 2: its place lists the cell 2 twice"):
        read(log, cell_column="pci")
    timed = read(log | {"time": [0, 0, 1, 1]}, cell_column="pci")
    assert timed.bs_gain_db.tolist() == [[35, 25], [20, 45]]
    assert read(log | {"scan": [0, 0, 1, 1]}, cell_column="pci", place_column="scan") == timed


@pytest.mark.parametrize(
    ("text", "options", "named"),
    [
        ("a,b,c,d\n1,-80,1,-90\n", {"gain_column": "b,d", "cell_column": "a,c"}, "line 2: .* cell 1 twice"),
        ("a,b,c,d\n1,-80,2,-90\n", {"gain_column": "b,d", "cell_column": "a"}, "1 columns and gain_column 2"),
        ("a,b,c,d\n1,-80,,-90\n", {"gain_column": "b,d", "cell_column": "a,c"}, "line 2 lacks .* the id"),
        ("a,b,c,d\n1,-80,2,-90\n", {"gain_column": "b,e"}, "has no e column"),
        ("x,y,pci,rsrp\n50,90,1,\n50,90,2,\n", {"cell_column": "pci"}, "log.csv has no reading of any cell"),
        ("x,y,pci,rsrp\n50,90,1,-80\n50,90,1.2E+11,-90\n", {"cell_column": "pci"}, "line 3: pci has '1.2E"),
        ("t,a,b\n,-,-\n1,-80,-90\n", {"gain_column": "a,b"}, "line 2 has only dashes"),
        ("pci,rsrp\n1,-80\n2,-90\n", {"cell_column": "pci"}, "give place_column"),
        ("a,b\n-80,-90\n", {"gain_column": "a,b", "place_column": "a"}, "place_column needs"),
    ],
)
def test_a_log_that_is_no_network_is_refused_by_its_line_or_its_option(text, options, named, tmp_path):
    (tmp_path / "log.csv").write_text(text)
    with pytest.raises(jaxra.InputError, match=named):
        read(tmp_path / "log.csv", **options)


def test_cells_that_serve_nobody_add_no_load_and_all_keep_their_ids(tmp_path):
    gains_db = [[-9, 20, -7, 3, -6], [-5, 2, -8, 25, NONE]]
    places = Population(bs_gain_db=gains_db, bs_ids=["=a", "b", "c", "d", "e"], x_m=[0, 90], y_m=[0, 50])
    scenario = Scenario(population=places, **ONCE)
    result = jaxra.simulate(Baseline(), scenario, **SIZES)
    assert_agrees(result.failure_probability, 1 - np.exp(-0.3))
    assert_agrees(result.by_cell.share, [0, 0.5, 0, 0.5, 0])
    assert [row[0] for row in result.by_cell.table().rows] == ["b", "d"]
    assert result.by_cell.to_pandas().cell.tolist() == list(places.bs_ids)
    assert sorted(text.get_text() for text in jaxra.plot_map(result).axes[0].texts) == ["b", "d"]
    table = jaxra.events(Baseline(), scenario, num_blocks=20)
    assert table.groupby("cell").gain_db.mean().round().to_dict() == {"b": 20, "d": 25}
    assert jaxra.plot_events(table).axes
    study = jaxra.sweep(Baseline(), scenario, out=tmp_path, **SIZES)
    assert study.failure_probability_by_cell.sel(cell="d") == result.by_cell.failure_probability.value[3]
    xr.testing.assert_identical(jaxra.load(tmp_path / "results.nc"), study)


@pytest.mark.slow
def test_a_log_in_which_one_cell_serves_all_is_that_cell():
    scenario = Scenario(population=Population(bs_gain_db=[[3, 20], [2, 25]]), **ONCE)
    with pytest.warns(jaxra.JaxraWarning, match="one BS of the population serves all"):
        result = jaxra.simulate(Baseline(), scenario, **SIZES | {"num_trials": 32})
    assert_agrees(result.failure_probability, 1 - np.exp(-0.3))
    assert result.mean_interference.value == 0


@pytest.mark.slow
@pytest.mark.parametrize("population", [CASES / "many_cells.npz", 30 * np.eye(256) - 20], ids=["150", "256"])
@pytest.mark.filterwarnings("ignore:.*far more often")
def test_hundreds_of_cells_fit(population):
    result = jaxra.simulate(Baseline(), Scenario(population=population, **ONCE), **SIZES | {"num_blocks": 16})
    assert_agrees(result.failure_probability, 1 - np.exp(-0.3))

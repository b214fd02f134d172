"""Tables with gains to several BSs, and logs that hear several cells."""

import jax
import numpy as np
import pandas
import pytest
from support import DATA, assert_agrees

import jaxra
from jaxra import InputError, JaxraWarning, Population, Scenario, read_population

CASES = DATA / "cases"
HEADER = "bs_gain_db_0,bs_gain_db_1,bs_gain_db_2\n"
RSRP = {"gain_is": "received_dbm", "reference_power_dbm": 18, "tx_power_dbm": 23, "noise_dbm": -110}


def read(text, folder):
    (folder / "ues.csv").write_text(text)
    return Population.from_csv(folder / "ues.csv")


@pytest.mark.parametrize("suffix", ["csv", "tsv", "xlsx"])
@pytest.mark.parametrize("order", [[0, 1, 2, 3], [2, 0, 3, 1]], ids=["holes last", "holes first"])
def test_a_row_with_no_path_is_a_place_as_in_the_data_frame(suffix, order, tmp_path):
    frame = pandas.read_csv(CASES / "holes.csv").iloc[order]
    path = tmp_path / f"holes.{suffix}"
    if suffix == "xlsx":
        frame.to_excel(path, index=False)
    else:
        frame.to_csv(path, index=False, sep="," if suffix == "csv" else "\t")
    with pytest.warns(JaxraWarning, match=r"is empty, and counts as a place with no path \(2 in all\)"):
        population = Population.from_csv(path)
    assert len(population) == 4
    assert population == Scenario(neighbours="cells", population=frame).population


def test_blank_lines_are_no_places(tmp_path):
    assert len(read(f"{HEADER}\n1,2,3\n\n  \n3,2,1\n\n", tmp_path)) == 2
    assert len(read(f"x_m,y_m,{HEADER}5,5,1,2,3\n,,,,\n9,9,,,\n", tmp_path)) == 2


@pytest.mark.parametrize("last", ["bs_gain_db_2 (dB)", "bs_gain_db2", "BS gain [dB] 02"])
def test_a_heading_in_another_spelling_is_a_bs(last, tmp_path):
    text = (CASES / "last_heading.csv").read_text().replace("bs_gain_db_2 (dB)", last)
    assert read(text, tmp_path).bs_gain_db[:, 2].tolist() == [-5, -2, 12]


@pytest.mark.parametrize(
    ("text", "named"),
    [
        *(
            (HEADER.replace("bs_gain_db_2", last) + "1,2,3\n", f"the column {last} seems to hold gains")
            for last in ("bs2_gain_db", "bs_gain_2", "bs_gian_db_2", "gain_db_2", "bs_gain_db_1.1")
        ),
        (HEADER.replace("_2", "1") + "1,2,3\n", "bs_gain_db_1 appears twice"),
        (HEADER + "1,2,3\n4,5", "line 3: it has 2 of 3 cells"),
        (HEADER + "-,-,-\n1,2,3\n", "line 2 has only dashes"),
        (HEADER.replace(",", "  ") + "   1     2     3\n   4           6\n", "line 3: it has 2 of 3 cells"),
        (HEADER.replace(",", "  ") + "         2     3\n         5     6\n", "line 2: it has 2 of 3 cells"),
        ("id gain_db height\n 1         20\n 2     5   30\n", "line 2: it has 2 of 3 cells"),
    ],
)
def test_a_table_that_would_lose_a_bs_or_shift_its_gains_is_refused(text, named, tmp_path):
    with pytest.raises(InputError, match=named):
        read(text, tmp_path)


def test_a_fill_value_is_named_and_then_means_no_path():
    with pytest.warns(JaxraWarning, match="--no_path_code=0"):
        filled = Population.from_csv(CASES / "floor_in_table.csv").bs_gain_db
    population = read_population(CASES / "floor_in_table.csv", no_path_code=0, quiet=True)
    assert population == Population(bs_gain_db=np.where(filled == 0, -np.inf, filled))


@pytest.mark.slow
def test_a_table_without_its_fill_value_has_the_interference_of_its_links():
    population = read_population(CASES / "floor_in_table.csv", no_path_code=0, quiet=True)
    scenario = Scenario(
        neighbours="cells", population=population, num_ues=3000, max_attempts=1, min_sinr_db=0
    )
    gains = 10 ** (population.bs_gain_db / 10)
    # Three UEs of each cell send in a block, and each reaches the other BSs with the sum of its weaker gains.
    expected = 3 * (gains.sum(axis=1) - gains.max(axis=1)).mean()
    assert expected == pytest.approx(1.87, abs=0.02)
    assert_agrees(jaxra.simulate(jaxra.Baseline(), scenario, num_trials=16).mean_interference, expected)


def test_places_in_outage_are_dropped_on_request_and_a_link_budget_is_refused():
    table = {"bs_gain_db": np.array([[3, -np.inf], [-np.inf, -np.inf]]), "x_m": [1, 2], "y_m": [3, 4]}
    kept = read_population(table, drop_outage=True, quiet=True)
    assert kept == Population(bs_gain_db=[[3, -np.inf]], x_m=[1], y_m=[3])
    with pytest.raises(InputError, match="takes no noise_dbm"):
        read_population(table, noise_dbm=-100)


def test_readings_of_several_cells_never_pass_for_one_in_silence():
    with pytest.raises(InputError, match="3 cells, by its column pci, and lists most places once for each"):
        read_population(CASES / "long_cells.csv", **RSRP)
    assert len(read_population(CASES / "long_cells.csv", ignore_columns="pci", quiet=True, **RSRP)) == 10
    with pytest.warns(JaxraWarning, match="2 cells, by its column cell_id, and all are taken for UEs of one"):
        Scenario(population={"gain_db": [1, 2], "Cell ID": ["a", "b"]})
    assert len(Scenario(population={"gain_db": [1, 2], "pci": [7, 7]}).population) == 2


@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"population": CASES / "k_by_row.csv", "channel": "rician"}, "column rician_k_db is ignored"),
        (
            {
                "population": Population(bs_gain_db=np.eye(2), downlink_interference_db=[40, 40]),
                "neighbours": "cells",
                "pilot_reuse": "shared",
            },
            "downlink_interference_db is ignored with pilot_reuse=shared",
        ),
        (
            {"population": Population([5], downlink_interference_db=[40]), "num_aps": 1},
            "downlink_interference_db is ignored among APs",
        ),
    ],
)
def test_a_column_that_cannot_act_is_named(changes, named):
    with pytest.warns(JaxraWarning, match=named):
        jax.eval_shape(lambda key: jaxra.init(key, jaxra.SUCRe(), Scenario(**changes)), jax.random.key(0))


def test_a_serving_gain_that_is_not_the_strongest_is_named(tmp_path):
    with pytest.warns(JaxraWarning, match="line 3: gain_db is ignored"):
        read(f"gain_db,{HEADER}3,1,2,3\n1,1,2,3\n", tmp_path)


@pytest.mark.parametrize(
    ("name", "options", "named"),
    [
        ("sparse_log.csv", {"gain_column": "RSRP"}, "it has time, event, lat, lon, n1_pci"),
        ("cell_array.mat", {"variable": "survey", "gain_column": 3}, "its cells hold matrices"),
    ],
)
def test_a_log_of_neighbours_gets_a_message_about_itself(name, options, named):
    with pytest.raises(InputError, match=named):
        read_population(CASES / name, **options, **RSRP)


@pytest.mark.slow
def test_the_share_in_outage_is_printed_beside_the_failure():
    holes = pandas.read_csv(CASES / "holes.csv").assign(weight=[1, 1, 2, 4])
    scenario = Scenario(neighbours="cells", population=holes, num_ues=100)
    result = jaxra.simulate(jaxra.Baseline(), scenario, num_trials=16)
    assert_agrees(result.failure_probability, 0.75)
    assert result.outage_share.value == 0.75
    assert [row[0] for row in result.table().rows[1:3]] == ["Failure probability", "Share of UEs in outage"]
    table = jaxra.tabulate([result] * 2)
    assert list(table.header[1:3]) == ["Failure", "In outage"]
    assert "75% of the UEs are in outage" in table.title

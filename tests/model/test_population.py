import numpy as np
import plain
import pytest
from support import assert_agrees, measured

import jaxra
from jaxra import Population
from jaxra.io import population

CLEAN = "gain_db,distance_m\n12.5,40\n-3.25,210.5\n"
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
VARIANTS = {
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "semicolons": SEMICOLONS.encode(),
    "excel's unicode text": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "header case": CLEAN.replace("gain_db,distance_m", " Gain (dB) ,DISTANCE_M").encode(),
    "title": ("Measured gain, site 4\n\n" + CLEAN).encode(),
    "title that names the column": ("gain_db by UE;\n" + SEMICOLONS).encode(),
    "empty rows": CLEAN.replace("\n", "\n\n,\n").encode(),
    "spaces": CLEAN.replace(",", "  ").encode(),
    "savetxt": ("# " + CLEAN.replace(",", " ")).encode(),
    "three decimals": b"gain_db;distance_m\n12,500;40,000\n-3,250;210,500\n",
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "other columns": 'note,gain_db,distance_m\n"a, b",12.5,40\nMüller,-3.25,210.5'.encode("cp1252"),
}


def read(tmp_path, content):
    (tmp_path / "ues.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return Population.from_csv(tmp_path / "ues.csv")


@pytest.mark.parametrize("variant", VARIANTS)
def test_a_file_as_people_save_it_equals_the_arrays(tmp_path, variant):
    assert read(tmp_path, VARIANTS[variant]) == Population([12.5, -3.25], distance_m=[40, 210.5])


def test_one_column_with_decimal_commas(tmp_path):
    assert read(tmp_path, "gain_db\n12,5\n-3\n") == Population([12.5, -3])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + ",7\n", "line 4: gain_db is empty"),
        ("title\n" + CLEAN + "\n3,far\n", "line 6: distance_m is not a number: 'far'"),
        (CLEAN + "nan,7\n", "line 4: gain_db is not a number"),
        (CLEAN + "3\n", "line 4: distance_m is empty"),
        (CLEAN + "3,5,100\n", "line 4: 3 cells"),
        (CLEAN + '3,"1,100"\n', "line 4: distance_m is ambiguous"),
        ("snr\n3\n", "no gain_db column"),
        ("gain_db\n", "no rows"),
        ("gain_db,x_m\n1,2\n", "both x_m and y_m"),
        (b"PK\x03\x04", "workbook"),
        (b"\x80\x04\x95", "pickle"),
        (CLEAN + "300,7\n", "line 4: gain_db must be between"),
        ("gain_db\tdistance_m\n12.5\t950\n3.5\t1,240\n", "line 3: distance_m is ambiguous"),
        ("gain_db;distance_m\n12,5;950\n3,5;1.240\n", "line 3: distance_m is ambiguous"),
    ],
)
def test_a_bad_file_names_its_line(tmp_path, content, message):
    with pytest.raises(jaxra.InputError, match=message):
        read(tmp_path, content)


def test_the_row_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(population, "MAX_ROWS", 100)
    for rows in (101, 1000):
        with pytest.raises(jaxra.InputError, match=r"ues\.csv .* 100 rows"):
            read(tmp_path, "gain_db\n" + "1\n" * rows)


@pytest.mark.parametrize("gains", [[-110, -95], [110, 95]])
def test_raw_path_loss_gets_a_warning(gains):
    with pytest.warns(jaxra.JaxraWarning, match="raw path loss"):
        Population(gains)


@pytest.mark.slow
def test_a_population_drawn_from_the_hexagon_behaves_like_it():
    gain, neighbour_gain, distance = plain.ues(np.random.default_rng(0), 1_200_000)
    ues = Population(
        10 * np.log10(gain), distance_m=distance, downlink_interference_db=10 * np.log10(neighbour_gain)
    )
    ours, hexagon = measured(jaxra.SUCRe(), population=ues), measured(jaxra.SUCRe())
    assert_agrees(ours.failure_probability, hexagon.failure_probability)
    assert_agrees(ours.by_distance.failure_probability, hexagon.by_distance.failure_probability)


def test_a_population_without_distances_reports_by_gain():
    result = measured(jaxra.SUCRe(), population=Population([0, 30]), num_ues=1000, uplink_interference_db=0)
    attempts = result.by_gain.mean_attempts.value
    weak, strong = attempts[~np.isnan(attempts)]
    assert result.by_distance is None
    assert weak > strong >= 1

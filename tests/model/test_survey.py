"""From measurement files to populations. The files in tests/data/cases are made up."""

import numpy as np
import openpyxl
import pandas
import pytest
import scipy.io
from support import DATA, assert_agrees

import jaxra
from jaxra import Population, Scenario, read_population
from jaxra.cli import main

CASES = DATA / "cases"
COLUMNS = {
    "gain_db": np.array([26, 14.5, -3]),
    "x_m": np.array([30.0, -60, 5]),
    "y_m": np.array([40.0, 80, -9]),
}
LIGHT = {"num_trials": 32, "num_blocks": 256}


def write_v73(path):
    import h5py

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, values in COLUMNS.items():
            file.create_dataset(f"ues/{name}", data=values[None]).attrs["MATLAB_class"] = b"double"
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def write_workbook(path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on the campaign", 2024])
    sheet = book.create_sheet("UEs")
    for row in (["Site 4"], [], ["Gain (dB)", "x (m)", "y (m)"], *np.transpose([*COLUMNS.values()]).tolist()):
        sheet.append(row)
    book.save(path)


WRITERS = {
    "ues.npz": lambda path: np.savez(path, **COLUMNS),
    "ues.npy": lambda path: np.save(path, np.rec.fromarrays([*COLUMNS.values()], names=list(COLUMNS))),
    "ues.mat": lambda path: scipy.io.savemat(path, COLUMNS),
    "struct.mat": lambda path: scipy.io.savemat(path, {"ues": COLUMNS}),
    "v73.mat": write_v73,
    "ues.xlsx": write_workbook,
    "ues.txt": lambda path: np.savetxt(path, np.transpose([*COLUMNS.values()]), header=" ".join(COLUMNS)),
    "frame.csv": lambda path: pandas.DataFrame(COLUMNS).to_csv(path),
    "saved.csv": lambda path: Population(**COLUMNS).save(path),
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_works_directly(name, tmp_path):
    WRITERS[name](tmp_path / name)
    assert Scenario(population=tmp_path / name).population == Population(**COLUMNS)
    assert read_population(tmp_path / name) == Population(**COLUMNS)


def test_frames_and_masked_arrays(capsys):
    frame = pandas.DataFrame({"SNR": [3, "-", 5, None], "Distance (km)": [0.1, 0.2, 0.3, 0.4]})
    assert read_population(frame, gain_is="snr_db", skip_missing=True) == Population(
        [3, 5], distance_m=[100, 300]
    )
    assert "Skipped 2 rows" in capsys.readouterr().out
    masked = np.ma.masked_equal([3, 99, 5], 99)
    assert read_population(masked, skip_missing=True) == Population([3, 5])
    for refusing in (Population, read_population):
        with pytest.raises(jaxra.InputError, match="skip_missing"):
            refusing(masked)


def test_objects_are_never_unpickled(tmp_path):
    np.save(tmp_path / "ues.npy", np.array([{"gain_db": 1}]))
    np.savez(tmp_path / "ues.npz", gain_db=np.array([{}]))
    for name in ("ues.npy", "ues.npz"):
        with pytest.raises(jaxra.InputError, match="never unpickles"):
            read_population(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "doubt"),
    [
        ("linear_gain.csv", "looks linear"),
        ("degrees_as_metres.csv", "not to be at the origin.*like degrees"),
        ("utm.csv", "not to be at the origin.*bs_x_m"),
        ("offset_bs.csv", "not to be at the origin"),
        ("total_row.csv", "line 5 is skipped"),
    ],
)
def test_implausible_data_gets_a_warning(name, doubt):
    with pytest.warns(jaxra.JaxraWarning, match=doubt):
        population = Population.from_csv(CASES / name)
    assert population.columns["gain_db"].max() < 47


def test_positions_with_the_bs_given():
    distances = read_population(CASES / "offset_bs.csv", bs_x_m=500, bs_y_m=700).distance_m
    assert distances.tolist() == [50, 100, 100, 200]
    columns = read_population(CASES / "degrees_as_metres.csv", bs_lat=50, bs_lon=10).columns
    # At 50° N, WGS 84 has 71696 m in a degree of longitude, and 111229 m in one of latitude.
    assert columns["x_m"][0] == pytest.approx(71.696, abs=0.001)
    assert columns["y_m"][1] == pytest.approx(111.229, abs=0.001)


def test_a_drive_test_from_the_first_error_to_a_picture(tmp_path, capsys):
    file, out = str(CASES / "drive_test.csv"), tmp_path / "ues.csv"
    assert main(["simulate", f"--population={file}"]) == 2
    error = capsys.readouterr().err
    assert "Time, Longitude, Latitude, RSRP, SNR" in error
    assert "--gain_column=snr --gain_is=snr_db --bs_lat=LAT" in error
    command = ["population", file, "--gain_column=SNR", "--bs_lat=50", "--bs_lon=10", f"--out={out}"]
    assert main(command) == 2
    assert "line 4: snr is not a number: '-'; --skip_missing" in capsys.readouterr().err
    assert main([*command, "--skip_missing", f"--plot={tmp_path / 'map.png'}"]) == 0
    assert "Skipped 1 rows" in capsys.readouterr().out
    assert Population.from_csv(out).columns["gain_db"][:3].tolist() == [14, 9, 2]
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")

    rsrp = {"gain_column": "RSRP", "bs_lat": 50, "bs_lon": 10, "bandwidth_hz": 1e6, "noise_figure_db": 5}
    with pytest.warns(jaxra.JaxraWarning, match="downlink reading"):
        read_population(file, **rsrp)
    uplink = read_population(file, reference_power_dbm=15, tx_power_dbm=23, **rsrp)
    assert uplink.columns["gain_db"][0] == 23 - (15 + 80) + 109


def test_a_ray_tracers_path_loss():
    with pytest.raises(jaxra.InputError, match="--gain_is=path_loss_db --tx_power_dbm=P --noise_dbm=N"):
        read_population(CASES / "receivers.p2m")
    budget = {"gain_is": "path_loss_db", "tx_power_dbm": 20, "noise_dbm": -94}
    population = read_population(CASES / "receivers.p2m", **budget)
    assert population.columns["gain_db"].tolist() == [22, 10.5, -np.inf]
    assert population.distance_m.tolist() == [50, 100, 150]
    assert len(read_population(CASES / "receivers.p2m", drop_outage=True, **budget)) == 2
    with pytest.raises(jaxra.InputError, match="amplify"):
        read_population(
            CASES / "receivers.p2m", gain_column="PathLoss(dB)", **budget | {"gain_is": "path_gain_db"}
        )


@pytest.mark.slow
def test_ues_in_outage_always_fail_and_block_nobody():
    # Rows 0 and 1 make up 3 UEs per pilot, of which the BS hears a third.
    ues = Population([20, -np.inf, 5], weight=[1, 2, 0])
    result = jaxra.simulate(
        jaxra.Baseline(), Scenario(population=ues, num_ues=30_000, max_attempts=1), **LIGHT
    )
    assert_agrees(result.failure_probability, 1 - np.exp(-1) / 3)
    quiet = Scenario(population=CASES / "no_path_inf.csv", interference=False, num_ues=1000)
    assert_agrees(jaxra.simulate(jaxra.Learned(), quiet, **LIGHT).failure_probability, 0.3)


@pytest.mark.slow
def test_dead_rows_and_borrowed_interference_get_a_warning():
    dead = Scenario(population=CASES / "no_path_floor.csv", interference=False, num_ues=1000)
    with pytest.warns(jaxra.JaxraWarning, match="30% of the UEs .* min_sinr_db"):
        jaxra.collisions(jaxra.SUCRe(), dead.reset("num_ues"), contenders=[1], num_trials=100)
    assert_agrees(
        jaxra.simulate(jaxra.SUCRe(), dead.replace(min_sinr_db=-10), **LIGHT).failure_probability,
        0.306,
        0.001,
    )
    with pytest.warns(
        jaxra.JaxraWarning, match="borrowed from hexagons of 250 m; set uplink_interference_db"
    ):
        jaxra.simulate(
            jaxra.SUCRe(), Scenario(population=CASES / "far_cell.csv", num_ues=1000, min_sinr_db=-10), **LIGHT
        )


def test_a_bad_first_row_is_not_taken_for_the_header(tmp_path):
    path, budget = tmp_path / "loss.csv", {"gain_is": "path_loss_db", "tx_power_dbm": 20, "noise_dbm": -90}
    path.write_text("name,Distance (m),Path loss (dB)\nA,n/a,101\nB,80,95\nC,230,100\n")
    with pytest.raises(jaxra.InputError, match="line 2: distance_m is not a number"):
        read_population(path, **budget)
    assert read_population(path, skip_missing=True, **budget).to_pandas().gain_db.tolist() == [15, 10]


@pytest.mark.parametrize(("text", "line"), [("\n5\n3\n", 2), ("arrivals\n5\n\n3\n", 4)])
def test_an_empty_line_in_a_trace_gets_a_warning(text, line, tmp_path):
    (tmp_path / "trace.csv").write_text(text)
    with pytest.warns(jaxra.JaxraWarning, match=f"line {line} follows an empty line"):
        Scenario(arrivals_per_block=tmp_path / "trace.csv")

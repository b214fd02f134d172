"""Logs and scientific files, read as their writers meant them."""

import datetime
import json

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from support import DATA

import jaxra
from jaxra import InputError, JaxraWarning, Scenario

CASES = DATA / "cases"
MODEM = {
    "gain_column": "rsrp", "gain_is": "received_dbm", "reference_power_dbm": 29, "tx_power_dbm": 23,
    "noise_dbm": -110,
}  # fmt: skip


def times_of(source, **options):
    return Scenario(arrival_times_ms=source, block_ms=1000, **options).arrival_times_ms.values.tolist()


def read(source, **options):
    return jaxra.read_population(source, quiet=True, **options).to_pandas()


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "file").write_bytes(text if isinstance(text, bytes) else text.encode())
        return tmp_path / "file"

    return save


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("dates.csv", {}, [0, 0, 1000, 3000, 3000]),
        ("times.parquet", {}, [0, 1000, 2000, 10_000]),
        ("times.nc", {}, [0, 1000, 2000, 10_000]),
        ("time_column.csv", {"time_column": 1, "time_unit": "s"}, [250, 750, 1500, 3250]),
        ("time_column.csv", {"time_column": 2}, [0, 0, 1000, 3000]),
        ("unix_seconds.csv", {}, [0, 1000, 2000, 3000, 4000, 5000]),
        ("records.json", {}, [0, 4000, 9000]),
    ],
)
def test_logs(name, options, expected):
    assert times_of(CASES / name, **options) == expected


@pytest.mark.parametrize(
    ("text", "options", "expected_s"),
    [
        ("time\n23:59:58\n23:59:59.5\n00:00:01\n", {}, [0, 1.5, 3]),
        ("00:00:02\n00:00:01\n00:00:00\n23:59:59\n23:59:58\n", {}, [0, 1, 2, 3, 4]),
        ("time,node\n11:59:59 PM,a\n12:00:01 AM,b\n", {}, [0, 2]),
        ("time\n2025-03-30T01:59:59+01:00\n2025-03-30T03:00:00+02:00\n2025-03-30T01:00:01Z\n", {}, [0, 1, 2]),
        ("time;rssi\n12.03.2025 23:59:59,5;-90\n13.03.2025 00:00:00,0;-91\n", {}, [0, 0.5]),
        ("time\n03/04/2025 08:00\n04/04/2025 08:00\n", {"date_order": "day_first"}, [0, 86_400]),
        ("time\n03/04/25 08:00\n04/04/25 08:00\n", {"date_order": "month_first"}, [0, 31 * 86_400]),
        ("date time rssi\n2025-03-04 08:00:00 -90\n2025-03-06 08:00:00 -91\n", {}, [0, 172_800]),
        ("time\n4 Mar 2025 08:00:00\n4 Mar 2025 08:00:02\n", {}, [0, 2]),
        ("timestamp,level\n1700000000,\n1700000001,\n", {}, [0, 1]),
        ("1700000000.01\n1700000000.02\n", {}, [0, 0.01]),
        ("time\n1700000000000\n1700000000500\n", {}, [0, 0.5]),
        ("time\n1700000000000000000\n1700000000500000000\n", {}, [0, 0.5]),
        ('{"at": "2025-03-04T08:00:00Z"}\n{"at": "2025-03-04T08:00:02Z"}\n', {"time_column": "at"}, [0, 2]),
    ],
)
def test_ways_to_write_a_time(saved, text, options, expected_s):
    assert times_of(saved(text), **options) == [1000 * each for each in expected_s]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time\n03/03/2025 08:00\n04/03/2025 08:00\n", "line 3.*either way round.*date_order"),
        ("time\n13/03/2025 08:00\n03/14/2025 08:00\n", "line 3.*no such month"),
        ("time\n2025-03-04 08:00:00Z\n2025-03-04 08:00:01\n", "line 3.*time zone"),
        ("time\n2025-03-04 08:00:00\n2025-02-30 08:00:01\n", "line 3.*no date"),
        ("time\n2025-03-04 08:00:00\n08:00:01\n", "line 3.*only one has a date"),
        ("time,node\n2025-03-04 08:00:00,a\n,b\n", "line 3.*is no time"),
        ("time\n2025-03-04 08:00:00 CET\n", "line 2.*names its time zone"),
        ("a,b\n1,2\n", "time_column"),
        ("date,date,time\n2025-03-04,2025-03-05,08:00:00\n", "date appears twice"),
    ],
)
def test_a_time_that_is_unclear_is_refused_by_its_line(saved, text, message):
    with pytest.raises(InputError, match=message):
        times_of(saved(text))


def test_a_chosen_column_of_dates_must_be_the_only_one_of_its_name(saved):
    with pytest.raises(InputError, match="at appears twice"):
        times_of(saved("at,at\n2025-03-04 08:00:00,2025-03-04 09:00:00\n"), time_column="at")


def test_a_log_of_dates_is_found_behind_notes(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Exported from the gateway"])
    sheet = book.create_sheet()
    moments = [[datetime.datetime(2025, 3, 4, 8, 0, second), "a"] for second in (0, 3)]
    for row in [["Report"], ["PopulationRows", 2], [], ["time", "device"], *moments]:
        sheet.append(row)
    book.save(tmp_path / "log.xlsx")
    assert times_of(tmp_path / "log.xlsx") == [0, 3000]


def test_the_datetimes_of_libraries(tmp_path):
    moments = pd.to_datetime(["2025-03-30 00:59:59", "2025-03-30 01:00:01"], utc=True)
    local = moments.tz_convert("Europe/Berlin")
    book = openpyxl.Workbook()
    for row in ("time", *moments.tz_localize(None).to_pydatetime()):
        book.active.append([row])
    book.save(tmp_path / "log.xlsx")
    for source in (
        pd.DataFrame({"time": local}),
        pd.Series(moments - moments[0]),
        local,
        pa.table({"time": local}),
        pl.DataFrame({"time": moments.tz_localize(None).to_numpy()}),
        [datetime.datetime(2025, 1, 1, 0, 0, second) for second in (0, 2)],
        tmp_path / "log.xlsx",
    ):
        assert times_of(source) == [0, 2000]


def test_a_copy_of_a_scenario_reads_its_log_with_its_own_unit():
    scenario = Scenario(arrival_times_ms=[1, 2])
    assert scenario.replace(time_unit="s").arrival_times_ms.values.tolist() == [1000, 2000]
    with pytest.warns(JaxraWarning, match="time_unit has no effect"):
        times_of(CASES / "times.nc", time_unit="ms")


@pytest.mark.parametrize(
    ("name", "options", "expected"),
    [
        ("tenths.csv", MODEM | {"gain_scale": 0.1}, [18.7, 13.0, 4.6, 25.2, 7.3]),
        ("categorical.parquet", {"skip_missing": True}, [10, 0, 3]),
        ("default_fill.nc", {"skip_missing": True}, [10, 5, -5]),
        ("valid_range.nc", {"skip_missing": True}, [10, 5, -5]),
        ("enum.nc", {}, [10, 5, 0, -5]),
        ("level6.csv.bz2", {}, [1, 2, 3]),
        ("hidden_sheet.xlsx", {}, [11, 12]),
        ("records.json", {"gain_column": "snr"}, [7.5, 12, 3.5]),
        ("records.json", {"gain_column": "up.snr", "gain_is": "snr_db"}, [7.5, 12, 3.5]),
    ],
)
def test_populations(name, options, expected):
    assert read(CASES / name, **options).gain_db.tolist() == pytest.approx(expected)


def test_a_user_block_a_short_line_and_a_unit(capsys):
    assert len(read(CASES / "user_block.h5")) == 4
    assert read(CASES / "km.nc").distance_m.tolist() == [500, 3000, 8000, 15_000]
    found = jaxra.read_population(CASES / "short_first_line.txt", gain_column="5", gain_is="snr_db")
    assert found.to_pandas().gain_db.tolist() == [12, 6, 18]
    assert "line 1 is skipped" in capsys.readouterr().out


def test_a_grid_gives_each_ue_its_coordinates(tmp_path):
    grid = xr.load_dataset(CASES / "map.nc")
    for source in (CASES / "map.nc", grid, grid.transpose()):
        ues = read(source)
        assert len(ues) == 12
        assert all(grid.gain_db.sel(x=ue.x_m, y=ue.y_m) == ue.gain_db for ue in ues.itertuples())
    with netCDF4.Dataset(tmp_path / "classic.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("ue", 3)
        gain = file.createVariable("gain_db", "f4", "ue")
        gain.valid_max = np.float32(50)
        gain[:] = [1, 99, 2]
    assert read(tmp_path / "classic.nc", skip_missing=True).gain_db.tolist() == [1, 2]


@pytest.mark.parametrize("options", [MODEM, {"gain_column": "snr"}])
def test_tenths_of_a_db_are_refused_with_the_remedy(options):
    with pytest.raises(InputError, match=r"tenths of a dB; give --gain_scale=0\.1"):
        read(CASES / "tenths.csv", **options)


def test_a_population_that_is_wholly_in_outage_warns():
    with pytest.warns(JaxraWarning, match="every UE is in outage"):
        read(CASES / "tenths.csv", **MODEM, gain_scale=1)


@pytest.mark.parametrize("kind", [pa.int8(), pa.float32(), pa.string(), pa.decimal128(25, 1)])
def test_a_null_is_missing_in_every_arrow_type(kind):
    column = pa.array([3, None, 5]).cast(kind)
    for each in (column, column.dictionary_encode()):
        assert read(pa.table({"gain_db": each}), skip_missing=True).gain_db.tolist() == [3, 5]


def test_the_shapes_of_json(saved):
    frame = pd.DataFrame({"gain_db": [1.5, None, 3], "distance_m": [10, 20, 30]})
    records = json.loads(frame.to_json(orient="records"))
    for text in (
        *(frame.to_json(orient=orient) for orient in ("records", "columns", "split")),
        frame.to_json(orient="records", lines=True),
        json.dumps({"site": "a", "rows": records}),
        json.dumps([{"rx": [each]} for each in records]),
        '{"gain_db": [1.5, null, 3], "distance_m": [10, 20, 30]}',
    ):
        assert read(saved(text), skip_missing=True).values.tolist() == [[1.5, 10], [3, 30]]
    assert read(saved("[1, 2.5]")).gain_db.tolist() == [1, 2.5]
    with pytest.raises(InputError, match="line 2: it is not valid JSON"):
        read(saved('{"gain_db": 1}\n{"gain_db": ,}\n'))


@pytest.mark.parametrize("seed", range(3))
def test_binary_is_never_shown(saved, seed):
    rng = np.random.default_rng(seed)
    for data in (rng.bytes(3000), rng.normal(size=99).tobytes(), rng.integers(99, size=99).tobytes()):
        for reader in (read, times_of):
            with pytest.raises(InputError, match="is not text"):
                reader(saved(data))


def test_a_spreadsheets_serial_dates_get_a_warning(saved):
    with pytest.warns(jaxra.JaxraWarning, match="time_unit=days"):
        times_of(saved("45730.25\n45730.5\n"))
    assert times_of(saved("45730.25\n45730.5\n"), time_unit="days") == [0, 6 * 3_600_000]


@pytest.mark.parametrize("rows", ["dB,\n-2,1\n2,0.001\n", "-2 dB,1\n2 dB,0.001\n"])
def test_error_rates_may_state_their_unit(saved, rows):
    assert Scenario(error_rates=saved("sinr_db,error_rate\n" + rows)).error_rates == ((-2, 1), (2, 0.001))


SNR = {"gain_is": "snr_db"}


@pytest.mark.parametrize(
    ("name", "options", "gains_db"),
    [
        ("no_header_with_dates.csv", {"gain_column": 2, **SNR}, [7.5, 11, -1.5]),
        ("payload_distance.jsonl", {"gain_column": "snr", **SNR}, [9, 2, -3, 8, 12]),
        ("wrapped.json", {"variable": "items", "gain_column": "heard.0.snr", **SNR}, [4, 9, -2]),
    ],
)
def test_a_file_gives_its_gains_and_nothing_else(name, options, gains_db):
    assert read(CASES / name, **options).to_dict("list") == {"gain_db": gains_db}


@pytest.mark.parametrize("delimiter", [";", ",", "\t", "|"])
@pytest.mark.parametrize("stamp", ["14.05.2025 08:30:0{}", "2025-05-14T08:30:0{}Z", "08:30:0{}"])
def test_a_table_with_times_and_no_header_serves_as_a_population_and_as_a_log(saved, stamp, delimiter):
    file = saved("".join(f"{stamp.format(row)}{delimiter}{row}.5{delimiter}95\n" for row in range(3)))
    assert read(file, gain_column=2, **SNR).gain_db.tolist() == [0.5, 1.5, 2.5]
    assert times_of(file, time_column="1") == [0, 1000, 2000]


def test_a_column_that_only_looks_like_a_distance_can_be_ignored(saved):
    file = saved("snr,distance\n9,1830\n2,1795\n")
    assert list(read(file, gain_column="snr", ignore_columns="distance")) == ["gain_db"]
    with pytest.warns(JaxraWarning, match="--ignore_columns=distance"):
        read(CASES / "payload_distance.jsonl", gain_column="snr", skip_missing=True)


def test_a_list_in_a_record_is_refused_by_name():
    with pytest.raises(InputError, match=r"no heard column.*heard\.0\.snr"):
        read(CASES / "wrapped.json", variable="items", gain_column="heard", **SNR)
    with pytest.raises(InputError, match="gain_db holds lists of unequal length"):
        read({"gain_db": [[1.0], [2.0, 3.0]]})


def test_a_code_for_not_heard_is_noticed_and_can_be_named():
    options = {"gain_column": "rssi", "gain_is": "received_dbm", "noise_dbm": -110}
    with pytest.warns(JaxraWarning, match="--no_path_code=-105"):
        read(CASES / "floor_code.csv", **options)
    assert np.isneginf(read(CASES / "floor_code.csv", no_path_code=-105, **options).gain_db).sum() == 4
    assert len(read(CASES / "floor_code.csv", no_path_code=-105, drop_outage=True, **options)) == 8


def test_a_gap_among_the_gains_to_aps_is_no_path():
    gains_db = jaxra.Population.from_csv(CASES / "ap_gaps.csv").ap_gain_db
    assert gains_db.tolist() == [[12, -np.inf, 3], [-np.inf, 7, -np.inf], [5, 9, 1]]


@pytest.mark.parametrize(
    ("name", "options", "seconds"),
    [
        ("utc_offsets.csv", {}, 2),
        ("weekdays.csv", {"date_order": "day_first"}, 2),
        ("day_column.csv", {}, 86_402),
    ],
)
def test_two_dates_have_their_true_gap(name, options, seconds):
    assert times_of(CASES / name, **options) == [0, 1000 * seconds]


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("2025-03-30 01:59:59 GMT+0100", "2025-03-30 03:00:01 GMT+0200"),
        ("2025-03-30 01:59:59 UTC+1", "2025-03-30 06:30:01 UTC+5:30"),
        ("Sun Mar 30 2025 01:59:59 GMT+0100 (CET)", "Sun Mar 30 2025 03:00:01 GMT+0200 (CEST)"),
        ("23:59:59 12/03/2025", "00:00:01 13/03/2025"),
        ("Mar 31 23:59:59", "Apr  1 00:00:01"),
    ],
)
def test_other_spellings_of_two_seconds(saved, first, second):
    assert times_of(saved(f"time\n{first}\n{second}\n")) == [0, 2000]


def test_a_date_that_is_not_certain_is_refused_by_its_line(saved):
    with pytest.raises(InputError, match=r"line 3.*has no year"):
        times_of(CASES / "no_year.csv")
    with pytest.raises(InputError, match=r"line 3.*has no year"):
        times_of(saved("time\nFeb 28 23:59:59\nMar  1 00:00:01\n"))
    with pytest.raises(InputError, match=r"line 2.*either way round"):
        times_of(CASES / "weekdays.csv")
    with pytest.warns(JaxraWarning, match="the column logged is ignored"):
        times_of(saved("logged,time\n2024-09-17,08:15:00\n2024-09-18,08:15:02\n"))


@pytest.mark.parametrize(("unit", "seconds"), [("day", 86_400), ("d", 86_400), ("hr", 3600), ("secs", 1)])
def test_netcdf_times_have_their_unit(tmp_path, unit, seconds):
    times = xr.Variable("row", [0.0, 0.5], {"units": f"{unit} since 2025-01-01"})
    xr.Dataset({"time": times}).to_netcdf(tmp_path / "log.nc")
    assert times_of(tmp_path / "log.nc") == [0, 500 * seconds]


def test_a_link_simulators_names_for_error_rates():
    assert Scenario(error_rates=CASES / "rates_names.csv").error_rates == ((-2, 0.9), (0, 0.2), (2, 0.01))

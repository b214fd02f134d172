"""Sweeps in this process, and the files that they store."""

import json
import os
import shutil
import threading
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import xarray as xr
from support import DATA, repeats_exactly, rows_of

import jaxra
from jaxra.cli import main
from jaxra.engine import inspection
from jaxra.run.point import Running
from jaxra.studies.sweeping import dataset, execution

SHORT = {"num_trials": 64, "num_blocks": 64}
RIVALS = [jaxra.SUCRe(), jaxra.ACBPC()]
AXES = {"num_ues": [13_000, 15_000], "bias": [-1, -40]}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    return folder, jaxra.sweep(RIVALS, out=folder, seed=4, **AXES, **SHORT)


@pytest.fixture
def folder(stored, tmp_path):
    return shutil.copytree(stored[0], tmp_path / "study")


@pytest.fixture
def points_run(monkeypatch):
    points, finish = [], Running.finish
    monkeypatch.setattr(Running, "finish", lambda self: (points.append(self.point), finish(self))[1])
    return points


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*.*") if path.name != ".lock"}


def test_a_point_is_what_simulate_gives(stored):
    study, alone = (
        stored[1],
        jaxra.simulate(jaxra.SUCRe(bias=-40), jaxra.Scenario(num_ues=13_000), seed=4, **SHORT),
    )
    point = study.sel(protocol="sucre", num_ues=13_000, bias=-40)
    assert study.failure_probability.dims == ("protocol", "num_ues", "bias")
    assert point.failure_probability == alone.failure_probability.value
    assert point.energy_stderr == alone.energy.stderr
    assert np.array_equal(point.mean_attempts_by_ring, alone.by_distance.mean_attempts.value)
    assert study.mean_delay_blocks.units == "blocks"
    assert json.loads(study.parameters)["scenario"]["num_pilots"] == 10
    assert (study.seed, json.loads(study.versions)[0]["jaxra"]) == (4, jaxra.__version__)


@repeats_exactly
def test_the_grid_and_its_order_change_no_number(stored):
    other = jaxra.sweep(RIVALS[::-1], seed=4, bias=[-40, 3], num_ues=[15_000], **SHORT)
    where = {"protocol": ["sucre", "acbpc"], "num_ues": 15_000, "bias": -40}
    xr.testing.assert_equal(other.sel(where), stored[1].sel(where))


def test_every_file_holds_the_same_numbers(stored):
    folder, study = stored
    xr.testing.assert_identical(jaxra.load(folder), study)
    xr.testing.assert_identical(jaxra.load(folder / "results.nc"), study)
    rows, matlab = rows_of(folder / "results.csv"), scipy.io.loadmat(folder / "results.mat")
    assert len(rows) == 8
    for row in rows:
        point = study.sel(protocol=row["protocol"], num_ues=int(row["num_ues"]), bias=float(row["bias"]))
        assert float(row["failure_probability"]) == point.failure_probability
    assert np.array_equal(matlab["failure_probability"], study.failure_probability)
    assert matlab["format_version"] == int(rows[0]["format_version"]) == study.format_version == 1


def test_a_widened_grid_reuses_what_is_there(folder, points_run):
    jaxra.sweep(RIVALS, out=folder, seed=4, **AXES | {"num_ues": [13_000, 14_000, 15_000]}, **SHORT)
    assert [point.scenario.num_ues for point in points_run] == [14_000] * 3
    assert len(rows_of(folder / "results.csv")) == 12


def test_a_damaged_point_is_run_again(folder, points_run):
    before = (folder / "results.csv").read_bytes()
    next((folder / "points").iterdir()).write_text('{"format')
    with pytest.warns(jaxra.JaxraWarning, match="damaged"):
        jaxra.sweep(RIVALS, out=folder, seed=4, **AXES, **SHORT)
    assert len(points_run) == 1
    assert (folder / "results.csv").read_bytes() == before


@pytest.mark.parametrize(
    ("named", "changes"),
    [
        ("seed", {"seed": 5}),
        ("num_pilots", {"scenario": jaxra.Scenario(num_pilots=12)}),
        ("target_snr_db", {"protocols": [jaxra.SUCRe(), jaxra.ACBPC(target_snr_db=3)]}),
        ("num_blocks", {"num_blocks": 65}),
    ],
)
def test_other_parameters_in_the_same_folder_are_refused(folder, named, changes):
    before = contents(folder)
    with pytest.raises(jaxra.InputError, match=named):
        jaxra.sweep(**{"protocols": RIVALS, "out": folder, "seed": 4} | AXES | SHORT | changes)
    assert contents(folder) == before


def test_someone_elses_results_are_not_overwritten(tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(jaxra.InputError, match=r"results\.csv"):
        jaxra.sweep(RIVALS, out=tmp_path)
    assert (tmp_path / "results.csv").read_text() == "mine"


def test_an_unfinished_study_loads_with_a_warning(folder):
    next((folder / "points").iterdir()).unlink()
    with pytest.warns(jaxra.JaxraWarning, match="not finished"):
        assert 0 < jaxra.load(folder).failure_probability.isnull().sum() <= 2


def test_a_newer_format_is_refused(folder):
    manifest = json.loads((folder / "study.json").read_text())
    (folder / "study.json").write_text(json.dumps(manifest | {"format_version": 2}))
    with pytest.raises(jaxra.InputError, match="newer jaxra"):
        jaxra.load(folder)


def test_format_version_1_still_opens_and_resumes(tmp_path, points_run):
    folder = shutil.copytree(DATA / "study-v1", tmp_path / "study")
    expected = [float(row["failure_probability"]) for row in rows_of(folder / "results.csv")]
    opened = [jaxra.load(folder), jaxra.load(folder / "results.nc")]
    with pytest.warns(jaxra.JaxraWarning, match="begun by an earlier release"):
        opened.append(jaxra.sweep(jaxra.ACBPC(), out=folder, num_ues=[13_000, 15_000], **SHORT))
    assert [study.failure_probability.values.ravel().tolist() for study in opened] == [expected] * 3
    assert not points_run


def test_labels_stay_text_and_any_kind_of_axis_is_stored(tmp_path):
    labels = ["=1+1", "_$\\bad$ ../é"]
    axes = {"interference": [True, False], "estimator": ["gamma"], "uplink_interference_db": [None, 3]}
    study = jaxra.sweep(dict.fromkeys(labels, jaxra.ACBPC()), out=tmp_path, **axes, **SHORT)
    assert {row["protocol"] for row in rows_of(tmp_path / "results.csv")} == {"'=1+1", labels[1]}
    xr.testing.assert_identical(jaxra.load(tmp_path / "results.nc"), study)
    legend = jaxra.plot(study, x="uplink_interference_db").legends[0]
    assert len(legend.texts) == 4


def test_plot_draws_the_stored_numbers(stored, folder, capsys):
    study = stored[1].sel(protocol="acbpc", bias=-1)
    (line,) = jaxra.plot(study, "energy").axes[0].lines
    assert np.array_equal(line.get_xydata().T, [study.num_ues, study.energy])
    assert (
        main(["plot", str(folder), "--metrics=failure_probability_by_ring", f"--out={folder / 'rings.pdf'}"])
        == 0
    )
    assert (folder / "rings.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
@repeats_exactly
def test_populations_and_lists_can_be_axes(tmp_path):
    (tmp_path / "far.csv").write_text("gain_db\n-3\n0\n")
    cells = {"far": tmp_path / "far.csv", "near": jaxra.Population(gain_db=[20, 30])}
    scenario = jaxra.Scenario(uplink_interference_db=10)
    axes = {"population": cells, "class_shares": [(0.1, 0.9), (0.5, 0.5)]}
    study = jaxra.sweep(jaxra.ACBPC(), scenario, out=tmp_path / "study", **axes, **SHORT)
    xr.testing.assert_identical(jaxra.load(tmp_path / "study"), study)
    alone = jaxra.simulate(
        jaxra.ACBPC(), scenario.replace(population=cells["near"], class_shares="0.5,0.5"), **SHORT
    )
    assert study.energy.sel(population="near", class_shares="[0.5, 0.5]").item() == alone.energy.value
    assert study.mean_power.sel(population="far").min() == pytest.approx(1)


def test_a_file_that_excel_has_open_does_not_cost_the_others(tmp_path, monkeypatch):
    replace = os.replace

    def as_on_windows(source, target):
        if target.name == "results.csv":
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", as_on_windows)
    with pytest.warns(jaxra.JaxraWarning, match=r"results\.csv is open in another program.*results-new\.csv"):
        jaxra.sweep(jaxra.SUCRe(), num_ues=[2000], out=tmp_path, **SHORT)
    written = {path.name for path in tmp_path.glob("results*")}
    assert written == {"results-new.csv", "results.nc", "results.mat", "results.png"}


class Rooted(jaxra.SUCRe):
    """Its power is NaN for a negative level."""

    name = "rooted"
    level: float = 1.0

    def power(self, ue):
        return jnp.sqrt(self.level)


ROOTS = {"level": [1.0, -1.0, 0.25], "num_trials": 4, "num_blocks": 64, "warmup_blocks": 128}


def test_an_unsound_point_is_named_after_the_others_are_saved(tmp_path):
    with pytest.raises(jaxra.InputError, match=r"\(rooted, level=-1.0\) could not run: .* gave NaN"):
        jaxra.sweep(Rooted(), out=tmp_path, **ROOTS)
    with pytest.warns(jaxra.JaxraWarning, match="1 of"):
        powers = jaxra.load(tmp_path).mean_power.values.ravel()
    np.testing.assert_allclose(powers, [1, np.nan, 0.5], rtol=1e-5)


def test_without_a_folder_an_unsound_point_is_nan_and_the_others_are_returned():
    with pytest.warns(jaxra.JaxraWarning, match=r"\(rooted, level=-1.0\) could not run"):
        study = jaxra.sweep(Rooted(), **ROOTS)
    np.testing.assert_allclose(study.mean_power.values.ravel(), [1, np.nan, 0.5], rtol=1e-5)
    assert "gave NaN" in study["warnings"].sel(level=-1.0).item()
    with pytest.raises(jaxra.InputError, match="nor could 1 more"):
        jaxra.sweep(Rooted(), **ROOTS | {"level": [-1.0, -2.0]})


def test_a_point_that_is_too_large_is_named_before_any_runs(points_run):
    with pytest.raises(jaxra.InputError, match=r"\(sucre, num_ues=1000000000\): .* too large"):
        jaxra.sweep(jaxra.SUCRe(), num_ues=[1000, 10**9])
    assert not points_run


def test_points_with_one_program_share_their_dry_run(monkeypatch):
    read = mock.Mock(wraps=inspection._read)
    monkeypatch.setattr(inspection, "_read", read)
    jaxra.sweep(jaxra.SUCRe(), bias=[-1, -40], max_attempts=[2, 10], num_ues=[14_000, 15_000], **SHORT)
    assert read.call_count == 1


@pytest.mark.filterwarnings("ignore::jaxra.JaxraWarning")
@pytest.mark.parametrize("levels_db", [[0, 100], [99, 100]], ids=["at one point", "at all points"])
def test_where_nobody_is_admitted_the_delays_curve_stays_at_zero(levels_db, tmp_path):
    study = jaxra.sweep(jaxra.SUCRe(), min_sinr_db=levels_db, out=tmp_path, **SHORT)
    assert study.admitted_by_delay_step.sel(min_sinr_db=100).max() == 0
    highest = [line.get_ydata().max() for line in jaxra.plot(tmp_path, "delay_cdf").axes[0].lines]
    assert highest == pytest.approx(1 - study.failure_probability.values.ravel())


def test_ctrl_c_while_tasks_are_handed_out_stops_those_that_have_begun():
    has_begun = threading.Event()
    was_told = []

    def task(_, cancel):
        has_begun.set()
        was_told.append(cancel.wait(10))

    def one_task_and_then_ctrl_c():
        yield "first", None
        assert has_begun.wait(60)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        execution.run_tasks(mock.Mock(items=one_task_and_then_ctrl_c), task, pytest.fail)
    assert was_told == [True]


@pytest.mark.parametrize(
    ("axis", "unit"),
    [("ue_power_mw", "mW"), ("noise_dbm", "dBm"), ("backoff_window", "blocks"), ("carrier_ghz", "GHz")],
)
def test_an_axis_has_the_unit_that_a_plot_shows(stored, axis, unit):
    manifest = json.loads((stored[0] / "study.json").read_text())
    manifest["axes"] = {"num_ues": AXES["num_ues"], axis: [1, 2]}
    assert dataset.assemble(manifest, {})[axis].units == unit

"""A comparison is read, cut and drawn as a study is, from memory and from its folder."""

import json
import shutil

import numpy as np
import pandas
import pytest
import xarray as xr
from support import DATA

import jaxra
from jaxra.cli import main

STORED = DATA / "fifth-release" / "comparison"


@pytest.fixture
def stored(tmp_path, monkeypatch):
    """A released comparison, whose own protocol is not at hand. Nothing may run."""
    monkeypatch.setattr("jaxra.run.point.Running.__init__", pytest.fail)
    monkeypatch.setattr("jaxra.protocols.naming.stored_class", pytest.fail)
    return shutil.copytree(STORED, tmp_path / "rivals")


@pytest.mark.parametrize("tuned", [True, False])
def test_each_row_of_a_stored_table_is_a_point_of_the_study(stored, tuned):
    study = jaxra.load(stored, tuned=tuned)
    rows = json.loads((stored / "comparison.json").read_text("utf-8"))
    rows = [row for row in rows if row["tuned"] == tuned and not row["bound"]]
    assert study.energy.size == len(rows) == 4
    for row in rows:
        point = study.sel({axis: row[axis] for axis in ("protocol", "objective", "model", "num_ues")})
        assert point.failure_probability == row["failure_probability"]
        assert point.failure_probability_by_decile.max() == row["worst_decile_failure"]
        np.testing.assert_equal(point.tuned_share.item(), row["params"].get("share", np.nan))


def test_one_command_draws_any_metric_or_tuned_value(stored):
    study = jaxra.load(stored).squeeze()
    figure = jaxra.plot(stored, ["worst_decile", "share", "failure_by_ring", "delay_cdf"], style="ieee_wide")
    by_load, tuned, *others = figure.axes
    assert (
        by_load.lines[0].get_xydata().tolist() == np.c_[study.num_ues, study.worst_decile_failure[0]].tolist()
    )
    (share,) = tuned.lines
    assert share.get_ydata().tolist() == study.tuned_share[0].values.tolist()
    assert [axes.get_title("left") for axes in others[:2]] == ["(c) $K_0$ = 20000", "(d) $K_0$ = 30000"]
    assert others[1].lines[1].get_ydata().tolist() == study.failure_probability_by_ring[1, 1].values.tolist()
    assert [text.get_text() for text in figure.legends[0].get_texts()] == ["Loudest", "Baseline"]
    flags = ["--metrics=energy_by_decile", "--at=num_ues=3e4", "--style=ieee"]
    assert main(["plot", str(stored), *flags]) == 0 and (stored / "plot.png").exists()


def test_differences_are_paired_and_the_table_is_the_stored_one(stored):
    study = jaxra.load(stored)
    gap = jaxra.difference(study.sel(protocol="Loudest"), study.sel(protocol="baseline"), "failure")
    table = jaxra.to_pandas(stored)
    winners = table[table.tuned & (table.protocol == "Loudest")]
    assert gap.failure_probability.values.ravel() == pytest.approx(winners.difference)
    assert gap.failure_probability_stderr.values.ravel() == pytest.approx(winners.difference_stderr)
    assert len(jaxra.plot(gap).axes[0].lines) == 1
    by_ring = jaxra.difference(stored, jaxra.load(stored, tuned=False), "failure_by_ring")
    assert len(jaxra.plot(by_ring).axes) == 2
    written = pandas.read_csv(stored / "comparison.csv").select_dtypes("number")
    pandas.testing.assert_frame_equal(table[written.columns], written)


@pytest.mark.parametrize(
    ("options", "listed"),
    [
        ({"metrics": "age"}, "among failure_probability, .*tuned_share, delay_cdf; got 'age'"),
        ({"x": "num_antennas"}, "objective, model, num_ues; got 'num_antennas'"),
        ({"at": {"model": "shared"}}, "model has the values given; got 'shared'"),
    ],
)
def test_what_a_comparison_lacks_is_answered_with_what_it_has(stored, options, listed):
    with pytest.raises(jaxra.InputError, match=listed):
        jaxra.plot(stored, **options)


def test_an_earlier_table_opens_and_a_broken_folder_is_named(stored):
    whole = jaxra.load(stored)
    (stored / "earlier-1").mkdir()
    (stored / "comparison.json").rename(stored / "earlier-1" / "comparison.json")
    xr.testing.assert_identical(jaxra.load(stored / "earlier-1"), whole)
    with pytest.raises(jaxra.InputError, match="is not finished"):
        jaxra.load(stored)
    shutil.rmtree(stored / "entries")
    with pytest.raises(jaxra.InputError, match="lacks the runs of Loudest"):
        jaxra.load(stored / "earlier-1")

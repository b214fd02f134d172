import numpy as np
import pytest
import xarray as xr
from support import DATA, rows_of

import jaxra
from jaxra.plots.charts import Chart, Curve, Panel, exact


def study(label="sucre"):
    dims, value = ("protocol", "num_ues", "min_sinr_db"), np.outer([0, 1e-3, 0.1], np.arange(1, 7))[None]
    ends = {"": value, "_stderr": 0.1 * value, "_low": 0.8 * value, "_high": 1.2 * value + 1e-5}
    variables = {f"{name}{end}": (dims, each) for name in "abcd" for end, each in ends.items()}
    return xr.Dataset(
        variables, {"protocol": [label], "num_ues": [1000, 2000, 3000], "min_sinr_db": np.arange(6.0)}
    )


def test_words_units_distinct_variants_and_upper_bounds():
    figure = jaxra.plot(study(), "a", x="num_ues", log=True)
    axes, labels = figure.axes[0], [text.get_text() for text in figure.legends[0].get_texts()]
    curves = [line for line in axes.lines if line.get_label().startswith("SUCRe")]
    assert (axes.get_xlabel(), labels[0]) == ("Inactive UEs K0", "SUCRe, Decoding threshold = 0 dB")
    assert len({line.get_color() for line in curves}) == 6
    assert len({repr(line._unscaled_dash_pattern) for line in curves}) == 6
    assert np.isnan(curves[0].get_ydata()[0])
    assert (axes.lines[1].get_marker(), axes.lines[1].get_ydata().tolist()) == ("v", [1e-5])
    assert any("upper bound" in label for label in labels)


@pytest.mark.parametrize(("style", "inches"), [("page", 7.5), ("ieee", 3.5)])
def test_four_panels_fit_and_embed_no_type_3_font(style, inches, tmp_path):
    figure = jaxra.plot(study(), list("abcd"), style=style)
    figure.savefig(tmp_path / "figure.pdf")
    assert figure.get_figwidth() == inches
    assert b"/Type3" not in (content := (tmp_path / "figure.pdf").read_bytes())
    assert b"/CIDFontType2" in content


def test_mathematics_is_opt_in():
    plain, math = (jaxra.plot(study("$x^2$").isel(min_sinr_db=0), "a", math=on) for on in (False, True))
    assert [figure.legends[0].get_texts()[0].get_text() for figure in (plain, math)] == [r"\$x^2\$", "$x^2$"]
    with pytest.raises(jaxra.InputError, match="cannot set the label"):
        jaxra.plot(study(r"$\nonsense$"), "a", math=True)


def test_a_figures_csv_names_its_panels(tmp_path):
    curve = Curve([1], exact([2.0]), "sucre")
    Chart("", [Panel("K0", "Failure", [curve], title) for title in ("zf", "")]).save(tmp_path / "figure")
    assert [row["panel_name"] for row in rows_of(tmp_path / "figure.csv")] == ["zf: Failure", "Failure"]


@pytest.mark.parametrize(
    ("breakdown", "x", "legend"),
    [
        ("side", "other_share", ["Side = first", "Side = other"]),
        ("side", None, ["Other share = 0.2", "Other share = 0.5"]),
        ("decile", "other_share", ["Decile of β, weakest first = 1", "Decile of β, weakest first = 2"]),
        ("ring", "other_share", ["Distance = 37.5 m", "Distance = 62.5 m"]),
    ],
)
def test_a_breakdown_is_drawn_along_any_of_its_axes(breakdown, x, legend):
    stored = jaxra.load(DATA / "fifth-release" / "study" / "results.nc")
    values = stored[f"failure_probability_by_{breakdown}"]
    figure = jaxra.plot(stored, values.name, x=x)
    assert [text.get_text().partition(", ")[2] for text in figure.legends[0].get_texts()[:2]] == legend
    first = values.values[0, 0] if x is None else values.values[0, :, 0]
    assert figure.axes[0].lines[0].get_ydata().tolist() == first.tolist()

import numpy as np
import pytest
import xarray as xr
from support import DATA, measured, rows_of

import jaxra
from jaxra.plots.charts import Chart, Curve, Panel, exact
from jaxra.plots.styles import axis_label


def study(label="sucre"):
    dims, value = ("protocol", "num_ues", "min_sinr_db"), np.outer([0, 1e-3, 0.1], np.arange(1, 7))[None]
    ends = {"": value, "_stderr": 0.1 * value, "_low": 0.8 * value, "_high": 1.2 * value + 1e-5}
    variables = {f"{name}{end}": (dims, each) for name in "abcd" for end, each in ends.items()}
    return xr.Dataset(
        variables, {"protocol": [label], "num_ues": [1000, 2000, 3000], "min_sinr_db": np.arange(6.0)}
    )


def test_a_rate_keeps_its_unit_in_its_words():
    assert axis_label("grants_per_ms") == "Grants per ms"
    assert axis_label("handshake_ms") == "Handshake (ms)"
    assert axis_label("background_ues") == "Background UEs"


def test_words_units_distinct_variants_and_upper_bounds():
    figure = jaxra.plot(study(), "a", x="num_ues", log=True)
    axes, labels = figure.axes[0], [text.get_text() for text in figure.legends[0].get_texts()]
    curves = [line for line in axes.lines if line.get_label().endswith("dB")]
    assert (axes.get_xlabel(), labels[0]) == ("Inactive UEs K0", "0 dB")
    assert figure.legends[0].get_title().get_text() == "SUCRe; Decoding threshold"
    assert len({line.get_color() for line in curves}) == 6
    assert len({repr(line._unscaled_dash_pattern) for line in curves}) == 6
    assert np.isnan(curves[0].get_ydata()[0])
    assert (axes.lines[1].get_marker(), axes.lines[1].get_ydata().tolist()) == ("v", [1e-5])
    assert any("upper bound" in label for label in labels)


@pytest.mark.parametrize(("style", "inches"), [("page", 7.5), ("ieee", 3.48), ("ieee_wide", 7.13)])
def test_four_lettered_panels_fit_and_embed_no_type_3_font(style, inches, tmp_path):
    figure = jaxra.plot(study(), list("abcd"), style=style)
    assert [axes.get_title("left") for axes in figure.axes] == ["(a)", "(b)", "(c)", "(d)"]
    figure.savefig(tmp_path / "figure.pdf")
    assert figure.get_figwidth() == inches
    assert b"/Type3" not in (content := (tmp_path / "figure.pdf").read_bytes())
    assert b"/CIDFontType2" in content


@pytest.mark.parametrize("style", ["page", "ieee", "ieee_wide"])
@pytest.mark.parametrize("num_panels", [1, 2])
def test_no_text_leaves_the_page(style, num_panels):
    long = "Wide words with WWW and MMM " * 6 + "x" * 90
    curves = [
        Curve([1, 2], exact([2.0, 3.0]), "sucre", note, name=name) for note, name in ("ab", (long, long))
    ]
    figure = Chart(long, [Panel(long[:80], long[:60], curves, long)] * num_panels, style).show()
    figure.draw_without_rendering()
    drawn = figure.get_tightbbox()
    assert drawn.x0 >= 0 and drawn.x1 <= figure.get_figwidth()
    assert drawn.y0 >= 0 and drawn.y1 <= figure.get_figheight()


def test_a_protocol_keeps_its_colour_under_any_conditions_and_companions():
    def colours(*labels):
        together = xr.concat([study(label) for label in labels], "protocol")
        lines = jaxra.plot(together, "a", x="num_ues").axes[0].lines
        return {
            label: {x.get_color() for x in lines if x.get_label().lower().startswith(label)}
            for label in labels
        }

    first, second = colours("sucre", "mine"), colours("mine", "acbpc", "sucre")
    assert first["sucre"] == second["sucre"] == {"#0072B2"}
    assert first["mine"] == second["mine"] and len(first["mine"]) == 1


def test_a_cut_names_the_axes_and_the_values_that_there_are():
    (line,) = jaxra.plot(study(), "a", at={"min_sinr_db": "2"}).axes[0].lines
    assert line.get_ydata().tolist() == study().a.sel(min_sinr_db=2).values[0].tolist()
    with pytest.raises(jaxra.InputError, match="num_ues has the values 1000, 2000, 3000; got 5"):
        jaxra.plot(study(), "a", at={"num_ues": 5})
    with pytest.raises(jaxra.InputError, match="among protocol, num_ues, min_sinr_db; got 'load'"):
        jaxra.plot(study(), "a", at={"load": 5})


def test_the_delays_distribution_runs_to_its_end_and_rises_to_the_share_admitted():
    protocols = [jaxra.SUCRe(), jaxra.ACBPC()]
    lines = jaxra.plot(jaxra.sweep(protocols, target_stderr=0.002), "delay_cdf").axes[0].lines
    results = list(map(measured, protocols))
    for line, result in zip(lines, results, strict=True):
        x, y = line.get_data()
        assert (np.diff(y) >= 0).all() and y[0] == 0
        assert y[-1] == pytest.approx(1 - result.failure_probability.value)
        assert x[-1] == max(each.delay_distribution.delay_ms[-1] for each in results)
        assert x[np.searchsorted(y, 0.9 * y[-1])] == result.delay_p90_ms.value


def test_an_older_file_has_that_distribution_to_its_99th_percentile():
    stored = jaxra.load(DATA / "fourth-release" / "study" / "results.nc")
    with pytest.warns(jaxra.JaxraWarning, match="only up to its 99th percentile"):
        x, y = jaxra.plot(stored, "delay_cdf").axes[0].lines[0].get_data()
    assert y[-1] == pytest.approx(0.99 * (1 - stored.failure_probability.values.flat[0]))
    assert x[-2] == stored.delay_ms_by_percentile.values.reshape(-1, 99)[0, -1]


@pytest.mark.parametrize("colour", [None, "power", "attempt"])
def test_events_are_marks_while_they_can_be_told_apart_and_tiles_beyond(colour):
    table = jaxra.events(jaxra.ACBPC())
    few = table[table.block.between(50, 59)]
    marks = jaxra.plot_events(few, colour=colour).axes[0].collections
    places = np.concatenate([each.get_offsets() for each in marks])
    assert len(np.unique(places, axis=0)) == len(few)
    assert sorted(map(tuple, places.round())) == sorted(zip(few.block, few.pilot, strict=True))
    tiles, _, admitted = jaxra.plot_events(table, colour=colour).axes[0].collections
    assert len(admitted.get_offsets()) == (table.outcome == "admitted").sum()
    on_one = table[(table.block == 70) & (table.pilot == 3)]
    shades = {
        None: len(on_one),
        "power": -10 * np.log10(on_one.power).mean(),
        "attempt": on_one.attempt.mean(),
    }
    assert tiles.get_array()[3, 70] == pytest.approx(shades[colour], rel=1e-5)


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
        ("side", "other_share", ["Side", "first", "other"]),
        ("side", "side", ["Other share", "0.2", "0.5"]),
        ("decile", "other_share", ["Decile of β, weakest first", "1", "2"]),
        ("ring", "other_share", ["Distance", "37.5 m", "62.5 m"]),
    ],
)
def test_a_breakdown_is_drawn_along_any_of_its_axes(breakdown, x, legend):
    stored = jaxra.load(DATA / "fifth-release" / "study" / "results.nc")
    values = stored[f"failure_probability_by_{breakdown}"]
    figure = jaxra.plot(stored, values.name, x=x)
    heading = figure.legends[0].get_title().get_text().partition("; ")[2]
    assert [heading, *(text.get_text() for text in figure.legends[0].get_texts()[:2])] == legend
    first = values.values[0, 0] if x == "side" else values.values[0, :, 0]
    assert figure.axes[0].lines[0].get_ydata().tolist() == first.tolist()

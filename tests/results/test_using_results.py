"""Computing with results, exporting them, repeating them and comparing them."""

import io
import json

import numpy as np
import pandas
import pytest
from support import DATA, measured, repeats_exactly

import jaxra
from jaxra import ACBPC, Estimate, SUCRe
from jaxra.cli import main
from jaxra.io.display import TextTable

SHORT = {"num_trials": 32, "num_blocks": 64, "warmup_blocks": 256, "target_stderr": 0.5}
FLAGS = [f"--{name}={value}" for name, value in SHORT.items()]


def test_arithmetic_carries_errors():
    a, b = Estimate(0.2, 0.03, 0.15, 0.27), Estimate(4.0, 0.04, 3.92, 4.08)
    assert list(vars(1 - a).values()) == pytest.approx([0.8, 0.03, 0.73, 0.85])
    assert ((a + b).stderr, (a - a).stderr, np.log(a).stderr) == pytest.approx((0.05, 0, 0.15))
    assert (a * b).stderr == pytest.approx(np.hypot(4 * 0.03, 0.2 * 0.04))
    assert (a < 0.3, a >= b, round(a, 1), max(a, b), np.mean([a, b])) == (True, False, 0.2, b, 2.1)


def test_every_result_goes_to_pandas():
    result = measured(SUCRe())
    assert result.to_pandas().loc[0, "energy_high"] == result.energy.high
    rings = result.by_distance.to_pandas()
    assert rings["failure_probability"].tolist() == result.by_distance.failure_probability.value.tolist()
    assert rings["from_m"][0] == 25
    assert len(result.by_contenders.to_pandas()) == len(result.by_contenders.contenders)
    assert jaxra.to_pandas([result, measured(ACBPC())])["protocol"].tolist() == ["sucre", "acbpc"]
    study = jaxra.load(DATA / "study-v1")
    assert jaxra.to_pandas(study)["energy"].tolist() == study.energy.values.ravel().tolist()


def test_text_stays_text_in_markdown_and_latex():
    table = TextTable(["a_b", "ρ"], [["_5% & $x$ | \\input{f}", Estimate(1, 0.1, 0.8, 1.2)]])
    assert table.markdown().splitlines()[-1] == r"| \_5% \& \$x\$ \| \\input{f} | 1.00 ± 0.10 |"
    assert table.latex().splitlines()[5:8:2] == [
        r"a\_b & $\rho$ \\",
        r"\_5\% \& \$x\$ $|$ \textbackslash{}input\{f\} & 1.00 $\pm$~0.10 \\",
    ]


@repeats_exactly
def test_a_run_repeats_from_its_json_in_any_format(tmp_path, capsys):
    (tmp_path / "flags").write_text('--protocols=sucre,acbpc  # the rivals\n--bias="-7" # "bolder"\n')
    assert main(["simulate", f"--flagfile={tmp_path / 'flags'}", "--seed=5", "--format=json", *FLAGS]) == 0
    (tmp_path / "run.json").write_text(text := capsys.readouterr().out, "utf-16")
    assert main(["repeat", str(tmp_path / "run.json"), "--format=csv"]) == 0
    again = pandas.read_csv(io.StringIO(capsys.readouterr().out), converters={"energy": float})
    assert again["energy"].tolist() == [each["energy"] for each in json.loads(text)]
    assert json.loads(text)[0]["parameters"]["protocol"] == {"bias": -7}
    assert main(["repeat", str(tmp_path / "run.json"), "--format=latex"]) == 0
    assert capsys.readouterr().out.count("\\begin{tabular}") == 1


def test_repeating_checks_the_population_and_opens_the_first_releases_json(tmp_path):
    (tmp_path / "ues.csv").write_text("gain_db\n5\n9\n")
    found = jaxra.collisions(
        SUCRe(), jaxra.Scenario(population=tmp_path / "ues.csv"), contenders=[2], num_trials=500
    )
    assert jaxra.repeat(found.to_dict()).resolved == found.resolved
    with pytest.raises(jaxra.InputError, match="its population was"):
        jaxra.repeat(found.to_dict(), population=[5, 8])
    point = min((DATA / "study-v1" / "points").iterdir())
    stored = json.loads(point.read_text(encoding="utf-8"))
    with pytest.warns(jaxra.JaxraWarning, match="other versions|earlier release"):
        failure = jaxra.repeat(point).failure_probability
    assert abs(failure.value - stored["failure_probability"]) < 4.5 * 2**0.5 * failure.stderr


@pytest.mark.slow
def test_the_error_of_a_difference_matches_its_spread_over_seeds():
    pairs = [[jaxra.simulate(SUCRe(bias=b), seed=seed, **SHORT) for b in (-1, -2)] for seed in range(30)]
    found = [jaxra.difference(*pair) for pair in pairs]
    stated, spread = np.mean([each.stderr for each in found]), np.std([each.value for each in found], ddof=1)
    assert abs(np.log(stated / spread)) < 4.5 / np.sqrt(2 * 29)
    assert stated < 0.8 * np.mean([(a.failure_probability - b.failure_probability).stderr for a, b in pairs])

    study = jaxra.sweep({"a": SUCRe(), "b": SUCRe(bias=-2)}, num_ues=[15_000, 14_000], **SHORT)
    gap = jaxra.difference(study.sel(protocol="a"), study.sel(protocol="b"))
    assert gap.failure_probability_stderr[0] == pytest.approx(found[0].stderr)
    assert jaxra.plot(gap).legends[0].get_texts()[0].get_text() == "a − b"


def test_counts_from_logspace_are_told_to_round():
    with pytest.raises(jaxra.InputError, match=r"num_ues .* round it"):
        jaxra.sweep(SUCRe(), num_ues=np.logspace(3, 4, 4))


def test_an_interval_that_holds_zero_keeps_its_true_range():
    x = jaxra.Estimate(0.1, 0.2, -0.3, 0.5)
    for result, low, high in [
        (abs(x), 0, 0.5),
        (x * x, 0, 0.25),
        (np.square(x), 0, 0.25),
        (np.hypot(x, 1.2), 1.2, 1.3),
        (1 / x, -np.inf, np.inf),
        (x**-1, -np.inf, np.inf),
        (x**-2, 4, np.inf),
        (np.log(x), -np.inf, np.log(0.5)),
        (1 / jaxra.Estimate(0.1, 0.1, 0, 0.5), 2, np.inf),
        (jaxra.Estimate(1, 0.1, 0.8, 1.2) / x, -np.inf, np.inf),
    ]:
        assert (result.low, result.high) == pytest.approx((low, high))
    assert abs(jaxra.Estimate(0, 0.2, -0.4, 0.4)).stderr > 0.1


def test_a_result_begins_with_what_was_run_and_repeats_no_label(capsys):
    assert (
        main(["simulate", "--protocol=acbpc", "--target_snr_db=-3", "--num_antennas=64", "--seed=5", *FLAGS])
        == 0
    )
    heading, metrics, _ = capsys.readouterr().out.split("\n\n")
    assert all(
        part in heading
        for part in ("acbpc (target_snr_db=-3)", "num_antennas=64", "K0 = 15000", "trials", "seed 5")
    )
    labels = [line.strip().split("  ")[0] for line in metrics.splitlines()]
    assert labels[1:3] == ["Access", "Failure probability"]
    assert len(set(labels)) == len(labels) and "Extra downlink" not in labels


def test_an_estimate_of_0_compares_like_its_value_and_has_a_root():
    rare = jaxra.Estimate(0, 0.001, 0, 0.002)
    assert rare == 0 and rare <= 0 and rare >= 0 and rare != 1
    assert not np.not_equal(rare, 0) and not rare.__ne__(0)
    rest = 1 - rare**0.1
    assert (rest.value, rest.low) == (1, pytest.approx(1 - 0.002**0.1))
    assert str(rest).startswith("1.00 ± 0.1")
    assert "inf" in str(jaxra.Estimate(1, np.inf, -np.inf, np.inf))


def test_latex_spells_no_character_as_one_that_it_would_misprint():
    text = TextTable(["a ≥ b", "＜ ％ ρ̄ 雨"], []).latex()
    assert r"a $\ge$ b & $<$ \% $\rho$\_bar \textbackslash{}u96e8" in text

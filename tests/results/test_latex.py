"""Tables for a paper: their form, and whether LaTeX can set them."""

import re

import pytest
from support import assert_typesets, measured

import jaxra
from jaxra import ACBPC, Baseline, Estimate, Scenario, SUCRe
from jaxra.io.display import TextTable
from jaxra.studies.comparison.ranking import Ranking, Row, cases_of
from jaxra.studies.tuning.review import ModelGap

pytestmark = pytest.mark.filterwarnings("ignore:.*no UE was admitted")


def comparison(protocols, *, caps=None, gaps=(), **cases):
    """Made-up tunings, in which every case has the same runs."""
    rows = [
        Row(label, tuned, {"target_snr_db": -12.345, "max_attempts": 3}, measured(each), model_gaps=gaps)
        for label, each in protocols.items()
        for tuned in (False, True)
    ]
    options = {"objectives": None, "loads": None, "models": None} | cases
    rankings = [Ranking(case, rows) for case in cases_of(Scenario(), max_failure=None, caps=caps, **options)]
    return jaxra.Comparison(rankings=rankings, scenario=Scenario(), budget=2_000_000, seed=0, warnings=())


def the_readmes(**options):
    protocols = {"baseline": Baseline(), "sucre": SUCRe(), "acbpc": ACBPC(), "neural": ACBPC()}
    return comparison(protocols, objectives=["failure", "worst_decile"], models="all", **options)


def cells_of(latex):
    body = latex.partition(r"\end{tabular}")[0].splitlines()
    lines = (re.sub(r"\\ragged\w+ | \\\\$| \\tabularnewline", "", line) for line in body if "&" in line)
    return [[cell.strip() for cell in line.split("&")] for line in lines]


def test_a_comparison_has_protocols_across_cases_down_and_its_notes_beneath():
    latex = the_readmes().table().latex()
    header, *rows = cells_of(latex)
    assert header == ["Tuned for", "Model", "Baseline", "SUCRe", "ACBPC", "Neural"]
    assert [row[0] for row in rows] == ["Failure", "", "", "", "Worst decile", "", "", ""]
    numbers = [re.search(r"\d\.\d+", cell)[0] for row in rows for cell in row[2:]]
    assert len({len(each) for each in numbers}) == 1
    assert float(numbers[1]) == pytest.approx(measured(SUCRe()).failure_probability.value, abs=0.001)
    for row in rows:
        assert ["textbf" in cell for cell in row[2:]] == [False, False, True, False]
        assert ["dagger" in cell for cell in row[2:]] == [False, False, True, True]
    assert "These tie" in latex.partition(r"\end{tabular}")[2] and "tiny" not in latex


def test_each_chosen_metric_has_its_own_best_and_a_missed_cap_wins_nothing():
    rivals = {"sucre": SUCRe(), "acbpc": ACBPC()}
    _, attempts, admissions = cells_of(comparison(rivals).table(["attempts", "admissions_per_block"]).latex())
    assert ["textbf" in cell for cell in (*attempts[1:], *admissions[1:])] == [True, False, False, True]
    latex = comparison(rivals, caps={"energy": 1}).table().latex()
    assert "textbf" not in latex and latex.count("ddagger") == 3


def test_a_column_has_the_same_digits_and_no_number_becomes_0():
    results = {"rare": Estimate(2e-5, 1e-5, 0, 4e-5), "common": Estimate(0.8123456, 0.004, 0.8, 0.82)}
    table = TextTable(["", ""], list(results.items()), has_like_columns=True)
    assert [row[1] for row in cells_of(table.latex())[1:]] == [
        r"0.00002 $\pm$~0.00001",
        r"0.81235 $\pm$~0.00400",
    ]


def test_a_heading_is_mathematics_only_if_asked():
    found = comparison({r"$\alpha_1$ 5%": SUCRe(), "b": ACBPC()})
    for table in (
        found.table({"failure": "$P_f$"}),
        jaxra.tabulate([measured(SUCRe())], {"failure": "$P_f$"}),
    ):
        assert r"\$P\_f\$" in table.latex() and "$P_f$" in table.latex(math=True)
    assert r"$\alpha_1$ 5\%" in found.table().latex(math=True)
    with pytest.raises(jaxra.InputError, match=r"has a \$ that nothing closes"):
        found.table({"failure": "US$"}).latex(math=True)


@pytest.mark.parametrize("document_class", ["IEEEtran", "article"])
def test_latex_sets_every_table_within_its_place(document_class, tmp_path):
    gap = ModelGap(*["neighbours that turn down"] * len(ModelGap._fields))._replace(
        objective=0.9, meets_caps=True
    )
    odd = {
        "_5% & $x$ | \\input{f} ρ̄ é ÷ « 雨": SUCRe(),
        "a_very_long_label_with_no_space_in_it_at_all": ACBPC(),
    }
    many = {f"Protocol {number}": SUCRe() for number in range(8)}
    results = [measured(each) for each in (Baseline(), SUCRe(), ACBPC())]
    tables = [
        the_readmes().table(),
        the_readmes(loads=[5000, 15_000]).table(),
        comparison(odd, gaps=(gap,)).table(["params", "failure", "delay", "energy", "difference"]),
        comparison(many, loads=[5000, 15_000]).table(),
        comparison({"sucre": SUCRe(), "acbpc": ACBPC()}, models="all").table(["params"]),
        jaxra.tabulate(results),
        results[1].table(),
        results[1].by_distance.table(),
    ]
    texts = [table.latex() for table in tables]
    texts.append(
        comparison({r"$\bar\rho^{2}_\mathrm{max}$ and more": SUCRe(), "b": ACBPC()}).table().latex(math=True)
    )
    assert not texts[0].startswith("%") and texts[3].startswith("%")
    texts = [text for text in texts if document_class == "IEEEtran" or not text.startswith("%")]
    floats = [
        rf"\begin{{{kind}}}{text}\end{{{kind}}}\clearpage" for text in texts for kind in [_float_for(text)]
    ]
    page = [rf"\documentclass{{{document_class}}}", r"\begin{document}", *floats, texts[0], r"\end{document}"]
    (tmp_path / "paper.tex").write_text("\n".join(page), "utf-8")
    assert_typesets(tmp_path / "paper.tex")


def _float_for(text):
    return "table*" if text.startswith("%") else "table"

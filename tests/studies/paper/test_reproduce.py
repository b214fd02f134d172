"""The studies of the other papers run to their end. A notebook runs the ACBPC paper's."""

import json

import pytest

import jaxra

# The beginnings of the names of the claims whose difference docs/reproduction.md explains.
EXPLAINED = {
    "sucre": ("success_10000",),
    "cellfree": ("attempts",),
    "receivers": (),
    "detection": (),
    "tr37868": (),
}


@pytest.mark.parametrize("paper", EXPLAINED)
@pytest.mark.slow
def test_a_quick_run_writes_its_figures_and_contradicts_only_what_is_explained(paper, tmp_path):
    report = jaxra.reproduce(tmp_path, paper=paper, quick=True)
    contradicted = [claim.name for claim in report.claims if claim.verdict == "not reproduced"]
    assert [name for name in contradicted if not name.startswith(EXPLAINED[paper])] == []
    assert any(claim.verdict == "reproduced" for claim in report.claims)
    assert all(figure.stat().st_size and figure.with_suffix(".csv").exists() for figure in report.figures)
    stored = json.loads((tmp_path / "claims.json").read_text(encoding="utf-8"))
    assert len(stored["claims"]) == len(report.claims)

"""`reproduce`: a paper's figures and a report on its claims, in one folder."""

import collections
import concurrent.futures
import dataclasses
from pathlib import Path

from jaxra.errors import warn
from jaxra.io import writing
from jaxra.io.display import Tabular, TextTable
from jaxra.io.writing import FilePath
from jaxra.parameters import Spec
from jaxra.results import provenance
from jaxra.run.job import RunOptions
from jaxra.studies.paper import (
    acbpc,
    cellfree_studies,
    detection_studies,
    rach_studies,
    receiver_studies,
    sucre_studies,
)
from jaxra.studies.paper.claims import Claim, Effort, PaperRuns

_STUDIES = {
    "acbpc": acbpc,
    "sucre": sucre_studies,
    "tr37868": rach_studies,
    "cellfree": cellfree_studies,
    "receivers": receiver_studies,
    "detection": detection_studies,
}
_VERDICTS = """\
The tolerance allows for the source's own sampling error, or for reading a number off its plot. A claim is
*reproduced* if our value is within it, *not reproduced* if our whole 95% interval is outside, and otherwise
*inconclusive*."""


@dataclasses.dataclass(frozen=True, repr=False)
class Report(Tabular):
    claims: list[Claim]
    figures: list[Path]
    """The PNG files. Each has a PDF and a CSV beside it."""

    def table(self) -> TextTable:
        rows = []
        for claim in self.claims:
            ours = claim.ours
            digits = ".0f" if abs(ours.value) >= 1000 else "#.4g"
            paper = (
                f"{claim.paper:g} ± {claim.tolerance:g}"
                if claim.relation == "="
                else f"{claim.relation} {claim.paper:g}"
            )
            interval = f"{ours.low:{digits}} to {ours.high:{digits}}"
            rows.append([claim.statement, paper, f"{ours.value:{digits}}", interval, claim.verdict])
        return TextTable(["Claim", "Source ± tolerance", "jaxra", "95% interval", "Verdict"], rows)

    def numbers(self) -> TextTable:
        names = ("name", "statement", "paper", "tolerance", "relation", "ours", "verdict")
        return TextTable(names, [[getattr(claim, name) for name in names] for claim in self.claims])


def reproduce(
    out: FilePath,
    *,
    paper: str = "acbpc",
    quick: bool = False,
    seed: int = 0,
    progress: bool = False,
) -> Report:
    """Write a paper's figures as PNG, PDF and CSV, with report.md and claims.json.

    Args:
        paper: "acbpc", "sucre", "tr37868" or "cellfree"; or the subject "receivers" or "detection".
        quick: fewer points and trials.
    """
    paper = Spec(kind=str, choices=tuple(_STUDIES)).check("paper", paper)
    effort = Effort(RunOptions(seed).seed, quick, progress)
    folder = writing.make_folder(out)
    runs = PaperRuns(effort)
    studies = _STUDIES[paper]
    claims: list[Claim] = []
    saved = {}
    # Drawing needs one core, so it goes on beside the runs for the later figures.
    with concurrent.futures.ThreadPoolExecutor(1) as painter:
        for name, chart, some in studies.studies(effort, runs):
            saved[name] = painter.submit(chart.save, folder / name)
            claims += some
    for each in saved.values():
        each.result()
    report = Report(claims, [folder / f"{name}.png" for name in saved])
    origin = {"paper": paper, "seed": effort.seed, "quick": quick, "versions": provenance.versions()}
    listed = {"warnings": runs.notes, "claims": [claim.to_dict() for claim in claims]}
    stored = {"format_version": provenance.JSON_FORMAT_VERSION} | origin | listed
    writing.write_json(folder / "claims.json", provenance.to_json(stored))
    writing.write_text(
        folder / "report.md", _markdown(report, studies.SOURCE, studies.NOTES, effort, runs.notes)
    )
    warn(*runs.notes)
    return report


def _markdown(report: Report, source: str, notes: str, effort: Effort, warnings: list[str]) -> str:
    verdicts = collections.Counter(claim.verdict for claim in report.claims)
    missed = Report([claim for claim in report.claims if claim.verdict != "reproduced"], [])
    sections = [
        "# Reproduction report",
        source,
        f"jaxra {provenance.VERSION}, seed {effort.seed}, {'quick' if effort.quick else 'full'} run: "
        + ", ".join(f"{count} {verdict}" for verdict, count in verdicts.most_common())
        + f".\n{_VERDICTS}",
        "## What does not reproduce",
        missed.table().markdown() if missed.claims else "Every claim reproduces.",
        "## Notes",
        notes.rstrip(),
        "## All claims",
        report.table().markdown(),
        *(f"Warning: {warning}" for warning in warnings),
        "## Figures",
        *(f"![{figure.stem}]({figure.name})" for figure in report.figures),
    ]
    return "\n\n".join(sections) + "\n"

"""The ACBPC paper's runs, figures and claims, in the order in which they can be made."""

from collections.abc import Iterator

from jaxra.plots.charts import Chart
from jaxra.studies.paper import acbpc_claims, acbpc_figures, acbpc_runs
from jaxra.studies.paper.claims import Claim
from jaxra.studies.paper.runs import Effort, Runs

SOURCE = acbpc_claims.SOURCE
NOTES = acbpc_claims.NOTES


def studies(effort: Effort, runs: Runs) -> Iterator[tuple[str, Chart, list[Claim]]]:
    study = acbpc_runs.run(effort, runs)
    for name, chart in acbpc_figures.charts(study).items():
        yield name, chart, []
    claims = acbpc_claims.claims(study, effort.seed)
    acbpc_runs.run_overview(effort, study)
    yield "all_protocols", acbpc_figures.overview(study), claims

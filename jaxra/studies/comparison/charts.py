"""The picture of a comparison."""

import itertools
import textwrap

from matplotlib.figure import Figure

from jaxra.parameters import check_kind
from jaxra.plots.charts import Chart, Curve, Panel
from jaxra.plots.labels import axis_label
from jaxra.results.estimates import stack
from jaxra.studies.comparison.answer import Comparison

_TITLE_CHARACTERS = 50


def plot_comparison(comparison: Comparison) -> Figure:
    """Each protocol's objective, tuned and as given, over the loads or the models."""
    check_kind("comparison", comparison, Comparison, "what compare returns")
    return comparison_chart(comparison).show()


def comparison_chart(comparison: Comparison) -> Chart:
    has_loads = len({each.case.scenario.num_ues for each in comparison.rankings}) > 1
    panels = []
    for (objective, model), of_panel in itertools.groupby(
        comparison.rankings, lambda each: (each.case.objective, each.case.model if has_loads else "")
    ):
        rankings = list(of_panel)
        x = [each.case.scenario.num_ues if has_loads else each.case.model for each in rankings]
        names = [row.result.protocol.name for row in rankings[0].rows]
        curves = []
        for index, row in enumerate(rankings[0].rows):
            style = row.result.protocol.name
            curves.append(
                Curve(
                    x,
                    stack([each.objective(each.rows[index]) for each in rankings]),
                    style,
                    note="tuned" if row.tuned else "as given",
                    variant=2 * (names[:index].count(style) // 2) + (not row.tuned),
                    name=None if row.protocol == style else row.protocol,
                    points_only=len(rankings) == 1,
                )
            )
        leads = (
            rankings[0].verdict() if len(comparison.rankings) == 1 else comparison.lasting_leads(objective)
        )
        title = textwrap.wrap(f"Model: {model}. " * (model not in ("", "given")) + leads, _TITLE_CHARACTERS)
        panels.append(
            Panel(
                axis_label("num_ues") if has_loads else "Model",
                objective.capitalize(),
                curves,
                "\n".join(title),
            )
        )
    return Chart("Tuned rivals", panels)

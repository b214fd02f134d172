"""What `tune` returns."""

import dataclasses

import jax
import numpy as np

from jaxra.arrays import UserTree
from jaxra.docstrings import explained
from jaxra.errors import concern_of
from jaxra.io.display import Tabular, TextTable
from jaxra.io.writing import FilePath, JsonObject
from jaxra.model.scenario import Scenario, Setting
from jaxra.results import provenance, storing, summary
from jaxra.results.metrics import shown_energy
from jaxra.results.result import described, failures_of_sides
from jaxra.rules.protocol import Protocol
from jaxra.studies.tuning.objectives import USUAL_METRICS, Assessment
from jaxra.studies.tuning.review import ModelGap
from jaxra.studies.tuning.search.valleys import SearchPath


@explained
@dataclasses.dataclass(frozen=True, repr=False)
class Tuned(Tabular):
    """A tuned setting. `before` and `after` come from the hard simulator, with one fresh seed."""

    protocol: Protocol
    """The protocol with the tuned parameters."""
    params: dict[str, UserTree]
    """The tuned values, by name."""
    before: Assessment
    """The objective and the `results` at each load, at the start."""
    after: Assessment
    """The objective and the `results` at each load, with the tuned values."""
    improved: bool
    """Whether `after` is significantly better than `before`. Under caps, meeting them comes first."""
    warnings: tuple[str, ...]
    """The warnings about this tuning."""
    start: Protocol
    """The protocol that the search began with."""
    scenario: Scenario
    """The scenario, with the tuned parameters if any are its own."""
    objective: dict[str, float]
    """Each metric in the objective, with its weight, which is negative if the metric is maximised."""
    max_failure: float | None
    """The cap on failure, if there was one."""
    seed: int
    """The seed of the search."""
    path: SearchPath
    """The steps in the best valley. `path.values` has the `params` in their order, with arrays flattened."""
    method: str = "gradient"
    """`gradient`, `perturbation`, `evolution`, or `coordinate search` for whole numbers alone."""
    reason: str = ""
    """Why that method was chosen."""
    caps: dict[str, list[float]] = dataclasses.field(default_factory=dict)
    """Each capped metric, with its cap at each load."""
    start_params: dict[str, UserTree] = dataclasses.field(default_factory=dict)
    """The values that the search began with, by name."""
    doubt: float = 0.0
    """About how much a second search could change the objective."""
    idle: tuple[str, ...] = ()
    """The parameters that have no effect at the tuned setting. They keep their start."""
    brought: tuple[str, ...] = ()
    """The scenario's parameters that the start brought from an earlier tuning. `save` keeps them."""
    model_gaps: tuple[ModelGap, ...] = ()
    """What the result `leans_on`, with its `objective` under the other assumption, `otherwise`."""
    floors: tuple[str, ...] = ()
    """Those of the `caps` that are the least that their metric may be."""

    @property
    def learning_curve(self) -> np.ndarray:
        """The objective at each step, as the search itself measured it. `plot_path` draws it."""
        return self.path.objective

    def table(self) -> TextTable:
        starts = self.start.to_dict() | self.start_params
        rows: list[list[object]] = [
            [name, _brief(starts[name]), "no effect" if name in self.idle else _brief(value)]
            for name, value in self.params.items()
        ]
        with_data = [shown_energy(run) for run in self.after.results]
        of_scores = [name for run in self.after.results for name in run.score_metrics]
        sides = failures_of_sides(self.after.results)
        usual = [self.after.undelivered_metric, *sides, *USUAL_METRICS[:4], *with_data]
        for metric in dict.fromkeys([*usual, *self.objective, *self.caps, *of_scores]):
            rows.append([described(metric).label, self.before.mean(metric), self.after.mean(metric)])
        return TextTable(
            [self.protocol.name, "Before", "After"],
            rows,
            f"Method: {self.method}, {self.reason}.",
            title=self._heading(),
        )

    def _heading(self) -> str:
        if not (runs := self.before.results):
            return summary.subjects([Setting(self.start, self.scenario)])
        loads = ", ".join(str(run.scenario.num_ues) for run in runs)
        subjects = summary.subjects([Setting(self.start, runs[0].scenario)])
        return f"{subjects}\nK0 = {loads} UEs; measured on {runs[0].num_trials} trials; seed {self.seed}"

    def to_dict(self) -> JsonObject:
        """The tuning without its path's values, as strict JSON values. `parameters` holds the start."""
        stored_apart = ("protocol", "start", "scenario", "start_params", "path", "before", "after")
        fields = {name: value for name, value in vars(self).items() if name not in stored_apart}
        fields["warning_kinds"] = list(map(concern_of, self.warnings))
        fields["learning_curve"] = self.learning_curve
        fields["model_gaps"] = [gap._asdict() for gap in self.model_gaps]
        used = [self.after.undelivered_metric, *self.objective, *self.caps]
        used += [name for run in self.after.results for name in run.score_metrics]
        assessments = {"before": self.before.summary(used), "after": self.after.summary(used)}
        start = Setting(self.start, self.scenario).replace(**self.start_params)
        return provenance.to_json(provenance.origin(*start) | fields | assessments)

    def save(self, path: FilePath) -> None:
        """Write the tuned protocol as JSON, for `load_protocol` and `--protocol=FILE.json`."""
        setting = Setting(self.protocol, self.scenario)
        storing.save_protocol(setting.protocol_with([*self.brought, *self.params]), path)


def _brief(value: UserTree) -> str | float:
    if isinstance(value, float | int):
        return value
    numbers = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(value)])
    return " ".join(f"{x:.4g}" for x in numbers) if numbers.size <= 6 else f"{numbers.size} numbers"

"""`tune`: descend on the surrogate, then confirm on the hard simulator."""

import dataclasses
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from tqdm import tqdm

from jaxra.engine.pure import check_subjects, keyword_homes
from jaxra.errors import InputError, warn
from jaxra.io.display import Tabular, TextTable
from jaxra.model.cell import has_distances
from jaxra.model.rules import Protocol
from jaxra.model.scenario import Scenario
from jaxra.parameters import check_number, redirect_keywords
from jaxra.results import provenance
from jaxra.results.result import METRICS
from jaxra.run import simulation
from jaxra.tuning.descent import Path, Problem, space_of
from jaxra.tuning.objectives import OBJECTIVES, Score, weights_of
from jaxra.tuning.surrogate import check_protocol, check_scenario, make_surrogate

_SCOUTS = 4
_CAP_ROUNDS = 4
_DECODING_LOSS = 0.01


@dataclasses.dataclass(frozen=True, repr=False)
class Tuned(Tabular):
    """What `tune` returns. `before` and `after` come from the hard simulator, on fresh seeds."""

    protocol: Protocol
    """With the tuned parameters."""
    params: dict[str, float]
    before: Score
    after: Score
    improved: bool
    """Whether `after` measured better than `before`. Under a cap, meeting it comes first."""
    warnings: tuple[str, ...]
    start: Protocol
    scenario: Scenario
    objective: dict[str, float]
    """Metric name to weight."""
    max_failure: float | None
    seed: int
    path: Path
    """The columns of `path.values` are in the order of `params`."""

    def table(self) -> TextTable:
        rows: list[list[object]] = [
            [n, f"{getattr(self.start, n):.4g}", f"{v:.4g}"] for n, v in self.params.items()
        ]
        rows += [
            [METRICS[m][0], getattr(self.before, m), getattr(self.after, m)] for m in OBJECTIVES.values()
        ]
        return TextTable([self.protocol.name, "before", "after"], rows)

    def to_dict(self) -> dict[str, Any]:
        """Everything but the path, as strict JSON values. `parameters` holds the start."""
        names = ("params", "improved", "warnings", "objective", "max_failure", "seed")
        fields = {name: getattr(self, name) for name in names}
        scores = {"before": self.before.summary(), "after": self.after.summary()}
        return provenance.to_json(provenance.origin(self.start, self.scenario) | fields | scores)


@redirect_keywords(keyword_homes)
def tune(
    protocol: Protocol,
    scenario: Scenario | None = None,
    *,
    params: Sequence[str] | None = None,
    objective: str | Mapping[str, float] | None = None,
    max_failure: float | None = None,
    loads: Iterable[int] | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    num_steps: int | None = None,
    num_trials: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Tuned:
    """Tune a protocol's parameters by gradient, starting from their values in `protocol`.

    Args:
        params: the names to tune; by default all that can be.
        objective: "failure", "attempts", "worst_ring", "energy", or a mapping of these to weights. The
            default is failure, or energy if there is a cap.
        max_failure: a cap on the failure probability, at every load.
        loads: values of `num_ues` to average the objective over; by default the scenario's.
        bounds: (low, high) for some parameters, in place of their default search ranges.
        num_steps: gradient steps; by default from the number of parameters.
        num_trials: trials for each measurement on the hard simulator.

    Warns:
        JaxraWarning: if the result is no better than the start, misses the cap, sits on a bound, or leans on
            pilots too weak to decode.
    """
    scenario = check_subjects(protocol, scenario)
    check_protocol(protocol)
    space = space_of(protocol, params, bounds or {})
    weights = weights_of(
        objective if objective is not None else "failure" if max_failure is None else "energy"
    )
    cap = None if max_failure is None else check_number("max_failure", max_failure, 0, 1)
    default_steps = min(60 + 40 * (len(space.names) - 1), 400)
    steps = check_number("num_steps", default_steps if num_steps is None else num_steps, 2, 10**6, whole=True)
    settings = simulation.Settings(seed=seed, num_trials=num_trials)
    scenarios = _scenarios(protocol, scenario, loads, weights, settings)

    # One design, made for the heaviest load, serves them all, so the loads share one compiled program.
    surrogates = [make_surrogate(protocol, each) for each in scenarios]
    design = max(surrogates, key=lambda surrogate: surrogate.cell.arrivals_per_pilot).design
    problem = Problem(
        protocol, [dataclasses.replace(each, design=design) for each in surrogates], weights, space
    )
    rng, notes = np.random.default_rng(settings.seed), list[str]()

    def measure(candidate: Protocol, **changes: Any) -> Score:
        fresh = (dataclasses.replace(settings, seed=int(rng.integers(2**48))) for _ in itertools.count())
        runs = [simulation.run(candidate, each.replace(**changes), next(fresh)) for each in scenarios]
        notes.extend(note for run in runs for note in run.unsettled)
        return Score.of([run.result for run in runs], weights)

    start, samples = space.values_of(protocol), rng.integers(2**32, size=steps).tolist()
    notes += _check_slopes(problem, start, samples[0], named=params is not None)
    with tqdm(total=steps, desc="tuning", unit=" steps", leave=False, disable=not progress) as bar:
        paths = [_scout(problem, start, samples[: steps // 8 + 1], cap, rng)] if len(start) > 1 else []
        start = paths[-1].values[-1] if paths else start
        if cap is None:
            paths.append(problem.descend(start, samples, bar.update))
        else:
            paths += _descend_under_cap(problem, start, [samples[0]] * steps, cap, measure, bar.update)
    path = Path(*map(np.concatenate, zip(*paths, strict=True)))

    found = space.named(path.values[-1])
    tuned = protocol.replace(**found)
    before, after = measure(protocol), measure(tuned)
    improved = _rank(after, cap) < _rank(before, cap)
    if not improved:
        what = "objective" if _rank(after, cap)[0] == 0 else "highest_failure"
        ends = f"{getattr(after, what)} against {getattr(before, what)}"
        notes.append(f"the result measures no better than the start: {what} {ends}")
    if cap is not None and after.highest_failure.value > cap:
        notes.append(f"the tuned setting fails {after.highest_failure}, above max_failure={cap:g}")
    for name, low, high, scale in zip(*space, strict=True):
        if min(found[name] - low, high - found[name]) < 1e-3 * scale:
            notes.append(f"{name} ended on its bound, at {found[name]:.4g}; the optimum may lie beyond it")
    if scenario.min_sinr_db is None:
        decoded = measure(tuned, min_sinr_db=0).failure_probability
        if decoded.low - after.failure_probability.value > _DECODING_LOSS:
            notes.append(
                f"the tuned setting leans on pilots too weak to decode: with min_sinr_db=0 it fails "
                f"{decoded}, not {after.failure_probability}; tune with min_sinr_db set"
            )
    for note in notes:
        warn(note)
    return Tuned(
        tuned,
        found,
        before,
        after,
        improved,
        tuple(notes),
        protocol,
        scenario,
        weights,
        cap,
        settings.seed,
        path,
    )


def _scenarios(
    protocol: Protocol,
    scenario: Scenario,
    loads: Iterable[int] | None,
    weights: Mapping[str, float],
    settings: simulation.Settings,
) -> list[Scenario]:
    if weights.get("worst_ring_failure") and not has_distances(scenario):
        raise InputError("objective worst_ring needs a population with distances")
    if not isinstance(loads, Iterable | None) or not (
        loads := [scenario.num_ues] if loads is None else list(loads)
    ):
        raise InputError("loads must be a list of one or more values of num_ues")
    scenarios = [scenario.replace(num_ues=load) for load in loads]
    for each in scenarios:
        check_scenario(each)
        settings.plan(protocol, each)
    return scenarios


def _check_slopes(problem: Problem, start: np.ndarray, sample: int, *, named: bool) -> list[str]:
    slopes = problem.evaluate(start, sample)[2]
    flat = [name for name, slope in zip(problem.space.names, slopes, strict=True) if slope == 0]
    reason = f"{', '.join(flat)} of protocol {problem.protocol.name} cannot be tuned: the gradient is 0"
    if flat and (named or len(flat) == len(slopes)):
        raise InputError(f"{reason}; a rule must use it smoothly, or through heard.above")
    return [reason] if flat else []


def _scout(
    problem: Problem, start: np.ndarray, samples: list[int], cap: float | None, rng: np.random.Generator
) -> Path:
    """The best of a few short descents, from the start and from random points within a scale of it.

    With several parameters there are local optima: the lottery has one in which noise does the drawing.
    """
    space, limit = problem.space, 2.0 if cap is None else cap
    around = np.maximum(start - space.scale, space.low), np.minimum(start + space.scale, space.high)
    starts = [start, *rng.uniform(*around, (_SCOUTS, len(start)))]
    paths = [problem.descend(each, samples, lambda: None, cap=limit, pace=1.5) for each in starts]
    ends = [problem.evaluate(path.values[-1], samples[0])[:2] for path in paths]
    ranks = [(max(failure - limit - 0.01, 0), objective) for objective, failure in ends]
    return paths[ranks.index(min(ranks))]


def _descend_under_cap(
    problem: Problem,
    start: np.ndarray,
    samples: list[int],
    cap: float,
    measure: Callable[[Protocol], Score],
    on_step: Callable[[], object],
) -> list[Path]:
    """The cap is on the hard simulator's failure. Keep one sample, and move the soft cap by the gap."""
    paths, aim = [problem.descend(start, samples, on_step, cap=cap)], cap
    for _ in range(_CAP_ROUNDS):
        values = paths[-1].values[-1]
        hard = measure(problem.protocol.replace(**problem.space.named(values))).highest_failure
        soft = problem.evaluate(values, samples[0])[1]
        # Aim three errors inside the cap, so that a fresh measurement meets it too.
        slack = cap - 3 * hard.stderr - hard.value
        if abs(slack) < hard.stderr:
            break
        # A penalty settles a little above its cap, so the move starts from the cap if that is lower.
        aim = min(aim, soft) + slack
        paths.append(problem.descend(values, samples[: len(samples) // 2 + 1], on_step, cap=aim, pace=0.15))
        if np.all(np.abs(paths[-1].values[-1] - values) < 0.002 * problem.space.scale):
            break
    return paths


def _rank(score: Score, cap: float | None) -> tuple[float, float]:
    return 0.0 if cap is None else max(score.highest_failure.value - cap, 0.0), score.objective.value

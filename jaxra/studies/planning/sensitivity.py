"""`sensitivity`: what a small change in each parameter does to one metric."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

from jaxra.backend import devices
from jaxra.backend.tracing import TraceCache
from jaxra.engine.checks import checked_setting, entry_point, prepare
from jaxra.errors import InputError, warn
from jaxra.model.scenario import Scenario, Setting
from jaxra.parameters import Spec, check_names, check_number, listed_names
from jaxra.results.result import check_measured, metric_named
from jaxra.results.tables import gap_between
from jaxra.rules.protocol import Protocol
from jaxra.run import many, relevance
from jaxra.run.job import RunOptions, job_of
from jaxra.run.point import Point
from jaxra.studies.planning.answers import Effect, Sensitivity

_DB_PER_STEP = 10
"""The dB for a step of 100%. A parameter in dB has no size of its own, so 5% stands for 0.5 dB."""
_FIRST_TRIALS = 128
"""The most trials by default, since each parameter takes two runs."""


@entry_point
def sensitivity(
    protocol: Protocol,
    scenario: Scenario | None = None,
    *,
    metric: str = "failure_probability",
    params: Sequence[str] | None = None,
    step: float = 0.05,
    num_trials: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> Sensitivity:
    """Move each numeric parameter a step down and a step up, in runs that share their random numbers.

    Args:
        metric: a scalar metric of a Result, or one of `tune`'s short names for it. As there, a failure
            stands for its loss among devices.
        params: the parameters to move; by default all of the protocol's and the scenario's that can act.
        step: as a share of each value. A whole number moves by at least 1, a value of 0 by `step` itself, and
            one in dB by ten times `step`.

    Examples:
        >>> once = jaxra.Scenario(max_attempts=1)
        >>> found = jaxra.sensitivity(jaxra.Baseline(), once, params=["num_ues"])
        >>> round(found.effects[0].change.value, 2)
        0.02
    """
    protocol, scenario = checked_setting(protocol, scenario)
    metric = metric_named("metric", metric, scenario)
    check_measured([metric], scenario, protocol)
    step = check_number("step", step, 1e-4, 0.5)
    known = Setting(protocol, scenario).specs
    names = listed_names("params", params or ())
    check_names(names, known, f"protocol {protocol.name}")
    settings = RunOptions(seed=seed, num_trials=num_trials)
    if num_trials is None:
        settings = RunOptions(
            seed=seed, num_trials=min(settings.plan(protocol, scenario)[1].num_trials, _FIRST_TRIALS)
        )
    traces = TraceCache()
    plan = job_of(protocol, scenario, settings, traces=traces).plan
    centre = Point(protocol, scenario, settings, plan=plan)

    moves = {name: _move(centre, name, known[name], share=step, traces=traces) for name in names or known}
    for name in names:
        if not isinstance(moves[name], _Move):
            raise InputError(f"{name} {moves[name] or 'has no numeric value to move from'}")
    devices.warn_of_unused_gpu()
    (base,) = many.run_all([centre], traces=traces)
    # With equal lengths, the trials of two runs meet the same arrivals in the same blocks.
    if scenario.traffic.is_steady:
        settings = dataclasses.replace(
            settings, warmup_blocks=base.result.warmup_blocks, num_blocks=base.result.num_blocks
        )
    acting = {name: move for name, move in moves.items() if isinstance(move, _Move)}
    points = {
        (name, side): dataclasses.replace(point, settings=settings)
        for name, move in acting.items()
        for side, point in enumerate(move.points)
    }
    in_order = many.run_all(list(points.values()), traces=traces, progress=progress)
    runs = dict(zip(points, in_order, strict=True))

    effects = []
    idle = [name for name, move in moves.items() if isinstance(move, str)]
    for name, move in acting.items():
        change = gap_between(runs[name, 1].result, runs[name, 0].result, metric) * (move.step / move.span)
        is_same = getattr(runs[name, 1].result, metric) == getattr(runs[name, 0].result, metric)
        if is_same and name not in names:
            idle.append(name)
        else:
            effects.append(Effect(name, move.value, move.step, change))
    effects.sort(key=lambda effect: -abs(effect.change.value) if math.isfinite(effect.change.value) else 0)
    warn(*relevance.messages([base.relevance]), *base.warnings)
    if not base.unsettled and (shaky := sorted({name for (name, _), run in runs.items() if run.unsettled})):
        warn(f"a step in {', '.join(shaky)} leaves the cell unsettled, so the run's length matters")
    return Sensitivity(metric=metric, result=base.result, effects=effects, idle=sorted(idle))


class _Move(NamedTuple):
    """A parameter's step, with the points below and above its value."""

    value: float
    step: float
    span: float
    """The distance between the two points: two steps, or less at the end of the parameter's range."""
    points: tuple[Point, Point]


def _move(centre: Point, name: str, spec: Spec, *, share: float, traces: TraceCache) -> _Move | str | None:
    """The two runs for a parameter, or why it cannot act; None if it is not a number."""
    setting = Setting(centre.protocol, centre.scenario)
    (value,) = setting.values([name]).values()
    if spec.kind not in (int, float) or not isinstance(value, int | float) or name == "num_rings":
        return None
    step = share * (_DB_PER_STEP if name.endswith(("_db", "_dbm")) else abs(value) or 1)
    step = max(round(step), 1) if spec.kind is int else step

    sides = []
    for moved in (max(value - step, spec.low), min(value + step, spec.high)):
        try:
            protocol, scenario = setting.replace(**{name: moved})
            centre.settings.plan(protocol, scenario)
        except InputError:  # it conflicts with another setting, so only the other side moves
            moved, protocol, scenario = value, centre.protocol, centre.scenario
        sides.append((moved, dataclasses.replace(centre, protocol=protocol, scenario=scenario)))
    (low, below), (high, above) = sides
    if low == high:
        return "cannot move without conflicting with another setting"
    other = above if high != value else below
    protocol, cell = prepare(other.protocol, other.scenario, traces=traces)
    if reason := relevance.assess(protocol, other.scenario, cell).idle.get(name):
        return f"has no effect {reason}"
    return _Move(value=spec.kind(value), step=step, span=high - low, points=(below, above))

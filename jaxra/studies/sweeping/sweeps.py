"""`sweep`: simulate over a grid, and keep what is finished."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import xarray as xr

from jaxra.errors import InputError, warn
from jaxra.io.writing import FilePath, JsonObject, sole_writer
from jaxra.model.scenario import Scenario
from jaxra.parameters import check_kind, options_among
from jaxra.plots.studies import study_chart
from jaxra.results import migrations
from jaxra.results.scores import scored
from jaxra.rules.scores import Score
from jaxra.run import relevance
from jaxra.run.job import RunOptions
from jaxra.run.point import Point
from jaxra.studies.sweeping import dataset, execution, folder
from jaxra.studies.sweeping.grid import Protocols, make_grid


def sweep(
    protocols: Protocols,
    scenario: Scenario | None = None,
    *,
    over: Mapping[str, Iterable[object]] | None = None,
    out: FilePath | None = None,
    executor: execution.Executor | None = None,
    seed: int = 0,
    engine: str | None = None,
    num_trials: int | None = None,
    num_blocks: int | None = None,
    warmup_blocks: int | None = None,
    target_stderr: float | None = None,
    start: str = "empty",
    target_relative_stderr: float | None = None,
    progress: bool = False,
    scores: Mapping[str, Score] | None = None,
    **axes: Iterable[object],
) -> xr.Dataset:
    """Simulate every protocol at every combination of the axes' values.

    Each point equals `simulate` with the same parameters and seed, whatever the grid, order or worker.

    Args:
        protocols: one protocol, a list, or a mapping from labels to protocols.
        **axes: the values of scenario or protocol parameters, as in `num_ues=range(1000, 28001, 1000)`.
        over: axes by their names, which also serves a parameter that shares its name with an argument.
        out: a folder in which points are saved as they finish. The same call resumes there.
        executor: a Dask client, or a `concurrent.futures` executor. By default the points run here.
        scores: your own metrics, as for `simulate`. Each is a variable under its name.

    The other arguments are those of `simulate`.

    Returns:
        Each metric with its `_stderr`, `_low` and `_high`, over `protocol` and the axes.

    Raises:
        InputError: if a point proves unsound or too large as it runs, once the others are saved in `out`.
            Without `out` that is a warning, and the point is NaN.

    Examples:
        >>> study = jaxra.sweep(jaxra.ACBPC(), num_ues=[14_000, 15_000])
        >>> study.failure_probability.dims
        ('protocol', 'num_ues')
    """
    check_kind("over", over, Mapping | None, "a mapping from names to their values")
    if twice := set(over or {}) & set(axes):
        raise InputError(f"the axis {twice.pop()} is given twice")
    settings = options_among(locals(), RunOptions)
    grid = make_grid(protocols, scored(scenario, scores), settings, {**(over or {}), **axes})
    dataset.check_axes(grid.axes, scores=scores or ())
    execution.check_executor(executor)

    with sole_writer(out, "sweep") as place:
        stored = {} if place is None else folder.stored_manifest(place)
        kept: list[str] = []
        if is_older := migrations.is_before_neighbour_power(stored):
            sweeps_the_power = "neighbour_power" in grid.scenario_axes
            protocols, scenario, kept = migrations.inherit(
                grid.protocols, grid.scenario, stored, sweeps_the_power=sweeps_the_power
            )
            grid = make_grid(protocols, scenario, settings, grid.given_axes)
        manifest = grid.manifest(stored)
        points = dict(zip(manifest["points"], grid.points, strict=True))
        records = {}
        if place is not None:
            manifest["begun_before_neighbour_power"] = is_older
            folder.store_manifest(place, stored, manifest)
            if kept:
                warn(migrations.goes_on_as_it_began(place, " and ".join(kept)))
            records = folder.read_points(place, manifest["points"])
            _warn_of_corrections(place, points, records)

        errors: dict[str, InputError] = {}

        def keep(key: str, record: JsonObject | InputError) -> None:
            if isinstance(record, InputError):
                errors[key] = record
                return
            records[key] = record
            if place is not None:
                folder.write_point(place, key, record)

        missing = {key: point for key, point in points.items() if key not in records}
        execution.record_points(missing, keep, executor=executor, progress=progress)
        failure = _failure(errors, names=dict(zip(manifest["points"], grid.names, strict=True)))
        if failure and not records:
            raise InputError(failure)
        study = dataset.assemble(manifest, records, {key: str(error) for key, error in errors.items()})
        if place is not None:
            dataset.write_all(study, place)
            study_chart(study).save_picture(place / "results.png")

    if failure and place is not None:
        raise InputError(f"{failure}. The other points are saved in {place}")
    if failure:  # an error would lose the finished points
        warn(f"{failure}. The results are NaN there")
    assessed = (record["settings"] for record in records.values() if "settings" in record)
    warn(*relevance.messages(relevance.Relevance(**each) for each in assessed))
    if doubtful := [notes[0] for record in records.values() if (notes := record["warnings"])]:
        warn(f"{len(doubtful)} of {len(records)} points have a note in `warnings`, such as: {min(doubtful)}")
    return study


def _failure(errors: Mapping[str, InputError], *, names: Mapping[str, str]) -> str | None:
    """A message on the first of the points that could not run, if there are any."""
    failed = [key for key in names if key in errors]
    if not failed:
        return None
    others = f", nor could {len(failed) - 1} more" if len(failed) > 1 else ""
    return f"{names[failed[0]]} could not run{others}: {errors[failed[0]]}"


def _warn_of_corrections(place: Path, points: Mapping[str, Point], records: Mapping[str, JsonObject]) -> None:
    corrections = {
        each
        for key, record in records.items()
        for each in migrations.corrections(points[key].protocol, points[key].scenario, record)
    }
    for each in sorted(corrections):
        warn(f"{place} holds points from before a correction: {each}; to redo them choose another folder")

"""`front`: tunings that trade failure against energy."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from tqdm import tqdm

from jaxra.errors import InputError, warn
from jaxra.io import writing
from jaxra.model.scenario import Scenario
from jaxra.parameters import check_kind, check_number
from jaxra.rules.protocol import Protocol
from jaxra.studies.tuning import folder
from jaxra.studies.tuning.tuned import Tuned
from jaxra.studies.tuning.tuner import tune_quietly

ENERGY_WEIGHTS = (0.0, 0.03, 0.1, 0.3, 1.0)
"""How much failure the start's whole energy is worth. Unlike a cap, a weight can always be met."""


def front(
    protocol: Protocol,
    scenario: Scenario | None = None,
    *,
    max_failures: Sequence[float] | None = None,
    params: Sequence[str] | None = None,
    num_steps: int | None = None,
    num_trials: int | None = None,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    progress: bool = False,
) -> list[Tuned]:
    """Tune for several trades of failure against energy, for `plot_front`.

    Args:
        max_failures: minimise the energy under each of these caps. By default five weights of energy against
            failure take their place.
        out: a folder that gets one folder for each tuning. The same call resumes there.

    The other arguments are those of `tune`.
    """
    check_kind("max_failures", max_failures, Iterable | None, "a list of caps")
    caps = None if max_failures is None else [check_number("max_failures", x, 0, 1) for x in max_failures]
    if caps == []:
        raise InputError("max_failures is empty")
    tunings: list[Tuned] = []
    for value in tqdm(
        caps or ENERGY_WEIGHTS, desc="front", unit=" tunings", leave=False, disable=not progress
    ):
        name = f"max_failure-{value:g}" if caps else f"energy_weight-{value:g}"
        weights = {"failure": 1.0}
        if tunings and not caps:
            weights["energy"] = value / tunings[0].before.energy.value
        tuned = tune_quietly(
            protocol,
            scenario,
            params=params,
            objective=None if caps else weights,
            max_failure=value if caps else None,
            num_steps=num_steps,
            num_trials=num_trials,
            seed=seed,
            out=None if out is None else writing.make_folder(out) / name,
            progress=progress,
        )
        tunings.append(tuned)
        for note in tuned.warnings:
            warn(f"{name}: {note}")
    return tunings


def tunings_in(place: str | os.PathLike[str]) -> list[Tuned]:
    """The folder's own tuning, or else those of the folders within it."""
    path = Path(place).expanduser()
    inner = [] if (path / folder.SUMMARY).exists() else sorted(path.glob(f"*/{folder.SUMMARY}"))
    return [folder.load_tuning(each) for each in [found.parent for found in inner] or [path]]

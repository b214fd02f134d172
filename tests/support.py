"""Helpers that the tests share."""

import csv
import functools
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxra

ROOT = Path(__file__).parent.parent
DATA = ROOT / "tests" / "data"
SIGMAS = 4.5
"""A correct value lies further off once in 150000 comparisons."""
repeats_exactly = pytest.mark.skipif(
    jax.default_backend() != "cpu", reason="a GPU adds floats in no fixed order, so their last bits differ"
)
COMMAND = [sys.executable, "-m", "jaxra"]


def assert_agrees(estimate, expected, stderr=0.0):
    """Within SIGMAS combined standard errors. `stderr` is that of `expected`."""
    if isinstance(expected, jaxra.Estimate):
        expected, stderr = expected.value, expected.stderr
    gap = np.abs(estimate.value - expected) / (np.hypot(estimate.stderr, stderr) + 1e-12)
    assert np.all(gap <= SIGMAS), f"{estimate} against {expected}: {np.max(gap):.1f} standard errors"


def assert_typesets(path):
    """pdflatex compiles the file, and nothing sticks out of its place. Without LaTeX, the test is skipped."""
    if not shutil.which("pdflatex"):
        pytest.skip("it needs pdflatex and IEEEtran")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", path.name]
    log = subprocess.run(command, cwd=path.parent, capture_output=True, errors="replace").stdout
    assert "Output written" in log, log[-2000:]
    assert not [line for line in log.splitlines() if "Overfull" in line or "too large" in line]


def mean_of(samples):
    """The mean of independent samples along axis 0."""
    samples = np.asarray(samples, float)
    value, stderr = samples.mean(axis=0), samples.std(axis=0, ddof=1) / np.sqrt(len(samples))
    return jaxra.Estimate(value, stderr, value - 2 * stderr, value + 2 * stderr)


@functools.cache
def measured(protocol, *, engine=None, target_stderr=0.002, **scenario):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* no effect on protocol baseline")
        return jaxra.simulate(
            protocol, jaxra.Scenario(**scenario), engine=engine, target_stderr=target_stderr
        )


def rows_of(path):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def spread_of(rows, first, *others):
    """A table's rows as cases. Only number `first`, and the slow `others`, run without --all."""
    slow, further = pytest.mark.slow, pytest.mark.further_row
    marks = {first: []} | {number: [slow] for number in others}
    assert max(marks) < len(rows)
    return [pytest.param(row, marks=marks.get(number, [slow, further])) for number, row in enumerate(rows)]


def run_jaxra(*arguments, **options):
    return subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, **options)


def ues_with(gains, num_trials, *, neighbour_gain=0.0, angle=0.0):
    """The same UEs in every trial, [trials, UEs]."""
    from jaxra.model.channel.ues import UEs

    fields = np.broadcast_arrays(gains, gains, neighbour_gain, 100.0, np.exp(1j * np.asarray(angle)))
    return UEs(*(np.tile(field * 1.0, (num_trials, 1)) for field in fields))

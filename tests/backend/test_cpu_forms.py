"""What the CPU's forms rely on XLA to do."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxra.backend import forms, serial, widths


@pytest.mark.parametrize("size", [1, 4, 37])
def test_the_serial_running_sum_is_cumsum(size):
    values = np.random.default_rng(size).integers(9, size=(3, size), dtype=np.int32)
    assert np.array_equal(jax.vmap(serial.running_sum)(values), values.cumsum(axis=1))


def test_append_files_each_value_at_the_end_of_its_list():
    lists = np.pad(np.array([2, 7], np.int32), (0, 10))
    which, values = np.array([1, 0, 1, 1, 0, 0, 0, 0], np.int32), np.arange(11, 19, dtype=np.int32)
    assert serial.append(lists, which, values, 4).tolist() == [3, 10, 12, 0, 0, 0, 0, 11, 13, 14, 0, 0]


COPIES_OF_THE_AGENDA = """
import re, jaxra
from jaxra.backend import compiling, in_place
from jaxra.engine import loop
from jaxra.run.batch import Batch
from jaxra.run.job import RunOptions, job_of

class Reader(compiling.Precompiler):
    def __call__(self, function, *arguments, **static):
        if function is loop.advance:
            text = compiling.compile_for(function, *arguments, **static).compile().as_text()
            shape = job.plan.shape
            sizes = shape.length * (job.plan.first_senders + 1) + 2, shape.rows + 2 * shape.length + 3
            (size,) = (each for each in sizes if f"s32[{each}]" in text)
            print(len(re.findall(rf"s32\\[{size}\\]\\S* copy\\(", text)))
        return super().__call__(function, *arguments, **static)

for changes in ({}, {"barring_factor": 0.5, "barring_time_ms": 400, "backoff_window": 100}):
    job = job_of(jaxra.Baseline(), jaxra.Scenario(**changes), RunOptions(num_blocks=10, warmup_blocks=0))
    Batch(job, 0, job.plan.trials_per_batch).precompile(Reader(awaited=False))
print(in_place.updates_in_place())
"""


@pytest.mark.slow
def test_the_scan_updates_its_agenda_in_place_under_a_users_flags():
    """A copy for each block, or worse for each UE, would give the right numbers very slowly."""
    environment = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    run = subprocess.run(
        [sys.executable, "-c", COPIES_OF_THE_AGENDA], env=environment, capture_output=True, text=True
    )
    assert run.stdout.split() == ["0", "0", "True"], run.stderr


@pytest.mark.parametrize("share", [0.0, 0.2, 0.9])
def test_deciding_among_the_chosen_is_deciding_among_all(share):
    rng = np.random.default_rng(0)
    group, values, chosen = rng.integers(40, size=1024), rng.random((1024, 3)), rng.random(1024) < share

    def decide(columns, chosen):
        group, values = columns
        totals = jnp.zeros(40).at[group].add(chosen * values[:, 1])
        return chosen & (values[:, 1] > totals[group] / 3)

    with forms.use(forms.CPU):
        found = jax.jit(lambda *given: widths.among_chosen(decide, *given))((group, values), chosen)
    assert np.array_equal(found, decide((group, values), chosen))

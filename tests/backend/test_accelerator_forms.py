"""The accelerator's forms, run on the CPU. The benchmark's gpu_report.py compiles them for real GPUs."""

import re

import jax
import numpy as np
import pytest
from support import assert_agrees, mean_of, measured, repeats_exactly, ues_with

import jaxra
from jaxra.backend import budget, compiling, devices, forms
from jaxra.model.network import base
from jaxra.run.batch import Batch
from jaxra.run.job import RunOptions

METRICS = (
    "failure_probability",
    "mean_attempts",
    "mean_delay_ms",
    "energy_with_step3",
    "contenders_per_pilot",
)


@pytest.mark.parametrize(
    ("protocol", "changes"),
    [
        (jaxra.SUCRe(), {}),
        (jaxra.Lottery(), {"backoff_window": 12, "max_attempts": 4, "gain_error_std": 0.2}),
    ],
    ids=["short waits", "long waits"],
)
@pytest.mark.slow
def test_the_retry_loop_agrees_with_the_cpus(protocol, changes):
    with forms.use(forms.ACCELERATOR):
        result = jaxra.simulate(
            protocol, jaxra.Scenario(**changes), num_trials=70, num_blocks=250, warmup_blocks=250
        )
    for name in METRICS:
        assert_agrees(getattr(result, name), getattr(measured(protocol, **changes), name))
    assert_agrees(
        result.by_distance.failure_probability, measured(protocol, **changes).by_distance.failure_probability
    )


@pytest.mark.parametrize("channel", ["rayleigh", "correlated", "los"])
@pytest.mark.slow_but_first
def test_the_antenna_tensor_equals_the_loop_over_antennas(channel):
    protocol, ues = jaxra.SUCRe(), ues_with(np.array([3.0, 2.0, 0.7]), 500, angle=np.array([0.3, 0.5, -2.0]))
    cell, totals = jaxra.build_cell(protocol, jaxra.Scenario(channel=channel, num_antennas=11), "antenna"), []
    for form in (forms.CPU, forms.ACCELERATOR):
        with forms.use(form):
            totals.append(
                jax.jit(jaxra.ra_block)(jax.random.key(0), protocol, cell, ues, pilots=0).total_estimate
            )
    np.testing.assert_allclose(*(1 / np.sqrt(total) for total in totals), atol=1e-4)


def test_new_ues_agree_with_the_cpus():
    cell, means = jaxra.build_cell(jaxra.SUCRe()), []
    for form in (forms.CPU, forms.ACCELERATOR):
        with forms.use(form):
            ues = jax.jit(jaxra.draw_ues, static_argnums=2)(jax.random.key(len(means)), cell, 100_001)
        means.append(mean_of(np.log([ues.gain, ues.neighbour_gain, ues.distance_m]).T))
    assert_agrees(*means)


def test_a_users_own_jit_gets_the_form_of_its_platform():
    protocol = jaxra.ACBPC()
    cell = jaxra.build_cell(protocol)
    scan = jax.jit(
        lambda key: jaxra.run_blocks(key, protocol, cell, np.ones((8, 2), int), capacity=64).backlog
    )
    cpu, cuda = (
        jax.export.export(scan, platforms=[name])(jax.random.key(0)).mlir_module() for name in ("cpu", "cuda")
    )
    complex_scatter = r"\}\) : \(tensor<\d+xcomplex"
    assert re.search(complex_scatter, cpu)
    assert not re.search(f"{complex_scatter}|callback|infeed|outfeed|xf64", cuda)


def test_default_runs_fill_every_core_and_device(monkeypatch):
    def batches():
        plan = RunOptions().plan(jaxra.SUCRe(), jaxra.Scenario())[1]
        return plan.num_trials // plan.trials_per_batch, plan.trials_per_batch

    monkeypatch.setattr(devices, "num_cores", lambda: 24)
    assert batches() == (24, 64)

    class SmallGPU:
        def memory_stats(self):
            return {"bytes_limit": 3 * 2**30}

    monkeypatch.setattr(budget.jax, "local_devices", lambda: [SmallGPU()] * 4)
    with forms.use(forms.ACCELERATOR):
        count, size = batches()
    assert count == 4
    assert 1000 < size < 4000


def test_a_run_in_one_form_leaves_nothing_behind_for_the_other():
    def deciles(form):
        with forms.use(form):
            return jaxra.build_cell(jaxra.SUCRe(), jaxra.Scenario(shadowing_db=7.25)).decile_edges

    on_accelerator, on_cpu = deciles(forms.ACCELERATOR), deciles(forms.CPU)
    base._reference_ues.cache_clear()
    assert np.array_equal(deciles(forms.CPU), on_cpu) and not np.array_equal(on_accelerator, on_cpu)


@repeats_exactly
@pytest.mark.slow
def test_a_scan_that_was_queued_ahead_is_dropped_if_the_one_before_overflows(monkeypatch):
    def counts():
        with forms.use(forms.ACCELERATOR):
            result = jaxra.simulate(jaxra.ACBPC(), num_trials=4, num_blocks=256, warmup_blocks=256)
        return result.counts, result.energy

    with monkeypatch.context() as patch:
        patch.setattr(Batch, "_scan_all", lambda batch, stretches: list(map(batch._scan, stretches)))
        one_by_one = counts()
    steps = []
    queue, grow = Batch._queue, Batch._grow

    def overflows_once(batch, for_host):
        steps.append("read")
        return steps.count("read") == 3 or grow(batch, for_host)

    def noted(batch, call, *arguments, **options):
        steps.extend(["queued"] * (not isinstance(call, compiling.Precompiler)))
        return queue(batch, call, *arguments, **options)

    monkeypatch.setattr(Batch, "_queue", noted)
    monkeypatch.setattr(Batch, "_grow", overflows_once)
    assert counts() == one_by_one
    assert steps[:4] == ["queued", "queued", "read", "read"]

"""What can be checked for a GPU without one."""

import re

import jax
import numpy as np
import pytest

import jaxra
from jaxra.backend import draws
from jaxra.engine import block, retries
from jaxra.model import ues
from jaxra.model.cell import choose_engine
from jaxra.protocols import BUILT_IN
from jaxra.run import batch, sizing

CASES = [(name, {}) for name in BUILT_IN] + [
    ("sucre", {"channel": "correlated", "estimator": "ml", "min_sinr_db": 0}),
    ("acbpc", {"channel": "los", "power_backoff_db": 10, "backoff_window": 4}),
]


def assert_fit_for_cuda(function, *arguments):
    module = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    assert not re.search("callback|infeed|outfeed|stablehlo.send|xf64", module)
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST, HIGHEST" in line for line in products)
    return module


@pytest.mark.parametrize(("name", "changes"), CASES, ids=str)
def test_the_whole_step_lowers_for_cuda(name, changes):
    protocol, scenario = BUILT_IN[name](), jaxra.Scenario(**changes)
    cell, shape = (
        jaxra.build_cell(protocol, scenario),
        sizing.plan(scenario, choose_engine(scenario, None), 64).shape,
    )

    def step(seed, arrivals):
        page = ues.draw(seed, cell.source, arrivals.sum(), size=shape.fresh)
        carried = (
            retries.empty_table(sum(shape.capacity[:2])),
            block.initial_state(protocol, cell, shape.trials),
        )
        arguments = jax.device_put((draws.Seed(*seed), protocol, cell, carried))
        return jax.tree.leaves(
            batch.advance(
                *arguments, (page,), arrivals, np.zeros(shape.fresh, np.int32), shape.length, shape=shape
            )
        )

    seed, arrivals = draws.from_integers(0), np.zeros((shape.length, shape.trials), np.int32)
    module = assert_fit_for_cuda(lambda high, low, x: step(draws.Seed(high, low), x), *seed, arrivals)
    assert "stablehlo.while" in module


def test_the_surrogates_gradient_lowers_for_cuda():
    surrogate = jaxra.make_surrogate(jaxra.ACBPC())
    assert_fit_for_cuda(jax.grad(lambda db: surrogate(jaxra.ACBPC(target_snr_db=db)).energy), np.float32(0))


def test_accelerators_get_larger_batches(monkeypatch):
    on_cpu = sizing.plan(jaxra.Scenario(), "reduced", 4096)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert sizing.plan(jaxra.Scenario(), "reduced", 4096).trials_per_batch == 16 * on_cpu.trials_per_batch

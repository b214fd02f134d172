"""`init` and `step`, and the Gymnasium environments on them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_agrees, mean_of, measured

import jaxra

BURST = jaxra.Scenario(
    num_ues=1000, burst_blocks=100, num_pilots=15, retry_probability=1, max_attempts=10_000, bar_retries=True
)


@pytest.mark.slow
def test_a_controller_that_knows_the_backlog_nears_the_ideal_bound():
    def control(carry, _):
        state, backlog = carry
        state, step = jaxra.step(state, barring_factor=15 / jnp.maximum(backlog, 15))
        return (state, step.backlog), step

    start = jaxra.init(jax.random.key(0), jaxra.Baseline(), BURST, num_cells=32)
    (state, _), steps = jax.jit(lambda s: jax.lax.scan(control, (s, jnp.zeros(32, int)), length=260))(start)
    assert state.valid
    assert np.all(steps.admissions.sum(axis=0) == 1000)
    assert np.array_equal(steps.idle + steps.collided + steps.admissions, np.full((260, 32), 15))
    assert_agrees(mean_of(1 + np.argmax(steps.done, axis=0)), 189.4, 0.1)


@pytest.mark.slow
def test_steps_under_vmap_agree_with_simulate():
    def run(key, bias):
        state = jaxra.init(key, jaxra.SUCRe(), num_cells=16, capacity=320)
        state, steps = jax.lax.scan(
            lambda s, _: jaxra.step(s, protocol=jaxra.SUCRe(bias=bias)), state, length=400
        )
        return state.valid, steps.admissions[200:].mean(axis=0)

    valid, admissions = jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0)), jnp.array([-1.0, -80.0]))
    assert valid.all()
    for ours, bias in zip(admissions, (-1, -80), strict=True):
        assert_agrees(mean_of(ours), measured(jaxra.SUCRe(bias=bias)).admissions_per_block)


def test_a_state_runs_on_under_other_parameters_with_no_new_trace():
    traces = []

    @jax.jit
    def admissions(state, protocol):
        traces.append(protocol)
        state, steps = jax.lax.scan(lambda state, _: jaxra.step(state, protocol=protocol), state, length=200)
        return state.valid, steps.admissions[100:].mean(axis=0)

    start = jaxra.init(jax.random.key(0), jaxra.SUCRe(), num_cells=16)
    for protocol in (jaxra.SUCRe(bias=-1.0), jaxra.SUCRe(bias=-80.0)):
        valid, found = admissions(start, protocol)
        assert valid
        assert_agrees(mean_of(found), measured(protocol).admissions_per_block)
    assert len(traces) == 1


@pytest.mark.slow
def test_init_has_one_model_of_the_neighbours_with_and_without_jit():
    burst = jaxra.Scenario(num_ues=400, burst_blocks=10)

    def level(protocol):
        return jaxra.init(jax.random.key(0), protocol, burst)._run.cell.neighbours

    for known, traced in zip(
        *(jax.tree.leaves(f(jaxra.ACBPC())) for f in (level, jax.jit(level))), strict=True
    ):
        np.testing.assert_allclose(known, traced, rtol=1e-5)

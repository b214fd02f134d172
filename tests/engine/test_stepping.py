"""`init` and `step`, and the Gymnasium environments on them."""

import gymnasium
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from support import assert_agrees, mean_of, measured

import jaxra
import jaxra.gym

BURST = jaxra.Scenario(
    num_ues=1000, burst_blocks=100, num_pilots=15, retry_probability=1, max_attempts=10_000, bar_retries=True
)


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


def test_the_environment_passes_gymnasiums_checker_and_reports_overflow():
    env = gymnasium.make("jaxra/RandomAccess-v0", capacity=100, blocks_per_step=5).unwrapped
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    with pytest.raises(jaxra.InputError, match="from 0 to 1"):
        env.step([1.5])
    with pytest.raises(jaxra.InputError, match="capacity"):
        for _ in range(20):
            env.step([0.0])


def test_the_vector_environment_ends_and_restarts_each_cell():
    small = jaxra.Scenario(num_ues=20, burst_blocks=3)
    controls = {"barring_factor": (0.5, 1), "bias": (-50, 0)}
    envs = gymnasium.make_vec(
        "jaxra/RandomAccess-v0", 3, protocol=jaxra.SUCRe(), scenario=small, controls=controls
    )
    first, _ = envs.reset(seed=1)
    finished, restarts, episodes = np.zeros(3), np.zeros(3, bool), 0
    for _ in range(60):
        observation, reward, terminated, _, info = envs.step(envs.action_space.sample())
        assert observation in envs.observation_space
        assert np.array_equal(observation[restarts], first[restarts])
        assert not reward[restarts].any()
        finished += info["admissions"] + info["failures"]
        assert np.all(finished[terminated] == 20)
        finished[terminated], restarts, episodes = 0, terminated, episodes + terminated.sum()
    assert episodes >= 3

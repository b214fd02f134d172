import dataclasses

import gymnasium
import jax
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env

import jaxra
import jaxra.gym
from jaxra.gym.cells import Task
from jaxra.run import stepping

PLAIN, CENTRED = "jaxra/RandomAccess-v0", "jaxra/CentredRandomAccess-v0"
SMALL = {"scenario": jaxra.Scenario(num_ues=60, burst_blocks=3)}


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


def steps_of(envs, seed, count=4):
    envs.reset(seed=seed)
    return np.array([envs.step(np.full(envs.action_space.shape, 0.7))[0] for _ in range(count)])


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.slow
def test_every_way_to_vectorise_gives_the_same_episodes_even_after_this_process_has_stepped():
    own = gymnasium.make_vec(PLAIN, 2, **SMALL)
    expected = steps_of(own, 5)
    assert np.array_equal(steps_of(own, [6, 5]), expected[:, ::-1])
    forked = gymnasium.make_vec(
        PLAIN, 2, vectorization_mode="async", vector_kwargs={"context": "fork"}, **SMALL
    )
    forked.reset_async(seed=5)
    forked.reset_wait(timeout=300)
    assert np.array_equal(steps_of(forked, 5), expected)
    forked.close()


def test_a_cell_that_restarts_alone_has_the_episode_of_its_seed():
    envs = gymnasium.make_vec(PLAIN, 2, **SMALL)
    expected = steps_of(envs, [9, 4], count=6)
    steps_of(envs, [1, 4], count=2)
    envs.reset(seed=[9, None], options={"reset_mask": np.array([True, False])})
    found = np.array([envs.step(np.full((2, 1), 0.7))[0] for _ in range(4)])
    assert np.array_equal(found[:, 0], expected[:4, 0])
    assert np.array_equal(found[:, 1], expected[2:, 1])


def test_a_mask_resets_some_cells_and_a_limit_truncates_each_on_its_own_clock():
    envs = gymnasium.make_vec(PLAIN, 2, max_episode_steps=3, render_mode="rgb_array", **SMALL)
    before = steps_of(envs, 0, count=2)[-1]
    after, _ = envs.reset(options={"reset_mask": np.array([True, False])})
    assert after.tolist() == [[1, 0, 0, 0], before[1].tolist()]
    assert envs.step(np.ones((2, 1)))[3].tolist() == [False, True]
    first, second = envs.render()
    assert (first.shape, first.dtype) == ((240, 640, 3), np.uint8) and not np.array_equal(first, second)


def test_the_centred_environment_takes_any_action_and_never_bars_everyone():
    env = gymnasium.make(CENTRED, render_mode="rgb_array", **SMALL)
    assert EnvSpec.from_json(gymnasium.spec(CENTRED).to_json()).entry_point == "jaxra.gym:RandomAccessEnv"
    env.reset(seed=0)
    assert [env.step([action])[0][-1] for action in (-7, 0, 1.02)] == [0, 0.5, 1]
    assert env.render().shape == (240, 640, 3)
    assert Task(centred=True)._value("barring_factor", np.array([0, 0.5, 1])) == pytest.approx([0.01, 0.1, 1])


def test_an_episode_outlasts_its_burst(no_compiling):
    assert (Task().max_steps, Task(scenario=jaxra.Scenario.preset("tr37868")).max_steps) == (1000, 20_000)
    with pytest.raises(jaxra.InputError, match="shadowing_db cannot change between blocks"):
        Task(controls={"shadowing_db": (0, 8)})
    with pytest.raises(jaxra.InputError, match="barring_time_ms has no effect while nobody is barred"):
        Task(controls={"barring_time_ms": (0, 80)})


@pytest.mark.filterwarnings("ignore:.* no effect")
@pytest.mark.parametrize("receiver", [{"receiver": "mr", "decoding_rounds": 2}, {"pilot_length": 4}])
def test_an_adjusted_state_equals_one_that_was_made_with_those_values(receiver):
    values = dict.fromkeys(stepping.ADJUSTABLE, 0.3) | {
        name: 37.0 for name in stepping.ADJUSTABLE if "_ms" in name
    }
    values["residual_db"] = -10.0
    # Each receiver has a number that the other lacks.
    del values["detection_threshold_db" if "receiver" in receiver else "residual_db"]
    if "pilot_length" in receiver:
        del values["min_sinr_db"]
    others = {name: 2 * value for name, value in values.items()}
    common = {"num_ues": 20, "num_antennas": 4} | receiver
    protocol = jaxra.SUCRe() if "receiver" in receiver else jaxra.Baseline()
    made, start = (
        jaxra.init(jax.random.key(0), protocol, jaxra.Scenario(**common, **each), capacity=32)
        for each in (values, others)
    )
    adjusted = stepping.adjusted(
        start, jaxra.Scenario(**common, **others), jax.tree.map(jax.numpy.asarray, values)
    )
    # The load per pilot serves only the tables and the surrogate.
    ours, theirs = (
        (dataclasses.replace(run.cell, arrivals_per_pilot=0), run.source)
        for run in (adjusted._run, made._run)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-5), ours, theirs)


def test_a_longer_backoff_spreads_the_retries():
    envs = gymnasium.make_vec(PLAIN, 2, controls={"backoff_ms": (0, 5000)}, blocks_per_step=60, **SMALL)
    envs.reset(seed=0)
    _, _, terminated, _, info = envs.step([[0], [1]])
    assert terminated.tolist() == [True, False] and info["backlog"][1] > 20


def test_a_controlled_chance_of_a_packet_acts_in_its_own_block():
    devices = jaxra.Scenario(persistent=True, num_ues=20, activation_probability=1)
    env = gymnasium.make(PLAIN, scenario=devices, controls={"activation_probability": (0, 1)})
    env.reset(seed=0)
    assert [env.step([action])[-1]["arrivals"] for action in (1, 0, 1, 1)] == [20, 0, 20, 20]


@pytest.mark.slow
def test_there_is_room_for_the_longest_backoff_that_a_control_allows():
    env = gymnasium.make(PLAIN, scenario=jaxra.Scenario(), controls={"retry_probability": (0.02, 1)})
    env.reset(seed=0)
    backlogs = [env.step([0])[-1]["backlog"] for _ in range(700)]
    assert backlogs[-1] > 5000

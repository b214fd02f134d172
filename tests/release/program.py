"""A program that follows the manual of the latest release, commit 7d2ce7f."""

import gymnasium
import jax
import matplotlib.pyplot as plt
import numpy as np
import optax
from fifth_protocols import Loudest
from fourth_protocols import Loyal, Picky
from own_protocol import EveryHook
from second_protocols import LaterHooks, Separating
from third_protocols import TwoCopies, matched_filter

import jaxra
import jaxra.gym

SIZES = {"num_trials": 32, "num_blocks": 128, "warmup_blocks": 128}
BURST = {
    "num_ues": 600, "burst_blocks": 60, "class_shares": (0.2, 0.8), "backoff_ms": 20.0, "deadline_ms": 5000.0,
    "barring_factor": 0.8, "class_barring_factors": (1.0, 0.5), "barring_time_ms": 20.0, "bar_retries": True,
    "miss_probability": 0.2, "max_grants": 4, "handshake_ms": 14.0, "msg3_loss": 0.1,
}  # fmt: skip
DEVICES = {"persistent": True, "num_ues": 50, "activation_probability": 0.08, "queue_length": 2}
PACKETS = {"receiver": "zf", "decoding_rounds": 8, "packet_bits": 100, "data_symbols": 100}
DETECTION = {"num_pilots": 60, "pilot_length": 12, "num_active": 8, "num_antennas": 16, "num_trials": 400}
MIX_STUDY = {"other_share": [0.2, 0.5, 0.8], **SIZES}
NEURAL_TUNING = {"num_steps": 4, "num_trials": 16, "seed": 1}
EVENTS = ["events", "--protocol=sucre+acbpc", "--num_ues=5000", "--num_blocks=12"]


def results():
    """Name to a Result. Between them the protocols override every rule."""
    classes = jaxra.Scenario(num_ues=6000, receiver="zf", class_shares=(0.5, 0.5))
    table = jaxra.Population(bs_gain_db=np.random.RandomState(0).uniform(-10, 20, (40, 3)))
    cells = jaxra.Scenario(neighbours="cells", population=table, pilot_reuse="shared", **PACKETS)
    runs = {
        "every_hook": (EveryHook(), jaxra.Scenario(num_ues=14_000, num_antennas=64, gain_error_std=0.1)),
        "square": (Separating(cf_estimator=1), jaxra.Scenario.preset("cellfree", num_aps=16)),
        "copies": (TwoCopies(), classes),
        "sinr": (Picky(), classes),
        "devices": (Loyal(), jaxra.Scenario(**DEVICES, min_sinr_db=0)),
        "mix": (jaxra.mix(jaxra.SUCRe(), jaxra.ACBPC(), share=0.3), jaxra.Scenario()),
    }
    found = {name: jaxra.simulate(*subjects, **SIZES) for name, subjects in runs.items()}
    found["cells"] = jaxra.simulate(jaxra.SUCRe(), cells, num_trials=16)  # ω̄ needs the default warm-up
    return found | {"burst": jaxra.simulate(LaterHooks(), jaxra.Scenario(**BURST), num_trials=64)}


def answers():
    """Name to what each of the other questions returns."""
    once = jaxra.Scenario(max_attempts=1)
    curve = jaxra.capacity(jaxra.Baseline(), once, max_failure=0.5, over={"num_pilots": [10]}, precision=0.1)
    slopes = jaxra.sensitivity(jaxra.Baseline(), once, params=["num_ues"], num_trials=32)
    detection = jaxra.detect(**DETECTION, detector=matched_filter)
    jaxra.plot_capacity(curve)
    jaxra.plot_sensitivity(slopes)
    jaxra.plot_detection(detection)
    plt.close("all")
    collisions = jaxra.collisions(jaxra.ACBPC(), contenders=[2], num_trials=1000)
    return {"capacity": curve[0], "sensitivity": slopes, "detection": detection, "collisions": collisions}


def pytrees():
    """Name to what each pure function returns."""
    key = jax.random.key(0)
    protocol = jaxra.ACBPC()
    cell = jaxra.build_cell(protocol, jaxra.Scenario())

    def pure(key):
        ues = jaxra.draw_ues(key, cell, (2, 3))
        state = jaxra.init(key, protocol, jaxra.Scenario(num_ues=3000), num_cells=2, capacity=64)
        return {
            "ues": ues,
            "outcome": jaxra.ra_block(key, protocol, cell, ues, attempt=2),
            "trajectory": jaxra.run_blocks(key, protocol, cell, np.ones((6, 2), int), capacity=64),
            "step": jaxra.step(state, barring_factor=0.9)[1],
        }

    return jax.eval_shape(pure, key)


def share_after_descent():
    """The README's loop, for two steps."""
    protocol, optimiser = Loudest(), optax.adam(0.01)
    cells, state = jaxra.settle(protocol), optimiser.init(protocol)
    for _ in range(2):
        gradient, cells = cells.gradient(protocol)
        updates, state = optimiser.update(gradient, state)
        protocol = optax.apply_updates(protocol, updates)
    return float(protocol.share)


def environments():
    """The spaces and the keys of `info`."""
    options = {
        "protocol": jaxra.ACBPC(),
        "scenario": jaxra.Scenario(num_ues=200, burst_blocks=20),
        "controls": {"barring_factor": (0.1, 1.0), "target_snr_db": (-5.0, 10.0)},
    }
    found = {}
    for name, env in {
        "one": gymnasium.make("jaxra/RandomAccess-v0"),
        "vector": gymnasium.make_vec("jaxra/CentredRandomAccess-v0", num_envs=2, **options),
    }.items():
        env.reset(seed=0)
        *_, info = env.step(np.full(env.action_space.shape, 0.5, np.float32))
        found[name] = [str(env.action_space), str(env.observation_space), sorted(info)]
    return found


def compare(out):
    return jaxra.compare(
        [Loudest(), jaxra.Baseline()],
        jaxra.Scenario(max_attempts=1),
        pin=["max_attempts"],
        loads=[20_000, 30_000],
        num_trials=16,
        budget=600_000,
        out=out,
    )


def sweep_a_mix(out):
    return jaxra.sweep(jaxra.mix(Loudest(), jaxra.SUCRe(bias=-50)), **MIX_STUDY, out=out)


def tune_neural(out):
    return jaxra.tune(jaxra.Neural(), jaxra.Scenario(min_sinr_db=0), **NEURAL_TUNING, out=out)

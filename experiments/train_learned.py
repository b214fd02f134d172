"""Train the `learned` protocol from a plain start, on the surrogate, and measure it on the hard simulator.

The goal at each load is a low failure, with less energy than ACBPC and no decile of UEs worse off.
"""

import concurrent.futures
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from absl import app, flags
from tqdm import trange

import jaxra

OUT = flags.DEFINE_string("out", "learned.json", "The protocol's file, for --protocol=FILE.json.")
STEPS = flags.DEFINE_integer("num_steps", 700, "Gradient steps.", lower_bound=1)
SEED = flags.DEFINE_integer("seed", 0, "Of the samples of pilots.")
FAIRNESS = flags.DEFINE_float("fairness", 2.0, "Weight of the worst decile's excess over ACBPC's.")
CELL = jaxra.Scenario(min_sinr_db=0)
# K0, with the weight of log(failure + floor) and the floor, below which a gain no longer counts.
LOADS = {4000: (0.01, 2e-4), 8200: (0.3, 0.02), 15_000: (4.0, 0.0), 26_000: (2.0, 0.0)}
# The first attempt starts out quiet, and strong UEs loudest. Each array's first weight is its constant.
START: dict[str, list[float]] = {
    "loud_logit": [-0.5, -5, 0, -1, 0, 0, 0, 0],
    "quiet_db": [-11, 0, 0, 0, 0, 0, 0, 0],
    "lowest_loud_db": [-10, 0, 0, 0, 0, 10, 0, 0],
    "highest_loud_db": [10, 0, -15, 10, -15, 30, 0, 0],
    "bend_db": [0, 0, 0, 0, 0, 0, 0, 0],
    "log_threshold": [-1.1, 0, 0, 0, 0, 0, 0, 0],
    "heard_weights": [3, 0.2, 0, 0],
}
SCALES = (1.5, 8.0, 10.0, 15.0, 6.0, 0.25, 0.4)


@jax.jit
@jax.grad
def slopes(protocol: jaxra.Learned, surrogate: Any, goal: dict[str, float], key: jax.Array) -> jax.Array:
    found = surrogate.metrics(protocol, key)
    loss = goal["weight"] * jnp.log(found["failure_probability"] + goal["floor"])
    loss += jax.nn.relu(jnp.log(found["energy"] / (0.93 * goal["energy"])))
    return loss + goal["fairness"] * jax.nn.relu(found["failure_by_decile"] - goal["decile"]).sum()


def train(
    start: jaxra.Learned,
    loads: dict[int, tuple],
    fairness: float,
    steps: int,
    seed: int,
    decile_cap: float | None = None,
) -> Any:
    """Args: decile_cap: the failure above which a decile is penalised; by default ACBPC's worst."""
    problems = []
    for load, (weight, floor) in loads.items():
        scenario = CELL.replace(num_ues=load)
        rival = jaxra.simulate(jaxra.ACBPC(), scenario, target_stderr=0.001)
        goal = {"weight": weight, "floor": floor, "energy": rival.energy.value, "fairness": fairness}
        goal["decile"] = decile_cap or max(rival.worst_decile_failure.value, 0.02)
        problems.append((jaxra.make_surrogate(start, scenario, num_samples=2**15), goal))

    scales = start.replace(
        **{name: np.full(len(START[name]), scale) for name, scale in zip(START, SCALES, strict=True)}
    )
    optimiser = optax.adam(optax.cosine_decay_schedule(0.04, steps, 0.02), b2=0.98)

    @jax.jit
    def update(protocol: Any, state: Any, gradients: list[Any]) -> tuple[Any, Any]:
        total = jax.tree.map(lambda *each: sum(each), *gradients)
        steps, state = optimiser.update(total, state)
        return optax.apply_updates(protocol, jax.tree.map(jnp.multiply, steps, scales)), state

    def gradient(protocol: Any, problem: tuple, key: jax.Array) -> Any:
        return jax.block_until_ready(slopes(protocol, *problem, key))

    protocol = jax.tree.map(jnp.asarray, start)
    state, keys = optimiser.init(protocol), jax.random.split(jax.random.key(seed), (steps, len(loads)))
    with concurrent.futures.ThreadPoolExecutor() as pool:
        for step in trange(steps, leave=False, disable=None):
            gradients = list(pool.map(gradient, [protocol] * len(loads), problems, keys[step]))
            protocol, state = update(protocol, state, gradients)
    return jax.tree.map(lambda weights: np.round(np.asarray(weights, float), 2), protocol).replace()


def main(_: list[str]) -> None:
    start = jaxra.Learned(**{name: np.array(weights, float) for name, weights in START.items()})
    protocol = train(start, LOADS, FAIRNESS.value, STEPS.value, SEED.value)
    jaxra.save_protocol(protocol, OUT.value)
    print("K0: failure, worst ring, worst decile, energy")
    for load in (3000, 5000, 8000, 15_000, 25_000):
        result = jaxra.simulate(protocol, CELL.replace(num_ues=load))
        worst = (result.worst_ring_failure, result.worst_decile_failure)
        print(f"{load}:", ", ".join(map(str, (result.failure_probability, *worst, result.energy))))


if __name__ == "__main__":
    app.run(main)

"""The surrogate's failure probability beside the hard simulator's, across the knee and in overload."""

import jax
import numpy as np
from absl import app, flags

import jaxra

LOADS = flags.DEFINE_list("loads", "6000,8000,10000,15000", "Values of K0.")
SAMPLES = flags.DEFINE_integer("samples", 8, "Samples of pilots to average.", lower_bound=2)


def main(_: list[str]) -> None:
    print("protocol, K0: simulator; surrogate's mean, and the spread of one sample")
    for protocol in (jaxra.SUCRe(), jaxra.SUCRe(bias=-80), jaxra.ACBPC(), jaxra.Lottery()):
        for load in map(int, LOADS.value):
            scenario = jaxra.Scenario(num_ues=load)
            hard = jaxra.simulate(protocol, scenario, target_stderr=0.001).failure_probability
            surrogate = jaxra.make_surrogate(protocol, scenario)
            soft = [surrogate(protocol, jax.random.key(i)).failure_probability for i in range(SAMPLES.value)]
            print(f"{protocol!r}, {load}: {hard}; {np.mean(soft):.4f}, {np.std(soft, ddof=1):.4f}")


if __name__ == "__main__":
    app.run(main)

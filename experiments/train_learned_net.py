"""Train `learned_net` on, in seven cells with short packets, at a light load and a heavy one."""

from absl import app, flags

import jaxra

OUT = flags.DEFINE_string("out", "learned_net.json", "The protocol's file, for --protocol=FILE.json.")
START = flags.DEFINE_string("start", None, "A protocol's file to go on from (default: the built-in one).")
LOADS = flags.DEFINE_list("loads", "5000,15000", "Values of K0.")
STEPS = flags.DEFINE_integer("generations", 300, "Steps of the search.", lower_bound=2)
SEED = flags.DEFINE_integer("seed", 0, "Of the search.")
TRIALS = flags.DEFINE_integer("num_trials", None, "Trials of each final measurement.")
CELLS = jaxra.Scenario(
    neighbours="cells", receiver="zf", decoding_rounds=8, packet_bits=100, data_symbols=100
)


def main(_: list[str]) -> None:
    start = jaxra.load_protocol(START.value) if START.value else jaxra.LearnedNet()
    tuned = jaxra.tune(
        start,
        CELLS,
        loads=map(int, LOADS.value),
        num_steps=STEPS.value,
        num_trials=TRIALS.value,
        seed=SEED.value,
        progress=True,
    )
    tuned.save(OUT.value)
    print(tuned)


if __name__ == "__main__":
    app.run(main)

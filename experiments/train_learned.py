"""Train `learned` on, in the paper's cell with a decoding threshold, for four loads at once."""

from absl import app, flags

import jaxra

OUT = flags.DEFINE_string("out", "learned.json", "The protocol's file, for --protocol=FILE.json.")
START = flags.DEFINE_string("polish", None, "A protocol's file to go on from (default: the built-in one).")
LOADS = flags.DEFINE_list("loads", "3500,7000,15000,25000", "Values of K0.")
STEPS = flags.DEFINE_integer("num_steps", 300, "Steps of the search.", lower_bound=2)
SEED = flags.DEFINE_integer("seed", 0, "Of the search.")
TRIALS = flags.DEFINE_integer("num_trials", None, "Trials of each final measurement.")


def main(_: list[str]) -> None:
    tuned = jaxra.tune(
        jaxra.load_protocol(START.value) if START.value else jaxra.Learned(),
        jaxra.Scenario(min_sinr_db=0),
        objective={"failure": 1, "worst_decile": 0.1},
        loads=map(int, LOADS.value),
        method="perturbation",
        num_steps=STEPS.value,
        num_trials=TRIALS.value,
        seed=SEED.value,
        progress=True,
    )
    tuned.save(OUT.value)
    print(tuned)


if __name__ == "__main__":
    app.run(main)

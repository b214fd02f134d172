"""Train `learned_sic` on, for a receiver that cancels, with at most two thirds of ACBPC's energy."""

from absl import app, flags

import jaxra

OUT = flags.DEFINE_string("out", "learned_sic.json", "The protocol's file, for --protocol=FILE.json.")
LOAD = flags.DEFINE_integer("num_ues", 20_000, "The load K0.")
STEPS = flags.DEFINE_integer("generations", 300, "Steps of the search.", lower_bound=2)
SEED = flags.DEFINE_integer("seed", 0, "Of the search.")
TRIALS = flags.DEFINE_integer("num_trials", None, "Trials of each final measurement.")
CELL = jaxra.Scenario(receiver="zf", decoding_rounds=8, residual_db=-20, min_sinr_db=0)


def main(_: list[str]) -> None:
    tuned = jaxra.tune(
        jaxra.LearnedSIC(),
        CELL.replace(num_ues=LOAD.value),
        caps={"energy": 10},
        num_steps=STEPS.value,
        num_trials=TRIALS.value,
        seed=SEED.value,
        progress=True,
    )
    tuned.save(OUT.value)
    print(tuned)


if __name__ == "__main__":
    app.run(main)

"""Train `learned_sic` on, for a receiver that cancels, with at most two thirds of ACBPC's energy."""

from absl import app, flags

import jaxra

OUT = flags.DEFINE_string("out", "learned_sic.json", "The protocol's file, for --protocol=FILE.json.")
STEPS = flags.DEFINE_integer("generations", 300, "Steps of the search.", lower_bound=2)
SEED = flags.DEFINE_integer("seed", 0, "Of the search.")
CELL = jaxra.Scenario(receiver="zf", decoding_rounds=8, residual_db=-20, min_sinr_db=0, num_ues=20_000)


def main(_: list[str]) -> None:
    tuned = jaxra.tune(
        jaxra.LearnedSIC(), CELL, caps={"energy": 10}, num_steps=STEPS.value, seed=SEED.value, progress=True
    )
    tuned.save(OUT.value)
    print(tuned)


if __name__ == "__main__":
    app.run(main)

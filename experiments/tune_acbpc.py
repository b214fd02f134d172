"""Tune ACBPC's target ρ̄: for the least failure, and for the least energy under caps on failure."""

import functools

from absl import app, flags

import jaxra

OUT = flags.DEFINE_string("out", "tune_acbpc.png", "The picture of the front.")
CAPS = flags.DEFINE_list("caps", "0.75,0.76,0.78,0.82", "Caps on the failure probability.")
STEPS = flags.DEFINE_integer("num_steps", None, "Steps of each search.")
TRIALS = flags.DEFINE_integer("num_trials", None, "Trials of each measurement.")


def main(_: list[str]) -> None:
    tune = functools.partial(jaxra.tune, num_steps=STEPS.value, num_trials=TRIALS.value)
    study = jaxra.sweep(jaxra.ACBPC(), target_snr_db=range(-12, 7, 2), num_trials=TRIALS.value)
    grid = study.failure_probability.squeeze("protocol")
    print(f"the grid's best: {grid.min().item():.4f} at {grid.idxmin('target_snr_db').item()} dB\n")
    for start in (15, -25):
        print(tune(jaxra.ACBPC(target_snr_db=start)), end="\n\n")

    front = [tune(jaxra.ACBPC(), max_failure=float(cap)) for cap in CAPS.value]
    decodable = tune(jaxra.ACBPC(), jaxra.Scenario(min_sinr_db=0), max_failure=0.76)
    for tuned in (*front, decodable):
        print(f"max_failure = {tuned.max_failure}, min_sinr_db = {tuned.scenario.min_sinr_db}\n{tuned}\n")
    jaxra.plot_front(front).savefig(OUT.value)


if __name__ == "__main__":
    app.run(main)

"""Tune SUCRe's bias at several loads, and hold each result against a fine grid on the hard simulator."""

import time

import numpy as np
from absl import app, flags

import jaxra

OUT = flags.DEFINE_string("out", "tune_sucre", "The start of the pictures' names.")
LOADS = flags.DEFINE_list("loads", "15000,8000,25000", "Values of K0.")
POINTS = flags.DEFINE_integer("points", 17, "Points of the grid.")
STEPS = flags.DEFINE_integer("num_steps", None, "Steps of each search.")
TRIALS = flags.DEFINE_integer("num_trials", None, "Trials of each measurement.")


def main(_: list[str]) -> None:
    for load in map(int, LOADS.value):
        scenario, started = jaxra.Scenario(num_ues=load), time.perf_counter()
        tuned = jaxra.tune(jaxra.SUCRe(), scenario, num_steps=STEPS.value, num_trials=TRIALS.value)
        print(f"K0 = {load}, in {time.perf_counter() - started:.0f} s\n{tuned}")
        biases = tuned.params["bias"] * np.linspace(0.2, 1.8, POINTS.value)
        study = jaxra.sweep(jaxra.SUCRe(), scenario, bias=biases, num_trials=TRIALS.value)
        grid = study.failure_probability.squeeze("protocol")
        print(f"the grid's best: {grid.min().item():.4f} at bias = {grid.idxmin('bias').item():.1f}\n")
        jaxra.plot_path(tuned).savefig(f"{OUT.value}_{load}_path.png")
        jaxra.plot_surrogate(tuned).savefig(f"{OUT.value}_{load}_surrogate.png")


if __name__ == "__main__":
    app.run(main)

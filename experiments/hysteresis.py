"""The baseline with 30 attempts has two steady states over a range of loads. Each start finds one."""

import warnings

import matplotlib.pyplot as plt
from absl import app, flags

import jaxra

OUT = flags.DEFINE_string("out", "hysteresis.png", "The picture to write.")
FIRST = flags.DEFINE_integer("least_load", 1000, "The first value of K0.", upper_bound=3500)


def main(_: list[str]) -> None:
    warnings.simplefilter("ignore", jaxra.JaxraWarning)  # two regimes are the point here
    figure, axes = plt.subplots(figsize=(5.5, 3.2), layout="constrained")
    loads = range(FIRST.value, 3601, 100)
    scenario = jaxra.Scenario(max_attempts=30)
    for style, start in enumerate(("empty", "overload")):
        study = jaxra.sweep(
            jaxra.Baseline(),
            scenario,
            num_ues=loads,
            start=start,
            num_trials=64,
            warmup_blocks=1280,
            num_blocks=1024,
        ).squeeze()
        failure = jaxra.Estimate(
            *(study[f"failure_probability{end}"] for end in ("", "_stderr", "_low", "_high"))
        )
        jaxra.plot_curve(axes, loads, failure, 1 + style, label=f"start={start}")
    axes.set(xlabel="Inactive UEs K0", ylabel="Failure probability")
    axes.grid(alpha=0.3)
    axes.legend(loc="upper left")
    figure.savefig(OUT.value, dpi=130)


if __name__ == "__main__":
    app.run(main)

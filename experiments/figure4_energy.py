"""The ACBPC paper's Figure 4: power and energy against distance."""

from absl import app, flags

import jaxra

OUT = flags.DEFINE_string("out", "figure4_energy.png", "The picture to write.")
STDERR = flags.DEFINE_float("target_stderr", 0.0003, "Precision of each failure probability.")


def main(_: list[str]) -> None:
    study = jaxra.sweep([jaxra.SUCRe(), jaxra.SoftSUCRe(), jaxra.ACBPC()], target_stderr=STDERR.value)
    figure = jaxra.plot(study, ["mean_power_by_ring", "energy_by_ring"])
    for axes in figure.axes:
        axes.set_yscale("log")
    figure.savefig(OUT.value)


if __name__ == "__main__":
    app.run(main)

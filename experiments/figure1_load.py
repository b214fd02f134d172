"""The ACBPC paper's Figure 1: attempts, failure and contenders against K0."""

from absl import app, flags

import jaxra

OUT = flags.DEFINE_string("out", "figure1_load.png", "The picture to write.")
STEP = flags.DEFINE_integer("step", 2000, "Step in K0.")
STDERR = flags.DEFINE_float("target_stderr", 0.003, "Precision of each failure probability.")


def main(_: list[str]) -> None:
    study = jaxra.sweep(
        [jaxra.Baseline(), jaxra.SUCRe(), jaxra.ACBPC()],
        num_ues=range(STEP.value, 28_001, STEP.value),
        interference=[True, False],
        target_stderr=STDERR.value,
        progress=True,
    )
    metrics = ["mean_attempts", "failure_probability", "contenders_per_pilot"]
    jaxra.plot(study, metrics, x="num_ues").savefig(OUT.value)


if __name__ == "__main__":
    app.run(main)

"""The ACBPC paper's Figure 3: attempts and failure against distance, with exact and with noisy β."""

from absl import app, flags

import jaxra

OUT = flags.DEFINE_string("out", "figure3_distance.png", "The picture to write.")
STDERR = flags.DEFINE_float("target_stderr", 0.0003, "Precision of each failure probability.")


def main(_: list[str]) -> None:
    protocols = [jaxra.SUCRe(), jaxra.SoftSUCRe(), jaxra.ACBPC()]
    study = jaxra.sweep(protocols, gain_error_std=[0, 0.2], target_stderr=STDERR.value, progress=True)
    jaxra.plot(study, ["mean_attempts_by_ring", "failure_probability_by_ring"]).savefig(OUT.value)


if __name__ == "__main__":
    app.run(main)

"""Every protocol side by side: failure, worst ring and energy against K0."""

from absl import app, flags

import jaxra

OUT = flags.DEFINE_string("out", "all_protocols.png", "The picture to write.")
LOADS = flags.DEFINE_list("loads", "6000,8000,10000,12000,15000,20000,28000", "Values of K0.")
STDERR = flags.DEFINE_float("target_stderr", 0.003, "Precision of each failure probability.")


def main(_: list[str]) -> None:
    protocols = [
        jaxra.Baseline(), jaxra.SUCRe(), jaxra.ACBPC(), jaxra.SoftSUCRe(), jaxra.SUCRIPA(), jaxra.SUCRGBPA(),
        jaxra.Hybrid(), jaxra.Lottery(), jaxra.ShapedLottery(),
    ]  # fmt: skip
    study = jaxra.sweep(protocols, num_ues=LOADS.value, target_stderr=STDERR.value, progress=True)
    figure = jaxra.plot(study, ["failure_probability", "worst_ring_failure", "energy"])
    figure.axes[2].set_yscale("log")
    figure.savefig(OUT.value)


if __name__ == "__main__":
    app.run(main)

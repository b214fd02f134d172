"""The ACBPC paper's Figure 2: resolution against the number of contenders, and wins against distance."""

import matplotlib.pyplot as plt
from absl import app, flags

import jaxra

OUT = flags.DEFINE_string("out", "figure2_collisions.png", "The picture to write.")
STDERR = flags.DEFINE_float("target_stderr", 0.0003, "Precision of each failure probability.")


def main(_: list[str]) -> None:
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for protocol in (jaxra.SUCRe(), jaxra.ACBPC()):
        for variant, interference in enumerate((True, False)):
            scenario = jaxra.Scenario(interference=interference)
            result = jaxra.simulate(protocol, scenario, target_stderr=STDERR.value)
            pilots, rings = result.by_contenders, result.by_distance
            assert rings is not None
            label = protocol.name + ("" if interference else ", no interference")
            sizes, resolved = pilots.contenders[:22], pilots.resolved[:22]
            jaxra.plot_curve(left, sizes, resolved, protocol.name, label=label, variant=variant)
            jaxra.plot_curve(right, rings.centres_m, rings.win_probability, protocol.name, variant=variant)
    left.plot(sizes, jaxra.theory.resolution_bound(sizes), "k", linewidth=0.8, label="(1 − 1/n)^(n−1)")
    left.set(xlabel="Contenders, n", ylabel="Chance of resolving")
    right.set(xlabel="Distance (m)", ylabel="Chance of winning a collision")
    left.legend()
    figure.savefig(OUT.value)


if __name__ == "__main__":
    app.run(main)

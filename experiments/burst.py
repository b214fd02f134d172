"""The SUCR-IPA paper's burst: backlog and admissions over time, and the share admitted at once."""

import matplotlib.pyplot as plt
from absl import app, flags

import jaxra

OUT = flags.DEFINE_string("out", "burst.png", "The picture to write.")
INTERFERENCE = flags.DEFINE_bool("interference", True, "Whether the neighbour cells are active.")
TRIALS = flags.DEFINE_integer("num_trials", None, "Independent bursts.")


def main(_: list[str]) -> None:
    burst = jaxra.Scenario(num_ues=2000, burst_blocks=100, num_pilots=60, num_antennas=50, backoff_window=2)
    figure, panels = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for protocol in (jaxra.SUCRe(), jaxra.SUCRIPA()):
        result = jaxra.simulate(
            protocol, burst.replace(interference=INTERFERENCE.value), num_trials=TRIALS.value
        )
        first, bits = result.attempts_histogram[0], result.downlink_bits_per_block
        print(f"{protocol.name}: {first} admitted at the first attempt, for {bits} extra bits per block")
        for axes, name in zip(panels, ("backlog", "admissions"), strict=True):
            jaxra.plot_curve(axes, range(result.num_blocks), result.series[name], protocol.name)
            axes.set(xlabel="Block (10 ms)", ylabel=f"{name.capitalize()} (UEs)")
    panels[0].legend()
    figure.savefig(OUT.value)


if __name__ == "__main__":
    app.run(main)

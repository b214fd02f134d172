"""Does ACBPC's power control, or the lottery, make a cell-free network fairer, or raise its capacity?

Each is tuned for the least failure past cell-free SUCRe's capacity, with step 3 needing 0 dB.
"""

from absl import app, flags

import jaxra

STEPS = flags.DEFINE_integer("num_steps", 12, "Generations of each tuning.", lower_bound=2)
OUT = flags.DEFINE_string("out", "cellfree_map.png", "The map of failure.")
NETWORK = jaxra.Scenario.preset("cellfree", num_ues=25_000, min_sinr_db=0)


class PowerControl(jaxra.CFSUCRe):
    """ACBPC's channel inversion, on the sum of a UE's gains to its natural set."""

    name = "Power control"
    target_snr_db: float = jaxra.parameter(20.0, low=-10, high=50, scale=20)
    power = jaxra.ACBPC.power


class SpatialLottery(jaxra.Lottery, jaxra.CellFreeProtocol):
    name = "Lottery"


def main(_: list[str]) -> None:
    starts = [
        jaxra.CFSUCRe(repeat_share=0.3),
        PowerControl(repeat_share=0.3),
        SpatialLottery(lowest_snr_db=10, span_db=20, luck_exponent=1, repeat_share=0.3),
    ]
    moving = {
        "repeat_share": (0.01, 1.0),
        "target_snr_db": (-10, 50),
        "lowest_snr_db": (-10, 50),
        "span_db": (0, 40),
    }
    protocols: list[jaxra.Protocol] = [jaxra.CFSUCRe()]
    for start in starts:
        bounds = {name: ends for name, ends in moving.items() if name in start.to_dict()}
        tuned = jaxra.tune(
            start, NETWORK, params=list(bounds), bounds=bounds, num_steps=STEPS.value, num_trials=24
        )
        print(tuned, end="\n\n")
        protocols.append(tuned.protocol)
    print("failure, worst decile, worst ring, admissions per block, energy")
    results = [jaxra.simulate(protocol, NETWORK, num_trials=24, seed=1) for protocol in protocols]
    for result in results:
        worst = result.worst_decile_failure, result.worst_ring_failure
        numbers = result.failure_probability, *worst, result.admissions_per_block, result.energy
        print(f"{result.protocol.name}:", ", ".join(map(str, numbers)))
    jaxra.plot_map(results[0], results[3]).savefig(OUT.value)


if __name__ == "__main__":
    app.run(main)

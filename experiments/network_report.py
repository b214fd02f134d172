"""Seven cells: the ACBPC paper's claims, `learned_net`, short packets and grant-free access."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
from absl import app, flags

import jaxra
from jaxra.results.estimates import stack

CELLS = jaxra.Scenario(neighbours="cells")
PACKETS = CELLS.replace(receiver="zf", decoding_rounds=8, packet_bits=100, data_symbols=100)
RIVALS = (jaxra.Baseline(), jaxra.SUCRe(), jaxra.ACBPC())
LOADS = (3000, 5000, 8000, 11_000, 15_000, 20_000, 25_000)
OUT = flags.DEFINE_string("out", "seven_cells.png", "The picture.")


def failure(protocol: jaxra.Protocol, scenario: jaxra.Scenario, start: str = "empty") -> jaxra.Estimate:
    return jaxra.simulate(protocol, scenario, num_trials=4, start=start).failure_probability


def show(label: object, *figures: object) -> None:
    print(f"{label}:", *figures, sep="   ", flush=True)


def claims() -> None:
    print("failure, worst ring, worst decile, energy, mean ω")
    for neighbours, scenario in {
        "paper": jaxra.Scenario(),
        "cells": CELLS,
    }.items():
        tuned = [
            jaxra.tune(each, scenario, num_trials=8, num_steps=8) for each in RIVALS[1:] * (scenario is CELLS)
        ]
        for protocol in (*RIVALS[1:], *(each.protocol for each in tuned)):
            found = jaxra.simulate(protocol, scenario)
            names = ("failure_probability", "worst_ring_failure", "worst_decile_failure", "energy")
            show(
                f"{neighbours}, {protocol}",
                *(getattr(found, name) for name in names),
                found.mean_interference,
            )
            show(
                "  resolved of 1, 5 and 13 contenders",
                *(found.by_contenders.resolved[n - 1] for n in (1, 5, 13)),
            )
    print("with a constant ω as large as that of the cells")
    for protocol, level_db in ((jaxra.SUCRe(), 26.6), (jaxra.ACBPC(), 24.4)):
        for antennas in (100, 10_000):
            found = jaxra.simulate(
                protocol, jaxra.Scenario(uplink_interference_db=level_db, num_antennas=antennas)
            )
            show(f"{protocol.name}, M = {antennas}", found.failure_probability, found.mean_interference)


def loads() -> None:
    with plt.style.context({"font.size": 9}):
        figure, axes = plt.subplots(figsize=(6, 3.4), layout="constrained")
        for protocol in (*RIVALS, jaxra.LearnedSIC(), jaxra.LearnedNet()):
            results = [
                jaxra.simulate(protocol, PACKETS.replace(num_ues=load), num_trials=4) for load in LOADS
            ]
            show(protocol.name, *(each.failure_probability for each in results))
            at_15000 = results[LOADS.index(15_000)]
            show(
                "  worst decile and energy at 15000", at_15000.worst_decile_failure, at_15000.energy_with_data
            )
            jaxra.plot_curve(
                axes, LOADS, stack([each.failure_probability for each in results]), protocol.name
            )
        axes.set(xlabel="UEs K0 in each cell", ylabel="Failure probability")
        axes.set_title("Seven cells, zero forcing with 8 rounds, 100 bits in 100 symbols")
        axes.grid(alpha=0.3)
        axes.legend(frameon=False)
        figure.savefig(OUT.value, dpi=130)


def breaks() -> None:
    print("failure of learned_net, baseline, SUCRe and ACBPC at K0 = 15000")
    cases: dict[str, dict[str, object]] = {
        "50 bits": {"packet_bits": 50},
        "150 bits": {"packet_bits": 150},
        "200 bits": {"packet_bits": 200},
        "50 bits in 50 symbols": {"packet_bits": 50, "data_symbols": 50},
        "M = 32": {"num_antennas": 32},
        "σβ = 0.2": {"gain_error_std": 0.2},
        "σβ = 0.5": {"gain_error_std": 0.5},
        "a residual of −15 dB": {"residual_db": -15},
        "the paper's neighbours at full power": {"neighbours": "paper", "neighbour_power": 1.0},
    }
    for label, changes in cases.items():
        show(label, *(failure(each, PACKETS.replace(**changes)) for each in (jaxra.LearnedNet(), *RIVALS)))
    show("from overload", *(failure(each, PACKETS, "overload") for each in (jaxra.LearnedNet(), *RIVALS)))
    explicit = PACKETS.replace(sinr_model="channels")
    show(
        "explicit channels",
        jaxra.simulate(
            jaxra.LearnedNet(), explicit, num_trials=2, num_blocks=128, warmup_blocks=128
        ).failure_probability,
    )


def symbols() -> None:
    print("failure with the paper's neighbours: baseline, SUCRe and ACBPC at 8000 and 15000, and learned_sic")
    for data_symbols, bits in ((200, 200), (100, 100), (50, 50), (100, 50)):
        scenario = PACKETS.replace(neighbours="paper", data_symbols=data_symbols, packet_bits=bits)
        cases = [*((each, load) for load in (8000, 15_000) for each in RIVALS), (jaxra.LearnedSIC(), 15_000)]
        results = [
            jaxra.simulate(each, scenario.replace(num_ues=load), num_trials=16) for each, load in cases
        ]
        show((data_symbols, bits), *(np.round(each.failure_probability.value, 4) for each in results))


def grant_free() -> None:
    """Each scheme has 30 symbols before its 100 of data, and ten UEs in each neighbouring cell."""
    packet = {"packet_bits": 100, "data_symbols": 100}
    orthogonal = jaxra.Scenario(num_pilots=30, neighbour_load=1 / 3, receiver="mmse").replace(**packet)
    schemes = {
        "200 pilots": (jaxra.Baseline(), jaxra.Scenario.preset("grant_free", **packet), (10, 14, 16, 18, 20)),
        "30 orthogonal pilots": (jaxra.Baseline(), orthogonal, (10, 14, 16, 18, 20)),
        "SUCRe": (jaxra.SUCRe(), jaxra.Scenario(receiver="mmse").replace(**packet), (6, 8, 10)),
    }
    for label, (protocol, scenario, thousands) in schemes.items():
        for load in thousands:
            found = jaxra.simulate(
                protocol,
                scenario.replace(num_ues=1000 * load),
                num_trials=16,
                num_blocks=256,
                warmup_blocks=192,
            )
            show(f"{label}, K0 = {1000 * load}", found.failure_probability)


PARTS = {each.__name__: each for each in (claims, loads, breaks, symbols, grant_free)}
CHOSEN = flags.DEFINE_list("parts", list(PARTS), "What to run.")


def main(_: list[str]) -> None:
    warnings.simplefilter("always", jaxra.JaxraWarning)
    for name in CHOSEN.value:
        PARTS[name]()


if __name__ == "__main__":
    app.run(main)

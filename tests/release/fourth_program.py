"""A program written against the fourth release. It uses all that this release added to the third."""

import json

import jax
import matplotlib.pyplot as plt
from fourth_protocols import Loyal, Picky

import jaxra
from jaxra.cli import main

SIZES = {"num_trials": 32, "num_blocks": 128, "warmup_blocks": 128}
PACKETS = {"receiver": "zf", "decoding_rounds": 8, "packet_bits": 100, "data_symbols": 100}
DEVICES = {"persistent": True, "num_ues": 50, "activation_probability": 0.08, "queue_length": 2}
STUDY = {"num_ues": [30, 40, 50], **SIZES}
TUNING = {"params": ["target_db"], "method": "evolution", "num_steps": 2, "num_trials": 16, "seed": 2}
FRONT = {"max_failures": [0.76, 0.8], "num_steps": 10, "num_trials": 16}


def results():
    """Name to a Result of each model that was new."""
    cells = jaxra.Scenario(neighbours="cells", **PACKETS)
    rates = jaxra.Scenario(num_ues=6000, receiver="zf", error_rates=[(-2, 1), (0, 0.1), (2, 0.001)])
    classes = jaxra.Scenario(num_ues=6000, receiver="zf", class_shares=(0.5, 0.5))
    aged = jaxra.Scenario(**DEVICES, when_full="drop_newest", min_age_blocks=10, age_limit_blocks=20)
    return {
        "cells": jaxra.simulate(jaxra.LearnedNet(), cells, num_trials=8, num_blocks=256),
        "error_rates": jaxra.simulate(jaxra.SUCRe(), rates, **SIZES),
        "sinr": jaxra.simulate(Picky(), classes, **SIZES),
        "devices": jaxra.simulate(Loyal(), jaxra.Scenario(**DEVICES, min_sinr_db=0), **SIZES),
        "stalest_first": jaxra.simulate(jaxra.StalestFirst(), aged, **SIZES),
    }


def steps_of_devices():
    state = jaxra.init(jax.random.key(0), jaxra.QALOHA(), jaxra.Scenario(**DEVICES), num_cells=4)
    return jax.lax.scan(lambda state, _: jaxra.step(state), state, length=20)[1]


def plans():
    curve = jaxra.capacity(jaxra.ACBPC(), max_failure=0.1, over={"num_antennas": [100]}, precision=0.1)
    slopes = jaxra.sensitivity(jaxra.ACBPC(), params=["num_ues", "target_snr_db"], num_trials=32)
    jaxra.plot_capacity(curve)
    jaxra.plot_sensitivity(slopes)
    plt.close("all")
    return {"capacity": curve[0], "sensitivity": slopes}


def tune(out):
    return jaxra.tune(Loyal(), jaxra.Scenario(**DEVICES, min_sinr_db=0), objective="age", **TUNING, out=out)


def front(out):
    return jaxra.front(jaxra.ACBPC(), jaxra.Scenario(min_sinr_db=0), **FRONT, out=out)


def study(out, **more):
    scenario = jaxra.Scenario(**DEVICES, neighbour_power=0.5)
    return jaxra.sweep([Loyal(), jaxra.SUCRe()], scenario, **STUDY | more, out=out)


def printed_json(capture):
    """What `simulate` prints for a user's protocol whose parameters have names that jaxra may want."""
    own = ["--period_blocks=5", "--each_row_once", "--num_sites=4"]
    given = [f"--{name}={value}" for name, value in (SIZES | DEVICES | {"min_sinr_db": 0}).items()]
    assert main(["simulate", "--protocol=fourth_protocols:Loyal", *own, *given, "--format=json"]) == 0
    return json.loads(capture())

"""A program written against the first release. It passes every argument of every public function."""

import concurrent.futures
import json

import jax
import matplotlib.pyplot as plt
import numpy as np
from own_protocol import EveryHook

import jaxra
from jaxra.cli import main

SCENARIO = {
    "num_ues": 14_000, "activation_probability": 0.001, "num_pilots": 10, "num_antennas": 64,
    "cell_radius_m": 250.0, "min_distance_m": 25.0, "path_loss_exponent": 3.8, "shadowing_db": 8.0,
    "edge_snr_db": 0.0, "population": None, "interference": True, "uplink_interference_db": None,
    "gain_error_std": 0.1, "channel": "rayleigh", "correlation": 0.7, "power_backoff_db": 0.0,
    "estimator": "gamma", "min_sinr_db": None, "max_attempts": 10, "retry_probability": 0.5,
    "backoff_window": None, "burst_blocks": None, "num_ues_per_block": None, "num_rings": 9,
}  # fmt: skip
SETTINGS = {
    "seed": 1, "engine": "reduced", "num_trials": 64, "num_blocks": 64, "warmup_blocks": 256,
    "target_stderr": 0.01,
}  # fmt: skip


def objects(folder):
    """Name to each kind of object that the API returns."""
    scenario, own = jaxra.Scenario(**SCENARIO), EveryHook(share=0.4, style="ramp").replace(backoff=2)
    result = jaxra.simulate(protocol=own, scenario=scenario, **SETTINGS, progress=False)
    collisions = jaxra.collisions(
        protocol=own, scenario=scenario, contenders=[1, 4], num_trials=4000, seed=1, engine="reduced"
    )
    with concurrent.futures.ThreadPoolExecutor(1) as pool:
        jaxra.sweep(
            protocols={"own": own}, scenario=scenario, over={"share": [0.4]}, barring_factor=[0.5, 0.9],
            out=folder / "study", executor=pool, progress=False, **SETTINGS,
        )  # fmt: skip
    study = jaxra.load(path=folder / "study")
    tuned = jaxra.tune(
        protocol=jaxra.SUCRe(bias=-1), scenario=scenario, params=["bias"], objective={"failure": 1},
        max_failure=0.95, loads=[14_000], bounds={"bias": (-300, 0)}, num_steps=8, num_trials=64, seed=1,
        progress=False,
    )  # fmt: skip
    surrogate = jaxra.make_surrogate(
        protocol=jaxra.SUCRe(), scenario=scenario, num_samples=4096, softness=0.02
    )

    jaxra.plot(study=study, metrics=["energy"], x="barring_factor")
    jaxra.plot_path(tuned=tuned), jaxra.plot_front(tunings=[tuned])
    jaxra.plot_surrogate(tuned=tuned, param="bias", values=[-50])
    rings = result.by_distance
    jaxra.plot_curve(
        axes=plt.gca(), x=rings.centres_m, y=rings.energy, protocol="sucre", label="x", variant=1
    )
    plt.close("all")

    key, cell = jax.random.key(0), jaxra.build_cell(protocol=own, scenario=scenario, engine="reduced")

    @jax.jit
    def pure(key):
        ues = jaxra.draw_ues(key=key, cell=cell, shape=(2, 3))
        outcome = jaxra.ra_block(
            key=key, protocol=own, cell=cell, ues=ues, pilots=np.arange(3), active=True, attempt=2, state=None
        )
        arrivals = np.ones((6, 2), int)
        return (
            ues,
            outcome,
            jaxra.run_blocks(key=key, protocol=own, cell=cell, arrivals=arrivals, capacity=64),
        )

    ues, outcome, trajectory = pure(key)
    (folder / "ues.csv").write_text("gain_db\n3\n")
    assert jaxra.Population.from_csv(path=folder / "ues.csv") == jaxra.Population([3])
    population = jaxra.Population(gain_db=[3], distance_m=[5], x_m=[3], y_m=[4], downlink_interference_db=[0])
    return {
        "result": result, "by_distance": rings, "by_gain": result.by_gain, "counts": result.counts,
        "by_contenders": result.by_contenders, "estimate": result.energy, "collisions": collisions,
        "tuned": tuned, "score": tuned.after, "path": tuned.path, "steady": surrogate(jaxra.SUCRe(), key),
        "cell": cell, "ues": ues, "outcome": outcome, "trajectory": trajectory, "population": population,
        "scenario": scenario, "table": result.table(), "study": study,
    }  # fmt: skip


def printed_json(capture):
    """What `simulate` prints, with every flag of the scenario and of the run."""
    given = {name: value for name, value in (SCENARIO | SETTINGS).items() if value is not None}
    flags = [f"--{name}={value}" for name, value in given.items()]
    own = ["--protocol=own_protocol:EveryHook", "--barring_factor=0.9", "--style=ramp"]
    assert main(["simulate", *own, *flags, "--format=json"]) == 0
    return json.loads(capture())

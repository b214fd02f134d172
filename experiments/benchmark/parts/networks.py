"""Seven cells and persistent devices, against compiled loops."""

import functools
import warnings

import numpy as np

import jaxra
from parts.meters import fresh_process, in_turns, peak_mb, report, timed, us_per_block

SEVEN_CELLS = jaxra.Scenario(neighbours="cells")
WITH_PACKETS = SEVEN_CELLS.replace(receiver="zf", decoding_rounds=8, packet_bits=100, data_symbols=100)
MANY_DEVICES = jaxra.Scenario(persistent=True)
BUSY_DEVICES = MANY_DEVICES.replace(
    num_ues=1000, activation_probability=1, barring_factor=0.1, bar_retries=True, min_age_blocks=130
)
_PEER_BLOCKS = 4000
_PEER_WARMUP = 400


def _ours(protocol: jaxra.Protocol, scenario: jaxra.Scenario, metric: str, seed: int) -> tuple[float, float]:
    with warnings.catch_warnings(action="ignore", category=jaxra.JaxraWarning):
        result = jaxra.simulate(protocol, scenario, seed=seed)
    return getattr(result, metric).value, us_per_block(result)


def seven_cells(repeats: int) -> None:
    from parts import network_peer

    tables = network_peer.make_tables()

    def theirs(learned: bool, seed: int) -> tuple[float, float]:
        failure, seconds = timed(
            lambda: network_peer.scalar_loop(*tables, learned, _PEER_BLOCKS, _PEER_WARMUP, seed)
        )
        return failure, 1e6 * seconds / (7 * (_PEER_BLOCKS + _PEER_WARMUP))

    for protocol, scenario in ((jaxra.SUCRe(), SEVEN_CELLS), (jaxra.LearnedSIC(), WITH_PACKETS)):
        ours = functools.partial(_ours, protocol, scenario, "failure_probability")
        found = in_turns(repeats, ours, functools.partial(theirs, scenario is WITH_PACKETS))
        report(f"{protocol.name} in seven cells", "failure", "µs per block", "Numba scalar loop", found)


def sites(repeats: int) -> None:
    """Larger networks and shared pilots over seven cells, and the memory of the largest."""
    cases = {
        "seven cells": SEVEN_CELLS,
        "19 sites": SEVEN_CELLS.replace(num_sites=19),
        "uma": jaxra.Scenario.preset("uma"),
        "umi": jaxra.Scenario.preset("umi"),
        "seven cells with shared pilots and packets": WITH_PACKETS.replace(pilot_reuse="shared"),
    }
    runs = [functools.partial(_ours, jaxra.SUCRe(), each, "failure_probability") for each in cases.values()]
    found = in_turns(repeats, *runs)
    for label, (failures, us) in zip(cases, found, strict=True):
        of_seven, of_nineteen = np.median(us / found[:2, 1], axis=1)
        against = f"{of_seven:.2f} of seven cells, {of_nineteen:.2f} of 19"
        print(f"sucre, {label}: failure {failures.mean():.4f}, {np.median(us):.2f} µs per block, {against}")
    for preset in ("uma", "umi"):
        with fresh_process() as pool:
            print(f"a default run of {preset}: peak {pool.submit(_peak_of, preset).result():.0f} MB")
    with fresh_process() as pool:
        us, megabytes = pool.submit(_large_table).result()
    print(f"a million places and 57 BSs: {us:.2f} µs per block, peak {megabytes:.0f} MB")


def _peak_of(preset: str) -> float:
    _ours(jaxra.SUCRe(), jaxra.Scenario.preset(preset), "failure_probability", 0)
    return peak_mb()


def _large_table() -> tuple[float, float]:
    rng = np.random.default_rng(0)
    gains_db = rng.normal(-25, 8, (10**6, 57))
    gains_db[np.arange(10**6), rng.integers(57, size=10**6)] += 40
    scenario = SEVEN_CELLS.replace(population=jaxra.Population(bs_gain_db=gains_db))
    return _ours(jaxra.SUCRe(), scenario, "failure_probability", 0)[1], peak_mb()


def devices(repeats: int) -> None:
    from parts import device_peer, peers

    tables = peers.make_tables(acbpc=False)

    def theirs(given: jaxra.Scenario, seed: int) -> tuple[float, float]:
        load = given.num_ues, given.activation_probability, given.barring_factor, int(given.min_age_blocks)
        blocks = 10 * _PEER_BLOCKS
        rate, seconds = timed(lambda: device_peer.event_loop(tables, *load, blocks, blocks, seed))
        return rate, 1e6 * seconds / (2 * blocks)

    ours = functools.partial(_ours, jaxra.SUCRe(), metric="admissions_per_block")
    for scenario in (BUSY_DEVICES, MANY_DEVICES):
        found = in_turns(
            repeats,
            functools.partial(_ours, jaxra.SUCRe(), scenario, "admissions_per_block"),
            functools.partial(theirs, scenario),
        )
        report(f"{scenario.num_ues} devices", "admissions", "µs per block", "Numba event loop", found)
    sparse = MANY_DEVICES.replace(num_ues=150_000, activation_probability=1e-4)
    usual, larger = in_turns(
        2, *(lambda seed, given=x: ours(given, seed=seed)[1] for x in (MANY_DEVICES, sparse))
    )
    print(
        f"ten times the devices at a tenth of the activity cost {np.median(larger / usual):.1f} times as much"
    )


PARTS = {"cells": seven_cells, "sites": sites, "devices": devices}

"""What the receivers, IRSA and activity detection cost."""

import functools

import numpy as np

import jaxra
from jaxra.io.lists import read_degrees
from parts.meters import fresh_process, in_turns, peak_mb, report, timed, us_per_block

_FRAMES = 20_000
_PEER_TRIALS = 30


def receivers(repeats: int) -> None:
    cases: dict[str, dict[str, object]] = {
        "collision": {},
        "zf": {"receiver": "zf"},
        "zf, 8 rounds": {"receiver": "zf", "decoding_rounds": 8, "residual_db": -20},
        "mmse": {"receiver": "mmse"},
    }

    def cost(changes: dict[str, object], seed: int) -> float:
        return us_per_block(jaxra.simulate(jaxra.SUCRe(), jaxra.Scenario().replace(**changes), seed=seed))

    found = in_turns(repeats, *(functools.partial(cost, changes) for changes in cases.values()))
    print(f"\n{'SUCRe under the receiver':28}{'µs/block':>10}{'÷ collision':>13}")
    for label, times in zip(cases, found, strict=True):
        print(f"{label:28}{np.median(times):10.2f}{np.median(times / found[0]):13.2f}")


def irsa(repeats: int) -> None:
    from parts import irsa_peer

    def ours(degrees: str, num_ues: int, seed: int) -> tuple[float, float]:
        frame = jaxra.Scenario.preset("irsa_frame", num_ues=num_ues)
        result = jaxra.simulate(jaxra.IRSA(degrees=degrees), frame, seed=seed)
        return result.failure_probability.value, us_per_block(result)

    def theirs(degrees: str, num_ues: int, seed: int) -> tuple[float, float]:
        shares = read_degrees(degrees)
        law = np.array(list(shares)), np.cumsum(list(shares.values()))[:-1]
        loss, seconds = timed(lambda: irsa_peer.frames(*law, num_ues, _FRAMES, seed))
        return loss, 1e6 * seconds / _FRAMES

    for case in (("2:1", 100), (jaxra.IRSA().degrees, 160)):
        found = in_turns(repeats, functools.partial(ours, *case), functools.partial(theirs, *case))
        report(
            "IRSA with degrees {} and {} UEs".format(*case),
            "loss",
            "µs per frame",
            "Numba scalar loop",
            found,
        )


def _detection_peak(num_trials: int) -> float:
    jaxra.detect(num_pilots=200, pilot_length=30, num_active=20, num_trials=num_trials)
    return peak_mb()


def detection(repeats: int) -> None:
    from parts import detection_peer

    def ours(seed: int) -> tuple[float, float]:
        found = jaxra.detect(num_trials=200, seed=seed)
        return found.miss_probability.value, 1e3 * found.run_seconds / found.num_trials

    def theirs(seed: int) -> tuple[float, float]:
        missed, seconds = timed(lambda: detection_peer.miss_probability(_PEER_TRIALS, seed))
        return missed, 1e3 * seconds / _PEER_TRIALS

    report(
        "detection at N = 1000 and L = 64",
        "miss",
        "ms per trial",
        "Numba descent",
        in_turns(repeats, ours, theirs),
    )
    for num_trials in (600, 6000):
        with fresh_process() as pool:
            megabytes = pool.submit(_detection_peak, num_trials).result()
        print(f"{num_trials} trials at N = 200 peak at {megabytes:.0f} MB")


PARTS = {"receivers": receivers, "irsa": irsa, "detection": detection}

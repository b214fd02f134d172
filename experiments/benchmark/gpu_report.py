"""What XLA's CUDA compiler makes of jaxra: launches, waits, bytes for the host, and time to compile.

It needs no GPU, only the `cuda-compiler` extra. It exits with 1 if a limit is passed.
"""

import collections
import concurrent.futures
import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

os.environ["JAX_PLATFORMS"] = "cpu"

import jax
import numpy as np
from absl import app, flags
from parts import bursts, cuda, networks, sweeps

import jaxra
from jaxra.backend import compiling, draws, forms, loops, members
from jaxra.engine import flows
from jaxra.model.detection import MAX_ROUNDS, ROUNDS_BETWEEN_CHECKS, count_errors
from jaxra.protocols import BUILT_IN
from jaxra.run import settled, sizing
from jaxra.run.batch import Batch
from jaxra.run.detecting import DetectionOptions
from jaxra.run.job import RunOptions, job_of
from jaxra.studies.tuning import perturbing

EVERYTHING = flags.DEFINE_bool(
    "everything", False, "Every protocol and channel, x64, a sweep and the tuner's gradient."
)
GPUS = flags.DEFINE_multi_enum("gpu", list(cuda.GPUS), list(cuda.GPUS), "Compile for this one. Repeatable.")


class SpecFields(NamedTuple):
    launches_per_block: float
    waits_per_block: float
    launches_per_step: float
    """A step of the scan is one block in all trials of a batch."""

    def times(self, factor: float) -> "SpecFields":
        return SpecFields(*(factor * limit for limit in self))


USUAL = {"reduced": SpecFields(0.02, 0.001, 34), "antenna": SpecFields(0.02, 0.001, 80)}
SLACK: dict[str, float] = {"sucr_ipa": 2, "hybrid": 2, "sucr_gbpa": 3, "bcf": 2, "cf_sucre": 2}
"""These have more to do in a step than SUCRe's cell."""
SLACK |= dict.fromkeys(("acbpc", "learned", "lottery", "shaped_lottery"), 1.15)
"""Under power control, five launches in each step let the neighbours' level follow the mean power."""
OWN_LIMITS = {
    "sucre, zf": USUAL["reduced"].times(1.25),
    "learned_sic, zf × 8": SpecFields(0.02, 0.001, 108),
    "cf_sucre, antenna": USUAL["antenna"].times(2),
    # A trial of these takes far more memory, so that fewer trials share each launch.
    "sucre, mmse": SpecFields(0.045, 0.001, 210),
    "sucre, seven cells": SpecFields(0.07, 0.001, 46),
    "learned_sic, packets": SpecFields(0.24, 0.0025, 240),
    "sucre, shared pilots": SpecFields(0.3, 0.0025, 300),
    "15000 devices": SpecFields(0.15, 0.001, 52),
    "1000 busy devices": SpecFields(0.03, 0.001, 56),
    "irsa, one frame": SpecFields(0.11, 0.0025, 120),
    "burst, static": SpecFields(0.2, 0.001, 34),
    "burst, dynamic": SpecFields(0.5, 0.001, 68),
    # This counts all 100 rounds of the detector, which usually needs a fraction of them.
    "grant-free": SpecFields(4.5, 0.03, 5500),
}
STEP_LAUNCHES = 600
STEP_WAITS = 8
"""In one call of `jaxra.step`, which draws its own UEs and Gamma variates in loops of unknown length."""
DETECTION_LAUNCHES = 11
TUNING_LAUNCHES = 12_000
TUNING_WAITS = 100
SWEEP_RATIO = 1.5
"""The launches, and the waits, of a sweep of 64 short points, over those of one of its points."""
HOST_MEGABYTES = 8
"""What the host may read after one scan."""
COMPILE_RATIO = 4
"""The time to compile a case, over that of the first one. Folding a large constant takes far longer."""
_HEADINGS = (
    ("launches", "per block"),
    ("waits", "per block"),
    ("launches", "per step"),
    ("bad", "scatters"),
    ("largest", "MB"),
    ("to host", "MB"),
    ("compiling", "÷ first"),
)
_STEPS = 100
_ONCE_IN_A_BATCH = ("empty", "draw_burst")
Program = tuple[Callable[..., Any], tuple, dict[str, Any]]
"""A function, its arguments and its static keywords."""


class Case(NamedTuple):
    label: str
    protocol: jaxra.Protocol
    scenario: jaxra.Scenario
    engine: str = "reduced"
    x64: bool = False

    @property
    def limits(self) -> SpecFields:
        return OWN_LIMITS.get(self.label, USUAL[self.engine].times(SLACK.get(self.label, 1)))


def cases() -> Iterator[Case]:
    paper = jaxra.Scenario()
    sucre = jaxra.SUCRe()
    yield Case("sucre", sucre, paper)
    yield Case("sucre, antenna", sucre, paper, "antenna")
    if not EVERYTHING.value:
        return
    network = jaxra.Scenario.preset("cellfree")
    yield Case("sucre, zf", sucre, paper.replace(receiver="zf"))
    yield Case("learned_sic, zf × 8", jaxra.LearnedSIC(), paper.replace(receiver="zf", decoding_rounds=8))
    yield Case("sucre, mmse", sucre, paper.replace(receiver="mmse"))
    yield Case("irsa, one frame", jaxra.IRSA(), jaxra.Scenario.preset("irsa_frame"))
    yield Case("grant-free", jaxra.Baseline(), jaxra.Scenario.preset("grant_free"))
    yield Case("sucre, seven cells", sucre, networks.SEVEN_CELLS)
    yield Case("learned_sic, packets", jaxra.LearnedSIC(), networks.WITH_PACKETS)
    yield Case("sucre, shared pilots", sucre, networks.WITH_PACKETS.replace(pilot_reuse="shared"))
    yield Case("15000 devices", sucre, networks.MANY_DEVICES)
    yield Case("1000 busy devices", sucre, networks.BUSY_DEVICES)
    for name in sorted(
        BUILT_IN.keys()
        - {"sucre", "irsa", "learned_sic", "learned_net", "neural", "q_aloha", "stalest_first"}
    ):
        yield Case(name, BUILT_IN[name](), network if name in ("bcf", "cf_sucre") else paper)
    yield Case("cf_sucre, antenna", jaxra.CFSUCRe(), network, "antenna")
    for channel in ("correlated", "los"):
        yield Case(f"sucre, {channel}", sucre, jaxra.Scenario(channel=channel), "antenna")
    yield Case("sucre, x64", sucre, paper, x64=True)
    for label, changes in (("static", bursts.STATIC), ("dynamic", bursts.DYNAMIC)):
        yield Case(f"burst, {label}", jaxra.Baseline(), jaxra.Scenario.preset("tr37868", **changes))


class Recorder(compiling.Caller):
    """It notes each program, and returns the shapes of its outputs."""

    def __init__(self) -> None:
        self.programs: list[Program] = []

    def __call__(self, function: Callable[..., Any], *arguments: Any, **static: Any) -> Any:
        self.programs.append((function, arguments, static))
        return jax.eval_shape(functools.partial(function, **static), *arguments)


class ScanPrograms(NamedTuple):
    programs: list[Program]
    blocks: int
    """The blocks that they simulate, in all trials together."""
    host_megabytes: float


def programs_of_a_scan(case: Case) -> ScanPrograms:
    """The programs of one scan of a default run on an accelerator."""
    job = job_of(case.protocol, case.scenario, RunOptions(engine=case.engine))
    recorder = Recorder()
    for_host = Batch(job, 0, job.plan.trials_per_batch).precompile(recorder)
    once = (*_ONCE_IN_A_BATCH, *["draw_chunk", "arrive", "seat"] * case.scenario.persistent)
    every_scan = [each for each in recorder.programs if each[0].__name__ not in once]
    host_bytes = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(for_host))
    return ScanPrograms(every_scan, job.plan.trials_per_batch * job.plan.shape.length, host_bytes / 2**20)


def scan_of_steps() -> Program:
    def steps(state: jaxra.State) -> tuple[jaxra.State, jaxra.Step]:
        return jax.lax.scan(lambda state, _: jaxra.step(state), state, length=_STEPS)

    return steps, (jaxra.init(jax.random.key(0), jaxra.SUCRe(), num_cells=1024),), {}


def tuning_step() -> Program:
    """All candidates of one step of `neural`, in seven cells with packets, for one scan."""
    setting = settled.Setting(jaxra.Neural(), networks.WITH_PACKETS)
    plan = sizing.for_candidates(settled.job_for(setting).plan)
    cells = settled.SteadyTrials.empty(setting, seed=0, plan=plan, same_ues=True)
    one = cells.candidate(setting, past=cells.pasts[0], seed=draws.from_integers(0))
    candidates = jax.tree.map(lambda leaf: np.stack([leaf] * (1 + 2 * perturbing.NUM_PAIRS)), one)
    static = {"each": flows.try_candidate, "sizes": cells.job.sizes(cells.shape)}
    return members.together, (cells.start, candidates), static


class Calls(NamedTuple):
    programs: list[Program]
    """Each program, as often as it ran."""
    reads: int
    """The times that the host read results."""


def calls_of(work: Callable[[], object]) -> Calls:
    """What some work asks of the device. It really runs, in the accelerator's forms."""
    programs: list[Program] = []
    compile_for = compiling.compile_for

    def noting(function: Callable[..., Any], *arguments: Any, **static: Any) -> Callable[..., Any]:
        def run(*given: Any) -> Any:
            programs.append((function, given, static))
            return compile_for(function, *arguments, **static)(*given)

        return run

    with (
        mock.patch.object(compiling, "compile_for", noting),
        mock.patch.object(jax, "device_get", wraps=jax.device_get) as read,
    ):
        work()
    return Calls(programs, read.call_count)


def sweep_and_point() -> tuple[Calls, Calls]:
    case = sweeps.CASES["SUCRe"]
    jaxra.build_cell(case.protocol, case.scenario)  # a process draws its reference UEs only once
    return calls_of(case.sweep), calls_of(case.one_point)


def detection() -> tuple[Program, int]:
    """At N = 1000 and L = 64, and the trials of its batch."""
    request = DetectionOptions()
    snr = np.ones((request.trials_per_batch, request.num_active))
    arguments = (draws.from_integers(0), snr, None, float(request.num_antennas), request.thresholds)
    return (count_errors, arguments, {"sizes": request.sizes, "detector": None}), len(snr)


@contextlib.contextmanager
def counting_rounds(rounds: dict[str, list[int]]) -> Iterator[None]:
    until_done = loops.until_done

    def counted(busy: Callable, step: Callable, state: Any, stride: int) -> Any:
        state, steps = until_done(
            lambda both: busy(both[0]), lambda both: (step(both[0]), both[1] + 1), (state, 0), stride
        )
        jax.debug.callback(lambda steps: rounds[step.__name__].append(int(steps) // stride), steps)
        return state

    compiling.forget_programs()
    with mock.patch.object(loops, "until_done", counted):
        yield
    compiling.forget_programs()


def real_rounds() -> dict[str, float]:
    """The mean rounds of each loop of unknown length, in a full scan of the accelerator's forms."""
    rounds = collections.defaultdict[str, list[int]](list)
    job = job_of(jaxra.SUCRGBPA() if EVERYTHING.value else jaxra.SUCRe(), jaxra.Scenario(), RunOptions())
    with counting_rounds(rounds):
        Batch(job, 0, job.plan.trials_per_batch).warm_up(job.plan.shape.length)
        of_full_scan = {name: list(counts) for name, counts in rounds.items()}
        if EVERYTHING.value:  # for the rounds of its decoder alone
            jaxra.simulate(
                jaxra.IRSA(),
                jaxra.Scenario.preset("irsa_frame"),
                num_trials=64,
                num_blocks=4,
                warmup_blocks=0,
            )
    found = {name: float(np.mean(counts)) for name, counts in (rounds | of_full_scan).items()}
    # Of 2²³ UEs under a factor of a half, one is refused about 24 times. A round has four steps of two waits.
    found["wait_twice"] = 3
    found["one_scan"] = 1
    # A batch of detections runs until its slowest one has converged, so this takes the solver's limit.
    return found | {"descend": MAX_ROUNDS / ROUNDS_BETWEEN_CHECKS}


def main(_: list[str]) -> int:
    with forms.use(forms.ACCELERATOR), concurrent.futures.ThreadPoolExecutor(2) as pool:
        rounds, costs, rows = real_rounds(), dict[tuple[str, str], concurrent.futures.Future](), []
        print("rounds of the loops of unknown length:", rounds)

        def cost(gpu: str, function: Callable, arguments: Any, static: Any) -> concurrent.futures.Future:
            lowered = cuda.lower(gpu, function, arguments, static)
            if (key := (gpu, lowered.as_text())) not in costs:
                costs[key] = pool.submit(cuda.cost, lowered, rounds)
            return costs[key]

        for case in cases():
            with jax.enable_x64(case.x64):
                scan = programs_of_a_scan(case)
                rows += [
                    (case, gpu, scan, {p[0].__name__: cost(gpu, *p) for p in scan.programs})
                    for gpu in GPUS.value
                ]
        gradient = jax.grad(lambda protocol, surrogate: surrogate(protocol).energy)
        arguments = (jaxra.ACBPC(), jaxra.make_surrogate(jaxra.ACBPC()))
        gradients = {gpu: cost(gpu, gradient, arguments, {}) for gpu in GPUS.value if EVERYTHING.value}
        program, detections = detection()
        detected = {gpu: cost(gpu, *program) for gpu in GPUS.value if EVERYTHING.value}
        stepped = {gpu: cost(gpu, *scan_of_steps()) for gpu in GPUS.value if EVERYTHING.value}
        tuned = {gpu: cost(gpu, *tuning_step()) for gpu in GPUS.value if EVERYTHING.value}
        both = sweep_and_point() if EVERYTHING.value else ()
        swept = {
            gpu: [([cost(gpu, *program) for program in each.programs], each.reads) for each in both]
            for gpu in GPUS.value
            if both
        }

    for line in zip(*_HEADINGS, strict=True):
        print(" " * 26 + "".join(f"{word:>10}" for word in line))
    passed = True
    first_seconds = sum(future.result().compile_seconds for future in rows[0][-1].values())
    for case, gpu, scan, futures in rows:
        parts = [future.result() for future in futures.values()]
        launches = sum(part.launches for part in parts) / scan.blocks
        waits = (sum(part.waits for part in parts) + 1) / scan.blocks  # the host also reads a summary
        step = futures["advance"].result().longest_body
        bad = sum(part.bad_scatters + part.rough_products for part in parts)
        megabytes = max(part.megabytes for part in parts)
        compile_ratio = sum(part.compile_seconds for part in parts) / first_seconds
        counts = [launches, waits, step, bad, scan.host_megabytes, compile_ratio]
        passed &= (
            fine := bool(np.less_equal(counts, [*case.limits, 0, HOST_MEGABYTES, COMPILE_RATIO]).all())
        )
        figures = f"{launches:10.4f}{waits:10.5f}{step:10.0f}{bad:10}{megabytes:10.0f}"
        figures += f"{scan.host_megabytes:10.1f}{compile_ratio:10.1f}"
        print(f"{case.label:21}{gpu:5}{figures}{'' if fine else '  past a limit'}")
    for gpu, future in gradients.items():
        found = future.result()
        print(
            f"the tuner's gradient, {gpu}: {found.launches:.0f} launches, {found.bad_scatters} bad scatters"
        )
        passed &= not found.bad_scatters
    for gpu, future in stepped.items():
        found = future.result()
        launches = found.launches / _STEPS
        waits = found.waits / _STEPS
        print(f"jaxra.step, {gpu}: {launches:.0f} launches and {waits:.1f} waits for all cells together")
        passed &= not found.bad_scatters and launches <= STEP_LAUNCHES and waits <= STEP_WAITS
    for gpu, future in tuned.items():
        found = future.result()
        print(f"a step of tuning, {gpu}: {found.launches:.0f} launches and {found.waits:.0f} waits in all")
        passed &= not found.bad_scatters and found.launches <= TUNING_LAUNCHES and found.waits <= TUNING_WAITS
    for gpu, works in swept.items():
        of_sweep, of_point = (
            np.sum([(each.result().launches, each.result().waits) for each in futures], axis=0)
            + np.array([0, reads])
            for futures, reads in works
        )
        ratios = of_sweep / of_point
        print(
            f"a sweep of {sweeps.NUM_POINTS} points, {gpu}: {of_sweep[0]:.0f} launches and {of_sweep[1]:.0f} "
            f"waits, which is {ratios[0]:.2f} and {ratios[1]:.2f} times those of one point"
        )
        bad = sum(each.result().bad_scatters for futures, _ in works for each in futures)
        passed &= not bad and bool(ratios.max() <= SWEEP_RATIO)
    for gpu, future in detected.items():
        found = future.result()
        launches = found.launches / detections
        print(f"jaxra.detect, {gpu}: {launches:.1f} launches per trial, {found.rough_products} TF32 products")
        passed &= not (found.bad_scatters or found.rough_products) and launches <= DETECTION_LAUNCHES
    return 0 if passed else 1


if __name__ == "__main__":
    app.run(main)

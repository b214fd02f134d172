"""`jaxra check`: whether jaxra gives the right numbers on this device, and how fast.

Each family of runs must agree with a closed form or a reference value. A reference value comes from a
separate program of the same model, and the tests hold each against its source.
"""

import concurrent.futures
import dataclasses
import functools
import math
import multiprocessing
import sys
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from jaxra.backend import compiling, devices
from jaxra.io.display import TextTable
from jaxra.io.population import Population
from jaxra.io.writing import JsonObject
from jaxra.model.scenario import Scenario
from jaxra.parameters import parameter
from jaxra.protocols import Baseline, CFSUCRe, SUCRe
from jaxra.results import provenance
from jaxra.results.detection import Detection
from jaxra.results.estimates import Estimate, normal, ratio
from jaxra.results.result import Result
from jaxra.rules.protocol import Protocol
from jaxra.rules.views import UE, Heard
from jaxra.run import many, stepping
from jaxra.run.collision import collisions
from jaxra.run.detecting import detect
from jaxra.run.job import RunOptions
from jaxra.run.point import Point
from jaxra.studies.paper.claims import Claim
from jaxra.studies.paper.reproduction import Report
from jaxra.theory import sucre_repeat_probability

if TYPE_CHECKING:
    import xarray

_SIGMAS = 4.5
"""The tolerance, in standard errors. A correct value lies further off once in 150000 comparisons."""
_SWEEP_POINTS = 64
_STEP_BLOCKS = 256
_STEP_CELLS = {"cpu": 32, "accelerator": 1024}
_GRADIENT_SAMPLES = 16
_SURROGATE_ERROR = 0.001
"""The error allowed in the surrogate's slope. It is an approximation, whose samples do not show that."""
_COIN_SPREAD = 0.05
Timed = TypeVar("Timed", Result, Detection)
_MICROSECONDS = 1e6
_MEGABYTE = 2**20


class Reference(NamedTuple):
    value: float
    stderr: float


REFERENCES = {
    "paper": Reference(0.8082, 0.002),
    "mr": Reference(0.4132, 0.0019),
    "zf": Reference(0.0738, 0.0007),
    "mmse": Reference(0.5254, 0.0007),
    "detection": Reference(0.01936, 0.00071),
    "cellfree": Reference(0.53511, 0.0013),
    "cells": Reference(0.72317, 0.00044),
    "packets": Reference(0.61929, 0.00051),
    "shared": Reference(0.4731, 0.0016),
    "burst": Reference(1 - 0.97577, 0.00053),
}
MMSE_CELL = {"num_pilots": 4, "num_antennas": 8, "min_sinr_db": -3, "interference": False}
MMSE_GAINS_DB = (-5, 0, 5, 10)
MMSE_SENDERS = 6


class Finding(NamedTuple):
    """What one family measured."""

    claims: list[Claim]
    compile_seconds: float
    warm_seconds: float
    """The time for one unit of work, once everything is compiled."""
    unit: str = "block"


def _claim(statement: str, ours: Estimate, expected: Reference | float) -> Claim:
    value, stderr = expected if isinstance(expected, Reference) else (expected, 0.0)
    source = "reference" if isinstance(expected, Reference) else "closed form"
    tolerance = float(f"{_SIGMAS * math.hypot(ours.stderr, stderr):.2g}")
    return Claim(statement, f"{statement} ({source})", float(f"{value:.5g}"), ours, tolerance)


def _twice(measure: Callable[[], Timed]) -> tuple[Timed, float]:
    """A run's second result, which had nothing to set up, and the time that both spent compiling."""
    cold = measure()
    warm = measure()
    return warm, cold.compile_seconds + warm.compile_seconds


def _simulated(
    statement: str,
    expected: Reference | float,
    protocol: Protocol,
    scenario: Scenario,
    settings: RunOptions,
    *,
    metric: str = "failure_probability",
) -> Finding:
    result, compile_seconds = _twice(lambda: many.run_all([Point(protocol, scenario, settings)])[0].result)
    claim = _claim(statement, getattr(result, metric), expected)
    return Finding([claim], compile_seconds, result.run_seconds / result.blocks_simulated)


def _held_to(
    reference: str, statement: str, protocol: Protocol, scenario: Scenario
) -> Callable[[int], Finding]:
    """A family of one default run, whose failure must agree with one of the REFERENCES."""
    expected = REFERENCES[reference]
    return lambda seed: _simulated(
        f"{reference}: {statement}", expected, protocol, scenario, RunOptions(seed)
    )


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _engine(seed: int, *, engine: str) -> Finding:
    settings = RunOptions(seed, engine)
    if engine == "antenna":
        settings = RunOptions(seed, engine, 32 if _on_cpu() else None, num_blocks=192, warmup_blocks=256)
    found = _simulated(f"{engine}: SUCRe fails", REFERENCES["paper"], SUCRe(), Scenario(), settings)

    # A lone UE at −10 dB on 8 antennas often mistakes the noise for a rival.
    lone = Scenario(population=Population([-10]), interference=False, num_antennas=8)
    repeats = collisions(SUCRe(), lone, contenders=[1], num_trials=40_000, seed=seed, engine=engine)
    exact = float(sucre_repeat_probability(1.0, 1.0, num_antennas=8))
    weak = _claim(f"{engine}: a weak UE repeats", repeats.resolved[0], exact)
    return found._replace(claims=[weak, *found.claims])


def _collision_receiver(seed: int) -> Finding:
    slotted = Scenario(max_attempts=1)
    exact = 1 - (1 - slotted.activation_probability / slotted.num_pilots) ** (slotted.num_ues - 1)
    return _simulated("collision: one attempt fails", exact, Baseline(), slotted, RunOptions(seed))


def _detection(seed: int) -> Finding:
    trials = 150 if _on_cpu() else 2000
    found, compile_seconds = _twice(lambda: detect(num_antennas=40, num_trials=trials, seed=seed))
    claim = _claim("detection: a pilot is missed", found.miss_probability, REFERENCES["detection"])
    return Finding([claim], compile_seconds, found.run_seconds / found.num_trials, unit="trial")


def _devices(seed: int) -> Finding:
    """Slotted ALOHA among N devices on τp pilots has the mean age 1 / (p (1 − p / τp)^(N − 1))."""
    scenario = Scenario(
        persistent=True, num_ues=200, activation_probability=1, barring_factor=0.05, bar_retries=True
    )
    chance = scenario.barring_factor
    exact = 1 / (chance * (1 - chance / scenario.num_pilots) ** (scenario.num_ues - 1))
    return _simulated(
        "devices: mean age", exact, Baseline(), scenario, RunOptions(seed), metric="mean_age_blocks"
    )


def _sweep(seed: int) -> Finding:
    """Short runs at many loads, which are one batch on a GPU. Each must come back as its own point."""
    from jaxra.studies.sweeping.sweeps import sweep

    slotted = Scenario(max_attempts=1)
    loads = np.linspace(8000, 14_300, _SWEEP_POINTS).round()

    def study() -> "xarray.Dataset":
        return sweep(Baseline(), slotted, num_ues=loads, seed=seed, num_trials=16, num_blocks=128).squeeze()

    with compiling.Stopwatch().timing() as cold:
        study()
    with compiling.Stopwatch().timing() as warm:
        found = study()

    failure = normal(found.failure_probability.values, found.failure_probability_stderr.values)
    exact = 1 - (1 - slotted.activation_probability / slotted.num_pilots) ** (loads - 1)
    places = {"first": 0, "middle": loads.size // 2, "last": -1}
    claims = [_claim(f"sweep: the {name} point fails", failure[i], exact[i]) for name, i in places.items()]
    return Finding(claims, cold.compile_seconds, warm.run_seconds / loads.size, unit="point")


def _step(seed: int) -> Finding:
    def blocks(state: stepping.State) -> tuple[stepping.State, stepping.Step]:
        return jax.lax.scan(lambda state, _: stepping.step(state), state, length=_STEP_BLOCKS)

    num_cells = _STEP_CELLS["cpu" if _on_cpu() else "accelerator"]
    state = stepping.init(jax.random.key(seed), SUCRe(), num_cells=num_cells)
    with compiling.Stopwatch().timing() as cold, compiling.clock.running():
        program = jax.jit(blocks).lower(state).compile()
    settled, _ = jax.block_until_ready(program(state))
    with compiling.Stopwatch().timing() as warm:
        state, steps = jax.block_until_ready(program(settled))
    if not state.valid:
        raise RuntimeError("the state is no longer valid")
    failed = np.sum(steps.failures, axis=0)
    failure = ratio(failed, failed + np.sum(steps.admissions, axis=0))
    claim = _claim("step: SUCRe fails", failure, REFERENCES["paper"])
    return Finding([claim], cold.compile_seconds, warm.run_seconds / (num_cells * _STEP_BLOCKS))


class _Coin(Protocol):
    """Each UE repeats with a fixed chance."""

    chance: float = parameter(0.3, scale=1)

    def repeat(self, ue: UE, heard: Heard) -> Array:
        return self.chance + 0 * heard.total


def _gradient(seed: int) -> Finding:
    """With λ contenders on a pilot, one attempt fails 1 − p e^(−λp), whose slope is (λp − 1) e^(−λp)."""
    from jaxra.studies.tuning.surrogate import make_surrogate

    coin = _Coin()
    scenario = Scenario(max_attempts=1)
    surrogate = make_surrogate(coin, scenario)
    gradient = jax.jit(jax.grad(lambda protocol, key: surrogate(protocol, key).failure_probability))
    keys = list(jax.random.split(jax.random.key(seed), _GRADIENT_SAMPLES))
    with compiling.Stopwatch().timing() as cold, compiling.clock.running():
        program = gradient.lower(coin, keys[0]).compile()
    jax.block_until_ready(program(coin, keys[0]))
    with compiling.Stopwatch().timing() as warm:
        slopes = np.array([program(coin, key).chance for key in keys], float)

    repeaters = coin.chance * scenario.num_ues * scenario.activation_probability / scenario.num_pilots
    exact = (repeaters - 1) * math.exp(-repeaters)
    claim = _claim("gradient: the slope of failure", ratio(slopes, np.ones_like(slopes)), exact)
    claim = dataclasses.replace(claim, tolerance=claim.tolerance + _SURROGATE_ERROR)
    return Finding([claim], cold.compile_seconds, warm.run_seconds / slopes.size, unit="gradient")


def _tuning_step(seed: int) -> Finding:
    """The same coin in the hard simulator. Its mirrored candidates give the slope of a secant."""
    from jaxra.studies.tuning.cells import settle

    coin = _Coin()
    scenario = Scenario(max_attempts=1)
    with compiling.Stopwatch().timing() as cold:
        _, cells = settle(coin, scenario, spread=_COIN_SPREAD, seed=seed).gradient(coin)
    slopes = np.zeros(_GRADIENT_SAMPLES)
    with compiling.Stopwatch().timing() as warm:
        for index in range(slopes.size):
            gradient, cells = cells.gradient(coin)
            slopes[index] = gradient.chance

    chances = coin.chance + np.array([1, -1]) * _COIN_SPREAD
    others_on_pilot = chances * scenario.activation_probability / scenario.num_pilots
    above, below = 1 - chances * (1 - others_on_pilot) ** (scenario.num_ues - 1)
    exact = float(above - below) / (2 * _COIN_SPREAD)
    claim = _claim("tuning: the slope of failure", ratio(slopes, np.ones_like(slopes)), exact)
    return Finding([claim], cold.compile_seconds, warm.run_seconds / slopes.size, unit="step")


_LIGHT = Scenario(num_ues=8000)
_CANCELLING = _LIGHT.replace(receiver="zf", decoding_rounds=8, residual_db=-20)
_FEW_ANTENNAS = Scenario().replace(
    receiver="mmse",
    population=Population(MMSE_GAINS_DB),
    num_ues=MMSE_SENDERS,
    activation_probability=1,
    max_attempts=1,
    **MMSE_CELL,
)
_SEVEN_CELLS = Scenario(neighbours="cells")
_PACKETS = _SEVEN_CELLS.replace(receiver="zf", decoding_rounds=8, packet_bits=100, data_symbols=100)
_BARRED_BURST = Scenario.preset("tr37868", barring_factor=0.5, barring_time_ms=4000)
FAMILIES: dict[str, Callable[[int], Finding]] = {
    "reduced": functools.partial(_engine, engine="reduced"),
    "antenna": functools.partial(_engine, engine="antenna"),
    "collision": _collision_receiver,
    "mr": _held_to("mr", "SUCRe fails", SUCRe(), _LIGHT.replace(receiver="mr")),
    "zf": _held_to("zf", "SUCRe fails, with 8 rounds", SUCRe(), _CANCELLING),
    "mmse": _held_to("mmse", "one attempt fails", Baseline(), _FEW_ANTENNAS),
    "detection": _detection,
    "cellfree": _held_to("cellfree", "SUCRe fails", CFSUCRe(cf_estimator=2), Scenario.preset("cellfree")),
    "cells": _held_to("cells", "SUCRe fails", SUCRe(), _SEVEN_CELLS),
    "packets": _held_to("packets", "SUCRe fails", SUCRe(), _PACKETS),
    "shared": _held_to("shared", "SUCRe fails", SUCRe(), _PACKETS.replace(pilot_reuse="shared")),
    "devices": _devices,
    "burst": _held_to("burst", "a barred UE fails", Baseline(), _BARRED_BURST),
    "sweep": _sweep,
    "step": _step,
    "gradient": _gradient,
    "tuning": _tuning_step,
}
"""The check of each family of runs, which takes a seed."""
QUICK = ("collision", "reduced", "antenna")


@dataclasses.dataclass(frozen=True, kw_only=True)
class Checked:
    """One family. It has either a finding or an error."""

    family: str
    device: str | None = None
    finding: Finding | None = None
    peak_megabytes: float | None = None
    error: str | None = None

    @property
    def claims(self) -> list[Claim]:
        return [] if self.finding is None else self.finding.claims

    @property
    def passed(self) -> bool:
        return self.error is None and all(claim.verdict == "reproduced" for claim in self.claims)

    def to_dict(self) -> JsonObject:
        found = self.finding
        return {
            "family": self.family,
            "passed": self.passed,
            "error": self.error,
            "compile_seconds": found and found.compile_seconds,
            "warm_microseconds": found and _MICROSECONDS * found.warm_seconds,
            "unit": found and found.unit,
            "peak_megabytes": self.peak_megabytes,
            "claims": [
                {"name": each.name, "expected": each.paper, "tolerance": each.tolerance, "found": each.ours}
                for each in self.claims
            ],
        }


@dataclasses.dataclass(frozen=True)
class CheckReport:
    families: list[Checked]
    is_quick: bool

    @property
    def passed(self) -> bool:
        return all(each.passed for each in self.families)

    @property
    def device(self) -> str:
        return next((each.device for each in self.families if each.device), "unknown")

    def __str__(self) -> str:
        claims = Report([claim for each in self.families for claim in each.claims], [])
        errors = [f"{each.family} stopped: {each.error}" for each in self.families if each.error]
        failed = ", ".join(each.family for each in self.families if not each.passed)
        verdict = f"FAIL: do not trust these runs on this device: {failed}" if failed else "PASS: all agree"
        costs = self._speeds() if self.is_quick else self._costs()
        return "\n\n".join([f"Device: {self.device}", str(claims), costs, *errors, verdict])

    def _speeds(self) -> str:
        return "\n".join(
            f"{each.family}: {_MICROSECONDS * found.warm_seconds:.3g} µs per {found.unit}"
            for each in self.families
            if (found := each.finding)
        )

    def _costs(self) -> str:
        rows = [
            [
                each.family,
                f"{found.compile_seconds:.1f}",
                f"{float(f'{_MICROSECONDS * found.warm_seconds:.3g}'):g} per {found.unit}",
                "unknown" if each.peak_megabytes is None else f"{each.peak_megabytes:.0f}",
            ]
            for each in self.families
            if (found := each.finding)
        ]
        return str(TextTable(["Family", "Compiling (s)", "Warm time (µs)", "Peak memory (MB)"], rows))

    def to_dict(self) -> JsonObject:
        return provenance.to_json(
            {
                "format_version": provenance.JSON_FORMAT_VERSION,
                "versions": dict(provenance.versions()),
                "device": self.device,
                "passed": self.passed,
                "families": [each.to_dict() for each in self.families],
            }
        )


def check(families: Sequence[str], *, seed: int, quick: bool, progress: bool) -> CheckReport:
    """Run each family in a process of its own, so that its costs are its own and a crash spares the others.

    Args:
        quick: run them all in this process, and report no memory.
    """
    run = _check_here if quick else _check_apart
    names = tqdm(families, desc="check", unit=" families", leave=False, disable=not progress)
    return CheckReport([run(family, seed) for family in names], is_quick=quick)


def _check_apart(family: str, seed: int) -> Checked:
    spawning = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, spawning) as pool:
        try:
            return devices.wait_for(pool.submit(_check_with_memory, family, seed))
        except concurrent.futures.BrokenExecutor:
            return Checked(family=family, error="its process crashed, or was killed")


def _check_with_memory(family: str, seed: int) -> Checked:
    checked = _check_here(family, seed)
    return checked if checked.error else dataclasses.replace(checked, peak_megabytes=_peak_megabytes())


def _check_here(family: str, seed: int) -> Checked:
    try:
        local = jax.local_devices()
        device = f"{len(local)} × {local[0].device_kind}, JAX {jax.__version__}"
        return Checked(family=family, device=device, finding=FAMILIES[family](seed))
    except Exception as error:  # it is reported, and the other families still run
        return Checked(family=family, error=f"{type(error).__name__}: {error}")


def _peak_megabytes() -> float | None:
    """The most that an accelerator has held, or on a CPU the whole process. Windows does not tell."""
    if stats := jax.local_devices()[0].memory_stats():
        return stats["peak_bytes_in_use"] / _MEGABYTE
    if sys.platform == "win32":
        return None
    import resource

    bytes_per_unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * bytes_per_unit / _MEGABYTE

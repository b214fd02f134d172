"""Running the families of `jaxra check`, and the report on them."""

import concurrent.futures
import dataclasses
import multiprocessing
import sys
from collections.abc import Sequence

import jax
from tqdm import tqdm

from jaxra.backend import devices
from jaxra.io.display import TextTable
from jaxra.io.writing import JsonObject
from jaxra.results import provenance
from jaxra.studies.checking.families import FAMILIES, Finding
from jaxra.studies.paper.claims import Claim
from jaxra.studies.paper.reproduction import Report

_MICROSECONDS = 1e6
_MEGABYTE = 2**20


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

"""What `simulate` returns."""

import dataclasses
from typing import Any

import numpy as np

from jaxra.io.display import Tabular, TextTable
from jaxra.model.rules import Protocol
from jaxra.model.scenario import Scenario
from jaxra.results import provenance
from jaxra.results.estimates import Estimate

ENERGY_UNIT = "ρmax × symbols"
METRICS = {
    "failure_probability": ("Failure probability", ""),
    "mean_attempts": ("Mean attempts", ""),
    "mean_delay_blocks": ("Mean delay of admitted UEs", "blocks"),
    "admissions_per_block": ("Admissions", "UEs per block"),
    "contenders_per_pilot": ("Contenders per pilot", ""),
    "win_probability": ("Chance of winning a collision", ""),
    "mean_power": ("Power per attempt", "ρmax"),
    "energy": ("Energy per UE", ENERGY_UNIT),
    "energy_with_step3": ("Energy per UE, with step 3", ENERGY_UNIT),
    "downlink_bits_per_block": ("Extra downlink", "bits per block"),
    "worst_ring_failure": ("Failure in the worst ring", ""),
    "jain_index": ("Jain's index", ""),
}
"""The scalar metrics of a Result, with their labels and units."""


@dataclasses.dataclass(frozen=True, repr=False)
class PerUE:
    """Means over the UEs that finished, by admission or by giving up, in the measured blocks."""

    failure_probability: Estimate
    mean_attempts: Estimate
    """A UE that gave up counts with all its attempts."""
    mean_delay_blocks: Estimate
    """From arrival to admission, for admitted UEs; 0 for success at the first attempt."""
    win_probability: Estimate
    """The share of the attempts made in a collision that ended in admission."""
    mean_power: Estimate
    """Per attempt, as a share of full power."""
    energy: Estimate
    """Σ ρ τp over a UE's step-1 pilots. Times 0.1 W, it is the ACBPC paper's energy × bandwidth."""
    energy_with_step3: Estimate


@dataclasses.dataclass(frozen=True, repr=False)
class _Binned(PerUE, Tabular):
    share: Estimate
    """Of all finished UEs, [bins]."""

    def _table(self, title: str, edges: np.ndarray) -> TextTable:
        names = ("share", "failure_probability", "mean_attempts", "win_probability", "mean_power", "energy")
        rows = [
            [f"{edges[index]:.4g} to {edges[index + 1]:.4g}", *(getattr(self, name)[index] for name in names)]
            for index in range(len(edges) - 1)
        ]
        return TextTable([title, *names], rows)


@dataclasses.dataclass(frozen=True, repr=False)
class ByDistance(_Binned):
    """The per-UE metrics in each ring, [rings]."""

    edges_m: np.ndarray

    @property
    def centres_m(self) -> np.ndarray:
        return (self.edges_m[:-1] + self.edges_m[1:]) / 2

    def table(self) -> TextTable:
        return self._table("distance (m)", self.edges_m)


@dataclasses.dataclass(frozen=True, repr=False)
class ByGain(_Binned):
    """The per-UE metrics in each decile of β, weakest first, [10]."""

    edges_db: np.ndarray

    def table(self) -> TextTable:
        return self._table("gain (dB)", self.edges_db)


@dataclasses.dataclass(frozen=True, repr=False)
class ByContenders(Tabular):
    """What became of the pilots that n UEs chose, for each n in `contenders`."""

    contenders: np.ndarray
    num_samples: np.ndarray
    resolved: Estimate
    """Exactly one UE repeated the pilot."""
    nobody_repeated: Estimate
    several_repeated: Estimate

    def table(self) -> TextTable:
        names = ("contenders", "resolved", "nobody_repeated", "several_repeated")
        return TextTable(
            names, [[getattr(self, name)[i] for name in names] for i in range(len(self.contenders))]
        )


@dataclasses.dataclass(frozen=True)
class Counts:
    """UEs in all trials, warm-up included: arrivals = admitted + failed + waiting at the end."""

    arrivals: int
    admitted: int
    failed: int
    waiting: int


@dataclasses.dataclass(frozen=True, repr=False)
class Result(PerUE, Tabular):
    """The metrics of one protocol in one scenario. Standard errors come from independent trials."""

    admissions_per_block: Estimate
    contenders_per_pilot: Estimate
    downlink_bits_per_block: Estimate
    worst_ring_failure: Estimate
    """Of the ring whose failure measured highest. Where rings are equal, noise lifts it by about an error."""
    jain_index: Estimate
    """(Σ s)² / (n Σ s²) over the rings' chances of admission s; over the deciles if distances are unknown."""
    attempts_histogram: Estimate
    """The share of UEs that made 1, 2, … attempts, [max_attempts]."""
    by_distance: ByDistance | None
    """None for a population without distances."""
    by_gain: ByGain
    by_contenders: ByContenders
    reports: dict[str, Estimate]
    """Means of what the protocol's BS reports, such as `num_ues_estimate`."""
    series: dict[str, Estimate]
    """If the load varies: `arrivals`, `admissions`, `failures`, `backlog` and the reports, [blocks]."""
    counts: Counts

    protocol: Protocol
    scenario: Scenario
    seed: int
    engine: str
    num_trials: int
    num_blocks: int
    warmup_blocks: int
    blocks_simulated: int
    """In all trials, warm-up included."""
    compile_seconds: float = dataclasses.field(compare=False)
    run_seconds: float = dataclasses.field(compare=False)

    def table(self) -> TextTable:
        rows = [[label, getattr(self, name), unit] for name, (label, unit) in METRICS.items()]
        rows += [[name, value, ""] for name, value in self.reports.items()]
        return TextTable([self.protocol.name, "value ± standard error", "unit"], rows)

    def to_dict(self) -> dict[str, Any]:
        """Everything, as strict JSON values."""
        measured = {name: value for name, value in vars(self).items() if name not in ("protocol", "scenario")}
        return provenance.to_json(provenance.origin(self.protocol, self.scenario) | measured)

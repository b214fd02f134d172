"""What `detect` returns."""

import dataclasses

import numpy as np

from jaxra.docstrings import explained
from jaxra.io.display import Tabular, TextTable
from jaxra.io.writing import JsonObject
from jaxra.results import provenance
from jaxra.results.estimates import Estimate

LABELS = {
    "miss_probability": "Miss probability",
    "false_alarm_probability": "False-alarm probability",
    "exact_recovery": "Exact recovery",
}


@dataclasses.dataclass(frozen=True, repr=False)
class DetectionCurve(Tabular):
    """Misses against false alarms, as the threshold moves."""

    threshold_db: np.ndarray
    """The estimated SNR above which a pilot is declared active, [thresholds]."""
    miss_probability: Estimate
    """The share of the active pilots that are missed, at each threshold."""
    false_alarm_probability: Estimate
    """The share of the idle pilots that are declared, at each threshold."""

    def numbers(self) -> TextTable:
        rows = [
            [threshold, self.miss_probability[index], self.false_alarm_probability[index]]
            for index, threshold in enumerate(self.threshold_db)
        ]
        return TextTable(["threshold_db", "miss_probability", "false_alarm_probability"], rows)

    def table(self) -> TextTable:
        header = ["Threshold (dB)", LABELS["miss_probability"], LABELS["false_alarm_probability"]]
        return TextTable(header, self.numbers().rows)


@explained
@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class Detection(Tabular):
    """How well one block's active pilots are found. Standard errors come from independent trials."""

    miss_probability: Estimate
    """The share of the active pilots that are not declared active."""
    false_alarm_probability: Estimate
    """The share of the idle pilots that are declared active."""
    exact_recovery: Estimate
    """The share of the trials with no miss and no false alarm."""
    curve: DetectionCurve
    """The first two at every threshold from −60 to 40 dB."""
    unconverged_share: float
    """The share of the trials in which the solver stopped before it had converged."""
    imprecise_share: float
    """The share of the trials whose powers span too wide a range for the precision in use."""
    parameters: JsonObject
    """What was run, with the defaults filled in."""
    num_trials: int
    """Independent blocks."""
    seed: int
    """The same seed gives the same numbers."""
    compile_seconds: float = dataclasses.field(compare=False)
    """Time spent waiting for the compiler."""
    run_seconds: float = dataclasses.field(compare=False)
    """The rest of the time."""

    def heading(self) -> str:
        given = self.parameters
        threshold = given["threshold_db"]
        rule = "the K largest declared" if threshold is None else f"a threshold of {threshold:g} dB"
        powers = (
            "SNRs from {:g} to {:g} dB".format(*given["snr_range_db"])
            if given["snr_range_db"]
            else f"the powers of {given['protocol']}"
        )
        return (
            f"K = {given['num_active']} of N = {given['num_pilots']} pilots, L = {given['pilot_length']}, "
            f"M = {given['num_antennas']}, {powers}\n"
            f"Detector: {given['detector']}, with {rule}; {self.num_trials} trials, seed {self.seed}"
        )

    def table(self) -> TextTable:
        rows = [[label, getattr(self, name)] for name, label in LABELS.items()]
        return TextTable(["Metric", "Value ± standard error"], rows, title=self.heading())

    def numbers(self) -> TextTable:
        return TextTable(
            [*LABELS, "run_seconds"], [[*(getattr(self, name) for name in LABELS), self.run_seconds]]
        )

    def to_dict(self) -> JsonObject:
        """Everything, as strict JSON values."""
        origin = {"format_version": provenance.JSON_FORMAT_VERSION, "versions": dict(provenance.versions())}
        return provenance.to_json(origin | vars(self))

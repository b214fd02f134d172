"""The main protocols under each receiver, beside the values of a separate scalar program."""

from collections.abc import Iterator

from jaxra.model.scenario import Scenario
from jaxra.plots.charts import Chart, Panel
from jaxra.plots.styles import axis_label
from jaxra.protocols import ACBPC, NOMA, Baseline, Learned, LearnedSIC, SUCRe
from jaxra.results.result import METRICS
from jaxra.studies.paper.claims import Claim, Effort, Line, PaperRuns, at_loads

SOURCE = (
    "The ACBPC paper's cell with a decoding threshold of 0 dB, under five receivers. No paper has these "
    'curves: the values under "source" are from a separate scalar program of the same model.'
)
NOTES = """\
**The SINR.** `mr` and `zf` use its mean over Rayleigh fading, which is a lower bound. `mmse` uses each
block's own channels, so a part of its lead over `zf` is the slack of that bound.

**The neighbours** send at each run's own mean power. A protocol that sends quietly has quiet neighbours.

**Two regimes.** Every run starts from an empty cell. Just below the load at which a curve leaps up, the cell
may stay in overload once it is there; the warnings below name such points.
"""
_SCENARIO = Scenario(min_sinr_db=0)
_CANCELLING = "zf, 8 rounds, residual −20 dB"
_RECEIVERS = {
    "collision": _SCENARIO,
    "mr": _SCENARIO.replace(receiver="mr"),
    "zf": _SCENARIO.replace(receiver="zf"),
    _CANCELLING: _SCENARIO.replace(receiver="zf", decoding_rounds=8, residual_db=-20),
    "mmse": _SCENARIO.replace(receiver="mmse"),
}
_REFERENCE_LOADS = (8000, 15_000)
# The failure of the baseline, SUCRe and ACBPC at those loads.
_REFERENCE = {
    "collision": ((0.9968, 1.0), (0.1428, 0.8107), (0.4770, 0.7479)),
    "mr": ((0.5791, 0.8370), (0.4132, 0.8208), (0.4655, 0.7404)),
    "zf": ((0.3281, 0.8056), (0.1142, 0.8090), (0.4655, 0.7399)),
    _CANCELLING: ((0.0370, 0.7585), (0.0738, 0.8110), (0.4527, 0.7310)),
}
_TOLERANCE = 0.01
"""Three standard errors of the least precise of those values."""


def studies(effort: Effort, runs: PaperRuns) -> Iterator[tuple[str, Chart, list[Claim]]]:
    loads = (
        list(_REFERENCE_LOADS)
        if effort.quick
        else [3000, 5000, 6500, 8000, 10_000, 12_500, 15_000, 20_000, 25_000]
    )
    protocols = [Baseline(), SUCRe(), ACBPC(), *([] if effort.quick else [Learned(), NOMA(), LearnedSIC()])]
    names = ["zf"] if effort.quick else list(_RECEIVERS)
    for name in names:
        scenarios = at_loads(_RECEIVERS[name], loads)
        if name == "mmse":  # its blocks are too costly for a target
            runs.ask(protocols, scenarios, num_trials=4, num_blocks=128)
        else:
            runs.ask(protocols, scenarios, target_stderr=0.002)
    runs.finish()
    panels = [
        Panel(
            axis_label("num_ues"),
            METRICS["failure_probability"].with_unit,
            runs.against_load([Line(p, _RECEIVERS[name]) for p in protocols], loads, "failure_probability"),
            title=f"Receiver: {name}",
            options={"ylim": (-0.02, 1.02)},
        )
        for name in names
    ]
    claims = [
        Claim(
            f"{protocol.name} {name} {load}",
            f"Failure of {protocol.name} under {name}, K0 = {load}",
            value,
            runs(protocol, _RECEIVERS[name].replace(num_ues=load)).failure_probability,
            _TOLERANCE,
        )
        for name in _REFERENCE
        if name in names
        for protocol, values in zip(protocols, _REFERENCE[name], strict=False)
        for load, value in zip(_REFERENCE_LOADS, values, strict=True)
    ]
    chart = Chart("Failure against load in the ACBPC paper's cell, with a 0 dB threshold", panels)
    yield "receivers", chart, claims

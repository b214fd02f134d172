"""The LTE RACH of 3GPP TR 37.868, with access class barring and with massive MIMO protocols."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxra.model.scenario import Scenario
from jaxra.plots.charts import Chart, Curve, Panel
from jaxra.protocols import ACBPC, Baseline, Lottery, SUCRe
from jaxra.results.estimates import Estimate, stack
from jaxra.results.result import METRICS, Result
from jaxra.rules.protocol import Protocol
from jaxra.studies.paper.claims import Claim, Effort, PaperRuns

SOURCE = (
    "3GPP TR 37.868, traffic model 2, with the parameters and timing of Tello-Oquendo's simulator. The "
    "TR's own table of results was not available, so no agreement with it is claimed."
)
NOTES = """\
**The two published values** are from Tello-Oquendo et al., IEEE Trans. Veh. Technol. 67(4), 2018. They are
quoted second hand, from a literature review. The values marked "NumPy" come from a separate program of the
same model.

**The cap on grants.** At its peak the burst brings 31 devices in a block, and a block grants 15. Compare the
first two panels of `protocols`. With no barring the standard RACH gains little when the cap is lifted, so
collisions limit it. SUCRe, ACBPC and the lottery resolve more than 15 pilots in a block, so for them the cap,
and not the protocol, sets the limit. Under static barring the cap causes most failures of all four. The last
three run in the ACBPC paper's cell with 100 antennas, under the same missed detections and lost messages as
the standard RACH.
"""
_BURST = Scenario.preset("tr37868")
_BARRING: dict[str, dict[str, object]] = {
    "none": {},
    "static": {"barring_factor": 0.5, "barring_time_ms": 4000},
    "dynamic": {"barring": "dynamic", "barring_time_ms": 200, "barring_load": 0.5},
}
_IDEAL = Scenario(
    num_ues=1000, burst_blocks=100, num_pilots=15, barring="ideal", retry_probability=1, max_attempts=10_000
)
_PROTOCOLS = (Baseline(), SUCRe(), ACBPC(), Lottery())
_RACH = "Standard RACH"
# Success, its collision probability, and the preambles and the delay in ms of admitted devices.
_NUMPY = {"none": (0.3117, 0.4462, 3.4435, 67.71), "static": (0.9758, 0.1506, 2.4484, 4146.5)}
_TOLERANCES = {"none": (0.005, 0.003, 0.04, 1.0), "static": (0.002, 0.005, 0.03, 30.0)}


def _scenario(barring: str, **changes: object) -> Scenario:
    return _BURST.replace(**_BARRING[barring], **changes)


def studies(effort: Effort, runs: PaperRuns) -> Iterator[tuple[str, Chart, list[Claim]]]:
    devices = [5000, 30_000] if effort.quick else [5000, 10_000, 15_000, 20_000, 25_000, 30_000]
    protocols = _PROTOCOLS[:2] if effort.quick else _PROTOCOLS
    few = 8 if effort.quick else 16
    if not effort.quick:
        runs.ask([Baseline()], [_scenario("none"), _scenario("static")], num_trials=128)
    runs.ask([Baseline()], [_IDEAL], num_trials=256 if effort.quick else 2048)
    for name in _BARRING:
        heaviest = _scenario(name)
        smaller = [_scenario(name, num_ues=count) for count in devices]
        runs.ask([Baseline()], smaller, sized_for=heaviest, num_trials=few)
        # A cap that no block reaches shares the capped runs' programs.
        caps = [_scenario(name, max_grants=cap) for cap in (15, 54)]
        runs.ask(protocols, caps, sized_for=heaviest, num_trials=few)
    runs.finish()
    standard = {name: runs(Baseline(), _scenario(name)) for name in _BARRING}
    yield "burst", _over_time(standard), _claims(standard, runs)
    yield "devices", _against_devices(runs, devices, standard), []
    yield "protocols", _all_protocols(runs, protocols), []


def _success(result: Result) -> Estimate:
    return 1 - result.failure_probability


def _claims(standard: dict[str, Result], runs: PaperRuns) -> list[Claim]:
    claims = [
        Claim("success", "Success without barring (published)", 0.31305, _success(standard["none"]), 0.003),
        Claim(
            "success_barred",
            "Success with p = 0.5, T = 4 s (published)",
            0.9744,
            _success(standard["static"]),
            0.003,
        ),
    ]
    for name, expected in _NUMPY.items():
        result = standard[name]
        ours = {
            "success": _success(result),
            "collision probability": result.collision_probability,
            "preambles": result.mean_attempts_admitted,
            "delay in ms": result.mean_delay_ms,
        }
        for (what, estimate), value, tolerance in zip(ours.items(), expected, _TOLERANCES[name], strict=True):
            key = f"{what.split()[0]}_{name}"
            claims.append(Claim(key, f"Barring {name}: {what} (NumPy)", value, estimate, tolerance))
    cleared = runs(Baseline(), _IDEAL).clearing_blocks
    assert cleared is not None
    return [
        *claims,
        Claim("ideal", "Blocks in which ideal barring clears 1000 devices (NumPy)", 189.4, cleared, 0.8),
    ]


def _over_time(standard: dict[str, Result]) -> Chart:
    def panel(name: str, label: str) -> Panel:
        curves = []
        for style, (barring, result) in enumerate(standard.items()):
            kept = np.s_[: min(result.num_blocks, 5000) : 25]
            seconds = np.arange(result.num_blocks)[kept] * _BURST.block_ms / 1000
            curves.append(Curve(seconds, result.series[name][kept], style, name=f"Barring: {barring}"))
        return Panel("Time (s)", label, curves)

    panels = [panel("admissions", "Admissions per block"), panel("failures", "Failures per block")]
    return Chart("30000 devices in 10 s on the standard RACH", panels)


def _against_devices(runs: PaperRuns, devices: list[int], standard: dict[str, Result]) -> Chart:
    success = []
    delays = []
    for style, (barring, result) in enumerate(standard.items()):
        name = f"Barring: {barring}"
        law = result.delay_distribution
        found = stack([_success(runs(Baseline(), _scenario(barring, num_ues=count))) for count in devices])
        success.append(Curve(devices, found, style, name=name))
        delays.append(Curve(law.delay_ms, law.cdf, style, name=name))
    panels = [
        Panel("Devices", "Share admitted", success),
        Panel("Delay (ms)", "Share of admitted devices", delays, "30000 devices", {"xscale": "log"}),
    ]
    return Chart("The standard RACH: success, and the delay's distribution", panels)


def _all_protocols(runs: PaperRuns, protocols: Sequence[Protocol]) -> Chart:
    def panel(cap: int, delay: bool) -> Panel:
        curves = []
        for protocol in protocols:
            results = [runs(protocol, _scenario(name, max_grants=cap)) for name in _BARRING]
            y = stack([result.mean_delay_ms if delay else _success(result) for result in results])
            curves.append(
                Curve(list(_BARRING), y, protocol.name, name=_RACH if protocol == Baseline() else None)
            )
        label, options = (
            (METRICS["mean_delay_ms"].with_unit, {"yscale": "log"})
            if delay
            else ("Share admitted", {"ylim": (0, 1.03)})
        )
        return Panel(
            "Barring", label, curves, "15 grants in a block" if cap == 15 else "No cap on grants", options
        )

    panels = [panel(cap, delay) for delay in (False, True) for cap in (15, 54)]
    return Chart("30000 devices in 10 s: protocol, barring and the cap on grants", panels)

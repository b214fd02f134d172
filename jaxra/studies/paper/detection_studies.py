"""Activity detection beside published values, and grant-free access beside the protocols with a step 2."""

from collections.abc import Iterator

import numpy as np

from jaxra.model import detection
from jaxra.model.scenario import Scenario
from jaxra.plots.charts import Chart, Curve, Panel, exact
from jaxra.plots.styles import axis_label
from jaxra.protocols import ACBPC, NOMA, Baseline, Learned, SUCRe
from jaxra.results.detection import LABELS
from jaxra.results.estimates import Estimate, stack
from jaxra.results.result import METRICS, Result
from jaxra.rules.protocol import Protocol
from jaxra.run.detecting import detect
from jaxra.studies.paper.claims import Claim, Effort, PaperRuns, at_loads

SOURCE = (
    "Covariance maximum likelihood (Fengler, Haghighatshoar, Jung and Caire, arXiv:1910.11266), with "
    "N = 1000, L = 64 and SNRs from −15 to 0 dB. The published values are read by eye, to about 5%, from the "
    "curves of coordinate descent in the figure that esollila/CLMP stores for Fig. 2 of arXiv:2405.02741."
)
NOTES = """\
**The same 30 symbols.** SUCRe, ACBPC and the learned protocol spend 10 in each of steps 1 to 3, and their
energy includes step 3. Grant-free access has 200 pilots of 30 symbols, and a threshold of −20 dB.

**In favour of grant-free access:** a UE that is alone on a declared pilot is taken to be decoded, though it
sends no data here. The BS knows the interference. False alarms cost nothing. All 30 symbols share one
channel.

**In favour of the others:** step 3 always decodes, and the data of other UEs does no harm. A UE learns within
the block whether to go on. Grant-free access has one threshold at all loads, and cancels nobody.

**Operations** are real multiplications and additions. With a step 2, the BS correlates M antennas with the
pilots twice, and forms the answer once. The detector forms S, and then runs its measured number of rounds.
"""
# K, M, and the published miss probability and exact recovery.
_PUBLISHED = ((50, 20, 0.067, 0.01), (50, 40, 0.019, 0.32), (50, 60, 0.0058, 0.73), (30, 20, 0.022, 0.47))
_READING_ERROR = 0.05
_RECOVERY_TOLERANCE = 0.03
"""The tolerance of an exact recovery, which is read from a linear axis and has its own sampling error."""
_GRANT_FREE = Scenario.preset("grant_free")
_OPERATIONS_IN_A_PRODUCT = 8
"""A complex multiplication and addition."""


def studies(effort: Effort, runs: PaperRuns) -> Iterator[tuple[str, Chart, list[Claim]]]:
    yield _one_block(effort)
    yield "grant_free", _against_load(effort, runs), []


def _one_block(effort: Effort) -> tuple[str, Chart, list[Claim]]:
    claims = []
    curves = []
    for style, (active, antennas, miss, recovery) in enumerate(_PUBLISHED[: 1 if effort.quick else None]):
        trials = 200 if effort.quick else 1000
        found = detect(
            num_active=active,
            num_antennas=antennas,
            num_trials=trials,
            seed=effort.seed,
            progress=effort.progress,
        )
        case = f"K = {active}, M = {antennas}"
        for name, value, tolerance in (
            ("miss_probability", miss, round(_READING_ERROR * miss, 5)),
            ("exact_recovery", recovery, _RECOVERY_TOLERANCE),
        ):
            statement = f"{LABELS[name]} at {case} (read from a figure)"
            claims.append(
                Claim(f"{name} {active} {antennas}", statement, value, getattr(found, name), tolerance)
            )
        curve = found.curve
        seen = (curve.false_alarm_probability.value > 0) & (curve.miss_probability.value > 0)
        curves.append(
            Curve(curve.false_alarm_probability.value[seen], curve.miss_probability[seen], style, name=case)
        )
    panel = Panel(
        LABELS["false_alarm_probability"],
        LABELS["miss_probability"],
        curves,
        options={"xscale": "log", "yscale": "log"},
    )
    return "detection", Chart("1000 pilots of 64 symbols, with SNRs from −15 to 0 dB", [panel]), claims


def _against_load(effort: Effort, runs: PaperRuns) -> Chart:
    loads = [15_000] if effort.quick else [5000, 8000, 15_000, 30_000, 45_000, 55_000, 65_000, 80_000]
    # Each name's protocol, scenario and style.
    cases: dict[str, tuple[Protocol, Scenario, str]] = {
        "SUCRe": (SUCRe(), Scenario(), "sucre"),
        "Grant-free, full power": (Baseline(), _GRANT_FREE, "baseline"),
    }
    if not effort.quick:
        cases |= {
            "ACBPC": (ACBPC(), Scenario(), "acbpc"),
            "Learned": (Learned(), Scenario(), "learned"),
            "Grant-free, ACBPC's power control": (NOMA(levels_db=np.zeros(1)), _GRANT_FREE, "noma"),
        }
    for protocol, scenario, _ in cases.values():
        sizes = {"num_trials": 4, "num_blocks": 64 if effort.quick else 192, "warmup_blocks": 128}
        scenarios = at_loads(scenario, loads)
        runs.ask([protocol], scenarios, **(sizes if scenario == _GRANT_FREE else {"target_stderr": 0.002}))
    runs.finish()
    results = {
        name: [runs(protocol, each) for each in at_loads(scenario, loads)]
        for name, (protocol, scenario, _) in cases.items()
    }

    def panel(label: str, values: dict[str, list[Estimate]], scale: str = "linear") -> Panel:
        curves = [Curve(loads, stack(own), cases[name][2], name=name) for name, own in values.items()]
        return Panel(axis_label("num_ues"), label, curves, options={"yscale": scale})

    def of(metric: str) -> dict[str, list[Estimate]]:
        return {name: [getattr(each, metric) for each in own] for name, own in results.items()}

    false_alarms = {
        name: [each.reports["false_alarm_probability"] for each in own]
        for name, own in results.items()
        if cases[name][1] == _GRANT_FREE
    }
    panels = [
        panel(METRICS["failure_probability"].with_unit, of("failure_probability")),
        panel(METRICS["worst_decile_failure"].with_unit, of("worst_decile_failure")),
        panel(METRICS["energy_with_step3"].with_unit, of("energy_with_step3"), "log"),
        panel(
            "Operations of the BS in a block",
            {name: list(map(_operations, own)) for name, own in results.items()},
            "log",
        ),
        panel(LABELS["false_alarm_probability"], false_alarms),
    ]
    return Chart("The same 30 symbols in a block, in the ACBPC paper's cell", panels)


def _operations(result: Result) -> Estimate:
    scenario = result.scenario
    length = scenario.network.decoding.pilot_length
    one_product = _OPERATIONS_IN_A_PRODUCT * scenario.num_antennas * length**2
    if not scenario.network.decoding.is_grant_free:
        return exact(3 * one_product)
    return one_product + result.reports["detector_rounds"] * detection.operations(scenario.num_pilots, length)

"""The four figures of the ACBPC paper, and one of all protocols."""

from collections.abc import Callable

import numpy as np

from jaxra.model.scenario import Scenario
from jaxra.plots.charts import Chart, Curve, Panel, exact, metric_label
from jaxra.protocols import Baseline, SoftSUCRe
from jaxra.results.estimates import Estimate
from jaxra.rules.protocol import Protocol
from jaxra.studies.paper.acbpc_runs import ALL_PROTOCOLS, BLURRED, PAPER, QUIET, RIVALS, Study, at_loads
from jaxra.theory import resolution_bound

LOAD = "Inactive UEs, K0"
DISTANCE = "Distance from the BS (m)"
MOST_CONTENDERS = 22
_FULL_POWER_W = 0.1
_Case = tuple[Protocol, Scenario, str, int]
_ON_AND_OFF: list[_Case] = [
    (protocol, *case) for protocol in RIVALS for case in ((PAPER, "", 0), (QUIET, "no interference", 1))
]
_WITH_SOFT: list[_Case] = [(protocol, PAPER, "", 0) for protocol in (*RIVALS, SoftSUCRe())]
_BLURRED: list[_Case] = [(protocol, BLURRED, "σβ = 0.2", 1) for protocol in RIVALS]


def charts(study: Study) -> dict[str, Chart]:
    """The paper's four."""
    return {
        "figure1_load": _against_load(study),
        "figure2_collisions": _collisions(study),
        "figure3_distance": _against_distance(study),
        "figure4_energy": _energy(study),
    }


def one_attempt_if_admitted(failure: Estimate) -> Estimate:
    """10 P_fail + (1 − P_fail): the mean attempts if every admitted UE had needed only one."""
    return (PAPER.max_attempts - 1) * failure + 1


def resolved(study: Study, protocol: Protocol, scenario: Scenario) -> tuple[np.ndarray, Estimate]:
    """Resolution inside the retry loop, for the numbers of contenders that were seen at least 10 times."""
    pilots = study.runs(protocol, scenario).by_contenders
    kept = (pilots.contenders <= MOST_CONTENDERS) & (pilots.num_samples >= 10)
    return pilots.contenders[kept], pilots.resolved[kept]


def _against_load(study: Study) -> Chart:
    def curves(metric: str, change: Callable[[Estimate], Estimate] = lambda y: y) -> list[Curve]:
        return [
            Curve(
                study.loads,
                change(study.runs.along(p, at_loads(s, study.loads), metric)),
                p.name,
                note,
                variant,
            )
            for p, s, note, variant in [(Baseline(), PAPER, "", 0), *_ON_AND_OFF]
        ]

    as_printed = curves("failure_probability", one_attempt_if_admitted)
    return Chart(
        "Figure 1: against load. The baseline ignores interference",
        [
            Panel(LOAD, "Mean attempts", curves("mean_attempts"), "(a) The true mean"),
            Panel(
                LOAD,
                "10 P_fail + (1 − P_fail)",
                as_printed,
                "(a′) Not a mean: admitted UEs counted as 1 attempt",
            ),
            Panel(LOAD, "Failure probability", curves("failure_probability"), "(b)"),
            Panel(LOAD, "Contenders per pilot", curves("contenders_per_pilot"), "(b′)"),
        ],
    )


def _collisions(study: Study) -> Chart:
    sizes = np.arange(1, MOST_CONTENDERS + 1)
    curves = [Curve(*resolved(study, p, s), p.name, note, variant) for p, s, note, variant in _ON_AND_OFF]
    curves.append(Curve(sizes, exact(resolution_bound(sizes)), "theory", name="Bound (1 − 1/n)^(n−1)"))
    options = {"xticks": [1, 5, 10, 15, 20], "ylim": (0, 1.02)}
    wins = _by_ring(study, _ON_AND_OFF, "win_probability")
    return Chart(
        "Figure 2: collisions inside the retry loop, K0 = 15000",
        [
            Panel("Contenders on the pilot, n", "Chance of resolving", curves, "(a)", options),
            Panel(DISTANCE, metric_label("win_probability"), wins, "(b)"),
        ],
    )


def _against_distance(study: Study) -> Chart:
    cases = _WITH_SOFT + _BLURRED
    as_printed = _by_ring(study, cases, "failure_probability", one_attempt_if_admitted)
    return Chart(
        "Figure 3: against distance, K0 = 15000, with interference",
        [
            Panel(DISTANCE, "Mean attempts", _by_ring(study, cases, "mean_attempts"), "(a) The true mean"),
            Panel(
                DISTANCE,
                "10 P_fail + (1 − P_fail)",
                as_printed,
                "(a′) Not a mean: admitted UEs counted as 1 attempt",
            ),
            Panel(DISTANCE, "Failure probability", _by_ring(study, cases, "failure_probability"), "(b)"),
        ],
    )


def _energy(study: Study) -> Chart:
    energy = _by_ring(study, _WITH_SOFT, "energy", lambda y: _FULL_POWER_W * y)
    return Chart(
        "Figure 4: power and energy, K0 = 15000, with interference",
        [
            Panel(
                DISTANCE,
                metric_label("mean_power"),
                _by_ring(study, _WITH_SOFT, "mean_power"),
                "(a)",
                {"yscale": "log"},
            ),
            Panel(
                DISTANCE,
                "Energy × bandwidth (J Hz)",
                energy,
                "(b) Step-1 pilots, ρmax = 0.1 W",
                {"yscale": "log"},
            ),
        ],
    )


def overview(study: Study) -> Chart:
    loads = study.overview_loads

    def panel(metric: str, **options: str) -> Panel:
        curves = [
            Curve(loads, study.runs.along(p, at_loads(PAPER, loads), metric), p.name) for p in ALL_PROTOCOLS
        ]
        return Panel(LOAD, metric_label(metric), curves, options=options)

    panels = [panel("failure_probability"), panel("worst_ring_failure"), panel("energy", yscale="log")]
    return Chart("Nine protocols in the ACBPC paper's cell, at their default parameters", panels)


def _by_ring(
    study: Study, cases: list[_Case], metric: str, change: Callable[[Estimate], Estimate] = lambda y: y
) -> list[Curve]:
    rings = [study.by_distance(protocol, scenario) for protocol, scenario, _, _ in cases]
    return [
        Curve(ring.centres_m, change(getattr(ring, metric)), protocol.name, note, variant)
        for ring, (protocol, _, note, variant) in zip(rings, cases, strict=True)
    ]

"""The ACBPC paper: its runs, its four figures, and each number that it states, beside ours."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator

import numpy as np

from jaxra.backend import draws
from jaxra.backend.budget import CHUNK
from jaxra.model.channel.ues import draw_now
from jaxra.model.scenario import Scenario
from jaxra.plots.charts import Chart, Curve, Panel, exact
from jaxra.protocols import (
    ACBPC,
    SUCRGBPA,
    SUCRIPA,
    Baseline,
    Hybrid,
    Lottery,
    ShapedLottery,
    SoftSUCRe,
    SUCRe,
)
from jaxra.results.estimates import Estimate, binomial, normal
from jaxra.results.metrics import ByDistance
from jaxra.results.result import METRICS
from jaxra.rules.protocol import Protocol
from jaxra.run.collision import collisions
from jaxra.studies.paper.claims import Claim, Effort, Line, PaperRuns, at_loads, crossing, farthest
from jaxra.theory import resolution_bound

PAPER = Scenario()
QUIET = Scenario(interference=False)
BLURRED = Scenario(gain_error_std=0.2)
BURST = Scenario(num_ues=2000, burst_blocks=100, num_pilots=60, num_antennas=50, backoff_window=2)
"""The burst of the SUCR-IPA paper, in the ACBPC paper's cell."""
QUIET_BURST = BURST.replace(interference=False)
RIVALS = (SUCRe(), ACBPC())
ALL_PROTOCOLS = (
    Baseline(),
    *RIVALS,
    SoftSUCRe(),
    SUCRIPA(),
    SUCRGBPA(),
    Hybrid(),
    Lottery(),
    ShapedLottery(),
)
_ON_A_CURVE = 0.01
"""A standard error that the first round of trials meets, so that a curve's points share short programs."""
LOAD = "Inactive UEs, K0"
DISTANCE = "Distance from the BS (m)"
MOST_CONTENDERS = 22
_FULL_POWER_W = 0.1
_ON_AND_OFF = [
    line
    for protocol in RIVALS
    for line in (Line(protocol, PAPER), Line(protocol, QUIET, note="no interference", variant=1))
]
_WITH_SOFT = [Line(protocol, PAPER) for protocol in (*RIVALS, SoftSUCRe())]
_BLURRED = [Line(protocol, BLURRED, note="σβ = 0.2", variant=1) for protocol in RIVALS]
SOURCE = (
    'Marinello, Abrão, Souza, de Carvalho and Popovski, "Achieving Fair Random Access Performance in Massive '
    'MIMO Crowded Machine-Type Networks", arXiv:2001.03802. K0 = 15000 with interference, unless said.'
)
NOTES = """\
**Mean attempts.** The paper's 8.275 and 7.731 are, to within 0.01, 10 P_fail + (1 − P_fail) of its own
failure probabilities: what one gets if every admitted UE needed about one attempt. ACBPC cannot do that,
since each attempt has the same small chance. The SUCRe authors' public script shows the same signature,
because it looks up the winner's attempt count at the wrong index. The ACBPC paper's code is not public, so
that it shares this slip is an inference. jaxra reports the true mean, under which ACBPC needs slightly more
attempts than SUCRe here while failing less. The failure probabilities are not affected. Panels (a′) show
the other quantity.

**Resolution depends on K0**, because the backlog is rich in weak UEs, and more so at a higher load.

**Soft SUCRe** is rebuilt from the paper's summary of it, with λ = K0 Pa / τp. Its distances depend on λ,
which was not fitted.

**The burst** is that of Han, Guo and Li (arXiv:1611.00491): 2000 UEs over 100 blocks, τp = 60, M = 50, a
backoff of 1 or 2 blocks. It runs here in the ACBPC paper's cell, and the BS finds idle pilots from energy
alone.
"""
# Tolerances: for a simulated probability, for mean attempts, and for a distance read off a plot.
_CHANCE = 0.006
_ATTEMPTS = 0.06
_METRES = 10.0


@dataclasses.dataclass(frozen=True)
class Study:
    runs: PaperRuns
    loads: list[int]
    """K0 in the paper's Figure 1."""
    overview_loads: list[int]
    """K0 in the figure of all protocols."""

    def by_distance(self, protocol: Protocol, scenario: Scenario = PAPER) -> ByDistance:
        rings = self.runs(protocol, scenario).by_distance
        assert rings is not None
        return rings


def run(effort: Effort, runs: PaperRuns) -> Study:
    """Run the points of the paper's four figures and of its claims. `run_overview` adds the others."""
    if effort.quick:
        loads = [2000, 5000, 8000, 10_000, 11_000, 12_000, 15_000, 20_000, 28_000]
        overview = [8000, 15_000, 28_000]
    else:
        loads = [*range(1000, 16_000, 1000), *range(16_000, 28_001, 2000)]
        overview = [4000, 6000, 8000, 10_000, 12_000, 15_000, 20_000, 28_000]
    blocks = _blocks_on_a_curve(effort)
    at_point = 0.001 if effort.quick else 0.0003

    runs.ask([SUCRe(), SUCRIPA()], [BURST, QUIET_BURST])  # first: their compiling then overlaps with runs
    runs.ask(RIVALS, [PAPER, QUIET, BLURRED], target_stderr=at_point)
    runs.ask([SoftSUCRe()], [PAPER], target_stderr=at_point)
    runs.ask(
        RIVALS, at_loads(PAPER, loads) + at_loads(QUIET, loads), num_blocks=blocks, target_stderr=_ON_A_CURVE
    )
    runs.ask([Baseline()], at_loads(PAPER, loads), num_blocks=blocks, target_stderr=_ON_A_CURVE)
    runs.finish()
    return Study(runs, loads, overview)


def run_overview(effort: Effort, study: Study) -> None:
    scenarios = at_loads(PAPER, study.overview_loads)
    study.runs.ask(ALL_PROTOCOLS, scenarios, num_blocks=_blocks_on_a_curve(effort), target_stderr=_ON_A_CURVE)
    study.runs.finish()


def _blocks_on_a_curve(effort: Effort) -> int:
    return 128 if effort.quick else 384


def charts(study: Study) -> dict[str, Chart]:
    """The paper's four figures, by the names of their files."""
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
    curves = functools.partial(study.runs.against_load, [Line(Baseline(), PAPER), *_ON_AND_OFF], study.loads)
    contenders = Panel(LOAD, "Contenders per pilot", curves("contenders_per_pilot"), "(b′)")
    panels = [*_attempts_and_failure(LOAD, curves), contenders]
    return Chart("Figure 1: against load. The baseline ignores interference", panels)


def _attempts_and_failure(x_label: str, curves: Callable[[str], list[Curve]]) -> list[Panel]:
    """The three panels that Figures 1 and 3 share, from the curves of each metric."""
    failures = curves("failure_probability")
    as_printed = [dataclasses.replace(each, y=one_attempt_if_admitted(each.y)) for each in failures]
    warning = "(a′) Not a mean: admitted UEs counted as 1 attempt"
    return [
        Panel(x_label, "Mean attempts", curves("mean_attempts"), "(a) The true mean"),
        Panel(x_label, "10 P_fail + (1 − P_fail)", as_printed, warning),
        Panel(x_label, "Failure probability", failures, "(b)"),
    ]


def _collisions(study: Study) -> Chart:
    sizes = np.arange(1, MOST_CONTENDERS + 1)
    curves = []
    for line in _ON_AND_OFF:
        contenders, chances = resolved(study, line.protocol, line.scenario)
        curves.append(line.curve(contenders, chances))
    curves.append(Curve(sizes, exact(resolution_bound(sizes)), "theory", name="Bound (1 − 1/n)^(n−1)"))
    options = {"xticks": [1, 5, 10, 15, 20], "ylim": (0, 1.02)}
    wins = _by_ring(study, _ON_AND_OFF, "win_probability")
    return Chart(
        "Figure 2: collisions inside the retry loop, K0 = 15000",
        [
            Panel("Contenders on the pilot, n", "Chance of resolving", curves, "(a)", options),
            Panel(DISTANCE, METRICS["win_probability"].with_unit, wins, "(b)"),
        ],
    )


def _against_distance(study: Study) -> Chart:
    panels = _attempts_and_failure(DISTANCE, functools.partial(_by_ring, study, _WITH_SOFT + _BLURRED))
    return Chart("Figure 3: against distance, K0 = 15000, with interference", panels)


def _energy(study: Study) -> Chart:
    power = _by_ring(study, _WITH_SOFT, "mean_power")
    in_symbols = _by_ring(study, _WITH_SOFT, "energy")
    energy = [dataclasses.replace(each, y=_FULL_POWER_W * each.y) for each in in_symbols]
    log = {"yscale": "log"}
    panels = [
        Panel(DISTANCE, METRICS["mean_power"].with_unit, power, "(a)", log),
        Panel(DISTANCE, "Energy × bandwidth (J Hz)", energy, "(b) Step-1 pilots, ρmax = 0.1 W", log),
    ]
    return Chart("Figure 4: power and energy, K0 = 15000, with interference", panels)


def overview(study: Study) -> Chart:
    lines = [Line(protocol, PAPER) for protocol in ALL_PROTOCOLS]

    def panel(metric: str, **options: str) -> Panel:
        curves = study.runs.against_load(lines, study.overview_loads, metric)
        return Panel(LOAD, METRICS[metric].with_unit, curves, options=options)

    panels = [panel("failure_probability"), panel("worst_ring_failure"), panel("energy", yscale="log")]
    return Chart("Nine protocols in the ACBPC paper's cell, at their default parameters", panels)


def _by_ring(study: Study, lines: list[Line], metric: str) -> list[Curve]:
    rings = {line: study.by_distance(line.protocol, line.scenario) for line in lines}
    return [line.curve(own.centres_m, getattr(own, metric)) for line, own in rings.items()]


def _claims(study: Study, seed: int) -> list[Claim]:
    return [
        *_of_load(study),
        *_of_collisions(study, seed),
        *_of_distance(study, seed),
        *_of_energy(study),
        *_of_burst(study),
    ]


def _of_load(study: Study) -> Iterator[Claim]:
    sucre = study.runs(SUCRe(), PAPER)
    acbpc = study.runs(ACBPC(), PAPER)
    for label, result, failure, attempts in (
        ("SUCRe", sucre, 0.8082, 8.275),
        ("ACBPC", acbpc, 0.7468, 7.731),
    ):
        name = result.protocol.name
        as_printed = one_attempt_if_admitted(result.failure_probability)
        yield Claim(
            f"failure_{name}", f"{label}: failure probability", failure, result.failure_probability, _CHANCE
        )
        yield Claim(f"attempts_{name}", f"{label}: mean attempts", attempts, result.mean_attempts, _ATTEMPTS)
        text = f"{label}: the same figure, read as 10 P_fail + (1 − P_fail)"
        yield Claim(f"attempts_as_printed_{name}", text, attempts, as_printed, _ATTEMPTS)
    gap = sucre.failure_probability - acbpc.failure_probability
    yield Claim("failure_gap", "ACBPC fails less than SUCRe by", 0.0614, gap, _CHANCE)
    extra = acbpc.admissions_per_block - sucre.admissions_per_block
    yield Claim("extra_admissions", "Further UEs that ACBPC admits per block", 0.921, extra, 15 * _CHANCE)
    curves = (
        study.runs.along(p, at_loads(PAPER, study.loads), "failure_probability") for p in (SUCRe(), ACBPC())
    )
    load = crossing(study.loads, *curves)
    yield Claim("crossover_load", "K0 above which ACBPC fails less", 11_000, load, 1000)
    yield Claim("crossover_ratio", "The same, in units of τp / Pa", 1.1, 1e-4 * load, 0.1)


def _of_collisions(study: Study, seed: int) -> Iterator[Claim]:
    def at(protocol: Protocol, scenario: Scenario, sizes: np.ndarray | int) -> Estimate:
        contenders, chances = resolved(study, protocol, scenario)
        return chances[np.searchsorted(contenders, sizes)]

    sizes = np.arange(4, 21)
    size = crossing(sizes, at(ACBPC(), PAPER, sizes), at(SUCRe(), PAPER, sizes))
    yield Claim(
        "crossover_contenders", "Contenders at which ACBPC overtakes SUCRe (between 7 and 9)", 8, size, 1
    )
    gap = farthest(at(ACBPC(), QUIET, sizes) - resolution_bound(sizes), 0)
    yield Claim(
        "near_bound", "ACBPC without interference minus the bound, at worst over 4 to 20", 0, gap, 0.02
    )
    yield Claim(
        "bound_limit",
        "ACBPC without interference resolves, at 20 contenders",
        0.3678,
        at(ACBPC(), QUIET, 20),
        0.02,
    )
    fall = at(SUCRe(), PAPER, 20) - at(SUCRe(), PAPER, 10)
    yield Claim("sucre_falls", "SUCRe's resolution at 20 contenders minus that at 10", 0, fall, relation="<")
    light = 5000
    change = at(SUCRe(), PAPER, 5) - at(SUCRe(), PAPER.replace(num_ues=light), 5)
    text = f"Resolution does not depend on K0: SUCRe with 5 contenders, K0 = 15000 minus K0 = {light}"
    yield Claim("independent_of_load", text, 0, change, 0.02)
    harm = operator.sub(*(at(ACBPC(), scenario.replace(num_ues=light), 1) for scenario in (PAPER, QUIET)))
    yield Claim(
        "lone_ue",
        f"Effect of interference on a lone ACBPC UE's admission, K0 = {light}",
        0,
        harm,
        relation="<",
    )
    pairs = collisions(SUCRe(), PAPER, contenders=[2], num_trials=20_000, seed=seed).resolved[0]
    yield Claim("sucre_up_to_90", "SUCRe resolves up to 90% of collisions: two fresh UEs", 0.9, pairs, 0.03)


def _of_distance(study: Study, seed: int) -> Iterator[Claim]:
    sucre, acbpc, soft = (study.by_distance(protocol) for protocol in (SUCRe(), ACBPC(), SoftSUCRe()))
    centres = sucre.centres_m
    ues = draw_now(draws.from_integers(seed), PAPER.network.source(), CHUNK)

    def share(inside: np.ndarray) -> Estimate:
        return binomial(np.mean(inside), CHUNK)

    def within(distance: Estimate) -> Estimate:
        low, centre, high = (
            share(np.asarray(ues.distance_m) < d) for d in (distance.low, distance.value, distance.high)
        )
        return normal(centre.value, np.hypot(centre.stderr, (high.value - low.value) / 4))

    wins = crossing(centres, acbpc.win_probability, sucre.win_probability)
    yield Claim("wins_distance", "Distance within which SUCRe wins more collisions (m)", 90, wins, _METRES)
    near = within(normal(90, 0))
    yield Claim("ues_within_90", "UEs within 90 m", 2196, PAPER.num_ues * near, 60)
    yield Claim("ues_beyond_90", "UEs beyond 90 m", 12_804, PAPER.num_ues * (1 - near), 60)
    yield Claim("share_beyond_90", "Share of UEs beyond 90 m", 0.854, 1 - near, 0.004)
    text = "ACBPC at every distance: {}, in the ring farthest from the paper's value"
    yield Claim(
        "flat_failure", text.format("failure"), 0.75, farthest(acbpc.failure_probability, 0.75), 0.025
    )
    yield Claim(
        "flat_attempts", text.format("mean attempts"), 7.73, farthest(acbpc.mean_attempts, 7.73), 0.25
    )
    fails = crossing(centres, sucre.failure_probability, acbpc.failure_probability)
    yield Claim("failure_distance", "Distance within which SUCRe fails less (m)", 100, fails, _METRES)
    yield Claim("area_better", "Share of the cell in which ACBPC fails less", 0.8, 1 - within(fails), 0.04)

    changes = [
        operator.sub(*(study.runs(p, s).failure_probability for s in (BLURRED, PAPER)))
        for p in (SUCRe(), ACBPC())
    ]
    yield Claim("blur_sucre", "σβ = 0.2 lowers SUCRe's failure: change", 0, changes[0], relation="<")
    yield Claim("blur_acbpc", "σβ = 0.2 hardly moves ACBPC's failure: change", 0, changes[1], 0.01)
    beats = crossing(centres, soft.mean_attempts, acbpc.mean_attempts)
    yield Claim(
        "soft_distance", "Distance within which soft SUCRe needs fewer attempts (m)", 160, beats, _METRES
    )
    yield Claim("soft_share", "Share of UEs within that distance", 0.49, within(beats), 0.06)
    yield Claim("share_within_160", "Share of UEs within 160 m", 0.49, within(normal(160, 0)), 0.005)
    yield Claim(
        "power_cap", "The power cap binds very rarely: share of UEs", 0, share(np.asarray(ues.gain) < 1), 0.05
    )


def _of_energy(study: Study) -> Iterator[Claim]:
    sucre, acbpc, soft = (study.by_distance(protocol) for protocol in (SUCRe(), ACBPC(), SoftSUCRe()))
    for label, name, other in (("SUCRe", "sucre", sucre), ("soft SUCRe", "soft_sucre", soft)):
        worst = farthest(acbpc.energy / other.energy, 0)
        yield Claim(
            f"less_energy_{name}", f"ACBPC's energy over {label}'s, in the worst ring", 1, worst, relation="<"
        )
    middle = (acbpc.energy / soft.energy)[np.searchsorted(acbpc.centres_m, 137.5)]
    yield Claim("energy_at_137", "ACBPC's energy over soft SUCRe's at 137.5 m", 0.12, middle, 0.02)
    yield Claim("saving_at_137", "The same, as a saving", 0.88, 1 - middle, 0.02)


def _of_burst(study: Study) -> Iterator[Claim]:
    for label, protocol, share in (("SUCR-IPA", SUCRIPA(), 0.9), ("SUCRe", SUCRe(), 0.55)):
        for suffix, cell, scenario in (("", "with", BURST), ("_quiet", "without", QUIET_BURST)):
            first = study.runs(protocol, scenario).attempts_histogram[0]
            text = f"SUCR-IPA paper's burst, {label} {cell} interference: admitted at the first attempt"
            yield Claim(f"burst_{protocol.name}{suffix}", text, share, first, 0.03)


def studies(effort: Effort, runs: PaperRuns) -> Iterator[tuple[str, Chart, list[Claim]]]:
    study = run(effort, runs)
    for name, chart in charts(study).items():
        yield name, chart, []
    claims = _claims(study, effort.seed)
    run_overview(effort, study)
    yield "all_protocols", overview(study), claims

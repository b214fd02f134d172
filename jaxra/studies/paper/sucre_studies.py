"""The studies of the SUCRe paper, in its cell, with its 10 dB of shadowing."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import special

from jaxra.backend import compiling
from jaxra.model.cell import Cell
from jaxra.model.channel.ues import UEs
from jaxra.model.scenario import Scenario
from jaxra.plots.charts import Chart, Curve, Panel, exact
from jaxra.protocols import Baseline, SUCRe
from jaxra.results.estimates import Estimate, binomial, normal, stack
from jaxra.results.result import METRICS
from jaxra.run.collision import Collisions, collisions
from jaxra.run.pure import build_cell, ra_block
from jaxra.studies.paper.acbpc import LOAD
from jaxra.studies.paper.claims import Claim, Effort, Line, PaperRuns, at_loads, farthest
from jaxra.theory import sucre_repeat_probability

SOURCE = (
    'Björnson, de Carvalho, Sørensen, Larsson and Popovski, "A Random Access Protocol for Pilot Allocation '
    'in Crowded Massive MIMO Systems", IEEE Trans. Wireless Commun. 16(4), 2017, arXiv:1604.04248.'
)
NOTES = """\
**The reference values** marked "script" are the output of the authors' MATLAB scripts (v1.1) under Octave
7.3, with τp = 10. They are not printed in the paper, and this report does not cover every number in its
text.

**90% success at K0 = 10000** is printed in the paper, but its current script gives about 60%, as jaxra
does.

**Interference.** The script redraws a neighbour-cell UE's shadowing only once, against the mirror image of
the centre BS, which nearly doubles ω̄. jaxra redraws until the UE's own BS is the stronger, and the
script's rows with interference were made with that rule.

**Mean attempts.** The script looks up the winner's attempt count at the wrong index. Its values here are
from a corrected count.

**Line of sight.** The script draws this cell's shadowing under the association test of its Rayleigh cell,
which favours strong UEs more. jaxra associates with the line-of-sight cell's own numbers, and so resolves
up to 0.04 more of the large collisions. Given UEs drawn the script's way, jaxra matches the script.

**The bias axis** is in the script's unit, of which one is τp units of jaxra's `bias`.
"""
_SCENARIO = Scenario(shadowing_db=10)
_QUIET = _SCENARIO.replace(interference=False)
_TWO_UES = Scenario(num_pilots=30, interference=False)
_CHANNELS = {
    "Uncorrelated Rayleigh": _QUIET,
    "Correlated Rayleigh": _QUIET.replace(channel="correlated"),
    "Line of sight": Scenario(channel="los", interference=False),
    "Line of sight, power back-off": Scenario(channel="los", power_backoff_db=30, interference=False),
}
# The chance of resolving 2 and 10 contenders at M = 100, from the authors' script, in the order above.
_SCRIPT_RESOLVED = ((0.9519, 0.6500), (0.9300, 0.6524), (0.9680, 0.3145), (0.9787, 0.5274))
_ANTENNAS = "BS antennas, M"
_Part = tuple[Chart, list[Claim]]


def studies(effort: Effort, runs: PaperRuns) -> Iterator[tuple[str, Chart, list[Claim]]]:
    yield "estimators", *_estimators(effort)
    yield "two_ues", *_two_ues(effort)
    yield "channels", *_channels(effort)
    yield "bias", *_bias(effort)
    yield "load", *_load(effort, runs)


def _pair(key: Array, cell: Cell, gains: Array, *, size: int) -> tuple[Array, Array]:
    """α̂ and the decisions of two UEs with these gains on one pilot, [size, 2]."""
    gains = jnp.broadcast_to(gains, (size, 2))
    outcome = ra_block(key, SUCRe(bias=0), cell, UEs(gains, gains, 0 * gains, gains, gains + 0j), pilots=0)
    return outcome.total_estimate, outcome.repeated


def _run_pair(
    effort: Effort, index: int, scenario: Scenario, gains: list[float]
) -> tuple[np.ndarray, np.ndarray]:
    key = jax.random.fold_in(jax.random.key(effort.seed), index)
    cell = build_cell(SUCRe(), scenario)
    size = 5000 if effort.quick else 40_000
    return jax.device_get(compiling.call(_pair, key, cell, np.array(gains), size=size))


def _mean(samples: np.ndarray) -> Estimate:
    return normal(samples.mean(), samples.std(ddof=1) / np.sqrt(samples.size))


def _estimators(effort: Effort) -> _Part:
    antennas = [20, 30, 40, 50, 70, 100, 140, 200]
    total = 2 * _TWO_UES.num_pilots
    names = {"simple": "Simple (M)", "gamma": "Gamma ratio", "ml": "Maximum likelihood"}
    biases = []
    errors = []
    for style, (estimator, name) in enumerate(names.items()):
        scenarios = [_TWO_UES.replace(num_antennas=count, estimator=estimator) for count in antennas]
        relative = [_run_pair(effort, s.num_antennas, s, [1.0, 1.0])[0][:, 0] / total - 1 for s in scenarios]
        biases.append(Curve(antennas, stack([_mean(error) for error in relative]), style, name=name))
        errors.append(Curve(antennas, stack([_mean(error**2) for error in relative]), style, name=name))
    panels = [
        Panel(_ANTENNAS, "Relative bias of the estimate of α", biases),
        Panel(_ANTENNAS, "Normalised mean squared error", errors, options={"yscale": "log"}),
    ]
    return Chart("Estimators of α: two UEs at 0 dB, τp = 30", panels), []


def _two_ues(effort: Effort) -> _Part:
    gaps_db = np.linspace(-6, 6, 13 if effort.quick else 25)
    repeats = []
    resolved = []
    claims = []
    gains = np.stack([np.ones_like(gaps_db), 10 ** (gaps_db / 10)], axis=1)
    for variant, antennas in enumerate((100, 500)):
        scenario = _TWO_UES.replace(num_antennas=antennas)
        own = _TWO_UES.num_pilots * gains
        decisions = np.array(
            [_run_pair(effort, i, scenario, pair)[1] for i, pair in enumerate(gains.tolist())]
        )
        shares = decisions.mean(axis=1)
        size = decisions.shape[1]
        note = f"M = {antennas}"
        theory = sucre_repeat_probability(own, own.sum(axis=1, keepdims=True), num_antennas=antennas, bias=0)
        for ue in range(2):
            repeats.append(
                Curve(gaps_db, binomial(shares[:, ue], size), 1 + ue, note, variant, f"UE {ue + 1}")
            )
            repeats.append(Curve(gaps_db, exact(theory[:, ue]), "theory", name="Closed form"))
        resolved.append(
            Curve(gaps_db, binomial((decisions.sum(axis=2) == 1).mean(axis=1), size), "sucre", note, variant)
        )
        gap = farthest(binomial(shares[:, 0], size) - theory[:, 0], 0)
        claims.append(
            Claim(
                f"closed_form_{antennas}",
                f"Simulated minus exact chance of repeating, {note}, at worst",
                0,
                gap,
                0.01,
            )
        )
    gap_label = "Gain of UE 2 over UE 1 (dB)"
    panels = [
        Panel(gap_label, "Chance of repeating", repeats),
        Panel(gap_label, "Chance of resolving", resolved),
    ]
    return Chart("Two UEs on a pilot: τp = 30, no bias", panels), claims


def _collide(effort: Effort, protocol: SUCRe, scenario: Scenario) -> Collisions:
    return collisions(protocol, scenario, num_trials=2000 if effort.quick else 20_000, seed=effort.seed)


def _over_sizes(chances: Estimate) -> Estimate:
    """The mean over 1 to 10 contenders, weighted as Poisson(2.5): K0 = 5000, Pa = 0.005 and τp = 10."""
    sizes = np.arange(1, 11)
    weights = special.softmax(sizes * np.log(2.5) - special.gammaln(sizes + 1))
    return normal(weights @ chances.value, np.linalg.norm(weights * chances.stderr))


def _channels(effort: Effort) -> _Part:
    antennas = [10, 100] if effort.quick else [1, 5, 10, 25, 50, 100, 200]
    curves = []
    claims = []
    for style, ((name, scenario), script) in enumerate(zip(_CHANNELS.items(), _SCRIPT_RESOLVED, strict=True)):
        found = {
            m: _collide(effort, SUCRe(bias=0), scenario.replace(num_antennas=m)).resolved for m in antennas
        }
        curves.append(
            Curve(antennas, stack([_over_sizes(chances) for chances in found.values()]), style, name=name)
        )
        for size, value in zip((2, 10), script, strict=True):
            text = f"{name}: resolves {size} contenders at M = 100 (script)"
            claims.append(Claim(f"resolved_{style}_{size}", text, value, found[100][size - 1], 0.015))
    panel = Panel(_ANTENNAS, "Chance of resolving a used pilot", curves)
    return Chart("Resolution for each channel: 2.5 UEs per pilot, no interference", [panel]), claims


def _bias(effort: Effort) -> _Part:
    deltas = np.linspace(-2, 2, 9)
    panels = []
    names = {
        "resolved": "Resolved",
        "nobody_repeated": "Nobody repeated",
        "several_repeated": "Several repeated",
    }
    for title, scenario in (("With interference", _SCENARIO), ("Without interference", _QUIET)):
        found = [_collide(effort, SUCRe(bias=delta * scenario.num_pilots), scenario) for delta in deltas]
        curves = [
            Curve(deltas, stack([_over_sizes(getattr(each, field)) for each in found]), style, name=name)
            for style, (field, name) in enumerate(names.items())
        ]
        panels.append(Panel("δ, in the script's unit (bias / τp)", "Share of used pilots", curves, title))
    return Chart("Resolution against the bias: M = 100, 2.5 UEs per pilot", panels), []


def _load(effort: Effort, runs: PaperRuns) -> _Part:
    loads = [2000, 5000, 8000, 10_000, 12_000, 15_000] if effort.quick else list(range(1000, 15_001, 1000))
    lines = [
        Line(Baseline(), _QUIET),
        Line(SUCRe(), _SCENARIO),
        Line(SUCRe(), _QUIET, note="no interference", variant=1),
    ]
    target_stderr = 0.004 if effort.quick else 0.002
    for line in lines:
        runs.ask([line.protocol], at_loads(line.scenario, loads), target_stderr=target_stderr)
    runs.finish()

    def panel(metric: str) -> Panel:
        return Panel(LOAD, METRICS[metric].with_unit, runs.against_load(lines, loads, metric))

    def failure(scenario: Scenario, load: int) -> Estimate:
        return runs(SUCRe(), scenario.replace(num_ues=load)).failure_probability

    success = 1 - failure(_SCENARIO, 10_000)
    attempts = runs(SUCRe(), _QUIET).mean_attempts
    baseline = runs(Baseline(), _QUIET.replace(num_ues=5000)).failure_probability
    claims = [
        Claim("success_10000", "SUCRe admits, at K0 = 10000 (printed)", 0.9, success, 0.03),
        Claim(
            "failure_10000", "SUCRe fails, at K0 = 10000 (script)", 0.4086, failure(_SCENARIO, 10_000), 0.04
        ),
        Claim(
            "failure_15000", "SUCRe fails, at K0 = 15000 (script)", 0.7776, failure(_SCENARIO, 15_000), 0.008
        ),
        Claim(
            "failure_15000_quiet",
            "The same without interference (script)",
            0.7862,
            failure(_QUIET, 15_000),
            0.008,
        ),
        Claim("attempts_15000_quiet", "Its mean attempts (script)", 8.4475, attempts, 0.06),
        Claim("failure_baseline", "The baseline fails, at K0 = 5000 (script)", 0.9154, baseline, 0.008),
        Claim(
            "beats_baseline",
            "SUCRe's failure minus the baseline's there",
            0,
            failure(_QUIET, 5000) - baseline,
            relation="<",
        ),
    ]
    panels = [panel("mean_attempts"), panel("failure_probability")]
    return Chart("Against load: M = 100, τp = 10", panels), claims

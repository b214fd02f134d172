"""Cell-free random access with spatial separability, beside its authors' stored results."""

from collections.abc import Iterator

from jaxra.model.scenario import Scenario
from jaxra.plots.charts import Chart, Curve, Panel, exact
from jaxra.plots.styles import axis_label
from jaxra.protocols import BCF, CFSUCRe, SUCRe
from jaxra.results.result import METRICS
from jaxra.rules.protocol import Protocol
from jaxra.studies.paper.claims import Claim, Effort, PaperRuns

SOURCE = (
    'Croisfelt, Abrão and Marinello, "User-Centric Perspective in Random Access Cell-Free Aided by Spatial '
    "Separability\", IEEE IoT J. 9(17), 2022. The model is rebuilt from the authors' public scripts "
    "(victorcroisfelt/cf-ra-spatial-separability), as the paper's text was not available. The values under "
    '"paper" are from the result files stored with those scripts (MIT licence), which hold attempts.'
)
NOTES = """\
**Below capacity jaxra needs more attempts.** The scripts treat the UEs that stay silent in a block as if they
had sent a sixth pilot, on which they can be admitted without spending an attempt. That about halves the
retries. jaxra admits only UEs that sent, so it does not reproduce these values under either rule below.

**Near and past capacity jaxra needs fewer.** Once two UEs repeat, the scripts test separability over everyone
who sent the pilot, so UEs that withdrew still block others. That may be what the authors meant, and
`separability=senders` follows it: the claims marked "senders" use it. Under the default only the UEs that
repeat compete.

**The single BS.** The scripts add √τ to the downlink signal, which changes the decisions of weak UEs. It also
has 64 antennas, against the network's 512.

**The flexible rule.** The scripts drop APs in the order of their index, and jaxra the weakest first.

**The abstract's four claims** (arXiv:2107.10294) get no verdict here. It says that BCF and cell-free SUCRe
support 7 and 4 times as many UEs as one BS on average, with gains in energy efficiency of 52 and 340. The
abstract says neither when a UE counts as supported nor what the average runs over, and such a ratio grows
without bound as the one BS collapses. The gains rest on the total power of the network, of which jaxra counts
only the UEs' pilots and the APs' answers. Their direction can be read off the figure: compare failure and
downlink power at one load.
"""
_STORED_LOADS = (2000, 10_000, 20_000)
# The protocol, its style, and the authors' mean attempts at those loads.
_CASES: dict[str, tuple[Protocol, str | int, tuple[float, ...]]] = {
    "BCF": (BCF(), "bcf", (1.0023, 1.0159, 1.0418)),
    "One BS, SUCRe": (SUCRe(bias=0), "sucre", (1.1768, 9.0305, 9.6038)),
    "Estimator 1, fixed": (CFSUCRe(), "cf_sucre", (1.0169, 1.0909, 9.6912)),
    "Estimator 2, flexible": (CFSUCRe(cf_estimator=2, nearby_rule="flexible"), 1, (1.0146, 1.0918, 9.673)),
    "Estimator 3, flexible": (CFSUCRe(cf_estimator=3, nearby_rule="flexible"), 6, (1.018, 1.0901, 9.6869)),
}


def _scenario(protocol: Protocol, load: int) -> Scenario:
    return Scenario.preset("cellfree_one_bs" if isinstance(protocol, SUCRe) else "cellfree", num_ues=load)


def studies(effort: Effort, runs: PaperRuns) -> Iterator[tuple[str, Chart, list[Claim]]]:
    loads = (
        list(_STORED_LOADS) if effort.quick else [2000, 5000, 7500, 10_000, 12_500, 15_000, 17_500, 20_000]
    )
    cases = dict(list(_CASES.items())[: 3 if effort.quick else None])
    cases |= {
        f"{name}, senders": (protocol.replace(separability="senders"), style, stored)
        for name, (protocol, style, stored) in cases.items()
        if isinstance(protocol, CFSUCRe)
    }
    for protocol, *_ in cases.values():
        runs.ask(
            [protocol],
            [_scenario(protocol, load) for load in loads],
            num_trials=24,
            num_blocks=128 if effort.quick else 384,
            target_stderr=0.5,
        )
    runs.finish()

    def curves(metric: str) -> list[Curve]:
        return [
            Curve(
                loads,
                runs.along(p, [_scenario(p, load) for load in loads], metric),
                style,
                variant=name not in _CASES,
                name=name,
            )
            for name, (p, style, _) in cases.items()
        ]

    theirs = [
        Curve(_STORED_LOADS, exact(stored), style, name=f"{name}: authors' values", points_only=True)
        for name, (_, style, stored) in cases.items()
        if name in _CASES
    ]
    load = axis_label("num_ues")
    log = {"yscale": "log"}
    retries = [Curve(**vars(curve) | {"y": curve.y - 1}) for curve in curves("mean_attempts") + theirs]
    panels = [
        Panel(load, "Mean attempts", curves("mean_attempts") + theirs),
        Panel(load, "Mean attempts − 1", retries, options=log),
        Panel(load, METRICS["failure_probability"].with_unit, curves("failure_probability")),
        Panel(load, METRICS["downlink_power_mw"].with_unit, curves("downlink_power_mw"), options=log),
    ]
    claims = [
        Claim(
            f"attempts {name} {load}",
            f"{name}: attempts at K0 = {load}",
            value,
            runs(protocol, _scenario(protocol, load)).mean_attempts,
            # The files state no error. This is a tenth of the retries, and at most 0.1.
            round(min(0.1 * (value - 1) + 0.001, 0.1), 4),
        )
        for name, (protocol, _, stored) in cases.items()
        for load, value in zip(_STORED_LOADS, stored, strict=True)
    ]
    yield "load", Chart("64 APs of 8 antennas, and one BS of 64, on 5 pilots", panels), claims

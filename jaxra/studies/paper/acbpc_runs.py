"""The runs behind the ACBPC paper's figures."""

import dataclasses

from jaxra.model.scenario import Scenario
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
from jaxra.results.result import ByDistance
from jaxra.rules.protocol import Protocol
from jaxra.studies.paper.runs import Effort, Runs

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


@dataclasses.dataclass(frozen=True)
class Study:
    runs: Runs
    loads: list[int]
    """K0 in the paper's Figure 1."""
    overview_loads: list[int]
    """K0 in the figure of all protocols."""

    def by_distance(self, protocol: Protocol, scenario: Scenario = PAPER) -> ByDistance:
        rings = self.runs(protocol, scenario).by_distance
        assert rings is not None
        return rings


def at_loads(scenario: Scenario, loads: list[int]) -> list[Scenario]:
    return [scenario.replace(num_ues=load) for load in loads]


def run(effort: Effort, runs: Runs) -> Study:
    """All but the overview."""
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

"""Cells that stay settled, and in which the candidates of a gradient run on for a short while."""

import dataclasses
import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxra.backend import compiling, draws, members
from jaxra.engine import flows, state
from jaxra.engine.checks import prepare
from jaxra.engine.summary import NO_FAULT
from jaxra.model.access.rules import Shortcut
from jaxra.model.channel.ues import Sample
from jaxra.model.network.model_cell import ModelCell
from jaxra.model.scenario import Scenario, Setting
from jaxra.model.traffic.arrivals import ArrivalSource
from jaxra.run import levelling, sizing
from jaxra.run.batch import unsound
from jaxra.run.demand import Demand
from jaxra.run.job import Job, RunOptions, job_of

_WINDOW_STAYS = 2
"""A candidate's measured blocks, in stays of a UE. Under one stay would favour whatever pays at once."""
_LONGEST_STAY = 640
"""The longest stay that a gradient allows, in blocks. Beyond it, a step costs as much as whole runs."""


def obstacle(scenario: Scenario) -> str | None:
    """What keeps a scenario's cells from settling within a short window, if anything does."""
    if not scenario.traffic.is_steady:
        return "a load that varies"
    if scenario.persistent:
        return "persistent devices, whose ages and queues settle slowly"
    if scenario.access.is_controlled:
        return f"barring={scenario.barring}, whose queue settles slowly"
    if Demand.of(scenario).stay > _LONGEST_STAY:
        return f"UEs that may stay for more than {_LONGEST_STAY} blocks"
    return None


@dataclasses.dataclass(frozen=True, kw_only=True)
class SteadyTrials:
    """A few trials at one steady load. Each step gives a new one, and leaves this one as it is."""

    job: Job
    shape: sizing.Shape
    start: flows.Start
    pasts: Sequence[flows.Past]
    """The cells as they stand under the last step's setting, and then under each of its candidates."""
    backlog: float = 0.0
    """The UEs that wait in one cell."""
    num_steps: int = 0

    @classmethod
    def empty(cls, setting: Setting, *, seed: int, plan: sizing.Plan, same_ues: bool) -> "SteadyTrials":
        """Cells that have yet to warm up.

        Args:
            plan: from `sizing.for_candidates`.
            same_ues: whether the UEs' places and gains have one law under all the settings to come.
        """
        job = dataclasses.replace(job_for(setting, seed), plan=plan)
        sizes = job.sizes(plan.shape)
        first_seed = draws.from_integers(seed)
        empty = state.start(
            job.protocol,
            job.cell,
            _source(job.scenario),
            columns=job.table_shapes,
            sizes=sizes,
            seeds=state.Seeds(first_seed, first_seed, first_seed),
            num_cells=np.int32(sizes.cells),
            call=compiling.Caller(),
        )
        layout = job.cell.source.layout
        if same_ues and isinstance(job.scenario.network, ModelCell):  # its UEs are costly to draw
            layout = Sample.of(first_seed, layout)
        start = flows.Start(
            cell=jax.device_put(job.cell.with_layout(None)),
            layout=layout if same_ues else None,
            follows_mean=np.bool_(levelling.has_fixed_point(job.protocol, job.scenario, job.cell)),
            settling_scans=np.int32(0),
            measured_scans=np.int32(0),
        )
        past = flows.Past(jax.device_get(empty.cells), float(job.cell.neighbours.scale))
        return cls(job=job, shape=plan.shape, start=start, pasts=[past])

    def without_candidates(self) -> "SteadyTrials":
        """The cells under the setting alone, from which the next step's candidates then all begin."""
        return dataclasses.replace(self, pasts=self.pasts[:1])

    def window(self, setting: Setting) -> int:
        """The blocks to measure a candidate near this setting for. Little's law tells a rule's own waits."""
        demand = self._demand(setting)
        return window(max(demand.stay, self.backlog / demand.peak_rate), self.shape)

    def step(
        self, setting: Setting, pairs: Sequence[Sequence[Setting]], *, warmup_blocks: int, num_blocks: int
    ) -> tuple["SteadyTrials", flows.Flows]:
        """Run on under a setting, and under each candidate in the cells that it had, or else in a copy.

        The two of a pair share their random numbers. Both numbers of blocks are rounded up to whole scans.

        Returns:
            The cells; and the flows under `setting` and then under the others, [settings, ...].
        """
        job = self.job
        shape = self.shape
        start = self.start._replace(
            settling_scans=np.int32(math.ceil(warmup_blocks / shape.length)),
            measured_scans=np.int32(math.ceil(num_blocks / shape.length)),
        )
        groups = [[setting], *pairs]
        seeds = [
            draws.from_integers(job.seed, self.num_steps, number)
            for number, group in enumerate(groups)
            for _ in group
        ]
        settings = [each for group in groups for each in group]
        pasts = self.pasts if len(self.pasts) == len(settings) else [self.pasts[0]] * len(settings)
        candidates = [
            self.candidate(each, past=past, seed=seed)
            for each, past, seed in zip(settings, pasts, seeds, strict=True)
        ]
        highest_rate = max(self._demand(each).peak_rate for each in settings)
        binomial_width = max(job.binomial_width, draws.binomial_width(highest_rate))
        while True:
            sizes = job.sizes(shape)._replace(binomial_width=binomial_width)
            cells, tried = members.run_members(flows.try_candidate, start, candidates, sizes=sizes)
            grown = job.plan.grown(shape, {name: int(counts.max()) for name, counts in tried.needed.items()})
            if grown == shape:
                break
            shape = grown  # the same random numbers run again, so no UE is lost
            candidates = [each._replace(past=_with_rows(each.past, shape.rows)) for each in candidates]
        if (fault := int(tried.fault.min())) != NO_FAULT:
            raise unsound(job.protocol, fault)
        after = SteadyTrials(
            job=job,
            shape=shape,
            start=start,
            pasts=list(map(flows.Past, cells, tried.neighbours_scale.tolist())),
            backlog=int(tried.backlog[0]) / sizes.cells,
            num_steps=self.num_steps + 1,
        )
        return after, flows.Flows(*np.asarray(tried.flows, float).swapaxes(0, 1))

    def _demand(self, setting: Setting) -> Demand:
        if setting.scenario is self.job.scenario:
            return self.job.demand
        return Demand.of(setting.scenario, setting.protocol, shortcut=Shortcut.NONE)

    def candidate(self, setting: Setting, *, past: flows.Past, seed: draws.Seed) -> flows.Candidate:
        job = self.job
        protocol, scenario = setting
        cell = None
        if scenario is not job.scenario or job.cell.tables is not None:
            protocol, cell = prepare(protocol, scenario, traces=job.traces)
            cell = cell if self.start.layout is None else cell.with_layout(None)
        return flows.Candidate(past, protocol, cell, _source(scenario), seed)


def job_for(setting: Setting, seed: int = 0) -> Job:
    """A job in which each barred UE is visited, so that no wait is drawn ahead under another setting."""
    return job_of(*setting, RunOptions(seed=seed), shortcut=Shortcut.NONE)


def window(stay: float, shape: sizing.Shape) -> int:
    """The blocks to measure a candidate for, in whole scans."""
    return shape.length * max(round(_WINDOW_STAYS * min(stay, _LONGEST_STAY) / shape.length), 1)


def _with_rows(past: flows.Past, rows: int) -> flows.Past:
    cells = past.cells
    return past._replace(cells=cells._replace(table=cells.table.rewound(cells.now, size=rows)))


def _source(scenario: Scenario) -> ArrivalSource:
    """The arrivals of a steady load, which has nothing to draw beforehand."""
    return scenario.traffic.source(draws.from_integers(0), num_trials=1, chunk=1, call=compiling.Caller())

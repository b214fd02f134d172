"""Cells that stay settled, and from which each candidate of a tuning runs on for a short while."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxra.access.rules import Shortcut
from jaxra.backend import compiling, draws, members
from jaxra.channel.ues import Sample
from jaxra.engine import flows, state
from jaxra.engine.checks import prepare
from jaxra.engine.summary import NO_FAULT
from jaxra.network.model_cell import ModelCell
from jaxra.rules.protocol import Protocol
from jaxra.run import levelling, sizing
from jaxra.run.batch import unsound
from jaxra.run.demand import Demand
from jaxra.run.job import Job, Settings, job_of
from jaxra.scenario import Scenario
from jaxra.traffic.sources import ArrivalSource

_WINDOW_STAYS = 2
"""A window that is shorter than a UE's stay would favour whatever pays at once."""
_LONGEST_STAY = 640
"""Past this many blocks, a step would cost as much as a generation of whole runs."""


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


class Setting(NamedTuple):
    """A protocol in a scenario. From one setting to the next, only their floats and arrays differ."""

    protocol: Protocol
    scenario: Scenario


@dataclasses.dataclass(frozen=True, kw_only=True)
class Settled:
    """A few trials at one steady load. Each step gives a new one, and leaves this one as it is."""

    job: Job
    shape: sizing.Shape
    start: flows.Start
    backlog: float = 0.0
    """The UEs that wait in one cell."""
    num_steps: int = 0

    @classmethod
    def empty(cls, setting: Setting, *, seed: int, plan: sizing.Plan, same_ues: bool) -> "Settled":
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
            cells=jax.device_get(empty.cells),
            cell=jax.device_put(job.cell.with_layout(None)),
            layout=layout if same_ues else None,
            neighbours_scale=float(job.cell.neighbours.scale),
            follows_mean=np.bool_(levelling.has_fixed_point(job.protocol, job.scenario, job.cell)),
            settling_scans=np.int32(0),
            measured_scans=np.int32(0),
        )
        return cls(job=job, shape=plan.shape, start=start)

    def warmed_up(self, setting: Setting) -> "Settled":
        return self.step(setting, [], warmup_blocks=self.job.demand.warmup_blocks, num_blocks=0)[0]

    def window(self, setting: Setting) -> int:
        """The blocks to measure a candidate near this setting for. Little's law tells a rule's own waits."""
        demand = self._demand(setting)
        return window(max(demand.stay, self.backlog / demand.peak_rate), self.shape)

    def step(
        self, setting: Setting, pairs: Sequence[Sequence[Setting]], *, warmup_blocks: int, num_blocks: int
    ) -> tuple["Settled", flows.Flows]:
        """Run on under a setting, and run a copy under each of the others.

        The two of a pair share their random numbers. Both numbers of blocks are rounded up to whole scans.

        Returns:
            The cells under `setting`; and the flows under it and then under the others, [settings, ...].
        """
        job = self.job
        shape = self.shape
        start = self.start._replace(
            settling_scans=np.int32(math.ceil(warmup_blocks / shape.length)),
            measured_scans=np.int32(math.ceil(num_blocks / shape.length)),
        )
        groups = [[setting], *pairs]
        candidates = [
            self.candidate(each, seed=draws.from_integers(job.seed, self.num_steps, number))
            for number, group in enumerate(groups)
            for each in group
        ]
        highest_rate = max(self._demand(each).peak_rate for group in groups for each in group)
        binomial_width = max(job.binomial_width, draws.binomial_width(highest_rate))
        while True:
            sizes = job.sizes(shape)._replace(binomial_width=binomial_width)
            cells, tried = members.run_members(flows.try_candidate, start, candidates, sizes=sizes)
            grown = job.plan.grown(shape, {name: int(counts.max()) for name, counts in tried.needed.items()})
            if grown == shape:
                break
            shape = grown  # the same random numbers run again, so no UE is lost
            table = start.cells.table.rewound(start.cells.now, size=shape.rows)
            start = start._replace(cells=start.cells._replace(table=table))
        if (fault := int(tried.fault.min())) != NO_FAULT:
            raise unsound(job.protocol, fault)
        after = Settled(
            job=job,
            shape=shape,
            start=start._replace(cells=cells, neighbours_scale=float(tried.neighbours_scale[0])),
            backlog=int(tried.backlog[0]) / sizes.cells,
            num_steps=self.num_steps + 1,
        )
        return after, flows.Flows(*np.asarray(tried.flows, float).swapaxes(0, 1))

    def _demand(self, setting: Setting) -> Demand:
        if setting.scenario is self.job.scenario:
            return self.job.demand
        return Demand.of(setting.scenario, setting.protocol, shortcut=Shortcut.NONE)

    def candidate(self, setting: Setting, *, seed: draws.Seed) -> flows.Candidate:
        job = self.job
        protocol, scenario = setting
        cell = None
        if scenario is not job.scenario or job.cell.tables is not None:
            protocol, cell = prepare(protocol, scenario, traces=job.traces)
            cell = cell if self.start.layout is None else cell.with_layout(None)
        return flows.Candidate(protocol, cell, _source(scenario), seed)


def job_for(setting: Setting, seed: int = 0) -> Job:
    """A job in which each barred UE is visited, so that no wait is drawn ahead under another setting."""
    return job_of(*setting, Settings(seed=seed), shortcut=Shortcut.NONE)


def window(stay: float, shape: sizing.Shape) -> int:
    """The blocks to measure a candidate for, in whole scans."""
    return shape.length * max(round(_WINDOW_STAYS * min(stay, _LONGEST_STAY) / shape.length), 1)


def _source(scenario: Scenario) -> ArrivalSource:
    """The arrivals of a steady load, which has nothing to draw beforehand."""
    return scenario.traffic.source(draws.from_integers(0), num_trials=1, chunk=1, call=compiling.Caller())

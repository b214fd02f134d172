"""`events`: a table of what each UE did, for following a rule."""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxra.arrays import UserTree
from jaxra.engine.checks import checked_setting, entry_point
from jaxra.engine.events import NO_EVENT, EventOutcome, EventRecorder
from jaxra.errors import InputError, warn
from jaxra.model.access.rules import Shortcut
from jaxra.model.channel.ues import NO_PATH
from jaxra.model.scenario import Scenario
from jaxra.parameters import check_number
from jaxra.rules.protocol import Protocol
from jaxra.run import levelling, relevance, warnings
from jaxra.run.batch import Batch
from jaxra.run.job import MAX_TRIALS, Job, RunOptions, job_of
from jaxra.run.point import drain_blocks, neighbours_scale

if TYPE_CHECKING:
    import pandas

MAX_NUMBERS = 100_000_000
"""The most numbers in a table of events: five million rows, unless the UEs have a memory."""
_OWN_COLUMNS = 20
_USUAL_BLOCKS = 100
_NUMBERS_IN_A_SCAN = 2**25
"""The most numbers in a scan's notes, which have a place for every slot in every block."""
_OF_EVERY_EVENT = (
    "trial", "cell", "block", "ue", "born", "attempt", "gain_db", "distance_m", "access_class", "side",
    "indoors", "age",
)  # fmt: skip
_OF_AN_ATTEMPT = ("pilot", "power", "total_estimate", "collided", "repeated", "sinr_db")
_Columns = dict[str, np.ndarray]


@entry_point
def events(
    protocol: Protocol,
    scenario: Scenario | None = None,
    *,
    num_blocks: int | None = None,
    seed: int = 0,
    num_trials: int = 1,
    warmup_blocks: int = 0,
    engine: str | None = None,
) -> "pandas.DataFrame":
    """A row for each attempt, each time that a UE is barred or held back, and each packet that is dropped.

    Args:
        num_blocks: the blocks to list. The default is 100, or for a load that ends, all until its last UE.
        num_trials: independent cells, or networks of cells.
        warmup_blocks: blocks before the listed ones.

    Returns:
        A table in the order of trials and blocks, whose columns the manual lists among the results' fields.

    Raises:
        InputError: if the table may hold more than 10⁸ numbers, which is about five million rows.

    Examples:
        >>> lone = jaxra.Scenario(arrivals_per_block=[1])
        >>> jaxra.events(jaxra.Baseline(), lone).outcome.tolist()
        ['admitted']
    """
    protocol, scenario = checked_setting(protocol, scenario)
    num_trials = check_number("num_trials", num_trials, 1, MAX_TRIALS, whole=True)
    follows_to_end = num_blocks is None and not scenario.traffic.is_steady
    settings = RunOptions(
        seed=seed,
        engine=engine,
        num_trials=max(num_trials, 2),  # the least that a run can be sized for
        num_blocks=_USUAL_BLOCKS if num_blocks is None and not follows_to_end else num_blocks,
        warmup_blocks=warmup_blocks,
    )
    job = _job_for_events(protocol, scenario, settings, num_trials=num_trials)
    per_batch = job.plan.trials_per_batch
    parts: list[_Columns] = []
    for index, first in enumerate(range(0, num_trials, per_batch)):
        batch = _ListingBatch(job, index, min(per_batch, num_trials - first), first_trial=first, listed=parts)
        batch.warm_up(warmup_blocks)
        batch.measure(job.window)
        batch.finish(drain_blocks(job) if follows_to_end else 0)
    warn(*relevance.messages([relevance.assess(job.protocol, scenario, job.cell)]))
    warn(*warnings.of_network(protocol, scenario, job.cell), subject=protocol.name)
    return _frame(parts, scenario)


def _job_for_events(protocol: Protocol, scenario: Scenario, settings: RunOptions, *, num_trials: int) -> Job:
    """A job that visits every UE that is barred, and every device that makes a packet."""
    job = job_of(protocol, scenario, settings, shortcut=Shortcut.NONE)
    demand = job.demand
    traffic = scenario.traffic
    of_one_cell = job.window * (demand.senders + traffic.typical_rate() * scenario.persistent)
    if not traffic.never_ends:
        of_one_cell = demand.total_arrivals * min(demand.senders / demand.peak_rate, demand.stay)
    rows = num_trials * scenario.network.cells_per_trial * of_one_cell
    if rows > _most_rows(job):
        raise _too_large(job, f"up to {rows:.2g}")

    cell = job.cell
    if levelling.needs_search(job):
        cell = cell.with_neighbours_at(neighbours_scale(protocol, scenario))
    if cell.devices is not None:
        cell = dataclasses.replace(cell, devices=dataclasses.replace(cell.devices, visits_each_birth=True))
    shape = job.plan.shape
    length = min(shape.length, max(2, _NUMBERS_IN_A_SCAN // (shape.senders * _num_columns(job))))
    plan = job.plan._replace(shape=shape._replace(length=length), num_widths=1)
    return dataclasses.replace(job, cell=cell, plan=plan, recorder=EventRecorder)


def _num_columns(job: Job) -> int:
    return _OWN_COLUMNS + sum(math.prod(leaf.shape) for leaf in jax.tree.leaves(job.table_shapes.memory))


def _most_rows(job: Job) -> int:
    return MAX_NUMBERS // _num_columns(job)


def _too_large(job: Job, rows: str) -> InputError:
    return InputError(
        f"events would list {rows} rows, and the limit is {_most_rows(job)}; lower num_blocks, num_trials or "
        f"{job.demand.cause}"
    )


class _ListingBatch(Batch):
    """A batch that adds the events of each measured scan to a list."""

    def __init__(self, job: Job, index: int, count: int, *, first_trial: int, listed: list[_Columns]) -> None:
        super().__init__(job, index, count)
        self._first_trial = first_trial
        self._listed = listed

    def take_notes(self, notes: UserTree, *, start: int, number: int) -> None:
        noted = jax.tree.map(lambda values: np.asarray(values)[:number], notes["events"])
        for columns in _listed(noted, first_block=start):
            trial, columns["cell"] = np.divmod(columns.pop("bs"), self.job.plan.footprint.cells)
            self._listed.append({"trial": self._first_trial + trial} | columns)
        if sum(len(part["trial"]) for part in self._listed) > _most_rows(self.job):
            raise _too_large(self.job, "more")


def _listed(noted: Mapping[str, UserTree], *, first_block: int) -> Iterator[_Columns]:
    """A scan's events, from its notes [blocks, senders]: the drops, which come first, and the turns."""

    def at(places: tuple[np.ndarray, ...]) -> _Columns:
        found = jax.tree.map(lambda values: values[places], {**noted, "drops": None})
        memory = dict(_memory_columns(found.pop("memory")))
        columns = {name: values for name, values in found.items() if values is not None} | memory
        columns["block"] = first_block + places[0]
        columns["born"] = columns["block"] - columns["waited"]
        return columns

    if (drops := noted["drops"]) is not None:
        dropped = at(places := np.nonzero(drops.number))
        born = dropped["block"] - drops.waited[places]
        ending = np.full_like(dropped["ending"], EventOutcome.DROPPED)
        sent = np.zeros_like(dropped["sent"])
        yield dropped | {"born": born, "attempt": drops.attempts[places] + 1, "ending": ending, "sent": sent}
    yield at(np.nonzero(noted["ending"] != NO_EVENT))


def _memory_columns(memory: UserTree) -> Iterator[tuple[str, np.ndarray]]:
    """A column for each number of the memory, named by its path, and in a table by its place too."""
    for path, leaf in jax.tree.leaves_with_path(memory):
        name = "_".join(["memory", *(jax.tree_util.keystr((key,), simple=True) for key in path)])
        for place in np.ndindex(leaf.shape[1:]):
            yield "_".join([name, *map(str, place)]), leaf[(slice(None), *place)]


def _frame(parts: list[_Columns], scenario: Scenario) -> "pandas.DataFrame":
    import pandas

    raw = pandas.DataFrame({name: np.concatenate([part[name] for part in parts]) for name in parts[0]})
    raw = raw.sort_values(["trial", "block", "cell", "row"], kind="stable", ignore_index=True)
    raw["cell"] = scenario.network.bs_ids()[scenario.network.bs_numbers()][raw["cell"]]
    if scenario.persistent:  # the devices were seated in their order, cell by cell
        raw["ue"] = raw["row"] % (scenario.network.cells_per_trial * scenario.num_ues)
    else:  # a row holds one UE at a time
        across_trials = raw.groupby(["trial", "row", "born"], sort=False).ngroup()
        raw["ue"] = across_trials - across_trials.groupby(raw["trial"]).transform("min")
    with np.errstate(divide="ignore"):
        raw["gain_db"] = 10 * np.log10(raw["gain"].mask(raw["gain"] < 2 * NO_PATH, 0))
        if "sinr" in raw:
            raw["sinr_db"] = 10 * np.log10(raw["sinr"].where(raw["sinr"] > 0))
    if scenario.network.ring_edges_m() is None:
        del raw["distance_m"]
    raw["outcome"] = pandas.Categorical.from_codes(
        raw["ending"], [each.name.lower() for each in EventOutcome]
    )
    raw = raw.astype({"pilot": "Int32", "collided": "boolean", "repeated": "boolean"})
    for name in raw.columns.intersection(_OF_AN_ATTEMPT):
        raw[name] = raw[name].where(raw["sent"])

    order = [*_OF_EVERY_EVENT, *_OF_AN_ATTEMPT, "outcome"]
    return raw[[name for name in order if name in raw] + [name for name in raw if name.startswith("memory")]]

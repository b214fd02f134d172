"""The trials of one run: adding more, running them longer, and letting them settle."""

import concurrent.futures
import dataclasses
import math
import threading

import numpy as np
from tqdm import tqdm

from jaxra.backend import devices
from jaxra.results import measuring
from jaxra.results.sums import HostRunSums
from jaxra.run import levelling, settling
from jaxra.run.batch import Batch, BatchSchedule
from jaxra.run.job import MAX_TRIALS, Job, RunOptions

RAREST_FAILURE = 1e-7
"""The failure below which a run to a relative target stops, since the failure may well be 0."""
_KEPT_BATCHES = 8
_WARMUP_RETRIES = 2
_LONGEST_WINDOWS = 8
_PROBE_INDEX = 2**40
_PROBED_TRIALS = 8
_QUEUE_MARGIN = 2
_LONGEST_QUEUE_WARMUP = 30_000
"""The longest warm-up for a controller's queue. More would take minutes, so the user is told and decides."""
_LAST_SHORT_STEP = 8
"""The mismatch, in tolerances, from which one more secant step lands well within one tolerance."""


class Trials:
    """A run's trials. The first few batches are kept so that they can run on; later ones leave only sums."""

    def __init__(
        self,
        job: Job,
        *,
        from_overload: bool,
        drain_blocks: int,
        cancel: threading.Event,
        bar: tqdm,
    ) -> None:
        self.warmup_blocks = job.warmup_blocks
        self.num_blocks = job.window
        self.sums = HostRunSums()
        self._from_overload = from_overload
        self._drain_blocks = drain_blocks
        self._bar = bar
        self._kept: list[Batch] = []
        self._num_batches = self._blocks_of_others = 0
        self._stop = stop = threading.Event()
        self._search = levelling.LevelSearch() if levelling.needs_search(job) else None

        def on_blocks(blocks: int) -> None:
            # It must not hold `self`, or the batches' buffers would wait for the cycle collector.
            if stop.is_set() or cancel.is_set():
                raise concurrent.futures.CancelledError
            bar.update(blocks)

        self.job = dataclasses.replace(job, on_blocks=on_blocks)

    @property
    def blocks_simulated(self) -> int:
        return self._blocks_of_others + sum(batch.sums.blocks_simulated for batch in self._kept)

    @property
    def neighbours_scale(self) -> float:
        """The scale of the neighbours' level that the first trials have come to."""
        return float(np.mean([batch.neighbours_scale for batch in self._kept]))

    @property
    def schedule(self) -> BatchSchedule:
        """What each new batch runs."""
        return BatchSchedule(
            jam_blocks=self._jam_blocks if self._from_overload else 0,
            warmup_blocks=self.warmup_blocks,
            num_blocks=self.num_blocks,
            drain_blocks=self._drain_blocks,
        )

    @property
    def queue_memory(self) -> float:
        scenario = self.job.scenario
        if scenario.traffic.has_finite_pool:  # a queue that grows drains the pool, and that steadies it
            return 0.0
        has_deadline = not scenario.access.has_open_queue
        return settling.queue_memory(self.sums, self.job.demand, has_deadline=has_deadline)

    def adopt(self, batch: Batch) -> None:
        """Take a batch that has been through the schedule elsewhere, as all the first trials."""
        self._kept = [batch]
        self._num_batches = 1
        batch.add_to(self.sums)

    def run(self, count: int, *, settle: bool, tolerance: float | None = None) -> None:
        """Run the first trials.

        Args:
            settle: lengthen the warm-up, if those that are kept show a need.
            tolerance: of the neighbours' level; by default one that suits the power rule.
        """
        first = min(count, _KEPT_BATCHES * self.job.plan.trials_per_batch)
        tolerance = tolerance or levelling.tolerance(self.job)
        if self._search is not None and levelling.power_may_vary(self.job):
            self._level_on_one_batch(first, tolerance)
        if not self._kept:
            self._add(first, keep=True)
        if settle:
            self._settle()
        for _ in range(levelling.MAX_GUESSES if self._search else 0):
            if levelling.Mismatch.of(self.sums).is_within(tolerance):
                break
            self._improve_level()
            self._discard()
            self._add(first, keep=True)
        if count > first:
            self._improve_level()
            self._add(count - first)

    def _settle(self) -> None:
        for _ in range(_WARMUP_RETRIES):
            if not self._is_worth_more_warmup():
                break
            needed = settling.warmup_needed(self.sums, self.job.demand)
            done = self.warmup_blocks + self.num_blocks
            for_queue = min(_QUEUE_MARGIN * self.queue_memory, _LONGEST_QUEUE_WARMUP)
            self.warmup_blocks = max(4 * self.warmup_blocks, math.ceil(max(4 * needed, for_queue)), done)
            self._run_on(self.warmup_blocks - done, self.num_blocks)

    def _level_on_one_batch(self, count: int, tolerance: float) -> None:
        """Bring the neighbours' level near its fixed point, by runs of one batch alone."""
        for _ in range(levelling.MAX_GUESSES):
            self._add(min(count, max(self.job.plan.trials_per_batch, 2)), keep=True)
            mismatch = levelling.Mismatch.of(self.sums)
            self._improve_level()
            self._discard()
            if abs(mismatch.value) <= max(_LAST_SHORT_STEP * tolerance, 2 * mismatch.stderr):
                break

    def _improve_level(self) -> None:
        """Give all further trials the level that the trials so far point to."""
        if self._search is not None:
            self.job = self._search.next_job(self.job, levelling.Mismatch.of(self.sums))

    def _discard(self) -> None:
        """Start again from the first trial, with the same random numbers."""
        self._blocks_of_others = self.blocks_simulated
        self._kept = []
        self._num_batches = 0
        self.sums = HostRunSums()

    def reach(self, targets: RunOptions, *, lengthen: bool) -> None:
        """Add trials or blocks until the target is met. The error falls as 1 / √(trials × blocks).

        Args:
            lengthen: first run the same trials longer, which needs no further warm-up.
        """
        longest = _LONGEST_WINDOWS * self.job.window
        step = 2 * self.job.plan.trials_per_batch
        while True:
            failure = measuring.failure_probability(self.sums, self.job.scenario)
            target = targets.stderr_allowed(failure.value)
            if not failure.stderr > target or failure.high < RAREST_FAILURE:
                return
            done = self.sums.num_trials
            factor = min(1.1 * (failure.stderr / target) ** 2, 8) if target else 8
            if lengthen and self.num_blocks < longest and len(self._kept) == self._num_batches:
                extra = min(32 * math.ceil(self.num_blocks * (factor - 1) / 32), longest - self.num_blocks)
                self.num_blocks += extra
                self._run_on(None, extra)
            elif done < MAX_TRIALS:
                self._add(min(step * math.ceil(done * (factor - 1) / step), MAX_TRIALS - done))
            else:
                return

    def probe_from_overload(self, *, warmup_blocks: int, num_blocks: int = 0) -> HostRunSums:
        """The sums of a few further trials that start from overload."""
        batch = Batch(self.job, _PROBE_INDEX, min(self.job.plan.trials_per_batch, _PROBED_TRIALS))
        schedule = BatchSchedule(
            jam_blocks=self._jam_blocks, warmup_blocks=warmup_blocks, num_blocks=num_blocks, drain_blocks=0
        )
        batch.run(schedule)
        batch.add_to(sums := HostRunSums())
        return sums

    @property
    def _jam_blocks(self) -> int:
        return math.ceil(
            2 * self.job.demand.stay + self.job.scenario.min_age_blocks * self.job.scenario.persistent
        )

    def _is_worth_more_warmup(self) -> bool:
        change = settling.drift(self.sums)
        if settling.Regimes.of(self.sums).split:
            return False  # no warm-up would do
        if self.job.scenario.access.has_open_queue and self.queue_memory > _LONGEST_QUEUE_WARMUP:
            return False  # nor, it seems, would any here
        if self.queue_memory > self.warmup_blocks:
            return True
        return bool(change) or settling.is_short(
            self.sums, self.job.demand, self.warmup_blocks, self.num_blocks
        )

    def _add(self, count: int, *, keep: bool = False) -> None:
        per_batch = self.job.plan.trials_per_batch
        first = self._num_batches
        self._num_batches += math.ceil(count / per_batch)
        self._bar.total += count * (self.warmup_blocks + self.num_blocks)

        def start(index: int) -> Batch:
            batch = Batch(self.job, index, min(per_batch, count - (index - first) * per_batch))
            batch.run(self.schedule)
            return batch

        for batch in devices.spread(start, range(first, self._num_batches), self._stop):
            batch.add_to(self.sums)
            if keep:
                self._kept.append(batch)
            else:
                self._blocks_of_others += batch.sums.blocks_simulated

    def _run_on(self, warmup_blocks: int | None, num_blocks: int) -> None:
        """Advance the kept batches. After a warm-up, even of 0 blocks, they measure anew."""
        self._bar.total += self.sums.num_trials * ((warmup_blocks or 0) + num_blocks)

        def advance(batch: Batch) -> Batch:
            if warmup_blocks is not None:
                batch.warm_up(warmup_blocks)
            batch.measure(num_blocks)
            return batch

        self.sums = HostRunSums()
        for batch in devices.spread(advance, self._kept, self._stop):
            batch.add_to(self.sums)

"""Sums over trials on the host: those of a batch and of a run, in memory that does not grow with them."""

import numpy as np

from jaxra.engine.summary import FLOWS, Summary
from jaxra.engine.tally import NUM_GROUPS, OF_FINISHED_UES
from jaxra.parameters import unclaimed

SATURATION_BINS = 20
MAX_SERIES_POINTS = 100_000
_FLOWS = (*FLOWS, "_live", "_uncleared")
_EVER = ("arrivals", "admissions", "failures")
_UES_FOR_A_REGIME = 20
"""The least recent UEs that tell a trial's regime. A handful says nothing."""


class HostRunSums:
    """Named float64 sums, [groups, ...]. Trial i adds to group i mod 64, so the groups are independent."""

    def __init__(self) -> None:
        self._sums: dict[str, np.ndarray] = {}
        self.num_trials = 0
        self.series_step = 1

    def __getitem__(self, name: str) -> np.ndarray:
        return self._sums[name][: self.num_trials]

    def __contains__(self, name: str) -> bool:
        return name in self._sums

    def names(self, prefix: str) -> list[str]:
        """The rest of each name that starts with `prefix`."""
        return [name.removeprefix(prefix) for name in self._sums if name.startswith(prefix)]

    def add_trials(self, sums: dict[str, np.ndarray], count: int, series_step: int = 1) -> None:
        """Fold in `count` further trials, whose sums are by group already, [min(count, 64), ...].

        Args:
            series_step: the blocks in one point of their series. It and the others' differ by a whole factor.
        """
        step = max(self.series_step, series_step)
        self._sums = _coarser(self._sums, step // self.series_step)
        sums = _coarser(sums, step // series_step)
        first = self.num_trials % NUM_GROUPS
        self.series_step = step
        for name, values in sums.items():
            total = _with_room(self._sums, name, (NUM_GROUPS, *values.shape[1:]))
            # Slices, so that a long series is never copied. The groups after the last wrap round.
            for start, part in ((first, values[: NUM_GROUPS - first]), (0, values[NUM_GROUPS - first :])):
                total[start:][tuple(map(slice, part.shape))] += part
        self.num_trials += count


def _coarser(sums: dict[str, np.ndarray], factor: int) -> dict[str, np.ndarray]:
    series = {name: values for name, values in sums.items() if factor > 1 and name.startswith("series/")}
    return sums | {name: merge_points(values, factor) for name, values in series.items()}


def merge_points(series: np.ndarray, factor: int) -> np.ndarray:
    """Sums over each `factor` points of a series [groups, points]."""
    return np.add.reduceat(series, np.arange(0, series.shape[1], factor), axis=1)


def accumulate(sums: dict[str, np.ndarray], name: str, values: np.ndarray) -> None:
    """sums[name] += values, in float64. A histogram along axis 1 widens to hold the longer of the two."""
    _with_room(sums, name, values.shape)[tuple(map(slice, values.shape))] += values


def _with_room(sums: dict[str, np.ndarray], name: str, shape: tuple[int, ...]) -> np.ndarray:
    """sums[name], which is made or widened to hold this shape."""
    if name not in sums:
        sums[name] = np.zeros(shape)
    elif (total := sums[name]).shape[1:2] < shape[1:2]:
        sums[name] = np.zeros((len(total), shape[1], *total.shape[2:]))
        sums[name][:, : total.shape[1]] = total
    return sums[name]


class HostBatchSums:
    """The sums of `count` trials, [groups, ...]."""

    def __init__(self, count: int, *, cells_per_trial: int, window: int, series_step: int) -> None:
        """Empty sums. `series_step` is the blocks in one point of a series, at first; 0 to keep none."""
        self.series_step = series_step
        self.blocks_simulated = 0
        self._count = count
        self._cells_per_trial = cells_per_trial
        self._window = window
        self._groups = min(count, NUM_GROUPS)
        self._cells = np.bincount(np.arange(count) % NUM_GROUPS) * float(cells_per_trial)
        self._waiting = np.zeros(self._groups)
        self._to_clear: np.ndarray = np.zeros(self._groups)
        self._ever = np.zeros((self._groups, len(_EVER)))
        self._recent = np.zeros((count, 2))
        self.forget()

    def forget(self) -> None:
        """Start measuring anew."""
        self._sums: dict[str, np.ndarray] = {}
        self._series: dict[str, np.ndarray] = {}
        self.num_blocks = 0

    @property
    def waiting(self) -> int:
        return int(self._waiting.sum())

    @property
    def to_clear(self) -> int:
        """The UEs of a burst that have yet to finish."""
        return int(self._to_clear.sum())

    def enter(self, summary: Summary, *, num_blocks: int, measured: bool, fading: float) -> None:
        """Add a scan's summary to the sums."""
        by_block = np.asarray(summary.flows)[:, :num_blocks, : self._groups]
        flows = dict(zip(_FLOWS, by_block.swapaxes(1, 2), strict=True))
        self._ever += np.stack([flows[name].sum(axis=1) for name in _EVER], axis=1)
        self._recent = fading * self._recent + np.asarray(summary.recent)[: self._count]
        self._waiting = flows["backlog"][:, -1]
        by_trial = np.asarray(summary.to_clear).reshape(-1, self._cells_per_trial)[: self._count].sum(axis=1)
        self._to_clear = np.bincount(np.arange(self._count) % NUM_GROUPS, by_trial)
        self.blocks_simulated += num_blocks * self._count * self._cells_per_trial
        if not measured:
            return
        sums = summary.sums | self._thirds(flows["backlog"])
        sums |= {name: flows[name].sum(axis=1) for name in ("arrivals", "admissions", "backlog")}
        sums |= {"blocks": flows["_live"].sum(axis=1), "clearing_blocks": flows.pop("_uncleared").sum(axis=1)}
        for name, values in sums.items():
            accumulate(self._sums, name, np.asarray(values)[: self._groups])
        if self.series_step:
            series = flows | {
                unclaimed(name, flows): np.asarray(values)[: self._groups, :num_blocks]
                for name, values in summary.reports.items()
            }
            series["_running"] = np.broadcast_to(self._cells[:, None], (self._groups, num_blocks))
            self._extend_series(series, num_blocks)
        self.num_blocks += num_blocks

    def enter_stragglers(self, summary: Summary, *, num_blocks: int) -> None:
        """Add the UEs of a burst that finish after the window, and the time that they take."""
        uncleared = np.asarray(summary.flows)[_FLOWS.index("_uncleared"), :num_blocks].sum(axis=0)
        of_ues = {name: values for name, values in summary.sums.items() if name in OF_FINISHED_UES}
        for name, values in (of_ues | {"clearing_blocks": uncleared}).items():
            accumulate(self._sums, name, np.asarray(values)[: self._groups])

    def by_name(self, max_attempts: int) -> dict[str, np.ndarray]:
        """All the sums. `saturation` counts trials by their recent attempts per UE over `max_attempts`."""
        senders, arrivals = self._recent.T
        share = senders / (max_attempts * np.maximum(arrivals, 1e-9))
        level = np.minimum(share * SATURATION_BINS, SATURATION_BINS - 1).astype(int)
        saturation = np.zeros((self._groups, SATURATION_BINS))
        np.add.at(saturation, (np.arange(self._count) % NUM_GROUPS, level), arrivals > _UES_FOR_A_REGIME)
        points = -(-self.num_blocks // max(self.series_step, 1))
        series = {f"series/{name}": values[:, :points] for name, values in self._series.items()}
        now = {"cells": self._cells, "waiting": self._waiting, "to_clear": self._to_clear}
        return self._sums | series | now | {"ever": self._ever, "saturation": saturation}

    def _thirds(self, backlog: np.ndarray) -> dict[str, np.ndarray]:
        """What these blocks add to the mean backlog over the window's first third, and over its last."""
        third = max(self._window // 3, 1)
        block = self.num_blocks + np.arange(backlog.shape[1])
        is_late = (block >= self._window - third) & (block < self._window)
        return {
            "early_backlog": backlog[:, block < third].sum(axis=1) / third,
            "late_backlog": backlog[:, is_late].sum(axis=1) / third,
        }

    def _extend_series(self, series: dict[str, np.ndarray], num_blocks: int) -> None:
        while self.num_blocks + num_blocks > MAX_SERIES_POINTS * self.series_step:
            self._series = {name: merge_points(values, 2) for name, values in self._series.items()}
            self.series_step *= 2
        points = (self.num_blocks + np.arange(num_blocks)) // self.series_step
        firsts = np.flatnonzero(np.diff(points, prepend=-1))
        for name, values in series.items():
            kept = self._series.get(name, np.zeros((self._groups, 0)))
            if points[-1] >= kept.shape[1]:
                kept = self._series[name] = np.pad(kept, ((0, 0), (0, max(points[-1] + 1, kept.shape[1]))))
            kept[:, points[0] : points[-1] + 1] += (
                values if self.series_step == 1 else np.add.reduceat(values.astype(float), firsts, axis=1)
            )

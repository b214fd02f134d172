"""Sums over trials, in memory that does not grow with their number."""

import numpy as np

from jaxra.engine.tally import NUM_GROUPS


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

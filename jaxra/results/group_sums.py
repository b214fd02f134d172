"""Sums over trials, in memory that does not grow with their number."""

import numpy as np

from jaxra.engine.tally import NUM_GROUPS


class GroupSums:
    """Named float64 sums, [groups, ...]. Trial i adds to group i mod 64, so the groups are independent."""

    def __init__(self) -> None:
        self._sums: dict[str, np.ndarray] = {}
        self.num_trials = 0

    def __getitem__(self, name: str) -> np.ndarray:
        return self._sums[name][: self.num_trials]

    def __contains__(self, name: str) -> bool:
        return name in self._sums

    def names(self, prefix: str) -> list[str]:
        """The rest of each name that starts with `prefix`."""
        return [name.removeprefix(prefix) for name in self._sums if name.startswith(prefix)]

    def add_trials(self, sums: dict[str, np.ndarray], count: int) -> None:
        """Fold in `count` further trials, whose sums are by group already, [min(count, 64), ...]."""
        groups = (self.num_trials + np.arange(min(count, NUM_GROUPS))) % NUM_GROUPS
        for name, values in sums.items():
            grouped = np.zeros((NUM_GROUPS, *values.shape[1:]))
            grouped[groups] = values
            accumulate(self._sums, name, grouped)
        self.num_trials += count


def accumulate(sums: dict[str, np.ndarray], name: str, values: np.ndarray) -> None:
    """sums[name] += values, in float64. A histogram along axis 1 widens to hold the longer of the two."""
    if name not in sums:
        sums[name] = np.zeros(values.shape)
    total = sums[name]
    if values.shape == total.shape:
        total += values
        return
    if values.shape[1] > total.shape[1]:
        sums[name], values = values.astype(float), total
    sums[name][:, : values.shape[1]] += values

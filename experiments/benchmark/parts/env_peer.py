"""The default Gymnasium task in plain NumPy, with one entry for each UE of the burst."""

import numpy as np

UES = 1000
BLOCKS = 100
PILOTS = 15
ATTEMPTS = 10


class NumpyEnv:
    def __init__(self, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        self.reset()

    def reset(self) -> None:
        self._arrival = np.floor(BLOCKS * self._rng.beta(3, 4, UES))
        self._attempts_left = np.full(UES, ATTEMPTS)
        self._now = 0

    def step(self, factor: float) -> tuple[np.ndarray, bool]:
        """The shares of idle, collided and admitting pilots, and whether the burst has cleared."""
        waiting = np.flatnonzero((self._arrival <= self._now) & (self._attempts_left > 0))
        senders = waiting[self._rng.random(waiting.size) < factor]
        pilots = self._rng.integers(PILOTS, size=senders.size)
        crowds = np.bincount(pilots, minlength=PILOTS)
        self._attempts_left[senders] -= 1
        self._attempts_left[senders[crowds[pilots] == 1]] = 0
        self._now += 1
        idle, alone, collided = np.bincount(np.minimum(crowds, 2), minlength=3) / PILOTS
        return np.array([idle, collided, alone]), not self._attempts_left.any()

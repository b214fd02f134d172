"""Runs with one scenario and one seed meet the same UEs, whatever their protocols, so one run draws them."""

from collections.abc import Callable, Hashable

import jax

from jaxra.engine.state import NewUEs

_MOST_BYTES = 160 * 2**20
"""Room for all the UEs of a default run in the paper's cell. Any beyond it are drawn by each run."""


class CommonUEs:
    """The new UEs of each scan, as the first run to reach that scan drew them."""

    def __init__(self) -> None:
        self._drawn: dict[Hashable, NewUEs] = {}
        self._bytes = 0

    def recall(self, scan: Hashable, draw: Callable[[], NewUEs]) -> NewUEs:
        """The UEs of a scan. `scan` holds all else that they depend on, such as its place and its sizes."""
        if scan in self._drawn:
            return self._drawn[scan]
        new = draw()
        size = sum(leaf.nbytes for leaf in jax.tree.leaves(new))
        if scan not in self._drawn and self._bytes + size <= _MOST_BYTES:
            self._drawn[scan] = new
            self._bytes += size
        return new

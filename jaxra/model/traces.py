"""Arrivals for each block, exactly as a file or an array gives them."""

import functools
import hashlib
import os
from typing import Any

import numpy as np

from jaxra.errors import InputError
from jaxra.io.delimited import read_columns

MAX_BLOCKS = 10_000_000
_MAX_ARRIVALS = 10**9


class Trace:
    """The number of new UEs in each block, [blocks]. Every trial gets the same."""

    def __init__(self, source: Any) -> None:
        name = "arrivals_per_block"
        if isinstance(source, str | os.PathLike):
            name = os.fspath(source)
            ranges = {"arrivals": (0, _MAX_ARRIVALS)}
            source = read_columns(source, ranges, required="arrivals", max_rows=MAX_BLOCKS)["arrivals"]
        try:
            counts: np.ndarray = np.ma.filled(np.ma.asarray(source, float), np.nan)
        except (TypeError, ValueError):
            raise InputError(f"{name} must be a file or a list of counts") from None
        if counts.ndim != 1 or not 1 <= counts.size <= MAX_BLOCKS:
            raise InputError(f"{name} must list 1 to {MAX_BLOCKS} counts, got shape {counts.shape}")
        bad = np.flatnonzero(~((counts >= 0) & (counts <= _MAX_ARRIVALS) & (counts == np.floor(counts))))
        if bad.size:
            raise InputError(
                f"{name}: block {bad[0]} must have a whole number of UEs, got {counts[bad[0]]:g}"
            )
        self.counts = counts.astype(np.int32)
        self.counts.flags.writeable = False

    @functools.cached_property
    def fingerprint(self) -> str:
        digest = hashlib.sha256(self.counts.astype("<i4").tobytes())
        return f"{self.counts.size} blocks, sha256 {digest.hexdigest()[:16]}"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Trace) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"Trace({self.fingerprint})"

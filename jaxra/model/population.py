"""A cell given as a list of UEs, from measurements or a ray tracer."""

import functools
import hashlib
import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxra.errors import InputError, warn
from jaxra.io.delimited import read_columns

MAX_GAIN_DB = 250
MAX_ROWS = 10_000_000
_RANGES = {
    "gain_db": (-MAX_GAIN_DB, MAX_GAIN_DB),
    "distance_m": (0, 1e9),
    "x_m": (-1e9, 1e9),
    "y_m": (-1e9, 1e9),
    "downlink_interference_db": (-np.inf, MAX_GAIN_DB),
}


class Population:
    """The UEs of a cell. Each arrival is a row drawn at random, with replacement.

    Args:
        gain_db: each UE's SNR per antenna at full power, 10 log10 β, [rows].
        distance_m: its distance from the BS, for the results by ring.
        x_m, y_m: its position with the BS at the origin. They give the angle, and the distance if
            `distance_m` is absent.
        downlink_interference_db: the sum of its gains from the neighbour BSs, on the scale of `gain_db`.
    """

    def __init__(
        self,
        gain_db: ArrayLike,
        *,
        distance_m: ArrayLike | None = None,
        x_m: ArrayLike | None = None,
        y_m: ArrayLike | None = None,
        downlink_interference_db: ArrayLike | None = None,
    ) -> None:
        given = zip(_RANGES, (gain_db, distance_m, x_m, y_m, downlink_interference_db), strict=True)
        self.columns = {name: _check_column(name, values) for name, values in given if values is not None}
        if (x_m is None) != (y_m is None):
            raise InputError("a population needs both x_m and y_m, or neither")
        for name, values in self.columns.items():
            if len(values) != len(self):
                raise InputError(f"{name} has {len(values)} rows, but gain_db has {len(self)}")
        median = np.median(self.columns["gain_db"])
        if not -40 < median < 70:
            warn(
                f"the median gain_db is {median:.0f} dB, which looks like raw path loss; gain_db is the SNR "
                "at full power: transmit power in dBm − path loss in dB − noise power in dBm"
            )

    @classmethod
    def from_csv(cls, path: str | os.PathLike[str]) -> "Population":
        """Read a file whose columns are named as this class's arguments. Other columns are ignored."""
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"population must be a Population or a path, got {type(path).__name__}")
        return cls(**read_columns(path, _RANGES, required="gain_db", max_rows=MAX_ROWS))

    @property
    def distance_m(self) -> np.ndarray | None:
        """Each UE's distance from the BS, if known."""
        if "distance_m" not in self.columns and "x_m" in self.columns:
            return np.hypot(self.columns["x_m"], self.columns["y_m"])
        return self.columns.get("distance_m")

    @functools.cached_property
    def fingerprint(self) -> str:
        """The number of rows and a digest of the values, which identify a population in stored results."""
        digest = hashlib.sha256()
        for name, values in self.columns.items():
            digest.update(name.encode() + values.astype("<f8").tobytes())
        return f"{len(self)} UEs, sha256 {digest.hexdigest()[:16]}"

    def __len__(self) -> int:
        return len(self.columns["gain_db"])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Population) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"Population({self.fingerprint})"


def _check_column(name: str, values: Any) -> np.ndarray:
    try:
        column = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}") from None
    if column.ndim != 1 or not 1 <= len(column) <= MAX_ROWS:
        raise InputError(f"{name} must be a list of 1 to {MAX_ROWS} numbers, got shape {column.shape}")
    low, high = _RANGES[name]
    bad = np.flatnonzero(~((column >= low) & (column <= high)))
    if bad.size:
        raise InputError(f"{name}[{bad[0]}] must be between {low:g} and {high:g}, got {column[bad[0]]}")
    column.flags.writeable = False
    return column

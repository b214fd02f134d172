"""A cell given as a list of UEs, from measurements or a ray tracer."""

import functools
import hashlib
import math
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from jaxra.errors import InputError, warn
from jaxra.io import columns as naming
from jaxra.io import writing
from jaxra.io.arrays import MATRICES, as_floats
from jaxra.io.columns import ANY_GAINS, check_one_cell, gain_columns
from jaxra.io.opening import open_table, path_of
from jaxra.io.tables import Numbers, Table, Wanted, plain
from jaxra.io.text import printable
from jaxra.io.writing import FilePath
from jaxra.parameters import check_kind

if TYPE_CHECKING:
    import pandas

FORMAT_VERSION = 1
MAX_GAIN_DB = 250
MAX_ROWS = 10_000_000
_MAX_GAINS = 10 * MAX_ROWS
RANGES = {
    "gain_db": (-MAX_GAIN_DB, MAX_GAIN_DB),
    "distance_m": (0, 1e9),
    "x_m": (-1e9, 1e9),
    "y_m": (-1e9, 1e9),
    "downlink_interference_db": (-MAX_GAIN_DB, MAX_GAIN_DB),
    "weight": (0, 1e30),
}
"""A column in dB may also hold −inf."""
_CODE_EXCESS = 4
"""The factor by which a code for no path is more common than every other value. No true reading is."""
_VALUES_TO_TELL = 5
_GAINS_TO_TELL = 10**6
"""A code that abounds shows in so many of a table's gains, which are quick to sort."""
_ROUNDING_DB = 0.5
"""How far a column that was rounded to whole dB may lie from the same gains with all their digits."""


class Population:
    """The UEs of a cell. Each arrival is a row drawn at random, with replacement.

    Args:
        gain_db: each UE's SNR per antenna at full power, 10 log10 β, [rows]. −inf is a UE in outage, which
            the BS never hears, and which always fails.
        distance_m: its distance from the BS, for the results by ring.
        x_m: its position east of the BS. With `y_m` it gives the angle, and the distance if that is absent.
        y_m: its position north of the BS.
        downlink_interference_db: the sum of its gains from the neighbour BSs, on the scale of `gain_db`.
        weight: how often it is drawn, relative to the other rows.
        ap_gain_db: for a cell-free network, its SNR at each AP, [rows, APs]. `gain_db` then defaults to the
            largest, and the position is in the coordinates of the APs.
        bs_gain_db: for `neighbours=cells`, its SNR at each BS, [rows, BSs], with −inf or NaN for no path. The
            strongest BS serves it, and a position may be in any coordinates.
        bs_ids: a number or a name for each of those BSs, under which results show it.
    """

    file: str | None = None
    """The path that it was read from as it is, if any."""
    headings: tuple[str, ...] = ()
    """All the columns of that file or table, read or not."""
    bs_gain_db: np.ndarray | None = None
    bs_ids: tuple[int, ...] | tuple[str, ...] | None = None

    def __init__(
        self,
        gain_db: ArrayLike | None = None,
        *,
        distance_m: ArrayLike | None = None,
        x_m: ArrayLike | None = None,
        y_m: ArrayLike | None = None,
        downlink_interference_db: ArrayLike | None = None,
        weight: ArrayLike | None = None,
        ap_gain_db: ArrayLike | None = None,
        bs_gain_db: ArrayLike | None = None,
        bs_ids: Iterable[int | str] | None = None,
    ) -> None:
        if bs_gain_db is not None and (gain_db is not None or ap_gain_db is not None):
            raise InputError("bs_gain_db takes the place of gain_db and ap_gain_db")
        self.ap_gain_db = None if ap_gain_db is None else _checked_matrix("ap_gain_db", ap_gain_db)
        self.bs_gain_db = None if bs_gain_db is None else _checked_matrix("bs_gain_db", bs_gain_db)
        self.bs_ids = None if bs_ids is None else _checked_ids(bs_ids, self.bs_gain_db)
        if gain_db is None:
            if not self._matrices:
                raise InputError("a population needs gain_db, bs_gain_db or ap_gain_db")
            gain_db = next(iter(self._matrices.values())).max(axis=1)
        given = zip(RANGES, (gain_db, distance_m, x_m, y_m, downlink_interference_db, weight), strict=True)
        self.columns = {name: _checked(name, values) for name, values in given if values is not None}
        if (x_m is None) != (y_m is None):
            raise InputError("a population needs both x_m and y_m, or neither")
        for name, values in self._all_columns().items():
            if len(values) != len(self):
                raise InputError(f"{name} has {len(values)} rows, but gain_db has {len(self)}")
        if not self.columns.get("weight", np.ones(1)).any():
            raise InputError("weight must be above 0 in some row")
        warn(*_warnings(self.columns, has_bs=not self._matrices), *_fill_values(self._matrices))

    @classmethod
    def from_csv(cls, path: FilePath) -> "Population":
        """Read a file, in any of `read_population`'s formats, whose columns are named as these arguments."""
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"population must be a Population or a path, got {type(path).__name__}")
        return plain_population(path)

    @property
    def distance_m(self) -> np.ndarray | None:
        """Each UE's distance from the BS, if known."""
        if "distance_m" not in self.columns and "x_m" in self.columns and not self._matrices:
            return np.hypot(self.columns["x_m"], self.columns["y_m"])
        return self.columns.get("distance_m")

    def share(self, rows: np.ndarray) -> float:
        """The share of the arrivals that the rows of this mask make up."""
        return float(np.average(rows, weights=self.columns.get("weight")))

    @functools.cached_property
    def fingerprint(self) -> str:
        """The number of rows and a digest of the values, which identify a population in stored results."""
        digest = hashlib.sha256()
        for name, values in self._all_columns().items():
            digest.update(name.encode() + values.astype("<f8").tobytes())
        return f"{len(self)} UEs, sha256 {digest.hexdigest()[:16]}"

    def to_pandas(self) -> "pandas.DataFrame":
        """A row for each UE."""
        import pandas

        return pandas.DataFrame(self._all_columns())

    def save(self, path: FilePath) -> None:
        """Write a CSV file that reads back as the same population."""
        columns = {name: map(float, values) for name, values in self._all_columns().items()}
        writing.write_csv(
            Path(path).expanduser(), {**columns, "format_version": [FORMAT_VERSION] * len(self)}
        )

    @property
    def _matrices(self) -> dict[str, np.ndarray]:
        return {name: matrix for name in MATRICES if (matrix := getattr(self, name)) is not None}

    def _all_columns(self) -> dict[str, np.ndarray]:
        matrices = self._matrices.items()
        return self.columns | {
            f"{name}_{n}" if self.bs_ids is None else naming.heading_of(self.bs_ids[n]): each
            for name, matrix in matrices
            for n, each in enumerate(matrix.T)
        }

    def __len__(self) -> int:
        return len(self.columns["gain_db"])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Population) and self.fingerprint == other.fingerprint

    def __hash__(self) -> int:
        return hash(self.fingerprint)

    def __repr__(self) -> str:
        return f"Population({self.fingerprint})"


def plain_population(source: object) -> Population:
    """The population in a table whose columns have jaxra's own names."""
    table = open_table(source, ANY_GAINS, "population")
    population = population_of(plain_numbers(table))
    population.file = path_of(source)
    population.headings = tuple(table.columns)
    return population


def plain_numbers(table: Table) -> Numbers:
    """The columns that have jaxra's own names. A gap among the gains toward several stations is −inf."""
    by_station = gain_columns(table)
    names = {"1": "gain_db"} if table.is_bare else {n: n for n in RANGES if n in table.columns}
    if "gain_db" not in names.values() and not by_station:
        raise naming.no_gain_column(table)
    stems = {name.split("_")[0]: name for name in RANGES if name not in names}
    for column in table.columns:
        if column not in names and (meant := stems.get(column.split("_")[0])):
            warn(f"{table.name}: the column {column} is ignored; name it {meant} to use it")
    if not by_station:
        places = [name for name in ("x_m", "y_m") if name in names]
        check_one_cell(table, places=places, ignored=[], max_rows=MAX_ROWS)
    wanted = {column: wanted_for(name) for column, name in names.items()}
    wanted |= dict.fromkeys(by_station, wanted_for("gain_db")._replace(may_be_empty=True))
    found = table.read(wanted, MAX_ROWS)
    for column in by_station:
        found.columns[column][np.isnan(found.columns[column])] = -np.inf
    if gaps := [column for column, values in found.columns.items() if np.isnan(values).any()]:
        missing = table.read({column: wanted[column] for column in gaps}, MAX_ROWS).first_missing
        advice = "" if by_station else f"; to drop such rows: {naming.command(table, '--skip_missing')}"
        raise InputError(missing + advice)
    found.columns = {(names | by_station)[column]: values for column, values in found.columns.items()}
    found.bs_ids = list(naming.named_stations(table).values()) or None
    warn(*found.notes)
    return found


def abundant(readings: np.ndarray) -> tuple[float, int] | None:
    """A reading that is far more common than any other, and its count, if it is the lowest or is 0."""
    values, counts = np.unique(readings[np.abs(readings) < MAX_GAIN_DB], return_counts=True)
    if values.size < _VALUES_TO_TELL:
        return None
    *_, second, most = np.argsort(counts)
    is_code = counts[most] >= _CODE_EXCESS * counts[second] and (most == 0 or values[most] == 0)
    return (float(values[most]), int(counts[most])) if is_code else None


def wanted_for(name: str) -> Wanted:
    """The range and the unit of one of a population's own columns."""
    unit = "m" if name.endswith("_m") else "db" if "_db" in name else ""
    return Wanted(*RANGES.get(name, RANGES["gain_db"]), unit=unit)


def population_of(found: Numbers) -> Population:
    """The population of these columns. An error names the file's line."""
    for name, values in found.columns.items():
        if (row := _first_outside(name, values)) is not None:
            raise InputError(f"{found.where(row)}: {name} {_outside(name, values[row])}")
    columns = {name: values for name, values in found.columns.items() if name in RANGES}
    matrices = {
        name: [x for column, x in found.columns.items() if column.startswith(name)] for name in MATRICES
    }
    if matrices["bs_gain_db"] and "gain_db" in columns:
        strongest = functools.reduce(np.maximum, matrices["bs_gain_db"])
        differs = ~np.isclose(columns.pop("gain_db"), strongest, rtol=0, atol=_ROUNDING_DB)
        if differs.any():
            warn(f"{found.where(int(differs.argmax()))}: gain_db is ignored, as the strongest BS serves a UE")
    if any(matrices.values()):
        gains_db = {name: np.transpose(each) for name, each in matrices.items() if each}
        return Population(**columns, **gains_db, bs_ids=found.bs_ids)
    gains = columns["gain_db"]
    if (
        gains.size > 3
        and np.isfinite(gains).all()
        and np.abs(gains[-1]) > np.abs(gains[:-1]).max()
        and np.isclose(gains[-1], gains[:-1].sum(), 1e-9, 0)
    ):
        warn(f"{found.where(-1)} holds the sum of the gains above it; if it is a total, delete it")
    return Population(**columns)


def _checked(name: str, values: ArrayLike) -> np.ndarray:
    column = as_floats(name, values)
    if column.ndim != 1 or not 1 <= len(column) <= MAX_ROWS:
        raise InputError(f"{name} must be a list of 1 to {MAX_ROWS} numbers, got shape {column.shape}")
    if (row := _first_outside(name, column)) is not None:
        raise InputError(f"{name}[{row}] {_outside(name, column[row])}")
    column.flags.writeable = False
    return column


def _checked_matrix(name: str, values: ArrayLike) -> np.ndarray:
    matrix = as_floats(name, values)
    if matrix.ndim != 2 or not 1 <= matrix.size <= _MAX_GAINS:
        raise InputError(
            f"{name} must be [rows, {MATRICES[name]}], with 1 to {_MAX_GAINS} numbers, got {matrix.shape}"
        )
    if name == "bs_gain_db":
        matrix[np.isnan(matrix)] = -np.inf
    if (index := _first_outside(name, matrix)) is not None:
        raise InputError(f"{name}{list(divmod(index, matrix.shape[1]))} {_outside(name, matrix.flat[index])}")
    matrix.flags.writeable = False
    return matrix


def _checked_ids(ids: Iterable[int | str], gains_db: np.ndarray | None) -> tuple[int, ...] | tuple[str, ...]:
    """The ids as whole numbers if they all are, and else as text."""
    check_kind("bs_ids", ids, Iterable, "a list with an id for each BS")
    texts = tuple(printable(each).strip() for each in ids)
    if gains_db is None or len(texts) != gains_db.shape[1]:
        raise InputError("bs_ids needs bs_gain_db, and one id for each of its columns")
    if len(set(map(plain, texts)) - {""}) < len(texts):
        raise InputError("bs_ids must differ from each other in more than their case and punctuation")
    return tuple(map(int, texts)) if all(re.fullmatch(r"0|[1-9]\d{0,14}", x) for x in texts) else texts


def _first_outside(name: str, values: np.ndarray) -> int | None:
    low, high = RANGES.get(name, RANGES["gain_db"])
    low = -np.inf if name == "downlink_interference_db" else low
    fine = ((values >= low) & (values <= high)) | (np.isneginf(values) & ("_db" in name))
    return None if fine.all() else int(fine.argmin())


def _outside(name: str, value: float) -> str:
    if np.isnan(value):
        return "is masked or NaN; read_population drops such rows with skip_missing"
    low, high = RANGES.get(name, RANGES["gain_db"])
    problem = f"must be between {low:g} and {high:g}, got {value:g}"
    if "gain_db" not in name:
        return problem
    return (
        f"{problem}; write -inf for a UE with no path" if value < 0 else f"{problem}; it is in dB, not linear"
    )


def _warnings(columns: dict[str, np.ndarray], *, has_bs: bool) -> Iterator[str]:
    """What looks like a mistake in the data."""
    gains = columns["gain_db"][np.isfinite(columns["gain_db"])]
    median = np.median(gains) if gains.size else 0
    if not gains.size:
        yield "every UE is in outage, so all will fail; if the file has tenths of a dB, give gain_scale=0.1"
    elif not -40 < median < 70:
        yield (
            f"the median gain_db is {median:.0f} dB, which looks like raw path loss; gain_db is the SNR "
            "at full power: transmit power in dBm − path loss in dB − noise power in dBm; "
            "for tenths of a dB, give jaxra population --gain_scale=0.1"
        )
    elif (
        gains.size
        and gains.min() >= 0
        and (0 < gains.max() < 0.1 or (gains.size >= 8 and gains.max() > 20 * median > 0))
    ):
        yield "gain_db looks linear, not in dB; jaxra population converts it with --gain_is=snr or path_gain"
    if has_bs and "x_m" in columns and "distance_m" not in columns and columns["x_m"].size >= 3:
        x = columns["x_m"]
        y = columns["y_m"]
        extent = np.hypot(np.ptp(x), np.ptp(y))
        nearest = np.hypot(x, y).min()
        if nearest > 1.5 * extent > 0:
            degrees = extent < 1 and np.abs([x, y]).max() <= 180
            flags = "--bs_lat and --bs_lon, as they look like degrees" if degrees else "--bs_x_m and --bs_y_m"
            yield (
                f"the BS seems not to be at the origin: the UEs lie within {extent:.3g} of each other, and "
                f"{nearest:.6g} or more from it; give jaxra population {flags}"
            )


def _fill_values(matrices: dict[str, np.ndarray]) -> Iterator[str]:
    for name, matrix in matrices.items():
        if code := abundant(matrix[:: math.ceil(matrix.size / _GAINS_TO_TELL)]):
            yield (
                f"{name} holds {code[0]:g} far more often than any other gain; if that stands for no path, "
                f"write -inf, or give jaxra population --no_path_code={code[0]:g}"
            )

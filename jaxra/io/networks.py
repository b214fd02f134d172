"""A log of several cells as a table of gains, with a row for each place and a column for each cell."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxra.errors import InputError, warn
from jaxra.io import columns as naming
from jaxra.io.quantities import MISSING, text_of
from jaxra.io.tables import UNAVAILABLE, Numbers, Table

_TIMES = r"(date|utc|gps|unix)?(time|timestamp|datetime)(s|ms|utc)?|date"
_POSITIONS = ("x", "y", "lon", "lat")
_NO_ID = MISSING | {str(code) for code in UNAVAILABLE if abs(code) > 2**16}
"""The texts that stand for a missing id. A logger's smaller codes may be true ids."""
_BESIDE_NUMBERS = re.compile(r"(?!inf)[\w:/-]*", re.ASCII | re.IGNORECASE)
"""The ids that may stand among whole numbers, such as 1F. A spreadsheet's 1.2E+11 or #REF! is a lost one."""


def texts_in(table: Table, name: str, max_rows: int) -> np.ndarray:
    return np.array([text_of(cell) for cell in table.cells(table.column(name), max_rows)[0]], object)


def ids_in(table: Table, name: str, found: Numbers) -> np.ndarray:
    """A column of cells' ids as text, which is empty where one is missing. A spreadsheet's 7.0 is 7."""
    texts = (re.sub(r"^(\d+)[.,]0+$", r"\1", text) for text in texts_in(table, name, found.places.size))
    ids = ["" if text.lower() in _NO_ID else text for text in texts]
    for row, text in enumerate(ids if any(map(str.isdigit, ids)) else ()):
        if not _BESIDE_NUMBERS.fullmatch(text):
            raise InputError(f"{found.where(row)}: {name} has {text!r} among ids that are whole numbers")
    return np.array(ids, object)


class DriveTest(NamedTuple):
    """Readings, each with the id of its cell."""

    found: Numbers
    readings_db: np.ndarray
    """−inf for no path and NaN for a missing one, [columns, rows]."""
    ids: Sequence[np.ndarray]
    """The cells' ids for each column of readings, [rows]."""
    others: dict[str, np.ndarray]
    """Each row's position, distance and weight, as far as it has them."""

    def incomplete(self) -> np.ndarray:
        """Whether each row lacks one of its other numbers, or the id of a cell that it heard."""
        nameless = np.isfinite(self.readings_db) & (np.stack(self.ids) == "")
        return np.any([*nameless, *map(np.isnan, self.others.values())], axis=0)

    def places(self, table: Table, keys: Sequence[np.ndarray], notes: list[str]) -> np.ndarray:
        """The number of each row's place, where a row is one cell's reading.

        Args:
            keys: the columns that tell the places apart. The default is the position, and also the time if
                the log comes back to a position or has none.
        """
        positions = [values for role, values in self.others.items() if role in _POSITIONS]
        if not keys:
            keys = positions
            if not keys or _numbered([*keys, *self.ids]).max() + 1 < self.found.places.size:
                times = naming.matching(table, _TIMES)
                keys = [*keys, *(texts_in(table, name, self.found.places.size) for name in times)]
                notes += [f"Assumed that the rows of one place have one {' and '.join(times)}."] * bool(times)
        if not keys:
            raise InputError(
                f"{table.name} has no positions or times to tell its places by; give place_column"
            )
        place = _numbered(keys)
        if place.max() + 1 == place.size:
            warn(f"no place in {table.name} has two rows, so no cell disturbs another; give place_column")
        return place

    def pivot(
        self, place: np.ndarray, *, kept: np.ndarray, is_sorted: bool
    ) -> tuple[np.ndarray, list[str], np.ndarray]:
        """The gains [places, cells], the cells' ids, and the row of each place's strongest reading.

        Args:
            kept: the rows to use.
            is_sorted: whether the cells stand in the order of their ids, or else in that of their columns.
        """
        import pandas

        row = np.tile(np.arange(place.size), len(self.ids))
        columns = {"row": row, "place": place[row], "cell": np.concatenate(self.ids)}
        readings = pandas.DataFrame(columns | {"gain_db": self.readings_db.ravel()})[kept[row]]
        heard = readings[np.isfinite(readings["gain_db"])]
        if heard.empty:
            raise InputError(f"{self.found.origin.rpartition(',')[0]} has no reading of any cell")
        for twice in heard[heard.duplicated(["place", "cell"])].sort_values("row")[:1].itertuples():
            raise InputError(
                f"{self.found.where(twice.row)}: its place lists the cell {twice.cell} twice; keep one "
                "reading, or name the columns that tell the places apart in place_column"
            )
        cells = (heard if is_sorted else readings)["cell"].unique().tolist()
        if is_sorted:
            cells.sort(key=lambda cell: (len(cell) if cell.isdigit() else np.inf, cell))
        strongest = readings.sort_values("gain_db", ascending=False).groupby("place")["row"].first()
        gains_db = heard.pivot(index="place", columns="cell", values="gain_db")
        gains_db = gains_db.reindex(index=strongest.index, columns=cells).fillna(-np.inf)
        return gains_db.to_numpy(float), cells, strongest.to_numpy()


def _numbered(keys: Sequence[np.ndarray]) -> np.ndarray:
    """For each row, the number of its combination of these columns, in the order of their first rows."""
    import pandas

    frame = pandas.DataFrame(dict(enumerate(keys)))
    return frame.groupby(list(frame), sort=False, dropna=False).ngroup().to_numpy()

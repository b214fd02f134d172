"""The columns of a user's table that tell of several BSs or APs."""

import collections
import difflib
import re
from collections.abc import Sequence

import numpy as np

from jaxra.errors import InputError, warn
from jaxra.io import columns as naming
from jaxra.io.arrays import MATRICES
from jaxra.io.cells import MISSING, text_of
from jaxra.io.tables import Table

_NUMBERED = re.compile(rf"({'|'.join(MATRICES)})_?(\d+)(?:_db)?")
ANY_GAINS = f"gain_db|{_NUMBERED.pattern}"
"""The names that mark the header of a population."""
_SAME_WORD = 0.75
"""The likeness from which a heading is taken for a misspelt column of gains. bs_x_m has 0.4."""
_CELL_IDS = r"(serving|nr|lte)?(pci|physcell|cell|eci|nci|enb|enodeb|gnb|bs|site|sector|tx|gateway)(id)?"


def gain_columns(table: Table) -> dict[str, str]:
    """The usual name, such as bs_gain_db_2, of each column of gains to one BS or AP, in their order."""
    found = {column: match for column in table.columns if (match := _NUMBERED.fullmatch(column))}
    stems = {match[1] for match in found.values()}
    for column, heading in zip(table.columns, table.headings, strict=True):
        words = re.sub(r"_?\d+", "", column)
        if column not in found and words != column and (meant := _misspelt(words, stems)):
            raise InputError(
                f"{table.name}: the column {heading.strip()} seems to hold gains too; name it {meant}_N, "
                "with its number for N, or delete it"
            )
    in_order = sorted(found, key=lambda column: int(found[column][2]))
    names = {column: f"{found[column][1]}_{int(found[column][2])}" for column in in_order}
    for name, count in collections.Counter(names.values()).items():
        if count > 1:
            raise InputError(f"{table.name}: the column {name} appears twice")
    for number, name in enumerate(each for each in names.values() if each.startswith("bs")):
        if name != f"bs_gain_db_{number}":
            raise InputError(f"{table.name} has {name} but no bs_gain_db_{number}; number the BSs from 0")
    return names


def _misspelt(words: str, stems: set[str]) -> str | None:
    return next(iter(difflib.get_close_matches(words, stems, n=1, cutoff=_SAME_WORD)), None)


def check_one_cell(table: Table, *, places: Sequence[str], ignored: Sequence[str], max_rows: int) -> None:
    """Refuse a table that has a row for each cell at each place. Warn of any other with several cells.

    Args:
        places: the columns of the positions, if there are any.
    """

    def texts(column: str) -> list[str]:
        return [text_of(cell).lower() for cell in table.cells(column, max_rows)[0]]

    for column in (each for each in naming.matching(table, _CELL_IDS) if each not in ignored):
        ids = texts(column)
        if (count := len(set(ids) - MISSING)) < 2:
            continue
        problem = f"{table.name} has readings of {count} cells, by its column {column}"
        way_on = (
            "for a network, give each BS a column bs_gain_db_N; for one cell, keep its rows alone; "
            f"to pool them all, give jaxra population --ignore_columns={column}"
        )
        positions = list(zip(*map(texts, places), strict=False))
        if len(positions) == len(ids):
            cells_at = collections.Counter(position for position, _ in set(zip(positions, ids, strict=True)))
            if np.mean([cells_at[position] > 1 for position in positions]) > 1 / 2:
                raise InputError(f"{problem}, and lists most places once for each: {way_on}")
        warn(f"{problem}, and all are taken for UEs of one cell: {way_on}")
        return

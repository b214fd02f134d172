"""The names that measurement files give their columns, for one BS or several, and advice on other names."""

import collections
import difflib
import re
import shlex
from collections.abc import Sequence

import numpy as np

from jaxra.errors import InputError, warn
from jaxra.io.arrays import MATRICES
from jaxra.io.quantities import MISSING, text_of
from jaxra.io.tables import Table

GAIN_KINDS = {
    "snr_db": r"(gain|snr|sinr|lorasnr)(db)?",
    "snr": r"(snr|sinr)lin(ear)?|lin(ear)?(snr|sinr)",
    "path_loss_db": r"(pathloss|loss|pl)(db)?",
    "path_gain_db": r"(path|channel)gaindb",
    "path_gain": r"(path|channel)gain(linear)?",
    "received_dbm": r"(ss|nr)?(rsrp|rssi|rss|rxpower|receivedpower|received|power)(dbm)?",
}
"""Each kind of gain, with the names that suggest it."""
PLACES = {
    "x": r"(pos|position|rx|ue)?x(pos|coord)?(m|km|meters|metres)?|easting(m)?",
    "y": r"(pos|position|rx|ue)?y(pos|coord)?(m|km|meters|metres)?|northing(m)?",
    "lon": r"(gps)?(lon|lng|long|longitude)(deg)?",
    "lat": r"(gps)?(lat|latitude)(deg)?",
    "distance": r"(d|dist|distance|range)(2d|3d)?(m|km|ft|mi|meters|metres|feet|miles)?",
}
_BUDGETS = {"snr_db": "", "snr": "", "received_dbm": " --noise_dbm=N"}
_NUMBERED = re.compile(rf"({'|'.join(MATRICES)})_?(\d+)(?:_db)?")
_NAMED = re.compile(r"bs_(.+)_gain_db", re.IGNORECASE)
ANY_GAINS = f"gain_db|{_NUMBERED.pattern}|{_NAMED.pattern}"
"""The names that mark the header of a population."""
_SAME_WORD = 0.75
"""The likeness from which a heading is taken for a misspelt column of gains. bs_x_m has 0.4."""
_CELL_IDS = r"(serving|nr|lte)?(pci|physcell|cell|eci|nci|enb|enodeb|gnb|bs|site|sector|tx|gateway)(id)?"


def matching(table: Table, pattern: str) -> list[str]:
    return [column for column in table.columns if re.fullmatch(pattern, column.replace("_", ""))]


def kind_of(column: str) -> str | None:
    return next(
        (kind for kind, names in GAIN_KINDS.items() if re.fullmatch(names, column.replace("_", ""))), None
    )


def command(table: Table, flags: str) -> str:
    return f"jaxra population {shlex.quote(table.name.partition(', sheet ')[0])} {flags} --out=ues.csv"


def no_gain_column(table: Table, name: str = "gain_db") -> InputError:
    """The columns that were found, and a command that would read the likeliest."""
    guesses = [(column, kind) for kind, names in GAIN_KINDS.items() for column in matching(table, names)]
    column, kind = guesses[0] if guesses else ("NAME", "|".join(GAIN_KINDS))
    flags = f"--gain_column={column} --gain_is={kind}"
    if guesses:
        flags += _BUDGETS.get(kind, " --tx_power_dbm=P --noise_dbm=N")
    if matching(table, PLACES["lat"]):
        flags += " --bs_lat=LAT --bs_lon=LON"
    way_on = f"; convert it with: {command(table, flags)}" if table.headings else ""
    return InputError(f"{table.name} has no {name} column; it has {table.listing()}{way_on}")


def heading_of(bs_id: int | str) -> str:
    """The heading of the gains to a BS that has an id."""
    return f"bs_{bs_id}_gain_db"


def named_stations(table: Table) -> dict[str, str]:
    """The columns with such a heading, and the id in each."""
    found = (_NAMED.fullmatch(str(heading).strip()) for heading in table.headings)
    return {table.column(match[0]): match[1] for match in found if match}


def gain_columns(table: Table) -> dict[str, str]:
    """The usual name, such as bs_gain_db_2, of each column of gains to one BS or AP, in their order."""
    found = {column: match for column in table.columns if (match := _NUMBERED.fullmatch(column))}
    if named := named_stations(table):
        if found:
            raise InputError(f"{table.name} has both {min(named)} and {min(found)}; name the BSs in one way")
        return {column: f"bs_gain_db_{number}" for number, column in enumerate(named)}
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

    for column in (each for each in matching(table, _CELL_IDS) if each not in ignored):
        ids = texts(column)
        if (count := len(set(ids) - MISSING)) < 2:
            continue
        problem = f"{table.name} has readings of {count} cells, by its column {column}"
        way_on = (
            f"for a network, give jaxra population --cell_column={column}; for one cell, keep its rows "
            f"alone; to pool them all, give it --ignore_columns={column}"
        )
        positions = list(zip(*map(texts, places), strict=False))
        if len(positions) == len(ids):
            cells_at = collections.Counter(position for position, _ in set(zip(positions, ids, strict=True)))
            if np.mean([cells_at[position] > 1 for position in positions]) > 1 / 2:
                raise InputError(f"{problem}, and lists most places once for each: {way_on}")
        warn(f"{problem}, and all are taken for UEs of one cell: {way_on}")
        return

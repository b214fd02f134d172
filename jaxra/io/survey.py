"""`read_population`: from a drive test's or a ray tracer's table to a population."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxra.errors import InputError, warn
from jaxra.io import columns as naming
from jaxra.io import networks, quantities
from jaxra.io.arrays import MATRICES
from jaxra.io.columns import ANY_GAINS, check_one_cell, gain_columns
from jaxra.io.opening import open_table
from jaxra.io.population import (
    MAX_GAIN_DB,
    MAX_ROWS,
    RANGES,
    Population,
    abundant,
    plain_numbers,
    population_of,
    wanted_for,
)
from jaxra.io.tables import Numbers, Table, Wanted, plain
from jaxra.io.text import encodable, printable
from jaxra.parameters import check_fields, explain_keywords, parameter

_THERMAL_DBM_PER_HZ = -174.0
_EARTH_RADIUS_M, _ECCENTRICITY_SQUARED = 6_378_137.0, 0.00669438  # WGS 84
_DEGREES = {"lon": Wanted(-180, 360, "deg"), "lat": Wanted(-90, 90, "deg")}
_LENGTHS = {"x": "x_m", "y": "y_m", "distance": "distance_m"}
_READING_DB = 999
_LINEAR_KINDS = ("snr", "path_gain")
_HIGHEST = {
    "snr_db": 150,
    "received_dbm": 0,
    "path_gain_db": 0,
    "path_loss_db": 0,
    "path_gain": 0,
    "snr": 150,
}
"""The reading in dB that no receiver reaches. A logger that writes it means that it has none."""
_MOST_DB = {"snr_db": 70, "received_dbm": 250, "path_gain_db": 400, "path_loss_db": 400}
"""The distance from 0, in dB, that no typical reading of each kind reaches."""
_HIGHEST_RSRP_DBM = -25
"""3GPP's reports end at −31 dBm."""
_NEAREST_CELL_EDGE_M = 10
"""The least reach of a real cell. Nearer distances with no stated unit are more likely in km."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Survey:
    """How to read a table."""

    gain_column: str | None = parameter(
        None, "The gains' column, or its number where there is no header. For a network, several with commas."
    )
    gain_is: str | None = parameter(
        None,
        "What it holds (default: from its name). snr and path_gain are linear.",
        choices=tuple(naming.GAIN_KINDS),
    )
    tx_power_dbm: float | None = parameter(None, "A UE's full power, in dBm.", low=-100, high=100)
    noise_dbm: float | None = parameter(None, "Noise power at the BS, in dBm.", low=-250, high=50)
    bandwidth_hz: float | None = parameter(
        None, "With noise_figure_db, in place of noise_dbm.", low=1, high=1e12
    )
    noise_figure_db: float | None = parameter(None, "The BS's noise figure, in dB.", low=0, high=100)
    reference_power_dbm: float | None = parameter(
        None, "The power that a downlink reading such as RSRP was sent with, in dBm.", low=-100, high=100
    )
    x_column: str | None = parameter(None, "The column of x in m, or of longitude, if its name is unusual.")
    y_column: str | None = parameter(None, "The column of y in m, or of latitude.")
    distance_column: str | None = parameter(None, "The column of distances, if its name is unusual.")
    weight_column: str | None = parameter(None, "The column of the rows' weights (default: weight).")
    bs_x_m: float | None = parameter(None, "The BS's x, in m (default 0).", low=-1e9, high=1e9)
    bs_y_m: float | None = parameter(None, "The BS's y, in m (default 0).", low=-1e9, high=1e9)
    bs_lat: float | None = parameter(None, "The BS's latitude, for positions in degrees.", low=-90, high=90)
    bs_lon: float | None = parameter(None, "The BS's longitude.", low=-180, high=360)
    skip_missing: bool = parameter(False, "Drop and count rows with a missing or an impossible reading.")
    variable: str | None = parameter(None, "The struct, matrix or sheet to read, if the file has several.")
    distance_unit: str | None = parameter(
        None,
        "Of the distances, or else the positions, if the table states none.",
        choices=quantities.LENGTH_UNITS,
    )
    drop_outage: bool = parameter(False, "Drop the UEs with no path, which otherwise always fail.")
    gain_scale: float | None = parameter(
        None, "A factor for the gains' numbers: 0.1 for tenths of a dB.", low=1e-30, high=1e30
    )
    no_path_code: float | None = parameter(None, "The reading that the file has where nothing was heard.")
    ignore_columns: str | None = parameter(
        None, "Columns that are no positions, distances, weights or cells despite their names, with commas."
    )
    cell_column: str | None = parameter(
        None, "For a network, the column of the cells' ids, or one for each of gain_column, with commas."
    )
    place_column: str | None = parameter(
        None, "The columns that tell a place's rows from others', if not its position or its time."
    )

    def __post_init__(self) -> None:
        for name in ("gain_column", "cell_column", "place_column", "ignore_columns"):
            if isinstance(listed := getattr(self, name), list | tuple):
                object.__setattr__(self, name, ",".join(map(str, listed)))
        check_fields(self)
        for first, second in (
            ("bs_x_m", "bs_y_m"),
            ("bs_lat", "bs_lon"),
            ("bandwidth_hz", "noise_figure_db"),
            ("x_column", "y_column"),
        ):
            if (getattr(self, first) is None) != (getattr(self, second) is None):
                raise InputError(f"give {first} and {second} together")
        for first, second in (("bs_x_m", "bs_lat"), ("noise_dbm", "bandwidth_hz")):
            if None not in (getattr(self, first), getattr(self, second)):
                raise InputError(f"give {first} or {second}, not both")


explain_keywords(Survey, "read_population")


def read_population(source: object, *, quiet: bool = False, **options: Any) -> Population:
    """Turn a table of measurements into a population, and print what was read, skipped and assumed.

    Args:
        source: a file of delimited text, JSON, Parquet, netCDF, .mat, .npy, .npz or .xlsx, which may be
            gzipped; or a table of pandas, Polars or Arrow, a mapping of arrays, or an array.
        quiet: print nothing. Warnings still show.
        **options: the flags of `jaxra population`, such as `gain_column`, `gain_is`, `tx_power_dbm`,
            `noise_dbm`, `bs_lat`, `bs_lon` and `skip_missing`. A network comes from a `cell_column`, from
            several columns in `gain_column`, or from several of both.

    Examples:
        >>> table = {"loss": [100.0, 110.0]}
        >>> ues = jaxra.read_population(
        ...     table,
        ...     gain_column="loss",
        ...     gain_is="path_loss_db",
        ...     tx_power_dbm=20,
        ...     noise_dbm=-94,
        ...     quiet=True,
        ... )
        >>> ues.to_pandas().gain_db.tolist()
        [14.0, 4.0]
    """
    survey = Survey(**options)
    notes: list[str] = []
    first_gain = (survey.gain_column or "").partition(",")[0]
    wanted = (
        "|".join(dict.fromkeys(map(plain, (first_gain, survey.gain_column)))) if first_gain else ANY_GAINS
    )
    table = open_table(source, wanted, "the table", variable=survey.variable)
    read = _network if survey.cell_column or len(_columns_in(table, survey.gain_column)) > 1 else _one_cell
    if survey.place_column and (read is _one_cell or "," in (survey.cell_column or ",")):
        raise InputError("place_column needs a row for each place and cell, with one cell_column")
    read = _table_of_gains if gain_columns(table) else read
    population = population_of(read(table, survey, notes))
    if not quiet:
        print(*(encodable(printable(note)) for note in [*notes, _summary(population)]), sep="\n")
    return population


def _table_of_gains(table: Table, survey: Survey, notes: list[str]) -> Numbers:
    """A table with a column for each BS or AP. Its gains need no converting, but may have a code."""
    for name, value in vars(survey).items():
        if name not in ("no_path_code", "drop_outage", "variable") and value != getattr(Survey, name):
            raise InputError(f"{table.name} has gains to several stations as SNRs, and so takes no {name}")
    found = plain_numbers(table)
    notes.append(f"Read {found.places.size} rows of {table.name}.")
    names = [name for name in found.columns if name.startswith(("gain_db", *MATRICES))]
    gains = np.stack([found.columns[name] for name in names])
    if survey.no_path_code is not None:
        gains[_coded_as_unheard(gains, table.name, survey)] = -np.inf
    kept = ~_dropped_outage(np.isneginf(gains.max(axis=0)), survey, notes)
    if not kept.any():
        raise InputError(f"{table.name} has no row left, after those that are in outage")
    columns = found.columns | dict(zip(names, gains, strict=True))
    found.columns = {name: values[kept] for name, values in columns.items()}
    found.places = found.places[kept]
    return found


def _one_cell(table: Table, survey: Survey, notes: list[str]) -> Numbers:
    gain, kind = _gain_column(table, survey.gain_column, survey, notes)
    offset_db = _link_budget(table, gain, kind, survey, notes)
    roles = _other_columns(table, survey) | {"gain": gain}
    places = [roles[role] for role in ("x", "y", "lon", "lat") if role in roles]
    check_one_cell(table, places=places, ignored=_ignored(table, survey), max_rows=MAX_ROWS)
    found = _read(table, roles, kind, survey)
    if (
        "distance" in roles
        and survey.distance_column is None
        and _is_mostly_missing(found, roles["distance"])
    ):
        if survey.skip_missing:
            warn(
                f"most rows lack {roles['distance']}; to keep them give --ignore_columns={roles['distance']}"
            )
        else:
            notes.append(f"Left out the column {roles.pop('distance')}, which most rows lack.")
            found = _read(table, roles, kind, survey)
    notes.insert(
        0, f"Read {found.places.size} rows of {table.name}, and of its columns {', '.join(found.columns)}."
    )
    notes += found.notes
    if found.first_missing and not survey.skip_missing:
        raise InputError(f"{found.first_missing}; --skip_missing drops such rows")
    _check_places(found, roles, survey)
    read = {role: found.columns[column] for role, column in roles.items()}
    (reading_db,) = _readings_db(found, [gain], kind, survey)
    missing = np.logical_or.reduce([np.isnan(values) for values in (read | {"gain": reading_db}).values()])
    if missing.any():
        notes.append(f"Skipped {missing.sum()} rows with a missing cell, first {found.first_missing}.")
    missing |= _impossible(found, gain, kind, reading_db, survey, notes)
    kept = ~missing & ~_dropped_outage(np.isneginf(reading_db) & ~missing, survey, notes)
    if not kept.any():
        raise InputError(f"{table.name} has no row left, after those that are missing or in outage")
    columns = {"gain_db": reading_db + offset_db, **_places(read, survey, notes)}
    columns |= {name: read[name] for name in RANGES if name in read}
    found.columns = {name: values[kept] for name, values in columns.items()}
    found.places = found.places[kept]
    return found


def _network(table: Table, survey: Survey, notes: list[str]) -> Numbers:
    """A table of gains, from readings of several cells. A cell with no reading at a place has no path."""
    named = _columns_in(table, survey.gain_column)
    asked: Sequence[str | None] = named or (None,)
    gains, kinds = zip(*(_gain_column(table, each, survey, notes) for each in asked), strict=True)
    cells = _columns_in(table, survey.cell_column)
    if cells and len(cells) != len(gains):
        raise InputError(f"cell_column lists {len(cells)} columns and gain_column {len(gains)}; pair them up")
    if len(set(kinds)) > 1 or len(set(gains)) < len(gains):
        raise InputError("gain_column must list different columns that hold one kind of gain; give gain_is")
    kind = kinds[0]
    offset_db = _link_budget(table, gains[0], kind, survey, notes)
    roles = _other_columns(table, survey, needs_origin=False)
    wanted = {column: _wanted(role, roles, kind, survey) for role, column in roles.items()}
    wanted |= dict.fromkeys(gains, _wanted("gain", roles, kind, survey)._replace(may_be_empty=True))
    found = table.read(wanted, MAX_ROWS)
    notes[:0] = [f"Read {found.places.size} rows of {table.name}.", *found.notes]
    _check_places(found, roles, survey)
    read = {role: found.columns[column] for role, column in roles.items()}
    readings_db = _readings_db(found, gains, kind, survey)
    for column, own in zip(gains, readings_db, strict=True):
        own[_impossible(found, column, kind, own, survey, notes)] = np.nan

    ids = [networks.ids_in(table, each, found) for each in cells]
    ids = ids or [np.full(found.places.size, name) for name in named]
    log = networks.DriveTest(found, readings_db, ids, read)
    if (lacking := log.incomplete()).any():
        problem = (
            f"{found.where(int(lacking.argmax()))} lacks its position, or the id of a cell that it heard"
        )
        if not survey.skip_missing:
            raise InputError(f"{problem}; --skip_missing drops such rows")
        notes.append(f"Skipped {lacking.sum()} rows, first {problem}.")
    by_place = [networks.texts_in(table, x, MAX_ROWS) for x in _columns_in(table, survey.place_column)]
    place = np.arange(found.places.size) if len(gains) > 1 else log.places(table, by_place, notes)
    gains_db, found.bs_ids, rows = log.pivot(place, kept=~lacking, is_sorted=bool(cells))
    kept = ~_dropped_outage(np.isneginf(gains_db.max(axis=1, initial=-np.inf)), survey, notes)
    if not kept.any():
        raise InputError(f"{table.name} has no row left, after those that are missing or in outage")
    read = {role: values[rows[kept]] for role, values in read.items()}
    found.columns = {f"bs_gain_db_{number}": own + offset_db for number, own in enumerate(gains_db[kept].T)}
    found.columns |= _places(read, survey, notes, has_one_bs=False)
    found.columns |= {name: read[name] for name in RANGES if name in read}
    found.places = found.places[rows[kept]]
    return found


def _columns_in(table: Table, names: str | None) -> list[str]:
    """The columns in a list with commas, or the one whose own name has them."""
    if not names or plain(names) in table.columns:
        return [names] if names else []
    return [name.strip() for name in names.split(",")]


def _readings_db(found: Numbers, columns: Sequence[str], kind: str, survey: Survey) -> np.ndarray:
    """These columns as gains in dB, with −inf for no path and NaN for a missing cell, [columns, rows]."""
    codes = _coded_as_unheard(np.stack([found.columns[x] for x in columns]), " or ".join(columns), survey)
    readings_db = []
    for column, unheard in zip(columns, codes, strict=True):
        found.columns[column][unheard] = np.nan  # a code is no reading, and may be out of a reading's range
        found.columns[column] *= survey.gain_scale or _scale_of(found, column, kind)
        readings_db.append(np.where(unheard, -np.inf, _in_db(found, column, kind)))
    return np.stack(readings_db)


def _read(table: Table, roles: dict[str, str], kind: str, survey: Survey) -> Numbers:
    wanted = {column: _wanted(role, roles, kind, survey) for role, column in roles.items()}
    return table.read(wanted, MAX_ROWS)


def _is_mostly_missing(found: Numbers, column: str) -> bool:
    return bool(np.isnan(found.columns[column]).mean() > 0.5)


def _coded_as_unheard(readings: np.ndarray, column: str, survey: Survey) -> np.ndarray:
    """The rows that hold `no_path_code`. Without one, a lowest reading that abounds gets a warning."""
    if survey.no_path_code is not None:
        if not (unheard := np.isclose(readings, survey.no_path_code, rtol=1e-6, atol=0)).any():
            warn(f"no_path_code has no effect, as {column} never holds {survey.no_path_code:g}")
        return unheard
    if (code := abundant(readings)) and code[0]:  # among linear gains, 0 means no path already
        warn(
            f"{column} holds its lowest value {code[1]} times; if that stands for no path, "
            f"give --no_path_code={code[0]:g}"
        )
    return np.zeros(readings.shape, bool)


def _wanted(role: str, roles: dict[str, str], kind: str, survey: Survey) -> Wanted:
    if role == "gain" and kind in _LINEAR_KINDS:
        return Wanted(0, 2**31 - 2 if kind == "snr" else 1)
    if role == "gain":
        return Wanted(-_READING_DB, _READING_DB, "dbm" if kind == "received_dbm" else "db")
    if role in _DEGREES:
        return _DEGREES[role]
    wanted = wanted_for(_LENGTHS.get(role, role))
    return wanted._replace(assumed_unit=survey.distance_unit) if role in _of_distance_unit(roles) else wanted


def _scale_of(found: Numbers, column: str, kind: str) -> float:
    """1, unless the numbers are too large to be dB. Each counts once, as a code for no path may abound."""
    values = np.unique(found.columns[column][np.isfinite(found.columns[column])])
    is_suspect = kind == "received_dbm" or (values == values.round()).all()
    if values.size > 1 and is_suspect and (kind != "snr_db" or "gain" not in column):
        excess = np.quantile(np.abs(values), 0.5, method="lower") / _MOST_DB.get(kind, math.inf)
        if excess > 1:
            parts, scale = ("tenths", 0.1) if excess < 10 else ("hundredths", 0.01)
            raise InputError(
                f"{found.where(0)}: {column} runs from {values[0]:g} to {values[-1]:g}, which looks like "
                f"{parts} of a dB; give --gain_scale={scale}, or --gain_scale=1 if these are dB"
            )
    return 1.0


def _of_distance_unit(roles: dict[str, str]) -> set[str]:
    return {"distance"} if "distance" in roles else roles.keys() & {"x", "y"}


def _check_places(found: Numbers, roles: dict[str, str], survey: Survey) -> None:
    for role in roles.keys() & _DEGREES.keys():
        degrees = found.columns[roles[role]]
        if (bad := np.flatnonzero((degrees < _DEGREES[role].low) | (degrees > _DEGREES[role].high))).size:
            raise InputError(f"{found.where(bad[0])}: {roles[role]} is not in degrees: {degrees[bad[0]]:g}")
    without_unit = sorted({roles[role] for role in _of_distance_unit(roles)} - found.with_units)
    if survey.distance_unit is not None and not without_unit:
        warn("distance_unit has no effect, as the table has no lengths or states their unit itself")
    if survey.distance_unit is None and without_unit:
        farthest = max(np.abs(np.nan_to_num(found.columns[column])).max() for column in without_unit)
        if 0 < farthest < _NEAREST_CELL_EDGE_M:
            warn(
                f"{' and '.join(without_unit)} is read as metres, and reaches only {farthest:.3g}; if it is "
                "in km, give --distance_unit=km"
            )


def _impossible(
    found: Numbers, column: str, kind: str, reading_db: np.ndarray, survey: Survey, notes: list[str]
) -> np.ndarray:
    """The rows to drop for a reading that no receiver gives."""
    is_rsrp = kind == "received_dbm" and ("rsrp" in column or survey.reference_power_dbm is not None)
    rows = reading_db >= (_HIGHEST_RSRP_DBM if is_rsrp else _HIGHEST[kind])
    if not rows.any():
        return rows
    first = int(rows.argmax())
    problem = (
        f"{found.where(first)}: {column} is {found.columns[column][first]:g}, which is impossible as {kind}"
    )
    if not survey.skip_missing:
        warn(f"{problem}; --skip_missing drops the {rows.sum()} such rows")
        return np.zeros_like(rows)
    notes.append(f"Skipped {rows.sum()} rows with an impossible reading, first {problem}.")
    return rows


def _dropped_outage(outage: np.ndarray, survey: Survey, notes: list[str]) -> np.ndarray:
    if outage.any():
        fate = "They are dropped." if survey.drop_outage else "They always fail; --drop_outage drops them."
        notes.append(f"{outage.sum()} rows have no path. {fate}")
    return outage & survey.drop_outage


def _gain_column(table: Table, name: str | None, survey: Survey, notes: list[str]) -> tuple[str, str]:
    likely = naming.matching(table, naming.GAIN_KINDS[survey.gain_is]) if survey.gain_is else []
    if name is not None:
        column = plain(name)
    else:
        column = "1" if table.is_bare else likely[0] if len(likely) == 1 else "gain_db"
    if column not in table.columns:
        raise naming.no_gain_column(table, name or "gain_db")
    kind = survey.gain_is or ("snr_db" if table.is_bare else naming.kind_of(column))
    if kind is None:
        raise InputError(f"say what {column} holds, with --gain_is={'|'.join(naming.GAIN_KINDS)}")
    if survey.gain_is is None:
        notes.append(f"Assumed that column {column} holds {kind}.")
    elif (named := naming.kind_of(column)) in _LINEAR_KINDS and kind not in _LINEAR_KINDS:
        warn(f"{column} looks linear by its name, but is read as {kind}; give --gain_is={named}")
    elif kind in _LINEAR_KINDS and column.endswith(("db", "dbm")):
        warn(f"{column} looks like dB by its name, but is read as linear")
    return column, kind


def _link_budget(table: Table, column: str, kind: str, survey: Survey, notes: list[str]) -> float:
    """What turns a gain or a received power, in dB, into the SNR per antenna at full power."""
    downlink = kind == "received_dbm" and survey.reference_power_dbm is not None
    needs_power = kind.startswith("path") or downlink
    noise = survey.noise_dbm
    if survey.bandwidth_hz is not None:
        noise = _THERMAL_DBM_PER_HZ + 10 * math.log10(survey.bandwidth_hz) + (survey.noise_figure_db or 0)
    unused = {"tx_power_dbm": not needs_power, "reference_power_dbm": not downlink}
    is_snr = kind in ("snr_db", "snr")
    unused |= dict.fromkeys(("noise_dbm", "bandwidth_hz"), is_snr)
    setting = f"gain_is={kind} and no reference_power_dbm" if kind == "received_dbm" else f"gain_is={kind}"
    for name in (name for name, idle in unused.items() if idle and getattr(survey, name) is not None):
        warn(f"{name} has no effect with {setting}")
    if is_snr:
        notes.append("Assumed that this is the uplink's SNR per antenna, at a UE's full power.")
        return 0.0
    if noise is None or (needs_power and survey.tx_power_dbm is None):
        needs, flags = ("tx_power_dbm and ", " --tx_power_dbm=P") if needs_power else ("", "")
        command = naming.command(table, f"--gain_column={column} --gain_is={kind}{flags} --noise_dbm=N")
        raise InputError(
            f"gain_is={kind} needs {needs}noise_dbm, or bandwidth_hz and noise_figure_db in its place: "
            f"{command}"
        )
    if kind == "received_dbm" and not downlink and "rsrp" in column:
        warn(
            f"{column} is a downlink reading, but is taken as the power that the BS receives; for the uplink "
            "give reference_power_dbm, the BS's power per resource element, and tx_power_dbm"
        )
    terms = {"transmit power": survey.tx_power_dbm if needs_power else None, "noise": noise}
    terms["reference power"] = survey.reference_power_dbm if downlink else None
    notes.append(
        "Link budget: " + ", ".join(f"{n} {x:.1f} dBm" for n, x in terms.items() if x is not None) + "."
    )
    return (terms["transmit power"] or 0) - noise - (terms["reference power"] or 0)


def _in_db(found: Numbers, column: str, kind: str) -> np.ndarray:
    """A column as a gain in dB. Ray tracers write a loss of 250 dB, or a gain of 0, for no path."""
    gain = found.columns[column]
    if kind in _LINEAR_KINDS:
        if (bad := np.flatnonzero(gain < 0)).size:
            raise InputError(f"{found.where(bad[0])}: a linear {column} cannot be negative; is it {kind}_db?")
        with np.errstate(divide="ignore"):
            gain = 10 * np.log10(gain)
    elif kind == "path_loss_db":
        gain = -gain
    if kind.startswith("path") and np.mean(gain > 0) > 0.5:
        other = {"path_loss_db": "path_gain_db", "path_gain_db": "path_loss_db"}.get(kind, "in dB")
        raise InputError(f"as {kind}, most rows would amplify the signal; is the column {other}?")
    return np.where(gain <= -MAX_GAIN_DB, -np.inf, gain)


def _ignored(table: Table, survey: Survey) -> list[str]:
    return [table.column(name) for name in (survey.ignore_columns or "").split(",") if name]


def _other_columns(table: Table, survey: Survey, *, needs_origin: bool = True) -> dict[str, str]:
    """Role to column. Positions are x and y, or lon and lat, which for one cell need the BS's own."""
    ignored = _ignored(table, survey)
    usual = {
        role: names[0]
        for role, pattern in naming.PLACES.items()
        if (names := [name for name in naming.matching(table, pattern) if name not in ignored])
    }
    roles: dict[str, str] = {
        name: name
        for name in ("downlink_interference_db", "weight")
        if name in table.columns and name not in ignored
    }
    if survey.weight_column is not None:
        roles["weight"] = table.column(survey.weight_column)
    has_only_degrees = usual.keys() >= {"lon", "lat"} and not usual.keys() >= {"x", "y"}
    takes_degrees = has_only_degrees and not (needs_origin or survey.x_column or survey.bs_x_m is not None)
    axes = ("lon", "lat") if survey.bs_lat is not None or takes_degrees else ("x", "y")
    if survey.x_column is not None and survey.y_column is not None:
        pair = [table.column(survey.x_column), table.column(survey.y_column)]
    else:
        pair = next(([usual[a], usual[b]] for a, b in (axes, ("x", "y")) if a in usual and b in usual), [])
    placed = survey.bs_lat is not None or survey.bs_x_m is not None
    if placed and not pair:
        raise InputError(
            f"{table.name} has no positions among {table.listing()}; name them with --x_column and --y_column"
        )
    if not pair and "lat" in usual:
        warn(f"the positions in {table.name} are in degrees, and are left out; give bs_lat and bs_lon")
    if survey.distance_column is not None:
        roles["distance"] = table.column(survey.distance_column)
    elif "distance" in usual and not placed:
        roles["distance"] = usual["distance"]
    return dict(zip(axes, pair, strict=False)) | roles


def _places(
    read: dict[str, np.ndarray], survey: Survey, notes: list[str], *, has_one_bs: bool = True
) -> dict[str, np.ndarray]:
    """Positions in metres from the BS, or in a network from any origin.

    Degrees go onto the plane that touches the Earth halfway.
    """
    places = {"distance_m": read["distance"]} if "distance" in read else {}
    if "lat" in read:
        lat, lon = (
            (read["lat"][0], read["lon"][0]) if survey.bs_lat is None else (survey.bs_lat, survey.bs_lon)
        )
        latitude = np.radians((read["lat"] + lat) / 2)
        squash = 1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2
        east, north = np.radians([(read["lon"] - lon + 180) % 360 - 180, read["lat"] - lat])
        x = east * _EARTH_RADIUS_M * np.cos(latitude) / np.sqrt(squash)
        y = north * _EARTH_RADIUS_M * (1 - _ECCENTRICITY_SQUARED) / squash**1.5
        origin = "BS" if has_one_bs else "origin"
        notes.append(f"Positions are degrees, with the {origin} at {lat:g} N, {lon:g} E.")
    elif "x" in read:
        x = read["x"] - (survey.bs_x_m or 0)
        y = read["y"] - (survey.bs_y_m or 0)
        if survey.bs_x_m is None:
            notes.append(f"Assumed that positions are in metres{', with the BS at the origin' * has_one_bs}.")
            return places | {"x_m": x, "y_m": y}
    else:
        return places
    if not has_one_bs:
        return places | {"x_m": x, "y_m": y}
    if (nearest := np.nanmin(np.hypot(x, y))) > 100_000:
        warn(f"the nearest UE is {nearest / 1000:.0f} km from the BS; are the BS's two coordinates swapped?")
    return {"distance_m": np.hypot(x, y), "x_m": x, "y_m": y} | places


def _summary(population: Population) -> str:
    gains = population.columns["gain_db"]
    distances = population.distance_m
    gains = gains[np.isfinite(gains)]
    parts = [f"{len(population)} UEs"]
    if (of_each := population.bs_gain_db) is not None:
        serving = np.unique(of_each.argmax(axis=1)[np.isfinite(of_each).any(axis=1)])
        parts.append(f"{of_each.shape[1]} cells, of which {serving.size} serve some")
    if gains.size:
        parts.append(f"gains from {gains.min():.1f} to {gains.max():.1f} dB, median {np.median(gains):.1f}")
    parts.append(
        "no distances"
        if distances is None
        else f"{distances.min():.0f} to {distances.max():.0f} m from the BS"
    )
    return "; ".join(parts) + "."

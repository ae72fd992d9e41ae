"""Read the profiles in a file of tables."""

import logging
import re

import numpy as np

from rain.observations import units
from rain.observations.profile import NoTemperatureError, Profile, in_use, listed
from rain.observations.sources import Source
from rain.observations.tables import headers, numbers
from rain.observations.tables.cells import Row, readings
from rain.observations.tables.layout import Table, find_tables
from rain.support.arrays import Array
from rain.support.errors import RainError

logger = logging.getLogger(__name__)


def read_profiles(source: Source, levels_hpa: Array, variable: str | None) -> list[Profile]:
    """Return every profile in a text file or a workbook."""
    tables = next(filter(None, (find_tables(rows, variable) for rows in readings(source))), None)
    if tables is None:
        raise NoTemperatureError(_no_header(source, variable))
    profiles, skipped = [], []
    for table in tables:
        found, kept = _read_table(table, levels_hpa, variable)
        profiles += found
        skipped += [row.line for row in table.rows if row.line not in kept]
    if not profiles:
        raise RainError("it holds no temperatures. Check that it is the right file.")
    if skipped:
        logger.warning(
            "%s, line%s %s: skipped, for want of a pressure or a temperature.",
            source.name,
            "s" * (len(skipped) > 1),
            listed(skipped, 8),
        )
    return profiles


def _no_header(source: Source, variable: str | None) -> str:
    for rows in readings(source):
        for row in rows:
            if row.spans is None and headers.is_header(row.cells, variable):
                return f"no row below the header on line {row.line} holds two numbers. Fill it in."
    if variable is not None:
        return (
            f"there is no header with a pressure and the column {variable!r} above rows of "
            "numbers. Correct 'observation_variable', or the header."
        )
    if source.path.suffix.lower() in (".nc", ".nc4"):
        return "it is neither NetCDF nor a table. If a download failed, fetch it again."
    return (
        "there is no header that names a pressure and a temperature column above rows of "
        "numbers. Put a line such as 'pressure_hPa,temperature_K' above them, or name the "
        "temperature's column with 'observation_variable'."
    )


def _cell(row: Row, place: int) -> str:
    return row.cells[place] if place < len(row.cells) else ""


def _filled_rows(table: Table, pressure: int, temperature: int) -> list[Row]:
    rows = []
    for row in table.rows:
        if not any(re.search(r"\d", _cell(row, place)) for place in (pressure, temperature)):
            continue
        if any(row.cells[len(table.labels) :]):
            raise RainError(
                f"line {row.line} has more cells than the header. With decimal commas, "
                "separate the columns with semicolons."
            )
        if re.search(r"\d", _cell(row, pressure)) and not numbers.is_missing(
            _cell(row, temperature)
        ):
            rows.append(row)
    return rows


def _read_table(
    table: Table, levels_hpa: Array, variable: str | None
) -> tuple[list[Profile], set[int]]:
    """Return a table's profiles, and the lines that went into them."""
    line, names, labels = table.header.line, table.header.cells, table.labels
    p = headers.choose(line, labels, headers.pressure_columns(names), "pressure")
    t = headers.choose(line, labels, headers.temperature_columns(names, variable), "temperature")
    rows = _filled_rows(table, p, t)
    lines, columns = [row.line for row in rows], [[row.cells[i] for row in rows] for i in (p, t)]
    commas = any(numbers.number(cell, ".") is None for column in columns for cell in column)
    pressure, temperature = (numbers.read_column(lines, c, "," if commas else ".") for c in columns)
    unit = units.temperature_unit(labels[t])
    marked = numbers.marked_pressures(pressure) | numbers.marked_temperatures(temperature, unit)
    kept = np.flatnonzero(~marked & (pressure != 0))
    if not len(kept):
        return [], set()
    rows, temperature = [rows[index] for index in kept], temperature[kept]
    hpa = pressure[kept] * units.hpa_per_unit(labels[p], pressure[kept].max())
    used = in_use(hpa, levels_hpa) | (hpa < 0)
    celsius = units.to_celsius(temperature, unit or units.guess_temperature_unit(temperature[used]))
    identities = [[_cell(row, i) for row in rows] for i in headers.identity_columns(names)]
    profiles = [Profile(hpa[group], celsius[group]) for group in _soundings(hpa, identities)]
    return profiles, {row.line for row in rows}


def _groups(keys: Array) -> list[Array]:
    order = np.argsort(keys, kind="stable")
    return np.split(order, np.unique(keys[order], return_index=True)[1][1:])


def _soundings(hpa: Array, identities: list[list[str]]) -> list[Array]:
    """Return the rows of each profile in a table. Pooled, their levels would make a zigzag."""

    def are_profiles(groups: list[Array]) -> bool:
        return bool(np.median([np.ptp(hpa[group]) for group in groups]) >= np.ptp(hpa) / 2)

    # A column that changes during an ascent, such as a drifting latitude, identifies nothing.
    steady = [cells for cells in identities if are_profiles(_groups(np.array(cells)))]
    if steady:
        groups = _groups(np.array(["\n".join(key) for key in zip(*steady, strict=True)]))
        if len(groups) > 1 and are_profiles(groups):
            return groups
    # Otherwise a new profile starts where the pressure leaps back against its usual direction.
    steps = np.diff(hpa)
    leaps = -steps * np.sign(np.sign(steps).sum()) > np.ptp(hpa) / 4
    runs = np.split(np.arange(len(hpa)), np.flatnonzero(leaps) + 1)
    share_levels = sum(len(np.unique(hpa[run])) for run in runs) > len(np.unique(hpa))
    if (share_levels or identities) and are_profiles(runs) and all(_ordered(hpa[r]) for r in runs):
        return runs
    return [np.arange(len(hpa))]


def _ordered(hpa: Array) -> bool:
    steps = np.diff(hpa)
    return len(hpa) >= 3 and abs(steps.sum()) >= 0.95 * abs(steps).sum()

"""Read the temperature profiles in a text file or a workbook, which may hold several tables."""

import logging
import re

import numpy as np

from rain.observations import units
from rain.observations.profile import NoTemperatureError, Profile, in_use, listed
from rain.observations.sources import Source
from rain.observations.tables import headers, numbers
from rain.observations.tables.cells import Row, possible_splits
from rain.observations.tables.layout import Table, find_tables
from rain.support.arrays import Array
from rain.support.errors import RainError

logger = logging.getLogger(__name__)


def read_profiles(source: Source, levels_hpa: Array, variable: str | None) -> list[Profile]:
    """Return every profile in a text file or a workbook.

    Args:
        source: The file.
        levels_hpa: The model's levels. Only temperatures near them are used to guess a unit.
        variable: The heading of the temperature's column, or None to find it.
    """
    profiles = []
    skipped_lines = []
    for table in _tables_in(source, variable):
        found, used_lines = _read_table(table, levels_hpa, variable)
        profiles += found
        skipped_lines += [row.line for row in table.rows if row.line not in used_lines]
    if not profiles:
        raise RainError("it holds no temperatures. Check that it is the right file.")
    if skipped_lines:
        logger.warning(
            "%s, %s %s: skipped, because the pressure or the temperature is missing.",
            source.name,
            "lines" if len(skipped_lines) > 1 else "line",
            listed(skipped_lines, 8),
        )
    return profiles


def _tables_in(source: Source, variable: str | None) -> list[Table]:
    """Return a file's tables, under the first separator that gives any."""
    for rows in possible_splits(source):
        tables = find_tables(rows, variable)
        if tables:
            return tables
    raise NoTemperatureError(_why_no_table(source, variable))


def _why_no_table(source: Source, variable: str | None) -> str:
    """Return the message for a file in which no table was found."""
    for rows in possible_splits(source):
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


def _cell(row: Row, column: int) -> str:
    """Return a row's cell in a column, which is empty if the row ends before it."""
    return row.cells[column] if column < len(row.cells) else ""


def _filled_rows(table: Table, pressure_column: int, temperature_column: int) -> list[Row]:
    """Return the rows that give both a pressure and a temperature."""
    rows = []
    for row in table.rows:
        temperature = _cell(row, temperature_column)
        has_pressure = re.search(r"\d", _cell(row, pressure_column))
        if not has_pressure and not re.search(r"\d", temperature):
            continue
        if any(row.cells[len(table.labels) :]):
            raise RainError(
                f"line {row.line} has more cells than the header. With decimal commas, "
                "separate the columns with semicolons."
            )
        if has_pressure and not numbers.is_missing(temperature):
            rows.append(row)
    return rows


def _read_numbers(
    rows: list[Row], pressure_column: int, temperature_column: int
) -> tuple[Array, Array]:
    """Return the pressures and the temperatures of some rows, in the table's own units."""
    lines = [row.line for row in rows]
    pressures = [row.cells[pressure_column] for row in rows]
    temperatures = [row.cells[temperature_column] for row in rows]
    has_commas = any(numbers.parse_number(cell, ".") is None for cell in pressures + temperatures)
    point = "," if has_commas else "."
    return (
        numbers.read_column(lines, pressures, point),
        numbers.read_column(lines, temperatures, point),
    )


def _read_table(
    table: Table, levels_hpa: Array, variable: str | None
) -> tuple[list[Profile], set[int]]:
    """Return a table's profiles, and the numbers of the lines that went into them."""
    header = table.header
    pressure_column = headers.choose_column(
        header.line, table.labels, headers.pressure_columns(header.cells), "pressure"
    )
    temperature_column = headers.choose_column(
        header.line,
        table.labels,
        headers.temperature_columns(header.cells, variable),
        "temperature",
    )
    rows = _filled_rows(table, pressure_column, temperature_column)
    pressure, temperature = _read_numbers(rows, pressure_column, temperature_column)
    unit = units.temperature_unit(table.labels[temperature_column])

    missing = numbers.marked_pressures(pressure) | numbers.is_missing_temperature(temperature, unit)
    kept = np.flatnonzero(~missing & (pressure != 0))
    if not len(kept):
        return [], set()
    rows = [rows[index] for index in kept]
    pressure = pressure[kept]
    temperature = temperature[kept]

    hpa = pressure * units.hpa_per_unit(table.labels[pressure_column], pressure.max())
    if unit is None:
        used = in_use(hpa, levels_hpa) | (hpa < 0)  # negative pressures are refused later
        unit = units.guess_temperature_unit(temperature[used])
    celsius = units.to_celsius(temperature, unit)

    identities = []
    for column in headers.identity_columns(header.cells):
        identities.append([_cell(row, column) for row in rows])
    profiles = [Profile(hpa[group], celsius[group]) for group in _soundings(hpa, identities)]
    return profiles, {row.line for row in rows}


def _groups(keys: Array) -> list[Array]:
    """Return the indices at which each distinct key occurs."""
    order = np.argsort(keys, kind="stable")
    _, starts = np.unique(keys[order], return_index=True)
    return np.split(order, starts[1:])


def _soundings(hpa: Array, identities: list[list[str]]) -> list[Array]:
    """Split a table into its profiles, whose levels would make a zigzag if they were pooled.

    Args:
        hpa: The pressure in each row.
        identities: The cells of each column that may tell profiles apart, such as a station.

    Returns:
        The indices of the rows of each profile.
    """

    def are_profiles(groups: list[Array]) -> bool:
        """Return whether a typical group spans at least half of the table's pressures."""
        return bool(np.median([np.ptp(hpa[group]) for group in groups]) >= np.ptp(hpa) / 2)

    # A column that changes during an ascent, such as a drifting latitude, identifies nothing.
    steady = [cells for cells in identities if are_profiles(_groups(np.array(cells)))]
    if steady:
        keys = ["\n".join(cells_of_row) for cells_of_row in zip(*steady, strict=True)]
        groups = _groups(np.array(keys))
        if len(groups) > 1 and are_profiles(groups):
            return groups

    # Otherwise a new profile starts where the pressure leaps back against its usual direction.
    steps = np.diff(hpa)
    usual_direction = np.sign(np.sign(steps).sum())
    leaps_back = -steps * usual_direction > np.ptp(hpa) / 4
    all_rows = np.arange(len(hpa))
    runs = np.split(all_rows, np.flatnonzero(leaps_back) + 1)
    share_levels = sum(len(np.unique(hpa[run])) for run in runs) > len(np.unique(hpa))
    may_be_several = share_levels or bool(identities)
    if may_be_several and are_profiles(runs) and all(_is_ordered(hpa[run]) for run in runs):
        return runs
    return [all_rows]


def _is_ordered(hpa: Array) -> bool:
    """Return whether three or more pressures run almost wholly in one direction."""
    steps = np.diff(hpa)
    return len(hpa) >= 3 and abs(steps.sum()) >= 0.95 * abs(steps).sum()

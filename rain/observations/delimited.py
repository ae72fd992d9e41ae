"""Read a pressure and temperature profile from a table, as people and spreadsheets save it."""

import csv
import io
import logging
import re
import unicodedata
from itertools import pairwise
from pathlib import Path

import numpy as np

from rain.observations.profile import HPA_PER_UNIT, TEMPERATURE_UNITS, Profile, words
from rain.support.errors import RainError
from rain.support.files import read_text

logger = logging.getLogger(__name__)

MAX_BYTES = 5_000_000
_PRESSURE = {"pressure", "pres", "press", "p", "plev", "lev", "level", "levels", "isobaric"}
_TEMPERATURE = {"temperature", "temperatures", "temp", "t", "ta", "tair", "tmp", "air", "observed"}
_NEUTRAL = {"in", "deg", "degree", "degrees", "o", "air", "mean", "obs", "annual", "global"}
_OTHER_QUANTITY = {
    *("dew", "dewpoint", "dwpt", "td", "potential", "theta", "virtual", "wet", "frost", "vapour"),
    *("vapor", "std", "sd", "error", "anomaly", "bias", "uncertainty", "min", "max", "surface"),
}
_SUMMARIES = {"total", "sum"}  # a spreadsheet's last row
_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--"}

Row = tuple[int, list[str]]  # line number, cells


def _split(text: str, separator: str) -> list[Row]:
    if separator == " ":
        # A unit in brackets stays with the name before it.
        lines = (re.sub(r"\s+(?=[(\[])", "", line).lstrip("# ") for line in text.split("\n"))
        text = "\n".join(" ".join(line.split()) for line in lines)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error:
        return []
    return [(line, cells) for line, cells in rows if any(cells)]


def _candidates(header: list[str], names: set[str], units: set[str]) -> list[int]:
    """Return the columns that best name a quantity. A plain name beats a qualified one."""
    ranks = {}
    for index, cell in enumerate(header):
        found = set(words(cell))
        if found & (names | units) and not found & _OTHER_QUANTITY:
            plain = found <= names | units | _NEUTRAL
            if plain or found & (names - {"air", "observed", "level", "p", "t"}) or found & units:
                ranks[index] = (bool(found & names), plain, bool(found & units))
    return [index for index, rank in ranks.items() if rank == max(ranks.values())]


def _find_table(text: str) -> tuple[Row, list[int], list[int], list[Row]]:
    """Return the header, its pressure and temperature columns, and the rows below it."""
    for separator in ("\t", ";", "|", ",", " "):
        rows = _split(text, separator)
        # A title may mention both quantities too, so the header is sought upwards from the data.
        for position in reversed(range(_first_data_row(rows))):
            cells = rows[position][1]
            pressure = _candidates(cells, _PRESSURE, set(HPA_PER_UNIT))
            temperature = _candidates(cells, _TEMPERATURE, set(TEMPERATURE_UNITS))
            named = {word for cell in cells for word in words(cell)} & (_PRESSURE | _TEMPERATURE)
            if pressure and temperature and pressure != temperature and named:
                return rows[position], pressure, temperature, rows[position + 1 :]
    raise RainError(
        "there is no header that names a pressure and a temperature column above rows of "
        "numbers. Put a line such as 'pressure_hPa,temperature_K' above them."
    )


def _tidy(cell: str) -> str:
    """Undo typography: other minus signs, spaces between thousands, and quoting as text."""
    cell = unicodedata.normalize("NFKC", cell).strip("='\"")
    cell = re.sub(r"[\u2212\u2013\u2010\u2011]", "-", cell)
    cell = re.sub(r"(?<=\d)[ '\u2019_](?=\d{3}(\D|$))", "", cell)
    return re.sub(r"^\((.*)\)$|^([\d.,]+)-$", lambda m: f"-{m[1] or m[2]}", cell)


def _number(cell: str, point: str) -> float | None:
    """Read a number whose decimal mark is `point`; the other mark may group thousands."""
    group = "," if point == "." else "."
    whole = rf"(\d*|[1-9]\d{{0,2}}(\{group}\d{{3}})+|[1-9]\d?(\{group}\d\d)+\{group}\d{{3}})"
    cell = _tidy(cell)
    if not re.fullmatch(rf"[-+]?(?=.?\d){whole}(\{point}\d*)?([eE][-+]?\d{{1,3}})?", cell):
        return None
    return float(cell.replace(group, "").replace(point, "."))


def _is_number(cell: str) -> bool:
    return any(_number(cell, point) is not None for point in ".,")


def _first_data_row(rows: list[Row]) -> int:
    """Return the position of the first of two rows of numbers running, or 0 if there is none."""
    numeric = (sum(map(_is_number, cells)) >= 2 for _, cells in rows)
    return next((position for position, pair in enumerate(pairwise(numeric)) if all(pair)), 0)


def _numbers(column: list[tuple[int, str]], usual_point: str) -> np.ndarray:
    """Read a column with the one decimal mark that fits all of it."""
    readings = {point: [_number(cell, point) for _, cell in column] for point in ".,"}
    whole = {point: values for point, values in readings.items() if None not in values}
    if not whole:
        values = min(readings.values(), key=lambda reading: reading.count(None))
        line, cell = column[values.index(None)]
        raise RainError(f"line {line}: {cell!r:.40} is not a number like the others. Correct it.")
    # If both fit, as for "1.000", the mark elsewhere decides; a wrong one fails the range checks.
    return np.array(whole.get(usual_point) or next(iter(whole.values())), float)


def read_delimited(path: Path) -> Profile:
    """Return the profile in a CSV-like file."""
    (header_line, header), pressures, temperatures, rows = _find_table(read_text(path, MAX_BYTES))
    for quantity, found in (("pressure", pressures), ("temperature", temperatures)):
        if len(found) > 1:
            names = " and ".join(repr(header[index]) for index in found)
            raise RainError(f"line {header_line}: {names} could each be the {quantity}. Keep one.")
    places = pressures[0], temperatures[0]
    labels = [header[place] for place in places]
    columns: tuple[list[tuple[int, str]], ...] = ([], [])
    for line, cells in rows:
        pair = [cells[place] if place < len(cells) else "" for place in places]
        if cells == header or cells[0].startswith("#") or cells[0].lower().strip(":") in _SUMMARIES:
            continue
        if not any(re.search(r"\d", cell) for cell in pair) or not any(map(_is_number, cells)):
            if not columns[0]:  # a second header line, for the units
                labels = [f"{label} {cell}" for label, cell in zip(labels, pair, strict=True)]
        elif any(cells[len(header) :]):
            raise RainError(
                f"line {line} has more cells than the header. With decimal commas, "
                "separate the columns with semicolons."
            )
        elif pair[1].lower() in _MISSING or not re.search(r"\d", pair[0]):
            logger.warning(
                "%s, line %d: skipped, as it lacks a pressure or a temperature.", path, line
            )
        else:
            for column, cell in zip(columns, pair, strict=True):
                column.append((line, cell))
    commas = any(_number(cell, ".") is None for column in columns for _, cell in column)
    pressure, temperature = (_numbers(column, "," if commas else ".") for column in columns)
    return Profile(pressure, labels[0], temperature, labels[1])

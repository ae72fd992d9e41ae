"""Numbers as people write them, and the ones that stand for no value."""

import re
import unicodedata
from functools import lru_cache

import numpy as np

from rain.support.arrays import Array
from rain.support.errors import RainError

_MISSING = re.compile(r"|#?n/?a|n\.a\.|-?nan|null|none|missing|m|[-\u2013\u2014*/.?]+", re.I)
_MARKER = re.compile(r"9{3,}(\.9+|\.25)?|8{3,}(\.8+)?|7{3,}(\.7+)?|3276[678]")


def _tidy(cell: str) -> str:
    """Undo typography: other minus signs, spaces between thousands, and quoting as text."""
    cell = unicodedata.normalize("NFKC", cell).strip("='\"")
    cell = re.sub(r"[\u2212\u2013\u2010\u2011]", "-", cell)
    cell = re.sub(r"(?<=\d)[ '\u2019_](?=\d{3}(\D|$))", "", cell)
    return re.sub(r"^\((.*)\)$|^([\d.,]+)-$", lambda m: f"-{m[1] or m[2]}", cell)


@lru_cache(maxsize=65536)
def number(cell: str, point: str) -> float | None:
    """Read a number whose decimal mark is `point`; the other mark may group thousands."""
    group = "," if point == "." else "."
    whole = rf"(\d*|[1-9]\d{{0,2}}(\{group}\d{{3}})+|[1-9]\d?(\{group}\d\d)+\{group}\d{{3}})"
    cell = _tidy(cell)
    if not re.fullmatch(rf"[-+]?(?=\{point}?\d){whole}(\{point}\d*)?([eE][-+]?\d{{1,3}})?", cell):
        return None
    return float(cell.replace(group, "").replace(point, "."))


def is_number(cell: str) -> bool:
    """Say whether a cell is a number with either decimal mark."""
    return number(cell, ".") is not None or number(cell, ",") is not None


def is_missing(cell: str) -> bool:
    """Say whether a cell is empty, or a word or sign that means so."""
    return bool(_MISSING.fullmatch(cell))


def read_column(lines: list[int], cells: list[str], usual_point: str) -> Array:
    """Read a column with the one decimal mark that fits all of it."""
    # If both fit, as for "1.000", the mark elsewhere decides; a wrong one fails the range checks.
    readings = []
    for point in sorted(".,", key=lambda mark: mark != usual_point):
        readings.append([number(cell, point) for cell in cells])
        if None not in readings[-1]:
            return np.array(readings[-1], float)
    place = min(readings, key=lambda reading: reading.count(None)).index(None)
    raise RainError(
        f"line {lines[place]}: {cells[place]!r:.40} is not a number like the others. Correct it."
    )


def _markers(values: Array) -> Array:
    sizes = abs(values)
    return np.array([bool(_MARKER.fullmatch(f"{x:.7g}")) for x in sizes], bool) | (sizes >= 1e9)


def marked_temperatures(values: Array, unit: str | None) -> Array:
    """Mark values such as -9999 and 999.9, and -99 unless that could be a real Fahrenheit."""
    return _markers(values) | (np.isin(abs(values), (99, 99.9, 99.99)) & (unit != "degF"))


def marked_pressures(values: Array) -> Array:
    """Mark such values among pressures, where 999.9 hPa and 99999 Pa are real."""
    suspect = _markers(values)
    outlying = values > max(2000, 2 * values[~suspect].max(initial=0))
    return (suspect & ((values < 0) | outlying)) | np.isin(values, (-99, -99.9, -99.99))

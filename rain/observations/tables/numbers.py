"""Read numbers as people write them, and recognise the markers that stand for a missing value."""

import re
import unicodedata
from functools import lru_cache

import numpy as np

from rain.support.arrays import Array
from rain.support.errors import RainError

_MISSING = re.compile(r"|#?n/?a|n\.a\.|-?nan|null|none|missing|m|[-\u2013\u2014*/.?]+", re.I)
# The sizes of numbers such as -9999, 999.9, -8888 and the limits of a 16-bit integer.
_MARKER = re.compile(r"9{3,}(\.9+|\.25)?|8{3,}(\.8+)?|7{3,}(\.7+)?|3276[678]")
_HUGE = 1e9  # any number of this size is a marker, such as 1e20
_HIGHEST_HPA = 2000  # up to this, a positive marker among pressures could be real


def _tidy(cell: str) -> str:
    """Undo typography: other minus signs, spaces between thousands, and quoting as text."""
    cell = unicodedata.normalize("NFKC", cell).strip("='\"")
    cell = re.sub(r"[\u2212\u2013\u2010\u2011]", "-", cell)
    cell = re.sub(r"(?<=\d)[ '\u2019_](?=\d{3}(\D|$))", "", cell)
    # Accountants write -5 as (5) or as 5-.
    return re.sub(r"^\((.*)\)$|^([\d.,]+)-$", lambda m: f"-{m[1] or m[2]}", cell)


@lru_cache(maxsize=65536)
def parse_number(cell: str, point: str) -> float | None:
    """Return the number in a cell, or None if there is none.

    `point` is the decimal mark, "." or ",". The other of the two may group thousands.
    """
    group = "," if point == "." else "."
    in_thousands = rf"[1-9]\d{{0,2}}(\{group}\d{{3}})+"  # 1,234,567
    in_lakhs = rf"[1-9]\d?(\{group}\d\d)+\{group}\d{{3}}"  # 12,34,567
    has_digit = rf"(?=\{point}?\d)"
    whole = rf"(\d*|{in_thousands}|{in_lakhs})"
    fraction = rf"(\{point}\d*)?"
    exponent = r"([eE][-+]?\d{1,3})?"
    cell = _tidy(cell)
    if not re.fullmatch(f"[-+]?{has_digit}{whole}{fraction}{exponent}", cell):
        return None
    return float(cell.replace(group, "").replace(point, "."))


def is_number(cell: str) -> bool:
    """Say whether a cell is a number with either decimal mark."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def is_missing(cell: str) -> bool:
    """Say whether a cell is empty, or a word or sign that means so."""
    return bool(_MISSING.fullmatch(cell))


def read_column(lines: list[int], cells: list[str], usual_point: str) -> Array:
    """Read a column with the one decimal mark that fits all of it.

    Args:
        lines: The line number of each cell, for the message.
        cells: The column's text.
        usual_point: The mark to take if both fit, as they do for "1.000". A wrong choice fails
            the later checks on the range of the values.
    """
    other_point = "," if usual_point == "." else "."
    attempts = []
    for point in (usual_point, other_point):
        values = [parse_number(cell, point) for cell in cells]
        if None not in values:
            return np.array(values, float)
        attempts.append(values)
    best_attempt = min(attempts, key=lambda attempt: attempt.count(None))
    bad = best_attempt.index(None)
    raise RainError(
        f"line {lines[bad]}: {cells[bad]!r:.40} is not a number like the others. Correct it."
    )


def _look_like_markers(values: Array) -> Array:
    sizes = abs(values)
    matches = np.array([bool(_MARKER.fullmatch(f"{size:.7g}")) for size in sizes], bool)
    return matches | (sizes >= _HUGE)


def is_missing_temperature(values: Array, unit: str | None) -> Array:
    """Return a mask of the temperatures that stand for a missing value, such as -9999 or 999.9.

    So do 99 and -99, except in Fahrenheit, where they could be real.
    """
    missing = _look_like_markers(values)
    if unit == "degF":
        return missing
    return missing | np.isin(abs(values), (99, 99.9, 99.99))


def marked_pressures(values: Array) -> Array:
    """Return a mask of the pressures that stand for a missing value.

    999.9 hPa and 99999 Pa are real, so a positive marker must also lie far above the other values.
    """
    suspect = _look_like_markers(values)
    outlying = values > max(_HIGHEST_HPA, 2 * values[~suspect].max(initial=0))
    return (suspect & ((values < 0) | outlying)) | np.isin(values, (-99, -99.9, -99.99))

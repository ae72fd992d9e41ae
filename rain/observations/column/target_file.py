"""Write and read the copy of the column's target that a run keeps in its folder."""

import csv
from pathlib import Path

import numpy as np

from rain.observations.units import POSSIBLE_DEGC
from rain.support.arrays import Array
from rain.support.files import write_csv

_COLUMNS = ["pressure_hpa", "temperature_degc"]


def write_target(path: Path, levels_hpa: Array, target: Array) -> None:
    """Write a target so that `load_target` reads it back exactly."""
    pairs = zip(levels_hpa.tolist(), target.tolist(), strict=True)
    write_csv(path, _COLUMNS, (dict(zip(_COLUMNS, pair, strict=True)) for pair in pairs))


def read_target(path: Path, levels_hpa: Array) -> Array | None:
    """Return a target written for these levels, or None if the file is any other table.

    In any other table, a level with no temperature is interpolated. Here it must stay empty.
    """
    try:
        with path.open(encoding="utf-8", newline="") as file:
            rows = csv.reader(file)
            if next(rows, None) != _COLUMNS:
                return None
            hpa, target = np.array([[float(cell or "nan") for cell in row] for row in rows]).T
    except (ValueError, csv.Error):
        return None
    known = target[~np.isnan(target)]
    coldest, warmest = POSSIBLE_DEGC
    is_possible = known.size > 0 and coldest <= known.min() <= known.max() <= warmest
    if is_possible and np.array_equal(hpa, levels_hpa):
        return target.copy()
    return None

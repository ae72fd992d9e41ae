"""Tell what an axis measures, from its CF attributes, its units or its usual names."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from rain.support.arrays import Array

LATITUDE = "latitude"
LONGITUDE = "longitude"
PRESSURE = "pressure"
DEPTH = "depth"
HEIGHT = "height"
VERTICAL = (PRESSURE, DEPTH, HEIGHT)
#: The units in which RAIN holds each kind of axis.
UNITS = {
    LATITUDE: "degrees_north",
    LONGITUDE: "degrees_east",
    PRESSURE: "hPa",
    DEPTH: "m",
    HEIGHT: "m",
}

_NAME_PATTERNS = {
    LATITUDE: r"(g\d_|nav_|grid_|geo|[cx])?lat(s|itudes?|cell|_\d+)?",
    LONGITUDE: r"(g\d_|nav_|grid_|geo|[cx])?lon(s|g|gitudes?|cell|_\d+)?",
    PRESSURE: r"(air_)?pres(s|sure)?(_levels?)?|p?lev(els?|\d+)?|isobaric\w*|pfull",
    DEPTH: r"depth[tuvw]?",
    HEIGHT: r"height|alt(itude)?",
}
_UNIT_PATTERNS = {
    LATITUDE: r"deg(rees?)?[ _]?n(orth)?|°n",
    LONGITUDE: r"deg(rees?)?[ _]?e(ast)?|°e",
    PRESSURE: r"[hk]?pa|mb(ar)?|millibars?|(hecto)?pascals?",
}
_STANDARD_NAMES = {
    "latitude": LATITUDE,
    "longitude": LONGITUDE,
    "air_pressure": PRESSURE,
    "depth": DEPTH,
    "height": HEIGHT,
    "altitude": HEIGHT,
}
_LENGTH_UNITS = r"[ck]?m|(centi|kilo)?met(er|re)s?"
# Once a unit has matched one of the patterns above, its first letter tells its size.
_METRES_PER_UNIT = {"k": 1000.0, "c": 0.01}  # km and cm
_UNITS_PER_HPA = {"p": 100.0, "k": 0.1}  # Pa and kPa
#: Levels with no units that stay at or below this are a fraction of the surface pressure.
LARGEST_SIGMA = 1.5
_LARGEST_HPA = 2000  # pressures with no units that go above this are in Pa


def axis_kind(name: object, attributes: Mapping[Any, Any]) -> str | None:
    """Return what an axis measures, such as `LATITUDE` or `PRESSURE`, or None if it is unknown.

    The evidence is tried from the most reliable to the least: the standard name, the units, the
    axis's own name, its long name, and last its `axis` attribute.
    """
    standard_name, units, positive, axis = (
        str(attributes.get(key, "")).strip().lower()
        for key in ("standard_name", "units", "positive", "axis")
    )
    # Such standard names belong to a rotated pole or a map projection, except in ICON's grids.
    if standard_name.startswith(("grid_", "projection_")) and name not in ("clat", "clon"):
        return None
    long_name = str(attributes.get("long_name", "")).strip().lower()
    if not standard_name and (str(name).lower() in ("rlat", "rlon") or "rotated" in long_name):
        return None
    if standard_name in _STANDARD_NAMES:
        return _STANDARD_NAMES[standard_name]
    for kind, pattern in _UNIT_PATTERNS.items():
        if re.fullmatch(pattern, units):
            return kind
    if positive and re.fullmatch(_LENGTH_UNITS, units):
        return DEPTH if positive == "down" else HEIGHT
    for kind, pattern in _NAME_PATTERNS.items():
        if re.fullmatch(pattern, str(name).lower()):
            is_length = kind == PRESSURE and re.fullmatch(_LENGTH_UNITS, units)
            return HEIGHT if is_length else kind
    if long_name in (LATITUDE, LONGITUDE):
        return long_name
    if units.startswith("deg") and axis in ("x", "y"):
        return LATITUDE if axis == "y" else LONGITUDE
    return None


def levels_in_usual_units(kind: str, values: Array, units: str) -> Array | None:
    """Convert pressure levels to hPa, and heights or depths to m.

    Returns:
        The converted levels, or None if they are model levels, such as sigma values or indices.
    """
    units = units.strip().lower()
    if kind != PRESSURE:
        if units and not re.fullmatch(_LENGTH_UNITS, units):
            return None
        return values * _METRES_PER_UNIT.get(units[:1], 1.0)
    if re.fullmatch(_UNIT_PATTERNS[PRESSURE], units):
        return values / _UNITS_PER_HPA.get(units[0], 1.0)
    are_indices = len(values) > 1 and (abs(np.diff(values)) == 1).all()
    if units not in ("", "1") or are_indices or values.max() <= LARGEST_SIGMA:
        return None
    units_per_hpa = 100.0 if values.max() > _LARGEST_HPA else 1.0
    return values / units_per_hpa

"""Tell what an axis measures, from its CF attributes, its units or its usual names."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from rain.support.arrays import Array

LATITUDE, LONGITUDE, PRESSURE = "latitude", "longitude", "pressure"
DEPTH, HEIGHT = "depth", "height"
VERTICAL = (PRESSURE, DEPTH, HEIGHT)
#: The units in which RAIN holds each kind of axis.
UNITS = {
    LATITUDE: "degrees_north",
    LONGITUDE: "degrees_east",
    PRESSURE: "hPa",
    DEPTH: "m",
    HEIGHT: "m",
}

_NAMES = {
    LATITUDE: r"(g\d_|nav_|grid_|[cx])?lat(s|itudes?|cell|_\d+)?",
    LONGITUDE: r"(g\d_|nav_|grid_|[cx])?lon(s|g|gitudes?|cell|_\d+)?",
    PRESSURE: r"(air_)?pres(s|sure)?(_levels?)?|p?lev(els?|\d+)?|isobaric\w*|pfull",
    DEPTH: r"depth[tuvw]?",
    HEIGHT: r"height|alt(itude)?",
}
_UNITS = {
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
_LENGTHS = r"[ck]?m|(centi|kilo)?met(er|re)s?"


def axis_kind(name: object, attributes: Mapping[Any, Any]) -> str | None:
    """Return one of the kinds above, or None for an axis of some other kind."""
    standard_name, units, positive, axis = (
        str(attributes.get(key, "")).strip().lower()
        for key in ("standard_name", "units", "positive", "axis")
    )
    # These are of a rotated pole or a map projection, except in ICON's grid files.
    if standard_name.startswith(("grid_", "projection_")) and name not in ("clat", "clon"):
        return None
    if standard_name in _STANDARD_NAMES:
        return _STANDARD_NAMES[standard_name]
    for kind, pattern in _UNITS.items():
        if re.fullmatch(pattern, units):
            return kind
    if positive and re.fullmatch(_LENGTHS, units):
        return DEPTH if positive == "down" else HEIGHT
    for kind, pattern in _NAMES.items():
        if re.fullmatch(pattern, str(name).lower()):
            is_length = kind == PRESSURE and re.fullmatch(_LENGTHS, units)
            return HEIGHT if is_length else kind
    long_name = str(attributes.get("long_name", "")).strip().lower()
    if long_name in (LATITUDE, LONGITUDE):
        return long_name
    if units.startswith("deg") and axis in ("x", "y"):
        return LATITUDE if axis == "y" else LONGITUDE
    return None


def levels_in_usual_units(kind: str, values: Array, units: str) -> Array | None:
    """Return levels in hPa or m. None if they are a model's own, such as sigma or their numbers."""
    units = units.strip().lower()
    if kind != PRESSURE:
        metres = {"k": 1000.0, "c": 0.01}.get(units[:1], 1.0)
        return values * metres if not units or re.fullmatch(_LENGTHS, units) else None
    if re.fullmatch(_UNITS[PRESSURE], units):
        return values / {"p": 100.0, "k": 0.1}.get(units[0], 1.0)
    are_counted = len(values) > 1 and (abs(np.diff(values)) == 1).all()
    if units not in ("", "1") or are_counted or values.max() <= 1.5:
        return None
    return values / (100.0 if values.max() > 2000 else 1.0)

"""Convert between units with UDUNITS, after mending the usual misspellings."""

import re
from collections.abc import Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from rain.observations.matching.findings import Findings
from rain.support.arrays import Array
from rain.support.errors import RainError

_PRACTICAL_SALINITY = r"psu|p\.s\.u\.?|pss(?:[-_ ]?(?:19)?78)?|practical[ _]salinity[ _]units?"
#: All the units in which a salinity is about 35.
_SALINITY = rf"{_PRACTICAL_SALINITY}|1|1\.?0*e-0*3|0?\.001|ppt|‰|g ?(?:/ ?kg|kg(?:\^|\*\*)?-1)"
_TRACE = r"pp[mbt]v?"
_DEGREES = r"(?:deg(?:rees?)?\.?|[°º])[ _]?"
#: Patterns for a whole unit, in any case, each with the spelling that UDUNITS reads rightly.
_WHOLE_SPELLINGS = {
    rf"(?:{_DEGREES}|o)?(?:c|celsius|centigrade|celcius)|℃": "degC",
    rf"(?:{_DEGREES})?(?:k|kelvins?)": "K",
    rf"(?:{_DEGREES})?(?:f|fahrenheit)": "degF",
    r"fraction|frac|\(?0 ?(?:-|to|\.\.) ?1\)?|unitless|dimensionless|-|1": "1",
    r"percent(?:age)?|pct": "%",
    r"mb|mbar|millibars?|hpa": "hPa",
    r"pa|pascals?": "Pa",
    r"gpm|m of water equivalent": "m",
    _PRACTICAL_SALINITY: "1e-3",
    r"w ?/? ?m(?:\^|\*\*)?-?2": "W m-2",
    r"ms-1": "m s-1",
}
#: Patterns for part of a compound unit, each with its replacement.
_PART_SPELLINGS = {
    rf"{_DEGREES}(?:C|Celsius)\b|(?<![\w])C(?= ?/)": "degC",
    rf"{_DEGREES}(?:K|Kelvin)\b": "K",
    r"\bK[gG](?![a-z])": "kg",
    r"\bkgm(?=[-^*])": "kg m",
    r"(?<=\d)(?=(?:s|d|day)(?:\^|\*\*)?-1)": " ",
    r"\bmm(?=(?:d|day|h|hr|s)-1)": "mm ",
    r"[{}]": "",
    r"_per_": "/",
    r"\bmb(?= ?/| [a-z])": "hPa",
    # What is weighed or counted, as in gC.
    r"(?:(?<=\bg)|(?<=\b[kmuµPT]g)|(?<=mol)) ?(?:C|N|P|Si|Fe|O2|CO2)(?= ?/| [a-z])": "",
    r"\u2212": "-",
}
#: In g/mol, by the names that CF gives them.
_MOLAR_MASSES = {
    "ozone": 47.997,
    "carbon_dioxide": 44.009,
    "methane": 16.043,
    "nitrous_oxide": 44.013,
    "carbon_monoxide": 28.010,
    "nitrogen_dioxide": 46.005,
    "sulfur_dioxide": 64.064,
    "water_vapor": 18.015,
}
_DRY_AIR = 28.965  # g/mol
#: UDUNITS's month and year in seconds, by how they are written below the line.
_PER_CALENDAR = {r"mon(?:th)?s?": 2_629_743.831225, r"y(?:ea)?rs?|a": 31_556_925.9747}
_NO_UNITS = ("", "unknown", "none", "n/a", "~")
_WATER_DENSITY = "1000 kg m-3"
_LONGEST_UNITS = 200  # characters that are passed to UDUNITS
# No temperature of the climate is as low as the first in K, or as high as the second in degC.
_LEAST_KELVIN = 100
_MOST_CELSIUS = 150


class Conversion(NamedTuple):
    """A value in the new units is `factor` times one in the old, plus `offset`."""

    factor: float = 1.0
    offset: float = 0.0
    is_of_water: bool = False  # whether it takes a mass of water to a depth, or the reverse


def _respelt(units: str) -> str:
    """Return units in a spelling that UDUNITS reads as they were meant."""
    text = units.strip()
    for pattern, name in _WHOLE_SPELLINGS.items():
        if re.fullmatch(pattern, text, re.IGNORECASE):
            return name
    for pattern, name in _PART_SPELLINGS.items():
        text = re.sub(pattern, name, text)
    return text


def _parsed(units: str) -> Any:
    """Return a `cf_units.Unit`, or None if the text is not a unit that can be converted safely."""
    import cf_units

    with cf_units.suppress_errors():
        try:
            unit = cf_units.Unit(units)
        except ValueError:
            return None
    return None if unit.is_unknown() or unit.is_no_unit() else unit


def _scaled_celsius(units: str) -> float | None:
    """Return the factor in a unit such as "0.1 degC", whose offset UDUNITS would drop."""
    found = re.fullmatch(r"(\d*\.?\d+(?:e-?\d+)?) ?\*? ?degC", units)
    return float(found[1]) or None if found else None


@lru_cache(maxsize=256)
def conversion(old: str, new: str) -> Conversion | None:
    """Return how to go from one unit to another, or None if that cannot be done."""
    old, new = _respelt(old), _respelt(new)
    if old == new:
        return Conversion()
    if (scale := _scaled_celsius(old)) and (rest := conversion("degC", new)):
        return rest._replace(factor=scale * rest.factor)
    if (scale := _scaled_celsius(new)) and (rest := conversion(old, "degC")):
        return Conversion(rest.factor / scale, rest.offset / scale)
    found = _by_udunits(old, new)
    if found is None and old.isupper():  # as in "M/S", which would be molar per siemens
        return _by_udunits(old.lower(), new)
    return found


def _by_udunits(old: str, new: str) -> Conversion | None:
    source, wanted = _parsed(old[:_LONGEST_UNITS]), _parsed(new[:_LONGEST_UNITS])
    if source is None or wanted is None:
        return None
    density = _parsed(_WATER_DENSITY)
    is_of_water = False
    if not source.is_convertible(wanted):
        # A mass of water on an area may be given as a depth: 1 kg m-2 is 1 mm.
        is_of_water = True
        masses = [_parsed("kg m-2"), _parsed("kg m-2 s-1")]
        if any(source.is_convertible(mass) for mass in masses):
            source = source / density
        elif any(wanted.is_convertible(mass) for mass in masses):
            source = source * density
    if not source.is_convertible(wanted):
        return None
    # Two distant values give the factor accurately, and a third checks that the map is linear.
    zero, one, many = source.convert(np.array([0.0, 1.0, 1024.0]), wanted)
    factor = (many - zero) / 1024
    if not (np.isfinite(zero) and np.isclose(one - zero, factor, rtol=1e-6, atol=0)):
        return None  # UDUNITS also takes a rate to its period
    rounded_factor = float(f"{factor:.14g}")
    return Conversion(rounded_factor, float(zero), is_of_water)


def are_convertible(old: str, new: str) -> bool:
    """Whether values in one unit can be given in another."""
    return conversion(old, new) is not None


def _fraction_of(units: str) -> str:
    """Return "mole" or "mass" if some units are plainly such a fraction, and otherwise ""."""
    if re.fullmatch(r"\S*mol(?:es?)? ?(?:/ ?mol(?:es?)?|mol(?:es?)?\S*-1)|pp[mbt]v", units):
        return "mole"
    return "mass" if re.fullmatch(r"\S?g ?(?:/ ?k?g|k?g\S*-1)", units) else ""


def _between_fractions(old: str, new: str, standard_name: str) -> float:
    """Return the further factor between a mole and a mass fraction, which UDUNITS calls alike."""
    named = re.match(r"(mole|mass)_fraction_of_(\w+?)_in_(?:dry_)?air", standard_name)
    theirs, ours = _fraction_of(old) or (named[1] if named else ""), _fraction_of(new)
    if not (theirs and ours) or theirs == ours:
        return 1.0
    if not named or named[2] not in _MOLAR_MASSES:
        raise RainError(
            f"it is a {theirs} fraction, and the model's is a {ours} fraction. Convert it by the "
            "molar masses, or give it a standard_name such as mole_fraction_of_ozone_in_air."
        )
    ratio = _MOLAR_MASSES[named[2]] / _DRY_AIR
    return ratio if ours == "mass" else 1 / ratio


def _as_cf_means(old: str, new: str, labels: Mapping[Any, Any]) -> Conversion | None:
    """Return the conversion, heeding what CF says the values are before what UDUNITS allows."""
    standard_name = str(labels.get("standard_name", "")).strip()
    pair = old.strip().lower(), new.strip().lower()
    is_salinity = standard_name.endswith("salinity")
    is_salinity |= any(re.fullmatch(_PRACTICAL_SALINITY, each) for each in pair)
    if is_salinity and all(re.fullmatch(_SALINITY, each) for each in pair):
        return Conversion()
    if new == "1" and re.fullmatch(_TRACE, pair[0]):  # the model may well be in these too
        return None
    found = conversion(old, new)
    if found is None:
        return None
    is_difference = "difference" in str(labels.get("units_metadata", ""))
    is_difference |= bool(re.search(r"_anomaly$|^(change|difference)_", standard_name))
    factor = found.factor * _between_fractions(old.strip(), new.strip(), standard_name)
    return found._replace(factor=factor, offset=0.0 if is_difference else found.offset)


def calendar_factors(old: str, new: str, seconds: Array) -> Array:
    """Return what makes an amount for each month or year a rate, over periods of some lengths."""
    for name, usual in _PER_CALENDAR.items():
        below_the_line = rf"(?:/ ?|per )(?:{name})\b|\b(?:{name})(?:\^|\*\*)?-1"
        power = bool(re.search(below_the_line, old)) - bool(re.search(below_the_line, new))
        if power > 0:
            return np.where(abs(seconds / usual - 1) < 0.1, usual / np.maximum(seconds, 1), 1.0)
    return np.ones(len(seconds))


def _is_mislabelled(values: Array, old: str, new: str) -> bool:
    """Whether temperatures were converted by hand, which leaves xarray's `units` as they were."""
    pair = _respelt(old), _respelt(new)
    if pair == ("K", "degC"):
        return bool(np.fmax.reduce(values, None, initial=-np.inf) < _LEAST_KELVIN)
    if pair == ("degC", "K"):
        return bool(np.fmin.reduce(values, None, initial=np.inf) > _MOST_CELSIUS)
    return False


def chosen_conversion(
    sample: Array,
    old: str,
    new: str,
    findings: Findings,
    is_certain: bool,
    labels: Mapping[Any, Any] | None = None,
) -> Conversion:
    """Return the conversion to apply to a target, and add what was decided to `findings`.

    Args:
        sample: Some of the target's values, which may show that its units are out of date.
        old: The target's units.
        new: The model's units. "1" may mean that the problem gives none.
        findings: Where to note the conversion, or to warn that none was made.
        is_certain: Whether the user gave `old`, so that it is believed whatever the values are.
        labels: The target's attributes.

    Raises:
        RainError: If both have units, and one cannot be converted to the other.
    """
    remedy = "rain.Observations(source, units=...)"
    if old.lower() in _NO_UNITS:
        if new != "1":
            findings.notes.append(f"no units, so taken as {new}")
        return Conversion()
    found = _as_cf_means(old, new, labels or {})
    if found is None and new == "1":
        findings.cautions.append(
            f"it is in {old:.40}, and the model has no units, so it is used as it is. Give the "
            "problem its 'units'."
        )
        return Conversion()
    if found is None:
        raise RainError(
            f"its units, {old!r:.60}, cannot be converted to the model's, {new!r}. Correct the "
            f"problem's 'units', or give the true ones as {remedy}."
        )
    if found.offset and not is_certain and _is_mislabelled(sample, old, new):
        findings.cautions.append(
            f"its units say {old}, but its values look like {new} or like differences, so it is "
            f"used as it is. To say which it is, give {remedy}."
        )
        return Conversion()
    if found != Conversion():
        how = ", as liquid water" if found.is_of_water else ""
        findings.notes.append(f"{old} to {new}{how}")
    return found


def conversion_of_spread(old: str, new: str, method: str, findings: Findings) -> Conversion:
    """Return the conversion of a standard deviation, which has a factor and never an offset.

    If the `method` is "variance", then `old` is its units, and this applies to its square root.
    """
    is_variance = method == "variance"
    wanted = f"({_respelt(new)})^2" if is_variance and new != "1" else new
    factor = chosen_conversion(np.zeros(0), old, wanted, findings, is_certain=True).factor
    return Conversion(factor**0.5 if is_variance else factor)

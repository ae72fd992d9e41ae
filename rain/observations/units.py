"""Units of pressure and temperature, from a label or else from the size of the values."""

import logging
import re
import unicodedata
from functools import lru_cache

from rain.support.arrays import ZERO_CELSIUS, Array
from rain.support.errors import RainError

logger = logging.getLogger(__name__)

POSSIBLE_DEGC = (-130.0, 70.0)  # a little beyond anything measured below the stratopause
HIGHEST_HPA = 1800.0  # standard atmospheres start 5 km below the sea

HPA_PER_UNIT = {
    **dict.fromkeys(("hpa", "hectopascal", "hectopascals", "mb", "mbar"), 1.0),
    **dict.fromkeys(("millibar", "millibars"), 1.0),
    **dict.fromkeys(("pa", "pascal", "pascals"), 0.01),
    **dict.fromkeys(("kpa", "kilopascal", "kilopascals"), 10.0),
    **dict.fromkeys(("mmhg", "torr"), 1013.25 / 760),
    **dict.fromkeys(("psi", "psia"), 68.94757),
    "inhg": 33.86389,
    "bar": 1000.0,
    "atm": 1013.25,
}
TEMPERATURE_UNITS = {
    **dict.fromkeys(("k", "kelvin", "kelvins", "degk", "degreek", "degreesk"), "K"),
    **dict.fromkeys(("c", "celsius", "centigrade", "degc", "degreec", "degreesc", "oc"), "degC"),
    **dict.fromkeys(("f", "fahrenheit", "degf"), "degF"),
}
HEIGHT_WORDS = {
    *("m", "km", "gpm", "ft", "feet", "metre", "metres", "meter", "meters"),
    *("kilometre", "kilometres", "kilometer", "kilometers", "height", "altitude", "depth"),
}
_SPELLINGS = (
    (r"(?<![a-z])([hk])[ _-]pa", r"\1pa"),
    (r"(?<![a-z])(k?)n ?(/ ?(m\^?2|sq\.? ?m)|m\^?[-\u2212]2)", r"\1pa"),
    (r"(?<![a-z])(mm|in)[ ._]+hg", r"\1hg"),
)


@lru_cache(maxsize=4096)
def words(label: str) -> frozenset[str]:
    """Split a header or an attribute into lower-case words without accents."""
    spaced = re.sub(r"(?<=[a-z]{3})(?=[A-Z][a-z]{2})", " ", unicodedata.normalize("NFKD", label))
    bare = "".join(c for c in spaced if not unicodedata.combining(c)).lower()
    for spelling, usual in _SPELLINGS:
        bare = re.sub(spelling, usual, bare)
    return frozenset(re.findall(r"[a-z]+", bare))


def pressure_unit(label: str) -> float | None:
    """Return the size in hPa of the one unit that a label names."""
    found = words(label)
    found = found - {"atm"} if len(found & HPA_PER_UNIT.keys()) > 1 else found  # "atmospheric"
    named = {HPA_PER_UNIT[word] for word in found if word in HPA_PER_UNIT}
    power = re.search(r"10(?:\^|\*\*|(?=[²³⁴⁵]))([2-5²³⁴⁵])", label)  # as in "10^4 N/m2"
    scale = 10 ** unicodedata.digit(power[1]) if power else 1
    return named.pop() * scale if len(named) == 1 else None


def temperature_unit(label: str) -> str | None:
    """Return the one unit of temperature that a label names."""
    named = {TEMPERATURE_UNITS[word] for word in words(label) if word in TEMPERATURE_UNITS}
    return named.pop() if len(named) == 1 else None


def hpa_per_unit(label: str, largest: float) -> float:
    """Return a pressure's unit: that of its label, or the one that puts it near the ground."""
    if named := pressure_unit(label):
        return named
    if words(label) & HEIGHT_WORDS:
        raise RainError(f"{label!r} is a height, not a pressure. Give the pressure of each level.")
    for factor in (1.0, 0.01):
        if 300 <= largest * factor <= HIGHEST_HPA:
            return factor
    raise RainError("the pressure units are ambiguous. Name them, as hPa or Pa.")


def guess_temperature_unit(values: Array) -> str:
    """Return the only unit in which these temperatures could be real."""
    if values.min() > POSSIBLE_DEGC[0] + ZERO_CELSIUS:
        unit = "K"
    elif values.min() > -95 and values.max() < 40:  # in Fahrenheit it would overrun one end
        unit = "degC"
    else:
        raise RainError(
            f"the temperature units are ambiguous for values from {values.min():g} to "
            f"{values.max():g}. Name them, as K or degC."
        )
    logger.warning("The temperatures have no units; by their size they are in %s.", unit)
    return unit


def to_celsius(values: Array, unit: str) -> Array:
    """Convert from K, degC or degF."""
    if unit == "degF":
        return (values - 32) / 1.8
    return values - ZERO_CELSIUS if unit == "K" else values

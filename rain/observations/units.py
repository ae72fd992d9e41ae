"""Tell the units of pressure and temperature from a label, or else from the size of the values."""

import logging
import re
import unicodedata
from functools import lru_cache

from rain.support.arrays import ZERO_CELSIUS, Array
from rain.support.errors import RainError

logger = logging.getLogger(__name__)

POSSIBLE_DEGC = (-130.0, 70.0)  # a little beyond anything measured below the stratopause
HIGHEST_HPA = 1800.0  # standard atmospheres start 5 km below the sea
_LOWEST_BASE_HPA = 300  # a profile with no units is taken to reach at least this far down
_USUAL_DEGC = (-95, 40)  # a real profile in Fahrenheit would overrun one end of this range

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
# Patterns that rewrite "h Pa", "N/m2" and "mm Hg" as the single words in HPA_PER_UNIT.
_SPELLINGS = (
    (r"(?<![a-z])([hk])[ _-]pa", r"\1pa"),
    (r"(?<![a-z])(k?)n ?(/ ?(m\^?2|sq\.? ?m)|m\^?[-\u2212]2)", r"\1pa"),
    (r"(?<![a-z])(mm|in)[ ._]+hg", r"\1hg"),
)


@lru_cache(maxsize=4096)
def words(label: str) -> frozenset[str]:
    """Split a header or an attribute into lower-case words without accents."""
    text = unicodedata.normalize("NFKD", label)
    text = re.sub(r"(?<=[a-z]{3})(?=[A-Z][a-z]{2})", " ", text)  # splits "airTemp", but not "hPa"
    text = "".join(letter for letter in text if not unicodedata.combining(letter)).lower()
    for spelling, usual in _SPELLINGS:
        text = re.sub(spelling, usual, text)
    return frozenset(re.findall(r"[a-z]+", text))


def pressure_unit(label: str) -> float | None:
    """Return the size in hPa of the unit that a label names, or None unless it names just one."""
    unit_words = words(label) & HPA_PER_UNIT.keys()
    if len(unit_words) > 1:
        unit_words = unit_words - {"atm"}  # beside another unit, it is short for "atmospheric"
    sizes = {HPA_PER_UNIT[word] for word in unit_words}
    if len(sizes) != 1:
        return None
    power = re.search(r"10(?:\^|\*\*|(?=[²³⁴⁵]))([2-5²³⁴⁵])", label)  # as in "10^4 N/m2"
    scale = 10 ** unicodedata.digit(power[1]) if power else 1
    return sizes.pop() * scale


def temperature_unit(label: str) -> str | None:
    """Return "K", "degC" or "degF" if a label names just one of them, and otherwise None."""
    named = {TEMPERATURE_UNITS[word] for word in words(label) if word in TEMPERATURE_UNITS}
    return named.pop() if len(named) == 1 else None


def hpa_per_unit(label: str, largest: float) -> float:
    """Return the size in hPa of a pressure's unit, or raise if that cannot be told.

    If the label names no unit, the choice is whichever of hPa and Pa puts the `largest` value in
    the lower atmosphere.
    """
    if named := pressure_unit(label):
        return named
    if words(label) & HEIGHT_WORDS:
        raise RainError(f"{label!r} is a height, not a pressure. Give the pressure of each level.")
    for factor in (1.0, 0.01):
        if _LOWEST_BASE_HPA <= largest * factor <= HIGHEST_HPA:
            return factor
    raise RainError("the pressure units are ambiguous. Name them, as hPa or Pa.")


def guess_temperature_unit(values: Array) -> str:
    """Return "K" or "degC" from the size of some temperatures, or raise if that is in doubt."""
    if values.min() > POSSIBLE_DEGC[0] + ZERO_CELSIUS:
        unit = "K"
    elif values.min() > _USUAL_DEGC[0] and values.max() < _USUAL_DEGC[1]:
        unit = "degC"
    else:
        raise RainError(
            f"the temperature units are ambiguous for values from {values.min():g} to "
            f"{values.max():g}. Name them, as K or degC."
        )
    logger.warning("The temperatures have no units; by their size they are in %s.", unit)
    return unit


def to_celsius(values: Array, unit: str) -> Array:
    """Convert temperatures to degC from `unit`, which is "K", "degC" or "degF"."""
    if unit == "degF":
        return (values - 32) / 1.8
    return values - ZERO_CELSIUS if unit == "K" else values

"""Units, checks and interpolation of a temperature profile, whatever file it came from."""

import logging
import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from rain.support.arrays import ZERO_CELSIUS, Array
from rain.support.errors import RainError

logger = logging.getLogger(__name__)

POSSIBLE_DEGC = (-130.0, 70.0)  # a little beyond anything measured below the stratopause
HIGHEST_HPA = 1100.0

HPA_PER_UNIT = {
    **dict.fromkeys(("hpa", "hectopascal", "hectopascals", "mb", "mbar"), 1.0),
    **dict.fromkeys(("millibar", "millibars"), 1.0),
    **dict.fromkeys(("pa", "pascal", "pascals"), 0.01),
    "kpa": 10.0,
    "bar": 1000.0,
}
TEMPERATURE_UNITS = {
    **dict.fromkeys(("k", "kelvin", "kelvins", "degk", "degreesk"), "K"),
    **dict.fromkeys(("c", "celsius", "centigrade", "degc", "degreesc", "oc"), "degC"),
    **dict.fromkeys(("f", "fahrenheit", "degf"), "degF"),
}


@dataclass(frozen=True)
class Profile:
    """Values as a file gives them, with the words that may name their units."""

    pressure: Array
    pressure_label: str
    temperature: Array
    temperature_label: str


def words(label: str) -> list[str]:
    """Split a header or a units attribute into lower-case words without accents."""
    spaced = re.sub(r"(?<=[a-z]{3})(?=[A-Z][a-z]{2})", " ", unicodedata.normalize("NFKD", label))
    bare = "".join(c for c in spaced if not unicodedata.combining(c)).lower()
    return re.findall(r"[a-z]+", re.sub(r"(?<![a-z])([hk])[ _-]pa", r"\1pa", bare))


def _hectopascals(profile: Profile) -> Array:
    named = {HPA_PER_UNIT[word] for word in words(profile.pressure_label) if word in HPA_PER_UNIT}
    if len(named) != 1:
        # Only one unit can put the lowest level near the ground.
        named = {f for f in (1.0, 0.01) if 300 <= profile.pressure.max() * f <= HIGHEST_HPA}
        if not named:
            raise RainError("the pressure units are ambiguous. Name them, as hPa or Pa.")
    return profile.pressure * named.pop()


def to_celsius(values: Array, label: str) -> Array:
    """Convert temperatures, from their size if the label does not name one unit."""
    named = {TEMPERATURE_UNITS[word] for word in words(label) if word in TEMPERATURE_UNITS}
    if len(named) != 1:
        if values.min() > POSSIBLE_DEGC[0] + ZERO_CELSIUS:
            named = {"K"}
        elif values.min() > -95 and values.max() < 40:  # in Fahrenheit it would overrun one end
            named = {"degC"}
        else:
            raise RainError(
                f"the temperature units are ambiguous for values from {values.min():g} to "
                f"{values.max():g}. Name them, as K or degC."
            )
        logger.warning("The temperatures have no units; by their size they are in %s.", *named)
    if named == {"degF"}:
        return (values - 32) / 1.8
    return values - ZERO_CELSIUS if named == {"K"} else values


def on_model_levels(profile: Profile, levels_hpa: Array) -> Array:
    """Check a profile, and interpolate it in log pressure. Nothing is extrapolated."""
    if not len(profile.pressure):
        raise RainError("it holds no temperatures.")
    order = np.argsort(profile.pressure)
    hpa = _hectopascals(profile)[order]
    celsius = to_celsius(profile.temperature, profile.temperature_label)[order]
    if not 0 < hpa[0] <= hpa[-1] <= HIGHEST_HPA:
        raise RainError(
            f"pressures of {hpa[0]:g} to {hpa[-1]:g} hPa are impossible. Check the units."
        )
    for pressure, value in zip(hpa, celsius, strict=True):
        if not POSSIBLE_DEGC[0] <= value <= POSSIBLE_DEGC[1]:
            raise RainError(
                f"{value:g} degC at {pressure:g} hPa is an impossible temperature. "
                "Check the units, and leave missing values empty."
            )
    if (clash := (np.diff(hpa) == 0) & (np.diff(celsius) != 0)).any():
        raise RainError(f"{hpa[1:][clash][0]:g} hPa has two temperatures. Keep one profile.")
    top, bottom = levels_hpa[[0, -1]]
    if hpa[0] > top * (1 + 1e-6) or hpa[-1] < bottom * (1 - 1e-6):
        raise RainError(
            f"it covers {hpa[0]:g} to {hpa[-1]:g} hPa, but the model needs {top:g} to {bottom:g} "
            "hPa and nothing is extrapolated. Add the missing levels, or check the units."
        )
    return np.interp(np.log(levels_hpa), np.log(hpa), celsius)

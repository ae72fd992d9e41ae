"""Tell from a header which columns hold the pressure and the temperature."""

from rain.observations.units import (
    HPA_PER_UNIT,
    TEMPERATURE_UNITS,
    pressure_unit,
    temperature_unit,
    words,
)
from rain.support.errors import RainError

UNITS = HPA_PER_UNIT.keys() | TEMPERATURE_UNITS.keys()
OTHER_QUANTITY = {
    *("dew", "dewpoint", "dwpt", "td", "potential", "theta", "virtual", "wet", "frost", "vapour"),
    *("vapor", "std", "sd", "error", "anomaly", "bias", "uncertainty", "min", "max", "surface"),
    *("ice", "equivalent", "gradient", "lapse", "ratio", "scale"),
}
_PRESSURE = {"pressure", "pres", "press", "p", "plev", "lev", "level", "levels", "isobaric"}
_TEMPERATURE = {
    *("temperature", "temperatures", "temp", "t", "ta", "tair", "tmp", "tmpc", "tmpk", "tdry"),
    *("air", "observed"),
}
_WEAK = {"air", "observed", "level", "p", "t"}
_NEUTRAL = {"in", "deg", "degree", "degrees", "o", "air", "mean", "obs", "annual", "global"}
_IDENTITY = {
    *("station", "site", "stn", "wmo", "id", "profile", "sounding", "launch", "member"),
    *("date", "time", "datetime", "valid", "validutc", "year", "month", "day", "hour", "season"),
    *("lat", "latitude", "lon", "longitude"),
}


def _candidates(header: list[str], names: set[str], units: set[str]) -> list[int]:
    """Return the columns that best name a quantity. A plain name beats a qualified one."""
    ranks = {}
    for index, cell in enumerate(header):
        found = words(cell)
        if found & (names | units) and not found & OTHER_QUANTITY:
            plain = found <= names | units | _NEUTRAL
            if plain or found & (names - _WEAK) or found & units:
                ranks[index] = (bool(found & names), plain, bool(found & units), found != {"level"})
    return [index for index, rank in ranks.items() if rank == max(ranks.values())]


def pressure_columns(header: list[str]) -> list[int]:
    """Return the columns that could equally be the pressure."""
    return _candidates(header, _PRESSURE, set(HPA_PER_UNIT))


def temperature_columns(header: list[str], variable: str | None) -> list[int]:
    """Return the columns that could equally be the temperature, or that `variable` names."""
    if variable is None:
        return _candidates(header, _TEMPERATURE, set(TEMPERATURE_UNITS))
    wanted = variable.strip().casefold()
    for matches in (
        lambda cell: cell == variable,
        lambda cell: cell.casefold() == wanted,
        lambda cell: (
            cell.casefold().startswith(wanted)
            and not cell[len(wanted)].isalnum()
            and words(cell[len(wanted) :]) <= UNITS | _NEUTRAL
        ),
    ):
        if found := [index for index, cell in enumerate(header) if matches(cell)]:
            return found
    return []


def identity_columns(header: list[str]) -> list[int]:
    """Return the columns that may tell one profile from the next."""
    return [i for i, cell in enumerate(header) if words(cell) & _IDENTITY and not is_named([cell])]


def is_named(cells: list[str]) -> bool:
    """Say whether any cell names a pressure or a temperature, and not just a unit."""
    return any(words(cell) & (_PRESSURE | _TEMPERATURE) for cell in cells)


def is_header(cells: list[str], variable: str | None) -> bool:
    """Say whether a row names a pressure and a temperature, in different cells."""
    if variable is None and not is_named(cells):
        return False
    pressure, temperature = pressure_columns(cells), temperature_columns(cells, variable)
    return bool(pressure and temperature and pressure != temperature)


def choose(line: int, labels: list[str], found: list[int], quantity: str) -> int:
    """Return the one column of a quantity. The same one in several units is no ambiguity."""
    units = {pressure_unit(labels[i]) or temperature_unit(labels[i]) for i in found}
    qualifiers = {words(labels[i]) - UNITS - _NEUTRAL for i in found}
    if len(found) > 1 and (len(units - {None}) < len(found) or len(qualifiers) > 1):
        names = " and ".join(repr(labels[index]) for index in found)
        advice = "Name one with 'observation_variable'" if quantity == "temperature" else "Keep one"
        raise RainError(f"line {line}: {names} could each be the {quantity}. {advice}.")
    return found[0]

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
#: Words that mark a column as something other than the air's own temperature or pressure.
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
# These names are too vague to count beside other words, unless the heading also has a unit.
_WEAK = {"air", "observed", "level", "p", "t"}
# These words do not change which quantity a heading names.
_NEUTRAL = {"in", "deg", "degree", "degrees", "o", "air", "mean", "obs", "annual", "global"}
# These words head a column that may tell one profile from the next.
_IDENTITY = {
    *("station", "site", "stn", "wmo", "id", "profile", "sounding", "launch", "member"),
    *("date", "time", "datetime", "valid", "validutc", "year", "month", "day", "hour", "season"),
    *("lat", "latitude", "lon", "longitude"),
}


def _candidates(header: list[str], names: set[str], units: set[str]) -> list[int]:
    """Return the indices of the headings that best match a quantity's names and units."""
    ranks = {}
    for index, cell in enumerate(header):
        found = words(cell)
        has_name = bool(found & names)
        has_unit = bool(found & units)
        if not (has_name or has_unit) or found & OTHER_QUANTITY:
            continue
        is_unqualified = found <= names | units | _NEUTRAL
        has_strong_name = bool(found & (names - _WEAK))
        if is_unqualified or has_strong_name or has_unit:
            # Earlier items matter more. A bare "level" may only number the rows.
            ranks[index] = (has_name, is_unqualified, has_unit, found != {"level"})
    best = max(ranks.values(), default=None)
    return [index for index, rank in ranks.items() if rank == best]


def pressure_columns(header: list[str]) -> list[int]:
    """Return the columns that could equally be the pressure."""
    return _candidates(header, _PRESSURE, set(HPA_PER_UNIT))


def temperature_columns(header: list[str], variable: str | None) -> list[int]:
    """Return the columns that could equally be the temperature, or that `variable` names."""
    if variable is None:
        return _candidates(header, _TEMPERATURE, set(TEMPERATURE_UNITS))
    exact = [index for index, cell in enumerate(header) if cell == variable]
    if exact:
        return exact
    wanted = variable.strip().casefold()
    in_any_case = [index for index, cell in enumerate(header) if cell.casefold() == wanted]
    if in_any_case:
        return in_any_case
    return [index for index, cell in enumerate(header) if _is_name_with_unit(cell, wanted)]


def _is_name_with_unit(heading: str, name: str) -> bool:
    """Return whether a heading is a lower-case name and then a unit, as "T_day (C)" is."""
    if not heading.casefold().startswith(name):
        return False
    rest = heading[len(name) :]
    return not rest[:1].isalnum() and words(rest) <= UNITS | _NEUTRAL


def identity_columns(header: list[str]) -> list[int]:
    """Return the columns that may tell one profile from the next."""
    return [
        index
        for index, cell in enumerate(header)
        if words(cell) & _IDENTITY and not names_a_quantity([cell])
    ]


def names_a_quantity(cells: list[str]) -> bool:
    """Say whether any cell names a pressure or a temperature, and not just a unit."""
    return any(words(cell) & (_PRESSURE | _TEMPERATURE) for cell in cells)


def is_header(cells: list[str], variable: str | None) -> bool:
    """Say whether a row names a pressure and a temperature, in different cells."""
    if variable is None and not names_a_quantity(cells):
        return False
    pressure = pressure_columns(cells)
    temperature = temperature_columns(cells, variable)
    return bool(pressure and temperature and pressure != temperature)


def choose_column(line: int, labels: list[str], candidates: list[int], quantity: str) -> int:
    """Return the column to read for a quantity, or raise if the candidates differ in meaning.

    Columns that give the same quantity in different units are no ambiguity: the first is taken.

    Args:
        line: The header's line number, for the message.
        labels: Every heading of the table, with its units.
        candidates: The indices of the columns that could be the quantity.
        quantity: "pressure" or "temperature".
    """
    headings = [labels[index] for index in candidates]
    units = {pressure_unit(heading) or temperature_unit(heading) for heading in headings}
    meanings = {words(heading) - UNITS - _NEUTRAL for heading in headings}
    differ_only_in_units = len(units - {None}) == len(headings) and len(meanings) == 1
    if len(headings) > 1 and not differ_only_in_units:
        names = " and ".join(repr(heading) for heading in headings)
        advice = "Name one with 'observation_variable'" if quantity == "temperature" else "Keep one"
        raise RainError(f"line {line}: {names} could each be the {quantity}. {advice}.")
    return candidates[0]

"""Read the raw soundings of NOAA's Integrated Global Radiosonde Archive, version 2."""

import re
from collections.abc import Iterator

_HEADER = re.compile(r"#[A-Z0-9-]{11} \d{4} [ \d]\d [ \d]\d [ \d]\d ")
_LEVEL = re.compile(r"[123][012] [ \d-]{5} [ \d-]{6}[ AB][ \d-]{5}[ AB][ \d-]{5}")
# These are the positions of the fields in the format's fixed-width lines.
_STATION_AND_TIME = slice(1, 31)
_PASCALS = slice(9, 15)
_TENTHS_DEGC = slice(22, 27)
_MISSING = (-9999, -8888)  # never measured, and removed by quality control


def is_igra(text: str) -> bool:
    """Return whether a text starts with one of the archive's headers, followed by a level."""
    header, _, rest = text.lstrip()[:400].partition("\n")
    return bool(_HEADER.match(header) and _LEVEL.match(rest))


def igra_table(text: str) -> Iterator[tuple[int, list[str]]]:
    """Yield line numbers and cells: headings, then each level with a pressure and a temperature."""
    yield 1, ["sounding", "pressure (Pa)", "temperature (degC)"]
    sounding = ""
    for number, line in enumerate(text.split("\n"), start=1):
        if line.lstrip().startswith("#"):
            sounding = line.strip()[_STATION_AND_TIME]
        elif line.strip():
            pascals = line[_PASCALS].strip()
            tenths = line[_TENTHS_DEGC].strip()
            if not re.fullmatch(r"-?\d+ -?\d+", f"{pascals} {tenths}"):
                # The question mark makes the reader report this line as a faulty number.
                yield number, [sounding, pascals, f"{tenths}?"]
            elif int(pascals) not in _MISSING and int(tenths) not in _MISSING:
                yield number, [sounding, pascals, f"{int(tenths) / 10:.1f}"]

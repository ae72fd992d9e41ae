"""Read the raw soundings of NOAA's Integrated Global Radiosonde Archive, version 2."""

import re
from collections.abc import Iterator

_HEADER = re.compile(r"#[A-Z0-9-]{11} \d{4} [ \d]\d [ \d]\d [ \d]\d ")
_LEVEL = re.compile(r"[123][012] [ \d-]{5} [ \d-]{6}[ AB][ \d-]{5}[ AB][ \d-]{5}")
_PASCALS, _TENTHS_DEGC = slice(9, 15), slice(22, 27)
_MISSING = (-9999, -8888)  # never measured, and removed by quality control


def is_igra(text: str) -> bool:
    """Whether a text starts with one of the archive's headers, and a level."""
    header, _, rest = text.lstrip()[:400].partition("\n")
    return bool(_HEADER.match(header) and _LEVEL.match(rest))


def igra_table(text: str) -> Iterator[tuple[int, list[str]]]:
    """Yield line numbers and cells: headings, then each level with a pressure and a temperature."""
    yield 1, ["sounding", "pressure (Pa)", "temperature (degC)"]
    sounding = ""
    for number, line in enumerate(text.split("\n"), start=1):
        if line.lstrip().startswith("#"):
            sounding = line.strip()[1:31]
        elif line.strip():
            pascals, tenths = line[_PASCALS].strip(), line[_TENTHS_DEGC].strip()
            if not re.fullmatch(r"-?\d+ -?\d+", f"{pascals} {tenths}"):
                yield number, [sounding, pascals, f"{tenths}?"]  # reported as a faulty number
            elif int(pascals) not in _MISSING and int(tenths) not in _MISSING:
                yield number, [sounding, pascals, f"{int(tenths) / 10:.1f}"]

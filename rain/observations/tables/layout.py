"""Find the tables among titles, notes and footers."""

import re
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise

from rain.observations.tables.cells import Row
from rain.observations.tables.fixed_width import aligned, joined_names, units_by_heading
from rain.observations.tables.headers import (
    is_header,
    is_named,
    pressure_columns,
    temperature_columns,
)
from rain.observations.tables.numbers import is_missing, is_number

_SUMMARIES = {"total", "sum", "mean", "average"}  # a spreadsheet's last rows
_PROSE = {"and", "of", "the", "from", "are", "is", "was", "were", "with", "against", "by", "for"}
_LABEL = re.compile(r"[^\W\d][\])]? ?[:=](\s|$)")  # as in "Station number: 72451"


@dataclass(frozen=True)
class Table:
    """A header, its cells with any units from the lines below it, and the rows of data."""

    header: Row
    labels: list[str]
    rows: list[Row]


def _count_numbers(row: Row) -> int:
    return sum(map(is_number, row.cells))


def _is_note(row: Row) -> bool:
    first = row.cells[0]
    if row.spans is None:
        return first.endswith(":") or first.lower() in _SUMMARIES
    return bool(_LABEL.search(" ".join(row.cells))) or first.lower() in _SUMMARIES


def _is_prose(row: Row) -> bool:
    return any(cell.lower() in _PROSE for cell in row.cells)


def _is_data(row: Row, width: int, places: list[int]) -> bool:
    if row.is_comment or _is_note(row) or not any(map(is_number, row.cells)):
        return False
    if row.spans is None:
        return True
    if len(row.cells) == width and all(re.search(r"\d", row.cells[place]) for place in places):
        return True
    # Prose may hold numbers too, but it neither starts with two nor is mostly made of them.
    numeric = [is_number(cell) or is_missing(cell) for cell in row.cells]
    return all(numeric[:2]) or 2 * sum(numeric) + (len(numeric) == width) > len(numeric)


def _starts_table(row: Row, variable: str | None) -> bool:
    if row.spans is not None and (_is_note(row) or _is_prose(row)):
        return False
    return is_header(row.cells, variable) and _count_numbers(row) < max(2, len(row.cells) - 2)


def _body(header: Row, below: list[Row], variable: str | None) -> tuple[list[Row], list[Row]]:
    """Return the lines between a header and its data, and the data."""
    above: list[Row] = []
    data: list[Row] = []
    in_notes = False
    places = pressure_columns(header.cells) + temperature_columns(header.cells, variable)
    for row in below:
        if _is_data(row, len(header.cells), places):
            # Once the notes begin, only a row shaped like the table's takes it up again.
            if not in_notes or len(row.cells) in (len(header.cells), len(data[-1].cells)):
                data.append(row)
                in_notes = False
        elif not data:
            above.append(row)
        elif row.is_comment:
            continue
        elif _heads_another_table(row):
            break
        elif _is_note(row):
            in_notes = True
    return above, data


def _heads_another_table(row: Row) -> bool:
    is_text = _is_note(row) or _is_prose(row)
    return sum(map(bool, row.cells)) > 1 and is_named(row.cells) and not is_text


def find_tables(rows: list[Row], variable: str | None) -> list[Table]:
    """Return each run of numbers that lies under a header naming a pressure and a temperature."""
    starts = [position for position, row in enumerate(rows) if _starts_table(row, variable)]
    tables = []
    for start, end in pairwise([*starts, len(rows)]):
        above, data = _body(rows[start], rows[start + 1 : end], variable)
        if not any(_count_numbers(row) >= 2 for row in data):
            continue  # a title that mentions both quantities
        usual_width = Counter(len(row.cells) for row in data).most_common(1)[0][0]
        header = joined_names(rows[start], usual_width)
        if not is_header(header.cells, variable):
            header = rows[start]
        units = [
            units_by_heading(header, joined_names(row, len(header.cells)))
            for row in above
            if len(row.cells) > 1 and not _is_prose(row)
        ]
        labels = [" ".join(cells).strip() for cells in zip(header.cells, *units, strict=True)]
        tables.append(Table(header, labels, aligned(header, data)))
    return tables

"""Find the tables in a file's rows, among its titles, notes and footers."""

import re
from dataclasses import dataclass
from itertools import pairwise
from statistics import mode

from rain.observations.tables.cells import Row
from rain.observations.tables.fixed_width import aligned, joined_names, units_by_heading
from rain.observations.tables.headers import (
    is_header,
    names_a_quantity,
    pressure_columns,
    temperature_columns,
)
from rain.observations.tables.numbers import is_missing, is_number

_SUMMARIES = {"total", "sum", "mean", "average"}  # a spreadsheet's last rows
_PROSE = {"and", "of", "the", "from", "are", "is", "was", "were", "with", "against", "by", "for"}
_LABEL = re.compile(r"[^\W\d][\])]? ?[:=](\s|$)")  # as in "Station number: 72451"


@dataclass(frozen=True)
class Table:
    """A header, and the rows of data below it."""

    header: Row
    labels: list[str]  # each heading, joined to any units from the lines below it
    rows: list[Row]


def _count_numbers(row: Row) -> int:
    return sum(map(is_number, row.cells))


def _is_note(row: Row) -> bool:
    """Return whether a row is a labelled remark or a total, whose numbers are not data."""
    first = row.cells[0]
    if first.lower() in _SUMMARIES:
        return True
    if row.spans is None:
        return first.endswith(":")
    return bool(_LABEL.search(" ".join(row.cells)))


def _is_prose(row: Row) -> bool:
    return any(cell.lower() in _PROSE for cell in row.cells)


def _is_data(row: Row, width: int, key_columns: list[int]) -> bool:
    """Return whether a row holds data.

    Args:
        row: A row below a header.
        width: The number of headings.
        key_columns: The indices of the pressure and temperature columns.
    """
    if row.is_comment or _is_note(row) or not any(map(is_number, row.cells)):
        return False
    if row.spans is None:
        return True
    is_full = len(row.cells) == width
    if is_full and all(re.search(r"\d", row.cells[index]) for index in key_columns):
        return True
    # Prose may hold numbers too, but it neither starts with two nor is mostly made of them.
    numeric = [is_number(cell) or is_missing(cell) for cell in row.cells]
    if all(numeric[:2]):
        return True
    half = len(numeric) / 2
    return sum(numeric) >= half if is_full else sum(numeric) > half


def _starts_table(row: Row, variable: str | None) -> bool:
    """Return whether a row is a header that names a pressure and a temperature."""
    if row.spans is not None and (_is_note(row) or _is_prose(row)):
        return False
    return is_header(row.cells, variable) and _count_numbers(row) < max(2, len(row.cells) - 2)


def _body(header: Row, below: list[Row], variable: str | None) -> tuple[list[Row], list[Row]]:
    """Return the lines between a header and its data, and the data."""
    before_data: list[Row] = []
    data: list[Row] = []
    in_notes = False
    key_columns = pressure_columns(header.cells) + temperature_columns(header.cells, variable)
    for row in below:
        if _is_data(row, len(header.cells), key_columns):
            # Once the notes begin, only a row shaped like the table's takes it up again.
            if not in_notes or len(row.cells) in (len(header.cells), len(data[-1].cells)):
                data.append(row)
                in_notes = False
        elif not data:
            before_data.append(row)
        elif row.is_comment:
            continue
        elif _heads_another_table(row):
            break
        elif _is_note(row):
            in_notes = True
    return before_data, data


def _heads_another_table(row: Row) -> bool:
    """Return whether a row is the header of a table of something else, such as winds."""
    is_text = _is_note(row) or _is_prose(row)
    filled_cells = [cell for cell in row.cells if cell]
    return len(filled_cells) > 1 and names_a_quantity(row.cells) and not is_text


def find_tables(rows: list[Row], variable: str | None) -> list[Table]:
    """Return each run of numbers that lies under a header naming a pressure and a temperature."""
    starts = [position for position, row in enumerate(rows) if _starts_table(row, variable)]
    tables = []
    for start, end in pairwise([*starts, len(rows)]):
        before_data, data = _body(rows[start], rows[start + 1 : end], variable)
        if not any(_count_numbers(row) >= 2 for row in data):
            continue  # a title that mentions both quantities
        usual_width = mode(len(row.cells) for row in data)
        header = joined_names(rows[start], usual_width)
        if not is_header(header.cells, variable):
            header = rows[start]
        units = [
            units_by_heading(header, joined_names(row, len(header.cells)))
            for row in before_data
            if len(row.cells) > 1 and not _is_prose(row)
        ]
        labels = [" ".join(cells).strip() for cells in zip(header.cells, *units, strict=True)]
        tables.append(Table(header, labels, aligned(header, data)))
    return tables

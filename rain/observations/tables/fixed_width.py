"""Line up the cells of a space-separated table with its headings.

A blank cell in such a table leaves no trace but its width, so cells are placed by their position in
the line, and not by counting.
"""

from bisect import bisect_right

from rain.observations.tables.cells import Row
from rain.observations.tables.headers import UNITS
from rain.observations.tables.numbers import is_number
from rain.observations.units import words
from rain.support.errors import RainError

Span = tuple[int, int]  # where a cell or a column starts and ends in a line

_UNIT_WORDS = UNITS | {"in", "deg", "m", "km"}


def _is_one_space_on(cell: str, gap: int) -> bool:
    return gap == 1


def _is_unit(cell: str, gap: int) -> bool:
    return words(cell) <= _UNIT_WORDS


def joined_names(header: Row, width: int) -> Row:
    """Rejoin headings of several words, if that gives one heading for each of `width` columns.

    Words one space apart are joined first. If that fails, each unit joins the word before it.
    """
    if header.spans is None or len(header.cells) <= width:
        return header
    for continues_heading in (_is_one_space_on, _is_unit):
        cells = header.cells[:1]
        spans = header.spans[:1]
        for cell, (start, end) in zip(header.cells[1:], header.spans[1:], strict=True):
            previous_start, previous_end = spans[-1]
            if continues_heading(cell, start - previous_end):
                cells[-1] = f"{cells[-1]} {cell}"
                spans[-1] = (previous_start, end)
            else:
                cells.append(cell)
                spans.append((start, end))
        if len(cells) == width:
            return Row(header.line, cells, spans)
    return header


def _columns(rows: list[Row]) -> list[Span]:
    """Return the span of each column, by merging the spans of all the cells that overlap."""
    columns: list[Span] = []
    for start, end in sorted({span for row in rows for span in row.spans or ()}):
        if columns and start <= columns[-1][1]:
            columns[-1] = columns[-1][0], max(end, columns[-1][1])
        else:
            columns.append((start, end))
    return columns


def _headings_over(columns: list[Span], header: Row) -> list[int] | None:
    """Return the index of each column's heading, or None if that is in doubt."""
    if len(columns) == len(header.cells):
        return list(range(len(columns)))
    headings = []
    for start, end in columns:
        overlapping = [
            index
            for index, (left, right) in enumerate(header.spans or ())
            if left < end and start < right
        ]
        if len(overlapping) != 1 or overlapping[0] in headings:
            return None
        headings.append(overlapping[0])
    return headings


def _by_position(header: Row, rows: list[Row]) -> list[Row] | None:
    """Put each cell under the heading that lies above it. Return None if any is in doubt."""
    columns = _columns(rows)
    headings = _headings_over(columns, header)
    if headings is None:
        return None
    column_starts = [start for start, _ in columns]
    placed = []
    for row in rows:
        indices = [headings[bisect_right(column_starts, start) - 1] for start, _ in row.spans or ()]
        if len(set(indices)) < len(indices):  # two cells lie under one heading
            return None
        by_heading = dict(zip(indices, row.cells, strict=True))
        cells = [by_heading.get(index, "") for index in range(len(header.cells))]
        placed.append(Row(row.line, cells))
    return placed


def _numeric_width(rows: list[Row], width: int) -> int:
    """Return how many columns there are up to the last that holds a number in any full row."""
    full_rows = [row for row in rows if len(row.cells) >= width]
    for count in range(width, 0, -1):
        if any(is_number(row.cells[count - 1]) for row in full_rows):
            return count
    return width


def aligned(header: Row, rows: list[Row]) -> list[Row]:
    """Return the rows with their cells under the right headings, or raise if that is in doubt."""
    width = len(header.cells)
    if header.spans is None or all(len(row.cells) == width for row in rows):
        return rows
    placed = _by_position(header, rows)
    if placed is not None:
        return placed
    # Counting is still safe if the columns of numbers are all there, and only remarks differ.
    numeric_width = _numeric_width(rows, width)
    for row in rows:
        lacks_numbers = 1 < len(row.cells) < numeric_width
        has_extra_numbers = numeric_width == width and any(map(is_number, row.cells[width:]))
        if lacks_numbers or has_extra_numbers:
            raise RainError(
                f"line {row.line} has {len(row.cells)} cells for {width} headings, and they do not "
                "line up. Keep the original spacing, or separate the columns with commas."
            )
    return [Row(row.line, row.cells[:width]) for row in rows]


def units_by_heading(header: Row, units: Row) -> list[str]:
    """Return the unit under each heading, from a line of units. It is empty where there is none."""
    width = len(header.cells)
    if units.spans is None or len(units.cells) == width:
        return (units.cells + [""] * width)[:width]
    placed = _by_position(header, [units])
    return placed[0].cells if placed else [""] * width

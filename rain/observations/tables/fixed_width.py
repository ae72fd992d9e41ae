"""Put cells that only spaces separate under their headings, though some are blank."""

from bisect import bisect_right

from rain.observations.tables.cells import Row
from rain.observations.tables.headers import UNITS
from rain.observations.tables.numbers import is_number
from rain.observations.units import words
from rain.support.errors import RainError

Span = tuple[int, int]


def joined_names(header: Row, width: int) -> Row:
    """Rejoin headings of several words, if that gives one heading for each of `width` columns."""
    if header.spans is None or len(header.cells) <= width:
        return header
    for joins in (
        lambda cell, gap: gap == 1,
        lambda cell, gap: words(cell) <= UNITS | {"in", "deg", "m", "km"},
    ):
        cells, spans = header.cells[:1], header.spans[:1]
        for cell, (start, end) in zip(header.cells[1:], header.spans[1:], strict=True):
            if joins(cell, start - spans[-1][1]):
                cells[-1], spans[-1] = f"{cells[-1]} {cell}", (spans[-1][0], end)
            else:
                cells.append(cell)
                spans.append((start, end))
        if len(cells) == width:
            return Row(header.line, cells, spans)
    return header


def _columns(rows: list[Row]) -> list[Span]:
    """Return the stretches of a line that lie between gutters running through every row."""
    columns: list[Span] = []
    for start, end in sorted({span for row in rows for span in row.spans or ()}):
        if columns and start <= columns[-1][1]:
            columns[-1] = columns[-1][0], max(end, columns[-1][1])
        else:
            columns.append((start, end))
    return columns


def _headings_over(columns: list[Span], header: Row) -> list[int] | None:
    """Return each column's heading, or None if that is in doubt."""
    if len(columns) == len(header.cells):
        return list(range(len(columns)))
    over = [
        [i for i, (left, right) in enumerate(header.spans or ()) if left < end and start < right]
        for start, end in columns
    ]
    if any(len(found) != 1 for found in over) or len({found[0] for found in over}) < len(over):
        return None
    return [found[0] for found in over]


def _by_position(header: Row, rows: list[Row]) -> list[Row] | None:
    columns = _columns(rows)
    if (headings := _headings_over(columns, header)) is None:
        return None
    starts, placed = [start for start, _ in columns], []
    for row in rows:
        places = [headings[bisect_right(starts, start) - 1] for start, _ in row.spans or ()]
        if len(set(places)) < len(places):
            return None
        cells = dict(zip(places, row.cells, strict=True))
        placed.append(Row(row.line, [cells.get(i, "") for i in range(len(header.cells))]))
    return placed


def aligned(header: Row, rows: list[Row]) -> list[Row]:
    """Return rows with a cell for each heading. A short row is never read by counting cells."""
    width = len(header.cells)
    if header.spans is None or all(len(row.cells) == width for row in rows):
        return rows
    if (placed := _by_position(header, rows)) is not None:
        return placed
    # Counting is still safe if the columns of numbers are all there, and only remarks differ.
    full = [row for row in rows if len(row.cells) >= width]
    numeric = max(
        (i + 1 for row in full for i in range(width) if is_number(row.cells[i])), default=width
    )
    for row in rows:
        short = 1 < len(row.cells) < numeric
        if short or (
            len(row.cells) > width and numeric == width and any(map(is_number, row.cells[width:]))
        ):
            raise RainError(
                f"line {row.line} has {len(row.cells)} cells for {width} headings, and they do not "
                "line up. Keep the original spacing, or separate the columns with commas."
            )
    return [Row(row.line, row.cells[:width]) for row in rows]


def units_by_heading(header: Row, units: Row) -> list[str]:
    """Return the cell of a line of units that belongs to each heading."""
    width = len(header.cells)
    if units.spans is None or len(units.cells) == width:
        return (units.cells + [""] * width)[:width]
    placed = _by_position(header, [units])
    return placed[0].cells if placed else [""] * width

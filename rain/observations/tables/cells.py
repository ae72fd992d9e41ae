"""Turn text, a saved web page or a workbook into rows of cells."""

import csv
import html
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

from rain.observations.sources import MAX_TABLE_BYTES, Source
from rain.observations.tables.igra import igra_table, is_igra
from rain.support.errors import RainError
from rain.support.files import read_text

_MAX_SHEET_ROWS = 100_000
_MAX_SHEET_COLUMNS = 256
_LONGEST_LINE = 100_000  # characters
# Where spaces separate the cells, a cell is quoted text, or a word with any unit in brackets.
_CELL = re.compile(r'"[^"]*"|\S+(?:\s+(?:\([^()]*[^\W\d][^()]*\)|\[[^\[\]]*\]))?')


@dataclass(frozen=True)
class Row:
    """The cells of one line that is not empty."""

    line: int  # its number in the file, from 1
    cells: list[str]
    #: Where each cell starts and ends in the line. It is None unless spaces separate the cells.
    spans: list[tuple[int, int]] | None = None
    is_comment: bool = False


def possible_splits(source: Source) -> Iterator[list[Row]]:
    """Yield all the rows of a file once for each separator that it might use, likeliest first."""
    if source.kind == "workbook":
        yield _workbook_rows(source)
        return
    text = read_text(source.path, MAX_TABLE_BYTES)
    if re.search(r"<(html|pre|table)\b", text, re.I):
        text = _without_markup(text)
    longest = max(len(line) for line in text.split("\n"))
    if longest > _LONGEST_LINE:
        raise RainError(
            f"it has a line of {longest:,} characters, and the limit is {_LONGEST_LINE:,}. Give a "
            "table with a line for each level."
        )
    if is_igra(text):
        yield [Row(line, cells) for line, cells in igra_table(text)]
        return
    for separator in "\t;|,":
        if separator in text:
            yield _delimited_rows(text, separator)
    yield _spaced_rows(text)


def _without_markup(page: str) -> str:
    """Return a web page as plain text, with each row of a table on a line and tabs between cells.

    Preformatted text keeps its spacing.
    """
    # The split alternates between text and tags, so each odd piece is a tag.
    pieces = re.split(r"(<tr\b[^<>]*>|</tr>|</table>)", page, flags=re.I)
    for index in range(1, len(pieces), 2):
        tag, contents = pieces[index : index + 2]
        if tag.lower().startswith("<tr") and not re.search(r"<pre\b", contents, re.I):
            cells = re.split(r"<t[dh]\b[^<>]*>", contents, flags=re.I)[1:]
            pieces[index + 1] = "\t".join(" ".join(cell.split()) for cell in cells)
    line_breaking_tag = r"<(tr|br|/?pre|/h\d|/table)\b[^<>]*>\n?"
    text = re.sub(line_breaking_tag, "\n", "".join(pieces), flags=re.I)
    text = re.sub(r"<[/!a-zA-Z][^<>]*>", "", text)
    return html.unescape(text)


def _delimited_rows(text: str, separator: str) -> list[Row]:
    """Split text as CSV with the given separator. There are no rows if that fails."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows = []
    try:
        for raw_cells in reader:
            cells = [cell.strip() for cell in raw_cells]
            if any(cells):
                # Excel writes a missing value as #N/A.
                is_comment = cells[0].startswith("#") and not cells[0].startswith("#N/A")
                rows.append(Row(reader.line_num, cells, is_comment=is_comment))
    except csv.Error:
        return []
    return rows


def _spaced_rows(text: str) -> list[Row]:
    """Split text at its spaces, and record where in its line each cell lies."""
    rows = []
    for line, content in enumerate(text.expandtabs().split("\n"), start=1):
        # A header may be written as a comment, but numbers in a comment are not data.
        uncommented = re.sub(r"^\s*[#!]+", lambda mark: " " * len(mark[0]), content)
        matches = list(_CELL.finditer(uncommented))
        if matches:
            cells = [match[0].strip('"') for match in matches]
            spans = [match.span() for match in matches]
            rows.append(Row(line, cells, spans, is_comment=uncommented != content))
    return rows


def _workbook_rows(source: Source) -> list[Row]:
    """Return the rows of every sheet of an Excel workbook, one sheet after another."""
    import openpyxl

    rows = []
    try:
        # Given a path, openpyxl would go by its suffix.
        with source.path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            for sheet in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                sheet.reset_dimensions()  # some programs record a wrong size
                values = sheet.iter_rows(max_col=_MAX_SHEET_COLUMNS, values_only=True)
                for line, row in enumerate(islice(values, _MAX_SHEET_ROWS), start=1):
                    cells = ["" if value is None else str(value).strip() for value in row]
                    while cells and not cells[-1]:
                        cells.pop()
                    if cells:
                        rows.append(Row(line, cells))
                row_past_limit = next(values, ())
                if any(row_past_limit):
                    raise ValueError(f"a sheet has over {_MAX_SHEET_ROWS:,} rows")
    except Exception as error:  # openpyxl has no error of its own for a damaged file
        raise RainError(
            f"the workbook cannot be read ({error}). Save it again, or as CSV."
        ) from error
    return rows

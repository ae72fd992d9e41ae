"""Turn text, a saved web page or a workbook into rows of cells."""

import csv
import html
import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

from rain.observations.sources import MAX_TABLE_BYTES, Source
from rain.observations.tables.igra import igra_table, is_igra
from rain.support.errors import RainError
from rain.support.files import read_text

_MAX_SHEET_ROWS, _MAX_SHEET_COLUMNS = 100_000, 256
_LONGEST_LINE = 100_000  # characters
_CELL = re.compile(r'"[^"]*"|\S+(?:\s+(?:\([^()]*[^\W\d][^()]*\)|\[[^\[\]]*\]))?')  # with its unit


@dataclass(frozen=True)
class Row:
    """A line that is not empty. Where spaces part the cells, `spans` says where each lies."""

    line: int
    cells: list[str]
    spans: list[tuple[int, int]] | None = None
    is_comment: bool = False


def readings(source: Source) -> Iterator[list[Row]]:
    """Yield the rows of a file under each separator that it might use."""
    if source.kind == "workbook":
        yield _workbook_rows(source)
        return
    text = read_text(source.path, MAX_TABLE_BYTES)
    if re.search(r"<(html|pre|table)\b", text, re.I):
        text = _without_markup(text)
    if (longest := max(map(len, text.split("\n")))) > _LONGEST_LINE:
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
    """Keep preformatted text as it lies, and put each row of a table on a line."""
    pieces = re.split(r"(<tr\b[^<>]*>|</tr>|</table>)", page, flags=re.I)
    for index in range(1, len(pieces), 2):
        if pieces[index].lower().startswith("<tr"):
            cells = re.split(r"<t[dh]\b[^<>]*>", pieces[index + 1], flags=re.I)[1:]
            if not re.search(r"<pre\b", pieces[index + 1], re.I):
                pieces[index + 1] = "\t".join(" ".join(cell.split()) for cell in cells)
    page = re.sub(r"<(tr|br|/?pre|/h\d|/table)\b[^<>]*>\n?", "\n", "".join(pieces), flags=re.I)
    return html.unescape(re.sub(r"<[/!a-zA-Z][^<>]*>", "", page))


def _delimited_rows(text: str, separator: str) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [Row(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error:
        return []
    return [
        replace(row, is_comment=bool(re.match(r"#(?!N/A)", row.cells[0])))
        for row in rows
        if any(row.cells)
    ]


def _spaced_rows(text: str) -> list[Row]:
    rows = []
    for line, content in enumerate(text.expandtabs().split("\n"), start=1):
        # A header may be written as a comment, but numbers in a comment are not data.
        bare = re.sub(r"^\s*[#!]+", lambda mark: " " * len(mark[0]), content)
        if found := list(_CELL.finditer(bare)):
            cells, spans = [m[0].strip('"') for m in found], [m.span() for m in found]
            rows.append(Row(line, cells, spans, is_comment=bare != content))
    return rows


def _workbook_rows(source: Source) -> list[Row]:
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
                    rows += [Row(line, cells)] * bool(cells)
                if any(any(row) for row in islice(values, 1)):
                    raise ValueError(f"a sheet has over {_MAX_SHEET_ROWS:,} rows")
    except Exception as error:  # openpyxl has no error of its own for a damaged file
        raise RainError(
            f"the workbook cannot be read ({error}). Save it again, or as CSV."
        ) from error
    return rows

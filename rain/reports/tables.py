"""A table of results that can be shown as text, or written as CSV and LaTeX.

Names come from users, so they are escaped: none can act as a LaTeX command or a CSV formula.
"""

import math
from dataclasses import dataclass
from pathlib import Path

from rain.support.cli import number
from rain.support.files import write_csv, write_text

Cell = str | int | float | None

_LATEX = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        **{character: f"{{{character}}}" for character in "[]*"},  # options of the \\ before them
        **dict.fromkeys("\r\n", " "),
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)


@dataclass(frozen=True)
class Table:
    """Rows of unrounded values, with a caption.

    `name` is the stem of the table's files. `baselines` are further rows, which are set apart below
    the others. A row may be shorter than `columns`.
    """

    name: str
    caption: str
    columns: list[str]
    rows: list[list[Cell]]
    baselines: tuple[list[Cell], ...] = ()

    def text(self, row: list[Cell]) -> list[str]:
        """Return a row as it is shown, padded to the table's width."""
        padding = [None] * (len(self.columns) - len(row))
        cells = [*row, *padding]
        among = [cell for each in (*self.rows, *self.baselines) for cell in each]
        return [
            _shown(column, cell, among) for column, cell in zip(self.columns, cells, strict=True)
        ]

    def latex(self) -> str:
        """Return a booktabs table."""

        def line(cells: list[str]) -> str:
            return " & ".join(cell.translate(_LATEX) for cell in cells) + r" \\"

        lines = [
            r"\begin{table}",
            r"\centering\small",
            rf"\caption{{{self.caption.translate(_LATEX)}}}",
            rf"\begin{{tabular}}{{l{'r' * (len(self.columns) - 1)}}}",
            r"\toprule",
            line(self.columns),
            r"\midrule",
            *(line(self.text(row)) for row in self.rows),
        ]
        if self.baselines:
            lines.append(r"\midrule")
            lines += [line(self.text(row)) for row in self.baselines]
        lines += [r"\bottomrule", r"\end{tabular}", r"\end{table}"]
        return "\n".join(lines) + "\n"

    def save(self, folder: Path) -> None:
        """Write the table as CSV, with all its digits, and as LaTeX."""
        rows = (dict(zip(self.columns, row, strict=False)) for row in (*self.rows, *self.baselines))
        write_csv(folder / f"{self.name}.csv", self.columns, rows)
        write_text(folder / f"{self.name}.tex", self.latex())


def _shown(column: str, cell: Cell, among: list[Cell]) -> str:
    """Write a cell with enough digits to tell it from the cells that it stands `among`."""
    if cell is None or isinstance(cell, str):
        return cell or ""
    if isinstance(cell, int):
        return f"{cell:,}"
    if cell == -math.inf:
        return "failed"
    if column.startswith(("Variance", "Delta")) and abs(cell) < 1000:
        return f"{cell:z.3g}"
    return f"{cell:.6f}" if column == "Score" else number(cell, among)

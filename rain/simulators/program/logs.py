"""Quote the end of a failed program's output, or of a log that it wrote."""

import os
from collections.abc import Container
from contextlib import suppress
from pathlib import Path

OUTPUT = "output.txt"
_LAST_LINES = 6
_LAST_BYTES = 4000
_LONGEST_LINE = 200
_BACKTRACE_PREFIXES = ("#", "at ", "Backtrace for", "Error termination", "---")
_LOG_PATTERNS = ("*.log", "*.log.*", "*.err", "*.out")
_COUPLER_PREFIX = "rain_coupler: "


def _printable(text: str) -> str:
    """Replace control characters and runs of white space by single spaces."""
    characters = [character if character.isprintable() else " " for character in text]
    return " ".join("".join(characters).split())


def _last_lines(path: Path) -> str:
    """Return the end of a file, less any backtrace, as one line of plain text."""
    with path.open("rb") as file:
        size = file.seek(0, os.SEEK_END)
        file.seek(max(size - _LAST_BYTES, 0))
        lines = [_printable(line) for line in file.read().decode(errors="replace").splitlines()]
    for line in lines:
        if _COUPLER_PREFIX in line:  # it names the cause, and what follows it is the launcher's
            return line.rstrip(".")
    kept = [
        line[:_LONGEST_LINE] for line in lines if line and not line.startswith(_BACKTRACE_PREFIXES)
    ]
    return " | ".join(kept[-_LAST_LINES:])


def quote_output(output: Path, work: Path, inputs: Container[str]) -> str:
    """Return a sentence that quotes a program's output, or else the latest log that it wrote.

    Args:
        output: The file that holds what the program printed.
        work: The folder in which the program ran.
        inputs: The names of the files that were copied there, which cannot be its logs.
    """
    lines = _last_lines(output)
    if lines:
        return f"Its last output: {lines}"
    with suppress(OSError):
        logs = [
            log for pattern in _LOG_PATTERNS for log in work.glob(pattern) if log.name not in inputs
        ]
        for log in sorted(logs, key=lambda each: -each.stat().st_mtime):
            lines = _last_lines(log)
            if lines:
                return f"The end of its {_printable(log.name)}: {lines}"
    return "It printed nothing"

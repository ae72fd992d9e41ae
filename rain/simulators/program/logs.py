"""Find a failed program's last words, in its output or in a log that it wrote."""

import os
from collections.abc import Container
from contextlib import suppress
from pathlib import Path

OUTPUT = "output.txt"
_LAST_LINES = 6
_LAST_BYTES = 4000
_LONGEST_LINE = 200
_NOISE = ("#", "at ", "Backtrace for", "Error termination", "---")
_LOGS = ("*.log", "*.log.*", "*.err", "*.out")
_OF_THE_COUPLER = "rain_coupler: "


def _plain(text: str) -> str:
    return " ".join("".join(c if c.isprintable() else " " for c in text).split())


def _last_lines(path: Path) -> str:
    """Return the end of a file, less any backtrace, as one line of plain text."""
    with path.open("rb") as file:
        file.seek(max(file.seek(0, os.SEEK_END) - _LAST_BYTES, 0))
        lines = [_plain(line) for line in file.read().decode(errors="replace").splitlines()]
    for line in lines:
        if _OF_THE_COUPLER in line:  # it names the cause, and what follows it is the launcher's
            return line.rstrip(".")
    kept = [line[:_LONGEST_LINE] for line in lines if line and not line.startswith(_NOISE)]
    return " | ".join(kept[-_LAST_LINES:])


def last_words(output: Path, work: Path, inputs: Container[str]) -> str:
    """Return a sentence that quotes a program's output, or else the latest log in its folder."""
    if lines := _last_lines(output):
        return f"Its last output: {lines}"
    with suppress(OSError):
        logs = [log for pattern in _LOGS for log in work.glob(pattern) if log.name not in inputs]
        for log in sorted(logs, key=lambda each: -each.stat().st_mtime):
            if lines := _last_lines(log):
                return f"The end of its {_plain(log.name)}: {lines}"
    return "It printed nothing"

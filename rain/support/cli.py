"""What the commands share: flag parsing, plain errors and small tables."""

import argparse
import gc
import logging
import math
import os
import re
import signal
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import NoReturn

from tqdm import tqdm

from rain.support.errors import Interrupted, RainError, unknown_name_error
from rain.support.garbage_collection import rare_collections
from rain.support.user_code import describe_failure, users_line

_CLEAR_LINE = "\r\033[K"  # erases a progress bar from a terminal's line
_EXIT_BAD_INPUT = 2
_EXIT_BY_SIGNAL = 128  # plus the signal's number, as shells report it


class Parser(argparse.ArgumentParser):
    """A parser that raises a one-line RainError for a mistake, naming the nearest valid flag."""

    def __init__(self, command: str, description: str | None, epilog: str | None = None) -> None:
        super().__init__(
            prog=f"rain {command}",
            usage="%(prog)s [options]",
            description=description,
            epilog=epilog,
            allow_abbrev=False,
            formatter_class=argparse.RawDescriptionHelpFormatter,
        )
        # Lets values such as -1e-3 and -30,30 follow a flag.
        self._negative_number_matcher = re.compile(r"-\.?\d")

    def add_checkpoint_flag(self) -> None:
        """Add the flag that chooses which of a seed's saved policies to use."""
        self.add_argument(
            "--checkpoint",
            choices=("last", "best"),
            default="last",
            help="a seed's last policy (the default), or the one at its best evaluation",
        )

    def error(self, message: str) -> NoReturn:
        if unrecognised := re.match(r"unrecognized arguments: (--[^\s=]+)", message):
            flag = unrecognised[1]
            name = flag.removeprefix("--")
            # The epilog of a command that trains lists the hyperparameters, each after two spaces.
            if re.search(rf"^  {re.escape(name)} ", self.epilog or "", re.MULTILINE):
                raise RainError(f"Unknown flag {flag}. Did you mean --algorithm.{name}?")
            raise unknown_name_error("flag", flag, self._option_string_actions)
        raise RainError(f"{message}. See {self.prog} --help.")


def _log_to_stderr() -> None:
    """Show RAIN's log messages as plain lines."""
    prefix = _CLEAR_LINE if sys.stderr.isatty() else ""
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter(prefix + "%(message)s"))
    logger = logging.getLogger("rain")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False


def run_command(main: Callable[[], None]) -> None:
    """Run a command, turning any error that a user can fix into one message and an exit code."""
    _log_to_stderr()
    try:
        with rare_collections():
            main()
        gc.freeze()  # or Python spends a second collecting the libraries' objects as it exits
    except Interrupted as stop:
        print(stop, file=sys.stderr)
        sys.exit(_EXIT_BY_SIGNAL + stop.signal)
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        sys.exit(_EXIT_BY_SIGNAL + signal.SIGINT)
    except BrokenPipeError:
        # The reader, such as `head`, has gone. Python's last flush of the output must not fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except MemoryError:
        print(
            "Error: the memory ran out. Use fewer seeds or points, or allow more.", file=sys.stderr
        )
        sys.exit(_EXIT_BAD_INPUT)
    except (RainError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(_EXIT_BAD_INPUT)
    except Exception as error:
        if not users_line(error):
            raise  # a fault in RAIN, and a bug report needs its traceback
        print(f"Error: your code failed with {describe_failure(error)}.", file=sys.stderr)
        sys.exit(_EXIT_BAD_INPUT)


def progress_bar(label: str, total: int, done: int, shown: bool = True, unit: str = "step") -> tqdm:
    """Return a progress bar, which writes rarely when it goes to a log file."""
    is_interactive = sys.stderr.isatty() or "ipykernel" in sys.modules
    seconds_between_writes = 0.2 if is_interactive else 20.0
    return tqdm(
        desc=label,
        total=total,
        initial=done,
        unit=unit,
        disable=not shown,
        mininterval=seconds_between_writes,
        miniters=0,
        smoothing=0,
    )


def number(value: float | None, among: Iterable[object] = ()) -> str:
    """Return a score as text, to about four significant digits, or "n/a" if it is missing.

    Args:
        value: The score.
        among: The values that are shown beside it. Scores in the hundreds often differ only after
            the fourth digit, so they get the fewest decimals, up to four, that tell them apart.
    """
    if value is None or math.isnan(value):
        return "n/a"
    if abs(value) >= 1000:
        return f"{value:,.0f}"
    if abs(value) < 100:
        return f"{value:z.4g}"
    hundreds = [other for other in among if isinstance(other, float) and 100 <= abs(other) < 1000]

    def distinct_values(decimals: int) -> int:
        return len({round(other, decimals) for other in hundreds})

    decimals = max((1, 2, 3, 4), key=distinct_values)  # of those that tie, max takes the first
    return f"{value:.{decimals}f}"


def duration(seconds: float) -> str:
    """Return an estimated time as text of about two digits, such as "45 s" or "2.5 h"."""
    for unit, unit_seconds in (("h", 3600), ("min", 60)):
        if seconds >= 2 * unit_seconds:
            decimals = 1 if seconds < 10 * unit_seconds else 0
            return f"{seconds / unit_seconds:,.{decimals}f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


def table(rows: Sequence[Sequence[str]]) -> str:
    """Return rows of text in aligned columns. The second holds numbers, so it is right-aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        cells = [
            cell.rjust(widths[column]) if column == 1 else cell.ljust(widths[column])
            for column, cell in enumerate(row)
        ]
        lines.append("  ".join(cells).rstrip())
    return "\n".join(lines)

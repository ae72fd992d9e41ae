"""What the commands share: flag parsing, plain errors and small tables."""

import argparse
import gc
import logging
import math
import os
import re
import sys
from collections.abc import Callable, Iterable, Sequence
from typing import NoReturn

from tqdm import tqdm

from rain.support.errors import Interrupted, RainError, unknown
from rain.support.garbage_collection import rare_collections
from rain.support.user_code import describe_failure, users_line


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, with the nearest valid flag."""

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

    def error(self, message: str) -> NoReturn:
        if stray := re.match(r"unrecognized arguments: (--[^\s=]+)", message):
            if re.search(rf"^  {re.escape(stray[1][2:])} ", self.epilog or "", re.MULTILINE):
                raise RainError(
                    f"Unknown flag {stray[1]}. Did you mean --algorithm.{stray[1][2:]}?"
                )
            raise unknown("flag", stray[1], self._option_string_actions)
        raise RainError(f"{message}. See {self.prog} --help.")


def run_command(main: Callable[[], None]) -> None:
    """Run a command, turning what a user can fix into one message and an exit code."""
    handler = logging.StreamHandler()
    handler.setFormatter(
        logging.Formatter(("\r\033[K" if sys.stderr.isatty() else "") + "%(message)s")
    )
    logger = logging.getLogger("rain")
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    logger.propagate = False
    try:
        with rare_collections():
            main()
        gc.freeze()  # or Python spends a second on them as it exits
    except Interrupted as stop:
        print(stop, file=sys.stderr)
        sys.exit(128 + stop.signal)
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        sys.exit(130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(1)
    except (RainError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
    except Exception as error:
        if not users_line(error):
            raise  # a fault in RAIN, whose traceback is what a report of it needs
        print(f"Error: your code failed with {describe_failure(error)}.", file=sys.stderr)
        sys.exit(2)


def progress_bar(label: str, total: int, done: int, shown: bool = True, unit: str = "step") -> tqdm:
    """Return a progress bar, which writes rarely when it goes to a log file."""
    pause = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 20.0
    return tqdm(
        desc=label,
        total=total,
        initial=done,
        unit=unit,
        disable=not shown,
        mininterval=pause,
        miniters=0,
        smoothing=0,
    )


def number(value: float | None, among: Iterable[object] = ()) -> str:
    """Write a return to four digits, or to more if that tells apart those it stands `among`."""
    if value is None or math.isnan(value):
        return "n/a"
    if not 100 <= abs(value) < 1000:
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:z.4g}"
    alike = [each for each in among if isinstance(each, float) and 100 <= abs(each) < 1000]
    distinct = [len({round(each, decimals) for each in alike}) for decimals in range(1, 5)]
    return f"{value:.{1 + distinct.index(max(distinct))}f}"


def duration(seconds: float) -> str:
    """Write a time to the precision of an estimate."""
    for name, size in (("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.{seconds < 10 * size:d}f} {name}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.2g} s"


def table(rows: Sequence[Sequence[str]]) -> str:
    """Align rows of text, with the second column, a number, to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.rjust(width) if index == 1 else cell.ljust(width)
            for index, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )

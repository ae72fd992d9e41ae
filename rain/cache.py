"""Show or clear what RAIN keeps between commands. Anything that is cleared is made again."""

import shutil
from collections.abc import Sequence
from pathlib import Path

from rain.support.cli import Parser, run_command, table
from rain.support.errors import unknown_name_error
from rain.support.files import cache_folder

KINDS = {
    "baselines": "calibrated constants, and the other tuned baselines",
    "recordings": "episodes of programs",
    "failures": "the working folders of programs that failed outside a run",
    "arrays": "the truths of the built-in twin experiments",
    "kernels": "compiled learning updates",
    "mlflow": "an empty database, from which new ones are copied",
}


def _entries_and_size(folder: Path) -> tuple[str, str]:
    entries = [each for each in folder.iterdir() if each.suffix != ".lock"]
    size = sum(file.stat().st_size for file in folder.rglob("*") if file.is_file())
    return f"{len(entries):,}", f"{size / 1e6:,.1f} MB"


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = Parser("cache", __doc__)
    parser.add_argument(
        "--clear",
        nargs="*",
        metavar="KIND",
        help=f"delete some of these kinds, or with no name all: {', '.join(KINDS)}",
    )
    options = parser.parse_args(argv)
    if options.clear is not None:
        for kind in set(options.clear) - KINDS.keys():
            raise unknown_name_error("kind", kind, KINDS)
        for kind in options.clear or KINDS:
            shutil.rmtree(cache_folder(kind))
    rows = [(kind, *_entries_and_size(cache_folder(kind)), what) for kind, what in KINDS.items()]
    print(f"In {cache_folder('')} (set RAIN_CACHE_DIR to move it):\n")
    print(table([("Kind", "Entries", "Size", ""), *rows]))


if __name__ == "__main__":
    run_command(main)

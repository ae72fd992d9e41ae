"""Build the report from run folders, without training."""

from collections.abc import Sequence
from pathlib import Path

from rain.support.cli import Parser, run_command


def report(folders: Sequence[Path], out: Path) -> None:
    """Write the report on every run in or below `folders`, and print what it found."""
    from rain.reports.groups import find_runs, group_runs
    from rain.reports.page import PAGE, write_report

    groups = group_runs(find_runs(folders))
    print(*write_report(groups, out), sep="\n")
    print(f"Report: {out / PAGE}")


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = Parser("report", __doc__)
    parser.add_argument(
        "folders", nargs="+", type=Path, metavar="DIR", help="runs, or folders of them"
    )
    parser.add_argument("--out", type=Path, help="folder for the report (default: the first DIR)")
    options = parser.parse_args(argv)
    report(options.folders, options.out or options.folders[0])


if __name__ == "__main__":
    run_command(main)

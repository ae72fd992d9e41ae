"""Run default physics once, and write a page that sets it beside each target.

It warns if a target seems to have been misread. Look at the page before `rain calibrate`.
"""

from collections.abc import Sequence

from rain.config import flags
from rain.support.cli import Parser, run_command
from rain.workflow import checking


def _parser() -> Parser:
    parser = Parser("check", __doc__)
    parser.add_argument("--config", help="a config of rain fit, whose problem is to be checked")
    flags.add_config_flags(parser, checking.SETTINGS)
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    options, overrides = flags.parse(_parser(), argv, sections=("--env_options.",))
    print(f"\n{checking.check(checking.config_of(options.config, overrides))}")


if __name__ == "__main__":
    run_command(main)

"""Fit a short formula to each of a run's local policies.

rain evaluate and rain report then score it beside the policy, and rain export --formula writes it.
"""

import math
import shlex
from collections.abc import Sequence

from rain.config import flags
from rain.policies.distillation import USUAL_TERMS
from rain.runs.folder import RunFolder
from rain.runs.stored_formulas import RECORD
from rain.support.cli import Parser, run_command
from rain.workflow.distillation import distil


def _parser() -> Parser:
    parser = Parser("distil", __doc__)
    parser.add_argument("folder", metavar="DIR", help="a run's folder")
    parser.add_argument("--seeds", "--seed", help="3, 1-10 or 1,4,7 (default: all of the run's)")
    parser.add_argument(
        "--terms",
        type=int,
        default=USUAL_TERMS,
        help=f"the most for each parameter, beside its constant (default: {USUAL_TERMS})",
    )
    flags.add_config_flags(parser, ("env",))
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    options, overrides = flags.parse(_parser(), argv, sections=())
    run = RunFolder(options.folder)
    for seed, found in distil(run, options.terms, options.seeds, overrides).items():
        print(f"Seed {seed}")
        for line in found.formula.lines():
            print(f"  {line}")
        for parameter, share in found.explained_variance.items():
            if math.isfinite(share):
                print(f"  It follows {share:z.0%} of the variance of the policy's {parameter}.")
    command = f"rain evaluate {shlex.quote(str(run.path))}"
    print(f"\nWrote {run.path / RECORD}. To see how much of the gain it keeps: {command}")


if __name__ == "__main__":
    run_command(main)

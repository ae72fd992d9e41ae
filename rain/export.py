"""Write a run's deterministic policy for use outside RAIN, with physical units in and out.

With no DIR, --format coupler writes the file through which your own program is trained.
"""

import sys
from collections.abc import Sequence
from pathlib import Path

from rain.policies.exporters import SUFFIXES
from rain.support.cli import Parser, run_command
from rain.workflow import exporting


def _parser() -> Parser:
    parser = Parser("export", __doc__)
    parser.add_argument("folder", metavar="DIR", nargs="?", help="a run's folder")
    parser.add_argument(
        "--format", choices=SUFFIXES, type=str.lower, required=True, help="what to write"
    )
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="(default: in DIR); a coupler in .h is C and C++"
    )
    parser.add_argument("--seed", type=int, help="whose policy (default: the run's first seed)")
    parser.add_checkpoint_flag()
    parser.add_argument("--module", help="name of the Fortran module (default: rain_policy)")
    parser.add_argument(
        "--formula", action="store_true", help="write what rain distil fitted, not the network"
    )
    parser.add_argument(
        "--mpi", action="store_true", help="a coupler that takes a communicator, and spans nodes"
    )
    parser.add_argument("--site", help="add this site's defaults, if the sites have their own")
    return parser


def _export_policy(folder: str, request: exporting.Request) -> None:
    from rain.runs.folder import RunFolder  # slow to import, and the coupler alone needs no run

    exported = exporting.export(RunFolder(folder), request)
    policy = exported.policy
    sizes = f"{len(policy.observations)} observation(s) in, {len(policy.actions)} action(s) out"
    print(f"Wrote {exported.path}: seed {exported.seed}, {sizes}.")
    if exported.counts_steps:
        print("It counts the model's steps, so a model that restarts must call rain_resume.")
    if exported.warning:
        print(f"Warning: {exported.warning}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    options = _parser().parse_args(argv)
    request = exporting.Request(
        format=options.format,
        path=options.out,
        seed=options.seed,
        checkpoint=options.checkpoint,
        module=options.module,
        formula=options.formula,
        mpi=options.mpi,
        site=options.site,
    )
    if options.folder is None:
        path = exporting.write_training_coupler(request)
        print(f"Wrote {path}. Compile it with your model, and call rain_step.")
    else:
        _export_policy(options.folder, request)


if __name__ == "__main__":
    run_command(main)

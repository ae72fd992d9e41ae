"""Write a run's deterministic policy for use outside RAIN, with physical units in and out."""

import importlib
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path

from rain.policies.exporters import SUFFIXES
from rain.runs.folder import Run
from rain.runs.verified import verification_of
from rain.runs.workspace import short_name
from rain.support.cli import Parser, run_command
from rain.support.errors import RainError
from rain.support.files import replacing
from rain.verification.fitness import PASSED


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = Parser("export", __doc__)
    parser.add_argument("folder", metavar="DIR", help="a run's folder")
    parser.add_argument("--format", choices=SUFFIXES, type=str.lower, required=True)
    parser.add_argument("--out", type=Path, metavar="FILE", help="(default: policy.* in DIR)")
    parser.add_argument("--seed", type=int, help="(default: the run's first)")
    parser.add_argument("--checkpoint", choices=("last", "best"), default="last")
    parser.add_argument("--module", help="name of the Fortran module (default: rain_policy)")
    options = parser.parse_args(argv)
    naming = {"module": options.module} if options.module else {}
    if naming and (
        options.format != "fortran"
        or not re.fullmatch(r"[A-Za-z]\w{0,62}", options.module, re.ASCII)
    ):
        raise RainError("--module is for --format fortran: a letter, then letters, digits or '_'.")
    run = Run(options.folder)
    path = options.out or run.path / f"policy{SUFFIXES[options.format]}"
    if path.exists() and path.suffix.lower() != SUFFIXES[options.format]:
        raise RainError(f"{path} exists and is not an earlier export. Choose another --out.")
    seed = run.history.seeds[0] if options.seed is None else options.seed
    policy = run.policy(seed, options.checkpoint)
    about = {
        "environment": short_name(run.config.env),
        "algorithm": run.config.algorithm.name.rpartition(":")[2],
        "seed": seed,
        "checkpoint": options.checkpoint,
    }
    verified = verification_of(run, options.checkpoint)
    fitness = verified.seeds.get(seed) if verified else None
    about["verification"] = fitness.verdict if fitness else "unverified"
    about["findings"] = " ".join(fitness.sentences) if fitness else "None. Run rain verify."
    exporter = importlib.import_module(f"rain.policies.exporters.{options.format}")
    with replacing(path) as scratch:
        exporter.write(policy, about, scratch, **naming)
    sizes = f"{len(policy.observations)} observation(s) in, {len(policy.actions)} action(s) out"
    print(f"Wrote {path}: seed {seed}, {sizes}.")
    if fitness is None:
        best = " --checkpoint best" * (options.checkpoint == "best")
        command = f"rain verify {shlex.quote(str(run.path))}{best}"
        print(
            f"Warning: this policy is unverified, and may cancel climate change. Run: {command}",
            file=sys.stderr,
        )
    elif fitness.verdict != PASSED:
        print(f"Warning: verification: {fitness.verdict}. {about['findings']}", file=sys.stderr)


if __name__ == "__main__":
    run_command(main)

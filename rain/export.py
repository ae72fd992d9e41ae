"""Write a run's deterministic policy for use outside RAIN, with physical units in and out.

With no DIR, --format coupler writes the file through which your own program is trained.
"""

import argparse
import importlib
import re
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rain.policies.exporters import SUFFIXES, coupler
from rain.policies.formula import Formula
from rain.policies.policy import Policy
from rain.rollouts.model import Coupling
from rain.support.cli import Parser, run_command
from rain.support.errors import RainError
from rain.support.files import replacing

_OF_A_FORMULA = "This formula only approximates the policy, and rain verify does not check it."


def _destination(options: argparse.Namespace, folder: Path) -> Path:
    suffixes = SUFFIXES[options.format]
    name = "formula" if options.formula else "policy"
    if options.format == "coupler":
        name = "rain_coupler"
    path = options.out or folder / f"{name}{suffixes[0]}"
    if path.suffix.lower() not in suffixes and options.format == "coupler":
        raise RainError("End --out with .f90 for Fortran, or with .h for C and C++.")
    foreign = options.format == "coupler" and _is_users_source(path)
    if path.exists() and (path.suffix.lower() not in suffixes or foreign):
        raise RainError(f"{path} exists and is not an earlier export. Choose another --out.")
    return path


def _is_users_source(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        first = file.readline(200)
    return bool(first) and b"RAIN" not in first


def _export_policy(options: argparse.Namespace, extras: dict[str, Any]) -> None:
    from rain.runs.folder import RunFolder
    from rain.runs.stored_fingerprint import stored_problem
    from rain.runs.stored_formulas import formulas_of
    from rain.runs.stored_verification import verification_of
    from rain.runs.workspace import short_name
    from rain.verification.verdict import PASSED

    run = RunFolder(options.folder)
    path = _destination(options, run.path)
    seed = run.history.seeds[0] if options.seed is None else options.seed
    policy: Policy | Formula = run.policy(seed, options.checkpoint)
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
    if options.formula:
        if seed not in (formulas := formulas_of(run)):
            raise RainError(
                f"Seed {seed} has no formula, or has trained since. "
                f"Run: rain distil {shlex.quote(str(run.path))}"
            )
        policy = formulas[seed]
        about["findings"] = f"{_OF_A_FORMULA} The policy's verification: {about['verification']}."
        about["verification"] = "unverified"
    if options.format == "coupler" and (problem := stored_problem(run.path)) and problem.coupling:
        extras["coupling"] = Coupling(**problem.coupling)
    exporter = importlib.import_module(f"rain.policies.exporters.{options.format}")
    with replacing(path) as scratch:
        exporter.write(policy, about, scratch, **extras)
    sizes = f"{len(policy.observations)} observation(s) in, {len(policy.actions)} action(s) out"
    print(f"Wrote {path}: seed {seed}, {sizes}.")
    if "coupling" in extras and extras["coupling"].keeps_count:
        print("It counts the model's steps, so a model that restarts must call rain_resume.")
    if options.formula:
        print(f"Warning: {about['findings']}", file=sys.stderr)
    elif fitness is None:
        best = " --checkpoint best" * (options.checkpoint == "best")
        command = f"rain verify {shlex.quote(str(run.path))}{best}"
        print(
            f"Warning: this policy is unverified, and may cancel climate change. Run: {command}",
            file=sys.stderr,
        )
    elif fitness.verdict != PASSED:
        print(f"Warning: verification: {fitness.verdict}. {about['findings']}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command."""
    parser = Parser("export", __doc__)
    parser.add_argument("folder", metavar="DIR", nargs="?", help="a run's folder")
    parser.add_argument("--format", choices=SUFFIXES, type=str.lower, required=True)
    parser.add_argument(
        "--out", type=Path, metavar="FILE", help="(default: in DIR); a coupler in .h is C and C++"
    )
    parser.add_argument("--seed", type=int, help="(default: the run's first)")
    parser.add_argument("--checkpoint", choices=("last", "best"), default="last")
    parser.add_argument("--module", help="name of the Fortran module (default: rain_policy)")
    parser.add_argument(
        "--formula", action="store_true", help="write what rain distil fitted, not the network"
    )
    parser.add_argument(
        "--mpi", action="store_true", help="a coupler that takes a communicator, and spans nodes"
    )
    options = parser.parse_args(argv)
    if options.mpi and options.format != "coupler":
        raise RainError("--mpi is for --format coupler. The other formats need no MPI.")
    if options.formula and (
        options.format not in ("fortran", "coupler") or options.checkpoint != "last"
    ):
        raise RainError("--formula is for --format fortran or coupler, and the last checkpoint.")
    if options.module and (
        options.format != "fortran"
        or not re.fullmatch(r"[A-Za-z]\w{0,62}", options.module, re.ASCII)
    ):
        raise RainError("--module is for --format fortran: a letter, then letters, digits or '_'.")
    if options.folder is not None:
        extras = {"module": options.module, "mpi": options.mpi}
        _export_policy(options, {name: value for name, value in extras.items() if value})
    elif options.format != "coupler" or options.seed is not None or options.formula:
        raise RainError("Name the run's folder, as in: rain export DIR --format fortran.")
    else:
        with replacing(path := _destination(options, Path())) as scratch:
            coupler.write_for_training(scratch, options.mpi)
        print(f"Wrote {path}. Compile it with your model, and call rain_step.")


if __name__ == "__main__":
    run_command(main)

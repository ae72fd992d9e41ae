"""Write a run's policy, or the coupler for training, to a file that needs no RAIN."""

import importlib
import re
import shlex
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from rain.policies.exporters import SUFFIXES, coupler
from rain.policies.formula import Formula
from rain.policies.policy import Policy
from rain.rollouts.description import Coupling, Variable
from rain.simulators.multi_site import CHANGE
from rain.support.errors import RainError, require_count, unknown_name_error
from rain.support.files import atomic_write

if TYPE_CHECKING:
    from rain.runs.folder import RunFolder

_FORTRAN_NAME = re.compile(r"[A-Za-z]\w{0,62}", re.ASCII)
_UNVERIFIED = "unverified"
_FORMULA_CAVEAT = "This formula only approximates the policy."
_CHANGES = "This gives changes, to add to a site's own defaults. With --site, it adds them."
_FIRST_LINE_BYTES = 200


@dataclass(frozen=True)
class Request:
    """What to export. `Run.export` describes the fields."""

    format: str
    path: Path | None = None
    seed: int | None = None
    checkpoint: str = "last"
    module: str | None = None
    formula: bool = False
    mpi: bool = False
    site: str | None = None

    def __post_init__(self) -> None:
        if self.format not in SUFFIXES:
            raise unknown_name_error("format", self.format, SUFFIXES)
        if self.seed is not None:
            require_count("seed", self.seed, 0)
        if self.mpi and self.format != "coupler":
            raise RainError("--mpi is for --format coupler. The other formats need no MPI.")
        can_hold_formula = self.format in ("fortran", "coupler") and self.checkpoint == "last"
        if self.formula and not can_hold_formula:
            raise RainError(
                "--formula is for --format fortran or coupler, and the last checkpoint."
            )
        is_fortran_name = isinstance(self.module, str) and _FORTRAN_NAME.fullmatch(self.module)
        if self.module and not (self.format == "fortran" and is_fortran_name):
            raise RainError(
                "--module is for --format fortran: a letter, then letters, digits or '_'."
            )


class Exported(NamedTuple):
    """What was written, and what its user must know."""

    path: Path
    seed: int
    policy: Policy | Formula
    counts_steps: bool  # if so, a model that restarts must call rain_resume
    warning: str | None


def format_implied_by(path: Path | None) -> str:
    """Return the first format that has this file's suffix, or else Fortran."""
    for name, suffixes in SUFFIXES.items():
        if path is not None and path.suffix.lower() in suffixes:
            return name
    return "fortran"


def _is_users_source(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        first_line = file.readline(_FIRST_LINE_BYTES)
    return bool(first_line) and b"RAIN" not in first_line


def _destination(request: Request, folder: Path) -> Path:
    """Return where to write, unless that would overwrite something other than an export."""
    suffixes = SUFFIXES[request.format]
    is_coupler = request.format == "coupler"
    name = "formula" if request.formula else "policy"
    if is_coupler:
        name = "rain_coupler"
    path = request.path or folder / f"{name}{suffixes[0]}"
    has_own_suffix = path.suffix.lower() in suffixes
    if is_coupler and not has_own_suffix:
        raise RainError("End --out with .f90 for Fortran, or with .h for C and C++.")
    if path.exists() and (not has_own_suffix or (is_coupler and _is_users_source(path))):
        raise RainError(f"{path} exists and is not an earlier export. Choose another --out.")
    return path


def write_training_coupler(request: Request) -> Path:
    """Write the coupler through which a program is trained, and return its path."""
    if request.format != "coupler" or request.seed is not None or request.formula:
        raise RainError("Name the run's folder, as in: rain export DIR --format fortran.")
    path = _destination(request, Path())
    with atomic_write(path) as scratch:
        coupler.write_for_training(scratch, request.mpi)
    return path


def _formula(run: "RunFolder", seed: int) -> Formula:
    from rain.runs.stored_formulas import formulas_of

    formulas = formulas_of(run)
    if seed not in formulas:
        raise RainError(
            f"Seed {seed} has no formula, or has trained since. "
            f"Run: rain distil {shlex.quote(str(run.path))}"
        )
    return formulas[seed]


def _verdict(run: "RunFolder", request: Request, seed: int) -> tuple[str, str, str | None]:
    """Return the verdict and the findings that go into the file, and any warning."""
    from rain.runs.stored_verification import verification_of
    from rain.verification.outcomes import PASSED

    verification = verification_of(run, request.checkpoint)
    judgement = None
    if verification:
        judgement = (verification.formulas if request.formula else verification.seeds).get(seed)
    if judgement is None:
        command = f"rain verify {shlex.quote(str(run.path))}"
        if request.checkpoint == "best":
            command += " --checkpoint best"
        what = "formula" if request.formula else "policy"
        warning = f"this {what} is unverified, and may cancel climate change. Run: {command}"
        return _UNVERIFIED, "None. Run rain verify.", warning
    findings = " ".join(judgement.sentences)
    if judgement.verdict == PASSED:
        return judgement.verdict, findings, None
    return judgement.verdict, findings, f"verification: {judgement.verdict}. {findings}"


def _site_defaults(
    by_site: Mapping[str, list[float]] | None, request: Request
) -> list[float] | None:
    """Return the defaults that the export is to add its changes to, if it is for one site."""
    if by_site is None:
        if request.site is not None:
            raise RainError("--site is for sites that have defaults of their own. Leave it out.")
        return None
    if request.formula and (request.site or request.format == "coupler"):
        raise RainError(
            "This formula gives a change to each site's own defaults. Export it with --format "
            "fortran and no --site, and add those in your model."
        )
    if request.site is None and request.format == "coupler":
        raise RainError(
            "This policy gives a change to each site's own defaults, and a coupler must return "
            f"the parameters themselves. Give --site, as one of: {', '.join(by_site)}."
        )
    if request.site is not None and request.site not in by_site:
        raise unknown_name_error("site", request.site, by_site)
    return by_site.get(request.site or "")


def _adding(policy: Policy, defaults: list[float]) -> Policy:
    """Return a policy that gives a site's parameters, from one that gives the changes to them."""
    actions = []
    for each, default in zip(policy.actions, defaults, strict=True):
        start, _, end = each.name.rpartition(CHANGE)
        actions.append(Variable(start + end, each.units, each.low + default, each.high + default))
    return replace(policy, actions=tuple(actions))


def export(run: "RunFolder", request: Request) -> Exported:
    """Write one seed's policy, with its verdict."""
    from rain.runs.stored_fingerprint import stored_problem
    from rain.runs.workspace import short_name

    path = _destination(request, run.path)
    seed = run.history.seeds[0] if request.seed is None else request.seed
    policy: Policy | Formula = run.policy(seed, request.checkpoint)
    if request.formula:
        policy = _formula(run, seed)
    fingerprint = stored_problem(run.path)
    by_site = fingerprint.site_defaults if fingerprint else None
    defaults = _site_defaults(by_site, request)
    verdict, findings, warning = _verdict(run, request, seed)
    if defaults and isinstance(policy, Policy):
        policy = _adding(policy, defaults)
    elif by_site:
        warning = f"{_CHANGES} {warning or ''}".strip()
    about = {
        "environment": short_name(run.config.env),
        "algorithm": run.config.algorithm.name.rpartition(":")[2],
        "seed": seed,
        "checkpoint": request.checkpoint,
        "verification": verdict,
        "findings": f"{_FORMULA_CAVEAT} {findings}" if request.formula else findings,
    }

    options: dict[str, Any] = {}
    coupling = None
    if request.module:
        options["module"] = request.module
    if request.format == "coupler":
        if fingerprint and fingerprint.coupling:
            coupling = Coupling(**fingerprint.coupling)
            coupling = replace(coupling, defaults=defaults or coupling.defaults)
        frames = run.config.algorithm.stacked_observations
        options = {"coupling": coupling, "mpi": request.mpi, "frames": frames}
    exporter = importlib.import_module(f"rain.policies.exporters.{request.format}")
    with atomic_write(path) as scratch:
        exporter.write(policy, about, scratch, **options)
    return Exported(path, seed, policy, bool(coupling and coupling.keeps_count), warning)

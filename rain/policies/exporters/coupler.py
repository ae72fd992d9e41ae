"""The file that gives a Fortran or C model `rain_step`: to train with, or with a policy in it."""

from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from rain.policies.exporters import c, comments, fortran
from rain.policies.formula import Formula
from rain.policies.policy import Policy
from rain.rollouts.model import Coupling, bounds
from rain.simulators.program import launchers, pipes

_FOR_TRAINING = (
    f"RAIN's coupler (protocol {pipes.PROTOCOL}). Started by RAIN, rain_step sends the observation "
    "and receives the parameters. Started alone, it leaves the parameters as they are."
)


def _argument_names(declarations: str) -> str:
    """Return "a, b" for the C declarations "const int *a, int b"."""
    return ", ".join(each.split()[-1].lstrip("*") for each in declarations.split(","))


def _rendered(path: Path, **values: Any) -> None:
    engine = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent / "templates"),
        trim_blocks=True,
        keep_trailing_newline=True,
    )
    engine.filters["names"] = _argument_names
    template = engine.get_template("c/coupler.h" if _is_c(path) else "fortran/coupler.f90")
    path.write_text(template.render(values, forwarded=launchers.FORWARDED), encoding="ascii")


def _is_c(path: Path) -> bool:
    return path.suffix.lower() in (".h", ".hpp")


def write_for_training(path: Path, mpi: bool = False) -> None:
    """Write the coupler that talks to RAIN."""
    _rendered(
        path,
        header="\n".join(comments.comment(_FOR_TRAINING, "//" if _is_c(path) else "!")),
        magic=pipes.MAGIC,
        protocol=pipes.PROTOCOL,
        values_a_read=pipes.VALUES_A_READ,
        rank_variables=launchers.RANK_VARIABLES,
        node_file=launchers.NODE_FILE,
        mpi=mpi,
    )


def write(
    policy: Policy | Formula,
    about: dict[str, Any],
    path: Path,
    coupling: Coupling | None = None,
    mpi: bool = False,
) -> None:
    """Write the coupler that holds a policy. With no `coupling`, each call is one decision."""
    size = len(policy.observations)
    coupling = coupling or Coupling(
        size, list(range(size)), 1, 0, bounds(policy.actions)[0].tolist()
    )
    language, mark, first = (c, "//", 0) if _is_c(path) else (fortran, "!", 1)
    arrays = policy.constants | {
        "inputs": np.array(coupling.inputs) + first,
        "defaults": np.array(coupling.defaults, float),
    }
    _rendered(
        path,
        policy=True,
        mpi=mpi,
        coupling=coupling,
        header="\n".join(comments.header(policy, about, mark, "parameters", coupling.inputs)),
        declarations="\n".join(language.declarations(arrays)),
        subroutine="\n".join(language.subroutine(policy)),
    )

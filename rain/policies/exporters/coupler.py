"""The file that gives a Fortran or C model `rain_step`: to train with, or with a policy in it."""

from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from rain.policies.exporters import c, comments, fortran
from rain.policies.formula import Formula
from rain.policies.policy import Policy
from rain.rollouts.model import Coupling, bounds
from rain.simulators.program import pipes

_FOR_TRAINING = (
    f"RAIN's coupler (protocol {pipes.PROTOCOL}). Started by RAIN, rain_step sends the observation "
    "and receives the parameters. Started alone, it leaves the parameters as they are."
)


def _rendered(path: Path, **values: Any) -> None:
    name = "rain_coupler.h" if _is_c(path) else "rain_coupler.f90"
    text = (Path(__file__).parent / "templates" / name).read_text(encoding="ascii")
    engine = jinja2.Environment(trim_blocks=True, keep_trailing_newline=True)
    path.write_text(engine.from_string(text).render(values), encoding="ascii")


def _is_c(path: Path) -> bool:
    return path.suffix.lower() in (".h", ".hpp")


def write_for_training(path: Path) -> None:
    """Write the coupler that talks to RAIN."""
    _rendered(
        path,
        header="\n".join(comments.comment(_FOR_TRAINING, "//" if _is_c(path) else "!")),
        magic=pipes.MAGIC,
        protocol=pipes.PROTOCOL,
        chunk=pipes.CHUNK,
        rank_variables=pipes.RANK_VARIABLES,
    )


def write(
    policy: Policy | Formula, about: dict[str, Any], path: Path, coupling: Coupling | None = None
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
        coupling=coupling,
        header="\n".join(comments.header(policy, about, mark, "parameters", coupling.inputs)),
        declarations="\n".join(language.declarations(arrays)),
        subroutine="\n".join(language.subroutine(policy)),
    )

"""Write the coupler: the source file that gives a Fortran or C model the routine `rain_step`.

The coupler for training exchanges observations and parameters with RAIN. An exported coupler has
the same routines but holds a trained policy, so the model's own code need not change.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from rain.policies.exporters import c, comments, fortran
from rain.policies.exporters.tape import constants_of
from rain.policies.formula import Formula
from rain.policies.policy import Policy
from rain.rollouts.description import Coupling, bounds
from rain.simulators.program import launchers, pipes
from rain.support.errors import RainError

_FOR_TRAINING = (
    f"RAIN's coupler (protocol {pipes.PROTOCOL}). Started by RAIN, rain_step sends the observation "
    "and receives the parameters. Started alone, it leaves the parameters as they are."
)


def _argument_names(declarations: str) -> str:
    """Return "a, b" for the C declarations "const int *a, int b"."""
    return ", ".join(each.split()[-1].lstrip("*") for each in declarations.split(","))


def _write_template(path: Path, **values: Any) -> None:
    """Fill in the coupler's template, in the language of the path's suffix, and write it."""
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


def _comment_mark(path: Path) -> str:
    return "//" if _is_c(path) else "!"


def write_for_training(path: Path, mpi: bool = False) -> None:
    """Write the coupler that talks to RAIN. `mpi` is for a model that runs on several ranks."""
    _write_template(
        path,
        header="\n".join(comments.comment(_FOR_TRAINING, _comment_mark(path))),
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
    frames: int = 1,
) -> None:
    """Write the coupler that holds a policy.

    Args:
        policy: The policy, or a formula fitted to it.
        about: Facts on where it came from, for the opening comment.
        path: The file to write. Its suffix decides between Fortran and C.
        coupling: How the model's calls led to decisions in training. Without it, each call sends
            just the policy's inputs, and gets a new decision.
        mpi: Whether the model runs on several ranks.
        frames: The decisions whose observations the policy sees. The coupler keeps them.
    """
    if coupling and not coupling.inputs:
        raise RainError(
            "The policy sees what a TorchRL transform makes of the program's values, which a "
            "coupler cannot do. Use --format fortran, and give it the transformed values."
        )
    if coupling is None:
        size = len(policy.observations) // frames
        low, _ = bounds(policy.actions)
        coupling = Coupling(
            size=size, inputs=list(range(size)), substeps=1, spin_up=0, defaults=low.tolist()
        )
    language = c if _is_c(path) else fortran
    first_index = 0 if _is_c(path) else 1
    inputs = coupling.inputs
    if _is_c(path):  # which keeps the whole of what was sent, and indexes that
        inputs = [frame * coupling.size + index for frame in range(frames) for index in inputs]
    arrays = constants_of(policy) | {
        "inputs": np.array(inputs) + first_index,
        "defaults": np.array(coupling.defaults, float),
    }
    latest = policy
    if frames > 1:
        latest = replace(policy, observations=policy.observations[-len(coupling.inputs) :])
    header = comments.header(latest, about, _comment_mark(path), "parameters", coupling.inputs)
    _write_template(
        path,
        policy=True,
        frames=frames,
        mpi=mpi,
        coupling=coupling,
        header="\n".join(header),
        declarations="\n".join(language.declarations(arrays)),
        subroutine="\n".join(language.subroutine(policy)),
    )

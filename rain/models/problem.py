"""How a user describes their own climlab model to RAIN."""

import math
import runpy
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike

from rain.support.errors import RainError, unknown


@dataclass(frozen=True)
class Parameter:
    """A number that the agent sets at every step.

    `path` leads from the model through its subprocesses to an attribute, as in "LW.A".
    """

    path: str
    low: float
    high: float
    default: float
    units: str = "1"

    def __post_init__(self) -> None:
        spread = self.high - self.low
        if not (0 < spread < math.inf and self.low <= self.default <= self.high):
            raise RainError(
                f"The parameter {self.path!r} needs finite bounds, with low < high and the default "
                f"between them. It has low={self.low}, high={self.high}, default={self.default}."
            )


@dataclass(frozen=True, eq=False)
class Problem:
    """A climlab process to steer towards a target.

    `build` returns a new process in its initial state. `observe` names a state variable or
    diagnostic, or is a function of the process. The reward is minus the mean squared difference
    from `target`, leaving out the places where the target is NaN. `units` are those of both.
    """

    build: Callable[[], Any]
    parameters: Sequence[Parameter]
    observe: str | Callable[[Any], ArrayLike]
    target: ArrayLike
    episode_steps: int
    units: str = "1"

    def __post_init__(self) -> None:
        if not callable(self.build):
            raise RainError(
                "'build' must be a function that makes the model, not the model itself."
            )
        if not self.parameters or not all(isinstance(p, Parameter) for p in self.parameters):
            raise RainError("'parameters' must be a list of one or more rain.Parameter.")
        if len({parameter.path for parameter in self.parameters}) < len(self.parameters):
            raise RainError("Two parameters have the same path. Remove one.")
        if not isinstance(self.episode_steps, int) or self.episode_steps < 2:
            raise RainError("'episode_steps' must be a whole number, and at least 2.")


def describe_failure(error: BaseException) -> str:
    """Return an exception from a user's code in one line, with their line that led to it."""
    own = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not Path(frame.filename).is_relative_to(Path(__file__).parents[1])
        and "site-packages" not in frame.filename
        and not frame.filename.startswith("<")
    ]
    place = f" ({Path(own[-1].filename).name}, line {own[-1].lineno})" if own else ""
    return f"{type(error).__name__}: {error}{place}"


def load_problem(file: Path, name: str) -> Problem:
    """Run a user's file, and return the Problem that it calls `name`."""
    if not file.is_file():
        raise RainError(
            f"There is no model file {file}. Restore it, or correct 'env' in the config."
        )
    defined = _run(file, file.stat().st_mtime_ns)
    problems = [key for key, value in defined.items() if isinstance(value, Problem)]
    if not problems:
        raise RainError(f"{file} defines no rain.Problem. Add '{name} = rain.Problem(...)' to it.")
    if name not in problems:
        raise unknown(f"problem in {file.name}", name, problems)
    return defined[name]


@cache
def _run(file: Path, modified: int) -> dict[str, Any]:
    sys.path.append(str(file.parent))  # so that it can import its neighbours
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Cannot import")  # climlab's optional Fortran
            return runpy.run_path(str(file), run_name="rain_user_model")
    except RainError:
        raise
    except Exception as error:
        raise RainError(f"Running {file} failed with {describe_failure(error)}.") from error

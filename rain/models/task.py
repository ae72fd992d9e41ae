"""A problem made concrete, once a first process has shown the shapes of things."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rain.models.builder import Builder
from rain.models.fields import Coordinate, Field, coordinates_of
from rain.models.model import Coupling, Variable
from rain.models.problem import Parameter, Problem
from rain.models.programs.launcher import Launcher
from rain.models.programs.program import Program
from rain.models.randomness import OwnRandomness
from rain.models.readout import Readout
from rain.models.reference import Reference
from rain.models.scoring import Scoring
from rain.models.targets import laid_over
from rain.support.errors import RainError
from rain.support.user_code import describe_failure


class Task:
    """What all of a problem's episodes share."""

    def __init__(self, problem: Problem, options: Mapping[str, Any]) -> None:
        self.problem, self.outside = problem, isinstance(problem, Program)
        self.builder: Any = (
            Launcher(problem, options)
            if isinstance(problem, Program)
            else Builder(problem, options)
        )
        self.spun_up: Any = None  # a process to copy, where that can spare episodes the spin-up
        with OwnRandomness(0):
            process = self.builder.first()
            state = getattr(process, "state", None)
            self._state = state if isinstance(state, Mapping) else {}
            sources = [quantity.source for quantity in problem.observed]
            #: climlab's diagnostics hold zeros until a first step, or a call that computes them.
            self.computes_first = hasattr(process, "compute") and any(
                s not in self._state for s in sources
            )
            self._lay_out(process)
        target = np.nan if problem.target is None else problem.target
        self.reference = Reference(problem, laid_over(target, self.scored, "target"))
        self.points = (
            self.scored.points
            if self.scored.points and self.scored.points.units
            else self.observed.points
        )
        self.scoring = Scoring(problem, self.scored)
        self.default = np.tile(problem.limits[2], (*self.observed.axes, 1))
        laid_out = [self._parameter(process, parameter) for parameter in problem.parameters]
        self.action_fields = [field for field, _ in laid_out]
        self.parameter_shapes = [shape for _, shape in laid_out]

    def _lay_out(self, process: Any) -> None:
        problem, local = self.problem, self.builder.is_local()
        try:
            if self.computes_first:
                with np.errstate(all="ignore"):
                    process.compute()
            self.observed = Readout(problem.observed, process, local)
            same = problem.score is None
            self.scored = self.observed if same else Readout(problem.scored, process, local)
        except RainError:
            raise
        except Exception as error:
            raise RainError(
                f"Observing the model failed with {describe_failure(error)}."
            ) from error
        if self.scored.axes != self.observed.axes:
            raise RainError("'observe' and 'score' must have the same number of points.")
        for quantity in problem.scored if problem.hindcast and not self.outside else ():
            source = quantity.source
            if not isinstance(source, str) or (self._state and source not in self._state):
                raise RainError(
                    f"A hindcast starts by setting what is scored, and {quantity.name!r} is not a "
                    "state variable. Name the state in 'score'."
                )

    def _parameter(self, process: Any, parameter: Parameter) -> tuple[Field, tuple[int, ...]]:
        """Return a parameter's field, and the shape in which the model gets it."""
        own, old = parameter.limits.shape[1:], self.builder.place(process, parameter.path).get()
        shape = (*self.observed.axes, *own)
        size, long = int(np.prod(shape)), [n for n in own if n != 1]
        # Where a number stands now, an array must broadcast against the state as it did.
        like = [old] if np.size(old) > 1 else list(self._state.values()) * (len(shape) == 1)
        twin = next((each for each in like if np.size(each) == size), None) if shape else None
        if twin is None and shape and np.size(old) > 1:
            raise RainError(
                f"{parameter.path!r} holds {np.size(old)} values, and the problem gives it {size}. "
                + (
                    "A local parameter's bounds are those of one point."
                    if self.points
                    else "Match them."
                )
            )
        axes = (coordinates_of(twin) or ())[bool(self.points) :]
        if [len(axis.values) for axis in axes] != long:
            axes = tuple(
                Coordinate.numbered(f"{parameter.path}_index{'_' * i}", n)
                for i, n in enumerate(long)
            )
        return Field(parameter.path, parameter.units, axes), shape if twin is None else np.shape(
            twin
        )

    def calls(self, decisions: int) -> int:
        """Return how many times a program calls in an episode."""
        return 1 + self.problem.spin_up + self.problem.substeps * decisions

    @property
    def coupling(self) -> Coupling | None:
        """How a program's calls become a policy's decisions."""
        if not self.outside:
            return None
        problem, size = self.problem, self.builder.shape[-1]
        parts: list[Any] = [quantity.source for quantity in problem.observed]
        inputs = [position for part in parts for position in part.positions(size).tolist()]
        return Coupling(
            size, inputs, int(problem.substeps), int(problem.spin_up), problem.limits[2].tolist()
        )

    @property
    def actions(self) -> tuple[Variable, ...]:
        """A name and bounds for each number that the policy gives."""
        return tuple(
            Variable(f"{p.path}_{i}" if p.limits.ndim > 1 else p.path, p.units, low, high)
            for p in self.problem.parameters
            for i, (low, high, _) in enumerate(p.limits.reshape(3, -1).T.tolist())
        )

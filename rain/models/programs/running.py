"""One episode of a program, with the face of any other process: set parameters, step, observe."""

import weakref
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from rain.models.programs.child import Child
from rain.models.programs.pipes import Pipes, ProgramError
from rain.models.programs.program import Program
from rain.support.arrays import Array, all_finite


def _end(child: Child, pipes: Pipes) -> None:
    child.end()
    pipes.close()


class RunningProgram:
    """Stepping only sends, and observing waits, so that several programs can run meanwhile."""

    def __init__(
        self,
        program: Program,
        command: Sequence[str],
        inputs: Mapping[str, Path],
        variables: Mapping[str, str],
        steps: int,
        shape: tuple[int, ...] | None,
    ) -> None:
        self.parameters: dict[str, Any] = {each.path: 0.0 for each in program.parameters}
        self.ended_well = False  # whether its failure was only that it had no more steps to give
        self._steps, self._calls, self._shape = steps, 0, shape
        self._sent: Array | None = None
        self._child = child = Child(program.timeout)
        self._pipes = Pipes(child.folder, program.limits.shape[1], program.ranks, child.check)
        self._end = weakref.finalize(self, _end, child, self._pipes)
        try:
            child.start(command, inputs, variables)
        except OSError as error:
            self._end()
            raise ProgramError(f"it could not be started: {error}") from None

    def __reduce__(self) -> NoReturn:
        raise TypeError("a running program cannot be copied")

    @property
    def observation(self) -> Array:
        """What the latest call sent: a vector, or (point, input)."""
        if self._sent is None:
            self._child.begin_waiting()
            try:
                self._sent = self._checked(self._pipes.receive())
                self._calls += 1
                if self._calls > self._steps:  # let its last call return, to write its results
                    self._answer()
            except (ProgramError, OSError) as error:
                self._fail(error)
        return self._sent

    def _checked(self, sent: Array) -> Array:
        if self._shape and self._shape != sent.shape:
            now, first = (" x ".join(map(str, shape[::-1])) for shape in (sent.shape, self._shape))
            raise ProgramError(
                f"it sent the wrong size: {now} value(s), and {first} in its first run"
            )
        if not all_finite(sent):
            where = np.argwhere(~np.isfinite(sent))[0]
            value, place = sent[tuple(where)], ", ".join(map(str, where[::-1] + 1))
            raise ProgramError(
                f"it sent {'NaN' if np.isnan(value) else value} in observation({place})"
            )
        return sent

    def _answer(self) -> None:
        rows = len(self.observation) if self._pipes.local else 1
        values = [np.asarray(value).reshape(rows, -1) for value in self.parameters.values()]
        self._child.expect_call()
        self._pipes.send(values[0] if len(values) == 1 else np.hstack(values))

    def step_forward(self) -> None:
        """Answer the waiting call with the parameters."""
        self.observation  # noqa: B018  # a step that nobody observed has yet to be read
        try:
            self._answer()
        except ProgramError as error:
            self._fail(error)
        self._sent = None

    def _fail(self, error: Exception) -> NoReturn:
        self.ended_well, last = self._child.ended_well, self._child.last_lines()
        self._end()
        never = "it never called rain_step: " * (not self._pipes.greeted)
        raise ProgramError(f"{never}{error}. {last}") from None

    def close(self) -> None:
        """End the program. One that has made all its calls may finish first."""
        if self._calls > self._steps and self._end.alive:
            self._child.let_finish(lambda: self._pipes.calling)
        self._end()

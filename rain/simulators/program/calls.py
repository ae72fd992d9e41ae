"""The calls that one run of a program makes, and RAIN's answers."""

import weakref
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NoReturn

from rain.simulators.program.child import Child
from rain.simulators.program.command import Command
from rain.simulators.program.pipes import Pipes
from rain.support.arrays import Array
from rain.support.errors import SessionError


def _end(child: Child, pipes: Pipes) -> None:
    child.end()
    pipes.close()


class Calls:
    """This is all that a session knows of the transport."""

    def __init__(
        self,
        command: Command,
        words: Sequence[str],
        inputs: Mapping[str, Path | bytes],
        environment: Mapping[str, str],
        parameter_count: int,
    ) -> None:
        """Start the program, without waiting for it."""
        self.ended_well = False
        self._child = Child(command.timeout)
        self._pipes = Pipes(self._child.folder, parameter_count, command.ranks, self._child.check)
        self._end = weakref.finalize(self, _end, self._child, self._pipes)
        try:
            self._child.start(words, inputs, environment)
        except OSError as error:
            self._end()
            raise SessionError(f"it could not be started: {error}") from None

    def receive(self) -> Array:
        """Wait for the next call, and return what it sends: a vector, or (point, input)."""
        self._child.begin_waiting()
        try:
            return self._pipes.receive()
        except (SessionError, OSError) as error:
            self.fail(str(error))

    def answer(self, parameters: Array) -> None:
        """Let the waiting call return."""
        self._child.expect_call()
        try:
            self._pipes.send(parameters)
        except (SessionError, OSError) as error:
            self.fail(str(error))

    def fail(self, reason: str) -> NoReturn:
        """End the program, and raise with the reason and its last output."""
        self.ended_well = self._child.ended_well
        last_lines = self._child.last_lines()
        self._end()
        if not self._pipes.greeted:
            reason = f"it never called rain_step: {reason}"
        raise SessionError(f"{reason}. {last_lines}") from None

    def finish(self, read: Callable[[Path], dict[str, bytes]]) -> dict[str, bytes]:
        """Wait for the program to end after its last call, and return what `read` finds."""
        self._child.let_finish(lambda: self._pipes.calling)
        try:
            if self._pipes.calling and not self._child.has_ended:
                raise SessionError("it called again after the steps that rain_steps gave it")
            if not self._child.ended_well:  # so its files may be half written
                self._child.check()
            found = read(self._child.work)
        except (SessionError, OSError) as error:
            self.fail(str(error))
        self._end()
        return found

    def close(self, let_finish: bool = False) -> None:
        """End the program, perhaps after waiting for it to write its results."""
        if let_finish and self._end.alive:
            self._child.let_finish(lambda: self._pipes.calling)
        self._end()

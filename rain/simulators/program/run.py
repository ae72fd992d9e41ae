"""One run of a program: starting it, answering its calls, and seeing how it ends."""

import weakref
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from rain.simulators.program.pipes import USE_CHUNKS, Pipes
from rain.simulators.program.process import Child
from rain.simulators.program.restart_files import RestartFiles
from rain.support.arrays import Array, all_finite
from rain.support.errors import SessionError

_SPARE_CALLS = 3  # beyond its steps, with which a very short run is not blamed for chunks


@dataclass(frozen=True, eq=False)
class Launch:
    """All that it takes to run a program once. It can be sent to another node."""

    words: Sequence[str]
    inputs: Mapping[str, Path | bytes]
    told: Mapping[str, str]  # environment variables
    steps: int
    parameter_count: int
    timeout: float  # s
    ranks: int | None
    restart_files: RestartFiles | None


@dataclass(frozen=True)
class Ending:
    """What a program did after its last call."""

    restart_files: dict[str, bytes] = field(default_factory=dict)
    called_again: bool = False


class ProgramError(SessionError):
    """`ended_well` if the program's only fault was that it had no more steps to give."""

    def __init__(self, message: str, ended_well: bool = False) -> None:
        super().__init__(message)
        self.ended_well = ended_well


@dataclass(frozen=True)
class FailurePolicy:
    """Where a failed run's folder goes. A program may end once it has taken `enough_steps`."""

    folder: Path | None
    enough_steps: int


def _fault_in(sent: Array, masked: Array) -> str | None:
    """Say what is wrong with what a call sent, with its indices as Fortran counts them."""
    shape = masked.shape
    if sent.shape != shape:
        now, first = (" x ".join(map(str, each[::-1])) for each in (sent.shape, shape))
        return f"it sent the wrong size: {now} value(s), and {first} in its first run"
    if all_finite(sent) or not (is_wrong := ~(np.isfinite(sent) | masked)).any():
        return None
    where = np.argwhere(is_wrong)[0]
    value = sent[tuple(where)]
    place = ", ".join(map(str, where[::-1] + 1))
    return f"it sent {'NaN' if np.isnan(value) else value} in observation({place})"


def masked_in(first: Array) -> Array:
    """Mark where a first call's NaN are a land or sea mask, since other points have values."""
    is_nan = np.isnan(first)
    return is_nan & ~is_nan.all(0)


def _end(child: Child, pipes: Pipes) -> None:
    child.end()
    pipes.close()


class ProgramRun:
    """It pauses wherever the program is busy, so that several programs can run at once."""

    def __init__(self, launch: Launch, masked: Array | None, failures: FailurePolicy) -> None:
        """Start the program, without waiting. With no `masked`, its first call shows the shapes."""
        self.launch = launch
        self.failures = failures
        self._masked = masked
        self._steps_taken = 0
        self._sent: Array | None = None
        self._action: Array | None = None
        self._child = Child(launch.timeout)
        self._pipes = Pipes(
            self._child.folder, launch.parameter_count, launch.ranks, self._child.check
        )
        self.close = weakref.finalize(self, _end, self._child, self._pipes)
        try:
            self._child.start(launch.words, launch.inputs, launch.told)
        except OSError as error:
            self.close()
            raise ProgramError(f"it could not be started: {error}") from None

    def executables(self) -> list[Path]:
        """Return the files that it runs."""
        return self._child.executables()

    def _fail(self, reason: str) -> NoReturn:
        ended_well = self._child.ended_well and self._steps_taken < self.launch.steps + 1
        if not self._pipes.greeted:
            reason = f"it never called rain_step: {reason}"
        self._child.stop()
        message = f"{reason}. {self._child.last_words()}"
        is_expected = ended_well and self._steps_taken > self.failures.enough_steps
        if self.failures.folder and not is_expected:
            with suppress(OSError):
                message += f". Its files are kept in {self._child.move_to(self.failures.folder)}"
        self.close()
        raise ProgramError(message, ended_well) from None

    @contextmanager
    def _watched(self) -> Iterator[None]:
        try:
            yield
        except (SessionError, OSError) as error:
            self._fail(str(error))

    def latest(self) -> Array:
        """Return what the latest call sent, after waiting for it."""
        if self._sent is None:
            self._child.begin_waiting()
            with self._watched():
                sent = self._pipes.receive()
            if self._masked is None:
                self._masked = masked_in(sent)
            if fault := _fault_in(sent, self._masked):
                self._fail(fault)
            self._sent = sent
        return self._sent

    def _answer(self, action: Array) -> None:
        self.latest()
        self._child.expect_call()
        with self._watched():
            self._pipes.send(action)
        self._action = action
        self._steps_taken += 1
        self._sent = None

    def total_over(self, action: Array, steps: int) -> Generator[None, None, tuple[Array, Array]]:
        """Hold an action for some steps. Return the sum of what their calls sent, and the last."""
        total: Any = None
        self._answer(action)
        for _ in range(steps - 1):
            yield
            sent = self.latest()
            self._answer(action)
            total = sent if total is None else total + sent  # while the program works
        yield
        last = self.latest()
        return last if total is None else total + last, last

    def _calls_again(self) -> bool:
        self._child.let_finish(lambda: self._pipes.calling)
        return self._pipes.calling and not self._child.has_ended

    def _require_one_call_a_step(self) -> None:
        """Let a program that has been told its steps run to its end, and count its calls."""
        assert self._action is not None
        steps = self.launch.steps
        while self._calls_again():
            self._answer(self._action)
            if self._steps_taken >= max(2 * steps, steps + _SPARE_CALLS):
                self._fail(
                    f"rain_steps told it to take {steps} steps, which is {steps + 1} calls, and it "
                    f"made {self._steps_taken} or more. {USE_CHUNKS}"
                )

    def finish(self) -> Generator[None, None, Ending]:
        """Let the last call return, and wait for the program to end."""
        assert self._action is not None
        self._answer(self._action)
        yield
        files = self.launch.restart_files
        if self._pipes.takes_steps and files is None:
            self._require_one_call_a_step()
        called_again = self._calls_again()
        with self._watched():
            self._pipes.require_no_more_callers()
            if called_again and files:
                raise SessionError(
                    f"it called again after the steps that rain_steps gave it. {USE_CHUNKS}"
                )
            must_end_well = self._child.has_ended or files is not None
            if must_end_well and not self._child.ended_well:
                try:
                    self._child.check()
                except SessionError as error:
                    raise SessionError(f"after its last call, {error}") from None
            written = files.written_in(self._child.work) if files else {}
        self.close()
        return Ending(written, called_again)

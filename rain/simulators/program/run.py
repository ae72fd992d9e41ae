"""Make one real run of a program: start it, answer its calls, and check how it ends."""

import weakref
from collections.abc import Generator, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from rain.simulators.program.pipes import USE_CHUNKS, Pipes
from rain.simulators.program.process import ProgramProcess
from rain.simulators.program.restart_files import RestartFiles
from rain.support.arrays import Array, all_finite
from rain.support.errors import SessionError

# A program that makes twice as many calls as it has steps must be calling for each chunk of its
# columns. In a very short run, it must also have made at least this many calls too many.
_SPARE_CALLS = 3


@dataclass(frozen=True, eq=False)
class Launch:
    """All that it takes to run a program once. It can be sent to another node."""

    words: Sequence[str]
    inputs: Mapping[str, Path | bytes]
    environment: Mapping[str, str]  # the variables that RAIN adds to the program's own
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
    """A run of a program failed. `ended_well` is true if it merely reached its own end early."""

    def __init__(self, message: str, ended_well: bool = False) -> None:
        super().__init__(message)
        self.ended_well = ended_well


@dataclass(frozen=True)
class FailurePolicy:
    """What to do with the folder of a run that fails.

    Attributes:
        folder: Where to keep the run's files, or None to discard them.
        enough_steps: A program that ends without error after this many steps was only asked for too
            many, so its files are not kept.
    """

    folder: Path | None
    enough_steps: int


def _fortran_shape(shape: tuple[int, ...]) -> str:
    return " x ".join(str(size) for size in reversed(shape))


def _fault_in(sent: Array, masked: Array) -> str | None:
    """Say what is wrong with what a call sent, if anything, with indices as Fortran counts them."""
    if sent.shape != masked.shape:
        return (
            f"it sent the wrong size: {_fortran_shape(sent.shape)} value(s), and "
            f"{_fortran_shape(masked.shape)} in its first run"
        )
    if all_finite(sent):
        return None
    is_wrong = ~(np.isfinite(sent) | masked)
    if not is_wrong.any():
        return None
    where = np.argwhere(is_wrong)[0]
    value = sent[tuple(where)]
    place = ", ".join(str(index + 1) for index in reversed(where))
    return f"it sent {'NaN' if np.isnan(value) else value} in observation({place})"


def mask_of_first_call(first: Array) -> Array:
    """Return where a first call's NaN are a mask, such as land, since other points have values."""
    is_nan = np.isnan(first)
    return is_nan & ~is_nan.all(0)


def _end(process: ProgramProcess, pipes: Pipes) -> None:
    process.end()
    pipes.close()


class ProgramRun:
    """One run of a program, which starts as soon as this object is made.

    Its generators yield wherever the program is busy, so that several programs can run at once.
    `close` ends the program, and is also called if the object is dropped.

    Args:
        launch: How to start the program.
        masked: Where a call may send NaN, in the shape that every call must have. With None, the
            first call decides both.
        failures: What to do with the run's folder if it fails.
    """

    def __init__(self, launch: Launch, masked: Array | None, failures: FailurePolicy) -> None:
        self.launch = launch
        self.failures = failures
        self._masked = masked
        self._steps_taken = 0
        self._sent: Array | None = None
        self._action: Array | None = None
        self._process = ProgramProcess(launch.timeout)
        self._pipes = Pipes(
            self._process.folder, launch.parameter_count, launch.ranks, self._process.check
        )
        self.close = weakref.finalize(self, _end, self._process, self._pipes)
        try:
            self._process.start(launch.words, launch.inputs, launch.environment)
        except OSError as error:
            self.close()
            raise ProgramError(f"it could not be started: {error}") from None

    def executables(self) -> list[Path]:
        """Return the files that the program's processes are running."""
        return self._process.executables()

    def _fail(self, reason: str) -> NoReturn:
        """Stop the program, keep its files if need be, and raise with the end of its output."""
        ended_well = self._process.ended_well and self._steps_taken < self.launch.steps + 1
        if not self._pipes.greeted:
            reason = f"it never called rain_step: {reason}"
        self._process.stop()
        message = f"{reason}. {self._process.quote_output()}"
        is_expected = ended_well and self._steps_taken > self.failures.enough_steps
        if self.failures.folder and not is_expected:
            with suppress(OSError):
                message += f". Its files are kept in {self._process.move_to(self.failures.folder)}"
        self.close()
        raise ProgramError(message, ended_well) from None

    @contextmanager
    def _reporting_failure(self) -> Iterator[None]:
        try:
            yield
        except (SessionError, OSError) as error:
            self._fail(str(error))

    def latest(self) -> Array:
        """Return what the latest call sent, after waiting for it."""
        if self._sent is None:
            self._process.begin_waiting()
            with self._reporting_failure():
                sent = self._pipes.receive()
            if self._masked is None:
                self._masked = mask_of_first_call(sent)
            fault = _fault_in(sent, self._masked)
            if fault:
                self._fail(fault)
            self._sent = sent
        return self._sent

    def _answer(self, action: Array) -> None:
        """Wait for the current call, and answer it with `action` so that the program steps."""
        self.latest()
        self._process.expect_call()
        with self._reporting_failure():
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
        total = last if total is None else total + last
        return total, last

    def _calls_again(self) -> bool:
        """Wait until the program ends or calls, and return whether it called."""
        self._process.let_finish(lambda: self._pipes.calling)
        return self._pipes.calling and not self._process.has_ended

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
        with self._reporting_failure():
            self._pipes.require_no_more_callers()
            if called_again and files:
                raise SessionError(
                    f"it called again after the steps that rain_steps gave it. {USE_CHUNKS}"
                )
            must_end_well = self._process.has_ended or files is not None
            if must_end_well and not self._process.ended_well:
                try:
                    self._process.check()
                except SessionError as error:
                    raise SessionError(f"after its last call, {error}") from None
            written = files.written_in(self._process.work) if files else {}
        self.close()
        return Ending(written, called_again)

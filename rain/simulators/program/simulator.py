"""Step a program by answering its calls."""

from abc import abstractmethod
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from rain.rollouts.model import Coupling
from rain.simulators.labelled_parameters import with_matched_parameters
from rain.simulators.layout import Layout, lay_out
from rain.simulators.program.calls import Calls
from rain.simulators.program.command import ANY_START, Command, environment
from rain.simulators.simulator import Session, Simulator, Start
from rain.simulators.variables import Quantity, Variables
from rain.support.arrays import Array, all_finite
from rain.support.errors import RainError, SessionError

Reader = Callable[[Array], Any]  # takes what a call sends, and returns one quantity


def _positions(source: Any, size: int) -> Array:
    """Return the positions that a number or a slice picks among those that a call sends."""
    if isinstance(source, slice):
        found = np.arange(size)[source]
    else:
        found = np.array([source % size] if -size <= source < size else [], int)
    if not len(found):
        raise RainError(
            f"The program sends {size} value(s), so there is none at {source}. "
            "'observe' and 'score' count from 0."
        )
    return found


def _reader(quantity: Quantity, size: int) -> Reader:
    source = quantity.source
    if callable(source):
        return lambda sent: source(sent.copy())
    positions = _positions(source, size)
    return lambda sent: sent.take(positions, -1)


def _episode_variables(seed: int, start: Start, steps: int) -> dict[str, str]:
    return {"RAIN_SEED": str(seed % 2**31), "RAIN_START": str(start.step), "RAIN_STEPS": str(steps)}


def _masked_in(first: Array) -> Array:
    """Mark where a first call's NaN are a land or sea mask, since other points have values."""
    is_nan = np.isnan(first)
    return is_nan & ~is_nan.all(0)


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


@dataclass(frozen=True, eq=False)
class ProgramSimulator(Simulator):
    """A program is told its seed, start, steps and options in environment variables."""

    is_costly = True
    may_stop_itself = True
    takes_seed = True
    seeding_advice = "Seed its random numbers with rain_seed()."

    command: Command
    words: Sequence[str]
    environment: Mapping[str, str]
    variables: Variables
    masked: Array  # in the shape of what a call sends: where it may be NaN
    layout: Layout
    source: Path

    def open(self, seed: int, start: Start, steps: int) -> Session:
        return ProgramSession(self, self._run(seed, start, steps))

    def _run(self, seed: int, start: Start, steps: int) -> "ProgramRun":
        told = {**self.environment, **_episode_variables(seed, start, steps)}
        inputs: dict[str, Path | bytes] = {**self.command.input_files(start.step)}
        if start.restart:
            inputs |= {name: data.tobytes() for name, data in start.restart.files.items()}
        calls = Calls(self.command, self.words, inputs, told, self.layout.limits.shape[1])
        return ProgramRun(calls, steps, self.masked, self.layout.default_action)

    def coupling(self, substeps: int, spin_up: int) -> Coupling:
        size = self.masked.shape[-1]
        inputs = np.concatenate([_positions(each.source, size) for each in self.variables.observed])
        return Coupling(size, inputs.tolist(), substeps, spin_up, self.layout.limits[2].tolist())

    def idle_advice(self, path: str) -> str:
        return "The program must use what rain_step returns, after every call"

    def describe_failure(self, step: int, steps: int, action: str, error: str) -> str:
        return (
            f"The program failed at step {step}, under the default action {action}{error}. "
            f"An episode is {steps + 1} calls."
        )


def program_simulator(
    command: Command,
    options: Mapping[str, Any],
    variables: Variables,
    steps: int,
    has_restarts: bool,
) -> ProgramSimulator:
    """Run a program as far as its first call, which shows the shapes of things."""
    words = command.absolute_words(command.input_files(ANY_START if has_restarts else 0))
    shared = environment(options)
    variables = with_matched_parameters(variables, lambda _: variables.grid)
    parameter_count = sum(each.limits[0].size for each in variables.parameters)
    told = shared | _episode_variables(0, Start(), steps)
    try:
        calls = Calls(command, words, command.input_files(0), told, parameter_count)
        sent = calls.receive()
        if fault := _fault_in(sent, _masked_in(sent)):
            calls.fail(fault)
    except SessionError as error:
        raise RainError(
            f"The program failed at its start ({error}). It must be built with the file from "
            "'rain export --format coupler', and find what it reads among its 'inputs'."
        ) from None
    calls.close()
    has_points = sent.ndim == 2
    if variables.local and not has_points:
        raise RainError(
            "The program is local, and sends one vector. Call rain_step with (inputs, points) "
            "and (parameters, points), or leave out 'local'."
        )
    variables = replace(variables, local=has_points)
    layout = lay_out(variables, lambda quantity: _reader(quantity, sent.shape[-1])(sent))
    masked = _masked_in(sent)
    return ProgramSimulator(command, words, shared, variables, masked, layout, Path(words[0]))


class ProgramRun:
    """Advancing only sends, and reading waits, so that several programs can run at once."""

    def __init__(self, calls: Calls, steps: int, masked: Array, action: Array) -> None:
        self._calls = calls
        self._calls_left = steps + 1  # the first gives the initial state
        self._masked = masked
        self._action = action
        self._sent: Array | None = None

    @property
    def ended_well(self) -> bool:
        """Whether its failure was only that it had no more steps to give."""
        return self._calls.ended_well

    def latest(self) -> Array:
        """Return what the latest call sent, after waiting for it."""
        if self._sent is None:
            sent = self._calls.receive()
            if fault := _fault_in(sent, self._masked):
                self._calls.fail(fault)
            self._sent = sent
            self._calls_left -= 1
            if self._calls_left <= 0:  # let its last call return, so that it writes its results
                self._calls.answer(self._action)
        return self._sent

    def advance(self, action: Array) -> None:
        """Let it take one step."""
        self.latest()  # a step that nobody looked at has yet to be read
        self._action = action
        self._calls.answer(action)
        self._sent = None

    def total_over(self, action: Array, steps: int) -> Generator[None, None, Array]:
        """Hold an action for some steps, and return the sum of what their calls sent."""
        total: Any = 0.0
        self.advance(action)
        for _ in range(steps - 1):
            yield
            sent = self.latest()
            self.advance(action)
            total += sent  # while the program works
        yield
        return total + self.latest()

    def finish(self, read: Callable[[Path], dict[str, bytes]]) -> dict[str, bytes]:
        """Let the program end, and return what `read` finds in its folder."""
        self.latest()
        return self._calls.finish(read)

    def close(self) -> None:
        """End the program."""
        self._calls.close(let_finish=self._calls_left <= 0)


class CallingSession(Session):
    """Reads the quantities from what a program's calls send."""

    def __init__(self, simulator: ProgramSimulator) -> None:
        self._layout = simulator.layout
        size = simulator.masked.shape[-1]
        self._observers = [_reader(each, size) for each in simulator.variables.observed]
        self._scorers = [_reader(each, size) for each in simulator.variables.scored]
        self._scores_positions = not any(callable(x.source) for x in simulator.variables.scored)
        self._action = self._layout.default_action

    @abstractmethod
    def _latest(self) -> Array:
        """Return what the latest call sent."""

    @abstractmethod
    def _total_sent(self, steps: int) -> Generator[None, None, Array]:
        """Take some steps, and return the sum of what their calls sent."""

    def set_parameters(self, action: Array) -> None:
        self._action = action.copy()

    def _scored_in(self, sent: Array) -> Array:
        return self._layout.joined(self._layout.scored, [read(sent) for read in self._scorers])

    def total_over(self, steps: int) -> Generator[None, None, Array]:
        if self._scores_positions:
            return self._scored_in((yield from self._total_sent(steps)))
        total: Any = 0.0
        for _ in range(steps):  # a function of a sum is not the sum of the function
            total = total + self._scored_in((yield from self._total_sent(1)))
        return total

    def observed(self) -> Array:
        sent = self._latest()
        return self._layout.joined(self._layout.observed, [read(sent) for read in self._observers])

    def scored(self) -> Array:
        return self._scored_in(self._latest())


class ProgramSession(CallingSession):
    """One run of a program."""

    def __init__(self, simulator: ProgramSimulator, run: ProgramRun) -> None:
        super().__init__(simulator)
        self._run = run

    @property
    def ended_well(self) -> bool:  # type: ignore[override]
        return self._run.ended_well

    def begin(self, start: Start) -> None:
        """Check the state, which a program must set for itself."""
        if start.state is None:
            return
        is_known = ~np.isnan(start.state)
        known = start.state[is_known]
        if not np.allclose(self.scored()[is_known], known, 1e-4, 1e-4 * abs(known).max()):
            raise RainError(
                f"The program's first call is not row {start.step} of 'target'. For a hindcast it "
                "must start there itself: from rain_start(), or from an input with {start} in its "
                "path."
            )

    def _latest(self) -> Array:
        return self._run.latest()

    def _total_sent(self, steps: int) -> Generator[None, None, Array]:
        return self._run.total_over(self._action, steps)

    def advance(self) -> None:
        self._run.advance(self._action)

    def close(self) -> None:
        self._run.close()

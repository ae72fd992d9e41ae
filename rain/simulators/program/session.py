"""One simulation by a program. With restart files, that may take many runs of the program."""

from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np

from rain.rollouts.model import Restart
from rain.simulators.layout import Layout
from rain.simulators.program.recorded_run import RecordedRun
from rain.simulators.program.run import ProgramError
from rain.simulators.simulator import Session, Start
from rain.simulators.variables import Quantity, Variables
from rain.support.arrays import Array
from rain.support.errors import RainError

Reader = Callable[[Array], Any]  # takes what a call sends, and returns one quantity


def positions(source: Any, size: int) -> Array:
    """Return the positions that a number or a slice picks among those that a call sends."""
    if isinstance(source, slice):
        found = np.arange(size)[source]
    elif -size <= source < size:
        found = np.array([source % size], int)
    else:
        found = np.array([], int)
    if not len(found):
        raise RainError(
            f"The program sends {size} value(s), so there is none at {source}. "
            "'observe' and 'score' count from 0."
        )
    return found


def reader(quantity: Quantity, size: int) -> Reader:
    """Return a function that reads a quantity from a call that sends `size` values per point."""
    source = quantity.source
    if callable(source):
        return lambda sent: source(sent.copy())
    places = positions(source, size)
    return lambda sent: sent.take(places, -1)


class ProgramSession(Session):
    """A simulation by a program, which restarts the program whenever one of its runs ends.

    Args:
        variables: What the problem observes and scores.
        layout: The model's layout.
        size: The number of values that a call sends for each point.
        run_from: Returns the run that goes on from a restart, or the first run if given None.
        restart: The restart files to begin from, or None to begin afresh.
    """

    def __init__(
        self,
        variables: Variables,
        layout: Layout,
        size: int,
        run_from: Callable[[Restart | None], RecordedRun],
        restart: Restart | None,
    ) -> None:
        self._layout = layout
        self._observers = [reader(each, size) for each in variables.observed]
        self._scorers = [reader(each, size) for each in variables.scored]
        self._scores_positions = not any(callable(each.source) for each in variables.scored)
        self._action = layout.default_action
        self._run_from = run_from
        self._restart = restart
        self._step = restart.step if restart else 0
        self._run = run_from(restart)

    @property
    def restart(self) -> Restart | None:
        return self._restart

    @property
    def seconds(self) -> float:
        return self._run.seconds

    @property
    def took_extra_steps(self) -> bool:
        return self._run.ending is not None and self._run.ending.called_again

    def begin(self, start: Start) -> None:
        """Do nothing, because a program loads its own starting state."""

    def set_parameters(self, action: Array) -> None:
        self._action = action.copy()

    def carry_on(self) -> None:
        assert self._run.ending
        written = self._run.ending.restart_files
        files = {name: np.frombuffer(data, np.uint8).copy() for name, data in written.items()}
        self._restart = Restart(self._step, files)
        self._run = self._run_from(self._restart)

    def _total_sent(self, steps: int) -> Generator[None, None, Array]:
        """Take some steps, and return the sum of what their calls sent."""
        if self._run.ending:
            self.carry_on()
        self._step += steps
        try:
            return (yield from self._run.total_over(self._action, steps))
        except ProgramError as error:
            self.ended_well = error.ended_well
            raise

    def spin_up(self, action: Array, steps: int) -> Iterator[None]:
        if steps:
            self.set_parameters(action)
            yield from self._total_sent(steps)

    def _scored_in(self, sent: Array) -> Array:
        return self._layout.joined(self._layout.scored, [read(sent) for read in self._scorers])

    def total_over(self, steps: int) -> Generator[None, None, Array]:
        if self._scores_positions:
            sent = yield from self._total_sent(steps)
            return self._scored_in(sent)
        total: Any = 0.0
        for _ in range(steps):  # a function of a sum is not the sum of the function
            sent = yield from self._total_sent(1)
            total = total + self._scored_in(sent)
        return total

    def observed(self) -> Array:
        sent = self._run.latest()
        return self._layout.joined(self._layout.observed, [read(sent) for read in self._observers])

    def scored(self) -> Array:
        return self._scored_in(self._run.latest())

    def close(self) -> None:
        self._run.close()

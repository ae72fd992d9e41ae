"""One process of a user's problem, from its initial state."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import zip_longest
from typing import Any

import numpy as np

from rain.models.fields import places
from rain.models.paths import Place
from rain.models.programs.pipes import ProgramError
from rain.models.randomness import OwnRandomness
from rain.models.task import Task
from rain.support.arrays import Array, all_finite
from rain.support.errors import RainError
from rain.support.user_code import describe_failure


def _set_clock(process: Any, step: int) -> None:
    """Tell a process, which may have seasons, how many steps into the trajectory it is."""
    if hasattr(process, "start_at"):
        process.start_at(step)
    elif isinstance(time := getattr(process, "time", None), dict):  # climlab's
        years, day = divmod(step, len(time["days_of_year"]))
        days = step * time["timestep"] / 86_400
        time.update(steps=step, day_of_year_index=day, years_elapsed=years, days_elapsed=days)
        for child in process.subprocess.values():
            _set_clock(child, step)


@contextmanager
def _explained(what: str) -> Iterator[None]:
    try:
        yield
    except ProgramError as error:
        raise RainError(f"{what} failed: {error}.") from None
    except RainError:
        raise
    except Exception as error:
        raise RainError(f"{what} failed with {describe_failure(error)}.") from error


def together(work: Iterable[Iterator[None]]) -> None:
    """Take turns at some episodes' work, which pauses wherever a program is busy."""
    for _ in zip_longest(*work):
        pass


class Episode:
    """`state` is what is scored. It and `observation` are NaN once the model has failed."""

    def __init__(self, task: Task, seed: int, start: int, decisions: int | None = None) -> None:
        self.task, self.failure, self.start = task, "", start
        self.randomness = OwnRandomness(seed, task.builder.generators)
        with self.randomness:
            self.process = (
                task.builder.build(seed, start, decisions)
                if task.spun_up is None
                else copy.deepcopy(task.spun_up)
            )
        paths = [parameter.path for parameter in task.problem.parameters]
        self._places = [task.builder.place(self.process, path) for path in paths]
        self._parts = [at for _, at in places(task.action_fields)]
        self._values: list[bytes | None] = [None] * len(paths)

    def starting(self) -> Iterator[None]:
        """Spin up, and take the first observation."""
        for _ in range(self.task.problem.spin_up if self.task.spun_up is None else 0):
            yield
            with _explained("The spin-up"), self.randomness, np.errstate(all="ignore"):
                self._apply(self.task.default)
                self.process.step_forward()
        yield
        self.begin(self.start)

    def begin(self, start: int) -> None:
        """Take the first observation. A hindcast first takes on a row of the trajectory."""
        self.start, self.steps = start, 0
        task, process = self.task, self.process
        with _explained("Starting the model"), self.randomness, np.errstate(all="ignore"):
            if task.problem.hindcast and not task.outside:
                for quantity, (_, at) in zip(
                    task.scored.quantities, places(task.scored.fields), strict=True
                ):
                    Place(process, str(quantity.source)).fill(task.reference.rows[start][..., at])
                _set_clock(process, start)
            if task.computes_first:
                self._apply(task.default)
                process.compute()
            self.observation = task.observed.read(process)
            self.state = (
                self.observation if task.scored is task.observed else task.scored.read(process)
            )
            if task.problem.hindcast and task.outside:
                task.reference.require_at(start, self.state)

    def _apply(self, action: Array) -> None:
        for index, (place, shape) in enumerate(
            zip(self._places, self.task.parameter_shapes, strict=True)
        ):
            value = action[..., self._parts[index]]
            if (raw := value.tobytes()) != self._values[index]:  # a setter may rebuild a matrix
                place.set(value.reshape(shape).copy() if shape else value.item())
                self._values[index] = raw

    def stepping(self, action: Array) -> Iterator[None]:
        """Hold an action for one decision. Run it with NumPy's floating-point warnings off."""
        task, process, count = self.task, self.process, self.task.problem.substeps
        self.steps += 1
        if self.failure or not all_finite(self.observation):
            return
        try:
            total: Any = 0.0
            for substep in range(count):
                with self.randomness:
                    if not substep:
                        self._apply(action)
                    process.step_forward()
                if task.outside:
                    yield
                with self.randomness:
                    total = total + (last := task.scored.read(process))
                    if substep == count - 1:
                        same = task.scored is task.observed
                        self.observation = last if same else task.observed.read(process)
            self.state = total / count
        except Exception as error:
            self.fail(error)

    def step(self, action: Array) -> None:
        """Take one decision's steps, alone."""
        together([self.stepping(action)])

    def close(self) -> None:
        """End a program."""
        if self.task.outside:
            self.process.close()

    def fail(self, error: Exception) -> None:
        """End the episode for a reason."""
        self.failure = f" ({error if isinstance(error, ProgramError) else describe_failure(error)})"
        self.observation, self.state = (
            np.full_like(x, np.nan) for x in (self.observation, self.state)
        )

    @property
    def target(self) -> Array:
        """What the state is scored against now."""
        return self.task.reference.at(self.start, self.steps)

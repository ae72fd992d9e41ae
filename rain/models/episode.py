"""One process of a user's problem, from its initial state."""

import copy
from typing import Any

import numpy as np

from rain.models.fields import places
from rain.models.paths import Place
from rain.models.randomness import OwnRandomness
from rain.models.task import Task
from rain.support.arrays import Array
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


class Episode:
    """`state` is what is scored. It and `observation` are NaN once the model has failed."""

    def __init__(self, task: Task, seed: int, start: int) -> None:
        self.task, self.failure = task, ""
        self.randomness = OwnRandomness(seed, task.builder.generators)
        with self.randomness:
            self.process = (
                task.builder.build(seed) if task.spun_up is None else copy.deepcopy(task.spun_up)
            )
        paths = [parameter.path for parameter in task.problem.parameters]
        self._places = [Place(self.process, path) for path in paths]
        self._parts = [at for _, at in places(task.action_fields)]
        self._values: list[bytes | None] = [None] * len(paths)
        if task.problem.spin_up and task.spun_up is None:
            self._spin_up()
        self.begin(start)

    def _spin_up(self) -> None:
        try:
            with self.randomness, np.errstate(all="ignore"):
                self._apply(self.task.default)
                for _ in range(self.task.problem.spin_up):
                    self.process.step_forward()
        except Exception as error:
            raise RainError(f"The spin-up failed with {describe_failure(error)}.") from error

    def begin(self, start: int) -> None:
        """Take the first observation. A hindcast first takes on a row of the trajectory."""
        self.start, self.steps = start, 0
        task, process = self.task, self.process
        try:
            with self.randomness, np.errstate(all="ignore"):
                if task.problem.hindcast:
                    for quantity, (_, at) in zip(
                        task.scored.quantities, places(task.scored.fields), strict=True
                    ):
                        Place(process, str(quantity.source)).fill(
                            task.reference.rows[start][..., at]
                        )
                    _set_clock(process, start)
                if task.computes_first:
                    self._apply(task.default)
                    process.compute()
                self.observation = task.observed.read(process)
                self.state = (
                    self.observation if task.scored is task.observed else task.scored.read(process)
                )
        except RainError:
            raise
        except Exception as error:
            raise RainError(f"Starting the model failed with {describe_failure(error)}.") from error

    def _apply(self, action: Array) -> None:
        for index, (place, shape) in enumerate(
            zip(self._places, self.task.parameter_shapes, strict=True)
        ):
            value = action[..., self._parts[index]]
            if (raw := value.tobytes()) != self._values[index]:  # a setter may rebuild a matrix
                place.set(value.reshape(shape).copy() if shape else value.item())
                self._values[index] = raw

    def step(self, action: Array) -> None:
        """Hold an action for one decision. Call it with NumPy's floating-point warnings off."""
        task, process = self.task, self.process
        self.steps += 1
        if not np.isfinite(self.observation).all():
            return
        try:
            with self.randomness:
                self._apply(action)
                total = 0.0
                for _ in range(task.problem.substeps):
                    process.step_forward()
                    total = total + (last := task.scored.read(process))  # type: ignore[assignment]
                self.state = np.asarray(total / task.problem.substeps)
                self.observation = (
                    last if task.scored is task.observed else task.observed.read(process)
                )
        except Exception as error:
            self.fail(error)

    def fail(self, error: Exception) -> None:
        """End the episode for a reason."""
        self.failure = f" ({describe_failure(error)})"
        self.observation, self.state = (
            np.full_like(x, np.nan) for x in (self.observation, self.state)
        )

    @property
    def target(self) -> Array:
        """What the state is scored against now."""
        return self.task.reference.at(self.start, self.steps)

"""Any climlab process as a model, with a check that each of its parameters really acts."""

import logging
from collections.abc import Iterator, Mapping
from functools import cache, cached_property
from typing import Any

import numpy as np

from rain.models.model import Description, Model, Variable
from rain.models.problem import Problem, describe_failure
from rain.support.arrays import Array
from rain.support.cores import one_blas_thread
from rain.support.errors import RainError, unknown

logger = logging.getLogger(__name__)


def _locate(process: Any, path: str) -> tuple[Any, str]:
    """Return what holds the last name in a dotted path, and that name."""
    holder, names = process, path.split(".")
    for depth, name in enumerate(names, start=1):
        children = holder if isinstance(holder, Mapping) else getattr(holder, "subprocess", {})
        if name not in children and not hasattr(holder, name):
            public = [*children, *(key for key in dir(holder) if not key.startswith("_"))]
            raise RainError(f"The model has nothing at {path!r}. {unknown('name', name, public)}")
        if depth < len(names):
            holder = children[name] if name in children else getattr(holder, name)
    return holder, names[-1]


class _Episode:
    """One process, from its initial state."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.failure = problem, ""
        try:
            self.process = problem.build()
            if not hasattr(self.process, "step_forward"):
                raise RainError(
                    "'build' must return a climlab process, with a step_forward method."
                )
            self._places = [_locate(self.process, p.path) for p in problem.parameters]
            self._values = [np.nan] * len(self._places)
            self.observation = self._observe()
        except RainError:
            raise
        except Exception as error:
            raise RainError(f"Building the model failed with {describe_failure(error)}.") from error

    def _observe(self) -> Array:
        observe = self.problem.observe
        if isinstance(observe, str):
            holder, name = _locate(self.process, observe)
            seen = holder[name] if isinstance(holder, Mapping) else getattr(holder, name)
        else:
            seen = observe(self.process)
        return np.array(seen, float).ravel()

    def _set(self, index: int, value: float) -> None:
        holder, name = self._places[index]
        if isinstance(holder, dict):
            holder[name] = value
        else:
            old = getattr(holder, name)
            setattr(holder, name, np.full_like(old, value, float) if np.ndim(old) else value)
        self._values[index] = value

    def step(self, action: Array) -> Array:
        """Return the next observation, which is NaN from the moment that the model fails."""
        if np.isfinite(self.observation).all():
            try:
                with np.errstate(all="ignore"), one_blas_thread():
                    for index, value in enumerate(action.tolist()):
                        if value != self._values[index]:  # a setter may rebuild a whole matrix
                            self._set(index, value)
                    self.process.step_forward()
                    self.observation = self._observe()
            except Exception as error:
                self.failure = f" ({describe_failure(error)})"
                self.observation = np.full_like(self.observation, np.nan)
        return self.observation


def _defaults(problem: Problem) -> Array:
    return np.array([parameter.default for parameter in problem.parameters], float)


@cache
def _control_run(problem: Problem) -> Array:
    """Return the (step, observation) of an episode under the defaults."""
    episode, repeat = _Episode(problem), _Episode(problem)
    if episode.process is repeat.process:
        raise RainError(
            "'build' returned the same model twice. Make a new one inside the function."
        )
    if not np.isfinite(episode.observation).all():
        raise RainError("The model's first observation is not finite. Check 'build' and 'observe'.")
    seen = np.array([episode.step(_defaults(problem)) for _ in range(problem.episode_steps)])
    if len(broken := np.flatnonzero(~np.isfinite(seen).all(1))):
        action = ", ".join(f"{p.path}={p.default:.4g}" for p in problem.parameters)
        raise RainError(
            f"The model blew up at step {broken[0] + 1}, under the default action {action}"
            f"{episode.failure}. Shorten its time step, or change the defaults."
        )
    if not np.array_equal(repeat.step(_defaults(problem)), seen[0]):
        logger.warning(
            "Two builds of the model gave different first steps. Unless 'build' fixes any random "
            "seed and shares no state, idle parameters go unnoticed and runs do not repeat."
        )
    return seen


def _departures(problem: Problem, index: int) -> Iterator[bool]:
    """Hold a parameter at each bound, and yield whether each step differs from the control run."""
    parameter, control = problem.parameters[index], _control_run(problem)
    for bound in {parameter.low, parameter.high} - {parameter.default}:
        episode, action = _Episode(problem), _defaults(problem)
        # The first step keeps the default, to catch a value that the model reads only once.
        episode.step(action)
        action[index] = bound
        for expected in control[1:]:
            yield not np.allclose(episode.step(action), expected, rtol=1e-12, atol=0)


@cache
def idle_parameters(problem: Problem) -> list[str]:
    """Return the paths of the parameters that change nothing observed in a whole episode."""
    return [p.path for i, p in enumerate(problem.parameters) if not any(_departures(problem, i))]


def _target(problem: Problem, size: int) -> Array:
    try:
        target = np.broadcast_to(np.array(problem.target, float).ravel(), size).copy()
    except (ValueError, TypeError) as error:
        raise RainError(
            f"'target' must be one number, or {size}: one for each observed."
        ) from error
    if np.isinf(target).any() or np.isnan(target).all():
        raise RainError(
            "'target' needs finite values, with NaN only where nothing is to be scored."
        )
    return target


class ClimlabModel(Model):
    """Copies of a user's problem. Its run under the defaults sets the scales for learning."""

    def __init__(self, copies: int, problem: Problem, allow_idle_parameters: bool = False) -> None:
        self.problem, control = problem, _control_run(problem)
        size = control.shape[1]
        self._target = _target(problem, size)
        self._scored = np.isfinite(self._target)
        if not allow_idle_parameters and (idle := idle_parameters(problem)):
            raise RainError(
                f"Changing {', '.join(map(repr, idle))} has no effect on the model. climlab often "
                "copies a value into a subprocess when it is built, so give the path of the "
                "subprocess that uses it. To go on regardless, set allow_idle_parameters: true."
            )
        centre = np.where(self._scored, self._target, control.mean(0))
        spread = float(np.sqrt(np.mean((control - centre) ** 2))) or 1.0
        name = problem.observe if isinstance(problem.observe, str) else "observation"
        description = Description(
            observations=tuple(Variable(f"{name}_{i}", problem.units) for i in range(size)),
            actions=tuple(Variable(p.path, p.units, p.low, p.high) for p in problem.parameters),
            default_action=_defaults(problem),
            episode_steps=problem.episode_steps,
            observation_centre=centre,
            observation_spread=np.full(size, spread),
            reward_spread=float(-self.control_rewards.mean()) or 1.0,
            reward_units="1" if problem.units == "1" else f"({problem.units})^2",
            target=self._target,
        )
        super().__init__(description, copies)
        self._episodes: dict[int, _Episode] = {}

    def _reward(self, observation: Array) -> Array:
        errors = np.ascontiguousarray((observation - self._target)[:, self._scored])
        with np.errstate(all="ignore"):
            return -(errors**2).mean(1)

    def _start(self, copy: int, seed: int | None) -> Array:
        self._episodes[copy] = _Episode(self.problem)
        return self._episodes[copy].observation

    def _advance(self, action: Array) -> tuple[Array, Array]:
        observation = np.array([self._episodes[copy].step(row) for copy, row in enumerate(action)])
        return observation, self._reward(observation)

    def _cause(self, copy: int) -> str:
        return self._episodes[copy].failure

    @cached_property
    def control_rewards(self) -> Array:
        """The rewards under the defaults."""
        return self._reward(_control_run(self.problem))

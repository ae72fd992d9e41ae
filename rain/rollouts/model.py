"""The batched simulation behind every environment, in NumPy and physical units."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from rain.coordinates.fields import Coordinate, Field, places
from rain.rollouts.comparisons import ANY_ACTION, TRAINED, Comparison
from rain.rollouts.means import Means
from rain.support.arrays import Array, all_finite
from rain.support.errors import RainError

if TYPE_CHECKING:
    from rain.coordinates.clock import Clock

RANDOM_EPISODES = 10  # that an evaluation averages, where one would say little
MOST_DECISIONS = 10_000_000  # in an episode
_MEMORIES_A_MEAN = 10  # so that consecutive means have all but independent weather
_LARGEST = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class Variable:
    """One component of an observation or an action."""

    name: str
    units: str
    low: float = -np.inf
    high: float = np.inf


def bounds(variables: Sequence[Variable]) -> tuple[Array, Array]:
    """Return the variables' lower and upper bounds."""
    return np.array([v.low for v in variables], float), np.array([v.high for v in variables], float)


@dataclass(frozen=True)
class Coupling:
    """How the calls of `rain_step` lead to a policy's decisions."""

    size: int  # of what a call sends, for each point
    inputs: list[int]  # the positions in it that the policy sees
    substeps: int  # calls for which a decision holds
    spin_up: int  # calls that get the defaults, before the first decision
    defaults: list[float]

    @property
    def keeps_count(self) -> bool:
        """Whether what a call returns depends on how many came before it."""
        return self.substeps > 1 or self.spin_up > 0


class Restart(NamedTuple):
    """A program's restart files, as arrays of bytes, and the model steps taken before them."""

    step: int
    files: dict[str, Array]


class Allowance(NamedTuple):
    """The episodes that a costly model gets for each purpose, unless the config says."""

    evaluation: int
    constant: int  # in the search for the best one
    linear: int  # in tuning linear feedback; with none, it is left out
    trials: int  # of each climate


@dataclass(frozen=True)
class Dates:
    """When a model's decisions fall."""

    clock: "Clock"
    substeps: int
    first_step: Callable[[int], int]  # the model steps before the free run that has some seed
    matter: bool  # whether the user gave the clock, or the target was matched by it


@dataclass(frozen=True)
class Description:
    """What a model observes and controls, and the typical sizes that learning scales by."""

    observations: tuple[Variable, ...]
    actions: tuple[Variable, ...]
    default_action: Array
    episode_steps: int
    observation_centre: Array
    observation_spread: Array
    reward_spread: float
    reward_units: str
    target: Array | None = None  # with time first, if it varies
    #: Set for a local policy. Observations and actions then have this axis before their last.
    points: Coordinate | None = None
    point_axes: tuple[Coordinate, ...] = ()  # those that the points run over, in C order
    hindcast_steps: int | None = None  # the length of training's episodes, if they are hindcasts
    #: What multiplies each scored value's squared error, if they do not all count alike.
    error_weights: Array | None = None
    trajectory: bool = False  # whether the target is a record of weather, which a long run leaves
    #: Changed climates, by name, each as `env_options`.
    scenarios: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    #: How "observations", "states" and "actions" divide into arrays. Without it, each is a number.
    fields: Mapping[str, tuple[Field, ...]] = field(default_factory=dict)
    coupling: Coupling | None = None  # set for a program
    fixed_length: bool = False  # whether the model refuses to run for longer than an episode
    cycle: int = 1  # the decisions after which the target comes round again
    target_ends: bool = False  # whether the target is a record that ends with the episode
    #: Whether the target holds means over time or space, so that an error is not state - target.
    compares_means: bool = False
    unmasked: Array | None = None  # where the model has a scored value, if it lacks some
    masked_inputs: Array | None = None  # where an observation only stands in for a missing value
    dates: Dates | None = None
    remarks: tuple[str, ...] = ()  # what was found and assumed in matching the target
    substeps: int = 1  # the model steps in a decision
    means: Means | None = None  # set if training is on the error of the model's time means
    continuing: bool = False  # whether training's episodes make one long run
    watched: int = 0  # how many of the last "states" are reported, but not rewarded
    #: The weights of each scored value within its own quantity, for measures of skill.
    skill_weights: Array | None = None
    has_held_out: bool = False
    has_own_reward: bool = False  # in place of the squared error
    #: Returns sums that change if the held-out or watched observations do.
    reported_sums: Callable[[], list[float]] = list
    true_response: Mapping[str, float] = field(default_factory=dict)  # by scenario
    variability: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # as observed

    @property
    def axes(self) -> tuple[int, ...]:
        """The axis of the points, or none."""
        return (len(self.points.values),) if self.points else ()

    @property
    def point_count(self) -> int:
        """How many transitions a step gives."""
        return math.prod(self.axes)

    def axes_of(self, field: Field) -> tuple[Coordinate, ...]:
        """Return all of a field's axes, those of the points first."""
        return self.point_axes + field.coordinates

    def fields_of(self, kind: str) -> tuple[Field, ...]:
        """Return the fields of "observations", "actions", or "states", which are what is scored."""
        variables = self.actions if kind == "actions" else self.observations
        return self.fields.get(kind) or tuple(Field(v.name, v.units) for v in variables)

    @property
    def year(self) -> float | None:
        """The decisions in which the seasons come round, if the model or its target has them."""
        if self.dates:
            clock = self.dates.clock
            return clock.dates.year / (clock.step_seconds * self.substeps)
        return self.cycle if self.cycle > 1 and not self.target_ends else None

    @property
    def mean_cycle(self) -> int:
        """The decisions that it takes to see all of a target of time means once."""
        assert self.means
        years = [part.year_steps / self.substeps for part in self.means.parts if part.year_steps]
        if len(years) < len(self.means.parts):
            years.append(self.time_mean_length)
        return round(max(years) if self.continuing else min(max(years), self.episode_steps))

    @property
    def time_mean_length(self) -> int:
        """The decisions over which the model's mean is comparable with a single time mean."""
        assert self.means
        if not self.means.weather.is_forced:
            return math.ceil(_MEMORIES_A_MEAN * self.means.weather.memory.max())
        return round(self.year) if self.continuing and self.year else self.episode_steps

    @property
    def rewarded(self) -> tuple[Field, ...]:
        """The fields of the states that earn a reward."""
        scored = self.fields_of("states")
        return scored[: len(scored) - self.watched]


class Model(ABC):
    """Independent copies of one simulation, stepped together. Subclasses supply the physics."""

    #: Whether every episode starts from the same state and depends on the actions alone.
    deterministic = True
    #: How many episodes an evaluation averages, unless the config says.
    usual_episodes = 1
    #: Set if the model is costly.
    allowance: Allowance | None = None
    #: How many runs of the model one episode takes.
    runs_an_episode = 1
    #: How long an episode of one copy takes, if that is worth telling a user.
    episode_seconds: float | None = None
    #: Anything that a user should be told before training.
    notice = ""

    def __init__(self, description: Description, copies: int) -> None:
        self.description = description
        self.copies = copies
        self.low, self.high = bounds(description.actions)
        self.elapsed = np.zeros(copies, int)
        self.observation = np.zeros((copies, *description.axes, len(description.observations)))
        self.action = np.tile(description.default_action, (copies, *description.axes, 1))
        #: Of the last step, as (copy, point). Only a model with points sets it.
        self.point_rewards = np.zeros((copies, description.point_count))
        self.episode_steps, self.hindcasting = description.episode_steps, False
        self.continuing = False  # whether a finished episode leads into the next
        self.reporting = False  # whether `reported` will be called
        self.terminated = np.zeros(copies, bool)
        self.moving = np.ones(copies, bool)  # the copies that the current step is for
        self.wanted = np.ones(copies, bool)  # the others' results are ignored, so need not be made
        self.source: Path | None = None  # the user's file that defines the physics, if known
        #: Set if a trial has shown how it answers, so that a fingerprint need play nothing.
        self.trial_answers: Array | None = None
        self.repeats_trials = True  # whether two episodes with one seed were the same
        #: Set if that trial took only an episode's first steps. It stands for what they would miss.
        self.inputs_digest: str | None = None

    def _prepare(self, seeds: Mapping[int, int | None]) -> None:  # noqa: B027
        """Before `_start`: do what is better done for all the restarting copies at once."""

    @abstractmethod
    def _start(self, copy: int, seed: int | None) -> Array:
        """Put one copy in its initial state, and return its observation."""

    @abstractmethod
    def _advance(self, action: Array) -> tuple[Array, Array]:
        """Step under a valid action, and return new observations and rewards.

        A model with more state than its observation must step only the copies that are `moving`.
        """

    def lengthened(self, steps: int) -> Self:
        """Let episodes run on for more steps than the problem gives them."""
        self.episode_steps = steps
        return self

    def for_training(self) -> Self:
        """Make episodes hindcasts, if the problem has them. Otherwise they are free runs."""
        if steps := self.description.hindcast_steps:
            self.episode_steps, self.hindcasting = steps, True
        return self

    def continued(self) -> Self:
        """Let each episode go on from where the last one ended, if the problem asks for that."""
        self.continuing = self.description.continuing
        return self

    def for_skill(self) -> Self:
        """Let later episodes follow the held-out and watched observations too."""
        self.reporting = True
        return self

    def reported(self, copy: int) -> list[tuple[str, Comparison]]:
        """Return what the last step compared in one copy, with the part that each belongs to."""
        return [(TRAINED, Comparison(self.state[copy], self.target_now[copy], [(ANY_ACTION, 1.0)]))]

    @property
    def restarts(self) -> list[Restart | None]:
        """What each copy's episode began from, where that is a program's own files."""
        return [None] * self.copies

    def begin_again(self, restarts: Sequence[Restart | None]) -> None:  # noqa: B027
        """Forget the episodes so far. The next ones begin from these files, or else afresh."""

    @property
    def state(self) -> Array:
        """What is scored, for each copy."""
        return self.observation

    @property
    def target_now(self) -> Array:
        """What the state is scored against, or NaN where nothing is."""
        target = self.description.target
        return np.broadcast_to(np.nan if target is None else target, self.observation.shape)

    @property
    def errors(self) -> Array:
        """The model less the target, in whatever the last step scored; and NaN elsewhere."""
        return self.state - self.target_now

    def everywhere(self, action: Array) -> Array:
        """Spread one action, or one for each copy, over the copies and any points."""
        rows = action[..., None, :] if self.description.points else action
        return np.broadcast_to(rows, self.action.shape)

    def reset(self, which: Array | None = None, seeds: Sequence[int] | None = None) -> Array:
        """Restart the copies in the mask `which` (default: all), and return all observations."""
        self.observation = self.observation.copy()
        copies = range(self.copies) if which is None else np.flatnonzero(which).tolist()
        chosen = {copy: None if seeds is None else seeds[copy] for copy in copies}
        self._prepare(chosen)
        for copy, seed in chosen.items():
            self.observation[copy] = self._start(copy, seed)
            self.elapsed[copy] = 0
            self.terminated[copy] = False
        return self.observation

    def step(self, action: Array, which: Array | None = None) -> tuple[Array, Array, Array, Array]:
        """Return observation, reward, terminated and truncated. Actions are clipped to bounds.

        Copies outside the mask `which` stay as they are, with no reward.
        """
        if action.shape != self.action.shape:
            names = ", ".join(variable.name for variable in self.description.actions)
            raise RainError(
                f"The action has shape {action.shape}; give {self.action.shape}, "
                f"one row ({names}) for each copy, and any point."
            )
        if not all_finite(action):
            raise RainError(f"The action must be finite, but it is {action.tolist()!s:.200}.")
        self.action = np.minimum(np.maximum(action, self.low), self.high)
        self.moving[:] = True if which is None else which
        self.elapsed += self.moving
        before = self.observation
        self.observation, reward = self._advance(self.action)
        if which is not None:
            self.observation[~which], reward[~which] = before[~which], 0.0
        truncated = self.elapsed >= self.episode_steps
        return self.observation, reward, self.terminated.copy(), truncated

    def replay(self, histories: Sequence[Array], seeds: Sequence[int]) -> None:
        """Rebuild the state of unfinished runs from their actions, so that nothing is pickled."""
        self.reset(seeds=seeds)
        lengths, action = np.array([len(history) for history in histories]), self.action.copy()
        for step in range(lengths.max()):
            for copy in np.flatnonzero(step < lengths).tolist():
                action[copy] = histories[copy][step]
            truncated = self.step(action, step < lengths)[3]
            if self.continuing and truncated.any():
                self.reset(truncated, seeds)

    def close(self) -> None:  # noqa: B027
        """Release whatever the copies hold."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def blow_ups(self, reward: Array) -> dict[int, str]:
        """Describe each copy that the last step left non-finite, or too large for float32."""
        finite = (
            np.maximum(abs(reward), abs(self.observation).reshape(self.copies, -1).max(1))
            < _LARGEST
        )
        if finite.all():
            return {}
        what = "program failed" if self.description.coupling else "model blew up"
        return {
            copy: f"the {what} at step {self.elapsed[copy]} of its episode, "
            f"under the action {self.describe_action(self.action[copy])}{self.cause(copy)}"
            for copy in np.flatnonzero(~finite).tolist()
        }

    def require_finite(self, reward: Array) -> None:
        """Raise if the last step blew up."""
        for message in self.blow_ups(reward).values():
            remedy = " Narrow the bounds or shorten the time step." * (
                not self.description.coupling
            )
            raise RainError(f"Stopped: {message}.{remedy}")

    def cause(self, copy: int) -> str:
        """Return what is known of why a copy failed, in brackets after a space."""
        return ""

    def describe_action(self, action: Array) -> str:
        """Spell out an action, by name."""
        parts = []
        for each, at in places(self.description.fields_of("actions")):
            least, most = action[..., at].min(), action[..., at].max()
            parts.append(f"{each.name}={least:z.4g}" + f" to {most:z.4g}" * bool(least != most))
        return ", ".join(parts)

    @cached_property
    def control_rewards(self) -> Array:
        """A reward for each step of an episode that no action changes, for learners to subtract."""
        return np.zeros(self.description.episode_steps)

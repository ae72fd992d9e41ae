"""Define `Model`, the batched simulation behind every environment, and its `Description`.

Everything here is in NumPy and in physical units. A decision is one step of the agent, during which
the simulation takes `substeps` steps of its own.
"""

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

RANDOM_EPISODES = 10  # how many an evaluation averages, for a model whose episodes differ
MOST_DECISIONS = 10_000_000  # in an episode
#: A time mean lasts this many times the weather's memory, so successive means are independent.
_MEMORIES_PER_MEAN = 10
_LARGEST_FLOAT32 = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class Variable:
    """One component of an observation or an action."""

    name: str
    units: str
    low: float = -np.inf
    high: float = np.inf


def bounds(variables: Sequence[Variable]) -> tuple[Array, Array]:
    """Return the variables' lower and upper bounds."""
    low = np.array([variable.low for variable in variables], float)
    high = np.array([variable.high for variable in variables], float)
    return low, high


@dataclass(frozen=True)
class Coupling:
    """How the calls of `rain_step` lead to a policy's decisions."""

    size: int  # how many numbers a call sends for each point
    inputs: list[int]  # the indices of those that the policy sees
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

    evaluation: int  # to evaluate a policy
    constant: int  # to search for the best constant
    linear: int  # to tune linear feedback, which is left out if this is 0
    trials: int  # to try each climate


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
    episode_steps: int  # the decisions in an episode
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
    trajectory: bool = False  # whether the target is a record of weather, which no free run tracks
    #: Changed climates, by name, each as `env_options`.
    scenarios: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    #: How "observations", "states" and "actions" divide into arrays. Without it, each is a number.
    fields: Mapping[str, tuple[Field, ...]] = field(default_factory=dict)
    coupling: Coupling | None = None  # set if the model is a separate program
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
    #: Returns checksums of the held-out and watched observations, to tell if they have changed.
    reported_sums: Callable[[], list[float]] = list
    true_response: Mapping[str, float] = field(default_factory=dict)  # by scenario
    variability: Mapping[str, Mapping[str, float]] = field(default_factory=dict)  # as observed

    @property
    def axes(self) -> tuple[int, ...]:
        """The shape of the points' axis: (points,) for a local policy, and () otherwise."""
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
        parts = self.means.parts
        lengths = [part.year_steps / self.substeps for part in parts if part.year_steps]
        if len(lengths) < len(parts):  # some part is a single time mean
            lengths.append(self.time_mean_length)
        longest = max(lengths)
        return round(longest if self.continuing else min(longest, self.episode_steps))

    @property
    def time_mean_length(self) -> int:
        """The decisions over which the model's mean is comparable with a single time mean."""
        assert self.means
        if not self.means.weather.is_forced:
            return math.ceil(_MEMORIES_PER_MEAN * self.means.weather.memory.max())
        return round(self.year) if self.continuing and self.year else self.episode_steps

    @property
    def rewarded(self) -> tuple[Field, ...]:
        """The fields of the states that earn a reward."""
        scored = self.fields_of("states")
        return scored[: len(scored) - self.watched]


class Model(ABC):
    """Independent copies of one simulation, stepped together.

    A subclass supplies the physics, in `_start` and `_advance`. Every array has the copies along
    its first axis. For a local policy, observations and actions have the points along their second.

    Args:
        description: What the model observes and controls.
        copies: How many copies to run.
    """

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
        self.elapsed = np.zeros(copies, int)  # the decisions so far in each copy's episode
        self.observation = np.zeros((copies, *description.axes, len(description.observations)))
        self.action = np.tile(description.default_action, (copies, *description.axes, 1))
        #: The last step's rewards, as (copy, point). Only a model with points sets them.
        self.point_rewards = np.zeros((copies, description.point_count))
        self.episode_steps = description.episode_steps
        self.hindcasting = False  # whether episodes start from observed states
        self.continuing = False  # whether a finished episode leads into the next
        self.reporting = False  # whether `reported` will be called
        self.terminated = np.zeros(copies, bool)
        self.moving = np.ones(copies, bool)  # the copies that the current step is for
        self.wanted = np.ones(copies, bool)  # the copies whose results will be used
        self.source: Path | None = None  # the user's file that defines the physics, if known
        #: What the model returned in a trial run, if it had one. A fingerprint then needs no run.
        self.trial_answers: Array | None = None
        self.repeats_trials = True  # whether two episodes with one seed were the same
        #: A digest of the model's inputs, if that trial was too short to show every change in them.
        self.inputs_digest: str | None = None

    def _prepare(self, seeds: Mapping[int, int | None]) -> None:  # noqa: B027
        """Do any work that all the restarting copies can share, before `_start` is called."""

    @abstractmethod
    def _start(self, copy: int, seed: int | None) -> Array:
        """Put one copy in its initial state, and return its observation."""

    @abstractmethod
    def _advance(self, action: Array) -> tuple[Array, Array]:
        """Step under a valid action, and return new observations and rewards.

        A model with more state than its observation must step only the copies that are `moving`.
        """

    def lengthened(self, steps: int) -> Self:
        """Set the number of decisions in an episode, for a longer run, and return the model."""
        self.episode_steps = steps
        return self

    def for_training(self) -> Self:
        """Make episodes hindcasts, if the problem has them. Otherwise they are free runs."""
        if self.description.hindcast_steps:
            self.episode_steps = self.description.hindcast_steps
            self.hindcasting = True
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
        """Return the last step's comparisons in one copy, each marked TRAINED or HELD_OUT."""
        comparison = Comparison(self.state[copy], self.target_now[copy], [(ANY_ACTION, 1.0)])
        return [(TRAINED, comparison)]

    @property
    def restarts(self) -> list[Restart | None]:
        """The restart files that each copy's episode began from, or None if it had none."""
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
        """Take one decision.

        Args:
            action: An array of the shape (copy, action), or (copy, point, action) for a local
                policy. It is clipped to the bounds.
            which: A mask of the copies to step, or None for all. The others stay as they are, with
                no reward.

        Returns:
            The observation, reward, terminated and truncated of each copy, as in Gymnasium.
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
            self.observation[~which] = before[~which]
            reward[~which] = 0.0
        truncated = self.elapsed >= self.episode_steps
        return self.observation, reward, self.terminated.copy(), truncated

    def replay(self, histories: Sequence[Array], seeds: Sequence[int]) -> None:
        """Rebuild the state of unfinished runs from their actions, so that nothing is pickled.

        Args:
            histories: Each copy's actions so far, with the step as the first axis.
            seeds: The seed that each copy's run began with.
        """
        self.reset(seeds=seeds)
        lengths = np.array([len(history) for history in histories])
        action = self.action.copy()
        for step in range(lengths.max()):
            is_replaying = step < lengths
            for copy in np.flatnonzero(is_replaying).tolist():
                action[copy] = histories[copy][step]
            _, _, _, truncated = self.step(action, is_replaying)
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
        largest_observation = abs(self.observation).reshape(self.copies, -1).max(1)
        finite = np.maximum(abs(reward), largest_observation) < _LARGEST_FLOAT32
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
            if self.description.coupling:
                raise RainError(f"Stopped: {message}.")
            raise RainError(f"Stopped: {message}. Narrow the bounds or shorten the time step.")

    def cause(self, copy: int) -> str:
        """Return why a copy failed, as " (the reason)", or "" if that is not known."""
        return ""

    def describe_action(self, action: Array) -> str:
        """Return an action as text, with each parameter's name and its value or range."""
        parts = []
        for each, at in places(self.description.fields_of("actions")):
            least, most = action[..., at].min(), action[..., at].max()
            if least == most:
                parts.append(f"{each.name}={least:z.4g}")
            else:
                parts.append(f"{each.name}={least:z.4g} to {most:z.4g}")
        return ", ".join(parts)

    @cached_property
    def control_rewards(self) -> Array:
        """A baseline reward for each step of an episode, which learners subtract from theirs.

        No action changes it, so it lowers the rewards' variance and leaves the best policy alone.
        """
        return np.zeros(self.description.episode_steps)

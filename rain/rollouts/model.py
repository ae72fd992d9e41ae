"""The batched simulation behind every environment, in NumPy and in physical units."""

from abc import ABC, abstractmethod
from collections.abc import Generator, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from rain.coordinates.fields import field_slices
from rain.rollouts.comparisons import ANY_ACTION, TRAINED, Comparison
from rain.rollouts.description import Description, bounds
from rain.support.arrays import Array, all_finite
from rain.support.errors import RainError

RANDOM_EPISODES = 10  # how many an evaluation averages, for a model whose episodes differ
#: The observation, reward, terminated and truncated of each copy.
Step = tuple[Array, Array, Array, Array]
LARGEST_FLOAT32 = float(np.finfo(np.float32).max)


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
    runs_per_episode = 1
    #: How long an episode of one copy takes, if that is worth telling a user.
    episode_seconds: float | None = None
    #: Whether its episodes can be played on the other machines of a Ray cluster.
    can_be_spread = False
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
        #: Likewise, what it returned in a whole episode under the default parameters.
        self.control_answers: Array | None = None
        #: A digest of the executables that were running at a program's first call.
        self.programs_digest: str | None = None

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

    def set_episode_steps(self, steps: int) -> None:
        """Set the number of decisions in later episodes, as for a longer run."""
        self.episode_steps = steps

    def start_hindcasting(self) -> None:
        """Make later episodes hindcasts, if the problem has them. Otherwise they are free runs."""
        if self.description.hindcast_steps:
            self.episode_steps = self.description.hindcast_steps
            self.hindcasting = True

    def start_training(self) -> None:
        """Make later episodes training's: hindcasts, or one long run, if the problem says so."""
        self.start_hindcasting()
        self.continuing = self.description.continuing

    def start_reporting(self) -> None:
        """Let later episodes follow the held-out and watched observations too."""
        self.reporting = True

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

    def broadcast_action(self, action: Array) -> Array:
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

    def step(self, action: Array, which: Array | None = None) -> Step:
        """Take one decision.

        Args:
            action: An array of the shape (copy, action), or (copy, point, action) for a local
                policy. It is clipped to the bounds.
            which: A mask of the copies to step, or None for all. The others stay as they are, with
                no reward.

        Returns:
            The observation, reward, terminated and truncated of each copy, as in Gymnasium.
        """
        self._begin_step(action, which)
        return self._end_step(*self._advance(self.action), which)

    def stepping(self, action: Array) -> Generator[None, None, Step]:
        """Do as `step` does, but yield wherever a program is busy, so that others can run."""
        yield from ()
        return self.step(action)

    def _begin_step(self, action: Array, which: Array | None) -> None:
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

    def _end_step(self, observation: Array, reward: Array, which: Array | None) -> Step:
        before = self.observation
        self.observation = observation
        if which is not None:
            self.observation[~which] = before[~which]
            reward[~which] = 0.0
        truncated = self.elapsed >= self.episode_steps
        return self.observation, reward, self.terminated.copy(), truncated

    def replay(self, histories: Sequence[Sequence[Array]], seeds: Sequence[int]) -> dict[int, str]:
        """Rebuild the state of unfinished runs from their actions, so that nothing is pickled.

        Args:
            histories: Each copy's actions so far, with the step as the first axis.
            seeds: The seed that each copy's run began with.

        Returns:
            What went wrong, for each copy that failed on the way.
        """
        self.reset(seeds=seeds)
        failures = self.blow_ups(np.zeros(self.copies))
        lengths = np.array([len(history) for history in histories])
        action = self.action.copy()
        for step in range(lengths.max()):
            is_replaying = step < lengths
            for copy in np.flatnonzero(is_replaying).tolist():
                action[copy] = histories[copy][step]
            _, reward, _, truncated = self.step(action, is_replaying)
            failures = self.blow_ups(reward) | failures
            if self.continuing and truncated.any():
                self.reset(truncated, seeds)
        return self.blow_ups(np.zeros(self.copies)) | failures

    def close(self) -> None:  # noqa: B027
        """Release whatever the copies hold."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def blow_ups(self, reward: Array) -> dict[int, str]:
        """Describe each copy that the last step left non-finite, or too large for float32."""
        largest_observation = abs(self.observation).reshape(self.copies, -1).max(1)
        finite = np.maximum(abs(reward), largest_observation) < LARGEST_FLOAT32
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
        for each, at in field_slices(self.description.fields_of("actions")):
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

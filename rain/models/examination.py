"""What RAIN learns of a problem before training: its default run, its randomness, what acts."""

import json
import logging
import time
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import astuple, dataclass
from functools import cached_property, lru_cache
from itertools import chain, repeat
from typing import Any

import numpy as np

from rain.models.builder import copies_faithfully
from rain.models.episode import Episode, together
from rain.models.fields import places
from rain.models.paths import namesakes
from rain.models.problem import Problem
from rain.models.programs.launcher import file_versions
from rain.models.programs.program import Program
from rain.models.rollout import EVALUATION_SEED, FIRST_SPARE_EPISODE
from rain.models.task import Task
from rain.support.arrays import Array
from rain.support.errors import RainError
from rain.support.user_code import describe_failure

logger = logging.getLogger(__name__)

_SEED = EVALUATION_SEED + FIRST_SPARE_EPISODE
_SAMPLED_STEPS = 100  # of hindcasts, to set the scales for learning
_KEPT_DRAWS = 200  # of a model that takes no seed: enough for evaluations, little beside memory


@dataclass(frozen=True)
class Sample:
    """Steps under the default action. Each array has the steps first."""

    observations: Array
    states: Array
    rewards: Array  # (step, point)


class Examination:
    """`control` is a whole episode under the defaults."""

    @np.errstate(all="ignore")
    def __init__(self, problem: Problem, options: Mapping[str, Any]) -> None:
        if isinstance(problem, Program):
            logger.info(
                "Trying the program%s: three episodes, and at most two for each parameter.",
                f" with {dict(options)}" * bool(options),
            )
        self.problem, self.task = problem, Task(problem, options)
        self._start, began = self.task.reference.start(_SEED), time.perf_counter()
        builder, episode = self.task.builder, self._episode()
        self.control = self._default_run(episode, problem.episode_steps)
        self.episode_seconds = time.perf_counter() - began
        builder.generators = episode.randomness.used
        self.deterministic = self._repeats(self._episode(_SEED + 1))
        self.comparable = self.deterministic or self._repeats(self._episode())
        if not (self.deterministic or (builder.takes_seed and self.comparable)):
            logger.warning(
                "The model is random, %s. RAIN averages its episodes%s. "
                + (
                    "Seed its random numbers with rain_seed()."
                    if self.task.outside
                    else "Write 'build(seed)', and draw from np.random.default_rng(seed)."
                ),
                "beyond the seed that it takes" if builder.takes_seed else "and takes no seed",
                "" if self.comparable else ", but its runs will not repeat or resume exactly",
            )
        #: Whether a hindcast may use the last one's process, which saves building another.
        self.reusable = False
        self.fixed_length = self.task.outside and not self._runs_on()
        if not self.task.outside:
            self._find_shortcuts(episode)

    def _find_shortcuts(self, episode: Episode) -> None:
        """See what copying or reusing a process can do, after the control `episode`."""
        problem, builder = self.problem, self.task.builder
        if not self.comparable and copies_faithfully(episode.process):
            # Copies of one draw at least start alike, and carry their generators with them.
            firsts = EVALUATION_SEED, _SEED
            builder.kept_seeds = {first + n for first in firsts for n in range(_KEPT_DRAWS)}
            self.control = self._default_run(self._episode(), problem.episode_steps)
            self.comparable = self._repeats(self._episode())
        if self.deterministic and problem.spin_up and copies_faithfully(episode.process):
            self.task.spun_up = self._episode().process
        if self.deterministic and problem.hindcast:
            episode.step(np.broadcast_to(problem.limits[1], self.task.default.shape))
            episode.begin(self._start)
            self.reusable = self._repeats(episode)

    def _episode(
        self, seed: int = _SEED, start: int | None = None, decisions: int | None = None
    ) -> Episode:
        episode = Episode(self.task, seed, self._start if start is None else start, decisions)
        together([episode.starting()])
        return episode

    def _runs_on(self) -> bool:
        """Whether a program can be asked for more than an episode's steps."""
        steps = self.problem.episode_steps + 1
        try:
            self._default_run(self._episode(decisions=steps), steps)
        except RainError:
            return False
        return True

    def _default_run(self, episode: Episode, steps: int) -> Sample:
        task, found = self.task, []
        if not np.isfinite(episode.observation).all():
            raise RainError(
                "The model's first observation is not finite. Check 'build' and 'observe'."
            )
        for step in range(1, steps + 1):
            episode.step(task.default)
            if not np.isfinite(episode.observation).all():
                action = ", ".join(
                    f"{p.path}={p.limits[2].mean():.4g}" for p in self.problem.parameters
                )
                what, remedy = (
                    ("program failed", f"An episode of {steps} steps is {task.calls(steps)} calls")
                    if task.outside
                    else ("model blew up", "Shorten its time step, or change the defaults")
                )
                raise RainError(
                    f"The {what} at step {step}, under the default action {action}"
                    f"{episode.failure}. {remedy}."
                )
            found.append((episode.observation, episode.state, episode.target))
        episode.close()
        observations, states, targets = map(np.array, zip(*found, strict=True))
        try:
            rewards = task.scoring.rewards(states, targets, np.array([task.default] * steps))
        except RainError:
            raise
        except Exception as error:
            raise RainError(f"'reward' failed with {describe_failure(error)}.") from error
        if not np.isfinite(rewards).all():
            raise RainError(
                "The reward is not finite under the defaults. Check 'score' and 'reward'."
            )
        return Sample(observations, states, rewards)

    @cached_property
    def training(self) -> Sample:
        """What training's episodes are like before any learning."""
        if self.problem.hindcast is None:
            return self.control
        steps, samples = self.problem.hindcast.steps, []
        episode = self._episode() if self.reusable else None
        count = 3 if self.task.outside else max(_SAMPLED_STEPS // steps, 10)
        for seed in range(_SEED, _SEED + count):
            start = self.task.reference.start(seed, hindcast=True)
            if episode and self.reusable:
                episode.begin(start)
            else:
                episode = self._episode(seed, start, steps)
            with np.errstate(all="ignore"):
                samples.append(astuple(self._default_run(episode, steps)))
        return Sample(*map(np.concatenate, zip(*samples, strict=True)))

    def _agreement(self, episode: Episode, actions: Iterable[Array], rtol: float) -> Iterator[bool]:
        """Yield whether each step is the control's."""
        control = zip(self.control.observations, self.control.states, strict=True)
        for action, expected in zip(actions, control, strict=False):
            episode.step(action)
            pairs = zip((episode.observation, episode.state), expected, strict=True)
            yield all(np.allclose(x, y, rtol, 0, equal_nan=True) for x, y in pairs)

    def _repeats(self, episode: Episode) -> bool:
        return all(self._agreement(episode, repeat(self.task.default), 0))

    @np.errstate(all="ignore")
    def _acts(self, at: slice) -> bool:
        """Hold a parameter at each bound, and see whether anything departs from the control."""
        default = self.task.default
        for bound in self.problem.limits[:2]:
            held = default.copy()
            held[..., at] = bound[at]
            # The first step keeps the default, to catch a value that the model reads only once.
            if not all(self._agreement(self._episode(), chain([default], repeat(held)), 1e-12)):
                return True
        return False

    @cached_property
    def idle(self) -> list[str]:
        """The paths of the parameters that change nothing observed or scored in a whole episode."""
        if not self.comparable:
            logger.warning("Its noise hides whether each parameter acts, so that is not checked.")
            return []
        return [field.name for field, at in places(self.task.action_fields) if not self._acts(at)]

    def require_acting(self) -> None:
        """Raise if a parameter is idle."""
        if not self.idle:
            return
        hint = "The program must use what rain_step returns, after every call"
        if not self.task.outside:
            others = namesakes(self._episode().process, self.idle[0])[:4]
            hint = (
                "climlab often copies a value into a subprocess when it is built, so give the path "
                "of the subprocess that uses it"
            ) + f", perhaps {' or '.join(map(repr, others))}" * bool(others)
        raise RainError(
            f"Changing {', '.join(map(repr, self.idle))} has no effect on the model. {hint}. "
            "To go on regardless, set allow_idle_parameters: true."
        )


@lru_cache(maxsize=16)
def _examined(problem: Problem, options: str, files: object) -> Examination:
    return Examination(problem, json.loads(options))


def examine(problem: Problem, options: Mapping[str, Any]) -> Examination:
    """Return a problem's examination, which is made once for all of a process's models."""
    try:
        key = json.dumps(options, sort_keys=True)
    except TypeError:  # options passed from Python that are not plain values
        return Examination(problem, options)
    files = tuple(file_versions(problem)) if isinstance(problem, Program) else ()
    return _examined(problem, key, files)

"""What RAIN learns of a problem before training: its default run, its randomness, what acts."""

import json
import logging
from collections.abc import Iterator, Mapping
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from rain.models.builder import Builder, copies_faithfully
from rain.models.episode import Episode
from rain.models.paths import namesakes
from rain.models.problem import Problem
from rain.models.rollout import EVALUATION_SEED, FIRST_SPARE_EPISODE
from rain.support.arrays import Array
from rain.support.errors import RainError

logger = logging.getLogger(__name__)

_SEED = EVALUATION_SEED + FIRST_SPARE_EPISODE
_KEPT_DRAWS = 200  # of a model that takes no seed: enough for evaluations, little beside memory


class Examination:
    """`control` is the (step, observation) of an episode under the defaults."""

    def __init__(self, problem: Problem, options: Mapping[str, Any]) -> None:
        self.problem, self.builder = problem, Builder(problem, options)
        builder, episode = self.builder, Episode(self.builder, _SEED)
        self.control = self._default_run(episode)
        builder.generators = episode.randomness.used
        self.deterministic = self._repeats(_SEED + 1)
        self.comparable = self.deterministic or self._repeats(_SEED)
        if not (self.deterministic or (builder.takes_seed and self.comparable)):
            logger.warning(
                "The model is random, %s. RAIN averages its episodes%s. Write 'build(seed)', and "
                "draw from np.random.default_rng(seed).",
                "beyond the seed that 'build' takes" if builder.takes_seed else "and takes no seed",
                "" if self.comparable else ", but its runs will not repeat or resume exactly",
            )
        if not self.comparable and copies_faithfully(episode.process):
            # Copies of one draw at least start alike, and carry their generators with them.
            firsts = EVALUATION_SEED, _SEED
            builder.kept_seeds = {first + n for first in firsts for n in range(_KEPT_DRAWS)}
            self.control = self._default_run(Episode(builder, _SEED))
            self.comparable = self._repeats(_SEED)

    def _default_run(self, episode: Episode) -> Array:
        problem = self.problem
        if not np.isfinite(episode.observation).all():
            raise RainError(
                "The model's first observation is not finite. Check 'build' and 'observe'."
            )
        seen = np.array([episode.step(problem.defaults) for _ in range(problem.episode_steps)])
        if len(broken := np.flatnonzero(~np.isfinite(seen).all(1))):
            action = ", ".join(f"{p.path}={p.default:.4g}" for p in problem.parameters)
            raise RainError(
                f"The model blew up at step {broken[0] + 1}, under the default action {action}"
                f"{episode.failure}. Shorten its time step, or change the defaults."
            )
        return seen

    def _repeats(self, seed: int) -> bool:
        episode = Episode(self.builder, seed)
        return all(np.array_equal(episode.step(self.problem.defaults), x) for x in self.control)

    def _departures(self, index: int) -> Iterator[bool]:
        """Hold a parameter at each bound, and yield whether each step differs from the control."""
        parameter = self.problem.parameters[index]
        for bound in {parameter.low, parameter.high} - {parameter.default}:
            episode, action = Episode(self.builder, _SEED), self.problem.defaults
            # The first step keeps the default, to catch a value that the model reads only once.
            episode.step(action)
            action[index] = bound
            for expected in self.control[1:]:
                yield not np.allclose(episode.step(action), expected, rtol=1e-12, atol=0)

    @cached_property
    def idle(self) -> list[str]:
        """The paths of the parameters that change nothing observed in a whole episode."""
        if not self.comparable:
            logger.warning("Its noise hides whether each parameter acts, so that is not checked.")
            return []
        return [
            p.path for i, p in enumerate(self.problem.parameters) if not any(self._departures(i))
        ]

    def require_acting(self) -> None:
        """Raise if a parameter is idle."""
        if self.idle:
            others = namesakes(Episode(self.builder, _SEED).process, self.idle[0])[:4]
            hint = f", perhaps {' or '.join(map(repr, others))}" if others else ""
            raise RainError(
                f"Changing {', '.join(map(repr, self.idle))} has no effect on the model. climlab "
                "often copies a value into a subprocess when it is built, so give the path of the "
                f"subprocess that uses it{hint}. To go on regardless, set "
                "allow_idle_parameters: true."
            )


@lru_cache(maxsize=16)
def _examined(problem: Problem, options: str) -> Examination:
    return Examination(problem, json.loads(options))


def examine(problem: Problem, options: Mapping[str, Any]) -> Examination:
    """Return a problem's examination, which is made once for all of a process's models."""
    try:
        key = json.dumps(options, sort_keys=True)
    except TypeError:  # options passed from Python that are not plain values
        return Examination(problem, options)
    return _examined(problem, key)

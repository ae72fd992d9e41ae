"""Play episodes in every copy of a model, and keep training's seeds apart from evaluation's."""

import math
from collections.abc import Callable, Container, Generator
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache

import numpy as np

from rain.rollouts.description import Description
from rain.rollouts.model import Model
from rain.rollouts.thinning import some_steps
from rain.support.arrays import Array, all_finite
from rain.support.interleaving import to_the_end

#: What `playing` yields between one step and the next. Within a step it yields None.
STEPPED = True

# Episode n of a rollout has the seed EVALUATION_SEED + n, for every agent and baseline alike.
EVALUATION_SEED = 1_000_000
#: The first of the episodes that serve to choose or to examine, and never to score.
FIRST_SPARE_EPISODE = 1_000_000
#: The seed of the first spare episode, with which a problem is first tried.
TRIAL_SEED = EVALUATION_SEED + FIRST_SPARE_EPISODE
_FIRST_TRAINING_SEED = 2**30
# A brief trial lasts at least this many model steps, and this many decisions.
_BRIEF_STEPS = 72
_BRIEF_DECISIONS = 3
MOST_KEPT = 50_000_000  # values of some episodes, beyond which only some steps are kept
#: While an episode asks for an action: where each recurrent policy keeps its memory, by its id.
EPISODE_MEMORY: ContextVar[dict[int, Array] | None] = ContextVar("episode_memory", default=None)


def brief_decisions(episode_steps: int, substeps: int) -> int:
    """Return the decisions in a brief trial, for a model whose whole episode is too costly."""
    return min(max(math.ceil(_BRIEF_STEPS / substeps), _BRIEF_DECISIONS), episode_steps)


def training_seed(seed: int, episode: int) -> int:
    """Return a training episode's seed, which is never evaluation's and fits a Fortran integer."""
    return _FIRST_TRAINING_SEED + (_scrambled(seed) + episode) % _FIRST_TRAINING_SEED


@cache
def _scrambled(seed: int) -> int:
    """Return a hash of a run's seed, so that runs with neighbouring seeds share no episodes."""
    return int(np.random.SeedSequence(seed).generate_state(1)[0])


def is_training(seed: int) -> bool:
    """Whether a seed is that of an episode of training."""
    return seed >= _FIRST_TRAINING_SEED


def is_evaluation(seed: int) -> bool:
    """Whether a seed is that of an episode which is scored."""
    return EVALUATION_SEED <= seed < EVALUATION_SEED + FIRST_SPARE_EPISODE


@dataclass(frozen=True)
class Episodes:
    """One episode in each copy of a model.

    The arrays are (step, copy, ...). Observations, states, targets and errors have one more step
    than actions, because they begin with the initial state. All but the rewards have only the
    `steps` that were kept.
    """

    observations: Array
    states: Array  # what is scored
    targets: Array
    actions: Array
    rewards: Array  # zero after a copy's episode has ended
    lengths: Array  # the decisions that each copy took
    failures: dict[int, str]  # what went wrong, for each copy that failed
    steps: Array  # counted from 1
    errors_of_means: Array | None = None  # kept only if the model `compares_means`

    @property
    def errors(self) -> Array:
        """The model less the target, in whatever each step scored; and NaN elsewhere."""
        return self.states - self.targets if self.errors_of_means is None else self.errors_of_means

    @property
    def returns(self) -> Array:
        """Each copy's summed reward, or NaN where it failed."""
        # Summing in step order keeps a copy's last digits independent of how many there are.
        totals = self.rewards.cumsum(0)[-1]
        totals[list(self.failures)] = np.nan
        return totals


def replace_non_finite_actions(
    action: Array, substitute: Array | np.float32
) -> tuple[Array, dict[int, str]]:
    """Replace the actions that are not finite, so that the other copies can go on.

    Returns:
        The actions, with `substitute` in those copies, and a message for each of those copies.
    """
    if all_finite(action):
        return action, {}
    axes_of_a_copy = tuple(range(1, action.ndim))
    broken = ~np.isfinite(action).all(axes_of_a_copy, keepdims=True)
    failures = dict.fromkeys(np.flatnonzero(broken).tolist(), "its action is not finite")
    return np.where(broken, substitute, action), failures


def values_a_step(about: Description) -> int:
    """Return how many numbers `Episodes` keeps of one step of one copy."""
    inputs_and_actions = about.point_count * (len(about.observations) + len(about.actions))
    return inputs_and_actions + (2 + about.compares_means) * math.prod(about.state_shape)


def _steps_that_fit(model: Model, episodes: int = 1) -> range:
    about = model.description
    most = MOST_KEPT // (episodes * model.copies * values_a_step(about))
    return some_steps(model.episode_steps, most, about.decision_seconds)


def play(
    model: Model,
    policy: Callable[[Array], Array],
    episode: int = 0,
    keep: Container[int] | None = None,
    after_step: Callable[[Array, Array], None] | None = None,
) -> Episodes:
    """Play one episode in every copy of a model. A copy that fails does not stop the others.

    Args:
        model: The model, which is reset first.
        policy: Maps (copy, observation) to (copy, action), in physical units.
        episode: The episode's number, which sets the seed. All the copies get the same.
        keep: The only steps, counted from 1, whose states and actions are kept. By default they are
            all that fit in `MOST_KEPT`. The initial state and the rewards are always kept.
        after_step: Called after each step, with a mask of the copies that were still running, and
            their rewards.
    """
    return to_the_end(playing(model, policy, episode, keep, after_step))


def _remembering(
    memories: dict[int, Array], policy: Callable[[Array], Array], observation: Array
) -> Array:
    token = EPISODE_MEMORY.set(memories)
    try:
        return policy(observation)
    finally:
        EPISODE_MEMORY.reset(token)


def playing(
    model: Model,
    policy: Callable[[Array], Array],
    episode: int,
    keep: Container[int] | None,
    after_step: Callable[[Array, Array], None] | None,
) -> Generator[bool | None, None, Episodes]:
    """Do as `play` does, but yield wherever a program is busy, and `STEPPED` between the steps."""
    keep = _steps_that_fit(model) if keep is None else keep
    seeds = [EVALUATION_SEED + episode] * model.copies
    observations = [model.reset(seeds=seeds)]
    states = [model.state]
    targets = [model.target_now]
    actions = []
    rewards = []
    steps = []
    errors = [model.errors] if model.description.compares_means else []
    running = np.ones(model.copies, bool)
    lengths = np.zeros(model.copies, int)
    failures: dict[int, str] = {}
    memories: dict[int, Array] = {}
    while running.any():
        action, bad_actions = replace_non_finite_actions(
            _remembering(memories, policy, model.observation), model.description.default_action
        )
        observation, reward, terminated, truncated = yield from model.stepping(action)
        rewards.append(np.where(running, reward, 0.0))
        if len(rewards) in keep:
            steps.append(len(rewards))
            observations.append(observation)
            states.append(model.state)
            targets.append(model.target_now)
            actions.append(model.action)
            if errors:
                errors.append(model.errors)
        lengths += running
        if after_step:
            after_step(running, reward)
        for copy, message in (bad_actions | model.blow_ups(reward)).items():
            if running[copy]:
                failures[copy] = message
                running[copy] = False
        running &= ~(terminated | truncated)
        if running.any():
            yield STEPPED
    return Episodes(
        np.array(observations),
        np.array(states),
        np.array(targets),
        np.array(actions),
        np.array(rewards),
        lengths,
        failures,
        np.array(steps, int),
        np.array(errors) if errors else None,
    )


def play_constant(model: Model, action: Array, episode: int = 0) -> Episodes:
    """Hold one action, or one for each copy, for a whole episode."""
    held = model.broadcast_action(action)
    return play(model, lambda _: held, episode)


def play_all(
    model: Model,
    policy: Callable[[Array], Array],
    episodes: int,
    first: int = 0,
    keep: Container[int] | None = None,
) -> list[Episodes]:
    """Play some `episodes`, numbered from `first`. A deterministic model plays only one."""
    count = 1 if model.deterministic else episodes
    keep = _steps_that_fit(model, count) if keep is None else keep
    return [play(model, policy, first + number, keep) for number in range(count)]


def mean_returns_of(played: list[Episodes]) -> tuple[Array, dict[int, str]]:
    """Return each copy's mean return, and the failures."""
    failures = {copy: message for each in played for copy, message in each.failures.items()}
    # As in `Episodes.returns`, cumsum fixes the order of the additions.
    totals = np.cumsum([each.returns for each in played], axis=0)[-1]
    return totals / len(played), failures


def mean_returns(
    model: Model, policy: Callable[[Array], Array], episodes: int, first: int = 0
) -> tuple[Array, dict[int, str]]:
    """Play episodes, and return each copy's mean return and the failures."""
    return mean_returns_of(play_all(model, policy, episodes, first, keep=()))

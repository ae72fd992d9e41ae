"""Step each seed's copy of an environment, and turn the results into scaled transitions."""

import logging
from collections import deque
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from rain.algorithms.common.history import History
from rain.algorithms.common.recovery import Recovery
from rain.algorithms.means.reward import MeanReward
from rain.algorithms.means.visits import Visits
from rain.config.run import Config
from rain.envs.torchrl_env import ClimateEnv
from rain.rollouts.model import LARGEST_FLOAT32, Model, Restart
from rain.rollouts.rollout import replace_non_finite_actions, training_seed
from rain.rollouts.thinning import MOST_ACTIONS
from rain.support.arrays import Array, all_finite
from rain.support.errors import RainError

logger = logging.getLogger(__name__)

#: A direction of the scenarios' responses is hidden if it is at least this share of the largest.
_LEAST_HIDDEN_SHARE = 0.01


def columns(**widths: int) -> dict[str, slice]:
    """Return where each field lies in a row that holds them end to end."""
    places = {}
    start = 0
    for name, width in widths.items():
        places[name] = slice(start, start + width)
        start += width
    return places


class Collector:
    """Stands between an agent, which works in scaled values, and a model, which is physical.

    Agents act in [-1, 1], and see scaled observations and rewards. The history gets the unscaled
    returns. The model is stepped on arrays, because a TensorDict at every step would cost more than
    an update.
    """

    def __init__(
        self,
        env: ClimateEnv,
        config: Config,
        history: History,
        needs_rewards: bool,
        is_idle: bool = False,
    ) -> None:
        """If it `is_idle`, it starts no model, and keeps only the inputs' scales and range."""
        self._is_idle = is_idle
        self.model = env.model
        self.settings = settings = config.algorithm
        self.history = history
        description = self.model.description
        episode_steps = self.model.episode_steps
        seeds = self.model.copies
        points = description.point_count
        observations = len(description.observations)
        actions = len(description.actions)

        # The latest transition, and a view of each of its fields.
        self.fields = columns(
            observation=observations,
            action=actions,
            reward=1,
            terminated=1,
            done=1,
            next_observation=observations,
        )
        width = self.fields["next_observation"].stop
        self.transition = np.zeros((seeds, points, width), np.float32)
        self._parts = {name: self.transition[..., place] for name, place in self.fields.items()}

        # The scaling of observations.
        self.centre = description.observation_centre
        self.spread = description.observation_spread / settings.observation_scale
        self.hidden = np.zeros((0, observations))  # orthonormal patterns, in scaled observations
        self._lowest_seen = np.full((seeds, points, observations), np.inf)
        self._highest_seen = np.full((seeds, points, observations), -np.inf)

        # The scaling of actions.
        self._half_range = 0.5 * (self.model.high - self.model.low)
        self.default_action = (description.default_action - self.model.low) / self._half_range - 1
        #: The standard normal numbers with which this step explores, as (seed, point, action).
        self.noise = np.zeros((seeds, points, actions))

        # The scaling of rewards.
        self._reward_factor = settings.reward_scale / description.reward_spread
        self._control_rewards = self.model.control_rewards.reshape(episode_steps, -1)
        self._is_local = description.points is not None
        self._last_reward = np.zeros((seeds, points))

        # Hindcasts may be single steps, so the history takes a free run's worth as one episode.
        self._returns = np.zeros(seeds)
        self._logged_steps = 1
        if self.model.hindcasting:
            hindcasts = max(description.episode_steps // episode_steps, 1)
            self._logged_steps = hindcasts * episode_steps

        # A long run with no restart files can be brought back only from its very start.
        self._replays_whole_run = description.continuing and description.coupling is None
        actions_kept = max(MOST_ACTIONS // (seeds * points * actions), 1)
        if not self._replays_whole_run:
            actions_kept = min(actions_kept, episode_steps)
        self._recent_actions: deque[Array] = deque(maxlen=actions_kept)
        self._wide_seeds = False  # true in a run begun by release 0.1, with 64-bit episode seeds

        self._may_retry = config.most_retries > 0
        self.recovery = Recovery(description, history, config.most_retries)

        #: Arrays that change only in place, for the agent to save with its own.
        self.memory: dict[str, Array] = {"safe_actions": self.recovery.safe}
        self.visits = Visits(description, seeds) if description.means and not is_idle else None
        self._mean_reward = None
        if self.visits:
            self.memory |= self.visits.memory
            if needs_rewards:
                self._mean_reward = MeanReward(self.visits, self.default_action, settings.gamma)
                self.memory |= self._mean_reward.memory
        self.observation = np.zeros((seeds, points, observations))
        if not is_idle:
            self.restart(self.model)

    def restart(self, model: Model) -> None:
        """Begin the first episodes, in a model of the same problem."""
        self.model = model
        self.observation = self._scaled(model.reset(seeds=self._episode_seeds()))

    def _scaled(self, observation: Array) -> Array:
        """Return (seed, point, observation) values as the agent sees them, and note their range."""
        seeds, points, _ = self.transition.shape
        scaled = (observation.reshape(seeds, points, -1) - self.centre) / self.spread
        np.minimum(self._lowest_seen, scaled, out=self._lowest_seen)
        np.maximum(self._highest_seen, scaled, out=self._highest_seen)
        for pattern in self.hidden:
            scaled = scaled - (scaled * pattern).sum(-1, keepdims=True) * pattern
        return scaled

    def note_seen(self, position: int, observations: Array) -> None:
        """Widen one seed's range of inputs by (step, point, observation) physical values."""
        scaled = (observations - self.centre) / self.spread
        self._lowest_seen[position] = np.minimum(self._lowest_seen[position], scaled.min(0))
        self._highest_seen[position] = np.maximum(self._highest_seen[position], scaled.max(0))

    def hide(self, responses: Array) -> None:
        """Remove (pattern, observation) directions from what agents see, before training starts."""
        _, sizes, directions = np.linalg.svd(responses / self.spread, full_matrices=False)
        self.hidden = directions[sizes > _LEAST_HIDDEN_SHARE * sizes[0]]
        self.observation = self._scaled(self.model.observation)

    def _episode_seeds(self, steps_ago: int = 0) -> list[int]:
        """Return the random seed of each copy's current episode."""
        seeds = self.history.seeds
        if self.model.continuing:
            episodes = [0] * len(seeds)
        elif self.model.hindcasting:
            episodes = [(self.history.steps - steps_ago) // self.model.episode_steps] * len(seeds)
        else:
            episodes = self.history.episode_counts
        pairs = zip(seeds, episodes, strict=True)
        if self._wide_seeds:
            return [(seed + 1) * 2**32 + episode for seed, episode in pairs]
        return [training_seed(seed, episode) for seed, episode in pairs]

    def step(self, action: Array) -> Array:
        """Take one step in every seed's model, and reset those whose episode ends.

        Args:
            action: Values in [-1, 1], shaped (seed, point, action).

        Returns:
            The transitions, shaped (seed, point, field). The next step overwrites them.
        """
        model = self.model
        history = self.history
        parts = self._parts
        history.steps += 1
        if not all_finite(action):
            action, failures = replace_non_finite_actions(action, np.float32(0))
            history.fail(failures)
        physical = self.recovery.held_in(model.low + (action + 1.0) * self._half_range)
        state_before = model.state if self.visits else None
        observation, reward, terminated, truncated = self._stepped(physical)
        done = terminated | truncated
        self._returns += reward

        parts["observation"][:] = self.observation
        parts["action"][:] = action
        if state_before is None:
            by_point = model.point_rewards if self._is_local else reward[:, None]
            parts["reward"][..., 0] = self._learning_reward(by_point, terminated[:, None])
        else:
            parts["reward"][..., 0] = self._reward_for_means(state_before, action)
        if history.retries:  # an action that had to be held in costs what it went beyond by
            beyond = abs(action + 1.0 - (physical - model.low) / self._half_range)
            parts["reward"][..., 0] -= self.settings.reward_scale * beyond.sum(-1)
        parts["terminated"][..., 0] = terminated[:, None]
        parts["done"][..., 0] = done[:, None]
        # The true last state is stored before any reset, so that time limits bootstrap from it.
        self.observation = self._scaled(observation)
        parts["next_observation"][:] = self.observation

        is_finite = all_finite(self.transition)
        if is_finite and self.visits:  # the transition then lacks the model's own reward
            is_finite = all_finite(reward)
        if not is_finite:
            history.fail(model.blow_ups(reward))
        if np.count_nonzero(done):
            self._end_episodes(done, reward)
        return self.transition

    def _play_again(
        self,
        actions: Sequence[Array],
        lengths: Array,
        restarts: Sequence[Restart | None],
        seeds: Sequence[int],
        steps_ago: int = 0,
    ) -> dict[int, str]:
        """Bring each copy to the end of some actions, from where its episode or its run began.

        The earliest of them stands in for any before it that there was no room to keep.
        """
        if self._replays_whole_run:
            lengths = np.full(self.model.copies, self.history.steps - steps_ago)
        if self.model.continuing:
            self.model.begin_again(restarts)
        own = [
            [actions[max(step, 0)][copy] for step in range(len(actions) - length, len(actions))]
            for copy, length in enumerate(lengths)
        ]
        return self.model.replay(own, seeds)

    def _stepped(self, physical: Array) -> tuple[Array, Array, Array, Array]:
        """Step the model, and bring back any copy that fails and may try again."""
        model = self.model
        outcome = model.step(physical.reshape(model.action.shape))
        if (
            not self._may_retry
            or np.maximum(*(abs(x).max() for x in outcome[:2])) < LARGEST_FLOAT32
        ):
            self._recent_actions.append(model.action)
            return outcome
        actions = [*self._recent_actions, model.action]
        start = model.elapsed - 1, model.restarts, self._episode_seeds(steps_ago=1)
        failures = model.blow_ups(outcome[1])
        attempt = 0
        while retrying := self.recovery.worth_retrying(failures):
            for position in retrying if attempt else ():
                self.recovery.pull_in(position, actions, attempt)
            on_the_way = self._play_again(actions[:-1], *start, steps_ago=1)
            outcome = model.step(actions[-1])
            failures = model.blow_ups(outcome[1]) | on_the_way
            attempt += 1
        self.history.fail(failures)
        self._recent_actions.clear()
        self._recent_actions.extend(actions)
        return outcome

    def _start_episodes(self, done: Array, reward: Array) -> None:
        """Begin the next episode in some copies, and try again in any that cannot."""
        model = self.model
        seeds = self._episode_seeds()
        start = model.elapsed.copy(), model.restarts, seeds
        failures = {} if all_finite(model.reset(done, seeds)) else model.blow_ups(reward)
        while self.recovery.worth_retrying(failures):
            if model.continuing:  # its last episode must first be played again
                failures = self._play_again(list(self._recent_actions), *start)
            else:
                model.reset(done, seeds)
                failures = model.blow_ups(reward)
        self.history.fail(failures)
        self.observation = self._scaled(model.observation)

    def _end_episodes(self, done: Array, reward: Array) -> None:
        """Record the returns of the seeds that are done, and begin their next episodes."""
        if self.history.steps % self._logged_steps == 0:
            self.history.end_episodes(done, self._returns)
            self._returns[done] = 0.0
        self._last_reward[done] = 0.0
        self._start_episodes(done, reward)

    def _reward_for_means(self, state_before: Array, action: Array) -> Array | float:
        """Return the reward that lowers the error of the mean. Only the agent ever sees it."""
        assert self.visits
        step = self.history.steps - 1
        self.visits.record(step, state_before, self.model.state, action)
        if self._mean_reward is None:
            return 0.0
        return self.settings.reward_scale * self._mean_reward(step, action, self.noise)

    def _learning_reward(self, reward: Array, terminated: Array) -> Array:
        """Rescale the reward in ways that leave the best policy unchanged."""
        scaled = (reward - self._control_rewards[self.model.elapsed - 1]) * self._reward_factor
        if not self.settings.reward_differences:
            return scaled
        # Potential-based shaping (Ng et al. 1999), with the last reward, held for ever, as the
        # potential. A terminal state's potential must be zero.
        previous = self._last_reward
        self._last_reward = scaled
        return scaled * (1 - self.settings.gamma * terminated) - previous

    @property
    def scales(self) -> dict[str, Array]:
        """All that decides how an agent sees an observation."""
        return {"centre": self.centre, "spread": self.spread, "hidden": self.hidden}

    def take_scales(self, scales: Mapping[str, Array]) -> None:
        """See observations as another collector did."""
        self.centre = scales["centre"]
        self.spread = scales["spread"]
        self.hidden = scales["hidden"]
        if not self._is_idle:
            self.observation = self._scaled(self.model.observation)

    def snapshot(self) -> dict[str, Any]:
        """Return what `restore` needs to carry on in the middle of an episode."""
        return {
            "actions": np.array(self._recent_actions).reshape(-1, *self.model.action.shape),
            "elapsed": self.model.elapsed,
            "observation": self.observation,
            "returns": self._returns,
            "last_reward": self._last_reward,
            **self.scales,
            "reward_factor": self._reward_factor,
            "wide_seeds": self._wide_seeds,
            "restarts": [each._asdict() if each else None for each in self.model.restarts],
            "seen": np.array([self._lowest_seen.min(1), self._highest_seen.max(1)]),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """Bring the environment back by playing each unfinished episode's actions again."""
        if saved["observation"].size != self.observation.size:
            raise RainError("The environment's observations have changed since this run began.")
        # The weights and the replay are in the run's own scales, however they are chosen today.
        self.take_scales(saved)
        if saved["reward_factor"]:  # an old checkpoint has none
            self._reward_factor = saved["reward_factor"]
        lowest, highest = saved["seen"]
        self._lowest_seen[:] = lowest[:, None]
        self._highest_seen[:] = highest[:, None]
        self._wide_seeds = saved["wide_seeds"]
        if self._is_idle:
            return

        actions = saved["actions"].reshape(-1, *self.model.action.shape)
        restarts = [Restart(**each) if each else None for each in saved.get("restarts", ())]
        self._play_again(actions, saved["elapsed"], restarts, self._episode_seeds())
        self._recent_actions.clear()
        self._recent_actions.extend(actions)
        self._returns = saved["returns"].copy()
        self._last_reward = saved["last_reward"].reshape(self._last_reward.shape).copy()
        self.observation = self._scaled(self.model.observation)
        active = self.history.active
        before = saved["observation"].reshape(self.observation.shape)
        if not np.allclose(self.observation[active], before[active], atol=1e-6):
            logger.warning(
                "The environment did not repeat its episode from the same seed and actions, "
                "or those were too many to keep, so the resumed run will differ from an "
                "uninterrupted one."
            )

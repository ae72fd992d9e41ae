"""Steps each seed's copy of an environment, and turns the results into scaled transitions."""

import logging
from collections import deque
from typing import Any

import numpy as np

from rain.algorithms.common.history import History
from rain.algorithms.means.reward import MeanReward
from rain.algorithms.means.visits import Visits
from rain.config.hyperparameters import Hyperparameters
from rain.envs.torchrl_env import ClimateEnv
from rain.rollouts.model import Model, Restart
from rain.rollouts.rollout import stand_in, training_seed
from rain.support.arrays import Array, all_finite
from rain.support.errors import RainError

logger = logging.getLogger(__name__)

_DISTINCT = 0.01  # a scenario adds a pattern if this much of it is unlike the others'


def columns(**widths: int) -> dict[str, slice]:
    """Return where each field lies in a row that holds them end to end."""
    stops = np.cumsum(list(widths.values())).tolist()
    return {n: slice(stop - w, stop) for (n, w), stop in zip(widths.items(), stops, strict=True)}


class Collector:
    """Agents act in [-1, 1] and see scaled values; the history gets raw returns.

    It steps the environment's model on arrays: a TensorDict a step would cost more than an update.
    """

    def __init__(
        self, env: ClimateEnv, settings: Hyperparameters, history: History, needs_rewards: bool
    ) -> None:
        self.model, self.settings, self.history = env.model, settings, history
        description, copies = self.model.description, self.model.copies
        seen, actions = len(description.observations), len(description.actions)
        self.fields = columns(
            observation=seen, action=actions, reward=1, terminated=1, done=1, next_observation=seen
        )
        self.transition = np.zeros(
            (copies, description.point_count, self.fields["next_observation"].stop), np.float32
        )
        self._parts = {name: self.transition[..., place] for name, place in self.fields.items()}
        self.centre = description.observation_centre
        self.spread = description.observation_spread / settings.observation_scale
        self._half_range = 0.5 * (self.model.high - self.model.low)
        self._reward_factor = settings.reward_scale / description.reward_spread
        self._control = self.model.control_rewards.reshape(self.model.episode_steps, -1)
        self._wide_seeds = False  # as in a run that release 0.1 began
        self._local, steps = description.points is not None, self.model.episode_steps
        # Hindcasts may be single steps, so the history takes a free run's worth as one episode.
        chained = max(description.episode_steps // steps, 1) * steps
        self._logged_steps = chained if self.model.hindcasting else 1
        self.hidden = np.zeros((0, seen))  # orthonormal patterns, in scaled observations
        self._least = np.full((copies, description.point_count, seen), np.inf)  # scaled, so far
        self._most = -self._least
        self._returns = np.zeros(copies)
        self._last_reward = np.zeros((copies, description.point_count))
        # A long run with no restart files can be brought back only from its very start.
        self._replays_whole_run = description.continuing and description.coupling is None
        kept = None if self._replays_whole_run else self.model.episode_steps
        self._recent_actions: deque[Array] = deque(maxlen=kept)
        self.default_action = (description.default_action - self.model.low) / self._half_range - 1
        #: The standard normal numbers with which this step explores, as (seed, point, action).
        self.noise = np.zeros((copies, description.point_count, actions))
        self.visits = Visits(description, copies) if description.means else None
        self._mean_reward = None
        if self.visits and needs_rewards:
            self._mean_reward = MeanReward(self.visits, self.default_action, settings.gamma)
        #: Arrays that change only in place, for the agent to save with its own.
        self.memory: dict[str, Array] = {}
        if self.visits:
            self.memory |= self.visits.memory
        if self._mean_reward:
            self.memory |= self._mean_reward.memory
        self.restart(self.model)

    def restart(self, model: Model) -> None:
        """Begin the first episodes, in a model of the same problem."""
        self.model = model
        self.observation = self._scaled(model.reset(seeds=self._episode_seeds()))

    def _scaled(self, observation: Array) -> Array:
        x = (observation.reshape(*self.transition.shape[:2], -1) - self.centre) / self.spread
        np.minimum(self._least, x, out=self._least)
        np.maximum(self._most, x, out=self._most)
        for pattern in self.hidden:
            x = x - (x * pattern).sum(-1, keepdims=True) * pattern
        return x

    def hide(self, responses: Array) -> None:
        """Before training: remove (pattern, observation) directions from all that agents see."""
        _, sizes, directions = np.linalg.svd(responses / self.spread, full_matrices=False)
        self.hidden = directions[sizes > _DISTINCT * sizes[0]]
        self.observation = self._scaled(self.model.observation)

    def _episode_seeds(self) -> list[int]:
        history, counts = self.history, self.history.episode_counts
        if self.model.hindcasting:
            counts = [history.steps // self.model.episode_steps] * len(counts)
        if self.model.continuing:
            counts = [0] * len(counts)
        pairs = zip(history.seeds, counts, strict=True)
        if self._wide_seeds:
            return [(seed + 1) * 2**32 + episode for seed, episode in pairs]
        return [training_seed(seed, episode) for seed, episode in pairs]

    def step(self, action: Array) -> Array:
        """Act, and return (seed, point, field) transitions, which the next step overwrites."""
        model, history, parts = self.model, self.history, self._parts
        history.steps += 1
        if not all_finite(action):
            action, failures = stand_in(action, np.float32(0))
            history.fail(failures)
        physical = model.low + (action + 1.0) * self._half_range
        state_before = model.state if self.visits else None
        seen, reward, terminated, truncated = model.step(physical.reshape(model.action.shape))
        done = terminated | truncated
        self._recent_actions.append(model.action)
        self._returns += reward
        parts["observation"][:] = self.observation
        parts["action"][:] = action
        if state_before is None:
            by_point = model.point_rewards if self._local else reward[:, None]
            parts["reward"][..., 0] = self._learning_reward(by_point, terminated[:, None])
        else:
            parts["reward"][..., 0] = self._reward_for_means(state_before, action)
        parts["terminated"][..., 0] = terminated[:, None]
        parts["done"][..., 0] = done[:, None]
        # The true last state is stored before any reset, so that time limits bootstrap from it.
        parts["next_observation"][:] = self.observation = self._scaled(seen)
        if not (all_finite(self.transition) and (state_before is None or all_finite(reward))):
            history.fail(model.blow_ups(reward))
        if np.count_nonzero(done):
            if history.steps % self._logged_steps == 0:
                history.end_episodes(done, self._returns)
                self._returns[done] = 0.0
            self._last_reward[done] = 0.0
            self.observation = self._scaled(model.reset(done, self._episode_seeds()))
            if not np.isfinite(self.observation).all():
                history.fail(model.blow_ups(reward))
        return self.transition

    def _reward_for_means(self, state_before: Array, action: Array) -> Array | float:
        """Return the signal that lowers the error of the mean. Nothing reports it."""
        assert self.visits
        step = self.history.steps - 1
        self.visits.note(step, state_before, self.model.state, action)
        if self._mean_reward is None:
            return 0.0
        return self.settings.reward_scale * self._mean_reward(step, action, self.noise)

    def _learning_reward(self, reward: Array, terminated: Array) -> Array:
        """Rescale the reward in ways that leave the best policy unchanged."""
        scaled = (reward - self._control[self.model.elapsed - 1]) * self._reward_factor
        if not self.settings.reward_differences:
            return scaled
        # Potential-based shaping (Ng et al. 1999), with the last reward, held for ever, as the
        # potential. A terminal state's potential must be zero.
        previous, self._last_reward = self._last_reward, scaled
        return scaled * (1 - self.settings.gamma * terminated) - previous

    def snapshot(self) -> dict[str, Any]:
        """Return what `restore` needs to carry on in the middle of an episode."""
        return {
            "actions": np.array(self._recent_actions).reshape(-1, *self.model.action.shape),
            "elapsed": self.model.elapsed,
            "observation": self.observation,
            "returns": self._returns,
            "last_reward": self._last_reward,
            "centre": self.centre,
            "spread": self.spread,
            "reward_factor": self._reward_factor,
            "wide_seeds": self._wide_seeds,
            "hidden": self.hidden,
            "restarts": [each and each._asdict() for each in self.model.restarts],
            "seen": np.array([self._least.min(1), self._most.max(1)]),
        }

    def restore(self, saved: dict[str, Any]) -> None:
        """Bring the environment back by playing each unfinished episode's actions again."""
        if saved["observation"].size != self.observation.size:
            raise RainError("The environment's observations have changed since this run began.")
        # The weights and the replay are in the run's own scales, however they are chosen today.
        self.centre, self.spread = saved["centre"], saved["spread"]
        self._reward_factor = saved["reward_factor"] or self._reward_factor
        self.hidden, (self._least[:], self._most[:]) = saved["hidden"], saved["seen"][:, :, None]
        self._wide_seeds, actions = saved["wide_seeds"], saved["actions"]
        lengths = (
            [len(actions)] * self.model.copies if self._replays_whole_run else saved["elapsed"]
        )
        histories = [actions[len(actions) - n :, copy] for copy, n in enumerate(lengths)]
        if self.model.continuing:
            self.model.begin_again([each and Restart(**each) for each in saved["restarts"]])
        self.model.replay(histories, self._episode_seeds())
        self._recent_actions.clear()
        self._recent_actions.extend(actions)
        self._returns, self._last_reward = (
            saved["returns"].copy(),
            saved["last_reward"].reshape(self._last_reward.shape).copy(),
        )
        self.observation = self._scaled(self.model.observation)
        active = self.history.active
        before = saved["observation"].reshape(self.observation.shape)
        if not np.allclose(self.observation[active], before[active], atol=1e-6):
            logger.warning(
                "The environment did not repeat its episode from the same seed and actions, "
                "so the resumed run will differ from an uninterrupted one."
            )

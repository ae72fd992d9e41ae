"""REINFORCE (Williams 1992)."""

import numpy as np
from tensordict import TensorDict

from rain.algorithms.common.collector import columns
from rain.algorithms.common.networks import Gaussian
from rain.algorithms.common.on_policy import GaussianAlgorithm, discounted_sums, standardised
from rain.config.hyperparameters import Reinforce
from rain.engine.functional import gradient
from rain.engine.runner import Mask
from rain.engine.state import Values
from rain.losses.reinforce import ReinforceLoss


class REINFORCE(GaussianAlgorithm[Reinforce]):
    """One gradient step on whole episodes, once a seed has at least `num_steps` steps of them.

    There is no critic. The returns are standardised, so their mean serves as the baseline.
    """

    Settings = Reinforce
    metrics = ("actor_loss", "entropy")

    def build(self) -> None:
        super().build()
        self.loss = ReinforceLoss(self.actor_module)
        seeds = self.state.seeds
        longest = self.rollout_steps + self.env.model.episode_steps - 1
        self.memory["episodes"] = np.zeros(
            (longest, seeds, self.points * self.transition_size), np.float32
        )
        self.memory["lengths"] = np.zeros(seeds, int)
        self._every_seed = np.arange(seeds)
        widths = {"observation": self.observation_size, "action": self.action_size}
        self.fields = columns(**widths, **{"return": 1, "valid": 1})
        self.state.add("batch", longest * self.points, self.fields["valid"].stop)

    def advance(self) -> None:
        lengths, transition = self.memory["lengths"], self.gather()
        self.memory["episodes"][lengths, self._every_seed] = transition.reshape(len(lengths), -1)
        lengths += 1
        done = transition[:, 0, self.collector.fields["done"].start]
        if done.any() and (ready := (done > 0) & (lengths >= self.rollout_steps)).any():
            self._fill_batch(ready)
            self.run(self.update_actor, ready & self.history.active)
            lengths[ready] = 0

    def _fill_batch(self, ready: Mask) -> None:
        lengths, fields = self.memory["lengths"], self.collector.fields
        episodes = self.memory["episodes"][: lengths.max()].reshape(
            -1, *self.collector.transition.shape
        )
        reward, done = (episodes[..., fields[name].start] for name in ("reward", "done"))
        returns = discounted_sums(reward, done, self.settings.gamma)
        batch = np.where(ready[:, None, None], 0, self.state.read("batch"))  # `measure` reads it
        for seed in np.flatnonzero(ready):
            steps, rows = lengths[seed], batch[seed, : lengths[seed] * self.points]
            rows[:, :-2] = episodes[:steps, seed, :, : fields["action"].stop].reshape(len(rows), -1)
            rows[:, -2] = standardised(returns[:steps, seed].ravel())
            rows[:, -1] = 1
        self.state.write("batch", batch)

    def _samples(self, s: Values) -> TensorDict:
        parts = {name: s["batch"][:, place] for name, place in self.fields.items()}
        return TensorDict(parts, [len(s["batch"])])

    def update_actor(self, s: Values) -> Values:
        """Step function: one step along the policy gradient."""
        with self.bound(s) as weights:
            loss = self.loss(self._samples(s))["loss_actor"]
        return self.descend(s, "actor", gradient(loss, weights["actor"].values()), "learning_rate")

    def measure(self, s: Values) -> Values:
        with self.bound(s):
            loss = self.loss(self._samples(s))["loss_actor"]
        return {
            "actor_loss": loss,
            "entropy": Gaussian(*self.gaussian(s, s["observation"])).entropy(),
        }

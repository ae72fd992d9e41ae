"""REINFORCE (Williams 1992)."""

import numpy as np
from tensordict import TensorDict

from rain.algorithms.common.collector import columns
from rain.algorithms.common.networks import Gaussian
from rain.algorithms.common.on_policy import GaussianAlgorithm, discounted_sums, standardised
from rain.config.shipped import Reinforce
from rain.engine.functional import gradient
from rain.engine.runner import Mask
from rain.engine.state import Values
from rain.losses.reinforce import ReinforceLoss


class REINFORCE(GaussianAlgorithm[Reinforce]):
    r"""The plainest policy gradient, which makes the actions that paid well more likely.

    The action is tanh of a Gaussian sample :math:`u`. There is no critic. Once a seed has played
    at least `num_steps` steps of whole episodes, it takes one gradient step on

    .. math::

        R_t &= r_t + \gamma r_{t+1} + \gamma^2 r_{t+2} + \dots \\
        L_\text{actor} &= -\operatorname{mean}\, \hat R_t \log \pi(u_t | s_t)

    Here :math:`\hat R` is :math:`R` standardised to zero mean and unit variance, so that the mean
    return serves as the baseline. The loss is RAIN's own `ReinforceLoss`. The paper is Williams
    (1992), `Simple statistical gradient-following algorithms for connectionist reinforcement
    learning <https://doi.org/10.1007/BF00992696>`__, which does not standardise the returns.

    The settings are the fields of `REINFORCE.Settings`, and a config gives them under `algorithm`.
    The configuration reference and `rain fit --help` list them with their defaults.

    Args:
        config: The run's checked configuration. `rain.build` and `rain.train` supply it.
        **settings: The keys of a config, which are used if `config` is not given.

    Example:
        >>> import rain
        >>> run = rain.train("reinforce_scbc", steps=2000, algorithm={"initial_std": 0.3})
        >>> action = run.policy()([0.45])
    """

    Settings = Reinforce
    metrics = ("actor_loss", "entropy")

    def build(self) -> None:
        super().build()
        self.loss = ReinforceLoss(self.actor_module)
        seeds = self.state.seeds
        # An episode may begin one step before there are enough, and it is played to its end.
        most_steps = self.rollout_steps + self.env.model.episode_steps - 1
        step_size = self.points * self.transition_size
        self.memory["episodes"] = np.zeros((most_steps, seeds, step_size), np.float32)
        self.memory["lengths"] = np.zeros(seeds, int)  # the steps that each seed has stored
        self._every_seed = np.arange(seeds)
        widths = {
            "observation": self.observation_size,
            "action": self.action_size,
            "return": 1,
            "valid": 1,  # 0 in the rows that only pad the batch to its fixed size
        }
        self.fields = columns(**widths)
        self.state.add("batch", most_steps * self.points, self.fields["valid"].stop)

    def advance(self) -> None:
        transitions = self.sample_and_step()
        lengths = self.memory["lengths"]
        self.memory["episodes"][lengths, self._every_seed] = transitions.reshape(len(lengths), -1)
        lengths += 1

        done = transitions[:, 0, self.collector.fields["done"].start]
        if not done.any():
            return
        ready = (done > 0) & (lengths >= self.rollout_steps)
        if ready.any():
            self._fill_batch(ready)
            self.run(self.update_actor, ready & self.history.active)
            lengths[ready] = 0

    def _fill_batch(self, ready: Mask) -> None:
        """Write the episodes of each ready seed into its "batch", with standardised returns."""
        lengths = self.memory["lengths"]
        fields = self.collector.fields
        stored = self.memory["episodes"][: lengths.max()]
        episodes = stored.reshape(-1, *self.collector.transition.shape)  # step, seed, point, field
        reward = episodes[..., fields["reward"].start]
        done = episodes[..., fields["done"].start]
        returns = discounted_sums(reward, done, self.settings.gamma)

        # The other seeds keep their last batch, because `measure` reads it.
        batch = np.where(ready[:, None, None], 0, self.state.read("batch"))
        observation_and_action = slice(fields["action"].stop)
        for seed in np.flatnonzero(ready):
            steps = lengths[seed]
            rows = batch[seed, : steps * self.points]
            played = episodes[:steps, seed, :, observation_and_action]
            rows[:, observation_and_action] = played.reshape(len(rows), -1)
            rows[:, self.fields["return"].start] = standardised(returns[:steps, seed].ravel())
            rows[:, self.fields["valid"].start] = 1
        self.state.write("batch", batch)

    def _samples(self, s: Values) -> TensorDict:
        parts = {name: s["batch"][:, place] for name, place in self.fields.items()}
        return TensorDict(parts, [len(s["batch"])])

    def update_actor(self, s: Values) -> Values:
        """Step function: one step along the policy gradient."""
        with self.bound(s) as weights:
            loss = self.loss(self._samples(s))["loss_actor"]
        grad = gradient(loss, weights["actor"].values())
        return self.descend(s, "actor", grad, "learning_rate")

    def measure(self, s: Values) -> Values:
        with self.bound(s):
            loss = self.loss(self._samples(s))["loss_actor"]
        mean, std = self.gaussian(s, s["observation"])
        return {"actor_loss": loss, "entropy": Gaussian(mean, std).entropy()}

"""Time-mean actor-critic: RAIN's own algorithm, for targets that are means or climatologies."""

from typing import Any, ClassVar

import numpy as np
from tensordict import TensorDict

from rain.algorithms.common.lightning_module import Algorithm
from rain.algorithms.common.networks import deterministic_actor, state_critic
from rain.algorithms.means.replay import FOLDS, MeanReplay
from rain.config.hyperparameters import Tmac
from rain.engine.functional import gradient
from rain.engine.state import Values
from rain.losses.tmac import TMACLoss
from rain.support.errors import RainError

DECISIONS_A_FOLD = 8  # in each group of the actor's batch
_BY_VALUE = ("bias", "luck", "bias_weight", "weight")


class TMAC(Algorithm[Tmac]):
    """An off-policy learner whose critic predicts each scored field, rather than a reward.

    The critic's knowledge stays true as the bias changes. With it, the actor works out what bias
    its present weights would have left in earlier seasons, and lowers that. So it need not wait
    for the model to show the effect of each update, and it cannot overshoot for having waited.
    `TMACLoss` has the equations, and `Tmac` the settings.
    """

    Settings = Tmac
    loss_weights: ClassVar = {"actor_network_params": "actor", "value_network_params": "critic"}
    loss_inputs: ClassVar = {"steadiness": "steadiness"}
    metrics: ClassVar = ("critic_loss", "squared_bias", "penalty")
    learns_from_rewards = False

    def build(self) -> None:
        settings, visits = self.settings, self.collector.visits
        if visits is None:
            raise RainError(settings.refusal(self.env.model.description))
        values, actions = visits.shape[-1], self.action_size
        actor = deterministic_actor(self.add_actor(actions))
        critic = self.network(self.observation_size, values * (1 + 2 * actions))
        self.add_network("critic", critic, output_gain=0.0)
        self.loss = TMACLoss(actor, state_critic(critic), settings.steadiness)
        about = self.env.model.description
        self.replay = MeanReplay(
            visits, about, settings.buffer_size, self.config.steps, settings.gamma
        )
        self.memory |= self.replay.memory
        #: What one of the critic's units is in each scored value's own.
        self._unit = visits.means.weather.noise / settings.exploration_noise

        width = self.replay.fields["response"].stop
        self._groups = max(settings.batch_size // (FOLDS * DECISIONS_A_FOLD), 1)
        self.state.add("steady_action", self.points, actions)
        self.state.add("batch", settings.batch_size, width)
        self.state.add("groups", self._groups, FOLDS, DECISIONS_A_FOLD, width)
        self._by_value = _BY_VALUE if visits.coarse_cells is None else (*_BY_VALUE, "pool")
        for name in self._by_value:
            self.state.add(name, self._groups, values)
        self.state.add("doubt", self._groups)
        self.state.add("default", self._groups, actions, value=self.collector.default_action)

    def act(self, s: Values) -> Values:
        action = self.output(s, "actor", s["observation"]).tanh()
        noise = s["noise"][: self.points] * s["exploration_noise"]
        return {"steady_action": action, "action": (action + noise).clamp(-1, 1)}

    def advance(self) -> None:
        step, observation = self.history.steps, self.collector.observation
        action = self.explore()
        self.collector.step(action)
        steady = self.state.read("steady_action")
        # Near a bound the noise is cut off on one side. Its odd part still has a mean of zero.
        size = self.settings.exploration_noise
        mirrored = np.clip(steady - size * self.collector.noise, -1, 1)
        noise = (action - mirrored) / (2 * size)
        self.replay.note(step, observation, steady, noise)
        for _ in range(self.settings.updates_per_step):
            self._train_critic()
            if step >= self.settings.learning_starts:
                self._train_actor(step)

    def _train_critic(self) -> None:
        (uniform,) = self.streams.uniform(1, self.settings.batch_size, purpose="repeats")
        if (rows := self.replay.decisions(uniform)) is not None:
            self.state.write("batch", rows)
            self.run(self.update_critic)

    def _train_actor(self, step: int) -> None:
        numbers = 2 + FOLDS * DECISIONS_A_FOLD
        (uniform,) = self.streams.uniform(1, self._groups * numbers, purpose="repeats")
        groups = self.replay.groups(step, uniform.reshape(len(uniform), -1, numbers))
        if groups is None:
            return
        weight_factor = self._unit**2 / len(self._unit)
        self.state.write("groups", groups.decisions)
        self.state.write("bias", groups.bias / self._unit)
        self.state.write("luck", groups.luck / self._unit)
        self.state.write("bias_weight", groups.bias_weight * weight_factor)
        self.state.write("weight", groups.weight * weight_factor)
        self.state.write("doubt", groups.doubt)
        if groups.pool is not None:
            self.state.write("pool", groups.pool)
        self.run(self.update_actor)

    def _decisions(self, s: Values) -> TensorDict:
        parts = {name: s["batch"][:, place] for name, place in self.replay.fields.items()}
        return TensorDict(parts, [len(s["batch"])])

    def _grouped(self, s: Values) -> TensorDict:
        parts = {name: s["groups"][..., place] for name, place in self.replay.fields.items()}
        parts |= {name: s[name] for name in (*self._by_value, "doubt", "default")}
        return TensorDict(parts, [self._groups])

    def update_critic(self, s: Values) -> Values:
        """Step function: one gradient step on the critic."""
        with self.bound(s) as weights:
            loss = self.loss.loss_value(self._decisions(s))
        return self.descend(s, "critic", gradient(loss, weights["critic"].values()), "critic_lr")

    def update_actor(self, s: Values) -> Values:
        """Step function: one gradient step on the predicted bias and the penalty."""
        with self.bound(s) as weights:
            squared_bias, penalty = self.loss.loss_actor(self._grouped(s))
        grad = gradient(squared_bias + penalty, weights["actor"].values())
        return self.descend(s, "actor", grad, "learning_rate")

    def measure(self, s: Values) -> Values:
        with self.bound(s):
            critic_loss = self.loss.loss_value(self._decisions(s))
            squared_bias, penalty = self.loss.loss_actor(self._grouped(s))
        return {"critic_loss": critic_loss, "squared_bias": squared_bias, "penalty": penalty}

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self.replay.forget_summary()

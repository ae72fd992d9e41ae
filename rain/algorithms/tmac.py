"""Time-mean actor-critic: RAIN's own algorithm, for targets that are means or climatologies."""

import logging
from typing import Any, ClassVar

import numpy as np
from tensordict import TensorDict

from rain.algorithms.common.lightning_module import Algorithm
from rain.algorithms.common.networks import deterministic_actor, state_critic
from rain.algorithms.means.replay import FOLDS, MeanReplay
from rain.algorithms.means.watch import BiasWatch
from rain.config.shipped import Tmac
from rain.engine.functional import gradient
from rain.engine.state import Values
from rain.losses.tmac import TMACLoss
from rain.support.errors import RainError

logger = logging.getLogger(__name__)

DECISIONS_PER_FOLD = 8  # in each group of the actor's batch
#: The inputs of the actor's loss that are shaped (group, scored value). `Groups` describes them.
_PER_VALUE_INPUTS = ("bias", "luck", "bias_weight", "weight")


class TMAC(Algorithm[Tmac]):
    r"""The time-mean actor-critic, which lowers the bias of a model's mean and spares its weather.

    Its critic predicts no reward. It learns the sensitivity :math:`G(s)` of each scored value's
    mean to each action, from how the response :math:`z` of the model follows the exploration noise
    :math:`n`. The actor :math:`\mu` then lowers the bias that it would have left in earlier
    seasons, where the actions were :math:`a` and the bias was :math:`b`. With :math:`\kappa` for
    `steadiness`, the main terms of the losses are

    .. math::

        L_\text{critic} &= \operatorname{mean}\, (V(s) + G(s)\, n - z)^2 \\
        L_\text{actor} &= (b + \operatorname{mean}\, G(s) (\mu(s) - a))^2
            + \kappa \operatorname{mean}\, (G(s) (\mu(s) - \operatorname{mean} \mu))^2

    The sensitivity stays true as the bias changes. So the actor need not wait for the model to show
    the effect of each update, and cannot overshoot for having waited. The algorithm and its
    `TMACLoss` are RAIN's own, and have no paper. It accepts only a target that is a time mean.
    It cannot learn an effect that comes late or far away, as `AUTO` can. If its bias grows, it goes
    back to an earlier policy and stops.

    The settings are the fields of `TMAC.Settings`, and a config gives them under `algorithm`.
    The configuration reference and `rain fit --help` list them with their defaults.

    Args:
        config: The run's checked configuration. `rain.build` and `rain.train` supply it.
        **settings: The keys of a config, which are used if `config` is not given.

    Example:
        >>> import rain
        >>> run = rain.train("tmac_slabs", steps=720, algorithm={"steadiness": 0.1})
        >>> predicted = run.metrics["squared_bias"]
    """

    Settings = Tmac
    loss_weights: ClassVar = {"actor_network_params": "actor", "value_network_params": "critic"}
    loss_inputs: ClassVar = {"steadiness": "steadiness"}
    metrics: ClassVar = ("critic_loss", "squared_bias", "penalty")
    learns_from_rewards = False

    def build(self) -> None:
        settings = self.settings
        description = self.env.model.description
        visits = self.collector.visits
        if visits is None:
            raise RainError(settings.refusal(description))
        values = visits.shape[-1]  # scored at each point
        actions = self.action_size

        actor = deterministic_actor(self.add_actor(actions))
        # For each scored value, the critic gives V and two estimates of G.
        critic = self.network(self.observation_size, values * (1 + 2 * actions))
        added = self.add_network("critic", critic, output_gain=0.0)
        self.loss = TMACLoss(actor, state_critic(added), settings.steadiness)
        self.replay = MeanReplay(
            visits, description, settings.buffer_size, self.config.steps, settings.gamma
        )
        self.watch = BiasWatch(visits, self.state.read("actor"))
        self.memory |= self.replay.memory | self.watch.memory
        # The size of one of the critic's units, in each scored value's own units.
        self._critic_unit = visits.means.weather.noise / settings.exploration_noise

        width = self.replay.fields["response"].stop
        groups = max(settings.batch_size // (FOLDS * DECISIONS_PER_FOLD), 1)
        self._group_count = groups
        self._per_value_inputs: tuple[str, ...] = _PER_VALUE_INPUTS
        if visits.coarse_cells is not None:
            self._per_value_inputs += ("pool",)
        self.state.add("steady_action", self.points, actions)  # the action before noise is added
        self.state.add("batch", settings.batch_size, width)
        self.state.add("groups", groups, FOLDS, DECISIONS_PER_FOLD, width)
        for name in self._per_value_inputs:
            self.state.add(name, groups, values)
        self.state.add("doubt", groups)
        self.state.add("default", groups, actions, value=self.collector.default_action)

    def act(self, s: Values) -> Values:
        action = self.output(s, "actor", s["observation"]).tanh()
        noise = s["noise"][: self.points] * s["exploration_noise"]
        return {"steady_action": action, "action": (action + noise).clamp(-1, 1)}

    def advance(self) -> None:
        step = self.history.steps
        observation = self.collector.observation
        action = self.explore()
        self.collector.step(action)

        # Near a bound the noise is cut off on one side. Its odd part still has a mean of zero.
        steady_action = self.state.read("steady_action")
        noise_size = self.settings.exploration_noise
        mirrored_action = np.clip(steady_action - noise_size * self.collector.noise, -1, 1)
        noise = (action - mirrored_action) / (2 * noise_size)
        self.replay.record(step, observation, steady_action, noise)
        if self.collector.visits and self.collector.visits.ended:
            self._check_bias()

        for _ in range(self.settings.updates_per_step):
            self._train_critic()
            if step >= self.settings.learning_starts:
                self._train_actor(step)

    def _check_bias(self) -> None:
        was_learning = self.watch.is_learning
        self.state.write("actor", self.watch.checked(self.state.read("actor")))
        for position in np.flatnonzero(was_learning & ~self.watch.is_learning):
            seed = self.history.seeds[position]
            said = (
                f"Its bias grew, so at step {self.history.steps:,} it went back to an earlier "
                "policy and stopped learning. A parameter may act late or far away. Use auto."
            )
            self.history.remarks[seed] = [said]
            logger.warning("Seed %d: %s", seed, said)

    def _train_critic(self) -> None:
        (uniform,) = self.streams.uniform(1, self.settings.batch_size, purpose="repeats")
        rows = self.replay.sample_decisions(uniform)
        if rows is not None:
            self.state.write("batch", rows)
            self.run(self.update_critic)

    def _train_actor(self, step: int) -> None:
        draws = 2 + FOLDS * DECISIONS_PER_FOLD  # for a group's season, its point and its decisions
        (uniform,) = self.streams.uniform(1, self._group_count * draws, purpose="repeats")
        groups = self.replay.sample_groups(step, uniform.reshape(len(uniform), -1, draws))
        if groups is None:
            return
        weight_factor = self._critic_unit**2 / len(self._critic_unit)
        self.state.write("groups", groups.decisions)
        self.state.write("bias", groups.bias / self._critic_unit)
        self.state.write("luck", groups.luck / self._critic_unit)
        self.state.write("bias_weight", groups.bias_weight * weight_factor)
        self.state.write("weight", groups.weight * weight_factor)
        self.state.write("doubt", groups.doubt)
        if groups.pool is not None:
            self.state.write("pool", groups.pool)
        self.run(self.update_actor, self.history.active & self.watch.is_learning)

    def _critic_batch(self, s: Values) -> TensorDict:
        parts = {name: s["batch"][:, place] for name, place in self.replay.fields.items()}
        return TensorDict(parts, [len(s["batch"])])

    def _actor_batch(self, s: Values) -> TensorDict:
        parts = {name: s["groups"][..., place] for name, place in self.replay.fields.items()}
        parts |= {name: s[name] for name in (*self._per_value_inputs, "doubt", "default")}
        return TensorDict(parts, [self._group_count])

    def update_critic(self, s: Values) -> Values:
        """Step function: one gradient step on the critic."""
        with self.bound(s) as weights:
            loss = self.loss.loss_value(self._critic_batch(s))
        grad = gradient(loss, weights["critic"].values())
        return self.descend(s, "critic", grad, "critic_lr")

    def update_actor(self, s: Values) -> Values:
        """Step function: one gradient step on the predicted bias and the penalty."""
        with self.bound(s) as weights:
            squared_bias, penalty = self.loss.loss_actor(self._actor_batch(s))
        grad = gradient(squared_bias + penalty, weights["actor"].values())
        return self.descend(s, "actor", grad, "learning_rate")

    def measure(self, s: Values) -> Values:
        with self.bound(s):
            critic_loss = self.loss.loss_value(self._critic_batch(s))
            squared_bias, penalty = self.loss.loss_actor(self._actor_batch(s))
        return {"critic_loss": critic_loss, "squared_bias": squared_bias, "penalty": penalty}

    def snapshot(self) -> dict[str, Any]:
        saved = super().snapshot()
        saved["memory"] |= self.replay.filled_slots()
        return saved

    def restore(self, saved: dict[str, Any]) -> None:
        super().restore(saved)
        self.replay.forget_summary()

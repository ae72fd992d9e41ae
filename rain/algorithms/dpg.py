"""Deterministic policy gradient (Silver et al. 2014)."""

from typing import ClassVar

from tensordict import TensorDict
from torch import Tensor

from rain.algorithms.common.actor_critic import ActorCritic
from rain.algorithms.common.networks import action_critics, deterministic_actor
from rain.config.shipped import Dpg
from rain.engine.state import Values
from rain.losses.dpg import DPGLoss


class DPG(ActorCritic[Dpg]):
    r"""Deterministic policy gradient, which learns from each transition once, as it happens.

    The actor :math:`\mu(s)` chooses the action, and the critic :math:`Q(s, a)` predicts the
    discounted sum of the rewards that will follow. There is no replay and there are no target
    networks. With :math:`d = 1` at a terminal state, and :math:`y` held fixed, the losses are

    .. math::

        y &= r + \gamma (1 - d)\, Q(s', \mu(s')) \\
        L_\text{critic} &= \operatorname{mean}\, (Q(s, a) - y)^2 \\
        L_\text{actor} &= -\operatorname{mean}\, Q(s, \mu(s))

    They are RAIN's own `DPGLoss`. The paper is Silver et al. (2014), `Deterministic policy gradient
    algorithms <https://proceedings.mlr.press/v32/silver14.html>`__. RAIN's critic is a neural
    network, where that paper's is a linear, compatible one.

    The settings are the fields of `DPG.Settings`, and a config gives them under `algorithm`.
    The configuration reference and `rain fit --help` list them with their defaults.

    Args:
        config: The run's checked configuration. `rain.build` and `rain.train` supply it.
        **settings: The keys of a config, which are used if `config` is not given.

    Example:
        >>> import rain
        >>> run = rain.train("dpg_scbc", steps=2000, algorithm={"exploration_noise": 0.2})
        >>> action = run.policy()([0.45])
    """

    Settings = Dpg
    loss_weights: ClassVar = {"actor_network_params": "actor", "value_network_params": "critic"}
    loss_inputs: ClassVar = {"gamma": "gamma"}

    def build(self) -> None:
        actor = deterministic_actor(self.add_actor(self.action_size))
        (critic,) = action_critics(self.add_critics())
        self.loss = DPGLoss(actor, critic, self.settings.gamma)
        self.state.add("batch", self.points, self.transition_size)

    def advance(self) -> None:
        action = self.explore()
        transitions = self.collector.step(action)
        self.state.write("batch", transitions)
        self.run(self.update_critic)
        if self.history.steps % self.settings.policy_frequency == 0:
            self.run(self.update_actor)

    def critic_loss(self, batch: TensorDict) -> Tensor:
        return self.loss.loss_value(batch)

    def actor_loss(self, batch: TensorDict) -> tuple[Tensor, Values]:
        return self.loss.loss_actor(batch), {}

"""Twin delayed DDPG (Fujimoto et al. 2018)."""

from typing import ClassVar

from tensordict import TensorDict
from torch import Tensor
from torchrl.objectives import TD3Loss

from rain.algorithms.common.networks import action_critics, deterministic_actor
from rain.algorithms.common.off_policy import OffPolicyAlgorithm
from rain.config.shipped import Td3
from rain.engine.functional import overriding
from rain.engine.state import Values


class TD3(OffPolicyAlgorithm[Td3]):
    r"""Twin delayed DDPG, which guards against a critic that overrates some actions.

    It trains two critics, and takes the lower of their target copies :math:`\bar Q_i` at a noisy
    action of the target actor :math:`\bar\mu`. The actor and the targets move once in
    `policy_frequency` updates of the critics. With :math:`d = 1` at a terminal state, and Gaussian
    noise :math:`\epsilon` of size `policy_noise` bounded by `noise_clip`, the losses are

    .. math::

        a' &= \operatorname{clip}(\bar\mu(s') + \epsilon, -1, 1) \\
        y &= r + \gamma (1 - d) \min_i \bar Q_i(s', a') \\
        L_\text{critic} &= \operatorname{mean} \sum_i (Q_i(s, a) - y)^2 \\
        L_\text{actor} &= -\operatorname{mean}\, Q_1(s, \mu(s))

    They are TorchRL's `TD3Loss`. The paper is Fujimoto et al. (2018), `Addressing function
    approximation error in actor-critic methods <https://arxiv.org/abs/1802.09477>`__. RAIN measures
    all noise as a share of half the action's range.

    The settings are the fields of `TD3.Settings`, and a config gives them under `algorithm`.
    The configuration reference and `rain fit --help` list them with their defaults.

    Args:
        config: The run's checked configuration. `rain.build` and `rain.train` supply it.
        **settings: The keys of a config, which are used if `config` is not given.

    Example:
        >>> import rain
        >>> run = rain.train("td3_scbc", steps=2000, algorithm={"policy_noise": 0.1})
        >>> action = run.policy()([0.45])
    """

    Settings = Td3
    loss_weights: ClassVar = {
        "actor_network_params": "actor",
        "target_actor_network_params": "target_actor",
        "qvalue_network_params": "critic",
        "target_qvalue_network_params": "target_critic",
    }
    loss_inputs: ClassVar = {"policy_noise": "policy_noise", "noise_clip": "noise_clip"}

    def build(self) -> None:
        super().build()
        self.noise_rows += self.settings.batch_size  # for the noise on the target actions
        actor = deterministic_actor(self.add_actor(self.action_size))
        critics = action_critics(self.add_critics(ensemble=(2,)))
        self.loss = TD3Loss(actor, critics, bounds=(-1.0, 1.0), loss_function="l2")
        self.loss.make_value_estimator(gamma=self.settings.gamma)

    def critic_loss(self, batch: TensorDict) -> Tensor:
        loss, details = self.loss.value_loss(batch)
        batch["td_error"] = details["td_error"].detach().mean(0).sqrt()
        return loss

    def actor_loss(self, batch: TensorDict) -> tuple[Tensor, Values]:
        # The actor follows the first critic alone, so TorchRL need not run the second.
        first_critic = self.loss.qvalue_network_params[:1]
        with overriding(self.loss, num_qvalue_nets=1, qvalue_network_params=first_critic):
            return self.loss.actor_loss(batch)

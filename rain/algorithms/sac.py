"""Soft actor-critic (Haarnoja et al. 2018)."""

from typing import ClassVar

from tensordict import TensorDict
from torch import Tensor
from torchrl.objectives import SACLoss

from rain.algorithms.common.networks import SquashedGaussian, action_critics, stochastic_actor
from rain.algorithms.common.off_policy import SoftAlgorithm
from rain.config.shipped import Sac


class SAC(SoftAlgorithm[Sac]):
    r"""Soft actor-critic, whose random policy is paid for its entropy as well as for its rewards.

    The actor :math:`\pi` is tanh of a Gaussian. There are two critics, with target copies
    :math:`\bar Q_i`. The temperature :math:`\alpha` is tuned so that the entropy approaches
    :math:`H`, which is `target_entropy` times the number of actions. With fresh samples
    :math:`\tilde a` and :math:`a'` of the policy at :math:`s` and :math:`s'`, and :math:`d = 1` at
    a terminal state, the losses are

    .. math::

        y &= r + \gamma (1 - d)\, [\min_i \bar Q_i(s', a') - \alpha \log \pi(a' | s')] \\
        L_\text{critic} &= \operatorname{mean} \sum_i (Q_i(s, a) - y)^2 \\
        L_\text{actor} &= \operatorname{mean}\,
            [\alpha \log \pi(\tilde a | s) - \min_i Q_i(s, \tilde a)] \\
        L_\alpha &= -\log \alpha \cdot \operatorname{mean}\, [\log \pi(\tilde a | s) + H]

    They are TorchRL's `SACLoss`. The paper is Haarnoja et al. (2018), `Soft actor-critic algorithms
    and applications <https://arxiv.org/abs/1812.05905>`__. RAIN learns the logarithm of the
    temperature, and measures entropy with each action scaled to [-1, 1].

    The settings are the fields of `SAC.Settings`, and a config gives them under `algorithm`.
    The configuration reference and `rain fit --help` list them with their defaults.

    Args:
        config: The run's checked configuration. `rain.build` and `rain.train` supply it.
        **settings: The keys of a config, which are used if `config` is not given.

    Example:
        >>> import rain
        >>> run = rain.train("sac_scbc", steps=2000, algorithm={"alpha": 0.05})
        >>> temperature = run.metrics["alpha"]
    """

    Settings = Sac
    rates: ClassVar = {"actor": "policy_lr", "critic": "q_lr", "alpha": "q_lr"}

    def build(self) -> None:
        super().build()
        actor = stochastic_actor(self.networks["actor"], SquashedGaussian)
        critics = action_critics(self.add_critics(ensemble=(2,)))
        # `update_actor` adds the real target entropy, which is an input of the traced graph.
        self.loss = SACLoss(actor, critics, loss_function="l2", target_entropy=0.0)
        self.loss.make_value_estimator(gamma=self.settings.gamma)

    def critic_loss(self, batch: TensorDict) -> Tensor:
        loss, details = self.loss.qvalue_v2_loss(batch)
        batch["td_error"] = details["td_error"]
        return loss

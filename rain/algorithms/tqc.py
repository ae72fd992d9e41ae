"""Truncated quantile critics (Kuznetsov et al. 2020)."""

from typing import ClassVar

from tensordict import TensorDict
from torch import Tensor

from rain.algorithms.common.networks import SquashedGaussian, action_critics, stochastic_actor
from rain.algorithms.common.off_policy import SoftAlgorithm
from rain.config.shipped import Tqc
from rain.losses.tqc import TQCLoss


class TQC(SoftAlgorithm[Tqc]):
    r"""Truncated quantile critics, which is SAC with critics that predict a whole distribution.

    Each of `n_critics` critics predicts `n_quantiles` quantiles :math:`q_{ik}` of the return, at
    the levels :math:`p_k`. The target critics' quantiles at a fresh action :math:`a'` are pooled,
    and the highest `n_drop` for each critic are dropped, which leaves :math:`z_j`. With the Huber
    function :math:`h`, a fresh action :math:`\tilde a`, and :math:`d = 1` at a terminal state, the
    losses are

    .. math::

        y_j &= r + \gamma (1 - d)\, [z_j - \alpha \log \pi(a' | s')] \\
        L_\text{critic} &= \operatorname{mean}\,
            |p_k - \mathbb{1}(y_j < q_{ik})|\, h(y_j - q_{ik}) \\
        L_\text{actor} &= \operatorname{mean}\,
            [\alpha \log \pi(\tilde a | s) - q_{ik}(s, \tilde a)]

    The temperature :math:`\alpha` is tuned as in `SAC`. The losses are RAIN's own `TQCLoss`, which
    finds the mean over all pairs of quantile and target without forming the pairs. The paper is
    Kuznetsov et al. (2020), `Controlling overestimation bias with truncated mixture of continuous
    distributional quantile critics <https://arxiv.org/abs/2005.04269>`__.

    The settings are the fields of `TQC.Settings`, and a config gives them under `algorithm`.
    The configuration reference and `rain fit --help` list them with their defaults.

    Args:
        config: The run's checked configuration. `rain.build` and `rain.train` supply it.
        **settings: The keys of a config, which are used if `config` is not given.

    Example:
        >>> import rain
        >>> run = rain.train("tqc_scbc", steps=2000, algorithm={"n_critics": 3})
        >>> action = run.policy()([0.45])
    """

    Settings = Tqc
    rates: ClassVar = {
        "actor": "actor_adam_lr",
        "critic": "critic_adam_lr",
        "alpha": "alpha_adam_lr",
    }
    loss_inputs: ClassVar = SoftAlgorithm.loss_inputs | {"gamma": "gamma"}

    def build(self) -> None:
        super().build()
        settings = self.settings
        actor = stochastic_actor(self.networks["actor"], SquashedGaussian)
        ensemble = self.add_critics(outputs=settings.n_quantiles, ensemble=(settings.n_critics,))
        self.loss = TQCLoss(
            actor,
            action_critics(ensemble),
            n_drop=settings.n_drop,
            gamma=settings.gamma,
            alpha=settings.alpha,
            target_entropy=0.0,  # `update_actor` adds the real one
        )

    def critic_loss(self, batch: TensorDict) -> Tensor:
        return self.loss.value_loss(batch)

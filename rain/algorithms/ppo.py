"""Proximal policy optimisation (Schulman et al. 2017)."""

from typing import ClassVar

from torch import Tensor
from torchrl.objectives import ClipPPOLoss

from rain.algorithms.common.networks import Gaussian, mean_and_std
from rain.algorithms.common.on_policy import OnPolicyAlgorithm
from rain.config.shipped import Ppo
from rain.engine.functional import clip_norm, gradient
from rain.engine.state import Values
from rain.losses.base import gaussian_kl


class PPO(OnPolicyAlgorithm[Ppo]):
    r"""Proximal policy optimisation, which reuses each rollout but limits the change of policy.

    The action is tanh of a Gaussian sample :math:`u`. After each rollout, a critic :math:`V(s)`
    gives standardised advantages :math:`\hat A` and value targets :math:`R`. Epochs of minibatches
    then lower these losses, where :math:`\epsilon` is `clip_coef` and :math:`c` is `ent_coef`:

    .. math::

        \rho &= \pi(u | s) / \pi_\text{old}(u | s) \\
        L_\text{actor} &= -\operatorname{mean}\, \min(\rho \hat A,
            \operatorname{clip}(\rho, 1 - \epsilon, 1 + \epsilon) \hat A) - c \sum \log \sigma \\
        L_\text{critic} &= \tfrac12 \operatorname{mean}\, (V(s) - R)^2

    They are TorchRL's `ClipPPOLoss`, but RAIN computes the advantages and the entropy bonus. The
    paper is Schulman et al. (2017), `Proximal policy optimization algorithms
    <https://arxiv.org/abs/1707.06347>`__. RAIN clips the gradients of the actor and the critic
    separately, and ends a seed's epochs when its KL divergence passes `target_kl`.

    The settings are the fields of `PPO.Settings`, and a config gives them under `algorithm`.
    The configuration reference and `rain fit --help` list them with their defaults.

    Args:
        config: The run's checked configuration. `rain.build` and `rain.train` supply it.
        **settings: The keys of a config, which are used if `config` is not given.

    Example:
        >>> import rain
        >>> run = rain.train("ppo_scbc", steps=2000, algorithm={"clip_coef": 0.1})
        >>> divergence = run.metrics["kl"]
    """

    Settings = Ppo
    can_remember = True
    loss_inputs: ClassVar = {"clip_epsilon": "clip_coef"}
    metrics: ClassVar = (*OnPolicyAlgorithm.metrics, "clip_fraction")

    def build(self) -> None:
        super().build()
        # TorchRL's entropy bonus branches on its value, which a trace cannot; `update` adds it.
        self.loss = ClipPPOLoss(
            self.actor_module,
            self.critic_module,
            loss_critic_type="l2",
            critic_coeff=0.5,
            entropy_bonus=False,
            log_explained_variance=False,
        )

    def learn(self) -> None:
        learning = self.history.active.copy()  # the seeds that are still within the KL limit
        for minibatches in self.epochs():
            for minibatch in minibatches:
                self.state.write("minibatch", minibatch)
                self.run(self.update, learning)
            self.run(self.measure_kl, learning)
            learning &= self.state.read("kl") <= self.settings.target_kl

    def update(self, s: Values) -> Values:
        """Step function: one step on actor and critic, each with its own gradient clipping."""
        batch = self.samples(s["minibatch"])
        if self.memories:
            batch = batch.reshape(self.memories.length, -1)
        with self.bound(s) as weights:
            terms = self.loss(batch)
        log_std = weights["actor"].get("log_std")
        if log_std is None:  # it depends on the state
            tensors = self.tensors(s, "actor") | weights["actor"]
            _, std = mean_and_std(self.networks["actor"], tensors, batch["observation"])
            log_std = std.log().flatten(0, -2).mean(0)
        entropy = log_std.sum()  # of the Gaussian, less a constant
        losses = {
            "actor": terms["loss_objective"] - s["ent_coef"] * entropy,
            "critic": terms["loss_critic"],
        }
        new: dict[str, Tensor] = {}
        for name, loss in losses.items():
            grad = gradient(loss, weights[name].values())
            grad = clip_norm(grad, s["max_grad_norm"])
            new |= self.descend(s, name, grad, "learning_rate")
        return new

    def measure_kl(self, s: Values) -> Values:
        """Step function: measure how far the policy is from the one that played the rollout."""
        batch = self.samples(s["rollout"])
        mean, std = self.gaussian(s, batch["observation"])
        return {"kl": gaussian_kl(batch["loc"], batch["scale"], mean, std)}

    def measure(self, s: Values) -> Values:
        batch = self.samples(s["rollout"])
        mean, std = self.gaussian(s, batch["observation"])
        log_prob = Gaussian(mean, std).log_prob(batch["action"])
        ratio = (log_prob - batch["action_log_prob"]).exp()
        is_clipped = (ratio - 1).abs() > s["clip_coef"]
        return {**super().measure(s), "clip_fraction": is_clipped.float()}

"""Proximal policy optimisation (Schulman et al. 2017)."""

from typing import ClassVar

from torch import Tensor
from torchrl.objectives import ClipPPOLoss

from rain.algorithms.common.networks import Gaussian
from rain.algorithms.common.on_policy import OnPolicyAlgorithm
from rain.config.hyperparameters import Ppo
from rain.engine.functional import clip_norm, gradient
from rain.engine.state import Values
from rain.losses.base import gaussian_kl


class PPO(OnPolicyAlgorithm[Ppo]):
    """Epochs of clipped minibatch steps. Each seed stops early when its own KL passes the limit."""

    Settings = Ppo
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
        learning = self.history.active.copy()
        for minibatches in self.epochs():
            for minibatch in minibatches:
                self.state.write("minibatch", minibatch)
                self.run(self.update, learning)
            self.run(self.measure_kl, learning)
            learning &= self.state.read("kl") <= self.settings.target_kl

    def update(self, s: Values) -> Values:
        """Step function: one step on actor and critic, each with its own gradient clipping."""
        with self.bound(s) as weights:
            terms = self.loss(self.samples(s["minibatch"]))
        entropy = weights["actor"]["log_std"].sum()  # up to a constant
        losses = {
            "actor": terms["loss_objective"] - s["ent_coef"] * entropy,
            "critic": terms["loss_critic"],
        }
        new: dict[str, Tensor] = {}
        for name, loss in losses.items():
            grad = clip_norm(gradient(loss, weights[name].values()), s["max_grad_norm"])
            new |= self.descend(s, name, grad, "learning_rate")
        return new

    def measure_kl(self, s: Values) -> Values:
        """Step function: how far the policy has moved from the one that gathered the rollout."""
        batch = self.samples(s["rollout"])
        current = self.gaussian(s, batch["observation"])
        return {"kl": gaussian_kl(batch["loc"], batch["scale"], *current)}

    def measure(self, s: Values) -> Values:
        batch = self.samples(s["rollout"])
        log_prob = Gaussian(*self.gaussian(s, batch["observation"])).log_prob(batch["action"])
        clipped = ((log_prob - batch["action_log_prob"]).exp() - 1).abs() > s["clip_coef"]
        return {**super().measure(s), "clip_fraction": clipped.float()}

"""Trust region policy optimisation (Schulman et al. 2015)."""

from typing import ClassVar

import torch
from torch import Tensor

from rain.algorithms.common.on_policy import OnPolicyAlgorithm
from rain.config.hyperparameters import Trpo
from rain.engine.functional import clip_norm, gradient
from rain.engine.state import Values
from rain.losses.trpo import TRPOLoss, conjugate_gradient_step

BACKTRACKS = 10
BACKTRACK_FACTOR = 0.8


class TRPO(OnPolicyAlgorithm[Trpo]):
    """One natural-gradient step on the whole rollout, then epochs of minibatches for the critic."""

    Settings = Trpo
    loss_inputs: ClassVar = {"clip_value": "clip_coef"}

    def build(self) -> None:
        super().build()
        self.loss = TRPOLoss(self.actor_module, self.critic_module, self.settings.clip_coef)
        for name in ("solution", "residual", "direction"):
            self.state.add(name, self.state.tensors["actor"].shape[1])
        self.state.add("old_surrogate")
        self.state.add("accepted")

    def learn(self) -> None:
        self.run(self.start_solving)
        for _ in range(self.settings.cg_iterations):
            self.run(self.refine_solution)
        self.run(self.scale_to_limit)
        searching = self.history.active.copy()
        for _ in range(BACKTRACKS):
            self.run(self.try_step, searching)
            searching &= self.state.read("accepted") == 0
            if not searching.any():
                break
        for minibatches in self.epochs():
            for minibatch in minibatches:
                self.state.write("minibatch", minibatch)
                self.run(self.update_critic)

    def fisher_product(self, s: Values, vector: Tensor) -> Tensor:
        """Return (H + damping) vector, where H is the Hessian of the KL divergence."""
        with self.bound(s) as weights:
            kl = self.loss.kl(self.samples(s["rollout"]))
        slope = gradient(kl, weights["actor"].values(), create_graph=True)
        return (
            gradient((slope * vector).sum(), weights["actor"].values()) + s["cg_damping"] * vector
        )

    def start_solving(self, s: Values) -> Values:
        """Step function: set up H x = g, for the policy gradient g."""
        with self.bound(s) as weights:
            surrogate = self.loss.surrogate(self.samples(s["rollout"]))
        grad = gradient(surrogate, weights["actor"].values())
        if self.settings.smoothness:
            penalty, slope = self.smoothing_penalty(s)
            surrogate, grad = surrogate - penalty, grad - slope
        start = {"solution": torch.zeros_like(grad), "residual": grad, "direction": grad}
        return start | {"old_surrogate": surrogate}

    def refine_solution(self, s: Values) -> Values:
        """Step function: one conjugate gradient iteration."""
        names = ("solution", "residual", "direction")
        product = self.fisher_product(s, s["direction"])
        new = conjugate_gradient_step(s["solution"], s["residual"], s["direction"], product)
        return dict(zip(names, new, strict=True))

    def scale_to_limit(self, s: Values) -> Values:
        """Step function: stretch the solution until its predicted KL is the limit."""
        curvature = (s["solution"] * self.fisher_product(s, s["solution"])).sum()
        limit = s["target_kl"] * s["learning_rate_factor"]
        return {"solution": s["solution"] * (2 * limit / (curvature + 1e-20)).sqrt()}

    def try_step(self, s: Values) -> Values:
        """Step function: take the step if it helps and is within the limit; else shorten it."""
        moved, batch = s["actor"] + s["solution"], self.samples(s["rollout"])
        with self.bound({**s, "actor": moved}):
            kl, surrogate = self.loss.kl(batch), self.loss.surrogate(batch)
        if self.settings.smoothness:
            surrogate = surrogate - self.smoothing_penalty({**s, "actor": moved})[0]
        accepted = (kl <= s["target_kl"]) & (surrogate > s["old_surrogate"])
        return {
            "actor": torch.where(accepted, moved, s["actor"]),
            "solution": s["solution"] * BACKTRACK_FACTOR,
            "accepted": accepted.float(),
            "kl": kl,
        }

    def update_critic(self, s: Values) -> Values:
        """Step function: one clipped step on the value loss."""
        with self.bound(s) as weights:
            loss = self.loss.loss_critic(self.samples(s["minibatch"]))
        grad = clip_norm(gradient(loss, weights["critic"].values()), s["max_grad_norm"])
        return self.descend(s, "critic", grad, "learning_rate")

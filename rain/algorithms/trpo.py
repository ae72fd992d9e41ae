"""Trust region policy optimisation (Schulman et al. 2015)."""

from typing import ClassVar

import torch
from torch import Tensor

from rain.algorithms.common.on_policy import OnPolicyAlgorithm
from rain.config.shipped import Trpo
from rain.engine.functional import clip_norm, gradient
from rain.engine.state import Values
from rain.losses.trpo import TRPOLoss, conjugate_gradient_step
from rain.policies.modules.slots import in_modes

BACKTRACKS = 10  # steps that the line search tries
BACKTRACK_FACTOR = 0.8  # by which it shortens a step that it rejects
_TINY = 1e-20  # keeps a zero gradient from dividing by zero


class TRPO(OnPolicyAlgorithm[Trpo]):
    r"""Trust region policy optimisation, which takes the best step within a KL divergence.

    The action is tanh of a Gaussian sample :math:`u`. After each rollout, a critic :math:`V(s)`
    gives standardised advantages :math:`\hat A`. With :math:`\delta` for `target_kl`, the actor
    takes one natural-gradient step, with a line search, towards the solution of

    .. math::

        \max\ \operatorname{mean}\, \hat A\, \frac{\pi(u | s)}{\pi_\text{old}(u | s)}
        \quad \text{subject to} \quad
        \operatorname{mean}\, \mathrm{KL}(\pi_\text{old} \| \pi) \le \delta

    Epochs of minibatches then lower the critic's squared error, which gains nothing from moving a
    value by more than `clip_coef`. The losses are RAIN's own `TRPOLoss`. The paper is Schulman et
    al. (2015), `Trust region policy optimization <https://arxiv.org/abs/1502.05477>`__, which has
    sampled returns where RAIN has a critic and generalised advantage estimation.

    The settings are the fields of `TRPO.Settings`, and a config gives them under `algorithm`.
    The configuration reference and `rain fit --help` list them with their defaults.

    Args:
        config: The run's checked configuration. `rain.build` and `rain.train` supply it.
        **settings: The keys of a config, which are used if `config` is not given.

    Example:
        >>> import rain
        >>> run = rain.train("trpo_scbc", steps=2000, algorithm={"target_kl": 0.02})
        >>> divergence = run.metrics["kl"]
    """

    Settings = Trpo
    loss_inputs: ClassVar = {"clip_value": "clip_coef"}
    moved_without_optimiser: ClassVar = ("actor",)

    def build(self) -> None:
        super().build()
        self.loss = TRPOLoss(self.actor_module, self.critic_module, self.settings.clip_coef)
        weight_count = self.state.tensors["actor"].shape[1]
        for name in ("solution", "residual", "direction"):  # of the conjugate gradient method
            self.state.add(name, weight_count)
        self.state.add("old_surrogate")
        self.state.add("accepted")
        if actor := self.module_networks.get("actor"):
            actor.always_evaluates = True  # dropout alone would use up the KL limit

    def learn(self) -> None:
        if self.history.steps > self.settings.actor_starts:
            self._move_actor()
        for minibatches in self.epochs():
            for minibatch in minibatches:
                self.state.write("minibatch", minibatch)
                self.run(self.update_critic)

    def _move_actor(self) -> None:
        # Find the natural gradient, and the longest step along it that the KL limit allows.
        self.run(self.start_solving)
        for _ in range(self.settings.cg_iterations):
            self.run(self.refine_solution)
        self.run(self.scale_to_limit)

        # Shorten each seed's step until it is accepted.
        searching = self.history.active.copy()
        for _ in range(BACKTRACKS):
            self.run(self.try_step, searching)
            searching &= self.state.read("accepted") == 0
            if not searching.any():
                break
        if self.buffer_keys("actor"):
            self.run(self.update_statistics)

    def update_statistics(self, s: Values) -> Values:
        """Step function: run the actor once as in training, for its batch normalisation."""
        actor = self.module_networks["actor"]
        with in_modes(actor.training_modes):
            actor.calling(actor.module, self.samples(s["rollout"])["observation"])
        return {}

    def fisher_product(self, s: Values, vector: Tensor) -> Tensor:
        """Return (H + damping) times a vector, where H is the Hessian of the KL divergence."""
        with self.bound(s) as weights:
            kl = self.loss.kl(self.samples(s["rollout"]))
        kl_grad = gradient(kl, weights["actor"].values(), create_graph=True)
        hessian_product = gradient((kl_grad * vector).sum(), weights["actor"].values())
        return hessian_product + s["cg_damping"] * vector

    def start_solving(self, s: Values) -> Values:
        """Step function: begin to solve H x = g, where g is the policy gradient."""
        with self.bound(s) as weights:
            surrogate = self.loss.surrogate(self.samples(s["rollout"]))
        grad = gradient(surrogate, weights["actor"].values())
        if self.settings.smoothness:
            penalty, penalty_grad = self.smoothing_penalty(s)
            surrogate = surrogate - penalty
            grad = grad - penalty_grad
        return {
            "solution": torch.zeros_like(grad),
            "residual": grad,
            "direction": grad,
            "old_surrogate": surrogate,
        }

    def refine_solution(self, s: Values) -> Values:
        """Step function: take one iteration of the conjugate gradient method."""
        product = self.fisher_product(s, s["direction"])
        solution, residual, direction = conjugate_gradient_step(
            s["solution"], s["residual"], s["direction"], product
        )
        return {"solution": solution, "residual": residual, "direction": direction}

    def scale_to_limit(self, s: Values) -> Values:
        """Step function: stretch the solution until its predicted KL is the limit."""
        curvature = (s["solution"] * self.fisher_product(s, s["solution"])).sum()
        limit = s["target_kl"] * s["learning_rate_factor"]
        stretch = (2 * limit / (curvature + _TINY)).sqrt()
        return {"solution": s["solution"] * stretch}

    def try_step(self, s: Values) -> Values:
        """Step function: take the step if it helps and is within the limit, or else shorten it."""
        moved_actor = s["actor"] + s["solution"]
        moved_state = {**s, "actor": moved_actor}
        batch = self.samples(s["rollout"])
        with self.bound(moved_state):
            kl = self.loss.kl(batch)
            surrogate = self.loss.surrogate(batch)
        if self.settings.smoothness:
            penalty, _ = self.smoothing_penalty(moved_state)
            surrogate = surrogate - penalty
        accepted = (kl <= s["target_kl"]) & (surrogate > s["old_surrogate"])
        return {
            "actor": torch.where(accepted, moved_actor, s["actor"]),
            "solution": s["solution"] * BACKTRACK_FACTOR,
            "accepted": accepted.float(),
            "kl": kl,
        }

    def update_critic(self, s: Values) -> Values:
        """Step function: one clipped step on the value loss."""
        with self.bound(s) as weights:
            loss = self.loss.loss_critic(self.samples(s["minibatch"]))
        grad = gradient(loss, weights["critic"].values())
        grad = clip_norm(grad, s["max_grad_norm"])
        return self.descend(s, "critic", grad, "learning_rate")

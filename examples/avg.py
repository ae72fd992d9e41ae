"""Action value gradient (Vasan et al. 2024): no batches, no target networks and no replay."""

from typing import ClassVar

import torch
from pydantic import Field
from tensordict import TensorDict, TensorDictParams
from tensordict.nn import TensorDictModule

from rain.algorithms import (
    ActorLoss,
    Algorithm,
    Hyperparameters,
    SquashedGaussian,
    action_critics,
    apply,
    gradient,
    one_step_target,
    stochastic_actor,
)


class AVGLoss(ActorLoss):
    """Critic: (TD error / scale)^2. Actor: alpha log pi(a | s) - Q(s, a), through the sample a."""

    critic: TensorDictModule
    critic_params: TensorDictParams
    target_critic_params: TensorDictParams

    def __init__(self, actor, critic):
        super().__init__(actor)
        self.convert_to_functional(critic, "critic")
        self.gamma = self.alpha = self.scale = 1.0  # `loss_inputs` supplies each seed's own

    def soft_value(self, states):
        action, log_prob = self.policy(states).rsample_and_log_prob()
        pair = states.select("observation").set("action", action)
        value = apply(self.critic, self.critic_params.detach(), pair)
        return value - self.alpha * log_prob[:, None], log_prob

    def forward(self, batch):
        # The first noise is that which chose the action, so this is the action that was taken.
        value, log_prob = self.soft_value(batch)
        with torch.no_grad():
            target = one_step_target(batch, self.soft_value(batch["next"])[0], self.gamma)
        q_value = apply(self.critic, self.critic_params, batch)
        square = (target - q_value).pow(2).mean()  # of the TD error
        losses = {"critic_loss": square / self.scale**2, "actor_loss": -value.mean()}
        return TensorDict(**losses, square=square, q_value=q_value.mean(), entropy=-log_prob.mean())


class AVG(Algorithm):
    """One update a step, from the latest transition alone."""

    class Settings(Hyperparameters):
        search_space: ClassVar = {
            "actor_lr": {"low": 1e-5, "high": 1e-2, "log": True},
            "critic_lr": {"low": 1e-4, "high": 1e-2, "log": True},
            "alpha": [0.001, 0.01, 0.1],
        }
        actor_lr: float = Field(3e-4, gt=0, description="Adam step size of the actor")
        critic_lr: float = Field(3e-3, gt=0, description="Adam step size of the critic")
        alpha: float = Field(0.01, ge=0, description="weight of the entropy bonus")
        scale_rate: float = Field(0.001, gt=0, le=1, description="speed of the running scale")

    loss_weights: ClassVar = {"actor_network_params": "actor", "critic_params": "critic"}
    loss_inputs: ClassVar = {"gamma": "gamma", "alpha": "alpha", "scale": "scale"}
    metrics = ("critic_loss", "actor_loss", "q_value", "entropy")

    def build(self):
        actor = stochastic_actor(self.add_actor(2 * self.action_size), SquashedGaussian)
        self.loss = AVGLoss(actor, *action_critics(self.add_critics()))
        self.state.add("latest", self.points, self.transition_size)
        self.state.add("scale", value=1.0)  # the running root mean square of the TD error
        self.noise_rows = 2 * self.points  # for this action, and for the next state's

    def act(self, s):
        mean, std = self.gaussian(s, s["observation"])
        return {"action": (mean + std * s["noise"][: self.points]).tanh()}

    def advance(self):
        self.state.write("latest", self.collector.step(self.explore()))
        self.run(self.update)

    def update(self, s):
        with self.bound(s, s["noise"]) as weights:
            terms = self.loss(self.transitions(s["latest"]))
        square = (s["scale"] ** 2).lerp(terms["square"] + 1e-8, s["scale_rate"])
        new = {"scale": square.sqrt()}
        for name in ("actor", "critic"):
            grad = gradient(terms[f"{name}_loss"], weights[name].values())
            new |= self.descend(s, name, grad, f"{name}_lr")
        return new

    def measure(self, s):
        with self.bound(s, s["noise"]):
            return self.loss(self.transitions(s["latest"])).select(*self.metrics)

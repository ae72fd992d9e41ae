"""An algorithm of your own in one file: action value gradient (AVG, Vasan et al. 2024).

AVG is an actor-critic method that learns from each transition once, as it happens. It has no replay
buffer, no batches and no target networks.

    rain fit --config avg.yaml

In the methods below, `s` holds one seed's tensors by name: its networks, its settings, this step's
observation and noise, and whatever `build` added. A method returns the tensors that it changes.
"""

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
    """AVG's two losses, as a TorchRL loss module.

    The critic's loss is (TD error / scale)^2, where the temporal-difference (TD) error is
    r + gamma (Q(s', a') - alpha log pi(a' | s')) - Q(s, a). The actor's loss is
    alpha log pi(a | s) - Q(s, a), whose gradient flows through the sampled action a.
    """

    critic: TensorDictModule
    critic_params: TensorDictParams
    target_critic_params: TensorDictParams

    def __init__(self, actor, critic):
        super().__init__(actor)
        self.convert_to_functional(critic, "critic")
        # These are placeholders. `AVG.loss_inputs` supplies each seed's own values.
        self.gamma = 1.0
        self.alpha = 1.0
        self.scale = 1.0

    def soft_value(self, states):
        """Sample an action a, and return Q(s, a) - alpha log pi(a | s), and log pi(a | s)."""
        action, log_prob = self.policy(states).rsample_and_log_prob()
        pair = states.select("observation").set("action", action)
        value = apply(self.critic, self.critic_params.detach(), pair)
        return value - self.alpha * log_prob[:, None], log_prob

    def forward(self, batch):
        # The first noise is that which chose the action, so this is the action that was taken.
        value, log_prob = self.soft_value(batch)
        with torch.no_grad():
            next_value, _ = self.soft_value(batch["next"])
            target = one_step_target(batch, next_value, self.gamma)
        q_value = apply(self.critic, self.critic_params, batch)
        squared_td_error = (target - q_value).pow(2).mean()
        return TensorDict(
            critic_loss=squared_td_error / self.scale**2,
            actor_loss=-value.mean(),
            squared_td_error=squared_td_error,
            q_value=q_value.mean(),
            entropy=-log_prob.mean(),
        )


class AVG(Algorithm):
    """Action value gradient, which makes one update a step from the latest transition alone."""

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

    # These say which of a seed's tensors stands for each of the loss's attributes.
    loss_weights: ClassVar = {"actor_network_params": "actor", "critic_params": "critic"}
    loss_inputs: ClassVar = {"gamma": "gamma", "alpha": "alpha", "scale": "scale"}
    metrics = ("critic_loss", "actor_loss", "q_value", "entropy")

    def build(self):
        """Make the networks and the loss, and add the tensors that AVG keeps between steps."""
        actor = stochastic_actor(self.add_actor(2 * self.action_size), SquashedGaussian)
        self.loss = AVGLoss(actor, *action_critics(self.add_critics()))
        self.state.add("latest", self.points, self.transition_size)
        self.state.add("scale", value=1.0)  # the running root mean square of the TD error
        self.noise_rows = 2 * self.points  # for this action, and for the next state's

    def act(self, s):
        """Sample an exploring action from a Gaussian, and squash it into (-1, 1)."""
        mean, std = self.gaussian(s, s["observation"])
        noise = s["noise"][: self.points]
        return {"action": (mean + std * noise).tanh()}

    def advance(self):
        """Take one step of the environment, and learn from it."""
        transition = self.collector.step(self.explore())
        self.state.write("latest", transition)
        self.run(self.update)

    def update(self, s):
        """Update the running scale, and take one Adam step for each network."""
        with self.bound(s, s["noise"]) as weights:
            terms = self.loss(self.transitions(s["latest"]))
        mean_square = (s["scale"] ** 2).lerp(terms["squared_td_error"] + 1e-8, s["scale_rate"])
        new = {"scale": mean_square.sqrt()}
        for name in ("actor", "critic"):
            grad = gradient(terms[f"{name}_loss"], weights[name].values())
            new |= self.descend(s, name, grad, f"{name}_lr")
        return new

    def measure(self, s):
        """Return the values for metrics.csv."""
        with self.bound(s, s["noise"]):
            return self.loss(self.transitions(s["latest"])).select(*self.metrics)

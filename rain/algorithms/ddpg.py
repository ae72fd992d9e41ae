"""Deep deterministic policy gradient (Lillicrap et al. 2016)."""

from typing import ClassVar

from torchrl.objectives import DDPGLoss

from rain.algorithms.common.networks import action_critics, deterministic_actor, mlp
from rain.algorithms.common.off_policy import OffPolicyAlgorithm
from rain.config.hyperparameters import Ddpg
from rain.engine.functional import gradient
from rain.engine.state import Values


class DDPG(OffPolicyAlgorithm[Ddpg]):
    """One critic. The actor and both targets move every `policy_frequency` steps."""

    loss_weights: ClassVar = {
        "actor_network_params": "actor",
        "target_actor_network_params": "target_actor",
        "value_network_params": "critic",
        "target_value_network_params": "target_critic",
    }

    def build(self) -> None:
        super().build()
        actor = deterministic_actor(self.add_actor(self.action_size))
        (critic,) = action_critics(self.add_critics(1))
        self.loss = DDPGLoss(actor, critic, loss_function="l2", delay_actor=True)
        self.loss.make_value_estimator(gamma=self.settings.gamma)

    def act(self, s: Values) -> Values:
        action = mlp(self.weights(s, "actor"), s["observation"]).tanh()[0]
        noise = (s["noise"][0] * s["exploration_noise"]).clamp(-s["noise_clip"], s["noise_clip"])
        return {"action": (action + noise).clamp(-1, 1)}

    def update_critic(self, s: Values) -> Values:
        with self.bound(s) as weights:
            loss, _ = self.loss.loss_value(self.transitions(s["batch"]))
        return self.descend(
            s, "critic", gradient(loss, weights["critic"].values()), "learning_rate"
        )

    def update_actor(self, s: Values) -> Values:
        with self.bound(s) as weights:
            loss, _ = self.loss.loss_actor(self.transitions(s["batch"]))
        new = self.descend(s, "actor", gradient(loss, weights["actor"].values()), "learning_rate")
        return new | self.follow({**s, **new}, "actor", "critic")

"""Twin delayed DDPG (Fujimoto et al. 2018)."""

from typing import ClassVar

from torchrl.objectives import TD3Loss

from rain.algorithms.common.networks import action_critics, deterministic_actor, mlp
from rain.algorithms.common.off_policy import OffPolicyAlgorithm
from rain.config.hyperparameters import Td3
from rain.engine.functional import gradient, overriding
from rain.engine.state import Values


class TD3(OffPolicyAlgorithm[Td3]):
    """The lower of two target critics, at a smoothed target action."""

    loss_weights: ClassVar = {
        "actor_network_params": "actor",
        "target_actor_network_params": "target_actor",
        "qvalue_network_params": "critic",
        "target_qvalue_network_params": "target_critic",
    }
    loss_inputs: ClassVar = {"policy_noise": "policy_noise", "noise_clip": "noise_clip"}

    def build(self) -> None:
        super().build()
        self.noise_rows = 1 + self.settings.batch_size
        actor = deterministic_actor(self.add_actor(self.action_size))
        critics = action_critics(self.add_critics(1, ensemble=(2,)))
        self.loss = TD3Loss(actor, critics, bounds=(-1.0, 1.0), loss_function="l2")
        self.loss.make_value_estimator(gamma=self.settings.gamma)

    def act(self, s: Values) -> Values:
        action = mlp(self.weights(s, "actor"), s["observation"]).tanh()[0]
        return {"action": (action + s["noise"][0] * s["exploration_noise"]).clamp(-1, 1)}

    def update_critic(self, s: Values) -> Values:
        with self.bound(s, s["noise"][1:]) as weights:
            loss, _ = self.loss.value_loss(self.transitions(s["batch"]))
        return self.descend(
            s, "critic", gradient(loss, weights["critic"].values()), "learning_rate"
        )

    def update_actor(self, s: Values) -> Values:
        with self.bound(s) as weights:
            # The actor follows the first critic alone, so TorchRL need not run the second.
            first = self.loss.qvalue_network_params[:1]
            with overriding(self.loss, num_qvalue_nets=1, qvalue_network_params=first):
                loss, _ = self.loss.actor_loss(self.transitions(s["batch"]))
        new = self.descend(s, "actor", gradient(loss, weights["actor"].values()), "learning_rate")
        return new | self.follow({**s, **new}, "actor", "critic")

"""What our loss modules share."""

from tensordict import TensorDictBase, TensorDictParams
from tensordict.nn import TensorDictModule
from torch import Tensor
from torch.distributions import Distribution
from torchrl.objectives import LossModule


class ActorLoss(LossModule):
    """A loss that holds an actor's weights in TorchRL's functional form."""

    actor_network: TensorDictModule
    actor_network_params: TensorDictParams
    target_actor_network_params: TensorDictParams

    def __init__(self, actor: TensorDictModule) -> None:
        super().__init__()
        self.convert_to_functional(actor, "actor_network")

    def policy(self, states: TensorDictBase) -> Distribution:
        """Return a stochastic actor's distribution of actions."""
        with self.actor_network_params.to_module(self.actor_network, preserve_module_state=False):
            return self.actor_network.get_dist(states.select("observation"))


def apply(network: TensorDictModule, weights: TensorDictBase, inputs: TensorDictBase) -> Tensor:
    """Return a network's one output under the given weights."""
    with weights.to_module(network, preserve_module_state=False):
        return network(inputs.select(*network.in_keys))[network.out_keys[0]]


def one_step_target(batch: TensorDictBase, next_value: Tensor, gamma: Tensor | float) -> Tensor:
    """Return r + gamma V(s'). Only termination stops the bootstrap; a time limit does not."""
    return batch["next", "reward"] + gamma * batch["next", "terminated"].logical_not() * next_value


def gaussian_kl(old_mean: Tensor, old_std: Tensor, mean: Tensor, std: Tensor) -> Tensor:
    """Return KL(old || new) of diagonal Gaussians in nats, averaged over the batch."""
    ratio, shift = old_std / std, (old_mean - mean) / std
    return (0.5 * (ratio * ratio + shift * shift - 1) - ratio.log()).sum(-1).mean()

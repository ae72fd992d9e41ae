"""The base class of RAIN's loss modules, and the formulas that several of them use."""

from tensordict import TensorDictBase, TensorDictParams
from tensordict.nn import TensorDictModule
from torch import Tensor
from torch.distributions import Distribution
from torchrl.objectives import LossModule


class ActorLoss(LossModule):
    """The base class for a TorchRL `LossModule` that trains an actor.

    It keeps the actor as `actor_network`, and the actor's weights apart from it as
    `actor_network_params`, so that `Algorithm.bound` can put any seed's weights in their place.
    A subclass adds a critic in the same way, with TorchRL's `convert_to_functional`.

    Args:
        actor: A module from `deterministic_actor` or `stochastic_actor`.

    Example:
        >>> from rain.algorithms import ActorLoss, apply
        >>> class SmallActions(ActorLoss):
        ...     def forward(self, batch):
        ...         action = apply(self.actor_network, self.actor_network_params, batch)
        ...         return action.pow(2).mean()
    """

    actor_network: TensorDictModule
    actor_network_params: TensorDictParams
    target_actor_network_params: TensorDictParams

    def __init__(self, actor: TensorDictModule) -> None:
        super().__init__()
        self.convert_to_functional(actor, "actor_network")

    def policy(self, states: TensorDictBase) -> Distribution:
        """Return a stochastic actor's distribution of actions.

        Args:
            states: A batch with an "observation".

        Returns:
            The distribution, with one row for each observation.
        """
        with self.actor_network_params.to_module(self.actor_network, preserve_module_state=False):
            return self.actor_network.get_dist(states.select("observation"))


def apply(network: TensorDictModule, weights: TensorDictBase, inputs: TensorDictBase) -> Tensor:
    """Run a TorchRL module with the given weights in place of its own.

    Args:
        network: An actor or a critic, such as a loss's `actor_network`.
        weights: The weights to use, such as the loss's `actor_network_params`. Pass
            `weights.detach()` to keep the gradient from reaching them.
        inputs: A batch with the keys that the network reads. It is left unchanged.

    Returns:
        The network's first output, shaped (batch, output).

    Example:
        >>> import rain, torch
        >>> from tensordict import TensorDict
        >>> from rain.algorithms import apply
        >>> loss = rain.build("dpg_scbc").loss
        >>> batch = TensorDict({"observation": torch.zeros(5, 1)}, [5])
        >>> apply(loss.actor_network, loss.actor_network_params, batch).shape
        torch.Size([5, 1])
    """
    with weights.to_module(network, preserve_module_state=False):
        return network(inputs.select(*network.in_keys))[network.out_keys[0]]


def one_step_target(batch: TensorDictBase, next_value: Tensor, gamma: Tensor | float) -> Tensor:
    """Return a critic's target, which is the reward plus the discounted value of the next state.

    Only termination removes the second term. An episode that merely ran out of time keeps it.

    Args:
        batch: Transitions with ("next", "reward") and ("next", "terminated"), each shaped
            (batch, 1), as `Algorithm.transitions` gives them.
        next_value: The value of each next state, shaped (batch, 1) or (batch, quantile).
        gamma: The discount factor.

    Returns:
        The targets, in the shape of `next_value`.

    Example:
        >>> import torch
        >>> from tensordict import TensorDict
        >>> from rain.algorithms import one_step_target
        >>> outcome = {"reward": torch.ones(2, 1), "terminated": torch.tensor([[False], [True]])}
        >>> batch = TensorDict({"next": outcome}, [2])
        >>> one_step_target(batch, torch.full((2, 1), 10.0), gamma=0.5).tolist()
        [[6.0], [1.0]]
    """
    continues = batch["next", "terminated"].logical_not()
    return batch["next", "reward"] + gamma * continues * next_value


def gaussian_kl(old_mean: Tensor, old_std: Tensor, mean: Tensor, std: Tensor) -> Tensor:
    """Return KL(old || new) of diagonal Gaussians in nats, averaged over the batch."""
    ratio = old_std / std
    shift = (old_mean - mean) / std
    by_action = 0.5 * (ratio * ratio + shift * shift - 1) - ratio.log()
    return by_action.sum(-1).mean()

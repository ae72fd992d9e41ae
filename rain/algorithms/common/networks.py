"""Run a `Network` on torch tensors, and wrap it as the TorchRL modules that the losses call."""

import math
from dataclasses import replace

import torch
from tensordict.nn import TensorDictModule
from torch import Tensor, nn
from torch.distributions import Distribution
from torchrl.modules import ProbabilisticActor

from rain.engine.state import Values
from rain.policies.network import Network
from rain.policies.torch_operations import TORCH

LOG_STD_RANGE = (-10.0, 2.0)  # bounds on a log standard deviation that depends on the state
# The same function as tanh, in a form that the compiled engine vectorises.
_OPERATIONS = replace(TORCH, tanh=lambda x: 2 * torch.sigmoid(2 * x) - 1)


def output(network: Network, weights: Values, x: Tensor) -> Tensor:
    """Return the last layer's output, for one network's weights."""
    return network(weights, x, _OPERATIONS)


class _Template(nn.Module):
    """A network's shape, into which a loss swaps one seed's weights."""

    def __init__(self, network: Network) -> None:
        super().__init__()
        self.network = replace(network, ensemble=())
        for name, shape in self.network.shapes.items():
            self.register_parameter(name, nn.Parameter(torch.zeros(shape)))

    def weights(self) -> Values:
        return {name: getattr(self, name) for name in self.network.shapes}


class _Critic(_Template):
    def forward(self, *inputs: Tensor) -> Tensor:
        # Under TorchRL's vmap over critics, adding this zero gives each its own copy of the
        # input. Otherwise vmap folds them into one product, whose result is slow to walk through.
        zero = torch.zeros_like(self.weights()["bias0"][:1])
        return output(self.network, self.weights(), torch.cat(inputs, -1) + zero)


class _DeterministicActor(_Template):
    def forward(self, observation: Tensor) -> Tensor:
        return output(self.network, self.weights(), observation).tanh()


class _StochasticActor(_Template):
    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        return mean_and_std(self.network, self.weights(), observation)


def mean_and_std(network: Network, weights: Values, observation: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and standard deviation of a stochastic actor's Gaussian, before tanh."""
    values = output(network, weights, observation)
    if "log_std" in weights:
        return values, weights["log_std"].exp().expand_as(values)
    actions = values.shape[-1] // 2
    mean = values[..., :actions]
    log_std = values[..., actions:].clamp(*LOG_STD_RANGE)
    return mean, log_std.exp()


class Gaussian(Distribution):
    """A diagonal Gaussian with no checks on its values, which would stop a trace."""

    has_rsample = True

    def __init__(self, loc: Tensor, scale: Tensor) -> None:
        self.loc, self.scale = loc, scale
        super().__init__(loc.shape[:-1], loc.shape[-1:], validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def stddev(self) -> Tensor:
        return self.scale

    def _log_density(self, standardised: Tensor) -> Tensor:
        return (-0.5 * standardised.pow(2) - self.scale.log() - 0.5 * math.log(math.tau)).sum(-1)

    def log_prob(self, value: Tensor) -> Tensor:
        return self._log_density((value - self.loc) / self.scale)

    def entropy(self) -> Tensor:
        return (self.scale.log() + 0.5 * math.log(math.tau * math.e)).sum(-1)


class SquashedGaussian(Gaussian):
    """The distribution of tanh of a diagonal Gaussian, whose samples lie in [-1, 1].

    It gives the density only of a sample that it has just drawn, which avoids inverting tanh. So
    use `rsample_and_log_prob`: `log_prob` and `entropy` raise `NotImplementedError`.

    Args:
        loc: The Gaussian's mean, shaped (batch, action).
        scale: Its standard deviation, in the same shape.

    Example:
        >>> import torch
        >>> from rain.algorithms import SquashedGaussian
        >>> policy = SquashedGaussian(torch.zeros(5, 2), torch.ones(5, 2))
        >>> action, log_prob = policy.rsample_and_log_prob()
        >>> action.shape, log_prob.shape
        (torch.Size([5, 2]), torch.Size([5]))
    """

    def rsample_and_log_prob(self, sample_shape: tuple[int, ...] = ()) -> tuple[Tensor, Tensor]:
        """Draw one differentiable sample for each row.

        Args:
            sample_shape: Ignored. TorchRL passes it.

        Returns:
            The samples, shaped (batch, action), and their log-densities, shaped (batch,).
        """
        noise = torch.randn_like(self.loc)
        raw = self.loc + self.scale * noise
        log_slope = 2 * (math.log(2) - raw - nn.functional.softplus(-2 * raw))  # log(1 - tanh^2)
        return raw.tanh(), self._log_density(noise) - log_slope.sum(-1)

    def log_prob(self, value: Tensor) -> Tensor:
        raise NotImplementedError("Use rsample_and_log_prob.")

    def entropy(self) -> Tensor:
        raise NotImplementedError("Estimate it from rsample_and_log_prob.")


def deterministic_actor(network: Network) -> TensorDictModule:
    """Wrap a network as a TorchRL actor that gives one action for each observation.

    Args:
        network: What `Algorithm.add_actor` returned, with one output for each action.

    Returns:
        A module that reads "observation" and writes "action", which is tanh of the network's
        output. Its own weights are placeholders, which a loss replaces with a seed's.

    Example:
        >>> import rain
        >>> from rain.algorithms import deterministic_actor
        >>> deterministic_actor(rain.build("dpg_scbc").networks["actor"]).out_keys
        ['action']
    """
    return TensorDictModule(_DeterministicActor(network), ["observation"], ["action"])


def stochastic_actor(network: Network, distribution: type[Gaussian]) -> ProbabilisticActor:
    """Wrap a network as a TorchRL actor that gives a distribution of actions.

    Args:
        network: What `Algorithm.add_actor` returned. Unless it was given an `initial_std`, it needs
            two outputs for each action: all the means, and then the log standard deviations.
        distribution: The class to make from the mean and the standard deviation, such as
            `SquashedGaussian`.

    Returns:
        A module that reads "observation", and whose `get_dist` gives the distribution. Its own
        weights are placeholders, which a loss replaces with a seed's.

    Example:
        >>> import rain
        >>> from rain.algorithms import SquashedGaussian, stochastic_actor
        >>> network = rain.build("sac_scbc").networks["actor"]
        >>> stochastic_actor(network, SquashedGaussian).in_keys
        ['observation']
    """
    return ProbabilisticActor(
        TensorDictModule(_StochasticActor(network), ["observation"], ["loc", "scale"]),
        in_keys=["loc", "scale"],
        distribution_class=distribution,
        return_log_prob=True,
    )


def action_critics(network: Network) -> list[TensorDictModule]:
    """Wrap a network as TorchRL critics, which predict the value Q(s, a) of an action.

    Args:
        network: What `Algorithm.add_critics` returned.

    Returns:
        A module for each member of the ensemble, or a list of one if there is no ensemble. Each
        reads "observation" and "action", and writes "state_action_value". Their own weights are
        placeholders, which a loss replaces with a seed's.

    Example:
        >>> import rain
        >>> from rain.algorithms import action_critics
        >>> len(action_critics(rain.build("td3_scbc").networks["critic"]))
        2
    """
    return [
        TensorDictModule(_Critic(network), ["observation", "action"], ["state_action_value"])
        for _ in range(math.prod(network.ensemble))
    ]


def state_critic(network: Network) -> TensorDictModule:
    """Wrap a network as a TorchRL critic V(s), which sees the observation alone."""
    return TensorDictModule(_Critic(network), ["observation"], ["state_value"])

"""Run a `Network` on torch tensors, and wrap it as the TorchRL modules that the losses call."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from tensordict.nn import TensorDictModule
from torch import Tensor, nn
from torch.distributions import Distribution
from torchrl.modules import ProbabilisticActor

from rain.algorithms.modules.network import ModuleNetwork
from rain.algorithms.modules.recurrent import through_sequences
from rain.engine.state import Values
from rain.policies.modules.calling import inverse_tanh
from rain.policies.network import Network
from rain.policies.torch_operations import TORCH

LOG_STD_RANGE = (-10.0, 2.0)  # bounds on a log standard deviation that depends on the state
# The same function as tanh, in a form that the compiled engine vectorises.
_OPERATIONS = replace(TORCH, tanh=lambda x: 2 * torch.sigmoid(2 * x) - 1)


AnyNetwork = Network | ModuleNetwork


def memory_size(network: AnyNetwork) -> int:
    """Return how many of a network's last inputs and outputs are a memory."""
    return network.memory_size if isinstance(network, ModuleNetwork) else 0


def output(network: AnyNetwork, weights: Values, x: Tensor, in_loss: bool = False) -> Tensor:
    """Return the last layer's output, for one network's weights and buffers."""
    if isinstance(network, Network):
        return network(weights, x, _OPERATIONS)
    step = partial(network.output, weights, in_loss=in_loss)
    if not network.memory_size:
        return step(x)
    outputs = through_sequences(step, x, network.memory_size) if x.ndim == 3 else step(x)
    return outputs[..., : -network.memory_size]


class Template(nn.Module):
    """A network's shape, into which a loss swaps one seed's weights."""

    def __init__(self, network: AnyNetwork) -> None:
        super().__init__()
        self.network = network
        for name, shape in network.shapes.items():
            placeholder = nn.Parameter(torch.zeros(shape[len(network.ensemble) :]))
            self.register_parameter(name.replace(".", "/"), placeholder)
        for name, buffer in getattr(network, "buffers", {}).items():
            self.register_buffer(name.replace(".", "/"), torch.zeros_like(buffer))
        self._keys = [*self._parameters, *self._buffers]

    @staticmethod
    def tensor_name(key: str) -> str:
        """Return a tensor's name in the network, from its name here, which can have no dot."""
        return key.replace("/", ".")

    def weights(self) -> Values:
        return {self.tensor_name(key): getattr(self, key) for key in self._keys}


class _Critic(Template):
    def forward(self, *inputs: Tensor) -> Tensor:
        weights = self.weights()
        x = torch.cat(inputs, -1)
        if isinstance(self.network, Network):
            # Under TorchRL's vmap over critics, adding this zero gives each its own copy of the
            # input. Otherwise vmap folds them into one product, which is slow to walk through.
            x = x + torch.zeros_like(weights["bias0"][:1])
        return output(self.network, weights, x, in_loss=True)


class _DeterministicActor(Template):
    def forward(self, observation: Tensor) -> Tensor:
        return output(self.network, self.weights(), observation, in_loss=True).tanh()


class _StochasticActor(Template):
    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        return mean_and_std(self.network, self.weights(), observation, in_loss=True)


def mean_and_std(
    network: AnyNetwork, weights: Values, observation: Tensor, in_loss: bool = False
) -> tuple[Tensor, Tensor]:
    """Return the mean and standard deviation of a stochastic actor's Gaussian, before tanh."""
    values = output(network, weights, observation, in_loss)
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

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.loc + self.scale * self._noise(sample_shape)

    def _noise(self, sample_shape: Any) -> Tensor:
        return torch.randn_like(self.loc.expand(*sample_shape, *self.loc.shape))

    def _log_density(self, standardised: Tensor) -> Tensor:
        return (-0.5 * standardised.pow(2) - self.scale.log() - 0.5 * math.log(math.tau)).sum(-1)

    def log_prob(self, value: Tensor) -> Tensor:
        return self._log_density((value - self.loc) / self.scale)

    def entropy(self) -> Tensor:
        return (self.scale.log() + 0.5 * math.log(math.tau * math.e)).sum(-1)


def _log_slope_of_tanh(x: Tensor) -> Tensor:
    return 2 * (math.log(2) - x - nn.functional.softplus(-2 * x))  # log(1 - tanh^2)


class SquashedGaussian(Gaussian):
    """The distribution of tanh of a diagonal Gaussian, whose samples lie in [-1, 1].

    `rsample_and_log_prob` is more exact than `log_prob`, which must invert tanh. The entropy has no
    closed form, so `entropy` raises `NotImplementedError`.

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
        """Draw differentiable samples.

        Args:
            sample_shape: The shape of any further, leading axes.

        Returns:
            The samples, shaped (batch, action), and their log-densities, shaped (batch,).
        """
        noise = self._noise(sample_shape)
        raw = self.loc + self.scale * noise
        # Gradients are summed in this order. Another would round a stored run's differently.
        log_slope = _log_slope_of_tanh(raw)
        return raw.tanh(), self._log_density(noise) - log_slope.sum(-1)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return super().rsample(sample_shape).tanh()

    def log_prob(self, value: Tensor) -> Tensor:
        raw = inverse_tanh(value)
        return super().log_prob(raw) - _log_slope_of_tanh(raw).sum(-1)

    @property
    def deterministic_sample(self) -> Tensor:
        """The action without noise."""
        return self.loc.tanh()

    def entropy(self) -> Tensor:
        raise NotImplementedError("Estimate it from rsample_and_log_prob.")


def deterministic_actor(network: AnyNetwork) -> TensorDictModule:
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


def stochastic_actor(network: AnyNetwork, distribution: type[Distribution]) -> ProbabilisticActor:
    """Wrap a network as a TorchRL actor that gives a distribution of actions.

    Args:
        network: What `Algorithm.add_actor` returned. Unless it was given an `initial_std`, it needs
            two outputs for each action: all the means, and then the log standard deviations.
        distribution: The class to make from the mean and the standard deviation, such as
            `SquashedGaussian` or TorchRL's `TanhNormal`.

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


def action_critics(network: AnyNetwork) -> list[TensorDictModule]:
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


def state_critic(network: AnyNetwork) -> TensorDictModule:
    """Wrap a network as a TorchRL critic V(s), which sees the observation alone."""
    return TensorDictModule(_Critic(network), ["observation"], ["state_value"])

"""A `Network` on tensors, and as the TorchRL modules that the losses call."""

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

LOG_STD_RANGE = (-10.0, 2.0)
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
    """Return a stochastic actor's Gaussian, before squashing."""
    values = output(network, weights, observation)
    if "log_std" in weights:
        return values, weights["log_std"].exp().expand_as(values)
    actions = values.shape[-1] // 2
    return values[..., :actions], values[..., actions:].clamp(*LOG_STD_RANGE).exp()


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
    """tanh of a Gaussian. Only a fresh sample can be scored, which avoids inverting tanh."""

    def rsample_and_log_prob(self, sample_shape: tuple[int, ...] = ()) -> tuple[Tensor, Tensor]:
        """Return one differentiable sample and its log-density."""
        noise = torch.randn_like(self.loc)
        raw = self.loc + self.scale * noise
        log_slope = 2 * (math.log(2) - raw - nn.functional.softplus(-2 * raw))  # log(1 - tanh^2)
        return raw.tanh(), self._log_density(noise) - log_slope.sum(-1)

    def log_prob(self, value: Tensor) -> Tensor:
        raise NotImplementedError("Use rsample_and_log_prob.")

    def entropy(self) -> Tensor:
        raise NotImplementedError("Estimate it from rsample_and_log_prob.")


def deterministic_actor(network: Network) -> TensorDictModule:
    """Return the module for pi(s), in [-1, 1]."""
    return TensorDictModule(_DeterministicActor(network), ["observation"], ["action"])


def stochastic_actor(network: Network, distribution: type[Gaussian]) -> ProbabilisticActor:
    """Return the module for pi(a | s)."""
    return ProbabilisticActor(
        TensorDictModule(_StochasticActor(network), ["observation"], ["loc", "scale"]),
        in_keys=["loc", "scale"],
        distribution_class=distribution,
        return_log_prob=True,
    )


def action_critics(network: Network) -> list[TensorDictModule]:
    """Return a module for each Q(s, a) of an ensemble."""
    return [
        TensorDictModule(_Critic(network), ["observation", "action"], ["state_action_value"])
        for _ in range(math.prod(network.ensemble))
    ]


def state_critic(network: Network) -> TensorDictModule:
    """Return the module for V(s)."""
    return TensorDictModule(_Critic(network), ["observation"], ["state_value"])

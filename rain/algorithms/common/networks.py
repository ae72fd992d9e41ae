"""Network shapes, their initial weights, and the TorchRL modules that the losses call."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from tensordict.nn import TensorDictModule
from torch import Tensor, nn
from torch.distributions import Distribution
from torchrl.modules import ProbabilisticActor

from rain.engine.state import Values
from rain.support.arrays import Array

LOG_STD_RANGE = (-10.0, 2.0)


@dataclass(frozen=True)
class Layout:
    """A ReLU network's weights, laid end to end in one vector. Matrices are (inputs, outputs)."""

    sizes: tuple[int, ...]
    ensemble: tuple[int, ...] = ()  # (n,) for n stacked critics
    initial_std: float | None = None  # set for a Gaussian actor with a state-independent spread
    output_gain: float = 1.0

    def _layers(self) -> Iterator[tuple[str, str, int, int]]:
        for depth, (inputs, outputs) in enumerate(pairwise(self.sizes)):
            yield f"weight{depth}", f"bias{depth}", inputs, outputs

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Each tensor's shape, in the vector's order."""
        shapes = {}
        for weight, bias, inputs, outputs in self._layers():
            shapes[weight] = (*self.ensemble, inputs, outputs)
            shapes[bias] = (*self.ensemble, outputs)
        return shapes if self.initial_std is None else shapes | {"log_std": (self.sizes[-1],)}

    def initial(self, random: np.random.Generator) -> Array:
        """Draw starting weights as `nn.Linear` does, with `output_gain` on the last layer."""
        parts = []
        for depth, (weight, bias, inputs, _) in enumerate(self._layers(), start=2):
            limit = (self.output_gain if depth == len(self.sizes) else 1.0) / math.sqrt(inputs)
            parts += [random.uniform(-limit, limit, self.shapes[key]) for key in (weight, bias)]
        if self.initial_std is not None:
            parts.append(np.full(self.sizes[-1], math.log(self.initial_std)))
        return np.concatenate([part.ravel() for part in parts])

    def layers(self, vectors: Array) -> list[tuple[Array, Array]]:
        """Split (seed, vector) into a (weight, bias) pair for each layer."""
        parts = np.split(vectors, np.cumsum([math.prod(s) for s in self.shapes.values()]), axis=1)
        named = {
            name: part.reshape(len(vectors), *shape)
            for (name, shape), part in zip(self.shapes.items(), parts, strict=False)
        }
        return [(named[weight], named[bias]) for weight, bias, _, _ in self._layers()]


def mlp(weights: Values, x: Tensor) -> Tensor:
    """Apply a ReLU network."""
    for depth in range(len(weights) // 2):
        x = (x.relu() if depth else x) @ weights[f"weight{depth}"] + weights[f"bias{depth}"]
    return x


class Network(nn.Module):
    """A network whose parameters are placeholders: a loss swaps in one seed's weights."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.names = list(layout.shapes)
        for name, shape in layout.shapes.items():
            self.register_parameter(name, nn.Parameter(torch.zeros(shape[len(layout.ensemble) :])))

    def output(self, x: Tensor) -> Tensor:
        """Return the last layer's output."""
        return mlp({name: getattr(self, name) for name in self.names}, x)


class _Critic(Network):
    def forward(self, *inputs: Tensor) -> Tensor:
        # Under TorchRL's vmap over critics, adding this zero gives each its own copy of the
        # input. Otherwise vmap folds them into one product, whose result is slow to walk through.
        zero = torch.zeros_like(getattr(self, self.names[1])[:1])
        return self.output(torch.cat(inputs, -1) + zero)


class _DeterministicActor(Network):
    def forward(self, observation: Tensor) -> Tensor:
        return self.output(observation).tanh()


class _StochasticActor(Network):
    def forward(self, observation: Tensor) -> tuple[Tensor, Tensor]:
        return mean_and_std({name: getattr(self, name) for name in self.names}, observation)


def mean_and_std(weights: Values, observation: Tensor) -> tuple[Tensor, Tensor]:
    """Return a stochastic actor's Gaussian, before squashing."""
    output = mlp(weights, observation)
    if "log_std" in weights:
        return output, weights["log_std"].exp().expand_as(output)
    actions = output.shape[-1] // 2
    return output[..., :actions], output[..., actions:].clamp(*LOG_STD_RANGE).exp()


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


def deterministic_actor(layout: Layout) -> TensorDictModule:
    """Return the module for pi(s), in [-1, 1]."""
    return TensorDictModule(_DeterministicActor(layout), ["observation"], ["action"])


def stochastic_actor(layout: Layout, distribution: type[Gaussian]) -> ProbabilisticActor:
    """Return the module for pi(a | s)."""
    return ProbabilisticActor(
        TensorDictModule(_StochasticActor(layout), ["observation"], ["loc", "scale"]),
        in_keys=["loc", "scale"],
        distribution_class=distribution,
        return_log_prob=True,
    )


def action_critics(layout: Layout) -> list[TensorDictModule]:
    """Return a module for each Q(s, a) of an ensemble."""
    return [
        TensorDictModule(_Critic(layout), ["observation", "action"], ["state_action_value"])
        for _ in range(math.prod(layout.ensemble))
    ]


def state_critic(layout: Layout) -> TensorDictModule:
    """Return the module for V(s)."""
    return TensorDictModule(_Critic(layout), ["observation"], ["state_value"])

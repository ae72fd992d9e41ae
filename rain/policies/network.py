"""The one description of a network. Training, `Policy` and every exporter run this code."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from rain.support.arrays import Array

Function = Callable[[Any], Any]


@dataclass(frozen=True)
class Operations:
    """What a kind of array must offer, beside + - * / and @, for a network to run on it."""

    relu: Function
    sigmoid: Function
    tanh: Function
    sqrt: Function
    mean: Function  # over the last axis, which is kept


NUMPY = Operations(
    relu=lambda x: np.maximum(x, 0.0),
    sigmoid=lambda x: 0.5 + 0.5 * np.tanh(0.5 * x),  # unlike exp, this cannot overflow
    tanh=np.tanh,
    sqrt=np.sqrt,
    mean=lambda x: x.mean(-1, keepdims=True),
)

_GELU = 2 * math.sqrt(2 / math.pi)
ACTIVATIONS: dict[str, Callable[[Operations, Any], Any]] = {
    "relu": lambda f, x: f.relu(x),
    "tanh": lambda f, x: f.tanh(x),
    # The tanh form of Hendrycks and Gimpel (2016), through 1 + tanh(z) = 2 sigmoid(2z).
    "gelu": lambda f, x: x * f.sigmoid(x * (x * x * (0.044715 * _GELU) + _GELU)),
    "silu": lambda f, x: x * f.sigmoid(x),
}
_NORM_EPSILON = 1e-5  # as in torch.nn.LayerNorm


@dataclass(frozen=True)
class Network:
    """A hidden layer is activation(norm(x @ weight + bias)); the last is x @ weight + bias.

    Training keeps the weights end to end in one vector, in the order of `shapes`.
    """

    sizes: tuple[int, ...]
    ensemble: tuple[int, ...] = ()  # (n,) for n stacked critics
    initial_std: float | None = None  # set for a Gaussian actor with a state-independent spread
    activation: str = "relu"
    layer_norm: bool = False

    @property
    def last(self) -> int:
        """The number of the last layer, counting from 0."""
        return len(self.sizes) - 2

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Each tensor's shape, by name."""
        shapes: dict[str, tuple[int, ...]] = {}
        for depth, (inputs, outputs) in enumerate(pairwise(self.sizes)):
            shapes[f"weight{depth}"] = (*self.ensemble, inputs, outputs)
            normalised = self.layer_norm and depth < self.last
            for vector in ("bias", "gain", "shift") if normalised else ("bias",):
                shapes[f"{vector}{depth}"] = (*self.ensemble, outputs)
        return shapes if self.initial_std is None else shapes | {"log_std": (self.sizes[-1],)}

    def __call__(self, weights: Mapping[str, Any], x: Any, f: Operations) -> Any:
        """Return the last layer's output."""
        for depth in range(self.last + 1):
            x = x @ weights[f"weight{depth}"] + weights[f"bias{depth}"]
            if depth == self.last:
                break
            if self.layer_norm:
                x = x - f.mean(x)
                x = x * (1.0 / f.sqrt(f.mean(x * x) + _NORM_EPSILON))
                x = x * weights[f"gain{depth}"] + weights[f"shift{depth}"]
            x = ACTIVATIONS[self.activation](f, x)
        return x

    def initial(self, random: np.random.Generator, output_gain: float = 1.0) -> Array:
        """Draw a starting vector as `nn.Linear` does, with `output_gain` on the last layer."""
        fixed = {"gain": 1.0, "shift": 0.0, "log_std": math.log(self.initial_std or 1)}
        parts = []
        for name, shape in self.shapes.items():
            kind = name.rstrip("0123456789")
            if kind in fixed:
                parts.append(np.full(shape, fixed[kind]))
            else:
                depth = int(name.removeprefix(kind))
                limit = (output_gain if depth == self.last else 1.0) / math.sqrt(self.sizes[depth])
                parts.append(random.uniform(-limit, limit, shape))
        return np.concatenate([part.ravel() for part in parts])

    def split(self, vectors: Any) -> dict[str, Any]:
        """Return views, by name, of the tensors in a (seed, vector) array or tensor."""
        parts, start = {}, 0
        for name, shape in self.shapes.items():
            stop = start + math.prod(shape)
            parts[name] = vectors[:, start:stop].reshape(len(vectors), *shape)
            start = stop
        return parts

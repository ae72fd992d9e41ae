"""The neural network of every policy and critic: a multilayer perceptron.

Training, `Policy` and the exporters all run this one definition, each on its own kind of array. So
an exported policy cannot differ from the one that was trained.
"""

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
    """The functions that a network needs on a kind of array, besides + - * / and @."""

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

# GELU's tanh form (Hendrycks and Gimpel 2016) is x (1 + tanh(z)) / 2, which is x sigmoid(2 z),
# where z = sqrt(2 / pi) (x + 0.044715 x^3). These are the coefficients of 2 z.
_GELU_LINEAR = 2 * math.sqrt(2 / math.pi)
_GELU_CUBIC = 0.044715 * _GELU_LINEAR
ACTIVATIONS: dict[str, Callable[[Operations, Any], Any]] = {
    "relu": lambda ops, x: ops.relu(x),
    "tanh": lambda ops, x: ops.tanh(x),
    "gelu": lambda ops, x: x * ops.sigmoid(x * (x * x * _GELU_CUBIC + _GELU_LINEAR)),
    "silu": lambda ops, x: x * ops.sigmoid(x),
}
_NORM_EPSILON = 1e-5  # as in torch.nn.LayerNorm


@dataclass(frozen=True)
class Network:
    """The shape of a network. It holds no weights: they are passed to each call.

    A hidden layer is activation(norm(x @ weight + bias)), and the last layer is x @ weight + bias.
    Training keeps the weights end to end in one vector, in the order of `shapes`.

    Attributes:
        sizes: The number of inputs, the units in each hidden layer, and the number of outputs.
        ensemble: (n,) for n networks that are stacked and run together, such as critics.
        initial_std: For a Gaussian policy whose noise does not depend on the state, its first
            standard deviation. The logarithm of that is learnt, as the tensor "log_std".
        activation: A key of `ACTIVATIONS`.
        layer_norm: Whether each hidden layer is normalised, with a learnt gain and shift.
    """

    sizes: tuple[int, ...]
    ensemble: tuple[int, ...] = ()
    initial_std: float | None = None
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
            shapes[f"bias{depth}"] = (*self.ensemble, outputs)
            if self.layer_norm and depth < self.last:
                shapes[f"gain{depth}"] = (*self.ensemble, outputs)
                shapes[f"shift{depth}"] = (*self.ensemble, outputs)
        if self.initial_std is not None:
            shapes["log_std"] = (self.sizes[-1],)
        return shapes

    def __call__(self, weights: Mapping[str, Any], x: Any, ops: Operations) -> Any:
        """Return the last layer's output for the inputs `x`. `ops` must suit their array type."""
        for depth in range(self.last + 1):
            x = x @ weights[f"weight{depth}"] + weights[f"bias{depth}"]
            if depth == self.last:
                break
            if self.layer_norm:
                x = x - ops.mean(x)
                x = x * (1.0 / ops.sqrt(ops.mean(x * x) + _NORM_EPSILON))
                x = x * weights[f"gain{depth}"] + weights[f"shift{depth}"]
            x = ACTIVATIONS[self.activation](ops, x)
        return x

    def initial(self, random: np.random.Generator, output_gain: float = 1.0) -> Array:
        """Return a vector of starting weights, drawn as `torch.nn.Linear` draws them.

        Each weight and bias is uniform within 1 / sqrt(the layer's inputs) of zero. In the last
        layer, that limit is multiplied by `output_gain`.
        """
        constant_starts = {"gain": 1.0, "shift": 0.0, "log_std": math.log(self.initial_std or 1)}
        parts = []
        for name, shape in self.shapes.items():
            kind = name.rstrip("0123456789")
            if kind in constant_starts:
                parts.append(np.full(shape, constant_starts[kind]))
            else:
                depth = int(name.removeprefix(kind))
                gain = output_gain if depth == self.last else 1.0
                limit = gain / math.sqrt(self.sizes[depth])
                parts.append(random.uniform(-limit, limit, shape))
        return np.concatenate([part.ravel() for part in parts])

    def split(self, vectors: Any) -> dict[str, Any]:
        """Return a view of each tensor, by name, in an array or tensor of (seed, vector)."""
        return split(vectors, self.shapes)


def split(vectors: Any, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Any]:
    """Return a view of each tensor that lies end to end in an array of (seed, vector)."""
    parts = {}
    start = 0
    for name, shape in shapes.items():
        stop = start + math.prod(shape)
        parts[name] = vectors[:, start:stop].reshape(len(vectors), *shape)
        start = stop
    return parts

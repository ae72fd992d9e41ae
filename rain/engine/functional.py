"""Pieces of step functions: flat weights, losses on given weights and noise, and Adam."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from rain.engine.state import Values
from rain.support.errors import RainError

ADAM_BETAS = (0.9, 0.999)
ADAM_EPSILON = 1e-8
_NORM_EPSILON = 1e-6  # as in torch.nn.utils.clip_grad_norm_


def flatten(tensors: Iterable[Tensor]) -> Tensor:
    """Join tensors into one vector."""
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


def unflatten(vector: Tensor, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Tensor]:
    """Return views of a vector's parts, as leaves that autograd can differentiate by."""
    parts = {}
    start = 0
    for name, shape in shapes.items():
        stop = start + math.prod(shape)
        parts[name] = vector[start:stop].view(shape).detach().requires_grad_()
        start = stop
    return parts


def gradient(loss: Tensor, leaves: Iterable[Tensor], create_graph: bool = False) -> Tensor:
    """Return the gradient of a loss as one flat vector, which is how `Algorithm.descend` takes it.

    Args:
        loss: A scalar.
        leaves: The tensors to differentiate by. In a step function they are one network's weights,
            such as `weights["actor"].values()` from `Algorithm.bound`. The loss must use them all.
        create_graph: Whether the result can itself be differentiated.

    Returns:
        The gradients for all the leaves, flattened and joined in their order.

    Example:
        >>> import torch
        >>> from rain.algorithms import gradient
        >>> weight = torch.tensor([1.0, 2.0], requires_grad=True)
        >>> bias = torch.tensor(3.0, requires_grad=True)
        >>> gradient((weight**2).sum() + bias, [weight, bias])
        tensor([2., 4., 1.])
    """
    return flatten(torch.autograd.grad(loss, list(leaves), create_graph=create_graph))


@contextmanager
def overriding(module: nn.Module, **attributes: Any) -> Iterator[None]:
    """Replace a module's attributes within a `with` block, so that they are inputs of a trace."""
    original = dict(vars(module))
    # TorchRL losses cache views of their weights; an empty cache makes them look again.
    vars(module).update(attributes, _cache={})
    try:
        yield
    finally:
        vars(module).clear()
        vars(module).update(original)


class SuppliedNoise(TorchFunctionMode):
    """Answer `torch.randn_like` with given noise, so that each seed keeps its own stream."""

    def __init__(self, noise: Tensor) -> None:
        super().__init__()
        self.noise = noise.reshape(-1)
        self.used = 0

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is torch.randn_like:
            start = self.used
            self.used += args[0].numel()
            if self.used > len(self.noise):
                raise RainError(
                    f"The loss draws {self.used} normal numbers, and bound() was given "
                    f"{len(self.noise)}. Raise self.noise_rows in build(), and pass those rows."
                )
            return self.noise[start : self.used].view(args[0].shape)
        return func(*args, **(kwargs or {}))


def clip_norm(vector: Tensor, limit: Tensor) -> Tensor:
    """Shorten a vector to at most `limit`, as `torch.nn.utils.clip_grad_norm_` does."""
    norm = (vector * vector).sum().sqrt()
    factor = (limit / (norm + _NORM_EPSILON)).clamp(max=1.0)
    return vector * factor


def adam(state: Values, name: str, grad: Tensor, learning_rate: Tensor) -> dict[str, Tensor]:
    """Take `torch.optim.Adam`'s step as a pure function, so that it compiles with the loss."""
    beta1, beta2 = ADAM_BETAS
    count = state[f"{name}_updates"] + 1
    mean = beta1 * state[f"{name}_mean"] + (1 - beta1) * grad
    square = beta2 * state[f"{name}_square"] + (1 - beta2) * (grad * grad)
    # Both bias corrections need 1 - beta^count, which expm1 keeps accurate in float32.
    rate = learning_rate / -torch.expm1(count * math.log(beta1))
    square_correction = (-torch.expm1(count * math.log(beta2))).rsqrt()
    return {
        name: state[name] - rate * mean / (square.sqrt() * square_correction + ADAM_EPSILON),
        f"{name}_mean": mean,
        f"{name}_square": square,
        f"{name}_updates": count,
    }

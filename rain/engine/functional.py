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


def flatten(tensors: Iterable[Tensor]) -> Tensor:
    """Join tensors into one vector."""
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


def unflatten(vector: Tensor, shapes: Mapping[str, tuple[int, ...]]) -> dict[str, Tensor]:
    """Return views of a vector's parts, as leaves that autograd can differentiate by."""
    parts, start = {}, 0
    for name, shape in shapes.items():
        stop = start + math.prod(shape)
        parts[name] = vector[start:stop].view(shape).detach().requires_grad_()
        start = stop
    return parts


def gradient(loss: Tensor, leaves: Iterable[Tensor], create_graph: bool = False) -> Tensor:
    """Return the gradient of a scalar as one vector."""
    return flatten(torch.autograd.grad(loss, list(leaves), create_graph=create_graph))


@contextmanager
def overriding(module: nn.Module, **attributes: Any) -> Iterator[None]:
    """Shadow a module's parameters, buffers or numbers, which makes them inputs of a trace."""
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
        self.noise, self.used = noise.reshape(-1), 0

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if func is torch.randn_like:
            start, self.used = self.used, self.used + args[0].numel()
            if self.used > len(self.noise):
                raise RainError(
                    f"The loss draws {self.used} normal numbers, and bound() was given "
                    f"{len(self.noise)}. Raise self.noise_rows in build(), and pass those rows."
                )
            return self.noise[start : self.used].view(args[0].shape)
        return func(*args, **(kwargs or {}))


def clip_norm(vector: Tensor, limit: Tensor) -> Tensor:
    """Shorten a vector to at most `limit`, as `torch.nn.utils.clip_grad_norm_` does."""
    return vector * (limit / ((vector * vector).sum().sqrt() + 1e-6)).clamp(max=1.0)


def adam(state: Values, name: str, grad: Tensor, learning_rate: Tensor) -> dict[str, Tensor]:
    """Take `torch.optim.Adam`'s step as a pure function, so that it compiles with the loss."""
    beta1, beta2 = ADAM_BETAS
    count = state[f"{name}_updates"] + 1
    mean = beta1 * state[f"{name}_mean"] + (1 - beta1) * grad
    square = beta2 * state[f"{name}_square"] + (1 - beta2) * (grad * grad)
    rate = learning_rate / -torch.expm1(count * math.log(beta1))
    unbias = (-torch.expm1(count * math.log(beta2))).rsqrt()
    return {
        name: state[name] - rate * mean / (square.sqrt() * unbias + ADAM_EPSILON),
        f"{name}_mean": mean,
        f"{name}_square": square,
        f"{name}_updates": count,
    }

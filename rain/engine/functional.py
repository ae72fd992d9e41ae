"""Pieces of step functions: flat weights, losses on given weights and noise, and Adam."""

import math
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from rain.engine.state import Values

ADAM_BETAS = (0.9, 0.999)
ADAM_EPSILON = 1e-8
_NORM_EPSILON = 1e-6  # as in torch.nn.utils.clip_grad_norm_


def flatten(tensors: Iterable[Tensor]) -> Tensor:
    """Join tensors into one vector."""
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


def unflatten(
    vector: Tensor, shapes: Mapping[str, tuple[int, ...]], frozen: Container[str] = ()
) -> dict[str, Tensor]:
    """Return views of a vector's parts. All but the `frozen` are leaves to differentiate by."""
    parts = {}
    start = 0
    for name, shape in shapes.items():
        stop = start + math.prod(shape)
        parts[name] = vector[start:stop].view(shape).detach().requires_grad_(name not in frozen)
        start = stop
    return parts


@dataclass
class Submodules:
    """The weights of a user's further modules, which learn from whatever loss uses them.

    Attributes:
        weights: Each module's tensors.
        gradients: The sum of the gradients so far, for each module that a loss has used.
        rate: The name of the learning rate of the first step that was taken, or "".
    """

    weights: dict[str, list[Tensor]]
    gradients: dict[str, Tensor] = field(default_factory=dict)
    rate: str = ""


#: Those of the step function that is running.
SUBMODULES: ContextVar[Submodules | None] = ContextVar("submodules", default=None)


def gradient(loss: Tensor, leaves: Iterable[Tensor], create_graph: bool = False) -> Tensor:
    """Return the gradient of a loss as one flat vector, which is how `Algorithm.descend` takes it.

    Args:
        loss: A scalar.
        leaves: The tensors to differentiate by. In a step function they are one network's weights,
            such as `weights["actor"].values()` from `Algorithm.bound`.
            The gradient is zero for any that is frozen or unused.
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
    own = list(leaves)
    submodules = SUBMODULES.get()
    further = submodules.weights if submodules and not create_graph else {}
    wanted = [x for x in chain(own, *further.values()) if x.requires_grad]
    found = {}
    if wanted and loss.requires_grad:
        keeps_graph = create_graph or bool(further)  # two losses may share a submodule's output
        slopes = torch.autograd.grad(
            loss, wanted, None, keeps_graph, create_graph, allow_unused=True
        )
        found = {x: slope for x, slope in zip(wanted, slopes, strict=True) if slope is not None}

    def joined(tensors: list[Tensor]) -> Tensor:
        return flatten(found[x] if x in found else torch.zeros_like(x) for x in tensors)

    for name, tensors in further.items():
        if submodules and any(x in found for x in tensors):
            submodules.gradients[name] = submodules.gradients.get(name, 0) + joined(tensors)
    return joined(own)


@contextmanager
def seeded(seed: int, device: torch.device) -> Iterator[None]:
    """Seed torch's generator for a device within a `with` block, and then put it back."""
    generator = torch.default_generator
    if device.type == "cuda":
        torch.cuda.init()
        index = torch.cuda.current_device() if device.index is None else device.index
        generator = torch.cuda.default_generators[index]
    before = generator.get_state()
    generator.manual_seed(seed)
    try:
        yield
    finally:
        generator.set_state(before)


@contextmanager
def overriding(module: nn.Module, **attributes: Any) -> Iterator[None]:
    """Replace a module's attributes within a `with` block, so that they are inputs of a trace."""
    original = dict(vars(module))
    # TorchRL losses cache views of their weights; an empty cache makes them look again.
    vars(module).update(attributes, _cache={}, _overridden=attributes)
    try:
        yield
    finally:
        vars(module).clear()
        vars(module).update(original)


class SuppliedNoise(TorchFunctionMode):
    """Answer draws of normal numbers with given noise while it lasts, so that they compile."""

    def __init__(self, noise: Tensor) -> None:
        super().__init__()
        self.noise = noise.reshape(-1)
        self.used = 0

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        # torch's own distributions draw by `normal_`.
        is_draw = func is torch.randn_like or (
            func is Tensor.normal_ and len(args) == 1 and not kwargs
        )
        if is_draw and self.used + args[0].numel() <= len(self.noise):
            start = self.used
            self.used += args[0].numel()
            drawn = self.noise[start : self.used].view(args[0].shape)
            return drawn if func is torch.randn_like else args[0].copy_(drawn)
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

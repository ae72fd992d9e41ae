"""Rewrite some of ATen's operations in terms of simpler ones, which can be compiled or exported."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._decomp import get_decompositions

aten = torch.ops.aten


def _filled(value: float) -> Callable[..., Tensor]:
    """Return a rewrite of `ones_like` or its kin as `torch.full`, which reads no tensor."""

    def rewrite(like: Tensor, size: Any = None, dtype: Any = None, **_: Any) -> Tensor:
        shape = like.shape if size is None else size
        return torch.full(shape, value, dtype=dtype or like.dtype, device=like.device)

    return rewrite


def _linear(bias: Tensor, x: Tensor, weight: Tensor, **factors: float) -> Any:
    return NotImplemented if factors else x.mm(weight) + bias


def _layer_norm(
    x: Tensor, shape: list[int], weight: Tensor | None, bias: Tensor | None, epsilon: float
) -> tuple[Tensor, Tensor, Tensor]:
    axes = list(range(x.ndim - len(shape), x.ndim))
    mean = x.mean(axes, keepdim=True)
    centred = x - mean
    inverse_std = ((centred * centred).mean(axes, keepdim=True) + epsilon).rsqrt()
    result = centred * inverse_std
    result = result if weight is None else result * weight
    return result if bias is None else result + bias, mean, inverse_std


def _batch_norm(x: Tensor, weight: Any, bias: Any, mean: Any, variance: Any, *rest: Any) -> Any:
    """Use the form that declares that it changes its running statistics."""
    if mean is None:
        return NotImplemented
    return aten._native_batch_norm_legit(x, weight, bias, mean, variance, *rest)


def _pieces(x: Tensor, size: int, dim: int = 0) -> list[Tensor]:
    length = x.shape[dim]
    return [aten.slice(x, dim, at, min(at + size, length)) for at in range(0, length, size)]


REWRITES: dict[Any, Callable[..., Any]] = {
    # These use only a tensor's shape. Saying so lets the loss's value be dropped.
    aten.ones_like.default: _filled(1),
    aten.zeros_like.default: _filled(0),
    aten.new_zeros.default: _filled(0),
    # vmap cannot squeeze a scalar.
    aten.squeeze.dim: lambda x, dim: x.clone() if x.ndim == 0 else NotImplemented,
    aten.copy.default: lambda old, new, *_: new.to(old.dtype).expand(old.shape).clone(),
    aten.addmm.default: _linear,
    aten.unbind.int: lambda x, dim=0: [x.select(dim, at) for at in range(x.shape[dim])],
    aten.split.Tensor: _pieces,
    aten.unsafe_split.Tensor: _pieces,
    aten.silu.default: lambda x: x * x.sigmoid(),
    aten.leaky_relu.default: lambda x, slope=0.01: x.relu() - slope * (-x).relu(),
    aten.native_layer_norm.default: _layer_norm,
    aten.native_batch_norm.default: _batch_norm,
    **get_decompositions(
        [aten.silu_backward, aten.leaky_relu_backward, aten.native_layer_norm_backward]
    ),
}

"""Write torch's operations in terms of the few that the Fortran and C exports have.

Each takes the arguments of its ATen operation, and returns `NotImplemented` to leave it as it is.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor


def _sum(x: Tensor, dims: Any = None, keepdim: bool = False, **_: Any) -> Tensor:
    summed = [dim % x.ndim for dim in dims or range(x.ndim)]
    kept = [dim for dim in range(x.ndim) if dim not in summed]
    count = math.prod(x.shape[dim] for dim in summed)
    total = x.permute(*kept, *summed).reshape(-1, count).mm(torch.ones(count, 1, dtype=x.dtype))
    shape = [1 if dim in summed else size for dim, size in enumerate(x.shape)]
    return total.reshape(shape if keepdim else [shape[dim] for dim in kept])


def _mean(x: Tensor, dims: Any = None, keepdim: bool = False, **_: Any) -> Tensor:
    total = _sum(x, dims, keepdim)
    return total * (total.numel() / x.numel())


def _variance(x: Tensor, dims: Any = None, correction: Any = None, keepdim: bool = False) -> Tensor:
    centred = x - _mean(x, dims, True)
    total = _sum(centred * centred, dims, keepdim)
    return total / (x.numel() / total.numel() - (1 if correction is None else correction))


def _standardised(x: Tensor, dims: list[int], epsilon: float) -> Tensor:
    return (x - _mean(x, dims, True)) / (_variance(x, dims, 0, True) + epsilon).sqrt()


def _scaled(x: Tensor, weight: Tensor | None, bias: Tensor | None, shape: Any) -> Any:
    x = x if weight is None else x * weight.reshape(shape)
    return (x if bias is None else x + bias.reshape(shape)), torch.zeros(()), torch.zeros(())


def _layer_norm(x: Tensor, shape: list[int], weight: Any, bias: Any, epsilon: float) -> Any:
    return _scaled(_standardised(x, list(range(-len(shape), 0)), epsilon), weight, bias, shape)


def _group_norm(x: Tensor, weight: Any, bias: Any, *sizes: Any) -> Any:
    rows, _, _, groups, epsilon = sizes
    result = _standardised(x.reshape(rows, groups, -1), [-1], epsilon).reshape(x.shape)
    return _scaled(result, weight, bias, [-1] + [1] * (x.ndim - 2))


def _padded(x: Tensor, padding: list[int], value: float = 0.0) -> Any:
    if any(padding[2:]) or min(padding) < 0:
        return NotImplemented
    before, after = (torch.full((*x.shape[:-1], n), value, dtype=x.dtype) for n in padding[:2])
    return torch.cat([before, x, after], -1)


def _convolution(x: Tensor, weight: Tensor, bias: Tensor | None, *options: Any) -> Any:
    stride, padding, dilation, is_transposed, _, groups = options
    if x.ndim != 3 or is_transposed:
        return NotImplemented
    x = _padded(x, [padding[0], padding[0]])
    taps = dilation[0] * torch.arange(weight.shape[-1])
    starts = torch.arange(0, x.shape[-1] - int(taps[-1]), stride[0])
    windows = x.index_select(-1, (starts[:, None] + taps).flatten())
    windows = windows.reshape(len(x), groups, -1, len(starts), len(taps)).permute(1, 0, 3, 2, 4)
    by_group = [
        own.reshape(len(x) * len(starts), -1).mm(kernel.flatten(1).t())
        for own, kernel in zip(windows.unbind(), weight.chunk(groups), strict=True)
    ]
    result = torch.cat(by_group, -1).reshape(len(x), len(starts), -1)
    return (result if bias is None else result + bias).transpose(1, 2)


def _clamp(x: Tensor, low: Any = None, high: Any = None) -> Tensor:
    x = x if low is None else torch.maximum(x, torch.as_tensor(low, dtype=x.dtype))
    return x if high is None else torch.minimum(x, torch.as_tensor(high, dtype=x.dtype))


def _softplus(x: Tensor, beta: float = 1.0, _: float = 20.0) -> Tensor:
    return x.relu() + (1 + (-beta * x.abs()).exp()).log() / beta


def _elu(x: Tensor, alpha: float = 1.0, scale: float = 1.0, input_scale: float = 1.0) -> Tensor:
    return scale * (x.relu() + alpha * ((input_scale * _clamp(x, None, 0)).exp() - 1))


def _gelu(x: Tensor, approximate: str = "none") -> Tensor:
    if approximate == "none":
        return 0.5 * x * (1 + (x / math.sqrt(2)).erf())
    return 0.5 * x * (1 + (math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x)).tanh())


def _softmax(x: Tensor, dim: int, _: bool) -> Tensor:
    weights = (x - reduce(torch.maximum, x.unbind(dim)).unsqueeze(dim)).exp()
    return weights / _sum(weights, [dim], True)


def _power(x: Any, exponent: Any) -> Any:
    if isinstance(exponent, Tensor):
        return NotImplemented
    if exponent >= 1 and exponent == int(exponent):
        return reduce(torch.mul, [x] * int(exponent))
    if exponent < 0:
        return 1 / _power(x, -exponent)
    return x.sqrt() if exponent == 0.5 else (exponent * x.log()).exp()


SIMPLER: dict[str, Callable[..., Any]] = {
    "add": lambda x, y, alpha=1: NotImplemented if alpha == 1 else x + alpha * y,
    "sub": lambda x, y, alpha=1: NotImplemented if alpha == 1 else x - alpha * y,
    "rsub": lambda x, y, alpha=1: x * -alpha + y,
    "neg": lambda x: x * -1,
    "abs": lambda x: torch.maximum(x, -x),
    "reciprocal": lambda x: torch.ones((), dtype=x.dtype) / x,
    "rsqrt": lambda x: 1 / x.sqrt(),
    "pow": _power,
    "log1p": lambda x: (1 + x).log(),
    "addmm": lambda bias, x, weight, **factors: NotImplemented if factors else x.mm(weight) + bias,
    "_prelu_kernel": lambda x, slope: x.relu() - slope * (-x).relu(),
    "sum": _sum,
    "mean": _mean,
    "var": _variance,
    "native_layer_norm": _layer_norm,
    "native_group_norm": _group_norm,
    "constant_pad_nd": _padded,
    "convolution": _convolution,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "hardtanh": lambda x, low=-1.0, high=1.0: _clamp(x, low, high),
    "leaky_relu": lambda x, slope=0.01: x.relu() - slope * (-x).relu(),
    "silu": lambda x: x * x.sigmoid(),
    "softplus": _softplus,
    "mish": lambda x: x * _softplus(x).tanh(),
    "elu": _elu,
    "celu": lambda x, alpha=1.0: _elu(x, alpha, 1.0, 1 / alpha),
    "gelu": _gelu,
    "_softmax": _softmax,
}

"""Break the policy of a user's module into the steps that Fortran and C are written from.

The policy is run on one observation, and each of torch's operations that depends on it is noted.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from rain.policies.exporters.simpler_operations import SIMPLER
from rain.policies.exporters.tape import Step, Symbol, Tape, record
from rain.policies.modules.graph import Graph
from rain.support.arrays import Array
from rain.support.errors import RainError

_ON_EACH_ELEMENT = {
    *("add", "sub", "mul", "div", "maximum", "minimum"),
    *("relu", "sigmoid", "tanh", "sqrt", "exp", "log", "erf"),
}
#: Operations that only move or repeat the elements of their first argument.
_MOVES = {
    *("view", "_unsafe_view", "squeeze", "unsqueeze", "expand", "repeat", "clone", "alias"),
    *("detach", "_to_copy", "t", "transpose", "permute", "flip", "slice", "select", "unbind"),
    *("split", "split_with_sizes", "index", "index_select", "cat"),
    *("reflection_pad1d", "replication_pad1d"),
}


def _refusal(what: str) -> RainError:
    return RainError(
        f"The Fortran and C exports cannot hold {what}. They take linear layers, 1-D convolutions, "
        "normalisation, the usual activations, sums and products. Use --format onnx or "
        "torch_export, or for FTorch, torchscript."
    )


class _Place(NamedTuple):
    """Where each element of a tensor lies in a symbol's vector."""

    symbol: Symbol
    indices: Tensor  # of floats, which all the moves take


class _Taping(TorchDispatchMode):
    def __init__(self, observation: Tensor) -> None:
        super().__init__()
        self.steps: list[Step] = []
        self.constants: dict[str, Array] = {}
        self._places: dict[int, tuple[Tensor, _Place]] = {}  # by id, which the tensor keeps taken
        self._note(observation, Symbol("observation", observation.numel(), self.steps))

    def _note(self, tensor: Tensor, symbol: Symbol, indices: Tensor | None = None) -> None:
        if indices is None:
            indices = torch.arange(symbol.size, dtype=torch.float64).view(tensor.shape)
        self._places[id(tensor)] = tensor, _Place(symbol, indices.contiguous())

    def _varies(self, value: Any) -> bool:
        return any(id(leaf) in self._places for leaf in tree_leaves(value))

    def _constant(self, array: Array) -> Symbol:
        name = f"c{len(self.constants) + 1}"
        self.constants[name] = array
        return Symbol(name, array.shape[-1], self.steps)

    def vector(self, tensor: Tensor, shape: tuple[int, ...]) -> Symbol:
        """Return the symbol that holds a tensor in order, when that is broadcast to a shape."""
        if not self._varies(tensor):
            return self._constant(tensor.expand(shape).double().numpy().flatten())
        symbol, indices = self._places[id(tensor)][1]
        order = indices.expand(shape).numpy().astype(int).ravel()
        if np.array_equal(order, np.arange(symbol.size)):
            return symbol
        return record(self.steps, "gather", symbol, self._constant(order))

    def _operand(self, value: Any, shape: tuple[int, ...]) -> Symbol | float:
        is_number = not isinstance(value, Tensor) or (
            value.numel() == 1 and not self._varies(value)
        )
        return float(value) if is_number else self.vector(value, shape)

    def _move(self, func: Any, args: Any, kwargs: Any, result: Any) -> None:
        if isinstance(args[0], Tensor):
            symbol, indices = self._places[id(args[0])][1]
            moved = func(indices, *args[1:], **kwargs)
        else:
            symbol, pieces = None, []
            for piece in args[0]:
                start = symbol.size if symbol else 0
                pieces.append(start + torch.arange(piece.numel()).double().view(piece.shape))
                if piece.numel():
                    own = self.vector(piece, piece.shape)
                    symbol = record(self.steps, "join", symbol, own) if symbol else own
            moved = func(pieces, *args[1:], **kwargs)
        assert symbol
        for tensor, indices in zip(tree_leaves(result), tree_leaves(moved), strict=True):
            self._note(tensor, symbol, indices)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = func._opname
        if not self._varies((args, kwargs)):
            return func(*args, **kwargs)
        if name in SIMPLER:
            with self:
                simpler = SIMPLER[name](*args, **kwargs)
            if simpler is not NotImplemented:
                return simpler
        result = func(*args, **kwargs)
        keeps_floats = all(x.is_floating_point() for x in tree_leaves(result))
        if name in _MOVES and keeps_floats and not self._varies(args[1:]):
            self._move(func, args, kwargs, result)
        elif name in _ON_EACH_ELEMENT and not kwargs:
            operands = [self._operand(each, result.shape) for each in args]
            self._note(result, record(self.steps, name, *operands))
        elif name == "mm" and not self._varies(args[1]):
            operands = [self.vector(args[0], args[0].shape), self._constant(args[1].numpy().copy())]
            self._note(result, record(self.steps, "matmul", *operands, rows=len(result)))
        else:
            with self:
                result = (
                    self._product(*args)
                    if name in ("mm", "bmm")
                    else func.decompose(*args, **kwargs)
                )
            if result is NotImplemented:
                raise _refusal(f"the operation '{name}' on values of the shape {_shape(args)}")
        return result

    def _product(self, left: Tensor, right: Tensor) -> Tensor:
        if left.ndim == 2 and not self._varies(left):
            return right.t().mm(left.t()).t()
        return (left.unsqueeze(-1) * right.unsqueeze(-3)).sum(-2)


def _shape(args: Any) -> tuple[int, ...]:
    return next(tuple(x.shape) for x in tree_leaves(args) if isinstance(x, Tensor))


def tape_of_module(policy: Any) -> Tape:
    """Return the steps of a `ModulePolicy`."""
    if policy.memory_size:
        raise RainError(
            "The Fortran and C exports cannot hold a memory, such as a GRU's or an LSTM's. Use "
            "--format onnx or torch_export, or train with algorithm.stacked_observations."
        )
    if not isinstance(policy.network, Graph):
        raise _refusal(f"this network, since {policy.network.why}")
    constants = tree_map_only(np.ndarray, torch.tensor, policy.constants)
    observation = torch.tensor(policy.centre, dtype=torch.float64)[None]
    taping = _Taping(observation)
    with torch.no_grad(), taping:
        policy.apply(constants, observation)
    if not taping.steps:
        raise RainError("This policy ignores its observation, so use its constants instead.")
    return Tape(taping.steps, taping.constants)

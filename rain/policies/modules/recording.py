"""Record what a module computes as a `Graph`.

It is traced on two sizes of batch. A number that differs between them follows the batch.
"""

import math
import operator
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch._decomp import core_aten_decompositions
from torch.fx import GraphModule, Node
from torch.fx.experimental.proxy_tensor import make_fx

from rain.policies.modules.graph import COPIES, INPUT, RESHAPES, Graph, is_storable
from rain.policies.modules.staying_in_torch import StayingInTorch

aten = torch.ops.aten
Function = Callable[[Mapping[str, Tensor], Tensor], Tensor]
_ROWS = (2, 3)


class UnrecordableError(Exception):
    """A module does something that a graph cannot hold."""


def _batch_norm(x: Tensor, weight: Any, bias: Any, mean: Any, variance: Any, *rest: Any) -> Any:
    is_training, _, epsilon = rest
    if is_training:
        return NotImplemented
    by_channel = [-1] + [1] * (x.ndim - 2)
    x = (x - mean.view(by_channel)) * (variance + epsilon).rsqrt().view(by_channel)
    x = x if weight is None else x * weight.view(by_channel)
    return x if bias is None else x + bias.view(by_channel), mean, variance


@cache
def _rewrites() -> dict[Any, Callable[..., Any]]:
    core = core_aten_decompositions()
    rewrites = {operation: core[operation] for operation in core if not is_storable(operation)}
    return rewrites | {aten.native_batch_norm.default: _batch_norm}


def _traced(function: Function, weights: Mapping[str, Tensor], x: Tensor) -> GraphModule:
    def positional(x: Tensor, *tensors: Tensor) -> Tensor:
        with StayingInTorch():
            return function(dict(zip(weights, tensors, strict=True)), x)

    inputs = [x, *(tensor.detach().clone() for tensor in weights.values())]
    without_mkldnn = torch.backends.mkldnn.flags(False, allow_tf32=None, fp32_precision=None)
    with torch.no_grad(), without_mkldnn:
        graph = make_fx(positional, _rewrites())(*inputs)
        graph = make_fx(torch.func.functionalize(graph), _rewrites())(*inputs)
    graph.graph.eliminate_dead_code()
    return graph


def _encoded(first: Any, second: Any, names: Mapping[Node, str]) -> Any:
    """Return the stored form of an argument, from its values in the two traces."""
    if isinstance(first, Node):
        return {"value": names[first]}
    if isinstance(first, list | tuple):
        return [_encoded(*pair, names) for pair in zip(first, second, strict=True)]
    if isinstance(first, float) and not math.isfinite(first):
        return {"float": str(first)}
    if first != second:
        return {"rows": [first - _ROWS[0] * (second - first), second - first]}
    if isinstance(first, torch.device):
        return {"device": None}
    if isinstance(first, torch.dtype | torch.layout | torch.memory_format):
        return {"torch": str(first).removeprefix("torch.")}
    return first


def _operation(first: Any, second: Any, names: Mapping[Node, str]) -> dict[str, Any]:
    if first.target is operator.getitem:
        name, args = "getitem", _encoded(first.args, second.args, names)
    elif first.target._opname in RESHAPES:  # one row must not be squeezed away
        pair = [[node.args[0], list(node.meta["val"].shape)] for node in (first, second)]
        name, args = "reshape.default", _encoded(pair[0], pair[1], names)
    elif is_storable(first.target):
        name, args = first.target.__name__, _encoded(first.args, second.args, names)
    else:
        raise UnrecordableError(f"it uses {first.target}")
    kwargs = {key: _encoded(x, second.kwargs[key], names) for key, x in first.kwargs.items()}
    return {"result": names[first], "operation": name, "args": args, "kwargs": kwargs}


def _recorded(
    function: Function, weights: Mapping[str, Tensor], inputs: int, memory_size: int
) -> tuple[Graph, dict[str, Tensor]]:
    device = next(iter(weights.values())).device
    traces = [_traced(function, weights, torch.zeros(n, inputs, device=device)) for n in _ROWS]
    placeholders = traces[0].graph.find_nodes(op="placeholder")
    names = dict(zip(placeholders, [INPUT, *weights], strict=True))
    operations = []
    constants = {}
    for first, second in zip(*(each.graph.nodes for each in traces), strict=True):
        names.setdefault(first, f"#{first.name}")
        if first.op == "get_attr":
            constants[names[first]] = getattr(traces[0], first.target)
        elif first.op == "output":
            output = names[first.args[0]]
        elif getattr(first.target, "_opname", "") in COPIES:
            names[first] = names[first.args[0]]
        elif first.op == "call_function":
            operations.append(_operation(first, second, names))
    graph = Graph(operations, output, memory_size)

    x = torch.linspace(-1, 1, 5 * inputs, device=device).view(5, inputs)
    with torch.no_grad():
        expected = function({name: tensor.clone() for name, tensor in weights.items()}, x)
        found = graph({**weights, **constants}, x)
    if not torch.allclose(found, expected, rtol=1e-3, atol=1e-3, equal_nan=True):
        raise UnrecordableError("it does not always compute in the same way")
    return graph, constants


def record(
    function: Function, weights: Mapping[str, Tensor], inputs: int, memory_size: int
) -> tuple[Graph, dict[str, Tensor]]:
    """Return the graph of `function(weights, x)`, and the tensors that it needs besides.

    Raises:
        UnrecordableError: With the reason, as a clause.
    """
    try:
        return _recorded(function, weights, inputs, memory_size)
    except UnrecordableError:
        raise
    except Exception as error:
        raise UnrecordableError("its Python looks at the values of its tensors") from error

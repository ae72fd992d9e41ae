"""Record a step function as a plain ATen graph, free of TensorDict's and autograd's overhead."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch._guards import TracingContext, tracing
from torch._subclasses import FakeTensorMode
from torch.fx import GraphModule, Node
from torch.fx.experimental.proxy_tensor import make_fx

from rain.engine.state import StepFunction, Values
from rain.support.errors import RainError
from rain.support.garbage_collection import rare_collections

aten = torch.ops.aten


def _filled(value: float) -> Callable[..., Tensor]:
    """Return a rewrite of `ones_like` or its kin as `torch.full`, which reads no tensor."""

    def rewrite(like: Tensor, size: Any = None, dtype: Any = None, **_: Any) -> Tensor:
        shape = like.shape if size is None else size
        return torch.full(shape, value, dtype=dtype or like.dtype, device=like.device)

    return rewrite


_REWRITES: dict[Any, Callable[..., Any]] = {
    # These use only a tensor's shape. Saying so lets the loss's value be dropped.
    aten.ones_like.default: _filled(1),
    aten.zeros_like.default: _filled(0),
    aten.new_zeros.default: _filled(0),
    # vmap cannot squeeze a scalar.
    aten.squeeze.dim: lambda x, dim: x.clone() if x.ndim == 0 else NotImplemented,
}


@dataclass(frozen=True)
class Trace:
    """A graph from the state tensors named in `reads` to new values of those in `writes`."""

    graph: GraphModule
    reads: list[str]
    writes: list[str]


def _record(
    function: Callable[..., Any], inputs: list[Tensor], rewrites: Any = None
) -> GraphModule:
    # Without a context, torch makes a new FakeTensorMode for each node, which doubles the time.
    with tracing(TracingContext(FakeTensorMode(allow_fallback_kernels=True))), rare_collections():
        return make_fx(function, decomposition_table=rewrites)(*inputs)


def trace(function: StepFunction, example: Values) -> Trace:
    """Trace `function` on one seed's tensors, which are left unchanged."""
    names = list(example)
    tensors = [example[name].clone() for name in names]
    writes: list[str] = []

    def positional(*inputs: Tensor) -> list[Tensor]:
        with torch.enable_grad():
            results = function(dict(zip(names, inputs, strict=True)))
        require_fitting(function, results, example)
        writes[:] = results
        return [value.detach() for value in results.values()]

    graph = _record(positional, tensors, _REWRITES)
    if any(_mutates(node.target) for node in graph.graph.nodes):
        graph = _record(torch.func.functionalize(graph), tensors, _REWRITES)
    graph.graph.eliminate_dead_code()
    if any(_draws_random_numbers(node) for node in graph.graph.nodes):
        raise RainError(
            f"{function.__qualname__} draws its own random numbers, so seeds could not repeat. "
            "Use s['noise'], or pass it to bound(), which answers torch.randn_like with it."
        )
    reads = []  # the inputs that the graph uses; the others are dropped from it
    for name, node in zip(names, graph.graph.find_nodes(op="placeholder"), strict=True):
        if node.users:
            reads.append(name)
        else:
            graph.graph.erase_node(node)
    graph.recompile()
    return Trace(graph, reads, writes)


def require_fitting(function: StepFunction, results: Values, state: Values) -> None:
    """Raise unless each of a step function's results has a place of its shape in the state."""
    for name, result in results.items():
        if name not in state or state[name].shape != result.shape:
            arguments = ", ".join(map(repr, (name, *result.shape)))
            raise RainError(
                f"{function.__qualname__} returns {name!r} with shape {tuple(result.shape)}, which "
                f"the state lacks. Correct it, or call self.state.add({arguments}) in build()."
            )


def _draws_random_numbers(node: Node) -> bool:
    return torch.Tag.nondeterministic_seeded in getattr(node.target, "tags", ())


def _mutates(target: object) -> bool:
    """Whether an operation writes into one of its arguments."""
    schema = getattr(target, "_schema", None)
    return schema is not None and schema.is_mutable


def over_seeds(traced: Trace, inputs: list[Tensor]) -> GraphModule:
    """Return the graph for inputs that have a leading seed axis."""
    with torch.no_grad():
        graph = _record(lambda *stacked: torch.vmap(traced.graph)(*stacked), inputs)
    for node in graph.graph.find_nodes(op="call_function", target=aten.detach.default):
        node.replace_all_uses_with(node.args[0])
    graph.graph.eliminate_dead_code()
    graph.recompile()
    return graph

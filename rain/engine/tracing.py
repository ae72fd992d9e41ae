"""Record a step function as a plain ATen graph, free of TensorDict's and autograd's overhead."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch._guards import TracingContext, tracing
from torch._subclasses import FakeTensorMode
from torch.fx import GraphModule
from torch.fx.experimental.proxy_tensor import make_fx

from rain.engine.python_calls import is_python_call, left_as_python
from rain.engine.rewrites import REWRITES
from rain.engine.state import StepFunction, Values
from rain.policies.modules.staying_in_torch import StayingInTorch
from rain.support.errors import RainError
from rain.support.garbage_collection import rare_collections
from rain.support.user_code import users_line

aten = torch.ops.aten


class UntraceableError(Exception):
    """A function does something that a graph cannot hold, such as branching on a value."""


@dataclass(frozen=True)
class Trace:
    """A graph from the state tensors named in `reads` to new values of those in `writes`."""

    graph: GraphModule
    reads: list[str]
    writes: list[str]
    has_seed_axis: bool = False

    @cached_property
    def is_random(self) -> bool:
        """Whether it may draw random numbers, as dropout does."""
        tags = [getattr(node.target, "tags", ()) for node in self.graph.graph.nodes]
        return self.calls_python or any(torch.Tag.nondeterministic_seeded in each for each in tags)

    @cached_property
    def calls_python(self) -> bool:
        """Whether it calls a user's module."""
        return any(is_python_call(node.target) for node in self.graph.graph.nodes)


def _record(
    function: Callable[..., Any], inputs: list[Tensor], rewrites: Any = None
) -> GraphModule:
    # Without a context, torch makes a new FakeTensorMode for each node, which doubles the time.
    with tracing(TracingContext(FakeTensorMode(allow_fallback_kernels=True))), rare_collections():
        return make_fx(function, decomposition_table=rewrites)(*inputs)


def _drop_idle_nodes(graph: GraphModule) -> None:
    """Remove what is unused, and what only matters to autograd, which never runs a graph."""
    for node in graph.graph.find_nodes(op="call_function", target=aten.detach.default):
        node.replace_all_uses_with(node.args[0])
    graph.graph.eliminate_dead_code(lambda node: node.is_impure() or is_python_call(node.target))


def trace(function: StepFunction, example: Values, around_modules: bool = False) -> Trace:
    """Trace `function` on one seed's tensors, which are left unchanged.

    With `around_modules`, the graph calls a user's actor and critics as Python.
    """
    names = list(example)
    tensors = [example[name].clone() for name in names]
    writes: list[str] = []

    def positional(*inputs: Tensor) -> list[Tensor]:
        with torch.enable_grad(), StayingInTorch():
            results = function(dict(zip(names, inputs, strict=True)))
        require_fitting(function, results, example)
        writes[:] = results
        return [value.detach() for value in results.values()]

    try:
        # MKL-DNN's recurrent layers are single operations, which nothing else can read.
        with (
            torch.backends.mkldnn.flags(enabled=False, allow_tf32=None, fp32_precision=None),
            left_as_python() if around_modules else nullcontext() as put_calls_into,
        ):
            graph = _record(positional, tensors, REWRITES)
            if any(_mutates(node.target) for node in graph.graph.nodes):
                graph = _record(torch.func.functionalize(graph), tensors, REWRITES)
    except Exception as error:
        line = users_line(error)
        where = f", at {line}" if line else ""
        raise UntraceableError(f"{function.__name__} cannot be traced{where}") from error
    if put_calls_into:
        put_calls_into(graph.graph)
    _drop_idle_nodes(graph)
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


def _mutates(target: object) -> bool:
    """Whether an operation writes into one of its arguments."""
    schema = getattr(target, "_schema", None)
    return schema is not None and schema.is_mutable


def over_seeds(traced: Trace, inputs: list[Tensor]) -> GraphModule:
    """Return the graph for inputs that have a leading seed axis."""
    # vmap would warn wherever it loops over the seeds.
    torch._C._functorch._set_vmap_fallback_warning_enabled(False)  # type: ignore[attr-defined]
    with torch.no_grad():
        graph = _record(lambda *stacked: torch.vmap(traced.graph)(*stacked), inputs)
    _drop_idle_nodes(graph)
    graph.recompile()
    return graph

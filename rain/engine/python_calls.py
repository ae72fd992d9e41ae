"""Leave a call of a user's module in a graph as Python, so that all around it can be traced."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph

#: Takes tensors and returns new ones. Only the first of those is differentiated.
Function = Callable[[Sequence[Tensor]], list[Tensor]]


class _Call:
    """A call as a graph makes it. Its last result is what its backward pass will need."""

    __name__ = "call_module"  # for the graph's source

    def __init__(self, function: Function, are_differentiated: Sequence[bool]) -> None:
        self._function = function
        self._are_differentiated = are_differentiated

    def __call__(self, inputs: list[Tensor]) -> list[Any]:
        pairs = zip(inputs, self._are_differentiated, strict=True)
        inputs = [x.detach().requires_grad_() if is_leaf else x for x, is_leaf in pairs]
        with torch.set_grad_enabled(any(self._are_differentiated)):
            output, *others = self._function(inputs)
        return [output.detach(), *others, (output, [x for x in inputs if x.requires_grad])]


def _backward_pass(inputs: list[Any]) -> Sequence[Tensor]:
    (output, leaves), slope = inputs
    if not output.requires_grad:
        return [torch.zeros_like(x) for x in leaves]
    return torch.autograd.grad(output, leaves, slope, retain_graph=True, materialize_grads=True)


#: While calls are left as Python: what a graph is to call, and its results while it is traced.
_CALLS: ContextVar[list[tuple[Callable[..., Any], list[Tensor]]] | None]
_CALLS = ContextVar("calls", default=None)


@torch.library.custom_op("rain::python_call", mutates_args=())
def _stand_in(number: int, inputs: list[Tensor]) -> list[Tensor]:
    """Hold the place of a call in a trace."""
    calls = _CALLS.get()
    assert calls
    return [x.clone() for x in calls[number][1]]


def _recorded(call: Callable[..., Any], inputs: Sequence[Tensor], like: list[Tensor]) -> Any:
    calls = _CALLS.get()
    assert calls is not None
    calls.append((call, like))
    return _stand_in(len(calls) - 1, list(inputs))


def _unseen(function: Function, inputs: Sequence[Tensor]) -> list[Tensor]:
    """Call a function so that neither the trace nor its `Watch` follows it."""
    profiler = sys.getprofile()
    sys.setprofile(None)
    try:
        with torch._C.DisableTorchFunction(), torch._C._DisableTorchDispatch():
            return function(inputs)
    finally:
        sys.setprofile(profiler)


class _Differentiable(torch.autograd.Function):
    """Records a call and its backward pass."""

    @staticmethod
    def forward(context: Any, function: Function, is_on: bool, *inputs: Tensor) -> Any:
        context.leaves = [x if is_on and x.requires_grad else None for x in inputs]
        call = _Call(function, [x is not None for x in context.leaves])
        like = [*_unseen(function, inputs), torch.zeros(())]
        *results, context.needed = _recorded(call, inputs, like)
        context.mark_non_differentiable(*results[1:])
        return tuple(results)

    @staticmethod
    def backward(context: Any, *slopes: Tensor) -> Any:
        if torch.is_grad_enabled():
            raise RuntimeError("A call that is left as Python cannot be differentiated twice.")
        like = [x for x in context.leaves if x is not None]
        found = iter(_recorded(_backward_pass, [context.needed, slopes[0]], like))
        return None, None, *(None if x is None else next(found) for x in context.leaves)


def are_left_as_python() -> bool:
    """Return whether a trace is being made that must not look inside a user's modules."""
    return _CALLS.get() is not None


def python_call(function: Function, inputs: Sequence[Tensor]) -> list[Tensor]:
    """Return a function's results, and have the graph that is being traced call it."""
    return list(_Differentiable.apply(function, torch.is_grad_enabled(), *inputs))


@contextmanager
def left_as_python() -> Iterator[Callable[[Graph], None]]:
    """Allow `python_call` within a `with` block. Yield what puts those calls into a graph."""
    calls: list[tuple[Callable[..., Any], list[Tensor]]] = []

    def put_into(graph: Graph) -> None:
        for node in graph.find_nodes(op="call_function", target=torch.ops.rain.python_call.default):
            number, inputs = node.args
            node.target, node.args = calls[number][0], (inputs,)

    token = _CALLS.set(calls)
    try:
        # On a GPU, autograd would otherwise call `backward` in a thread that knows of no calls.
        with torch.autograd.set_multithreading_enabled(False):
            yield put_into
    finally:
        _CALLS.reset(token)


def is_python_call(target: object) -> bool:
    """Return whether a graph's node calls a user's module, which may do more than return."""
    return isinstance(target, _Call)

"""Walk a traced graph, and write the C++ program that does the same."""

import copy
import math
import operator
from collections.abc import Mapping
from typing import Any

import torch
from torch.fx import Graph, Node
from torch.fx.node import map_arg

from rain.engine.cpp.elementwise import TEMPLATES, elementwise
from rain.engine.cpp.program import Program
from rain.engine.cpp.structured import RULES
from rain.engine.cpp.values import Formula, Shape, UnsupportedError, Value, View
from rain.engine.tracing import Trace
from rain.policies.modules.graph import COPIES, RESHAPES

_VIEWS = {"t", "transpose", "permute", "expand", "slice", "select"}


def lower(traced: Trace, shapes: Mapping[str, Shape]) -> Program:
    """Return a program over the state tensors of `shapes`, which are passed in that order."""
    program = Program()
    graph = copy.deepcopy(traced.graph.graph)  # which may yet be run as it is
    _bypass_copies(graph)
    state = {}
    for position, (name, shape) in enumerate(shapes.items()):
        state[name] = program.state_tensor(position, shape)
    reads = iter(traced.reads)
    values: dict[Node, Any] = {}
    for node in graph.nodes:
        arguments: Any = map_arg(node.args, values.__getitem__)
        if node.op == "placeholder":
            if node.meta["val"].dtype != torch.float32:
                raise UnsupportedError(f"no C++ for a buffer of {node.meta['val'].dtype}")
            values[node] = state[next(reads)]
        elif node.op == "get_attr":
            values[node] = program.constant(getattr(traced.graph, node.target))
        elif node.op == "output":
            _write_back(program, [state[name] for name in traced.writes], arguments[0])
        else:
            keywords = map_arg(node.kwargs, values.__getitem__)
            value = _lower_call(program, node, arguments, keywords)
            if isinstance(value, Formula) and not _used_once(node):
                value = program.stored(value)
            values[node] = value
    return program


def _name(node: Node) -> str:
    """Return the name of a node's operation without its overload, such as "add", or else ""."""
    if node.op != "call_function":
        return ""
    return getattr(node.target, "__name__", "").split(".")[0]


def _shape(node: Node) -> Shape:
    """Return the shape of a node's result, or of the first if it has several."""
    example = node.meta["val"]
    if isinstance(example, tuple | list):
        example = example[0]
    return tuple(example.shape)


def _bypass_copies(graph: Graph) -> None:
    """Drop operations that return their input unchanged, which nothing later can tell."""
    for node in list(graph.nodes):
        name = _name(node)
        only_reshapes = name in RESHAPES or name == "expand"
        keeps_shape = only_reshapes and _shape(node) == _shape(node.args[0])
        if name in COPIES or keeps_shape:
            node.replace_all_uses_with(node.args[0])
            graph.erase_node(node)


def _used_once(node: Node) -> bool:
    """Whether each element is read just once, so that computing it on the spot repeats nothing."""
    if len(node.users) != 1:
        return False
    (user,) = node.users
    if _name(user) not in TEMPLATES:
        return True
    is_broadcast = math.prod(_shape(user)) != math.prod(_shape(node))
    return user.args.count(node) <= 1 and not is_broadcast


def _lower_call(program: Program, node: Node, args: Any, kwargs: Any) -> Any:
    """Return the value of one operation, and add any statements that it needs to the program."""
    target: Any = node.target
    if target is operator.getitem:
        results, position = args
        if position >= len(results):
            raise UnsupportedError(f"no C++ for result {position} of {node.args[0]}")
        return results[position]
    name = _name(node)
    if name in RESHAPES:
        return _reshape(program, args[0], _shape(node))
    if name in _VIEWS:
        view = program.stored(args[0])
        return view.rearranged(lambda tensor: target(tensor, *args[1:], **kwargs))
    if name not in TEMPLATES and name not in RULES:
        raise UnsupportedError(f"no C++ for {target}")
    schema = target._schema.arguments
    named = {argument.name: argument.default_value for argument in schema}
    named.update(zip(list(named), args, strict=False))
    named.update(kwargs)
    if name in TEMPLATES:
        return elementwise(name, named, _shape(node), node.meta["val"].dtype)
    return RULES[name](program, named, _shape(node))


def _reshape(program: Program, value: Value, shape: Shape) -> Value:
    """Return a value in another shape, without copying it if that is possible."""
    if isinstance(value, Formula) and _squeezed(value.shape) == _squeezed(shape):

        def element(index: Any) -> str:
            positions = (i for i, size in zip(index, shape, strict=True) if size != 1)
            return value.at([next(positions) if size != 1 else "0" for size in value.shape])

        return Formula(shape, value.dtype, element)
    view = program.stored(value)
    try:
        return view.rearranged(lambda tensor: tensor.view(shape))
    except RuntimeError:  # our layout differs from torch's, and has no such view
        return program.copy(view).rearranged(lambda tensor: tensor.view(shape))


def _squeezed(shape: Shape) -> Shape:
    return tuple(size for size in shape if size != 1)


def _write_back(program: Program, targets: list[View], results: list[Value]) -> None:
    # Every result is complete before any state changes, since one may be read for another.
    ready = []
    for value in results:
        is_in_scratch = isinstance(value, View) and program.is_scratch(value)
        ready.append(value if is_in_scratch else program.copy(value))
    for target, value in zip(targets, ready, strict=True):
        program.assign(target, value)

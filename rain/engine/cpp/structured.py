"""C++ for the ATen operations that are not elementwise: products, reductions, sorting, joining.

Each rule takes the program, the operation's arguments by name, and the shape of its result.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from rain.engine.cpp.program import ALIGNMENT, Program, indices, loops, padded
from rain.engine.cpp.values import Formula, Index, Shape, UnsupportedError, Value, View

Arguments = dict[str, Any]
_ZERO = Formula((), torch.float32, lambda _: "0")
_NARROW = 8  # a product with fewer columns would leave most of a vector empty
_LONGEST_FUSED = 2  # a product with so few terms is cheap enough to fuse with whatever uses it


def _replaced(index: Index, dim: int, position: str) -> list[str]:
    """Return an index with another position in one dimension."""
    changed = list(index)
    changed[dim] = position
    return changed


def _reduced(shape: Shape, dims: list[int]) -> Shape:
    """Return a shape with a size of 1 in each of `dims`."""
    return tuple(1 if dim in dims else size for dim, size in enumerate(shape))


def _sum(program: Program, value: Value, dims: list[int], shape: Shape) -> View:
    """Sum a value over `dims`, and return the result in `shape`."""
    index = indices(value.shape)
    kept = [dim for dim in range(len(index)) if dim not in dims]
    out = program.allocate(_reduced(value.shape, dims))
    innermost = max((dim for dim, size in enumerate(value.shape) if size > 1), default=-1)
    if innermost in dims:
        simd = '_Pragma("omp simd reduction(+:sum)")'
        inner = loops(value.shape, f"sum += {value.at(index)};", dims, simd)
        body = f"float sum = 0; {inner} {out.at(index)} = sum;"
        program.statements.append(loops(value.shape, body, kept, simd=""))
    else:
        program.assign(out, _ZERO)
        program.statements.append(loops(value.shape, f"{out.at(index)} += {value.at(index)};"))
    return out.rearranged(lambda tensor: tensor.view(shape))


def total(program: Program, arguments: Arguments, shape: Shape) -> View:
    value = arguments["self"]
    if value.dtype != torch.float32:
        raise UnsupportedError("no C++ for a sum of integers")
    rank = len(value.shape)
    dims = list(range(rank))
    if rank and arguments.get("dim"):
        dims = sorted(dim % rank for dim in arguments["dim"])
    return _sum(program, value, dims, shape)


def mean(program: Program, arguments: Arguments, shape: Shape) -> Formula:
    summed = total(program, arguments, shape)
    count = math.prod(arguments["self"].shape) // math.prod(shape)
    return Formula(shape, summed.dtype, lambda index: f"{summed.at(index)} / {count}")


def product(program: Program, arguments: Arguments, shape: Shape) -> Value:
    """Multiply matrices, or stacks of them."""
    a = program.stored(arguments["self"])
    b = program.stored(arguments["mat2"])
    stacks = shape[:-2]
    rows, columns = shape[-2:]
    inner = a.shape[-1]
    program.work += math.prod(shape) * inner // ALIGNMENT
    if inner <= _LONGEST_FUSED:

        def element(index: Index) -> str:
            terms = []
            for k in range(inner):
                left = a.at(_replaced(index, -1, str(k)))
                right = b.at(_replaced(index, -2, str(k)))
                terms.append(f"{left} * {right}")
            return " + ".join(terms)

        return Formula(shape, a.dtype, element)
    if columns < _NARROW and a.strides[-1] == 1:
        return _dot_products(program, a, b, shape)

    # A tall, narrow product fills its vectors better as the transpose of b' a'.
    is_transposed = columns < _NARROW <= rows
    if is_transposed:
        a, b = b.rearranged(_transpose), a.rearranged(_transpose)
        rows, columns = columns, rows
    out = program.allocate((*stacks, rows, columns))
    spare = program.allocate((inner, padded(columns)))
    sizes = ", ".join(map(str, (rows, columns, inner, *a.strides[-2:], *b.strides[-2:])))
    first = [*indices(stacks), "0", "0"]
    call = f"multiply<{sizes}>(&{a.at(first)}, &{b.at(first)}, &{out.at(first)}, {spare.address});"
    program.statements.append(loops(stacks, call, simd=""))
    return out.rearranged(_transpose) if is_transposed else out


def _transpose(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.mT


def _dot_products(program: Program, a: View, b: View, shape: Shape) -> View:
    """Multiply matrices by taking each row of `a` with each of the few columns of `b`."""
    left = a.rearranged(lambda tensor: tensor.unsqueeze(-2))
    right = program.contiguous(b.rearranged(lambda tensor: tensor.mT.unsqueeze(-3)))
    rows, columns = shape[-2:]
    inner = a.shape[-1]
    if rows % ALIGNMENT == 0 and inner % ALIGNMENT == 0:
        out = program.allocate(shape)
        outer = (*shape[:-2], 1, columns)  # one call does all the rows of a column
        index = indices(outer)
        sizes = f"{rows}, {inner}, {a.strides[-2]}, {columns}"
        starts = left.at([*index, "0"]), right.at([*index, "0"]), out.at(index)
        call = f"dot_rows<{sizes}>(&{', &'.join(starts)});"
        program.statements.append(loops(outer, call, simd=""))
        return out
    terms = Formula((*shape, inner), a.dtype, lambda i: f"{left.at(i)} * {right.at(i)}")
    return _sum(program, terms, [len(shape)], shape)


def minimum_along(program: Program, arguments: Arguments, shape: Shape) -> tuple[View, View]:
    """Return the least values along one dimension, and their positions. A NaN wins, as in torch."""
    if "dim" not in arguments:
        raise UnsupportedError("no C++ for a minimum over all elements")
    value = arguments["self"]
    dim = arguments["dim"] % len(value.shape)
    kept = _reduced(value.shape, [dim])
    least = program.allocate(kept)
    where = program.allocate(kept, torch.int64)
    index = indices(kept)
    body = (
        f"float best = 0; int at = 0; for (int k = 0; k < {value.shape[dim]}; k++) {{ "
        f"float x = {value.at(_replaced(index, dim, 'k'))}; "
        "if (!k || x < best || x != x) best = x, at = k; } "
        f"{least.at(index)} = best; {where.at(index)} = at;"
    )
    program.statements.append(loops(kept, body, simd=""))
    return least.rearranged(lambda t: t.view(shape)), where.rearranged(lambda t: t.view(shape))


def cumulative_sum(program: Program, arguments: Arguments, shape: Shape) -> View:
    value = arguments["self"]
    dim = arguments["dim"] % len(shape)
    out = program.allocate(shape)
    index = indices(shape)
    inner = loops(shape, f"{out.at(index)} = sum += {value.at(index)};", [dim], simd="")
    others = [d for d in range(len(shape)) if d != dim]
    program.statements.append(loops(shape, f"float sum = 0; {inner}", others, simd=""))
    return out


def sort(program: Program, arguments: Arguments, shape: Shape) -> tuple[View]:
    if arguments["dim"] % len(shape) != len(shape) - 1 or arguments["descending"]:
        raise UnsupportedError("no C++ for this form of sort")
    value = program.contiguous(arguments["self"])
    out = program.allocate(shape)
    spare = program.allocate((shape[-1], ALIGNMENT))
    sizes = f"{math.prod(shape[:-1])}, {shape[-1]}"
    program.statements.append(
        f"sort_rows<{sizes}>({value.address}, {out.address}, {spare.address});"
    )
    return (out,)


def search_sorted(program: Program, arguments: Arguments, shape: Shape) -> View:
    rows = program.contiguous(arguments["sorted_sequence"])
    if rows.shape[:-1] != shape[:-1] or any(arguments[key] for key in ("right", "side", "sorter")):
        raise UnsupportedError("no C++ for this form of searchsorted")
    values = program.contiguous(arguments["self"])
    out = program.allocate(shape, torch.int64)
    sizes = f"{math.prod(shape[:-1])}, {rows.shape[-1]}, {shape[-1]}"
    program.statements.append(
        f"count_below<{sizes}>({rows.address}, {values.address}, {out.address});"
    )
    return out


def gather(program: Program, arguments: Arguments, shape: Shape) -> Formula:
    source = program.stored(arguments["self"])

    def element(index: Index) -> str:
        position = arguments["index"].at(index)
        return source.at(_replaced(index, arguments["dim"], position))

    return Formula(shape, source.dtype, element)


def scatter(program: Program, arguments: Arguments, shape: Shape) -> View:
    if "src" not in arguments or "reduce" in arguments:
        raise UnsupportedError("no C++ for this form of scatter")
    out = program.copy(arguments["self"])
    where = arguments["index"]
    index = indices(where.shape)
    target = out.at(_replaced(index, arguments["dim"], where.at(index)))
    body = f"{target} = {arguments['src'].at(index)};"
    program.statements.append(loops(where.shape, body, simd=""))
    return out


def concatenate(program: Program, arguments: Arguments, shape: Shape) -> View:
    parts = arguments["tensors"]
    dim = arguments["dim"]
    out = program.allocate(shape, parts[0].dtype)
    start = 0
    for part in parts:
        size = part.shape[dim]
        place = out.rearranged(partial(torch.narrow, dim=dim, start=start, length=size))
        program.assign(place, part)
        start += size
    return out


def stack(program: Program, arguments: Arguments, shape: Shape) -> View:
    dim = arguments["dim"]
    add_axis = partial(torch.unsqueeze, dim=dim)
    parts = [program.stored(part).rearranged(add_axis) for part in arguments["tensors"]]
    return concatenate(program, {"tensors": parts, "dim": dim}, shape)


def _view_gradient(view_operation: Any, *keys: str) -> Callable[[Program, Arguments, Shape], View]:
    """Return the rule for a view's gradient: zeros, with the incoming gradient in that view."""

    def rule(program: Program, arguments: Arguments, shape: Shape) -> View:
        out = program.allocate(shape)
        program.assign(out, _ZERO)
        view_arguments = [arguments[key] for key in keys]
        part = out.rearranged(lambda tensor: view_operation(tensor, *view_arguments))
        program.assign(part, arguments["grad_output"])
        return out

    return rule


def arange(program: Program, arguments: Arguments, shape: Shape) -> View:
    bounds = arguments.get("start", 0), arguments["end"], arguments.get("step", 1)
    return program.constant(torch.arange(*bounds, dtype=arguments["dtype"]))


RULES: dict[str, Callable[[Program, Arguments, Shape], Any]] = {
    "sum": total,
    "mean": mean,
    "mm": product,
    "bmm": product,
    "min": minimum_along,
    "cumsum": cumulative_sum,
    "sort": sort,
    "searchsorted": search_sorted,
    "gather": gather,
    "scatter": scatter,
    "cat": concatenate,
    "stack": stack,
    "slice_backward": _view_gradient(torch.ops.aten.slice, "dim", "start", "end", "step"),
    "select_backward": _view_gradient(torch.ops.aten.select, "dim", "index"),
    "arange": arange,
}

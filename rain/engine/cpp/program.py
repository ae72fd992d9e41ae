"""A straight-line C++ program: its loops, its scratch memory and its source text."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch

from rain.engine.cpp.values import Shape, Value, View, c_type, literal, row_major

ALIGNMENT = 16  # numbers in a cache line, and in the widest vector
_BUFFER = re.compile(r"@(\d+)@")


def padded(size: int) -> int:
    """Round a count of numbers up to whole cache lines."""
    lines = (size + ALIGNMENT - 1) // ALIGNMENT
    return lines * ALIGNMENT


def indices(shape: Shape) -> list[str]:
    """Return the loop variable of each dimension."""
    return [f"i{dim}" if size != 1 else "0" for dim, size in enumerate(shape)]


def loops(shape: Shape, body: str, dims: Iterable[int] | None = None, simd: str = "SIMD") -> str:
    """Nest `body` in a loop for each of `dims`, with `simd` before the innermost."""
    if dims is None:
        dims = range(len(shape))
    heads = [
        f"for (int i{dim} = 0; i{dim} < {shape[dim]}; i{dim}++)" for dim in dims if shape[dim] != 1
    ]
    if heads:
        heads[-1] = f"{simd} {heads[-1]}"
    return " ".join([*heads, f"{{ {body} }}"])


class _Buffer(NamedTuple):
    c_type: str
    size: int  # in numbers, padded


class _Block(NamedTuple):
    """The stretch of scratch memory that a buffer occupies."""

    start: int
    stop: int
    buffer: int


def _buffers_in(statement: str) -> list[int]:
    """Return the buffers that a statement names, once each, in the order of their first use."""
    numbers = [int(number) for number in _BUFFER.findall(statement)]
    return list(dict.fromkeys(numbers))


def _first_gap(blocks: list[_Block], size: int) -> int:
    """Return the lowest address at which `size` numbers fit between the blocks."""
    start = 0
    for block in sorted(blocks):
        if start + size <= block.start:
            break
        start = block.stop
    return start


class Program:
    """Collects the C++ statements of one seed's step, and the buffers that they work on."""

    def __init__(self) -> None:
        self.statements: list[str] = []
        self.work = 0  # a rough count of operations, to judge whether threads would pay
        self._buffers: list[_Buffer] = []
        self._fixed: dict[int, str] = {}  # addresses of the buffers that are not scratch
        self._constants: list[str] = []

    def allocate(self, shape: Shape, dtype: torch.dtype = torch.float32) -> View:
        """Return new contiguous scratch memory."""
        self._buffers.append(_Buffer(c_type(dtype), padded(math.prod(shape))))
        self.work += math.prod(shape)
        return View(shape, dtype, len(self._buffers) - 1, row_major(shape))

    def state_tensor(self, position: int, shape: Shape) -> View:
        """Return this seed's part of the caller's tensor at `position`."""
        view = self.allocate(shape)
        self._fixed[view.buffer] = f"tensors[{position}] + seed * {math.prod(shape)}"
        return view

    def constant(self, tensor: torch.Tensor) -> View:
        """Return a copy of a tensor, built into the program."""
        view = self.allocate(tuple(tensor.shape), tensor.dtype)
        name = f"constant{view.buffer}"
        self._fixed[view.buffer] = name
        numbers = ", ".join(map(literal, tensor.flatten().tolist()))
        self._constants.append(f"static {c_type(tensor.dtype)} {name}[] = {{{numbers}}};")
        return view

    def is_scratch(self, view: View) -> bool:
        """Whether a view is of memory that only this program sees."""
        return view.buffer not in self._fixed

    def assign(self, target: View, value: Value) -> None:
        """Add a statement that stores a value's elements in `target`."""
        if (
            isinstance(value, View)
            and value.shape == target.shape
            and value.is_contiguous
            and target.is_contiguous
        ):  # one flat loop will do
            flat = (math.prod(value.shape),)
            target = replace(target, shape=flat, strides=(1,))
            value = replace(value, shape=flat, strides=(1,))
        index = indices(target.shape)
        self.statements.append(loops(target.shape, f"{target.at(index)} = {value.at(index)};"))

    def copy(self, value: Value) -> View:
        """Evaluate a value into new contiguous memory."""
        target = self.allocate(value.shape, value.dtype)
        self.assign(target, value)
        return target

    def stored(self, value: Value) -> View:
        """Return the value in memory, evaluating it if need be."""
        return value if isinstance(value, View) else self.copy(value)

    def contiguous(self, value: Value) -> View:
        """Return the value in row-major memory."""
        return value if isinstance(value, View) and value.is_contiguous else self.copy(value)

    def _place(self, used: list[list[int]]) -> tuple[dict[int, str], int]:
        """Give each buffer the lowest free scratch address, so that the work stays in cache.

        Args:
            used: The buffers that each statement uses.

        Returns:
            The C++ for each buffer's address, and how many numbers of scratch they need.
        """
        last_use = {buffer: line for line, buffers in enumerate(used) for buffer in buffers}
        addresses = dict(self._fixed)
        scratch_size = ALIGNMENT
        live: list[_Block] = []
        for line, buffers in enumerate(used):
            live = [block for block in live if last_use[block.buffer] >= line]
            for buffer in buffers:
                if buffer in addresses:
                    continue
                size = self._buffers[buffer].size
                start = _first_gap(live, size)
                live.append(_Block(start, start + size, buffer))
                addresses[buffer] = f"scratch + {start}"
                scratch_size = max(scratch_size, start + size)
        return addresses, scratch_size

    def source(self) -> tuple[str, int]:
        """Return the C++, and how many numbers of scratch a thread needs."""
        used = [_buffers_in(statement) for statement in self.statements]
        addresses, scratch = self._place(used)
        functions: dict[str, str] = {}  # identical statements share one function
        calls = []
        for statement, buffers in zip(self.statements, used, strict=True):
            body = statement
            parameters = []
            arguments = []
            for position, buffer in enumerate(buffers):
                kind = self._buffers[buffer].c_type
                body = body.replace(f"@{buffer}@", f"p{position}")
                parameters.append(f"{kind}* __restrict p{position}")
                arguments.append(f"({kind}*)({addresses[buffer]})")
            definition = f"({', '.join(parameters)}) {{ {body} }}"
            name = functions.setdefault(definition, f"op{len(functions)}")
            calls.append(f"  {name}({', '.join(arguments)});")
        lines = [
            (Path(__file__).parent / "routines.h").read_text(),
            *self._constants,
            *(
                f"__attribute__((noinline)) static void {name}{definition}"
                for definition, name in functions.items()
            ),
            "static void step(float* const* tensors, long seed, float* scratch) {",
            *calls,
            "}",
            f'extern "C" void run(const Call* call) {{ for_each_seed<step, {scratch}>(call); }}\n',
        ]
        return "\n".join(lines), scratch

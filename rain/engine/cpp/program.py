"""A straight-line C++ program: its loops, its scratch memory and its source text."""

import math
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import torch

from rain.engine.cpp.values import Shape, Value, View, c_type, literal, row_major

ALIGNMENT = 16  # numbers in a cache line, and in the widest vector
_BUFFER = re.compile(r"@(\d+)@")


def padded(size: int) -> int:
    """Round a count of numbers up to whole cache lines."""
    return -(-size // ALIGNMENT) * ALIGNMENT


def indices(shape: Shape) -> list[str]:
    """Return the loop variable of each dimension."""
    return [f"i{dim}" if size != 1 else "0" for dim, size in enumerate(shape)]


def loops(shape: Shape, body: str, dims: Iterable[int] | None = None, simd: str = "SIMD") -> str:
    """Nest `body` in a loop for each of `dims`, with `simd` before the innermost."""
    heads = [
        f"for (int i{dim} = 0; i{dim} < {shape[dim]}; i{dim}++)"
        for dim in (range(len(shape)) if dims is None else dims)
        if shape[dim] != 1
    ]
    if heads:
        heads[-1] = f"{simd} {heads[-1]}"
    return " ".join([*heads, f"{{ {body} }}"])


class Program:
    """Statements over buffers, for one seed."""

    def __init__(self) -> None:
        self.statements: list[str] = []
        self.work = 0  # a rough count of operations, to judge whether threads would pay
        self._buffers: list[tuple[str, int]] = []  # C++ type and size
        self._fixed: dict[int, str] = {}  # addresses of the buffers that are not scratch
        self._constants: list[str] = []

    def allocate(self, shape: Shape, dtype: torch.dtype = torch.float32) -> View:
        """Return new contiguous scratch memory."""
        self._buffers.append((c_type(dtype), padded(math.prod(shape))))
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
        name = self._fixed[view.buffer] = f"constant{view.buffer}"
        numbers = ", ".join(map(literal, tensor.flatten().tolist()))
        self._constants.append(f"static {c_type(tensor.dtype)} {name}[] = {{{numbers}}};")
        return view

    def is_scratch(self, view: View) -> bool:
        """Whether a view is of memory that only this program sees."""
        return view.buffer not in self._fixed

    def assign(self, target: View, value: Value) -> None:
        """Store a value's elements."""
        if isinstance(value, View) and value.shape == target.shape:
            flat = (math.prod(value.shape),)
            if value.is_contiguous and target.is_contiguous:
                target, value = (replace(v, shape=flat, strides=(1,)) for v in (target, value))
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
        """Give each buffer the lowest free scratch address, so that the work stays in cache."""
        last_use = {buffer: line for line, buffers in enumerate(used) for buffer in buffers}
        addresses, total = dict(self._fixed), ALIGNMENT
        live: list[tuple[int, int, int]] = []
        for line, buffers in enumerate(used):
            live = [block for block in live if last_use[block[2]] >= line]
            for buffer in (b for b in buffers if b not in addresses):
                start, size = 0, self._buffers[buffer][1]
                for begin, end, _ in sorted(live):
                    if start + size <= begin:
                        break
                    start = end
                live.append((start, start + size, buffer))
                addresses[buffer] = f"scratch + {start}"
                total = max(total, start + size)
        return addresses, total

    def source(self) -> tuple[str, int]:
        """Return the C++, and how many numbers of scratch a thread needs."""
        used = [list(dict.fromkeys(map(int, _BUFFER.findall(s)))) for s in self.statements]
        addresses, scratch = self._place(used)
        functions: dict[str, str] = {}  # identical statements share one function
        calls = []
        for statement, buffers in zip(self.statements, used, strict=True):
            body, parameters, arguments = statement, [], []
            for position, buffer in enumerate(buffers):
                kind = self._buffers[buffer][0]
                body = body.replace(f"@{buffer}@", f"p{position}")
                parameters.append(f"{kind}* __restrict p{position}")
                arguments.append(f"({kind}*)({addresses[buffer]})")
            definition = f"({', '.join(parameters)}) {{ {body} }}"
            name = functions.setdefault(definition, f"op{len(functions)}")
            calls.append(f"  {name}({', '.join(arguments)});")
        lines = [
            (Path(__file__).parent / "routines.h").read_text(),
            *self._constants,
            *(f"__attribute__((noinline)) static void {n}{d}" for d, n in functions.items()),
            "static void step(float* const* tensors, long seed, float* scratch) {",
            *calls,
            "}",
            f'extern "C" void run(const Call* call) {{ for_each_seed<step, {scratch}>(call); }}\n',
        ]
        return "\n".join(lines), scratch

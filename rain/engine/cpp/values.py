"""What a graph node stands for in generated code: strided memory, or an unevaluated formula."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch

Shape = tuple[int, ...]
Index = Sequence[str]  # one C++ expression for each dimension


class UnsupportedError(Exception):
    """The graph needs something that the C++ generator, or this machine, does not have."""


def c_type(dtype: torch.dtype) -> str:
    """Return the four-byte C++ type that holds a torch type."""
    types = {torch.float32: "float", torch.int64: "int", torch.int32: "int", torch.bool: "int"}
    if dtype not in types:
        raise UnsupportedError(f"no C++ for {dtype}")
    return types[dtype]


def literal(number: float) -> str:
    """Spell a number in C++."""
    if isinstance(number, int):
        return f"({int(number)})"
    if math.isfinite(number):
        return f"({number!r}f)"
    if math.isnan(number):
        return '__builtin_nanf("")'
    return "(-__builtin_inff())" if number < 0 else "(__builtin_inff())"


def row_major(shape: Shape) -> Shape:
    """Return the strides of contiguous memory."""
    return tuple(math.prod(shape[dim + 1 :]) for dim in range(len(shape)))


@dataclass(frozen=True)
class View:
    """Elements of a buffer. Code names buffer 7 as `@7@` until the program places it."""

    shape: Shape
    dtype: torch.dtype
    buffer: int
    strides: Shape
    offset: int = 0

    def at(self, index: Index) -> str:
        """Return the C++ for one element, broadcasting as torch does."""
        terms = [str(self.offset)]
        # Broadcasting aligns the last dimensions, so they are matched from the end.
        from_last = zip(index[::-1], self.shape[::-1], self.strides[::-1], strict=False)
        for position, size, stride in from_last:
            if size > 1 and stride:
                terms.insert(0, f"({position})*{stride}")
        return f"@{self.buffer}@[{'+'.join(terms)}]"

    @property
    def address(self) -> str:
        """The C++ for a pointer to the first element."""
        return f"&{self.at([])}"

    @property
    def is_contiguous(self) -> bool:
        """Whether the elements lie in row-major order without gaps."""
        pairs = zip(self.shape, self.strides, row_major(self.shape), strict=True)
        return all(size == 1 or stride == wanted for size, stride, wanted in pairs)

    def rearranged(self, operation: Callable[[torch.Tensor], torch.Tensor]) -> "View":
        """Apply a torch view operation, letting torch work out the new strides."""
        dimensions = zip(self.shape, self.strides, strict=True)
        extent = 1 + sum((size - 1) * stride for size, stride in dimensions)
        memory = torch.empty(self.offset + max(extent, 1), dtype=torch.uint8)
        new = operation(memory.as_strided(self.shape, self.strides, self.offset))
        offset = int(new.storage_offset())
        return View(tuple(new.shape), self.dtype, self.buffer, tuple(new.stride()), offset)


@dataclass(frozen=True)
class Formula:
    """Elements computed where they are used, which fuses a chain of operations into one loop."""

    shape: Shape
    dtype: torch.dtype
    element: Callable[[Index], str]

    def at(self, index: Index) -> str:
        """Return the C++ for one element, broadcasting as torch does."""
        own = index[len(index) - len(self.shape) :]
        own = [i if size > 1 else "0" for i, size in zip(own, self.shape, strict=True)]
        return f"{c_type(self.dtype)}({self.element(own)})"


Value = View | Formula

"""A module's computation as a list of ATen operations, which plain values can hold."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from rain.support.errors import RainError

INPUT = "input"
COPIES = {"detach", "alias", "clone", "lift_fresh_copy"}  # operations that change no value
RESHAPES = {"view", "_unsafe_view", "squeeze", "unsqueeze"}
#: Those that are kept whole, though torch counts them neither as core nor as pointwise.
_FURTHER_OPERATIONS = {"reshape", "t", "transpose", "_prelu_kernel", "replication_pad1d"}


def is_storable(operation: Any) -> bool:
    """Return whether an operation only computes, so that a stored graph may name it."""
    if getattr(operation, "namespace", "") != "aten" or operation._schema.is_mutable:
        return False
    if torch.Tag.nondeterministic_seeded in operation.tags:
        return False
    is_core = torch.Tag.core in operation.tags or torch.Tag.pointwise in operation.tags
    return is_core or operation._opname in _FURTHER_OPERATIONS


def operation_called(name: str) -> Callable[..., Any]:
    """Return the operation with a name such as "add.Tensor", or raise if it is not storable."""
    if name == "getitem":
        return operator.getitem
    packet, _, overload = name.partition(".")
    operation = getattr(getattr(torch.ops.aten, packet, None), overload, None)
    if operation is None or not is_storable(operation):
        raise RainError(f"The stored policy uses {name!r:.60}, which RAIN does not run.")
    return operation


def decoded(argument: Any, values: Mapping[str, Any], rows: Any, dtype: torch.dtype) -> Any:
    """Return an operation's argument from its stored form.

    Args:
        argument: A plain value, a list, or a dict that says what else it stands for.
        values: The tensors so far, by name.
        rows: The size of the batch.
        dtype: The type that the module's float32 is computed in.
    """
    if isinstance(argument, list):
        return [decoded(each, values, rows, dtype) for each in argument]
    if not isinstance(argument, dict):
        return argument
    ((kind, content),) = argument.items()
    if kind == "value":
        return values[content]
    if kind == "rows":
        return content[0] + content[1] * rows
    if kind == "float":
        return float(content)
    if kind == "device":
        return values[INPUT].device if isinstance(values[INPUT], Tensor) else torch.device("cpu")
    found = getattr(torch, content, None)
    if not isinstance(found, torch.dtype | torch.layout | torch.memory_format):
        raise RainError(f"The stored policy uses torch.{content!s:.60}, which RAIN does not run.")
    return dtype if isinstance(found, torch.dtype) and found.is_floating_point else found


@dataclass(frozen=True)
class Graph:
    """A network that was recorded from a module, and needs none of its code.

    Attributes:
        operations: Each has the name of its "result", that of its "operation", and its "args" and
            "kwargs". They read `INPUT`, the weights and earlier results.
        output: The name of the last result.
        memory_size: How many of the last inputs and outputs are a memory.
    """

    operations: list[dict[str, Any]]
    output: str
    memory_size: int = 0

    @cached_property
    def _functions(self) -> list[Callable[..., Any]]:
        return [operation_called(each["operation"]) for each in self.operations]

    def __call__(self, weights: Mapping[str, Tensor], x: Tensor) -> Tensor:
        """Return the (row, output) values for (row, input) ones, in the same precision."""
        values = {**weights, INPUT: x}
        context = values, x.shape[0], x.dtype
        for each, function in zip(self.operations, self._functions, strict=True):
            keywords = {key: decoded(value, *context) for key, value in each["kwargs"].items()}
            values[each["result"]] = function(*decoded(each["args"], *context), **keywords)
        return values[self.output]

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_functions"}

"""A policy as a list of simple steps, found by running it on symbols."""

from dataclasses import dataclass, field, fields
from functools import partial, partialmethod

from rain.policies.network import Operations
from rain.policies.policy import Policy


@dataclass(frozen=True)
class Step:
    """`result`, a vector of `size` numbers, is an operation on names and numbers.

    The operation is one of `Operations`, or add, sub, mul, div or matmul. An operand of size 1
    is broadcast.
    """

    result: str
    size: int
    operation: str
    operands: "tuple[Symbol | float, ...]"


@dataclass(frozen=True)
class Symbol:
    """A named array, whose arithmetic is noted rather than done. `size` is its last axis's."""

    name: str
    size: int
    steps: list[Step] = field(repr=False, compare=False)

    def _left(self, operation: str, other: "Symbol | float") -> "Symbol":
        return _note(self.steps, operation, self, other)

    def _right(self, operation: str, other: float) -> "Symbol":
        return _note(self.steps, operation, other, self)

    __add__, __radd__ = partialmethod(_left, "add"), partialmethod(_right, "add")
    __sub__, __rsub__ = partialmethod(_left, "sub"), partialmethod(_right, "sub")
    __mul__, __rmul__ = partialmethod(_left, "mul"), partialmethod(_right, "mul")
    __truediv__, __rtruediv__ = partialmethod(_left, "div"), partialmethod(_right, "div")
    __matmul__ = partialmethod(_left, "matmul")


def _note(steps: list[Step], operation: str, *operands: Symbol | float) -> Symbol:
    sizes = [operand.size for operand in operands if isinstance(operand, Symbol)]
    size = {"mean": 1, "matmul": sizes[-1]}.get(operation, max(sizes))
    steps.append(Step(f"x{len(steps) + 1}", size, operation, operands))
    return Symbol(steps[-1].result, size, steps)


def steps_of(policy: Policy) -> list[Step]:
    """Return the steps from "observation" and the policy's constants to the action, the last."""
    steps: list[Step] = []
    constants = {name: Symbol(name, a.shape[-1], steps) for name, a in policy.constants.items()}
    operations = Operations(*(partial(_note, steps, each.name) for each in fields(Operations)))
    policy.apply(constants, Symbol("observation", len(policy.observations), steps), operations)
    return steps

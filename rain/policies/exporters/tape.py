"""Break a policy into a list of simple steps, which an exporter can translate one by one.

The steps are found by running the policy on symbols in place of arrays. Each operation on a symbol
records a step, and returns the symbol of its result.
"""

from dataclasses import dataclass, field, fields
from functools import partial
from typing import NamedTuple

from rain.policies.formula import Formula
from rain.policies.network import Network, Operations
from rain.policies.policy import Policy
from rain.support.arrays import Array


@dataclass(frozen=True)
class Step:
    """One assignment, `result = operation(*operands)`.

    Attributes:
        result: The name of the vector that the step makes.
        size: The length of that vector.
        operation: A function of each element, such as "add" or "tanh"; "mean"; "matmul", whose
            vector may hold several rows; "gather", by indices from 0; or "join".
        operands: Symbols and numbers. A symbol of size 1 is broadcast.
    """

    result: str
    size: int
    operation: str
    operands: "tuple[Symbol | float, ...]"


@dataclass(frozen=True)
class Symbol:
    """A stand-in for an array, on which arithmetic is recorded in `steps` rather than done."""

    name: str
    size: int  # the length of its last axis
    steps: list[Step] = field(repr=False, compare=False)

    def __add__(self, other: "Symbol | float") -> "Symbol":
        return record(self.steps, "add", self, other)

    def __radd__(self, other: float) -> "Symbol":
        return record(self.steps, "add", other, self)

    def __sub__(self, other: "Symbol | float") -> "Symbol":
        return record(self.steps, "sub", self, other)

    def __rsub__(self, other: float) -> "Symbol":
        return record(self.steps, "sub", other, self)

    def __mul__(self, other: "Symbol | float") -> "Symbol":
        return record(self.steps, "mul", self, other)

    def __rmul__(self, other: float) -> "Symbol":
        return record(self.steps, "mul", other, self)

    def __truediv__(self, other: "Symbol | float") -> "Symbol":
        return record(self.steps, "div", self, other)

    def __rtruediv__(self, other: float) -> "Symbol":
        return record(self.steps, "div", other, self)

    def __matmul__(self, other: "Symbol") -> "Symbol":
        return record(self.steps, "matmul", self, other)


def record(steps: list[Step], operation: str, *operands: Symbol | float, rows: int = 1) -> Symbol:
    """Add a step to the list, and return the symbol of its result."""
    sizes = [operand.size for operand in operands if isinstance(operand, Symbol)]
    if operation == "mean":
        size = 1
    elif operation == "matmul":
        size = rows * sizes[-1]  # which is the matrix's columns
    elif operation == "gather":
        size = sizes[-1]
    elif operation == "join":
        size = sum(sizes)
    else:
        size = max(sizes)
    result = f"x{len(steps) + 1}"
    steps.append(Step(result, size, operation, operands))
    return Symbol(result, size, steps)


class Tape(NamedTuple):
    """The steps from "observation" and some constants. The last gives the action."""

    steps: list[Step]
    constants: dict[str, Array]


def tape_of(policy: Policy) -> Tape:
    """Return a policy's steps, or raise if it has something that they cannot hold."""
    if not isinstance(policy.network, Network):
        from rain.policies.exporters.module_tape import tape_of_module

        return tape_of_module(policy)
    steps: list[Step] = []
    constants = {
        name: Symbol(name, array.shape[-1], steps) for name, array in policy.constants.items()
    }
    observation = Symbol("observation", len(policy.observations), steps)
    recorders = {each.name: partial(record, steps, each.name) for each in fields(Operations)}
    policy.apply(constants, observation, Operations(**recorders))
    return Tape(steps, policy.constants)


def constants_of(policy: Policy | Formula) -> dict[str, Array]:
    """Return the arrays that a policy's source must declare."""
    return policy.constants if isinstance(policy, Formula) else tape_of(policy).constants

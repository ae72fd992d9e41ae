"""Write a policy as C source, which goes into the coupler's header file."""

import textwrap
from collections.abc import Iterator, Mapping

from rain.policies.exporters.formula_source import c_body
from rain.policies.exporters.tape import Step, Symbol, tape_of
from rain.policies.formula import Formula
from rain.policies.policy import Policy
from rain.support.arrays import Array

#: The C for each operation that works element by element, as a format for its operands.
_ELEMENTWISE = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "relu": "{0} < 0 ? 0 : {0}",
    "sigmoid": "0.5 + 0.5 * tanh(0.5 * {0})",  # exp could trip a model's overflow trap
    "tanh": "tanh({0})",
    "sqrt": "sqrt({0})",
    "exp": "exp({0})",
    "log": "log({0})",
    "erf": "erf({0})",
    "maximum": "{0} < {1} ? {1} : {0}",
    "minimum": "{0} > {1} ? {1} : {0}",
}


def _name(name: str) -> str:
    """Return a variable's name in C, marked so that it cannot clash with one of the model's."""
    return f"rain_{name}_"


def declarations(arrays: Mapping[str, Array]) -> Iterator[str]:
    """Yield the lines that define constant arrays, flattened by rows."""
    for name, values in arrays.items():
        kind = "int" if values.dtype.kind == "i" else "double"
        yield f"static const {kind} {_name(name)}[] = {{"
        numbers = ", ".join(map(repr, values.ravel().tolist()))
        yield from textwrap.wrap(
            numbers, 100, initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False
        )
        yield "};"


def _element(operand: Symbol | float) -> str:
    """Return an operand's value at the loop's index i. A single value serves for every i."""
    if not isinstance(operand, Symbol):
        return f"({float(operand)!r})"
    index = "i" if operand.size > 1 else "0"
    return f"{_name(operand.name)}[{index}]"


def _loop(size: int, index: str = "i") -> str:
    return f"for (int {index} = 0; {index} < {size}; {index}++)"


def _statements(step: Step) -> Iterator[str]:
    """Yield the lines that declare a step's result and compute it."""
    result = _name(step.result)
    if step.operation in _ELEMENTWISE:
        value = _ELEMENTWISE[step.operation].format(*map(_element, step.operands))
        yield f"  double {result}[{step.size}];"
        yield f"  {_loop(step.size)} {result}[i] = {value};"
        return

    vector, other = step.operands[0], step.operands[-1]
    assert isinstance(vector, Symbol)
    assert isinstance(other, Symbol)
    first, second = _name(vector.name), _name(other.name)
    yield f"  double {result}[{step.size}] = {{0}};"
    if step.operation == "gather":
        yield f"  {_loop(step.size)} {result}[i] = {first}[{second}[i]];"
    elif step.operation == "join":
        yield f"  {_loop(vector.size)} {result}[i] = {first}[i];"
        yield f"  {_loop(other.size)} {result}[{vector.size} + i] = {second}[i];"
    elif step.operation == "mean":
        yield f"  {_loop(vector.size, 'k')} {result}[0] += {first}[k] / {vector.size};"
    else:
        rows = step.size // other.size
        inner = vector.size // rows
        term = f"{first}[j * {inner} + k] * {second}[k * {other.size} + i]"
        yield f"  {_loop(rows, 'j')} {_loop(inner, 'k')} {_loop(other.size)}"
        yield f"    {result}[j * {other.size} + i] += {term};"


def _network_body(policy: Policy) -> Iterator[str]:
    """Yield the statements that set `action` from what is `sent`, as `inputs` indexes it."""
    steps = tape_of(policy).steps
    input_count = len(policy.observations)
    yield f"  double {_name('observation')}[{input_count}];"
    yield f"  {_loop(input_count)} {_name('observation')}[i] = sent[{_name('inputs')}[i]];"
    for step in steps:
        yield from _statements(step)
    yield f"  {_loop(len(policy.actions))} action[i] = {_name(steps[-1].result)}[i];"


def subroutine(policy: Policy | Formula) -> list[str]:
    """Return the lines of a C function that computes the action from all that the model sent."""
    body = c_body(policy) if isinstance(policy, Formula) else _network_body(policy)
    return ["static inline void rain_policy_(const double *sent, double *action) {", *body, "}"]

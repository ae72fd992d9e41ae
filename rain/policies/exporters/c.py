"""A policy as C, for the coupler's header."""

import textwrap
from collections.abc import Iterator, Mapping

from rain.policies.exporters.formula_source import c_body
from rain.policies.exporters.tape import Step, Symbol, steps_of
from rain.policies.formula import Formula
from rain.policies.policy import Policy
from rain.support.arrays import Array

_OPERATIONS = {
    "add": "= {0} + {1}",
    "sub": "= {0} - {1}",
    "mul": "= {0} * {1}",
    "div": "= {0} / {1}",
    "relu": "= {0} < 0 ? 0 : {0}",
    "sigmoid": "= 0.5 + 0.5 * tanh(0.5 * {0})",  # exp could trip a model's overflow trap
    "tanh": "= tanh({0})",
    "sqrt": "= sqrt({0})",
}


def _name(name: str) -> str:
    return f"rain_{name}_"  # a header shares its names with the model's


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
    if not isinstance(operand, Symbol):
        return f"({float(operand)!r})"
    return f"{_name(operand.name)}[{'i' if operand.size > 1 else 0}]"


def _loop(size: int, index: str = "i") -> str:
    return f"for (int {index} = 0; {index} < {size}; {index}++)"


def _statements(step: Step) -> Iterator[str]:
    result, (first, *others) = _name(step.result), step.operands
    if step.operation in _OPERATIONS:
        yield f"  double {result}[{step.size}];"
        value = _OPERATIONS[step.operation].format(*map(_element, step.operands))
        yield f"  {_loop(step.size)} {result}[i] {value};"
        return
    assert isinstance(first, Symbol)
    yield f"  double {result}[{step.size}] = {{0}};"
    factor = f"* {_name(others[0].name)}[k * {step.size} + i]" if others else f"/ {first.size}"  # type: ignore[union-attr]
    term = f"{_name(first.name)}[k] {factor}"  # of a matrix product, or else of a mean
    yield f"  {_loop(first.size, 'k')} {_loop(step.size)} {result}[i] += {term};"


def _network_body(policy: Policy) -> list[str]:
    steps, inputs = steps_of(policy), len(policy.observations)
    return [
        f"  double {_name('observation')}[{inputs}];",
        f"  {_loop(inputs)} {_name('observation')}[i] = sent[{_name('inputs')}[i]];",
        *(line for step in steps for line in _statements(step)),
        f"  {_loop(len(policy.actions))} action[i] = {_name(steps[-1].result)}[i];",
    ]


def subroutine(policy: Policy | Formula) -> list[str]:
    """Return the lines of a function that picks its inputs from what is sent, and acts."""
    body = c_body(policy) if isinstance(policy, Formula) else _network_body(policy)
    return ["static inline void rain_policy_(const double *sent, double *action) {", *body, "}"]

"""Write a policy as one Fortran 2008 module with no dependencies."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from rain.policies.exporters.comments import header
from rain.policies.exporters.formula_source import fortran_body, variable_names
from rain.policies.exporters.tape import Step, Symbol, constants_of, tape_of
from rain.policies.formula import Formula
from rain.policies.policy import Policy
from rain.support.arrays import Array
from rain.support.errors import RainError

DEFAULT_MODULE = "rain_policy"
#: The Fortran for each operation, as a format for its operands.
_OPERATIONS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "div": "{0} / {1}",
    "matmul": "matmul({0}, {1})",
    "relu": "max({0}, 0.0_wp)",
    "sigmoid": "0.5_wp + 0.5_wp * tanh(0.5_wp * {0})",  # exp could trip a model's overflow trap
    "tanh": "tanh({0})",
    "sqrt": "sqrt({0})",
    "exp": "exp({0})",
    "log": "log({0})",
    "erf": "erf({0})",
    "maximum": "max({0}, {1})",
    "minimum": "min({0}, {1})",
    "mean": "sum({0}) / size({0})",
    "gather": "{0}({1} + 1)",
    "join": "[{0}, {1}]",
}
# Fortran forbids a module to have a name that is used inside it, which these are in every one.
_PROCEDURE_NAMES = ("policy", "policy_at_points")
_PARAMETER_NAMES = ("n_observations", "n_actions", "wp")
_VARIABLE_NAMES = ("observation", "action", "i_point", "wrong_layout", "unused")
_INTRINSIC_NAMES = ("iso_fortran_env", "matmul", "max", "tanh", "sqrt", "sum", "size")
_VALUES_PER_LINE = 4
_VALUES_PER_STATEMENT = 512  # well inside the standard's limit of 255 continuation lines


def _data(name: str, values: Array) -> Iterator[str]:
    """Yield DATA statements for a vector, or for a matrix with one column for each output."""
    number_format = "{}" if values.dtype.kind == "i" else "{:.16e}_wp"
    for column, vector in enumerate(values.reshape(len(values), -1).T, start=1):
        for start in range(0, len(vector), _VALUES_PER_STATEMENT):
            chunk = vector[start : start + _VALUES_PER_STATEMENT]
            numbers = [number_format.format(value) for value in chunk]
            section = f"{start + 1}:{start + len(numbers)}"
            if values.ndim == 2:
                section += f", {column}"
            yield f"  data {name}({section}) / &"
            for first in range(0, len(numbers), _VALUES_PER_LINE):
                ending = ", &" if first + _VALUES_PER_LINE < len(numbers) else " /"
                yield "    " + ", ".join(numbers[first : first + _VALUES_PER_LINE]) + ending


def _operand(operand: Symbol | float, step: Step) -> str:
    """Return an operand's source. A vector of one value must be a scalar to meet a longer one."""
    if not isinstance(operand, Symbol):
        return f"({operand:.16e}_wp)"
    broadcast = operand.size < step.size and step.operation not in ("matmul", "gather", "join")
    return f"{operand.name}(1)" if broadcast else operand.name


def _statement(step: Step) -> str:
    operands = [_operand(operand, step) for operand in step.operands]
    if step.operation == "matmul":
        vector, matrix = (each.size for each in step.operands if isinstance(each, Symbol))
        if (rows := step.size // matrix) > 1:
            by_row = f"reshape({operands[0]}, [{vector // rows}, {rows}])"
            product = f"matmul(transpose({operands[1]}), {by_row})"
            return f"    {step.result} = reshape({product}, [{step.size}])"
    return f"    {step.result} = {_OPERATIONS[step.operation].format(*operands)}"


def declarations(arrays: Mapping[str, Array]) -> Iterator[str]:
    """Yield the lines that declare and fill constant arrays."""
    for name, values in arrays.items():
        kind = "integer" if values.dtype.kind == "i" else "real(wp)"
        yield f"  {kind}, save :: {name}({', '.join(map(str, values.shape))})"
    yield ""
    for name, values in arrays.items():
        yield from _data(name, values)


def _network_body(policy: Policy) -> Iterator[str]:
    """Yield the declarations and statements that set `action` from `observation`."""
    steps = tape_of(policy).steps
    for step in steps:
        yield f"    real(wp) :: {step.result}({step.size})"
    yield ""
    yield from map(_statement, steps)
    yield f"    action = {steps[-1].result}"


def _names_inside(policy: Policy | Formula) -> set[str]:
    """Return every name that the module for a policy uses."""
    names = {*_PROCEDURE_NAMES, *_PARAMETER_NAMES, *_VARIABLE_NAMES, *_INTRINSIC_NAMES}
    names.update(constants_of(policy))
    if isinstance(policy, Formula):
        names.update(variable_names(policy).values())
        names.add("min")
    else:
        for step in tape_of(policy).steps:
            names.update(re.findall(r"\b[a-z]\w*", _statement(step)))
    return names


def subroutine(policy: Policy | Formula) -> list[str]:
    """Return the lines of the subroutine `policy`. Its module must declare the constants."""
    body = fortran_body(policy) if isinstance(policy, Formula) else _network_body(policy)
    return [
        "  recursive pure subroutine policy(observation, action)",
        f"    real(wp), intent(in) :: observation({len(policy.observations)})",
        f"    real(wp), intent(out) :: action({len(policy.actions)})",
        *body,
        "  end subroutine policy",
    ]


def source(policy: Policy | Formula, about: dict[str, Any], module: str = DEFAULT_MODULE) -> str:
    """Return the text of a Fortran module with the name `module`, which holds a policy."""
    if module.lower() in _names_inside(policy):
        raise RainError(
            f"The module uses the name '{module}' inside, so Fortran forbids it as the module's "
            f"own. Choose another --module, such as {module}_module."
        )
    lines = [
        *header(policy, about),
        f"module {module}",
        "  use, intrinsic :: iso_fortran_env, only: wp => real64",
        "  implicit none",
        "  private",
        "  public :: policy, n_observations, n_actions",
        "",
        "  interface policy",
        "    module procedure policy, policy_at_points",
        "  end interface policy",
        "",
        f"  integer, parameter :: n_observations = {len(policy.observations)}",
        f"  integer, parameter :: n_actions = {len(policy.actions)}",
        *declarations(constants_of(policy)),
        "",
        "contains",
        "",
        *subroutine(policy),
        "",
        "  recursive pure subroutine policy_at_points(observation, action)",
        "    real(wp), intent(in) :: observation(:, :)  ! (n_observations, points)",
        "    real(wp), intent(out) :: action(:, :)  ! (n_actions, points)",
        "    integer :: i_point",
        "    character(80) :: wrong_layout, unused",
        "",
        "    if (size(observation, 1) /= n_observations .or. size(action, 1) /= n_actions &",
        "        .or. size(observation, 2) /= size(action, 2)) then",
        "      ! Fortran 2008 has no STOP in a pure procedure. A bad format stops, and is printed.",
        "      wrong_layout = '? policy takes (n_observations, points) and (n_actions, points)'",
        "      write (unused, wrong_layout)",
        "    end if",
        "    do i_point = 1, size(observation, 2)",
        "      call policy(observation(:, i_point), action(:, i_point))",
        "    end do",
        "  end subroutine policy_at_points",
        "",
        f"end module {module}",
    ]
    return "\n".join(lines) + "\n"


def write(
    policy: Policy | Formula, about: dict[str, Any], path: Path, module: str = DEFAULT_MODULE
) -> None:
    """Write the Fortran module that `source` returns."""
    path.write_text(source(policy, about, module), encoding="ascii")

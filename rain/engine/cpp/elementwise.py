"""C++ for ATen's elementwise operations, in terms of their arguments' names."""

import math
from typing import Any

from rain.engine.cpp.values import Formula, Index, Shape, UnsupportedError, View, literal

_COMPARISONS = {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}
_BUILT_IN_FUNCTIONS = ("exp", "expm1", "log", "log1p", "sqrt", "tanh")

#: The C++ for one element of each operation. Braces hold the names of its arguments in ATen.
TEMPLATES = {
    **{name: f"{{self}} {sign} {{other}}" for name, sign in _COMPARISONS.items()},
    **{name: f"__builtin_{name}f({{self}})" for name in _BUILT_IN_FUNCTIONS},
    "zeros": "0",
    "full": "{fill_value}",
    "scalar_tensor": "{s}",
    "_to_copy": "{self}",
    "add": "{self} + {alpha} * {other}",
    "sub": "{self} - {alpha} * {other}",
    "rsub": "{other} - {alpha} * {self}",
    "mul": "{self} * {other}",
    "div": "float({self}) / {other}",
    "neg": "-{self}",
    "abs": "__builtin_fabsf({self})",
    "reciprocal": "1.f / {self}",
    "rsqrt": "1.f / __builtin_sqrtf({self})",
    "pow": "power({self}, {exponent})",
    "lerp": "between({self}, {end}, {weight})",
    "minimum": "lower({self}, {other})",
    "maximum": "upper({self}, {other})",
    "clamp": "lower(upper({self}, {min}), {max})",
    "where": "choose({condition}, {self}, {other})",
    "masked_fill": "choose({mask}, {value}, {self})",
    "logical_or": "({self} != 0) | ({other} != 0)",
    "logical_and": "({self} != 0) & ({other} != 0)",
    "logical_not": "!{self}",
    "bitwise_not": "!{self}",  # only ever of a mask
    "bitwise_and": "{self} & {other}",
    "bitwise_or": "{self} | {other}",
    "relu": "rectify({self})",
    "threshold_backward": "choose({self} <= {threshold}, 0, {grad_output})",
    "tanh_backward": "{grad_output} * (1 - power({output}, 2))",
    "sigmoid": "sigmoid({self})",
    "sigmoid_backward": "{grad_output} * {output} * (1 - {output})",
    "sgn": "choose({self} > 0, 1, choose({self} < 0, -1, {self}))",
    "softplus": "softplus({self} * {beta}, {threshold}) / {beta}",
    "softplus_backward": "{grad_output} / (1 + __builtin_expf(-{self} * {beta}))",
    "mse_loss": "power({self} - {target}, 2)",
    "mse_loss_backward": "2 * ({self} - {target}) * {grad_output}",
}
# A bound of `clamp` that is None does not bind.
_MEANING_OF_NONE = {"min": -math.inf, "max": math.inf}


def elementwise(name: str, arguments: dict[str, Any], shape: Shape, dtype: Any) -> Formula:
    """Return the formula for one of TEMPLATES."""
    if arguments.get("reduction") or arguments.get("rounding_mode"):
        raise UnsupportedError(f"no C++ for this form of {name}")
    template = TEMPLATES[name]
    operands = {key: value for key, value in arguments.items() if f"{{{key}}}" in template}

    def spell(key: str, index: Index) -> str:
        value = operands[key]
        if isinstance(value, View | Formula):
            return value.at(index)
        return literal(_MEANING_OF_NONE[key] if value is None else value)

    def element(index: Index) -> str:
        return template.format_map({key: spell(key, index) for key in operands})

    return Formula(shape, dtype, element)

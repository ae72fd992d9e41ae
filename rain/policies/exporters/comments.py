"""Write the comment at the top of generated Fortran or C, which lists the inputs and outputs."""

import re
import textwrap
from collections.abc import Iterator, Mapping
from typing import Any

from rain.policies.exporters import FORMAT
from rain.policies.formula import Formula
from rain.policies.policy import Policy

#: What could end a comment early or swallow the next line: anything but printable ASCII, a
#: backslash, the start of a C comment, and the start of a trigraph.
_UNSAFE = re.compile(r"[^ -~]|\\|/\*|\?\?")


def comment(text: str, mark: str) -> list[str]:
    """Return text as lines that each begin with `mark`, which is "!" in Fortran and "//" in C.

    A user's text cannot break out of them, even under the C preprocessor.
    """
    safe = _UNSAFE.sub("_", text)
    return textwrap.wrap(safe, 100, initial_indent=f"{mark} ", subsequent_indent=f"{mark}     ")


def _subscript(index: int, mark: str) -> str:
    """Return the subscript for an index from 0, in the language whose comments have that mark."""
    return f"({index + 1})" if mark == "!" else f"[{index}]"


def header(
    policy: Policy | Formula,
    about: Mapping[str, Any],
    mark: str = "!",
    output: str = "action",
    positions: list[int] | None = None,
) -> Iterator[str]:
    """Yield the comment lines that describe a policy.

    Args:
        policy: The policy.
        about: Facts on where it came from, each of which gets a line.
        mark: What begins a comment: "!" in Fortran, or "//" in C.
        output: The name of the array that receives the actions.
        positions: Where each of the policy's inputs is in the observation array, counting from 0.
            By default the array holds just those inputs.
    """
    title = f"A deterministic policy exported by RAIN (format {FORMAT}). Physical units in and out."
    yield f"{mark} {title}"
    for key, value in about.items():
        yield from comment(f"{key}: {value}", mark)
    yield mark
    indices = positions or range(len(policy.observations))
    for index, variable in zip(indices, policy.observations, strict=False):
        text = f"observation{_subscript(index, mark)}: {variable.name} [{variable.units}]"
        yield from comment(text, mark)
    for index, variable in enumerate(policy.actions):
        limits = f"{variable.low:g} to {variable.high:g}"
        text = f"{output}{_subscript(index, mark)}: {variable.name} [{variable.units}], {limits}"
        yield from comment(text, mark)

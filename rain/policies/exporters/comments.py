"""The comment that opens generated source."""

import re
import textwrap
from collections.abc import Iterator, Mapping
from itertools import count
from typing import Any

from rain.policies.exporters import FORMAT
from rain.policies.formula import Formula
from rain.policies.policy import Policy


def comment(text: str, mark: str) -> list[str]:
    """Return comment lines. A user's text cannot leave them, even under the C preprocessor."""
    safe = re.sub(r"[^ -~]|\\|/\*|\?\?", "_", text)
    return textwrap.wrap(safe, 100, initial_indent=f"{mark} ", subsequent_indent=f"{mark}     ")


def header(
    policy: Policy | Formula,
    about: Mapping[str, Any],
    mark: str = "!",
    output: str = "action",
    positions: list[int] | None = None,
) -> Iterator[str]:
    """Describe a policy. `positions` are those of its inputs in the observation, from 0."""
    place = (lambda index: f"({index + 1})") if mark == "!" else (lambda index: f"[{index}]")
    title = f"A deterministic policy exported by RAIN (format {FORMAT}). Physical units in and out."
    yield f"{mark} {title}"
    for key, value in about.items():
        yield from comment(f"{key}: {value}", mark)
    yield mark
    for index, variable in zip(positions or count(), policy.observations, strict=False):
        yield from comment(f"observation{place(index)}: {variable.name} [{variable.units}]", mark)
    for index, variable in enumerate(policy.actions):
        limits = f"{variable.low:g} to {variable.high:g}"
        text = f"{output}{place(index)}: {variable.name} [{variable.units}], {limits}"
        yield from comment(text, mark)

"""A formula as a few lines of Fortran or C, with a named variable for each scaled input."""

import re
from collections.abc import Iterator, Sequence

from rain.policies.formula import Formula, Term

_LONGEST_NAME = 28  # so that a term of three factors fits on a line


def variable_names(formula: Formula) -> dict[int, str]:
    """Return a name that both languages allow for each input that is used, by its place."""
    names: dict[int, str] = {}
    for place in formula.scalings:
        plain = re.sub(r"[^a-z0-9]+", "_", formula.observations[place].name.lower()).strip("_")
        name = f"z_{plain}"[:_LONGEST_NAME]
        names[place] = (
            f"z{place + 1}_{name[2:]}"[:_LONGEST_NAME] if name in names.values() else name
        )
    return names


def _plain(name: str) -> str:
    """Return a user's text as it may stand in a comment."""
    return re.sub(r"[^\w .,()-]", "_", name, flags=re.ASCII)[:60]


def _shifted(centre: float, suffix: str) -> str:
    return f"{'+' if centre < 0 else '-'} {abs(centre)!r}{suffix}"


def _sum(terms: Sequence[Term], names: dict[int, str], suffix: str) -> Iterator[str]:
    """Yield a line for each term. `suffix` follows each number."""
    constant, *others = terms
    yield f"{constant.coefficient!r}{suffix}"
    for coefficient, factors in others:
        product = " * ".join(names[place] for place in factors)
        yield f"{'-' if coefficient < 0 else '+'} {abs(coefficient)!r}{suffix} * {product}"


def fortran_body(formula: Formula) -> Iterator[str]:
    """Yield the declarations and statements that set `action` from `observation`."""
    names = variable_names(formula)
    for name in names.values():
        yield f"    real(wp) :: {name}"
    yield ""
    for place, (least, most, centre, spread) in formula.scalings.items():
        held = f"min(max(observation({place + 1}), {least!r}_wp), {most!r}_wp)"
        yield f"    {names[place]} = &"
        yield f"      ({held} {_shifted(centre, '_wp')}) / {spread!r}_wp"
    for index, (variable, terms) in enumerate(zip(formula.actions, formula.terms, strict=True)):
        action = f"action({index + 1})"
        yield ""
        yield f"    ! {_plain(variable.name)}"
        yield f"    {action} = " + " &\n      ".join(_sum(terms, names, "_wp"))
        limits = float(variable.low), float(variable.high)
        yield f"    {action} = min(max({action}, {limits[0]!r}_wp), {limits[1]!r}_wp)"


def c_body(formula: Formula) -> Iterator[str]:
    """Yield the statements that set `action` from what is `sent`."""
    names = variable_names(formula)
    for place, (least, most, centre, spread) in formula.scalings.items():
        held = f"fmin(fmax(sent[rain_inputs_[{place}]], {least!r}), {most!r})"
        yield f"  const double {names[place]} = ({held} {_shifted(centre, '')}) / {spread!r};"
    if not names:
        yield "  (void) sent[rain_inputs_[0]];"
    for index, (variable, terms) in enumerate(zip(formula.actions, formula.terms, strict=True)):
        action = f"action[{index}]"
        yield f"  // {_plain(variable.name)}"
        yield f"  {action} = " + "\n    ".join(_sum(terms, names, "")) + ";"
        limits = float(variable.low), float(variable.high)
        yield f"  {action} = fmin(fmax({action}, {limits[0]!r}), {limits[1]!r});"

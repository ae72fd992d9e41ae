"""Write a formula as a few lines of Fortran or C, with a named variable for each scaled input."""

import re
from collections.abc import Iterator, Sequence

from rain.policies.formula import Formula, Term

_LONGEST_NAME = 28  # so that a term of three factors fits on a line


def variable_names(formula: Formula) -> dict[int, str]:
    """Return a name that both languages allow for each input that is used, by its index."""
    names: dict[int, str] = {}
    for index in formula.scalings:
        plain = re.sub(r"[^a-z0-9]+", "_", formula.observations[index].name.lower()).strip("_")
        name = f"z_{plain}"[:_LONGEST_NAME]
        if name in names.values():  # the input's number tells the two apart
            name = f"z{index + 1}_{plain}"[:_LONGEST_NAME]
        names[index] = name
    return names


def _comment_text(name: str) -> str:
    """Return a user's text with only the characters that are safe in a comment."""
    return re.sub(r"[^\w .,()-]", "_", name, flags=re.ASCII)[:60]


def _minus(centre: float, suffix: str) -> str:
    """Return the source that subtracts a number, such as "- 2.5", or "+ 2.5" for -2.5."""
    sign = "+" if centre < 0 else "-"
    return f"{sign} {abs(centre)!r}{suffix}"


def _term_lines(terms: Sequence[Term], names: dict[int, str], suffix: str) -> Iterator[str]:
    """Yield a line for each term of a sum. `suffix` follows each number, as Fortran's kind does."""
    constant, *others = terms
    yield f"{constant.coefficient!r}{suffix}"
    for coefficient, factors in others:
        sign = "-" if coefficient < 0 else "+"
        product = " * ".join(names[index] for index in factors)
        yield f"{sign} {abs(coefficient)!r}{suffix} * {product}"


def fortran_body(formula: Formula) -> Iterator[str]:
    """Yield the declarations and statements that set `action` from `observation`."""
    names = variable_names(formula)
    for name in names.values():
        yield f"    real(wp) :: {name}"
    yield ""
    for index, (least, most, centre, spread) in formula.scalings.items():
        clipped = f"min(max(observation({index + 1}), {least!r}_wp), {most!r}_wp)"
        yield f"    {names[index]} = &"
        yield f"      ({clipped} {_minus(centre, '_wp')}) / {spread!r}_wp"
    for index, (variable, terms) in enumerate(zip(formula.actions, formula.terms, strict=True)):
        action = f"action({index + 1})"
        low, high = float(variable.low), float(variable.high)
        yield ""
        yield f"    ! {_comment_text(variable.name)}"
        yield f"    {action} = " + " &\n      ".join(_term_lines(terms, names, "_wp"))
        yield f"    {action} = min(max({action}, {low!r}_wp), {high!r}_wp)"


def c_body(formula: Formula) -> Iterator[str]:
    """Yield the statements that set `action` from what is `sent`."""
    names = variable_names(formula)
    for index, (least, most, centre, spread) in formula.scalings.items():
        clipped = f"fmin(fmax(sent[rain_inputs_[{index}]], {least!r}), {most!r})"
        yield f"  const double {names[index]} = ({clipped} {_minus(centre, '')}) / {spread!r};"
    if not names:  # the formula is constant, and a compiler would warn of unused variables
        yield "  (void) sent[rain_inputs_[0]];"
    for index, (variable, terms) in enumerate(zip(formula.actions, formula.terms, strict=True)):
        action = f"action[{index}]"
        low, high = float(variable.low), float(variable.high)
        yield f"  // {_comment_text(variable.name)}"
        yield f"  {action} = " + "\n    ".join(_term_lines(terms, names, "")) + ";"
        yield f"  {action} = fmin(fmax({action}, {low!r}), {high!r});"
